"""How much the residuals of a fit say about its noise.

A model that fits badly leaves residuals that are correlated, and large exactly where the map has its effect.
Taken as independent noise they would buy a rough map and narrow intervals, so both effects are measured.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

_LAGS = 12  # Along each axis. Correlations beyond these are too noisy to add.


class Sums(NamedTuple):
    """Of some errors in the observed entries, each times the root of the misfit's curvature there."""

    square: Any
    lagged: Any  # For each axis and lag, of the products of errors that far apart.

    @staticmethod
    def of(errors: np.ndarray, mask: np.ndarray) -> "Sums":
        lagged = np.zeros((errors.ndim, _LAGS))
        for axis in range(errors.ndim if errors.any() else 0):
            # Rows that were never observed are skipped, so that a regular mask hides no correlation.
            rows = np.moveaxis(errors, axis, 0)[np.moveaxis(mask, axis, 0).reshape(mask.shape[axis], -1).any(1)]
            rows = np.ascontiguousarray(rows).reshape(len(rows), errors.size // mask.shape[axis])
            lagged[axis] = [np.einsum("ij,ij", rows[lag:], rows[:-lag]) for lag in range(1, _LAGS + 1)]
        return Sums(np.sum(errors**2), lagged)


class Residuals(NamedTuple):
    """Sums over the observed entries, in the units of `Sums`.

    Attributes:
        entries: Their number.
        signal: The sum of squares of the predictions.
        overlap: The sum of those squares times the residuals'.
        known: The sum of squares of the data's stated accuracy.
        misfit: Of the residuals: the misfit's slopes over its curvatures.
        correction: Of the correction for the grid's error.
    """

    entries: Any
    signal: Any
    overlap: Any
    known: Any
    misfit: Sums
    correction: Sums

    @staticmethod
    def of(mask: np.ndarray, accuracy: np.ndarray, *entries: np.ndarray) -> "Residuals":
        """The arrays have a time axis and those of space."""
        predicted, slope, bend, correction = entries
        root = np.where(mask, np.sqrt(bend), 0)
        residual, signal = np.divide(slope, root, out=np.zeros_like(slope), where=root > 0), (root * predicted) ** 2
        sums = (Sums.of(errors, mask) for errors in (residual, root * correction))
        return Residuals(mask.sum(), signal.sum(), np.sum(signal * residual**2), np.sum((root * accuracy) ** 2), *sums)

    @staticmethod
    def total(parts: Sequence["Residuals"]) -> "Residuals":
        return jax.tree.map(lambda *leaves: np.sum(leaves, 0), *parts)

    @staticmethod
    def none(axes: int) -> "Residuals":
        return Residuals(0, 0.0, 0.0, 0.0, *[Sums(0.0, np.zeros((axes, _LAGS)))] * 2)

    def _correlation(self, errors: Sums) -> float:
        """The factor by which their correlation makes these errors worse than independent noise of their size."""
        correlation = np.asarray(errors.lagged) / (errors.square or 1)
        # Along each axis, sum the correlations until they are no longer clearly positive.
        clear = np.cumprod(correlation > 2 / np.sqrt(self.entries), axis=1)
        return float(np.prod(1 + 2 * np.sum(correlation * clear, axis=1)))

    def inflation(self) -> float:
        """The same for the residuals, with a factor for being large where the predictions are."""
        concentration = self.overlap * self.entries / (self.signal * self.misfit.square or 1)
        return self._correlation(self.misfit) * max(float(concentration), 1.0)

    def grid_temperature(self) -> float:
        """The dispersion of independent noise that would do as much harm as the grid's whole error."""
        return float(self.correction.square / self.entries) * self._correlation(self.correction)


class Pooled(NamedTuple):
    """The residuals of each kind of observation, which are balanced so that the first's noise serves for all."""

    kinds: tuple[Residuals, ...]

    @staticmethod
    def from_leaves(leaves: Sequence[Any]) -> "Pooled":
        one = jax.tree.structure(Residuals.none(1))
        return Pooled(
            tuple(one.unflatten(leaves[k : k + one.num_leaves]) for k in range(0, len(leaves), one.num_leaves))
        )

    @property
    def square(self) -> float:
        return float(sum(kind.misfit.square for kind in self.kinds))

    @property
    def signal(self) -> float:
        return float(sum(kind.signal for kind in self.kinds))

    @property
    def corrected(self) -> float:
        """The sum of squares of the correction."""
        return float(sum(kind.correction.square for kind in self.kinds))

    @property
    def entries(self) -> float:
        """How many entries of the first kind would have all these residuals."""
        first = self.kinds[0]
        return float(first.entries * (self.square / first.misfit.square if first.misfit.square else 1))

    @property
    def heat(self) -> float:
        """Their mean square."""
        return self.square / self.entries

    @property
    def accurate(self) -> bool:
        """Whether they are within the data's stated accuracy."""
        return all(kind.misfit.square < kind.known for kind in self.kinds)

    def inflation(self) -> float:
        return self.kinds[0].inflation()

    def grid_temperature(self) -> float:
        return max(kind.grid_temperature() for kind in self.kinds)
