"""The density that one noisy snapshot shows, gaps included, and how unsure each of its waves remains.

The density is `softened(latent)`. The latent field is a sum of independent waves, whose variances follow a power law
that is fitted to the snapshot. Densities are relative to their mean throughout.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize

from ..problem._checks import Field, library
from ..problem._grain import RARE
from ..problem._grid import Grid
from ..problem._resample import nearest_outside
from ._priors import log_matern
from ._spectra import Box, transformed

_CLEANEST = 1e-4  # No snapshot is taken to have less noise. The fit itself may follow it more closely.
_SOFTNESS = 1 / 8  # Of the noise. Empty ground then needs a latent depth of one deviation to hold a 64th of one.
_TAILS = 4.0  # The degrees of freedom of a wave about the power law, so that a few strong waves do not bend it.
_GAP_ROUNDS = 5  # Of filling the gaps and fitting the law to the result. More change no map.
# The length and power of the law by which gaps are first filled. One fitted to a rough fill would keep it rough.
_SMOOTH = 0.6, 3.0
_STEPS = 200  # Of each search for the latent field.
_LAW_BOUNDS = [(-40.0, 40.0), (-5.0, 1.0), (0.0, 3.0)]  # The logarithms of its height, length and power.


def softened(latent: Field, softness: Any) -> Field:
    """The latent field itself where that is well above `softness`, and positive everywhere."""
    xp = library(latent, softness)
    rise = xp.sqrt(latent**2 + 4 * softness**2) + xp.where(latent < 0, -latent, latent)
    return xp.where(latent < 0, 2 * softness**2 / rise, rise / 2)


def latent_of(density: Field, softness: Any) -> Field:
    return density - softness**2 / density


class Denoised(NamedTuple):
    """
    Attributes:
        density: In the snapshot's unit, and 0 in the walls.
        unit: Its mean outside them.
        waves: The latent field's coefficients, for waves with a mean square of 1.
        variances: Their prior's.
        noise: The variance that the snapshot's noise has in one of them.
    """

    density: np.ndarray
    unit: float
    softness: float
    waves: np.ndarray
    variances: np.ndarray
    noise: float


def _law(squares: np.ndarray, height: float, length: float, power: float) -> np.ndarray:
    return height * np.exp(log_matern(squares, length, power / 2, power))


def _variances(powers: np.ndarray, squares: np.ndarray, noise: float) -> np.ndarray:
    """From the squares of the coefficients and of their frequencies. A wave that stands out keeps its own power."""

    def surprise(settings: np.ndarray) -> float:
        total = _law(squares, *np.exp(settings)) + noise
        return float(np.mean(np.log(total) + (_TAILS + 1) * np.log1p(powers / total / (_TAILS - 1))))

    start = np.log([float(np.mean(powers[np.argsort(squares)[:8]])) + noise, 0.3, 3.0])
    found = _law(squares, *np.exp(scipy.optimize.minimize(surprise, start, bounds=_LAW_BOUNDS).x))
    return np.maximum(found, np.where(powers > 2 * np.log(powers.size + 1) * noise, powers, 0))


def denoise(snapshot: np.ndarray, seen: np.ndarray, walls: Any, grid: Grid, level: float, counted: bool) -> Denoised:
    """`level` is the deviation of the noise, for counts at the mean density."""
    inside = np.ones(grid.shape, bool) if walls is None else ~np.asarray(walls)
    seen = seen & inside
    unit = float(np.mean(np.maximum(filled := snapshot[nearest_outside(~seen, grid)], 0)[inside]))
    observed, level, size = filled / unit, max(level / unit, _CLEANEST), filled.size
    softness, noise = _SOFTNESS * level, level**2 / seen.sum()
    order, squares = Box.of(grid).frequencies()

    def to_waves(field: np.ndarray) -> np.ndarray:
        return transformed(field, grid.periodic, scipy.fft.dct).ravel() / size**0.5

    def to_field(waves: np.ndarray) -> np.ndarray:
        return transformed(waves.reshape(grid.shape), grid.periodic, scipy.fft.idct) * size**0.5

    def objective(whitened: np.ndarray, variances: np.ndarray, scale: np.ndarray) -> tuple[float, np.ndarray]:
        density: Any = softened(latent := to_field(waves := whitened * scale), softness)
        gap = np.where(seen, density - observed, 0) / (observed + RARE if counted else 1)
        losses = (gap - np.log1p(gap)) * (observed + RARE) if counted else gap**2 / 2
        slope = (gap / (1 + gap) if counted else gap) * density / np.sqrt(latent**2 + 4 * softness**2) / level**2
        value = losses.sum() / level**2 + waves @ (waves / variances) / 2
        return float(value), (size * to_waves(slope) + waves / variances) * scale

    def under(law: np.ndarray, earlier: Denoised | None = None) -> Denoised:
        variances = np.ones(size)
        variances[order[1:]] = np.maximum(law, 1e-12 * noise)
        scale = (1 / variances + 1 / noise) ** -0.5
        start = to_waves(observed) * scale / noise if earlier is None else earlier.waves / scale
        search: Any = dict(jac=True, method="L-BFGS-B", options={"maxiter": _STEPS, "gtol": 1e-2, "ftol": 1e-12})
        waves = scale * scipy.optimize.minimize(objective, start, (variances, scale), **search).x
        return Denoised(np.asarray(softened(to_field(waves), softness)), unit, softness, waves, variances, noise)

    def law_of(density: np.ndarray) -> np.ndarray:
        # What the snapshot would be without gaps, were its noise as much greater as it has fewer cells.
        whole = to_waves(density + np.where(seen, observed - density, 0) / seen.mean())
        return _variances(whole[order[1:]] ** 2, squares[1:], noise) if size > 1 else np.zeros(0)

    if seen.all():
        found = under(law_of(observed))
    else:
        smooth = _law(squares[1:], 1.0, *_SMOOTH)
        found = under(smooth * np.var(observed[seen]) / smooth.sum())
        for _ in range(_GAP_ROUNDS):
            found = under(law_of(found.density), found)
    return found._replace(density=unit * found.density * inside)
