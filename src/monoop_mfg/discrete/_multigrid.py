"""A multigrid cycle for `K T K^T` when the step `T` varies from cell to cell.

The operator is a weighted Laplacian in space and time. The smoother solves exactly along time, and only
space is coarsened: even cells are kept and odd ones interpolated linearly. By Jensen's inequality the coarse
operators below are at least the Galerkin ones. So the cycle is symmetric, positive definite, and at most the
true inverse for any weights, which is what keeps PDHG's step condition without a norm estimate.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..problem._grid import Grid
from ._direct import Direct
from ._flow import Flow
from ._lines import TimeLines
from ._scheme import scheme_of
from ._stencil import head, pad, previous, tail

_DAMPING = 0.8
# In a slice. Each level is slow to compile, but from 32 cells on OpenBLAS starts threads, which contend with XLA's.
_DIRECT_CELLS = 31


def _pairs(a: Array, axis: int) -> tuple[Array, Array]:
    """The even and the odd entries, with a zero appended to an odd length."""
    a = pad(a, axis, 0, a.shape[axis] % 2)
    before = (slice(None),) * axis
    return a[*before, 0::2], a[*before, 1::2]


def _restrict(a: Array, axis: int) -> Array:
    """The transpose of `_interpolate`."""
    even, odd = _pairs(a, axis)
    last = jax.lax.broadcasted_iota(jnp.int32, odd.shape, axis) == odd.shape[axis] - 1
    return even + jnp.where(last, odd, odd / 2) + previous(odd, axis) / 2


def _interpolate(a: Array, axis: int, cells: int) -> Array:
    between = a + pad(tail(a, axis) - head(a, axis), axis, 0, 1) / 2
    woven = jnp.stack([a, between], axis + 1).reshape(*a.shape[:axis], -1, *a.shape[axis + 1 :])
    return jax.lax.slice_in_dim(woven, 0, cells, axis=axis)


def _coarse_faces(faces: Array, axis: int) -> Array:
    """Two fine faces span each coarse one, and each sees half of its difference."""
    even, odd = _pairs(jax.lax.slice_in_dim(faces, 0, faces.shape[axis] // 2 * 2, axis=axis), axis)
    return (even + odd) / 4


class _Level(eqx.Module):
    lines: TimeLines
    own: Array
    neighbours: list[tuple[Array, Array]]
    halved: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, weight: Array, faces: list[Array], halved: tuple[int, ...]) -> None:
        self.neighbours = [(pad(f, axis, 1, 0), pad(f, axis, 0, 1)) for axis, f in enumerate(faces, 1)]
        degree = sum((lower + upper for lower, upper in self.neighbours), jnp.zeros_like(weight))
        self.lines, self.own, self.halved = TimeLines(weight, degree / _DAMPING), degree * (1 / _DAMPING - 1), halved

    def excess(self, u: Array) -> Array:
        """The smoother's matrix minus the operator, applied to `u`: the residual that smoothing leaves."""
        total = self.own * u
        for axis, (lower, upper) in enumerate(self.neighbours, 1):
            total += lower * previous(u, axis) + upper * pad(tail(u, axis), axis, 0, 1)
        return total


class Multigrid(eqx.Module):
    """One symmetric V-cycle, down to a grid that is solved directly."""

    levels: list[_Level]
    coarsest: Direct

    def __init__(self, grid: Grid, steps: Flow) -> None:
        shape, spacing = (grid.steps, *grid.shape), dict(enumerate(grid.spacing, 1))
        steps = jax.tree.map(lambda step: jnp.broadcast_to(step, shape), steps)
        weight = steps.density / grid.time_step**2
        faces = [face / h**2 for h, face in zip(grid.spacing, scheme_of(grid).faces(steps), strict=True)]
        self.levels = []
        while weight[0].size > _DIRECT_CELLS:
            # Only the axes with the narrowest cells are coarsened, since only along them does the smoother smooth.
            widths = {axis: h for axis, h in spacing.items() if weight.shape[axis] > 1}
            halved = tuple(axis for axis, h in widths.items() if h < 1.5 * min(widths.values()))
            self.levels.append(_Level(weight, faces, halved))
            for axis in halved:
                weight, spacing[axis] = _restrict(weight, axis), 2 * spacing[axis]
                faces = [(_coarse_faces if k == axis else _restrict)(f, axis) for k, f in enumerate(faces, 1)]
                weight, faces = jax.lax.optimization_barrier((weight, faces))
        self.coarsest = Direct(weight, faces)

    def __call__(self, b: Float[Array, "steps *shape"]) -> Float[Array, "steps *shape"]:
        return _cycle(self.levels, self.coarsest, b)


def _cycle(levels: list[_Level], coarsest: Direct, b: Array) -> Array:
    if not levels:
        return coarsest(b)
    level = levels[0]
    u = level.lines(b)
    # Stencils that are fused into each other are recomputed many times over. On a CPU, XLA ignores these barriers.
    correction = level.excess(u)
    for axis in level.halved:
        correction = _restrict(jax.lax.optimization_barrier(correction), axis)
    correction = _cycle(levels[1:], coarsest, correction)
    for axis in reversed(level.halved):
        correction = jax.lax.optimization_barrier(_interpolate(correction, axis, b.shape[axis]))
    return level.lines(b + level.excess(u + correction))
