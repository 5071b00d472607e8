"""Coordinates for an end that is known only from a film."""

import numpy as np

from ._bases import MOST_MODES, AbstractBasis, Cosines
from ._components import AnySpread
from ._denoise import Denoised
from ._priors import Fixed
from ._spectra import Box, to_fields

_FIRST_OF_END = {1: 32, 2: 64, 3: 64}  # As fine as those, in a box without a margin.
_AUDIBLE = 0.05  # Of its noise in one snapshot: the variance below which a wave of an end shows in no film.
_GAIN = 0.1  # The deviation of an end's scale.


class EndWaves(AbstractBasis):
    """The lowest waves of an end that a film shows, each in deviations of its prior. The others stay as they are.

    The first coordinate scales the whole end. The second is its mean, which only that scale may change.
    """

    incidental = True

    def __init__(self, end: Denoised, box: Box) -> None:
        order, _ = box.frequencies()
        order = order[(end.variances[order] > _AUDIBLE * end.noise) | (order == 0)][:MOST_MODES]
        self._waves = Cosines(box, box, order, None, Fixed(1.0), 0.0)
        self._deviations = np.sqrt(np.where(order == 0, end.noise, end.variances[order]))
        self._whole = _GAIN * to_fields(end.waves.reshape(box.shape), box.shape, box.periodic)
        self._shown = np.concatenate([[0.0], np.where(order == 0, 0, end.waves[order]) / self._deviations])
        self.first_size, self.limit = min(_FIRST_OF_END[len(box.shape)], len(order)) + 1, len(order) + 1
        self.start, self.prior = np.zeros(self.limit), Fixed(1.0)

    def field(self, theta: np.ndarray) -> np.ndarray:
        return self.push(theta, theta[None])[0]

    def coordinates(self, theta: np.ndarray, size: int) -> np.ndarray:
        return (self._shown + theta)[:size]

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        waves = self._waves.push(theta, steps[:, 1:] * self._deviations[: steps.shape[1] - 1])
        return waves + np.multiply.outer(steps[:, 0], self._whole)

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        waves = self._waves.pull(theta, gradient, size - 1) * self._deviations[: size - 1]
        return np.concatenate([[np.sum(gradient * self._whole)], waves])

    def waves(self, size: int) -> np.ndarray:
        return self._waves.waves(size - 1)

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        return []
