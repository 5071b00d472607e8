"""A multigrid cycle for `K T K^T` when the step `T` varies from cell to cell.

The operator is a weighted Laplacian in space and time. The smoother solves exactly along time, and only
space is coarsened: even cells are kept and odd ones interpolated linearly. By Jensen's inequality the coarse
operators below are at least the Galerkin ones. So the cycle is symmetric, positive definite, and at most the
true inverse for any weights, which is what keeps PDHG's step condition without a norm estimate.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..problem._grid import Grid
from ._direct import Direct
from ._flow import Flow, ground
from ._lines import TimeLines
from ._scheme import scheme_of
from ._stencil import Axis, axes_of, filtered, pad, shifted, stored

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


def _cell_taps(cells: int, axis: Axis) -> np.ndarray:
    """Those of the transpose of `_interpolate`. An odd cell at a closed side has only one coarse neighbour."""
    taps = np.repeat([[0.5], [1.0], [0.5]], -(-cells // 2), 1)
    taps[2, -1] = 0 if cells % 2 else 0.5 if axis.wraps else 1
    taps[0, 0] *= 1 - cells % 2
    return taps


def _face_taps(cells: int, axis: Axis) -> np.ndarray:
    """Two fine faces span each coarse one, and each sees half of its difference. A seam that is left over stays."""
    taps = np.repeat([[0.0], [0.25], [0.25]], -(-cells // 2), 1)
    if cells % 2 or not axis.wraps:
        taps[:, -1] = 0, axis.wraps, 0
    return taps


def _coarsened(fields: Array, halved: tuple[Axis, ...]) -> Array:
    """`fields` holds the weights, for each axis the faces above the cells, and last any ground."""

    def taps(axis: Axis) -> np.ndarray:
        kinds = (_face_taps if k == axis.index else _cell_taps for k in range(len(fields)))
        return np.stack([kind(fields.shape[axis.index + 1], axis) for kind in kinds], 1)

    return stored(filtered(fields, {Axis(axis.index + 1, axis.wraps): taps(axis) for axis in halved}, 2))


def _interpolate(a: Array, axis: Axis, cells: int) -> Array:
    between, k = a + axis.above(axis.upper(a) - axis.lower(a)) / 2, axis.index
    woven = jnp.stack([a, between], k + 1).reshape(*a.shape[:k], -1, *a.shape[k + 1 :])
    return jax.lax.slice_in_dim(woven, 0, cells, axis=k)


class _Level(eqx.Module):
    lines: TimeLines
    own: Array
    neighbours: list[tuple[Array, Array]]
    axes: tuple[Axis, ...] = eqx.field(static=True)
    halved: tuple[Axis, ...] = eqx.field(static=True)

    def __init__(self, fields: Array, axes: tuple[Axis, ...], halved: tuple[Axis, ...]) -> None:
        weight, faces, grounds = fields[0], fields[1 : 1 + len(axes)], fields[1 + len(axes) :]
        self.neighbours = [(axis.previous(face), face) for axis, face in zip(axes, faces, strict=True)]
        degree = sum((lower + upper for lower, upper in self.neighbours), jnp.zeros_like(weight))
        self.lines, self.own = TimeLines(weight, sum(grounds, degree / _DAMPING)), degree * (1 / _DAMPING - 1)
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
        self.levels, axes = [], axes_of(grid)
        each = zip(axes, grid.spacing, scheme_of(grid).faces(steps), strict=True)
        fields = [
            steps.density / grid.time_step**2,
            *(axis.above(face) / h**2 for axis, h, face in each),
            ground(steps),
        ]
        fields = jnp.stack([field for field in fields if field is not None])
        while math.prod(fields.shape[2:]) > DIRECT_CELLS:
            halved = tuple(axes[k - 1] for k in narrowest(spacing, fields.shape[1:]))
            self.levels.append(_Level(fields, axes, halved))
            fields, spacing = _coarsened(fields, halved), spacing | {k: 2 * spacing[k] for k, _ in halved}
        self.coarsest = Direct(fields[0], fields[1 : 1 + len(axes)], axes, *fields[1 + len(axes) :])

    def __call__(self, b: Float[Array, "steps *shape"]) -> Float[Array, "steps *shape"]:
        return _cycle(self.levels, self.coarsest, b)


def _cycle(levels: list[_Level], coarsest: Direct, b: Array) -> Array:
    if not levels:
        return coarsest(b)
    level = levels[0]
    u = level.lines(b)
    taps = {axis: _cell_taps(b.shape[axis.index], axis) for axis in level.halved}
    correction = _cycle(levels[1:], coarsest, filtered(level.excess(u), taps, 2))
    for axis in reversed(level.halved):
        correction = _interpolate(correction, axis, b.shape[axis.index])
    return level.lines(b + level.excess(u + correction))
