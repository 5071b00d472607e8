"""The noise of a film, told from its finest detail and so without any game.

A high difference across space leaves independent noise as it is, and next to nothing of a smooth density. Every
difference errs upwards by what it does leave, so the least is the best.
"""

import math
from typing import NamedTuple

import numpy as np

RARE = 0.01  # Of the mean density. It is added to counts, so that an empty cell has a variance too.
_ALONG_ONE, _ALONG_ALL = (2, 4, 6, 8), (1, 2, 3, 4)  # The orders of the differences that are tried.
_FEWEST = 30  # Differences. With fewer, a level could be off by half.
_CLIP = 4.0  # In deviations. Larger differences are edges or peaks.
_SURE = 2.0  # In standard errors: how much better another difference, or the noise of counts, must be.
_MOST_ENTRIES = 2**18  # Further frames would add time and no digits that matter.


class Grain(NamedTuple):
    """
    Attributes:
        level: The standard deviation: for counts at the mean density, and with weights at a weight of 1.
        samples: How many differences tell it. With 0, nothing does.
    """

    level: float
    samples: int


def _differences(values: np.ndarray, variances: np.ndarray, orders: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Those that meet no NaN, and their variances."""
    for axis, order in enumerate(orders, 1):
        if order >= values.shape[axis]:
            return np.zeros(0), np.zeros(0)
        values, rows = np.diff(values, order, axis), np.moveaxis(variances, axis, 0)
        parts = (math.comb(order, k) ** 2 * rows[k : len(rows) - order + k] for k in range(order + 1))
        variances = np.moveaxis(np.asarray(sum(parts)), 0, axis)
    kept = np.isfinite(values)
    return values[kept], variances[kept]


def typical_size(scores: np.ndarray) -> float:
    """The root mean square, without outliers. Exact zeros are clipped or empty places, which have no noise."""
    sizes = np.abs(scores[scores != 0])
    if not len(sizes):
        return 0.0
    level = np.median(sizes) / 0.6745
    for _ in range(3):
        level = np.sqrt(np.mean(sizes[sizes <= _CLIP * level] ** 2))
    return float(level)


def _finest(values: np.ndarray, variances: np.ndarray) -> tuple[Grain, tuple[int, ...]]:
    ndim = values.ndim - 1
    tried = [tuple(order * (k == axis) for k in range(ndim)) for axis in range(ndim) for order in _ALONG_ONE]
    found = {}
    for orders in dict.fromkeys([*tried, *((order,) * ndim for order in _ALONG_ALL)]):
        gaps, spreads = _differences(values, variances, orders)
        if len(gaps) >= _FEWEST:
            found[orders] = Grain(typical_size(gaps / np.sqrt(spreads)), len(gaps))
    best = min(found, key=lambda key: found[key].level * (1 + _SURE / found[key].samples ** 0.5), default=())
    return found.get(best, Grain(0.0, 0)), best


def _some(array: np.ndarray) -> np.ndarray:
    return array[:: -(-array.size // _MOST_ENTRIES)]


def grain(values: np.ndarray, weights: np.ndarray) -> Grain:
    """Both have a leading axis, and then those of space. A weight is an inverse variance, and 0 where none was seen."""
    values, weights = _some(values), _some(weights)
    return _finest(np.where(weights > 0, values, np.nan), 1 / np.where(weights > 0, weights, 1))[0]


def count_weights(densities: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Relative to that of the mean density."""
    return mask / (np.where(mask, densities, 0) / (densities[mask].mean() or 1) + RARE)


def looks_counted(densities: np.ndarray, mask: np.ndarray) -> bool:
    """Whether a variance in proportion to the density suits the differences better than one for all."""
    if densities[mask].min() < 0:
        return False
    densities, mask = _some(densities), _some(mask)
    values, variances = np.where(mask, densities, np.nan), 1 / np.where(mask, count_weights(densities, mask), 1)
    if not (orders := _finest(values, variances)[1]):
        return False

    def surprise(variances: np.ndarray) -> np.ndarray:
        gaps, spreads = _differences(values, variances, orders)
        spreads = spreads * (typical_size(gaps / np.sqrt(spreads)) or 1) ** 2
        return (np.log(spreads) + np.minimum(gaps**2 / spreads, _CLIP**2))[gaps != 0]

    gains = surprise(np.ones(values.shape)) - surprise(variances)
    # Neighbouring differences share cells. This is the sum of their squared correlations.
    alike = math.prod(math.comb(4 * n, 2 * n) / math.comb(2 * n, n) ** 2 for n in orders)
    return bool(gains.sum() > _SURE * np.sqrt(alike * np.sum(gains**2)))
