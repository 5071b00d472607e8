"""The default method: regularised Gauss-Newton that chooses its own prior, noise level and resolution."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

import monoop as mo

from ..likelihood._channels import SquaredError
from ..likelihood._correction import prepare_correction
from ..likelihood._curvature import is_small, prepare_curvature
from ..problem._checks import as_count, require_positive
from ..problem._grid import Grid, fit_bytes
from ..unknowns._joint_basis import make_basis
from ._coarse_start import start
from ._extrapolate import grid_bias, what_limits
from ._method import AbstractMethod, Outcome, Task, table
from ._minimise import negligible_fall
from ._stages import one_round
from ._state import LINEAR, Problem, State, from_arrays, to_arrays


class GaussNewton(AbstractMethod):
    """The default method: the most probable map under a Gaussian prior, with a posterior around it.

    At a fixed prior the objective never rises. The fit stops when a further round would move the map by less
    than its own uncertainty, or by less than `tol`.

    Attributes:
        noise: The standard deviation of independent noise on the densities. By default it is estimated, with an
            allowance for correlated residuals. With your own misfit, the temperature `v` of the likelihood
            `exp(-misfit / v)` is `2 * noise²`.
        tol: The relative accuracy of the map beyond which exact data are not pursued.
        max_steps: The most updates of the map.
        adjoint: How gradients are computed. By default `AdaptiveTruncated`, to three per cent.
        correct: At order 2, estimate the grid's error on a second grid and correct for it, so that the fit is that
            of the continuous game. Pass `False` only for data that `solve` made on the fit's own grid.
    """

    noise: float | None = eqx.field(default=None, kw_only=True)
    tol: float = eqx.field(default=2e-4, kw_only=True)
    max_steps: int = eqx.field(default=500, kw_only=True)
    adjoint: mo.AbstractAdjoint | None = eqx.field(default=None, kw_only=True)
    correct: bool = eqx.field(default=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.noise is not None:
            require_positive("noise", self.noise)
        require_positive("tol", self.tol)
        if not isinstance(self.correct, bool | np.bool_):
            raise TypeError(f"correct must be True or False, not {self.correct!r}")
        as_count("max_steps", self.max_steps)
        if self.adjoint is not None and not isinstance(self.adjoint, mo.AbstractAdjoint):
            raise TypeError(f"adjoint must be an instance such as monoop.Implicit(), not {self.adjoint!r}")

    @property
    def _total_steps(self) -> int | None:
        return None

    @property
    def _speaks_of_densities(self) -> bool:
        return self.noise is not None

    @property
    def _has_priors(self) -> bool:
        return True

    def _signature(self) -> dict[str, Any]:
        return {"class": "GaussNewton"} | {name: getattr(self, name) for name in ("noise", "tol", "adjoint", "correct")}

    def _workspace(self, grid: Grid) -> int:
        return fit_bytes(grid)

    def _run(self, task: Task) -> Outcome:
        likelihood = task.likelihood
        misfit = next(
            (each.channels["densities"].misfit for each in likelihood.instances if "densities" in each.channels), None
        )
        if misfit is None and self.noise is not None:
            raise ValueError("noise is that of the densities, but none are observed")
        unit = float(misfit.scale) if isinstance(misfit, SquaredError) else 1.0
        noise = None if self.noise is None else 2 * (self.noise / unit) ** 2
        basis = functools.partial(make_basis, task.model, likelihood.games[0].grid, likelihood.unknowns, task.seed)
        correct = self.correct and any(game.grid.order == 2 for game in likelihood.games)
        problem = self._problem(
            likelihood, basis, task.progress, noise, self.tol, self.max_steps, self.adjoint, correct
        )
        saved = task.checkpoint.load()
        task.progress.doing("compiling")
        with likelihood.devices.meanwhile([] if saved else _preparations(problem)):
            state = from_arrays(saved, problem) if saved else start(problem, task.observations, task.misfit)
            while True:
                task.checkpoint.offer(functools.partial(to_arrays, state, problem))
                before, state = state, one_round(state, problem)
                if found := self._ending(before, state, problem):
                    break
        (converged, message), state = found, state.as_fitted()
        errors = self._errors(state, np.vstack([state.basis.caution * state.errors(), grid_bias(state, problem)]))
        return Outcome(
            kept=state.point.fields,
            final=state.point.fields,
            best=state.best,
            converged=converged,
            message=message,
            history=table(state.history, loss=float, objective=float, prior=int, modes=int),
            model=state.basis.model(state.theta),
            coefficients=state.basis.coefficients(state.theta, errors),
            spreads=state.spreads(errors),
            noise=None if misfit is None else unit * float(np.sqrt(state.dispersion / 2)),
            predictions=likelihood.predictions(state.point),
            limit=what_limits(state, problem) if converged else "",
            verdicts=likelihood.verdicts(state.point, [seen.counted for seen in task.observations]),
        )

    def _problem(self, *parts: Any) -> Problem:
        return Problem(*parts)

    def _errors(self, state: State, known: np.ndarray) -> np.ndarray:
        return known

    def _ending(self, before: State, after: State, problem: Problem) -> tuple[bool, str] | None:
        return ending(before, after, problem)


def _preparations(problem: Problem) -> list[Callable[[], None]]:
    """Tracing needs the interpreter and compiling does not, so later programs are traced while the first compiles."""
    if not is_small(problem.likelihood.games[0].grid):
        return []
    basis = problem.basis(problem.margin)
    jobs = [prepare_curvature, *[prepare_correction] * problem.correct]
    return [functools.partial(job, problem.likelihood, basis.field(basis.start)) for job in jobs]


def ending(before: State, after: State, problem: Problem) -> tuple[bool, str] | None:
    """Whether the round between two states was the last: if so, whether the fit converged, and a message.

    It has converged once another round has nothing to add that the data could tell.
    """
    steps, refined = after.steps, after.extent > after.as_fitted().extent
    corrected = not problem.correct or after.corrections > 0
    if after.point.residuals.accurate and corrected:
        return True, f"converged in {steps} steps, to within the accuracy of the data"
    still = after.fall < negligible_fall(after.as_fitted(), problem) or after.moved < problem.tol
    if still and after.settled and before.moved < LINEAR and not (after.cooling or refined):
        return True, f"converged in {steps} steps, with {after.extent} coordinates"
    if steps >= problem.max_steps and not refined:
        return False, f"not converged within max_steps = {problem.max_steps}. The last map is kept."
    fresh = np.array_equal(after.basis.field(after.built), after.basis.field(after.theta))
    if steps == before.steps and not (after.settled or before.settled) and fresh:
        return False, f"stalled after {steps} steps: no step lowers the objective. The last map is kept."
    return None
