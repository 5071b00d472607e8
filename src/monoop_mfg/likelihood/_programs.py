"""Compiling the few large programs of a fit, which is most of a first fit's time."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ..problem._grid import Grid, cell_count

# On a CPU the lighter optimisation takes a third less time, and the code is as fast.
_LIGHT = {"xla_backend_optimization_level": 1}
# The older emitters save another quarter. A solve then runs up to a fifth longer, and the curvature by half.
_OLDER = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options(hasty: bool) -> dict[str, Any]:
    """Those that this version of XLA knows."""
    options: Any = _LIGHT | (_OLDER if hasty else {})
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return _options(False) if hasty else {}
    return options


def program(*, hasty_up_to: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `eqx.filter_jit`, for a function whose first argument holds a grid.

    On grids of up to so many cells in space and time, compiling quickly matters more than running quickly.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled(hasty: bool) -> Callable[..., Any]:
            return eqx.filter_jit(function, compiler_options=_options(hasty))  # pyright: ignore

        @functools.wraps(function)
        def call(first: Any, *rest: Any) -> Any:
            parts = jax.tree.leaves(first, is_leaf=lambda part: isinstance(part, Grid))
            grid = next(part for part in parts if isinstance(part, Grid))
            return compiled(cell_count(grid) <= hasty_up_to)(first, *rest)

        return call

    return decorate
