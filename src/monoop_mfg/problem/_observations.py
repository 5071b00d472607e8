"""What was observed: densities, velocities and fluxes."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ._checks import as_field, require, require_nonnegative, require_shape

MOVEMENTS = ("velocities", "fluxes")
KINDS = ("densities", *MOVEMENTS)


def _timed(times: Any, name: str, values: Any, least_axes: int) -> tuple[np.ndarray, np.ndarray]:
    times, values = np.asarray(as_field("times", times), float), np.asarray(as_field(name, values), float)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"times must be a list of at least one time, but has shape {times.shape}")
    if values.ndim < least_axes or len(values) != len(times):
        raise ValueError(f"{name} has shape {values.shape}, but needs a snapshot for each of {len(times)} times")
    require("times", times, np.isfinite, "finite")
    return times, values


class Vectors(eqx.Module):
    """Velocities or fluxes at the cells' centres. A flux is a density times a velocity.

    Attributes:
        times: When each field was seen, from 0 to the horizon. For a mean over a time step, give its middle.
        values: Shape `(len(times), ndim, *shape)`.
        weights: How much each vector counts, with shape `(len(times), *shape)` or `shape`: the inverse of its variance,
            up to a common factor. For a mean velocity that is the number of agents. Where it is 0, values may be NaN.
    """

    times: Float[np.ndarray, " times"]
    values: Float[np.ndarray, "times ndim ..."]
    weights: Float[np.ndarray, "times ..."]

    def __init__(self, times: Any, values: Any, weights: Any = None) -> None:
        self.times, values = _timed(times, "values", values, 3)
        shape = values.shape[2:]
        require_shape("values", values, (len(values), len(shape), *shape), "one component an axis, so shape")
        weights = np.ones(shape) if weights is None else np.asarray(as_field("weights", weights), float)
        if weights.shape != shape:
            require_shape("weights", weights, (len(values), *shape), "the grid's shape, or one such map a time, so")
        require_nonnegative("weights", weights)
        if not weights.any():
            raise ValueError("weights is zero everywhere, so no vector is observed")
        self.weights = np.broadcast_to(weights, (len(values), *shape)).copy()
        self.values = np.where(self.weights[:, None] > 0, values, 0)
        require("values", self.values, np.isfinite, "finite wherever weights is positive")


class Observations(eqx.Module):
    """Snapshots of a density, and how it moves. Each of the three kinds may be left out, and has its own noise.

    Attributes:
        times: When each snapshot was taken, from 0 to the horizon. A time between two slices sees their linear blend
            at order 1, and the cubic through the four nearest at order 2.
        densities: Shape `(len(times), *shape)`. Noise may make them negative.
        mask: True where a value was observed. Give it the shape of `densities`, or of one snapshot.
            Values outside it are ignored, and may be NaN.
        accuracy: A root mean square error that `densities` are known to have, even if it is smooth and so looks
            like signal. The default method stops once it has fitted them that closely, if it fits nothing else.
        labels: Text that is saved with a fit. Its pictures use the axis names `"x"`, `"y"` and `"z"`, the units
            `"length"` and `"time"`, and `"source"`.
        counted: Whether the data come from counting agents. The variance of a density is then taken to be
            proportional to it. Beside their velocities, such snapshots tell
            nothing new, and are fitted only if `invert` is given a misfit or a noise level.
        velocities: `Vectors`, or `None`.
        fluxes: Likewise.

    >>> seen = Observations(velocities=Vectors([0.5], [[[0.1, 0.3, float("nan")]]], weights=[2, 5, 0]))
    >>> seen.densities.shape, seen.velocities.values.tolist()
    ((0, 3), [[[0.1, 0.3, 0.0]]])
    """

    times: Float[np.ndarray, " times"]
    densities: Float[np.ndarray, "times ..."]
    mask: Bool[np.ndarray, "times ..."]
    accuracy: float
    labels: dict[str, str]
    counted: bool
    velocities: Vectors | None
    fluxes: Vectors | None
    _ends: dict[str, np.ndarray]  # Those of a game that were estimated from these snapshots, by their keywords.

    def __init__(
        self,
        times: Any = None,
        densities: Any = None,
        mask: Any = None,
        *,
        accuracy: Any = 0.0,
        labels: Any = None,
        counted: Any = False,
        velocities: Any = None,
        fluxes: Any = None,
    ) -> None:
        require_nonnegative("accuracy", accuracy)
        self.accuracy, self.counted, self.velocities, self.fluxes = float(accuracy), bool(counted), velocities, fluxes
        self.labels, self._ends = {str(key): str(text) for key, text in dict(labels or {}).items()}, {}
        for name, vectors in zip(MOVEMENTS, (velocities, fluxes), strict=True):
            if not isinstance(vectors, Vectors | None):
                raise TypeError(f"{name} must be Vectors(times, values, weights), not {type(vectors).__name__}")
        moving = fluxes if velocities is None else velocities
        if moving is not None and all(given is None or not np.size(given) for given in (times, densities)):
            self.times, self.densities = np.zeros(0), np.zeros((0, *moving.values.shape[2:]))
            self.mask = self.densities > 0
            return
        if times is None or densities is None:
            raise TypeError("Observations needs times and densities, or else velocities or fluxes")
        self.times, self.densities = _timed(times, "densities", densities, 2)
        shape = self.densities.shape
        mask = np.ones(shape) if mask is None else np.asarray(as_field("mask", mask))
        require("mask", mask, lambda m: (m == 0) | (m == 1), "True or False")
        if mask.shape != shape[1:]:
            require_shape("mask", mask, shape, "the shape of one snapshot, or that of densities")
        self.mask = np.broadcast_to(mask.astype(bool), shape).copy()
        if not self.mask.any():
            raise ValueError("mask is empty: it marks no value as observed")
        seen = np.where(self.mask, self.densities, 0)
        require("densities", seen, np.isfinite, "finite wherever mask marks them as observed")
        if self.counted:
            require("densities", seen, lambda density: density >= 0, "non-negative, since they are counted")

    def select(self, which: Any) -> "Observations":
        """Some of the snapshots, by a slice, their indices or a boolean for each.

        Velocities and fluxes are left out, since they would give away the other snapshots.
        """
        kept = dict(accuracy=self.accuracy, labels=self.labels, counted=self.counted)
        return with_ends(Observations(self.times[which], self.densities[which], self.mask[which], **kept), self._ends)


def with_ends(seen: Observations, ends: dict[str, np.ndarray]) -> Observations:
    return eqx.tree_at(lambda each: each._ends, seen, dict(ends), is_leaf=lambda part: part is seen._ends)


def movements(seen: Observations) -> dict[str, Vectors]:
    return {kind: vectors for kind in MOVEMENTS if (vectors := getattr(seen, kind)) is not None}


def numbers(seen: Observations) -> dict[str, Any]:
    """All on which a fit depends, as arrays by name. What is absent or false has no entry."""
    found = {name: getattr(seen, name) for name in ("times", "densities", "mask", "accuracy")}
    found |= {"counted": True} if seen.counted else {}
    found |= {f"ends.{name}": end for name, end in seen._ends.items()}
    parts = ("times", "values", "weights")
    return found | {f"{kind}.{part}": getattr(each, part) for kind, each in movements(seen).items() for part in parts}


def from_numbers(arrays: dict[str, Any], labels: dict[str, str]) -> Observations:
    found = {name: array for name, array in arrays.items() if "." not in name}
    for kind in MOVEMENTS:
        if parts := {name.split(".")[1]: array for name, array in arrays.items() if name.startswith(f"{kind}.")}:
            found[kind] = Vectors(**parts)
    ends = {name.split(".")[1]: array for name, array in arrays.items() if name.startswith("ends.")}
    return with_ends(Observations(**found, labels=labels), ends)
