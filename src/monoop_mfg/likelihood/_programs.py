"""Compiling the few large programs of a fit, which is most of a first fit's time."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

# On a CPU the lighter optimisation takes a third less time, and the code is as fast.
_LIGHT = {"xla_backend_optimization_level": 1}
# The older emitters save another quarter. A solve then runs up to a fifth longer, but the curvature by half.
_OLDER = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options(quickly: bool) -> dict[str, Any]:
    """Those that this version of XLA knows."""
    options: Any = _LIGHT | (_OLDER if quickly else {})
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return _options(False) if quickly else {}
    return options


def program(*, quickly: bool) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator like `eqx.filter_jit`, which starts no backend until the first call."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = functools.cache(lambda: eqx.filter_jit(function, compiler_options=_options(quickly)))  # pyright: ignore
        return functools.wraps(function)(lambda *arguments: compiled()(*arguments))

    return decorate
