"""Solving the game that a set of fields stands for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import monoop as mo

from ..compiled._programs import program
from ..compiled._sharding import on_host
from ..discrete._flow import Flow, with_precision
from ..discrete._moments import locate
from ..discrete._motion import motion_of
from ..discrete._scheme import scheme_of
from ..forward._detail import Detail
from ..forward._maps import physical_state, plain_state
from ..forward._matched import AbstractMatched, matched
from ..forward._solve import settle
from ..game._game import Game, form_of
from ..game._regrid import regrid, regridding
from ..game._units import Units
from ..problem._checks import Field
from ..problem._grid import Grid
from ..problem._resample import point_values
from ..unknowns._posing import Posing
from ._instances import in_float64

MAX_STEPS = 4000  # A map under which a solve takes longer is treated as out of reach.


def cold_state(game: Game) -> PyTree:
    """As `cold_start`, but compiling nothing. The multiplier at rest depends on the map, so it is left open, as NaN."""
    zero = np.zeros((game.grid.steps, *game.grid.shape))
    return scheme_of(game.grid).filled(zero + form_of(game).start, zero), zero + np.nan


def carried_state(game: Game, z: PyTree, grid: Grid) -> PyTree:
    """A state of `game` on another grid. As a start there, it saves half the steps."""
    (flow, phi), change = z, regridding(game, grid)
    slices = locate(game.grid, grid.times[1:]).linear(np.concatenate([[form_of(game).start], flow.density]))

    def in_steps(values: np.ndarray) -> np.ndarray:
        return change.maps(point_values(values, (grid.steps, *game.grid.shape)))

    flow = Flow(np.maximum(change.maps(slices), 0), *jax.tree.map(in_steps, flow[1:]))
    return flow if change.closed is None else jax.tree.map((~change.mask(change.closed)).__mul__, flow), in_steps(phi)


def setting(
    game: Game, posing: Posing, fields: Field, z: PyTree, detail: Detail, dtype: Any = float
) -> tuple[Callable[[Any], AbstractMatched], Units, PyTree]:
    """The solver as a function of the fields, the units that it works in, and the state `z` in those units."""
    units = Units.around(*posing.pose(game, fields))

    cast = functools.partial(with_precision, dtype=dtype)

    def build(fields: Field) -> AbstractMatched:
        form, mobility = posing.pose(game, fields)
        return matched(cast(Units(form, units.mobility).plain()), cast(mobility / units.mobility), detail)

    flow, phi = plain_state(units, z)
    return build, units, cast((flow, jnp.where(jnp.isnan(phi), 0, phi)))


def settled(solver: AbstractMatched, z: PyTree, tol: Field, adjoint: mo.AbstractAdjoint) -> tuple[PyTree, Array]:
    """The equilibrium from `z`, and whether it was found as nearly as `tol` or rounding allows."""
    solution = settle(solver, z, solver.detail, tol=tol, max_steps=MAX_STEPS, adjoint=adjoint, throw=False)
    return solution.value, solution.converged | (solution.result == mo.RESULTS.precision_reached)


@program(hasty_up_to=2**18)  # It runs only a few times.
def _equilibrium(game: Game, posing: Posing, fields: Field, z: PyTree, tol: Field, detail: Detail, keep: str) -> tuple:
    build, units, z = setting(game, posing, fields, z, detail)
    z, solved = settled(build(fields), z, tol, mo.Implicit(throw=False))
    z = physical_state(units, z)
    return z if keep == "state" else motion_of(units.form, z[0], moving=keep == "flux"), solved


class Posed(eqx.Module):
    """A game, what is unknown in it, and fields for those unknowns."""

    game: Game
    posing: Posing
    fields: Field

    def on(self, grid: Grid) -> "Posed":
        posing, change = self.posing, regridding(self.game, grid)
        if np.ndim(posing.mobility):
            posing = dataclasses.replace(posing, mobility=change.signed(posing.mobility))
        return Posed(in_float64(regrid(self.game, grid)), posing, change.maps(self.fields))

    def solve(
        self, tol: float, detail: Detail, keep: Literal["state", "density", "flux"], start: PyTree = None
    ) -> PyTree | None:
        """The state, or else the `Motion` up to `keep`. `None` if the solve fails."""
        z = cold_state(self.game) if start is None else start
        found, solved = _equilibrium(self.game, self.posing, self.fields, z, np.asarray(tol), detail, keep)
        return (found if keep == "state" else on_host(found)) if solved else None
