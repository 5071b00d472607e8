"""Coordinates that are the coefficients of given layers."""

import numpy as np

from ..problem._resample import blurred, steepness
from ._bases import AbstractBasis, series
from ._components import AnySpread
from ._models import CosineMobility
from ._priors import Fixed
from ._spectra import Box, overlaps
from ._spread import Spread

_EFFECT = 2.0  # The prior's deviation of what one deviation of a layer does to log(mobility). It hardly shrinks any.
_HELD = 0.99  # The share of a layer's variance that the curvature's grid must resolve.
_JUMP = 1.0  # In its deviations: a layer that differs by so much across a face has edges.
_SEAM, _SEAM_WAVES = 0.1, 10  # What the cells at an edge may add, as a share of a layer's prior, and in how many waves.
_CAUTION = 1.5  # For what of the grid's error at an edge they cannot make up for.


def _seams(edged: np.ndarray, box: Box) -> np.ndarray:
    """On a grid an edge acts as if it lay a little aside, or were softer, by how the crowd meets it.

    These fields let the cells along it make up for that, which would else bias the layer's coefficient.
    """
    waves = series(CosineMobility(_SEAM_WAVES), box, 0.0)
    band = np.max([steepness(field, box.periodic) for field in edged], 0)
    softened = [field - blurred(field, 1.0, box.periodic) for field in edged]
    return _SEAM * np.concatenate([band / 2 * waves.push(waves.start, np.eye(waves.limit)), 4 * np.array(softened)])


class Layers(AbstractBasis):
    """`units` says what each of the `fields` was divided by."""

    def __init__(self, units: dict[str, float], fields: np.ndarray, box: Box) -> None:
        edged = [any(np.abs(np.diff(own, axis=k)).max(initial=0) > _JUMP for k in range(own.ndim)) for own in fields]
        if any(edged):
            fields = np.concatenate([fields, _seams(fields[edged], box)])
        self._units, self._box, self.sharp = units, box, any(edged)
        self._fields = fields - fields.mean(tuple(range(1, fields.ndim)), keepdims=True)
        self.caution = _CAUTION if self.sharp else 1.0
        self.first_size = self.limit = len(fields)
        self.start, self.prior = np.zeros(len(fields)), Fixed(_EFFECT**2)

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
