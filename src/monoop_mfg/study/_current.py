"""The steady current that best explains some velocities, by regression. It needs no solve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..data.scenes._scene import Scene
from ..problem._grid import Grid, longest_side
from ..unknowns._bases import series
from ..unknowns._models import CosineMobility
from ..unknowns._spectra import Box
from ._halves import velocities_of
from ._verdict import velocity_error

_WAVES = {1: 24, 2: 160, 3: 200}  # Of each component.
_MARGIN = 0.25  # By which share of a side they reach beyond it, so that a current may pass through.
_LENGTH, _SMOOTHNESS = 0.4, 3.0  # Of their Matérn prior.
_NOISES = np.geomspace(1e-7, 1e-1, 7)  # Those tried, as variances of the mean of all velocities over their mean square.
_TIGHT = 3.0  # In longest sides: a divergence counts like the error that it makes over so many.


class Current(NamedTuple):
    """A way to find one. Its `error` is that on each half of the agents, as predicted from the other."""

    error: float
    incompressible: bool
    noise: int  # Which of those tried.

    def of(self, scenes: Sequence[Scene]) -> np.ndarray:
        return _fits(scenes, self.incompressible)[self.noise]


def waves_on(grid: Grid) -> np.ndarray:
    """Those of which each component of a current is a sum, each as large as the prior expects."""
    basis = series(CosineMobility(), Box.of(grid), _MARGIN)
    size = min(_WAVES[grid.ndim], basis.limit)
    deviations = np.sqrt(np.minimum(basis.prior.variances(np.log([1, _LENGTH, _SMOOTHNESS]), size), 1))
    return basis.push(basis.start, np.diag(deviations))


def spreading(waves: np.ndarray, grid: Grid, weights: np.ndarray) -> np.ndarray:
    """The matrix that charges a current's coefficients for its divergence."""
    slopes = [
        np.gradient(waves, h, axis=1 + k, edge_order=2 if n > 2 else 1) if n > 1 else 0 * waves
        for k, (h, n) in enumerate(zip(grid.spacing, grid.shape, strict=True))
    ]
    rows = _TIGHT * longest_side(grid) * np.reshape(slopes, (grid.ndim * len(waves), -1))
    return rows * weights.ravel() @ rows.T


def _fits(scenes: Sequence[Scene], incompressible: bool) -> list[np.ndarray]:
    """One for each noise."""
    grid, seen = scenes[0].game.grid, velocities_of(scenes)
    rows = (waves := waves_on(grid)).reshape(len(waves), -1)
    weights = np.sum([own.weights.sum(0) for own in seen], 0).ravel()
    sums = np.sum([np.sum(own.weights[:, None] * own.values, 0) for own in seen], 0).reshape(grid.ndim, -1)
    matrix = np.kron(np.eye(grid.ndim), rows * weights @ rows.T) + incompressible * spreading(waves, grid, weights)
    sizes, directions = scipy.linalg.eigh(matrix / weights.sum())
    pulls = directions.T @ np.ravel(sums @ rows.T) / weights.sum()
    found = [directions @ (pulls / (np.maximum(sizes, 0) + noise)) for noise in _NOISES]
    return [np.tensordot(each.reshape(grid.ndim, -1), waves, 1) for each in found]


def best_currents(halves: list[list[Scene]], scatter: float) -> list[Current]:
    """The best that neither spreads nor gathers, as one of water, and the best of any kind."""
    unseen = [own for half in halves[::-1] for own in velocities_of(half)]

    def best(incompressible: bool) -> Current:
        each = zip(*(_fits(half, incompressible) for half in halves), strict=True)
        errors = [velocity_error([field for field in pair for _ in halves[0]], unseen, scatter) for pair in each]
        return Current(min(errors), incompressible, int(np.argmin(errors)))

    return [best(True), best(False)]
