"""The flux by which a crowd spreads of itself."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..problem._grid import Grid
from ..terms._form import Form
from ._bounds import open_ways
from ._flow import along_time
from ._scheme import scheme_of
from ._stencil import Shifted, axes_of, following, plus_outflow, stored

_DAMPED_STEPS = 2  # Rannacher's number. One would leave the ringing of a peak at its own size.
_TRACE = 1e-3  # Of the mean density. A peak in a tail thinner than this may ring.


class Spreading(eqx.Module):
    """
    Attributes:
        ways: For each axis, 1 in the cells whose upper face is open, and else 0.
        early: The share of each step's diffusion that the density before it drives. It is the scheme's, but less in
            the first and last steps if it would take more from a cell of the initial density or the target than
            that holds: such a peak would ring for ever.
        uniform: Whether no wall stands in the way.
    """

    grid: Grid
    rate: Array
    ways: tuple[Array, ...]
    early: Array
    uniform: bool = eqx.field(static=True)

    def __init__(self, form: Form, dtype: Any) -> None:
        grid, rate = form.grid, jnp.asarray(form.spreading, dtype)
        self.grid, self.rate, self.uniform = grid, jnp.where(rate >= 0, rate, jnp.nan), form.closed is None
        self.ways, usual = tuple(way.astype(dtype) for way in open_ways(form).forward), scheme_of(grid).explicit
        ends = jnp.stack([form.start / form.mean_density, *form.ends[1:]]).astype(dtype)
        drain = jnp.max(grid.time_step * plus_outflow(0 * ends, grid, self._down(ends)) / (ends + _TRACE))
        damped = np.minimum(np.arange(grid.steps), np.arange(grid.steps)[::-1]) < _DAMPED_STEPS
        self.early = usual / jnp.where(along_time(grid, damped), jnp.maximum(usual * drain, 1), 1)

    @staticmethod
    def of(form: Form, dtype: Any) -> "Spreading | None":
        return None if form.spreading is None else Spreading(form, dtype)

    def _down(self, density: Array) -> list[Array]:
        return [
            (axis.lower(density) - axis.upper(density)) * (axis.lower(way) * (self.rate / h))
            for axis, way, h in zip(axes_of(self.grid), self.ways, self.grid.spacing, strict=True)
        ]

    def fluxes(self, before: Array, after: Array) -> list[Array]:
        """Through each axis's faces, during the first steps or all. The densities are those around each."""
        return self._down(after + self.early[: len(after)] * (before - after))

    def transposed(self, at: Shifted) -> Array:
        """What the outflow by those fluxes, weighed with a field that `at` reads, gains from each density."""

        def driven(*place: int) -> Array:
            return (1 - self.early) * at(0, *place) + following(self.early, 0) * at(1, *place)

        total: Any = 0
        for axis, way, h in zip(axes_of(self.grid), self.ways, self.grid.spacing, strict=True):
            for side, own in ((-1, axis.previous(way)), (1, way)):
                total += own * (self.rate / h**2) * (driven() - driven(axis.index, side))
        return stored(total)
