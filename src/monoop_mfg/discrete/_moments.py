"""Values at times between the slices."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ..problem._checks import as_field, concrete, require
from ..problem._grid import Grid
from ..problem._resample import lagrange
from ._scheme import scheme_of


class Moments(NamedTuple):
    """Times, each as a weighted sum of the slices around it."""

    slices: Any
    weights: Any

    @property
    def later(self) -> Bool[np.ndarray, "*times"]:
        """Which of them see more than the initial density."""
        return np.any((self.slices > 0) & (self.weights != 0), axis=-1)

    def linear(self, values: Any) -> Any:
        """The values at these times, from those on the slices."""
        space, xp = tuple(range(1 - values.ndim, 0)), np if concrete(values, self) else jnp
        columns = zip(xp.moveaxis(self.weights, -1, 0), xp.moveaxis(self.slices, -1, 0), strict=True)
        return sum(xp.expand_dims(weight, space) * values[index] for weight, index in columns)

    def of(self, densities: Any) -> Any:
        """The same for densities. Beside a sharp edge a curve can dip below zero, where a straight line cannot."""
        found = self.linear(densities)
        return found if self.slices.shape[-1] == 2 else without_dips(found, densities.ndim - 1)


def without_dips(densities: Any, ndim: int) -> Any:
    """Cut off what is negative, and keep the mass over the last `ndim` axes."""
    space, xp = tuple(range(-ndim, 0)), np if concrete(densities) else jnp
    kept = xp.where(densities < 0, 0, densities)
    mass, left = (xp.sum(own, space, keepdims=True) for own in (densities, kept))
    return kept * (xp.maximum(mass, 0) / xp.where(left > 0, left, 1))


def _positions(grid: Grid, times: Any) -> np.ndarray:
    """In time steps."""
    times = as_field("times", times)
    slack = 1e-6 * grid.horizon  # Room for times that were computed, or stored in float32.
    require(
        "times",
        times,
        lambda t: (t >= -slack) & (t <= grid.horizon + slack),
        f"within the horizon, 0 to {grid.horizon:g}",
    )
    return np.asarray(np.clip(np.asarray(times, float) / grid.time_step, 0, grid.steps))


def locate(grid: Grid, times: Any) -> Moments:
    """Interpolate by the polynomial through as many of the nearest slices as the grid's scheme asks for."""
    return Moments(*lagrange(_positions(grid, times), grid.steps + 1, scheme_of(grid).reach))


def locate_in_steps(grid: Grid, times: Any) -> Moments:
    """For values that belong to the middles of the steps: by the line through the two nearest."""
    return Moments(*lagrange(np.asarray(_positions(grid, times) - 0.5), grid.steps, 2))
