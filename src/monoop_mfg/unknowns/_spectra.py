"""Fields as sums of cosines, each with a mean square of 1. The transforms act on the last axes.

The cosines may be those of a wider box, with the field in its middle. Those of the field's own box are all flat at
its sides, so that a map with a slope there would need many of them, and ripple.
"""

import math

import numpy as np
import scipy.fft

Shape = tuple[int, ...]


def _middle(wide: Shape, shape: Shape) -> tuple:
    return ..., *(slice((w - n) // 2, (w + n) // 2) for w, n in zip(wide, shape, strict=True))


def to_fields(spectra: np.ndarray, shape: Shape) -> np.ndarray:
    wide = spectra.shape[-len(shape) :]
    return np.asarray(scipy.fft.idctn(spectra, s=wide, norm="ortho"))[_middle(wide, shape)] * math.prod(wide) ** 0.5


def overlaps(field: np.ndarray, wide: Shape) -> np.ndarray:
    """The transpose of `to_fields`: the sum over the cells of `field` times each cosine."""
    padded = np.zeros(wide)
    padded[_middle(wide, field.shape)] = field
    return np.asarray(scipy.fft.dctn(padded, norm="ortho")) * padded.size**0.5


def pointwise_variance(variances: np.ndarray, shape: Shape) -> np.ndarray:
    """That of a field whose cosines are independent, with these variances."""
    for axis, n in enumerate(variances.shape):
        # A cosine's square is 1 plus the cosine of twice its frequency, which a transform twice as long can sum.
        rows = np.moveaxis(variances, axis, -1)
        waves = np.fft.fft(rows, 2 * n).real[..., 1::2] - rows[..., :1]
        variances = np.moveaxis(rows.sum(-1, keepdims=True) + waves, -1, axis)
    return np.maximum(variances[_middle(variances.shape, shape)], 0)
