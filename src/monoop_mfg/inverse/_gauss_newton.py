"""The default method: regularised Gauss-Newton that chooses its own prior, noise level and resolution.

It works in rounds. A round builds the curvature if the map has moved, picks the noise level and the prior from
the linearised problem, and then descends at that fixed prior by quasi-Newton steps that start from the curvature.
The curvature only steers: where the fit ends is decided by exact, error-controlled gradients.
"""

import logging
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

import monoop as mo

from ..problem._checks import as_count, require_positive
from ..problem._game import Game
from ._charts import make_chart
from ._instances import Instance, SquaredError
from ._likelihood import CHUNK, Likelihood, Point
from ._method import AbstractMethod, Outcome, Report, table
from ._priors import Posterior

_log = logging.getLogger("monoop_mfg")

_ROUND_STEPS = 30
_FREE_ROUNDS = 8  # At one resolution. After them the prior stays as it is, so that the rounds must end.
_STALE = 0.15  # The root mean square change of log(mobility) that outdates the curvature.
_CURVATURE_RTOL = 0.02
_CLEANEST = 1e-9  # No data are taken to be more exact than this, relative to the density.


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
        adjoint: How gradients are computed. By default `AdaptiveTruncated`, as tight as the data warrant.
    """

    noise: float | None = eqx.field(default=None, kw_only=True)
    tol: float = eqx.field(default=2e-4, kw_only=True)
    max_steps: int = eqx.field(default=500, kw_only=True)
    adjoint: mo.AbstractAdjoint | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.noise is not None:
            require_positive("noise", self.noise)
        require_positive("tol", self.tol)
        as_count("max_steps", self.max_steps)
        if self.adjoint is not None and not isinstance(self.adjoint, mo.AbstractAdjoint):
            raise TypeError(f"adjoint must be an instance such as monoop.Implicit(), not {self.adjoint!r}")

    @property
    def _total_steps(self) -> int | None:
        return None

    def _run(self, games: list[Game], instances: list[Instance], model: Any, seed: int, report: Report) -> Outcome:
        return _Search(self, games, instances, model, seed, report).run()


def _rms(change: np.ndarray) -> float:
    return float(np.sqrt(np.mean(change**2)))


def quasi_newton(posterior: Posterior, slope: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The L-BFGS step, with the posterior covariance as its first inverse curvature."""
    weights = []
    for step, change in reversed(pairs):
        weights.append(step @ slope / (step @ change))
        slope = slope - weights[-1] * change
    direction = posterior.solve(slope)
    for (step, change), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (step @ change)) * step
    return -direction


class _Search:
    """The state of one fit. The objective is `loss / temperature + sum(coordinates² / variances) / 2`."""

    def __init__(
        self, method: GaussNewton, games: list[Game], instances: list[Instance], model: Any, seed: int, report: Report
    ) -> None:
        self.method, self.report, self.chart = method, report, make_chart(model, games, seed)
        self.likelihood = Likelihood(games, instances, method.adjoint)
        misfit = instances[0].misfit
        self.unit = float(misfit.scale) if isinstance(misfit, SquaredError) else 1.0
        self.theta, self.steps, self.round, self.rows = self.chart.start, 0, 0, []
        self.tol = 1e-5  # Of the densities.
        with ThreadPoolExecutor(1) as pool:
            compiling = pool.submit(self.likelihood.compile_curvature, self.chart.log_mobility(self.theta))
            point = self.evaluate(self.theta, None)
            compiling.result()
        if point is None:
            raise RuntimeError(
                "the game, its misfit or its gradient cannot be computed at the starting map: check that misfit is "
                "finite at the observations, and that solve(game, mobility) converges"
            )
        self.point, self.built, self.best = point, point.log_mobility, (point.loss, point.log_mobility)
        self.curvature, self.temperature, self.dispersion = np.zeros((0, 0)), np.inf, np.inf
        self.doubt, self.annealed = 1.0, False  # The intervals' temperature over the fit's; whether that is final.

    def evaluate(self, theta: np.ndarray, near: Point | None) -> Point | None:
        return self.likelihood.evaluate(self.chart.log_mobility(theta), near, self.tol, 100 * self.tol)

    def gradient(self) -> np.ndarray:
        return self.chart.pull(self.theta, self.point.gradient[None])[0]

    def build(self, size: int) -> None:
        self.chart.centre(self.theta, size)
        probe = self.chart.push(self.theta, np.random.default_rng(0).normal(size=(1, size)))
        rtol = _CURVATURE_RTOL if self.round else 10 * _CURVATURE_RTOL  # The starting map is soon left behind.
        apply = self.likelihood.curvature(self.point, probe, lambda maps: self.chart.pull(self.theta, maps), rtol)

        def rows_of(chunk: np.ndarray) -> np.ndarray:
            with jax.enable_x64(True):
                return self.chart.pull(self.theta, apply(self.chart.push(self.theta, chunk)))

        with ThreadPoolExecutor(self.likelihood.threads) as pool:
            rows = np.concatenate(list(pool.map(rows_of, np.split(np.eye(size), range(CHUNK, size, CHUNK)))))
        self.curvature, self.built = (rows + rows.T) / 2, self.point.log_mobility

    def calibrate(self) -> None:
        """Choose the temperature from what a linearised fit would leave unexplained, and then the prior."""
        residuals, at, gradient = self.point.residuals, self.chart.coordinates(self.theta), self.gradient()
        variances, least = self.chart.prior.variances(len(at)), _CLEANEST**2 * residuals.signal / residuals.count
        dispersion = max(residuals.square / residuals.count, least)
        for _ in range(3):
            posterior = Posterior(self.curvature / dispersion, variances)
            step = -posterior.solve(gradient / dispersion + at / variances)
            left = max(residuals.square + step @ (2 * gradient + self.curvature @ step), 1e-3 * residuals.square)
            dispersion = max(left / max(residuals.count - posterior.learnt().sum(), 1), least)
        # Correlated residuals call for a higher temperature. All of that allowance goes into the intervals, but
        # in the fit it would flatten the map, so there it is withdrawn by degrees: annealing avoids poor minima.
        inflation = residuals.inflation()
        self.dispersion, self.doubt = dispersion, inflation ** min(0.2 + 0.15 * self.round, 0.8)
        self.temperature = dispersion * inflation / self.doubt
        if self.method.noise is not None:
            self.dispersion, self.doubt = 2 * (self.method.noise / self.unit) ** 2, 1.0
            self.temperature = max(self.dispersion, self.temperature / 10**self.round)
        self.annealed = self.temperature <= 1.1 * self.dispersion * (1 if self.method.noise else inflation**0.2)
        self.chart.prior.adapt(self.curvature / self.temperature, gradient / self.temperature, at)

    def tighten(self) -> None:
        """Solve as accurately as this temperature can tell."""
        residuals = self.point.residuals
        tol = float(np.clip(3e-5 * np.sqrt(self.temperature * residuals.count / residuals.signal), 1e-12, 1e-5))
        if tol < self.tol / 2:
            self.tol = tol
            self.point = self.evaluate(self.theta, self.point) or self.point

    def objective(self, theta: np.ndarray, point: Point, variances: np.ndarray) -> float:
        return point.loss / self.temperature + float(np.sum(self.chart.coordinates(theta) ** 2 / variances)) / 2

    def slope(self, variances: np.ndarray) -> np.ndarray:
        return self.gradient() / self.temperature + self.chart.coordinates(self.theta) / variances

    def record(self, variances: np.ndarray) -> None:
        loss = self.point.loss / self.point.residuals.count
        self.rows.append((loss, self.objective(self.theta, self.point, variances), self.round, self.chart.size))
        self.best = min(self.best, (self.point.loss, self.point.log_mobility), key=lambda pair: pair[0])

    def advance(self, step: np.ndarray, slope: np.ndarray, variances: np.ndarray) -> np.ndarray | None:
        """Backtrack along `step` until the objective falls. Return the step taken, if any."""
        objective = self.objective(self.theta, self.point, variances)
        for _ in range(8):
            theta = self.chart.moved(self.theta, step)
            point = self.evaluate(theta, self.point)
            rise = np.inf if point is None else self.objective(theta, point, variances) - objective
            if point is not None and rise <= 1e-4 * (slope @ step):
                self.theta, self.point, self.steps = theta, point, self.steps + 1
                self.record(variances)
                self.report(self.rows[-1][0])
                return step
            step = step * np.clip(-(slope @ step) / (2 * (rise - slope @ step)), 0.1, 0.5)
        return None

    def descend(self, posterior: Posterior) -> tuple[bool, float]:
        """One round at a fixed prior. Return whether it reached the minimum, and how far the objective fell."""
        variances, pairs = posterior.variances, []
        self.record(variances)
        first, slope = self.rows[-1][1], self.slope(variances)
        for _ in range(min(_ROUND_STEPS, self.method.max_steps - self.steps)):
            step = quasi_newton(posterior, slope, pairs)
            change = self.chart.push(self.theta, step[None])
            if -(slope @ step) < 0.02 * self.doubt**0.5 or _rms(change) < self.method.tol / 30:
                return True, first - self.rows[-1][1]
            taken = self.advance(step / max(float(np.abs(change).max()), 1.0), slope, variances)
            if taken is None:  # Upwinding has kinks: one within a standard deviation of the minimum is as good.
                return bool(-(slope @ step) < self.doubt or _rms(change) < self.method.tol), first - self.rows[-1][1]
            previous, slope = slope, self.slope(variances)
            if taken @ (slope - previous) > 0.1 * -(taken @ previous) * (taken @ taken / (step @ step)) ** 0.5:
                pairs.append((taken, slope - previous))
        return False, first - self.rows[-1][1]

    def wanted_size(self, posterior: Posterior) -> int:
        """More coordinates, if the data still inform the finest ones and the prior expects more beyond them."""
        size = self.chart.size
        learnt = float(posterior.learnt()[3 * size // 4 :].mean())
        if learnt < 0.1 or self.chart.prior.beyond(size) < self.method.tol**2:
            # A fine pattern can hide beyond a gap in the spectrum, where only the gradient shows it.
            stiffness = np.diag(self.curvature)[3 * size // 4 :].mean()
            least = max(5 * np.sqrt(stiffness * self.temperature), 2 * self.method.tol * stiffness)
            hidden = np.flatnonzero(np.abs(self.chart.pull_beyond(self.point.gradient)) > least)
            if not len(hidden):
                return size
            self.chart.prior.roughen()
            return min(2 * (size + int(hidden[0])), self.chart.limit)
        growths = (1.5, 2, 3, 4) if learnt > 0.6 else (1.5, 2)
        sizes = [min(int(growth * size), self.chart.limit) for growth in growths]
        return next((n for n in sizes if self.chart.prior.beyond(n) < self.method.tol**2), sizes[-1])

    def log_deviation(self) -> np.ndarray:
        variances = self.chart.prior.variances(self.chart.size)
        root = Posterior(self.curvature / (self.temperature * self.doubt), variances).root()
        chunks = np.split(root, range(CHUNK, self.chart.size, CHUNK))
        variance = sum(np.sum(self.chart.push(self.theta, chunk) ** 2, axis=0) for chunk in chunks)
        return np.sqrt(variance + self.chart.prior.beyond(self.chart.size))

    def search(self) -> tuple[bool, str]:
        size, rebuild, rounds_here, coarser_loss = self.chart.size, True, 0, np.inf
        while self.steps < self.method.max_steps:
            fresh = rebuild or _rms(self.point.log_mobility - self.built) > _STALE
            if fresh:
                self.build(size)
            if rounds_here < _FREE_ROUNDS or not self.annealed:
                self.calibrate()
            self.tighten()
            before, steps = self.point.log_mobility, self.steps
            posterior = Posterior(self.curvature / self.temperature, self.chart.prior.variances(size))
            settled, fall = self.descend(posterior)
            moved = _rms(self.point.log_mobility - before)
            self.round, rounds_here, rebuild = self.round + 1, rounds_here + 1, not (settled and self.round)
            state = self.round, size, self.steps, self.rows[-1][0], self.temperature, np.exp(self.chart.prior.settings)
            _log.debug("round %d: %d coordinates, %d steps, loss %.3g, temperature %.3g, prior %s", *state)
            still = self.annealed and (fall < 0.5 * self.doubt**0.5 or moved < self.method.tol)
            # Refine only while the last refinement explained more than the noise could have.
            paid = coarser_loss - self.point.loss > 2 * self.temperature * self.doubt
            if (still or moved < _STALE / 3) and paid and (wanted := self.wanted_size(posterior)) > size:
                size, rebuild, rounds_here, coarser_loss = wanted, True, 0, self.point.loss
            elif settled and still and self.round > 1:
                return True, f"converged in {self.steps} steps, with {size} coordinates"
            elif self.steps == steps and (rounds_here > 4 * _FREE_ROUNDS or (fresh and not settled)):
                return False, f"stalled after {self.steps} steps: no step lowers the objective. The last map is kept."
        return False, f"not converged within max_steps = {self.method.max_steps}. The last map is kept."

    def run(self) -> Outcome:
        converged, message = self.search()
        mobility = np.exp(self.point.log_mobility)
        return Outcome(
            mobility,
            mobility,
            np.exp(self.best[1]),
            converged,
            message,
            table(self.rows, loss=float, objective=float, prior=int, modes=int),
            self.chart.model(self.theta),
            self.log_deviation(),
            self.unit * float(np.sqrt(self.dispersion / 2)),
            self.likelihood.densities(self.point),
        )
