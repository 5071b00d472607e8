"""The waves along one axis: cosines between two sides, and Hartley's `cos + sin` round a circle."""

from typing import Any

import jax.numpy as jnp
import numpy as np


def half_waves(cells: int, wraps: bool) -> np.ndarray:
    """How many each mode has."""
    modes = np.arange(cells)
    return 2 * np.minimum(modes, cells - modes) if wraps else modes


def hartley(a: Any, axis: int) -> Any:
    """The orthonormal transform, which is its own inverse."""
    spectrum = (np if isinstance(a, np.ndarray) else jnp).fft.fft(a, axis=axis, norm="ortho")
    return spectrum.real - spectrum.imag
