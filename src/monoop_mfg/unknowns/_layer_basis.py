"""Coordinates that are the coefficients of given layers."""

import numpy as np

from ._bases import AbstractBasis
from ._components import AnySpread
from ._priors import Fixed
from ._spectra import Box, overlaps
from ._spread import Spread

_EFFECT = 2.0  # The prior's deviation of what one deviation of a layer does to log(mobility). It hardly shrinks any.
_HELD = 0.99  # The share of a layer's variance that the curvature's grid must resolve.
_JUMP = 1.0  # In its deviations: a layer that differs by so much across a face has edges.


class Layers(AbstractBasis):
    """The `fields` have the mean 0, and `units` says what each was divided by."""

    def __init__(self, units: dict[str, float], fields: np.ndarray, box: Box) -> None:
        self._units, self._fields, self._box = units, fields, box
        self.first_size = self.limit = len(fields)
        self.start, self.prior = np.zeros(len(fields)), Fixed(_EFFECT**2)
        self.sharp = any(np.abs(np.diff(fields, axis=k)).max(initial=0) > _JUMP for k in range(1, fields.ndim))

    def field(self, theta: np.ndarray) -> np.ndarray:
        return np.tensordot(theta, self._fields, 1)

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.tensordot(steps, self._fields, 1)

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        return np.tensordot(self._fields, gradient, gradient.ndim)

    def waves(self, size: int) -> np.ndarray:
        powers = np.stack([overlaps(field, field.shape, (False,) * field.ndim) ** 2 for field in self._fields])
        axes = set(range(1, powers.ndim))
        below = [np.cumsum(powers.sum(tuple(axes - {axis})), 1) for axis in sorted(axes)]
        return np.array([np.sum(own < _HELD * own[:, -1:], 1).max() for own in below])

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        return [Spread.of(self.push(theta, root), self._box.periodic)]

    def coefficients(self, theta: np.ndarray, root: np.ndarray) -> dict[str, tuple[float, np.ndarray]]:
        return {name: (theta[k] / unit, root[:, k] / unit) for k, (name, unit) in enumerate(self._units.items())}
