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
from ._stencil import Axis, axes_of, pad, shifted

_DAMPING = 0.8
# In a slice. Each level is slow to compile, but from 32 cells on OpenBLAS starts threads, which contend with XLA's.
DIRECT_CELLS = 31


def pairs(a: Array, axis: int) -> tuple[Array, Array]:
    """The even and the odd entries, with a zero appended to an odd length."""
    a = pad(a, axis, 0, a.shape[axis] % 2)
    before = (slice(None),) * axis
    return a[*before, 0::2], a[*before, 1::2]


def narrowest(spacing: dict[int, float], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes to coarsen: those with the narrowest cells, since only along them does a smoother smooth."""
    widths = {axis: h for axis, h in spacing.items() if shape[axis] > 1}
    return tuple(axis for axis, h in widths.items() if h < 1.5 * min(widths.values()))


def _is_last(a: Array, axis: int) -> Array:
    return jax.lax.broadcasted_iota(jnp.int32, a.shape, axis) == a.shape[axis] - 1


def _restrict(a: Array, axis: Axis) -> Array:
    """The transpose of `_interpolate`."""
    even, odd = pairs(a, axis.index)
    return even + jnp.where(_is_last(odd, axis.index) & (not axis.wraps), odd, odd / 2) + axis.previous(odd) / 2


def _interpolate(a: Array, axis: Axis, cells: int) -> Array:
    between, k = a + axis.above(axis.upper(a) - axis.lower(a)) / 2, axis.index
    woven = jnp.stack([a, between], k + 1).reshape(*a.shape[:k], -1, *a.shape[k + 1 :])
    return jax.lax.slice_in_dim(woven, 0, cells, axis=k)


def _coarse_faces(faces: Array, axis: Axis) -> Array:
    """Two fine faces span each coarse one, and each sees half of its difference. A seam that is left over stays."""
    count, k = faces.shape[axis.index], axis.index
    even, odd = pairs(jax.lax.slice_in_dim(faces, 0, count // 2 * 2, axis=k), k)
    seam = [jax.lax.slice_in_dim(faces, count - 1, count, axis=k)] if axis.wraps and count % 2 else []
    return jnp.concatenate([(even + odd) / 4, *seam], k)


class _Level(eqx.Module):
    lines: TimeLines
    own: Array
    neighbours: list[tuple[Array, Array]]
    axes: tuple[Axis, ...] = eqx.field(static=True)
    halved: tuple[Axis, ...] = eqx.field(static=True)

    def __init__(self, weight: Array, faces: list[Array], axes: tuple[Axis, ...], halved: tuple[Axis, ...]) -> None:
        self.neighbours = [(axis.below(face), axis.above(face)) for axis, face in zip(axes, faces, strict=True)]
        degree = sum((lower + upper for lower, upper in self.neighbours), jnp.zeros_like(weight))
        self.lines, self.own = TimeLines(weight, degree / _DAMPING), degree * (1 / _DAMPING - 1)
        self.axes, self.halved = axes, halved

    def excess(self, u: Array) -> Array:
        """The smoother's matrix minus the operator, applied to `u`: the residual that smoothing leaves."""
        at = shifted(u, self.axes)
        total = self.own * at(0)
        for axis, (lower, upper) in zip(self.axes, self.neighbours, strict=True):
            total += lower * at(0, axis.index, -1) + upper * at(0, axis.index, 1)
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
        self.levels, axes = [], axes_of(grid)
        while weight[0].size > DIRECT_CELLS:
            halved = tuple(axes[k - 1] for k in narrowest(spacing, weight.shape))
            self.levels.append(_Level(weight, faces, axes, halved))
            for axis in halved:
                weight, spacing[axis.index] = _restrict(weight, axis), 2 * spacing[axis.index]
                faces = [(_coarse_faces if k == axis.index else _restrict)(f, axis) for k, f in enumerate(faces, 1)]
                weight, faces = jax.lax.optimization_barrier((weight, faces))
        self.coarsest = Direct(weight, faces, axes)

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
        correction = jax.lax.optimization_barrier(_interpolate(correction, axis, b.shape[axis.index]))
    return level.lines(b + level.excess(u + correction))
