"""Coordinates for a map that is constant on patches, under a prior that lets it jump in few places.

The prior is `exp(-strength * sum(|jump|^_POWER))` over the cells' faces. A Gaussian that touches it stands in for it,
with a stiffness for each face, and is renewed from the posterior as in variational Bayes. Since the sum is homogeneous,
the likeliest strength is known: the number of free values, over `_POWER` times the sum that is expected.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..problem._resample import blurred
from ._bases import AbstractBasis
from ._components import AnySpread
from ._patches import faces, means, patches
from ._priors import Fixed
from ._spectra import Box
from ._spread import Spread

_POWER = 0.5  # With 1 an edge loses contrast and may spread. Far below, it stays where it first formed.
_PATCHES = {1: 64, 2: 256, 3: 512}  # Enough to give the cells along a few obstacles their own.
_FIRST_JUMP, _LEAST_JUMP = 0.3, 1e-3  # In log(mobility): the deviation across a face at first, and what counts as none.
_COMPACT = 0.05  # Crossing the box counts like such a difference, so that flat ground too is divided evenly.
_BESIDE = 1.0  # In cells, of a blur that sets apart the cells beside an edge, so that it can move there.


class _Parts(NamedTuple):
    """Those of `theta`: for each cell its value and its patch, and for each face the logarithm of its stiffness."""

    values: np.ndarray
    labels: np.ndarray
    stiffness: np.ndarray


class Jumps(AbstractBasis):
    """The map has the mean 0. Under the Gaussian that `theta` holds, the coordinates are independent."""

    sharp = True
    caution = 2.5  # The stand-in is sure that flat ground is flat and of each edge's place, and so is too narrow.

    def __init__(self, box: Box) -> None:
        self._box, self._faces, self._cells = box, faces(box), math.prod(box.shape)
        self.first_size = self.limit = min(_PATCHES[len(box.shape)], self._cells) - 1
        stiffness, zeros = np.full(self._faces.shape[1], -2 * np.log(_FIRST_JUMP)), np.zeros(self._cells)
        self.start, self.prior = np.concatenate([zeros, self._grouped(zeros, zeros), stiffness]), Fixed(1.0)
        self._factors = functools.lru_cache(2)(self._factorise)

    def _parts(self, theta: np.ndarray) -> _Parts:
        values, labels, stiffness = np.split(theta, [self._cells, 2 * self._cells])
        return _Parts(values, labels.astype(int), stiffness)

    def _grouped(self, own: np.ndarray, whole: np.ndarray) -> np.ndarray:
        box, whole = self._box, whole.reshape(self._box.shape)
        beside = blurred(whole, _BESIDE, box.periodic)
        places = _COMPACT * np.indices(box.shape) / max(box.shape)
        features = np.vstack([own, whole.ravel(), beside.ravel(), places.reshape(len(places), -1)])
        return patches(features, self._faces, self.limit + 1)

    def _factorise(self, frame: bytes) -> tuple[np.ndarray, np.ndarray]:
        labels, stiffness = np.split(np.frombuffer(frame), [self._cells])
        labels, links = labels.astype(int), np.zeros((self.limit + 1,) * 2)
        np.add.at(links, tuple(labels[self._faces]), np.exp(stiffness))
        links += links.T
        upper = scipy.linalg.cholesky((np.diag(links.sum(1)) - links)[1:, 1:])
        rows = np.pad(scipy.linalg.solve_triangular(upper, np.eye(self.limit)).T, [(0, 0), (1, 0)])
        return np.column_stack([-upper.sum(1), upper]), rows - (rows @ np.bincount(labels) / self._cells)[:, None]

    def _frame(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix from the patches' values to the coordinates, and as rows what each coordinate adds to them."""
        return self._factors(theta[self._cells :].tobytes())

    def field(self, theta: np.ndarray) -> np.ndarray:
        return theta[: self._cells].reshape(self._box.shape)

    def coordinates(self, theta: np.ndarray, size: int) -> np.ndarray:
        return self._frame(theta)[0] @ means(self._parts(theta).labels, theta[: self._cells])

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return super().moved(theta, self.push(theta, step[None]).ravel())

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return (steps @ self._frame(theta)[1])[:, self._parts(theta).labels].reshape(-1, *self._box.shape)

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        return self._frame(theta)[1] @ np.bincount(self._parts(theta).labels, gradient.ravel())

    def waves(self, size: int) -> np.ndarray:
        return np.array(self._box.shape)

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        return [Spread.of(self.push(theta, root), self._box.periodic)]

    def regrouped(self, theta: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """The faces that open up get the stiffness of the first prior."""
        values, old, stiffness = self._parts(theta)
        labels, within = self._grouped(values, whole), np.equal(*old[self._faces])
        stiffness = np.where(within, self._parts(self.start).stiffness, stiffness)
        return np.concatenate([means(labels, values)[labels], labels, stiffness])

    def reweighed(self, theta: np.ndarray, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, labels, _), (forward, rows) = self._parts(theta), self._frame(theta)
        (first, second), moments = labels[self._faces], np.vstack([mean, root]) @ rows
        moments = moments.T @ moments
        squares = moments[first, first] + moments[second, second] - 2 * moments[first, second] + _LEAST_JUMP**2
        stiffness = self.limit / np.sum(squares[first != second] ** (_POWER / 2)) * squares ** (_POWER / 2 - 1)
        new = np.concatenate([values, labels, np.log(stiffness)])
        return new, forward @ self._frame(new)[1].T
