"""`solve`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

import monoop as mo

from ..compiled._programs import program, traced
from ..compiled._sharding import handed_back, own_share, require_mesh, require_slabs, split_over
from ..discrete._continuity import cold_start
from ..discrete._coupling import Coupling, cost_of_others
from ..discrete._flow import precision, with_precision
from ..game._company import forms_of_company
from ..game._game import Game, as_mobility, form_of, terms_of
from ..problem._checks import as_count, as_field, concrete, require_nonnegative, require_shape
from ..problem._grid import longest_side, solve_bytes, state_bytes
from ..problem._limits import require_memory
from ._company import REMEMBERED, Company, Solver, flow_of, states_in, whole
from ._detail import Detail, choose_detail
from ._equilibrium import Equilibrium, equilibrium_of
from ._maps import pdhg
from ._start import state_of


class _Density(eqx.Module):
    def __call__(self, z: PyTree) -> PyTree:
        return whole([flow.density for flow, _ in states_in(z)])


def settle(T: Any, z: PyTree, detail: Detail, **options: Any) -> mo.Solution:
    """Iterate until the density's estimated relative error is within `tol`."""
    if isinstance(T, Solver):  # A tape needs one fixed metric, so it keeps that of the start.
        taped = isinstance(options["adjoint"], mo.Unrolled | mo.Checkpointed)
        options["accelerator"] = None if taped else T.accelerator
        T = T(jax.lax.stop_gradient(z), jnp.ones((), flow_of(z).density.dtype)) if taped else mo.VariableMetric(T)
    stride = 3 if detail == Detail.SLICE else 5  # Few enough steps that the error falls at most about tenfold.
    return mo.fixed_point(T, z, stride=stride, error_in=_Density(), **options)


@program(hasty_up_to=2**15)
def _solve(company: Company, starts: list | None, detail: Detail, newton_steps: int | None, options: dict) -> list:
    dtype = precision(*(end for form in company.forms for end in form.ends), *company.mobilities)
    forms, mobilities, starts = with_precision((company.forms, company.mobilities, starts), dtype)
    mobilities = tuple(jnp.where(each > 0, each, jnp.nan) for each in mobilities)  # A traced one has not been checked.
    company = Company(forms, mobilities, company.places)
    z = None if starts is None else whole(list(map(state_of, forms, mobilities, starts)))
    if detail == Detail.NOTHING:
        T = pdhg(forms[0], mobilities[0], newton_steps=newton_steps)
        z = (solution := settle(T, z or cold_start(forms[0]), detail, **options)).value
    else:
        units = company.units
        solution = settle(company.solver(units, detail, newton_steps), units.plain(z), detail, **options)
        z = units.physical(solution.value)
    found: list[Any] = [
        equilibrium_of(*own, solution, options["tol"]) for own in zip(forms, mobilities, states_in(z), strict=True)
    ]
    if not forms[0].coupled:
        return found
    coupling, densities = Coupling(forms, company.meeting), [each.density for each in found]
    costs = [cost_of_others(form, densities[k], coupling.row(k), densities) for k, form in enumerate(forms)]
    return [dataclasses.replace(each, cost=cost + each.cost) for each, cost in zip(found, costs, strict=True)]


def _each(name: str, value: Any, count: int) -> list[Any]:
    if not isinstance(value, list | tuple) or len(value) != count:
        raise ValueError(f"{name} must be a list with an entry for each of the {count} games")
    return list(value)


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


@overload
def solve(game: Game, mobility: Any, **options: Any) -> Equilibrium: ...
@overload
def solve(game: Sequence[Game], mobility: Any, **options: Any) -> list[Equilibrium]: ...
def solve(  # pyright: ignore
    game: Any,
    mobility: Any,
    *,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    start: Any = None,
    metric: str = "matched",
    newton_steps: int | None = None,
    adjoint: mo.AbstractAdjoint | None = None,
    throw: bool = True,
    mesh: Any = None,
) -> Any:
    """Find the `Equilibrium` of `game` under `mobility`. `jit`, `vmap` and `grad` work.

    Args:
        game: A `Game`. Or a list of the games of populations that pay for `Meeting`: the result is then a list,
            as is `start`, and `mobility` may be one.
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
    several = isinstance(game, list | tuple)
    forms = forms_of_company(games := list(game) if several else [game])
    listed = several and isinstance(mobility, list | tuple)
    given = _each("mobility", mobility, len(games)) if listed else [mobility] * len(games)
    starts = None if start is None else _each("start", start if several else [start], len(games))
    fields, grid = list(map(as_mobility, games, given)), games[0].grid
    forms = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, forms)
    detail = max(choose_detail(metric, *pair) for pair in zip(forms, fields, strict=True))
    require_mesh(mesh)
    devices = [] if mesh is None else list(mesh.devices.flat)
    require_slabs(grid, len(devices) or 1)
    if jax.default_backend() == "cpu":
        remembered = (2 * REMEMBERED + 3) * state_bytes(grid) * (detail == Detail.SLOT and grid.order == 2)
        needed = len(games) * (solve_bytes(grid) * own_share(devices) + remembered)
        require_memory("a solve on this grid", needed, "use fewer cells or steps")
    for each in starts or ():
        require_shape("start.density", each.density, (grid.steps + 1, *grid.shape))
    for each, field in zip(games, fields, strict=True):
        for term in terms_of(each) if concrete(field) else ():
            term._warn(longest_side(grid) ** 2 / grid.horizon / float(field.min()))
    arrays = [field for field, own in zip(fields, given, strict=True) if hasattr(own, "dtype")]
    dtype = precision(*(end for form in forms for end in form.ends), *arrays)
    places = np.arange(len(games)) if len(games) > 1 else None
    company = Company(forms, tuple(field.astype(dtype) for field in fields), places)
    if tol is None:
        tol = 1e-8 if dtype == jnp.float64 else 1e-4
    staged = throw and traced()  # Else the host raises: a program that calls back into Python cannot be kept.
    if adjoint is None:  # Nearly empty cells keep a tighter residual out of reach, though they hardly matter.
        adjoint = mo.Implicit(1e-7 if dtype == jnp.float64 else 1e-3, throw=staged)
    require_nonnegative("tol", tol)
    options = dict(tol=as_field("tol", tol), max_steps=as_count("max_steps", max_steps), adjoint=adjoint, throw=staged)
    try:
        with split_over(mesh):
            found = handed_back(_solve(company, starts, detail, newton_steps, options), mesh)
        failure = None if staged or not throw or found[0].converged else mo.RESULTS[found[0].result]
    except eqx.EquinoxRuntimeError as error:  # Under `vmap` or `grad`. The cause follows a dump of the stack.
        failure = str(error).split("EquinoxRuntimeError: ")[-1].splitlines()[0]
    else:
        if failure is None:
            return found if several else found[0]
    raise eqx.EquinoxRuntimeError(_explained(failure, games[0]) if concrete(game) else failure)
