"""How much the residuals of a fit say about its noise.

A model that fits badly leaves residuals that are correlated, and large exactly where the map has its effect.
Taken as independent noise they would buy a rough map and narrow intervals, so both effects are measured.
"""

from typing import Any, NamedTuple

import numpy as np

_LAGS = 12


class Residuals(NamedTuple):
    """Sums over the observed entries. A residual is the misfit's slope over the root of its curvature."""

    entries: Any
    square: Any
    signal: Any  # The same sum of squares for the predicted densities themselves.
    overlap: Any  # The sum of the two squares' products.
    lagged: Any  # For each axis and lag, the sum of products of residuals that far apart.

    @staticmethod
    def of(mask: np.ndarray, predicted: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> "Residuals":
        residual = np.divide(slope, np.sqrt(bend), out=np.zeros_like(slope), where=mask & (bend > 0))
        signal = np.where(mask, bend * predicted**2, 0)
        lagged = np.zeros((residual.ndim, _LAGS))
        for axis in range(residual.ndim):
            # Rows that were never observed are skipped, so that a regular mask hides no correlation.
            rows = np.moveaxis(residual, axis, 0)[np.moveaxis(mask, axis, 0).reshape(mask.shape[axis], -1).any(1)]
            lagged[axis] = [np.vdot(rows[lag:], rows[:-lag]) for lag in range(1, _LAGS + 1)]
        return Residuals(mask.sum(), np.sum(residual**2), signal.sum(), np.sum(signal * residual**2), lagged)

    def inflation(self) -> float:
        """The factor by which these residuals are worth less than independent noise of their mean size."""
        if self.square == 0 or self.signal == 0:
            return 1.0
        correlation = np.asarray(self.lagged) / self.square
        # Along each axis, sum the correlations until they are no longer clearly positive.
        clear = np.cumprod(correlation > 2 / np.sqrt(self.entries), axis=1)
        concentration = self.overlap * self.entries / (self.signal * self.square)
        return float(np.prod(1 + 2 * np.sum(correlation * clear, axis=1))) * max(concentration, 1.0)
