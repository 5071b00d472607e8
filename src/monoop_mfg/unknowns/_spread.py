"""The posterior's spread about a fitted field, in a form that needs no model and can be saved."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from ._spectra import Shape, overlaps, pointwise_variance, to_fields

_CHUNK = 32  # How many fields are held at once.


@dataclasses.dataclass(frozen=True, eq=False)
class Spread:
    """A Gaussian sum of cosines with mean zero.

    Attributes:
        support: The flat places in the spectrum of the cosines that the fit moved.
        factor: Their coefficients are `z @ factor` for standard normal `z`, which all fields of a fit share.
        tail: The prior's standard deviation of each other cosine, as a spectrum.
        periodic: As in the grid. Along such an axis the waves are Hartley's.
        shape: That of the field, which the spectrum may exceed.
    """

    support: np.ndarray
    factor: np.ndarray
    tail: np.ndarray
    periodic: tuple[bool, ...]
    shape: Shape

    @staticmethod
    def of(fields: np.ndarray, periodic: tuple[bool, ...]) -> "Spread":
        """That of `z @ fields`."""
        factor = np.stack([overlaps(field, field.shape, periodic).ravel() / field.size for field in fields])
        return Spread(np.arange(factor.shape[1]), factor, np.zeros(fields.shape[1:]), periodic, fields.shape[1:])

    @staticmethod
    def total(parts: Sequence["Spread"]) -> "Spread":
        """That of their sum. It has the waves and the tail of the first, whose spectrum must be the widest."""
        first, wide = parts[0], parts[0].tail.shape
        fields = np.sum([np.concatenate(list(part.fitted_fields())) for part in parts], 0)
        factor = np.stack([overlaps(field, wide, first.periodic).ravel() / first.tail.size for field in fields])
        return dataclasses.replace(first, support=np.arange(first.tail.size), factor=factor)

    @property
    def level(self) -> np.ndarray:
        """The field's mean is `z @ level`."""
        return self.mean(np.ones(self.shape))

    def mean(self, weights: np.ndarray) -> np.ndarray:
        """The same with weights. The cosines of the tail are too fine to move it."""
        return self.factor @ overlaps(weights / weights.sum(), self.tail.shape, self.periodic).ravel()[self.support]

    def _spectra(self, coefficients: np.ndarray) -> np.ndarray:
        spectra = np.zeros((len(coefficients), self.tail.size))
        spectra[:, self.support] = coefficients
        return spectra.reshape(-1, *self.tail.shape)

    def fitted_fields(self) -> Iterator[np.ndarray]:
        """That of each entry of `z`, a few at a time."""
        for chunk in np.split(self.factor, range(_CHUNK, len(self.factor), _CHUNK)):
            yield to_fields(self._spectra(chunk), self.shape, self.periodic)

    def fitted_variance(self) -> np.ndarray:
        return np.sum([np.sum(fields**2, axis=0) for fields in self.fitted_fields()], axis=0)

    def tail_variance(self) -> np.ndarray:
        return pointwise_variance(self.tail**2, self.shape, self.periodic)

    def deviation(self) -> np.ndarray:
        return np.sqrt(self.fitted_variance() + self.tail_variance())

    def draw(self, shared: np.random.Generator, own: np.random.Generator) -> np.ndarray:
        return self.drawn(shared.normal(size=(1, len(self.factor))), own)

    def drawn(self, z: np.ndarray, own: np.random.Generator) -> np.ndarray:
        (fitted,) = self._spectra(z @ self.factor)
        return to_fields(fitted + self.tail * own.normal(size=self.tail.shape), self.shape, self.periodic)

    def shifted(self, level: np.ndarray) -> "Spread":
        """That of the field plus the constant `z @ level`."""
        factor = self.factor.copy()
        factor[:, self.support == 0] += level[:, None]
        return dataclasses.replace(self, factor=factor)

    def scaled(self, unit: float) -> "Spread":
        return dataclasses.replace(self, factor=unit * self.factor, tail=unit * self.tail)
