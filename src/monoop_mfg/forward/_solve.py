"""`solve`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

import monoop as mo

from ..compiled._programs import program, traced
from ..compiled._sharding import handed_back, own_share, require_mesh, require_slabs, split_over
from ..discrete._continuity import cold_start
from ..discrete._flow import outflows_of, precision, with_precision
from ..discrete._scheme import scheme_of
from ..game._game import Game, as_mobility, checked_form, form_of, terms_of
from ..game._units import Units
from ..problem._checks import Field, as_count, as_field, concrete, require_nonnegative, require_shape
from ..problem._grid import longest_side, solve_bytes, state_bytes
from ..problem._limits import require_memory
from ..terms._form import Form
from ._detail import Detail, choose_detail
from ._equilibrium import Equilibrium, equilibrium_of
from ._maps import pdhg, physical_state, plain_state
from ._matched import REMEMBERED, AbstractMatched, matched


class _Density(eqx.Module):
    def __call__(self, z: PyTree) -> Array:
        return z[0].density


def settle(T: Any, z: PyTree, detail: Detail, **options: Any) -> mo.Solution:
    """Iterate until the density's estimated relative error is within `tol`."""
    if isinstance(T, AbstractMatched):  # A tape needs one fixed metric, so it keeps that of the start.
        taped = isinstance(options["adjoint"], mo.Unrolled | mo.Checkpointed)
        options["accelerator"] = None if taped else T.accelerator
        T = T(jax.lax.stop_gradient(z), jnp.ones((), z[1].dtype)) if taped else mo.VariableMetric(T)
    stride = 3 if detail == Detail.SLICE else 5  # Few enough steps that the error falls at most about tenfold.
    return mo.fixed_point(T, z, stride=stride, error_in=_Density(), **options)


def state_of(form: Form, mobility: Any, start: Equilibrium) -> PyTree:
    flow = outflows_of(start.density, start.flux)
    return scheme_of(form.grid).slots(form, jnp.asarray(mobility), flow), -start.value


@program(hasty_up_to=2**15)
def _solve(
    form: Form, mobility: Field, start: Equilibrium | None, detail: Detail, newton_steps: int | None, options: dict
) -> Equilibrium:
    dtype = precision(*form.ends, mobility)
    form, mobility = with_precision((form, mobility), dtype)
    mobility = jnp.where(mobility > 0, mobility, jnp.nan)  # A traced mobility has not been checked.
    z = None if start is None else with_precision(state_of(form, mobility, start), dtype)
    if detail == Detail.NOTHING:
        solution = settle(pdhg(form, mobility, newton_steps=newton_steps), z or cold_start(form), detail, **options)
        z = solution.value
    else:
        units = Units.around(form, mobility)
        build = matched(units.plain(), mobility / units.mobility, detail, newton_steps)
        solution = settle(build, plain_state(units, z), detail, **options)
        z = physical_state(units, solution.value)
    return equilibrium_of(form, mobility, z, solution, options["tol"])


def _explained(failure: str, game: Game) -> str:
    """The message of a failed solve, with what in this game may be the cause."""
    if not failure.startswith(mo.RESULTS[mo.RESULTS.max_steps_reached][:30]):
        return failure
    causes = [term._advice for term in terms_of(game)]
    if not np.all(form_of(game).start):
        causes.append("Mass crosses only faces beside which there is some, so few time steps may not span a vacuum.")
    if not form_of(game).running.logarithmic:
        causes.append("Without entropy, sharp edges are slow to settle: add a little, or loosen tol.")
    return " ".join([failure, *filter(None, dict.fromkeys(causes))])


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
    mesh: Any = None,
) -> Equilibrium:
    """Find the equilibrium of `game` under `mobility`. `jit`, `vmap` and `grad` work.

    Args:
        game: The game.
        mobility: A positive map of the grid's shape, one such map for each step, or one number.
        tol: The relative L2 error of the density at which to stop: 1e-8 in float64, 1e-4 in float32.
        max_steps: The most iterations.
        start: An earlier equilibrium on the same grid to start from.
        metric: `"matched"` fits its steps to the solution as it emerges: one a time slice for even densities,
            else one a cell. `"cellwise"` insists on the latter, which suits a traced mobility of high contrast.
            `"scalar"` is the paper's.
        newton_steps: Replace the exact prox by this many taped Newton steps. The paper uses 12.
        adjoint: How the solve is differentiated: `monoop.Implicit()` by default.
        throw: Raise if the solve fails. With `False`, read `converged` and `result`.
        mesh: A `jax.sharding.Mesh`. Each of its devices holds a slab of space, of the work and of the result.

    >>> import numpy as np, monoop_mfg as mfg
    >>> grid = mfg.Grid((32,), steps=8)
    >>> (x,) = grid.centres
    >>> equilibrium = mfg.solve(mfg.Game(grid, initial=1 - x, target=1 + x), mobility=1.0)
    >>> equilibrium.density.shape, bool(equilibrium.converged)
    ((9, 32), True)
    """
    if not isinstance(game, Game):
        raise TypeError(f"game must be a Game, not {type(game).__name__}")
    field, form = as_mobility(game, mobility), checked_form(game)
    form = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, form)
    detail = choose_detail(metric, form, field)
    require_mesh(mesh)
    devices = [] if mesh is None else list(mesh.devices.flat)
    require_slabs(game.grid, len(devices) or 1)
    if jax.default_backend() == "cpu":
        remembered = (2 * REMEMBERED + 3) * state_bytes(game.grid) * (detail == Detail.SLOT and game.grid.order == 2)
        needed = solve_bytes(game.grid) * own_share(devices) + remembered
        require_memory("a solve on this grid", needed, "use fewer cells or steps")
    if start is not None:
        require_shape("start.density", start.density, (game.grid.steps + 1, *game.grid.shape))
    for term in terms_of(game) if concrete(field) else ():
        term._warn(longest_side(game.grid) ** 2 / game.grid.horizon / float(field.min()))
    dtype = precision(*form.ends, *([field] if hasattr(mobility, "dtype") else []))
    if tol is None:
        tol = 1e-8 if dtype == jnp.float64 else 1e-4
    staged = throw and traced()  # Else the host raises: a program that calls back into Python cannot be kept.
    if adjoint is None:  # Nearly empty cells keep a tighter residual out of reach, though they hardly matter.
        adjoint = mo.Implicit(1e-7 if dtype == jnp.float64 else 1e-3, throw=staged)
    require_nonnegative("tol", tol)
    options = dict(tol=as_field("tol", tol), max_steps=as_count("max_steps", max_steps), adjoint=adjoint, throw=staged)
    try:
        with split_over(mesh):
            found = handed_back(_solve(form, field.astype(dtype), start, detail, newton_steps, options), mesh)
        failure = None if staged or not throw or found.converged else mo.RESULTS[found.result]
    except eqx.EquinoxRuntimeError as error:  # Under `vmap` or `grad`. The cause follows a dump of the stack.
        failure = str(error).split("EquinoxRuntimeError: ")[-1].splitlines()[0]
    else:
        if failure is None:
            return found
    raise eqx.EquinoxRuntimeError(_explained(failure, game) if concrete(game) else failure)
