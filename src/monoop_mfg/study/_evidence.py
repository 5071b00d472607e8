"""The evidence for a term that a fit lacks, from the fit as it stands.

Everything that the fit seeks may make way for the term, under its prior. So a term gains only for what nothing else
could explain, and pays for its own freedom as the marginal likelihood has it.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.special

from ..game._game import SPECS
from ..likelihood._screening import Screen
from ..methods._stages import update_curvature
from ..methods._state import Problem, State
from ..terms._parameters import MAP
from ..unknowns._bases import series
from ..unknowns._models import CosineMobility
from ..unknowns._posing import Sought
from ..unknowns._posterior import Posterior
from ..unknowns._scales import scales_of
from ..unknowns._spectra import Box
from . import _verdict

_SOLVED = np.array([0.5, 1.5])  # In usual sizes. A parabola runs through these and 0, as diffusion acts by its square.
_STRENGTHS = np.geomspace(0.02, 2, 60)  # Those over which a number's evidence is averaged, in the same unit.
# A number that does next to nothing near 0 can hide in a wrong map, whose prior adapts to it. That is so if its largest
# strength would change the gain by less than the second of these. Below the first, no fit could find it either.
_HIDING = 2.0, 100.0
_VARIATIONS = np.geomspace(0.01, 3, 12)  # The same for a map's standard deviation.
_LENGTHS = 0.15, 0.3, 0.6  # In longest sides.
_SMOOTHNESS = 4.0
_WAVES = {1: 16, 2: 48, 3: 64}  # Of a map. Finer ones move a crowd little, unless coarse ones do too.


class Evidence(NamedTuple):
    """
    Attributes:
        gain: The logarithm of the factor by which the term makes the film more likely.
        moves: Its rows are the independent errors that the fit's coordinates have for lack of it, if it is there.
        shifts: Those of the first field.
        unsure: Whether only a fit can tell that it is absent.
    """

    gain: float
    moves: np.ndarray
    shifts: np.ndarray
    unsure: bool = False

    def shift(self, mass: np.ndarray) -> float:
        """The root mean square of that field's error, after a common term. `mass` weighs the cells."""
        return float(np.linalg.norm([_verdict.size(_verdict.centred(each, mass), mass) for each in self.shifts]))


# For each size that a term may have, its gain and the second moments of its own coordinates. Then how the fit's
# coordinates make way for each of those, and whether it is `unsure`.
_Cases = tuple[np.ndarray, np.ndarray, np.ndarray, bool]


class Regression:
    """Of the residuals on the fit's coordinates and a term, at this temperature."""

    def __init__(self, state: State, problem: Problem, heat: float) -> None:
        problem.progress.doing("screening further terms")
        if not problem.jacobians:  # The curvature is that of a checkpoint, or of a coarser grid.
            state = update_curvature(state.but(curvature=np.zeros((0, 0))), problem)
        screen = Screen(problem.likelihood, state.point, list((problem.jacobians or {}).values()))
        self._state, self._screen, self._margin, self._heat = state, screen, problem.margin, heat * screen.folds
        self._columns, self._residuals = screen.columns(), screen.residuals()
        self._posterior = Posterior(state.curvature / self._heat, state.variances)
        self._slope = self._products(self._residuals[None])[:, 0] + state.coordinates / state.variances
        self._unknowns = unknowns = problem.likelihood.unknowns
        self._scales = scales_of(unknowns.games, unknowns.values(state.point.fields)["mobility"])

    def _products(self, vectors: np.ndarray) -> np.ndarray:
        blocks = zip(np.array_split(self._columns, 8, 1), np.array_split(vectors.astype(float), 8, 1), strict=True)
        return np.asarray(sum(own.astype(float) @ other.T for own, other in blocks)) / self._heat

    def _reduced(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The objective's slope and curvature along them, and how the fit's coordinates make way for each."""
        products, vectors = self._products(vectors), vectors.astype(float)
        way = np.stack([self._posterior.solve(column) for column in products.T])
        slope = vectors @ self._residuals / self._heat - way @ self._slope
        return slope, vectors @ vectors.T / self._heat - way @ products, way

    def _number(self, name: str, usual: float) -> _Cases | None:
        if (changes := self._screen.changes(name, list(usual * _SOLVED))) is None:
            return None
        slope, curvature, way = self._reduced(changes)
        weights = _STRENGTHS[:, None] ** [1, 2] @ np.linalg.inv(_SOLVED[:, None] ** [1, 2])
        signals = np.sum(weights @ curvature * weights, 1) / 2
        unsure = bool(SPECS[name].bold > 1 and _HIDING[0] < signals[-1] < _HIDING[1])
        return -weights @ slope - signals, weights[:, :, None] * weights[:, None], way, unsure

    def _map(self, name: str, usual: float) -> _Cases:
        grid = self._unknowns.games[0].grid
        basis = series(CosineMobility(), Box.of(grid), self._margin, centred=True)
        size = min(_WAVES[grid.ndim], basis.limit)
        sought = Sought(name, MAP, grid.shape, multiplied=False, outside=False)
        slope, curvature, way = self._reduced(
            self._screen.responses(sought, usual, basis.push(basis.start, np.eye(size)))
        )
        gains, moments = [], []
        for variation, length in itertools.product(_VARIATIONS, _LENGTHS):
            posterior = Posterior(curvature, basis.prior.variances(np.log([variation, length, _SMOOTHNESS]), size))
            rows = np.vstack([mean := posterior.solve(slope), posterior.root()])
            gains.append((slope @ mean - posterior.log_volume()) / 2)
            moments.append(rows.T @ rows)
        return np.array(gains), np.array(moments), way, False

    def evidence(self, name: str) -> Evidence:
        usual, state = SPECS[name].size(self._scales), self._state
        if (cases := (self._map if is_map(name) else self._number)(name, usual)) is None:
            return Evidence(-np.inf, np.zeros((0, state.size)), np.zeros(0))
        gains, moments, way, unsure = cases
        sizes, directions = np.linalg.eigh(np.tensordot(scipy.special.softmax(gains), moments, 1))
        moves = (directions * np.sqrt(np.maximum(sizes, 0))).T @ way
        gain = float(scipy.special.logsumexp(gains, b=1 / len(gains)))
        return Evidence(gain, moves, state.basis.push(state.theta, moves)[:, 0], unsure)


def support(state: State, problem: Problem, name: str) -> float:
    """The gain of a map that the fit has: the logarithm of its prior over its posterior, where it is 0."""
    own = state.basis.owners(state.size) == problem.likelihood.unknowns.names.index(name)
    root = state.posterior(state.temperature * state.inflation).root()[:, own] / np.sqrt(state.variances[own])
    covariance, found = root.T @ root, (state.coordinates / np.sqrt(state.variances))[own]
    return float(found @ np.linalg.solve(covariance, found) + np.linalg.slogdet(covariance)[1]) / 2


def is_map(name: str) -> bool:
    return MAP in SPECS[name].shapes
