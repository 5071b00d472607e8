"""The steady current that best explains some velocities, by regression. It needs no solve."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..problem._grid import Grid
from ..problem._observations import Vectors
from ..unknowns._bases import series
from ..unknowns._models import CosineMobility
from ..unknowns._spectra import Box
from ._verdict import velocity_error

_WAVES = {1: 24, 2: 160, 3: 200}  # Of each component.
_MARGIN = 0.25  # By which share of a side they reach beyond it, so that a current may pass through.
_LENGTH, _SMOOTHNESS = 0.4, 3.0  # Of their Matérn prior.
_NOISES = np.geomspace(1e-7, 1e-1, 7)  # Those tried, as variances of the mean of all velocities over their mean square.
_TIGHT = 3.0  # In cells: a divergence counts like the error that it makes over so many.


class Current(NamedTuple):
    """Its `error` is that on each half of the agents, as predicted from the other."""

    error: float
    halves: list[np.ndarray]
    incompressible: bool


def _fits(grid: Grid, seen: Sequence[Vectors], incompressible: bool) -> list[np.ndarray]:
    """One for each noise."""
    basis = series(CosineMobility(), Box.of(grid), _MARGIN)
    size = min(_WAVES[grid.ndim], basis.limit)
    deviations = np.sqrt(np.minimum(basis.prior.variances(np.log([1, _LENGTH, _SMOOTHNESS]), size), 1))
    waves = (fields := basis.push(basis.start, np.diag(deviations))).reshape(size, -1)
    weights = sum(own.weights.sum(0) for own in seen).ravel()  # pyright: ignore
    sums = sum(np.sum(own.weights[:, None] * own.values, 0) for own in seen).reshape(grid.ndim, -1)  # pyright: ignore
    matrix = np.kron(np.eye(grid.ndim), waves * weights @ waves.T)
    if incompressible:
        slopes = [
            np.gradient(fields, h, axis=1 + k, edge_order=min(n - 1, 2)) if n > 1 else 0 * fields
            for k, (h, n) in enumerate(zip(grid.spacing, grid.shape, strict=True))
        ]
        rows = _TIGHT * max(grid.spacing) * max(grid.shape) * np.reshape(slopes, (grid.ndim * size, -1))
        matrix += rows * weights @ rows.T
    sizes, directions = scipy.linalg.eigh(matrix / weights.sum())
    pulls = directions.T @ np.ravel(sums @ waves.T) / weights.sum()
    found = [directions @ (pulls / (np.maximum(sizes, 0) + noise)) for noise in _NOISES]
    return [np.tensordot(each.reshape(grid.ndim, size), fields, 1) for each in found]


def currents(grid: Grid, halves: Sequence[Sequence[Vectors]], scatter: float) -> list[Current]:
    """The best that keeps areas, as one of water does, and the best of any kind."""

    def scored(fields: Sequence[np.ndarray], incompressible: bool) -> Current:
        found = [field for field, other in zip(fields, halves[::-1], strict=True) for _ in other]
        return Current(velocity_error(found, [*itertools.chain(*halves[::-1])], scatter), list(fields), incompressible)

    def best(incompressible: bool) -> Current:
        each = zip(*(_fits(grid, half, incompressible) for half in halves), strict=True)
        return min((scored(fields, incompressible) for fields in each), key=lambda current: current.error)

    return [best(True), best(False)]
