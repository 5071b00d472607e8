"""Running a loop of short steps as one kernel."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

ON_ONE_CPU = jax.make_user_context(False)  # Whether such a program of ours is being traced. JAX keys its caches by it.


def short_loop(count: int, body: Callable[[Any, Array], Array], start: Array) -> Array:
    """`fori_loop` for a body that works entry by entry, and takes less time than XLA needs to launch its kernels.

    XLA cannot put an exchange between devices into one kernel, and under a user's `jit` there may be some.
    """

    def loop(start: Array) -> Array:
        return jax.lax.fori_loop(0, count, body, start) if count else start

    if not (count and ON_ONE_CPU.value):
        return loop(start)
    return set_xla_metadata(jax.jit(loop)(start), xla_cpu_small_call="true", inlineable="false")
