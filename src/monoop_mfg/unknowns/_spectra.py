"""Fields as sums of waves, each with a mean square of 1. The transforms act on the last axes.

Along an axis with sides the waves are cosines. They may be those of a wider box, with the field in its middle. Those of
the field's own box are all flat at its sides, so that a map with a slope there would need many of them, and ripple.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..discrete._waves import half_waves, hartley
from ..problem._grid import Grid

Shape = tuple[int, ...]


class Box(NamedTuple):
    """Where a field lives: in a grid's cells, or in those of each of its steps."""

    shape: Shape
    periodic: tuple[bool, ...]
    sides: tuple[float, ...]

    @staticmethod
    def of(grid: Grid, *, changing: bool = False) -> "Box":
        """The horizon counts as long as the longest side."""
        space = Box(grid.shape, grid.periodic, tuple(high - low for low, high in grid.bounds))
        if not changing:
            return space
        return Box((grid.steps, *grid.shape), (False, *grid.periodic), (max(space.sides), *space.sides))

    def widened(self, margin: float) -> "Box":
        shape = tuple(n if wraps else n + 2 * round(margin * n) for n, wraps in zip(*self[:2], strict=True))
        return Box(shape, self.periodic, tuple(np.multiply(shape, np.divide(self.sides, self.shape))))

    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat indices of the waves from the lowest frequency up, and their squared half-waves per longest side."""
        axes = [half_waves(n, wraps) * max(self.sides) / side for n, wraps, side in zip(*self, strict=True)]
        square = np.sum(np.meshgrid(*[k * k for k in axes], indexing="ij"), axis=0).ravel()
        order = np.argsort(square.round(6), kind="stable")
        return order, square[order]


def _middle(wide: Shape, shape: Shape) -> tuple:
    return ..., *(slice((w - n) // 2, (w + n) // 2) for w, n in zip(wide, shape, strict=True))


def transformed(a: Any, periodic: Any, cosine: Any) -> Any:
    """By `cosine` along the axes that have sides."""
    for axis, wraps in enumerate(periodic, a.ndim - len(periodic)):
        a = hartley(a, axis) if wraps else cosine(a, axis=axis, norm="ortho")
    return a


def to_fields(spectra: np.ndarray, shape: Shape, periodic: Any) -> np.ndarray:
    wide = spectra.shape[-len(shape) :]
    return transformed(spectra, periodic, scipy.fft.idct)[_middle(wide, shape)] * math.prod(wide) ** 0.5


def overlaps(field: np.ndarray, wide: Shape, periodic: Any) -> np.ndarray:
    """The transpose of `to_fields`: the sum over the cells of `field` times each wave."""
    padded = np.zeros(wide)
    padded[_middle(wide, field.shape)] = field
    return transformed(padded, periodic, scipy.fft.dct) * padded.size**0.5


def pointwise_variance(variances: np.ndarray, shape: Shape, periodic: Any) -> np.ndarray:
    """That of a field whose waves are independent, with these variances."""
    for axis, (n, wraps) in enumerate(zip(variances.shape, periodic, strict=True)):
        # A wave's square is 1 plus a wave of twice its frequency, which another transform can sum.
        rows = np.moveaxis(variances, axis, -1)
        if wraps:
            waves = -np.fft.fft(rows).imag[..., 2 * np.arange(n) % n]
        else:
            waves = np.fft.fft(rows, 2 * n).real[..., 1::2] - rows[..., :1]
        variances = np.moveaxis(rows.sum(-1, keepdims=True) + waves, -1, axis)
    return np.maximum(variances[_middle(variances.shape, shape)], 0)
