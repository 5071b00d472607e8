"""Coordinates beyond those that a dense curvature can hold.

They move the map like the others. But the curvature is known only as a mean over each of a few bands of them, which
steers the descent. The prior is chosen without them, and in the intervals they keep its variance.
"""

import numpy as np

from ..likelihood._curvature import CHUNK, curvature
from ..unknowns._posterior import Posterior
from ._state import Problem, State


def stiffness(state: State, problem: Problem) -> np.ndarray:
    """For each fine coordinate, the mean of the curvature's diagonal over its band, from one random direction in it."""
    owners = state.basis.owners(state.extent)[state.size :]
    each = (np.flatnonzero(owners == owner) for owner in np.unique(owners))
    bands = [band for own in each for band in np.array_split(own, min(CHUNK, len(own)))]
    member = np.zeros((len(bands), state.fine))
    for row, band in zip(member, bands, strict=True):
        row[band] = 1
    probes = member * np.random.default_rng(0).choice([-1, 1], state.fine) / np.sqrt(member.sum(1, keepdims=True))

    def push(steps: np.ndarray) -> np.ndarray:
        return state.basis.push(state.theta, np.pad(steps @ probes, [(0, 0), (state.size, 0)]))

    found = curvature(problem.likelihood, state.point, push, len(bands), state.basis.waves(state.extent))
    return np.diag(found) @ member


def learnt(state: State, temperature: float) -> np.ndarray:
    """For each fine coordinate, the share of its prior variance that the data would remove if it stood alone."""
    extent = state.size + len(state.stiffness)
    told = state.stiffness * state.basis.prior.variances(state.prior, extent)[state.size :]
    return told / (told + temperature)


class Steering:
    """An inverse curvature of the objective in all coordinates."""

    def __init__(self, state: State) -> None:
        self._dense: Posterior = state.posterior(state.temperature)
        variances = state.basis.prior.variances(state.prior, state.extent)[state.size :]
        self._size, self._fine = state.size, 1 / (state.stiffness / state.temperature + 1 / variances)

    def __call__(self, slope: np.ndarray) -> np.ndarray:
        return np.concatenate([self._dense.solve(slope[: self._size]), self._fine * slope[self._size :]])
