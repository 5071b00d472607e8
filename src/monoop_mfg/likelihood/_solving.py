"""Solving the game that a set of fields stands for."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

import monoop as mo

from ..compiled._programs import program
from ..compiled._sharding import on_host
from ..discrete._flow import with_precision
from ..discrete._moments import locate
from ..discrete._motion import motion_of
from ..discrete._scheme import scheme_of
from ..forward._company import Scaling, Solver, flow_of, states_in, whole
from ..forward._detail import Detail
from ..forward._solve import settle
from ..game._game import Game, form_of, in_float64
from ..game._regrid import regrid, regridding
from ..problem._checks import Field
from ..problem._grid import Grid
from ..problem._resample import point_values
from ..unknowns._posing import Posing

MAX_STEPS = 4000  # A map under which a solve takes longer is treated as out of reach.


def _cold(game: Game) -> PyTree:
    form, zero = form_of(game), np.zeros((game.grid.steps, *game.grid.shape))
    return scheme_of(game.grid).each_slot(form, zero)._replace(density=zero + form.start), zero + np.nan


def cold_state(game: Game, posing: Posing) -> PyTree:
    """As `cold_start`, but compiling nothing. The multiplier at rest depends on the map, so it is left open, as NaN."""
    return whole(list(map(_cold, posing.games(game))))


def _carried(game: Game, z: PyTree, grid: Grid) -> PyTree:
    (flow, phi), change = z, regridding(game, grid)
    slices = locate(game.grid, grid.times[1:]).linear(np.concatenate([[form_of(game).start], flow.density]))

    def in_steps(values: np.ndarray) -> np.ndarray:
        return change.maps(point_values(values, (grid.steps, *game.grid.shape)))

    flow = type(flow)(np.maximum(change.maps(slices), 0), *jax.tree.map(in_steps, flow[1:]))
    return flow if change.closed is None else jax.tree.map((~change.mask(change.closed)).__mul__, flow), in_steps(phi)


def setting(
    game: Game, posing: Posing, fields: Field, z: PyTree, detail: Detail, dtype: Any = float
) -> tuple[Callable[[Any], Solver], Scaling, PyTree]:
    """The solver as a function of the fields, the units that it works in, and the state `z` in those units."""
    units = posing.company(game, fields).units

    def build(fields: Field) -> Solver:
        return posing.company(game, fields).solver(units, detail, dtype=dtype)

    return build, units, with_precision(units.plain(z), dtype)


def settled(solver: Solver, z: PyTree, tol: Field, adjoint: mo.AbstractAdjoint) -> tuple[PyTree, Array]:
    """The equilibrium from `z`, and whether it was found as nearly as `tol` or rounding allows."""
    solution = settle(solver, z, solver.detail, tol=tol, max_steps=MAX_STEPS, adjoint=adjoint, throw=False)
    return solution.value, solution.converged | (solution.result == mo.RESULTS.precision_reached)


@program(hasty_up_to=2**18)  # It runs only a few times.
def _equilibrium(game: Game, posing: Posing, fields: Field, z: PyTree, tol: Field, detail: Detail, keep: str) -> tuple:
    build, units, z = setting(game, posing, fields, z, detail)
    z, solved = settled(build(fields), z, tol, mo.Implicit(throw=False))
    z = units.physical(z)
    return z if keep == "state" else motion_of(units.each[0].form, flow_of(z), moving=keep == "flux"), solved


class Posed(eqx.Module):
    """A game, what is unknown in it, and fields for those unknowns."""

    game: Game
    posing: Posing
    fields: Field

    def on(self, grid: Grid) -> "Posed":
        change = regridding(self.game, grid)

        def moved(game: Game, posing: Posing) -> tuple[Game, Posing]:
            mobility = change.signed(posing.mobility) if np.ndim(posing.mobility) else posing.mobility
            others = tuple(moved(*pair) for pair in posing.others)
            return in_float64(regrid(game, grid)), dataclasses.replace(posing, mobility=mobility, others=others)

        return Posed(*moved(self.game, self.posing), change.maps(self.fields))

    def carried(self, z: PyTree, grid: Grid) -> PyTree:
        """Its state `z` on another grid. As a start there, it saves half the steps."""
        pairs = zip(self.posing.games(self.game), states_in(z), strict=True)
        return whole([_carried(game, own, grid) for game, own in pairs])

    def solve(
        self, tol: float, detail: Detail, keep: Literal["state", "density", "flux"], start: PyTree = None
    ) -> PyTree | None:
        """The state, or else the `Motion` up to `keep`. `None` if the solve fails."""
        z = cold_state(self.game, self.posing) if start is None else start
        found, solved = _equilibrium(self.game, self.posing, self.fields, z, np.asarray(tol), detail, keep)
        return (found if keep == "state" else on_host(found)) if solved else None
