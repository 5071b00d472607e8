"""What `solve` returns."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

import monoop as mo

from ..discrete._bounds import pins
from ..discrete._flow import own_slots
from ..discrete._moments import locate
from ..discrete._objective import least_cost
from ..discrete._scheme import scheme_of
from ..plots._subject import Course
from ..terms._form import Form
from ._paths import Terrain, cell_velocities, follow


class Equilibrium(eqx.Module):
    """How a population moves.

    Attributes:
        density: Shape `(steps + 1, *shape)`. Slice 0 is the initial density.
        flux: Shape `(steps, ndim, 2, *shape)`. `flux[j, axis, 0] >= 0` leaves each cell through its upper face
            during step `j`, and `flux[j, axis, 1] <= 0` through its lower face. What diffuses is not included.
        value: Shape `(steps, *shape)`. An agent's cost to go: agents move at `-mobility * grad(value)`.
            `value[j]` is that at the start of step `j` at order 1, and at its middle at order 2.
            It is 0 in walls, and with a hard terminal it is defined only up to a constant.
        result: How the solve ended, a member of `monoop.RESULTS`.
        steps: The number of iterations.
        cost: The game's objective, in its own units. For optimal transport at a mobility of 1,
            `sqrt(2 * horizon * cost)` is the Wasserstein distance. A game with `Crowding` or `Meeting` has none,
            and gets what this population pays in all.
        grown: With `Growth`, the density gained in a unit of time, with shape `(steps, *shape)`.
        left: With `Exits`, likewise the density that leaves.
    """

    density: Float[Array, "..."]
    flux: Float[Array, "..."]
    value: Float[Array, "..."]
    result: mo.RESULTS
    steps: Int[Array, "*batch"]
    cost: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)
    grown: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)
    left: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)
    _terrain: Terrain | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the tolerance was met."""
        return jnp.asarray(self.result == mo.RESULTS.successful)

    def _ground(self) -> Terrain:
        if self._terrain is None:
            raise ValueError("this Equilibrium was put together from arrays, so it knows no grid: use one from solve")
        return self._terrain

    def _each(self, work: Callable[..., Array]) -> Array:
        """`work(terrain, density, flux)`, for each member if `vmap` made a batch."""
        for _ in range(self.density.ndim - 1 - self._ground().grid.ndim):
            work = jax.vmap(work)
        return work(self._terrain, self.density, self.flux)

    @property
    def velocity(self) -> Float[Array, "..."]:
        """That which agents choose, at the cells' centres in the middle of each step: shape `(steps, ndim, *shape)`.

        It includes a drift, but not their wandering. It fades where the crowd is thinner than `tol` of its mean.
        """
        return self._each(cell_velocities)

    def paths(self, starts: Any, key: Any = None) -> Float[Array, "..."]:
        """Where agents are on each slice, with shape `(steps + 1, n, ndim)`.

        They stay out of walls, and wrap round periodic sides. An agent who starts where there is no crowd stands still
        until one comes, since an equilibrium does not determine the way through a vacuum.

        Args:
            starts: Their places at time 0, with shape `(n, ndim)`.
            key: From `jax.random.key`. A game with diffusion needs one, for the agents' wandering.
        """
        return self._each(follow(self._ground(), self.density, self.flux, starts, key))

    def _course(self) -> Course:
        grid, density = self._ground().grid, np.asarray(self.density)
        if density.ndim > 1 + grid.ndim:
            raise ValueError("this is a batch of equilibria: pick one, by jax.tree.map(lambda a: a[k], batch)")
        return Course(
            grid=grid,
            walls=np.asarray(self._ground().closed),
            predict=lambda times: locate(grid, times).of(density),
            velocity=np.asarray(self.velocity),
            trouble=None if self.converged else mo.RESULTS[self.result].split(".")[0],
        )

    def plot(self) -> Any:
        """A matplotlib figure of the density at five times, with the velocity."""
        from ..plots._course import plot_course

        return plot_course(self._course())

    def animate(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write a GIF of the density."""
        from ..plots._animation import animate_course

        animate_course(self._course(), Path(path), overwrite)


def equilibrium_of(form: Form, mobility: Array, z: PyTree, solution: mo.Solution, tol: Any) -> Equilibrium:
    """From the solver's last state `z`, in the game's units."""
    (flow, phi), scheme = z, scheme_of(form.grid)
    (pinned, value), flow = pins(form, phi.dtype), scheme.outflows(scheme.feasible(form, flow))
    grown, left = own_slots(flow)
    # Relaxation and acceleration can leave the bounds by as much as the tolerance.
    density = jnp.where(flow.density < 0, 0, flow.density)
    density = jnp.where(pinned, value, density if form.most is None else jnp.minimum(density, form.most))
    return Equilibrium(
        jnp.concatenate([form.start[None], density]),
        jnp.stack([jnp.stack(flow.forward, 1), jnp.stack(flow.backward, 1)], 2),
        -phi if form.closed is None else jnp.where(form.closed, 0, -phi),
        solution.result,
        solution.steps,
        cost=least_cost(form, mobility, density, phi, left),
        grown=jnp.stack(grown).sum(0) if grown else None,
        left=left[0] if left else None,
        _terrain=Terrain.of(form, tol),
    )
