"""An executable for some arguments: from the store if it is there, and else compiled and put there."""

import contextlib
import functools
import hashlib
import pickle
import re
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from . import _store
from ._keys import Foreign, described, surroundings


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK only when it first lowers a call to it. Until then an executable that calls it would crash."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.ones((1, 1), np.float32)).lower(lowering_platforms=("cpu",))


def _loaded(key: str, arrays: list[Any], results: Any, device: Any) -> jax.stages.Compiled | None:
    """`results` is their structure, if tracing told it."""
    if (content := _store.read(key)) is None:
        return None
    with contextlib.suppress(Exception):  # Whatever is wrong with it, compiling again replaces it.
        code, kept = pickle.loads(content)
        if b"lapack_" in code:
            _load_lapack()
        structures = jax.tree.structure(((arrays,), {})), kept if results is None else results
        return serialize_executable.deserialize_and_load(code, *structures, device.client, [device])
    return None


def executable(jitted: Any, name: str, static: Any, arrays: list[Any], device: Any) -> jax.stages.Compiled:
    """That of `jitted(static, arrays)`. The `name` tells it from all other programs, and holds its options."""
    lowered = functools.cache(lambda: jitted.lower(static, arrays))
    # What JAX loads from its own cache is written again without its machine code, and fails only when it runs.
    theirs = jax.config.values["jax_enable_compilation_cache"] and jax.config.values["jax_compilation_cache_dir"]
    if theirs or (around := surroundings(device)) is None:
        return lowered().compile()
    try:
        what, results = described(static), None
    except Foreign:
        what, results = lowered().as_text(), lowered().out_tree
    types = [(repr(jax.typeof(array)), getattr(array, "committed", False)) for array in arrays]
    key = hashlib.sha256(repr((around, name, what, types)).encode()).hexdigest()
    if (found := _loaded(key, arrays, results, device)) is not None:
        return found
    compiled = lowered().compile()
    with contextlib.suppress(Exception):  # Not every back end can write its executables.
        code, _, structure = serialize_executable.serialize(compiled)
        if not re.search(rb"python_\w*callback", code):  # A call back into Python is to a function of this process.
            _store.write(key, pickle.dumps((code, structure if results is None else None)))
    return compiled
