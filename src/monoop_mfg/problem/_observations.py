"""Observed densities."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ._checks import as_field, require, require_nonnegative, require_shape

NUMBERS = ("times", "densities", "mask", "accuracy")  # The fields of `Observations` on which a fit depends.


class Observations(eqx.Module):
    """Snapshots of a density.

    Attributes:
        times: When each was taken, from 0 to the horizon. A time between two slices sees their linear blend at
            order 1, and the cubic through the four nearest at order 2.
        densities: Shape `(len(times), *shape)`. Noise may make them negative.
        mask: True where a value was observed. Give it the shape of `densities`, or of one snapshot.
            Values outside it are ignored, and may be NaN.
        accuracy: A root mean square error that `densities` are known to have, even if it is smooth and so looks
            like signal. The default method stops once it has fitted them that closely.
        labels: Text that is saved with a fit. Its pictures use the axis names `"x"`, `"y"` and `"z"`, the units
            `"length"` and `"time"`, and `"source"`.
    """

    times: Float[np.ndarray, " times"]
    densities: Float[np.ndarray, "times ..."]
    mask: Bool[np.ndarray, "times ..."]
    accuracy: float
    labels: dict[str, str]

    def __init__(
        self, times: Any, densities: Any, mask: Any = None, *, accuracy: Any = 0.0, labels: Any = None
    ) -> None:
        require_nonnegative("accuracy", accuracy)
        self.accuracy = float(accuracy)
        self.labels = {str(key): str(text) for key, text in dict(labels or {}).items()}
        times, densities = np.asarray(as_field("times", times)), np.asarray(as_field("densities", densities))
        if times.ndim != 1 or not times.size:
            raise ValueError(f"times must be a list of at least one time, but has shape {times.shape}")
        if densities.ndim < 2 or len(densities) != len(times):
            raise ValueError(
                f"densities has shape {densities.shape}, but needs a snapshot for each of {len(times)} times"
            )
        require("times", times, np.isfinite, "finite")
        mask = np.ones(densities.shape) if mask is None else np.asarray(as_field("mask", mask))
        require("mask", mask, lambda m: (m == 0) | (m == 1), "True or False")
        if mask.shape != densities.shape[1:]:
            require_shape("mask", mask, densities.shape, "the shape of one snapshot, or that of densities")
        mask = np.broadcast_to(mask.astype(bool), densities.shape)
        if not mask.any():
            raise ValueError("mask is empty: it marks no value as observed")
        require("densities", np.where(mask, densities, 0), np.isfinite, "finite wherever mask marks them as observed")
        self.times, self.densities, self.mask = times.astype(float), densities.astype(float), mask.copy()

    def select(self, which: Any) -> "Observations":
        """Some of the snapshots, by a slice, their indices or a boolean for each."""
        return Observations(
            self.times[which], self.densities[which], self.mask[which], accuracy=self.accuracy, labels=self.labels
        )
