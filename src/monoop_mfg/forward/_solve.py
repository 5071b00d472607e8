"""`solve`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

import monoop as mo

from ..discrete._bounds import pins
from ..discrete._continuity import cold_start
from ..discrete._flow import Flow, precision, with_precision
from ..discrete._scheme import scheme_of
from ..problem._checks import Field, as_count, as_field, require_nonnegative, require_shape
from ..problem._game import Game, as_mobility
from ..problem._grid import solve_bytes
from ..problem._limits import require_memory
from ..problem._units import Units
from ._maps import pdhg, physical_state, plain_state
from ._matched import AbstractMatched, Detail, choose_detail, matched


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
    """

    density: Float[Array, "..."]
    flux: Float[Array, "..."]
    value: Float[Array, "..."]
    result: mo.RESULTS
    steps: Int[Array, "*batch"]

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the tolerance was met."""
        return jnp.asarray(self.result == mo.RESULTS.successful)


class _Density(eqx.Module):
    def __call__(self, z: PyTree) -> Array:
        return z[0].density


def settle(T: Any, z: PyTree, detail: Detail, **options: Any) -> mo.Solution:
    """Iterate until the density's estimated relative error is within `tol`."""
    if isinstance(T, AbstractMatched):  # A tape needs one fixed metric, so it keeps that of the start.
        taped = isinstance(options["adjoint"], mo.Unrolled | mo.Checkpointed)
        T = T(jax.lax.stop_gradient(z), jnp.ones((), z[1].dtype)) if taped else mo.VariableMetric(T)
    stride = 3 if detail == Detail.SLICE else 5  # Few enough steps that the error falls at most about tenfold.
    return mo.fixed_point(T, z, stride=stride, error_in=_Density(), **options)


def state_of(game: Game, mobility: Any, start: Equilibrium) -> PyTree:
    forward, backward = (tuple(jnp.moveaxis(start.flux[:, :, side], 1, 0)) for side in (0, 1))
    return scheme_of(game.grid).slots(
        game, jnp.asarray(mobility), Flow(start.density[1:], forward, backward)
    ), -start.value


@eqx.filter_jit
def _solve(
    game: Game, mobility: Field, start: Equilibrium | None, detail: Detail, newton_steps: int | None, options: dict
) -> Equilibrium:
    dtype = precision(game.initial, game.target, mobility)
    game, mobility = with_precision((game, mobility), dtype)
    mobility = jnp.where(mobility > 0, mobility, jnp.nan)  # A traced mobility has not been checked.
    z = None if start is None else with_precision(state_of(game, mobility, start), dtype)
    if detail == Detail.NOTHING:
        solution = settle(pdhg(game, mobility, newton_steps=newton_steps), z or cold_start(game), detail, **options)
        flow, phi = solution.value
    else:
        units = Units.around(game, mobility)
        z = plain_state(units, z)
        build = matched(units.plain_game(), mobility / units.mobility, detail, newton_steps)
        solution = settle(build, z, detail, **options)
        flow, phi = physical_state(units, solution.value)
    # Relaxation and acceleration can leave the orthant by as much as the tolerance.
    scheme, (pinned, value) = scheme_of(game.grid), pins(game, dtype)
    flow = scheme.outflows(scheme.feasible(game, flow))
    density = jnp.where(pinned, value, jnp.where(flow.density < 0, 0, flow.density))
    density = jnp.concatenate([game.initial[None], density])
    phi = phi if game.walls is None else jnp.where(game.walls, 0, phi)
    flux = jnp.stack([jnp.stack(flow.forward, 1), jnp.stack(flow.backward, 1)], 2)
    return Equilibrium(density, flux, -phi, solution.result, solution.steps)


def solve(
    game: Game,
    mobility: Any,
    *,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    start: Equilibrium | None = None,
    metric: str = "matched",
    newton_steps: int | None = None,
    adjoint: mo.AbstractAdjoint | None = None,
    throw: bool = True,
) -> Equilibrium:
    """Find the equilibrium of `game` under `mobility`. `jit`, `vmap` and `grad` work.

    Args:
        game: The game.
        mobility: A positive map of the grid's shape, or one number.
        tol: The relative L2 error of the density at which to stop: 1e-8 in float64, 1e-4 in float32.
        max_steps: The most iterations.
        start: An earlier equilibrium on the same grid to start from.
        metric: `"matched"` fits its steps to the solution as it emerges: one a time slice for even densities,
            else one a cell. `"cellwise"` insists on the latter, which suits a traced mobility of high contrast.
            `"scalar"` is the paper's.
        newton_steps: Replace the exact prox by this many taped Newton steps. The paper uses 12.
        adjoint: How the solve is differentiated: `monoop.Implicit()` by default.
        throw: Raise if the solve fails. With `False`, read `converged` and `result`.

    >>> import numpy as np, monoop_mfg as mfg
    >>> grid = mfg.Grid((32,), steps=8)
    >>> (x,) = grid.centres
    >>> equilibrium = mfg.solve(mfg.Game(grid, initial=1 - x, target=1 + x), mobility=1.0)
    >>> equilibrium.density.shape, bool(equilibrium.converged)
    ((9, 32), True)
    """
    field = as_mobility(game, mobility)
    detail = choose_detail(metric, [game], field)
    if jax.default_backend() == "cpu":
        require_memory("a solve on this grid", solve_bytes(game.grid), "use fewer cells or steps")
    if start is not None:
        require_shape("start.density", start.density, (game.grid.steps + 1, *game.grid.shape))
    dtype = precision(game.initial, game.target, *([field] if hasattr(mobility, "dtype") else []))
    if tol is None:
        tol = 1e-8 if dtype == jnp.float64 else 1e-4
    if adjoint is None:  # Nearly empty cells keep a tighter residual out of reach, though they hardly matter.
        adjoint = mo.Implicit(1e-7 if dtype == jnp.float64 else 1e-3, throw=throw)
    require_nonnegative("tol", tol)
    options = dict(tol=as_field("tol", tol), max_steps=as_count("max_steps", max_steps), adjoint=adjoint, throw=throw)
    try:
        return _solve(game, field.astype(dtype), start, detail, newton_steps, options)
    except eqx.EquinoxRuntimeError as error:  # The cause stands after a dump of the stack.
        raise eqx.EquinoxRuntimeError(str(error).split("EquinoxRuntimeError: ")[-1].splitlines()[0]) from None
