"""A flow as an observer sees it: densities, fluxes and velocities at the cells' centres."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..problem._checks import concrete
from ..problem._grid import Grid
from ..terms._form import Form
from ._flow import Flow, outflows_of
from ._moments import Moments, locate, locate_in_steps
from ._scheme import scheme_of
from ._spreading import Spreading
from ._stencil import axes_of

_THIN = 1e-4  # Of the mean density. Where there is less, a flux over a density is rounding error, and fades to 0.


class Motion(NamedTuple):
    """
    Attributes:
        density: On every slice, the initial one included.
        flux: In each step, with shape `(steps, ndim, *shape)`. It includes that of diffusion.
            `None` if nothing asks for it.
    """

    density: Any
    flux: Any

    def velocity(self, form: Form) -> Any:
        """The flux through a cell's two faces over the density at them. Its own can vanish in a sink."""
        xp, walls = np if concrete(self, form.closed) else jnp, form.closed
        middle, carriers = xp.abs(self.density[1:] + self.density[:-1]) / 2, []
        for axis, wraps in axes_of(form.grid):
            cells = np.arange(middle.shape[axis])
            sides = [cells.take(cells + shift, mode="wrap" if wraps else "clip") for shift in (-1, 1)]
            beside = [xp.take(middle, side, axis) for side in sides]
            if walls is not None:
                beside = [xp.where(xp.take(walls, s, axis - 1), middle, b) for s, b in zip(sides, beside, strict=True)]
            carriers.append((2 * middle + beside[0] + beside[1]) / 4)
        carrier = xp.stack(carriers, 1)
        return self.flux * carrier / (carrier**2 + (_THIN * middle.mean()) ** 2)


def motion_of(form: Form, flow: Flow, *, moving: bool) -> Motion:
    density = jnp.concatenate([jnp.asarray(form.start, flow.density.dtype)[None], flow.density])
    if not moving:
        return Motion(density, None)
    fluxes = scheme_of(form.grid).faces(flow)
    if (spreading := Spreading.of(form, density.dtype)) is not None:
        fluxes = map(jnp.add, fluxes, spreading.fluxes(density[:-1], density[1:]))
    faces = zip(axes_of(form.grid), fluxes, strict=True)
    return Motion(density, jnp.stack([(axis.above(face) + axis.below(face)) / 2 for axis, face in faces], 1))


def motion_from_outflows(form: Form, density: Any, flux: Any) -> Motion:
    """From the arrays of an `Equilibrium`."""
    return Motion(*map(np.asarray, motion_of(form, outflows_of(density, flux), moving=True)))


class View(eqx.Module):
    """One kind of observation, at some times."""

    kind: str = eqx.field(static=True)
    moments: Moments

    @staticmethod
    def on(grid: Grid, kind: str, times: Any) -> "View":
        return View(kind, (locate if kind == "densities" else locate_in_steps)(grid, times))

    def smooth(self, motion: Motion, form: Form) -> Any:
        """As `of`, but with no kink where a density would dip below zero."""
        if self.kind == "velocities":
            return self.moments.linear(motion.velocity(form))
        return self.moments.linear(motion.density if self.kind == "densities" else motion.flux)

    def of(self, motion: Motion, form: Form) -> Any:
        return self.moments.of(motion.density) if self.kind == "densities" else self.smooth(motion, form)
