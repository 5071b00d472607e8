"""Regularised Gauss-Newton that chooses its own prior, noise level and resolution.

It works in rounds. A round builds the curvature if the map has moved, picks the noise level and the prior from
the linearised problem, and then descends at that fixed prior by quasi-Newton steps that start from the curvature.
The curvature only steers: where the fit ends is decided by exact, error-controlled gradients.
"""

import functools
import logging
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ._charts import make_chart
from ._checkpoint import State
from ._curvature import CHUNK, Curvature
from ._instances import SquaredError
from ._likelihood import Likelihood, Point
from ._method import Outcome, Task, table
from ._priors import Posterior

_log = logging.getLogger("monoop_mfg")

_ROUND_STEPS = 30
_CRAWL = 10  # So many steps that together gain nothing significant also end a round.
_FREE_ROUNDS = 8  # At one resolution. After them the prior stays as it is, so that the rounds must end.
_STALE = 0.15  # The root mean square change of the fields that outdates the curvature.
_CLEANEST = 1e-9  # No data are taken to be more exact than this, relative to the density.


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


class Search:
    """The state of one fit. The objective is `loss / temperature + sum(coordinates² / variances) / 2`."""

    # With the point, the history and the prior, these are all that a round starts from.
    _SAVED = (
        *("theta", "steps", "round", "tol", "curvature", "built", "best", "best_loss", "temperature", "dispersion"),
        *("doubt", "annealed", "size", "rebuild", "rounds_here", "coarser_loss", "settled"),
    )

    def __init__(self, method: Any, task: Task) -> None:
        self.method, self.task, self.likelihood = method, task, Likelihood(task, method.adjoint)
        self.chart = make_chart(task.model, task.games[0].grid, task.unknowns, task.seed)
        misfit = task.instances[0].misfit
        self.unit = float(misfit.scale) if isinstance(misfit, SquaredError) else 1.0
        # The loss that the data's known error would leave even at the true map.
        known = [
            instance.loss(instance.observed + instance.accuracy) for instance in task.instances if instance.accuracy
        ]
        self.enough = sum(map(float, known))
        self.theta, self.steps, self.round, self.rows = self.chart.start, 0, 0, []
        self.tol = 1e-5  # Of the densities.
        self.curvature, self.built = np.zeros((0, 0)), self.theta  # The curvature, and the parameters it was built at.
        self.temperature, self.dispersion = np.inf, np.inf
        self.doubt, self.annealed = 1.0, False  # The intervals' temperature over the fit's; whether that is final.
        self.size, self.rebuild, self.rounds_here, self.coarser_loss = self.chart.size, True, 0, np.inf
        self.settled = False
        # A crowd of little entropy answers a potential exponentially, so then the linear model deserves less trust.
        self.touchy = "potential" in task.unknowns.names
        if state := task.checkpoint.load():
            self.restore(state)
            return
        with ThreadPoolExecutor(1) as pool:
            compiling = pool.submit(Curvature.compile, task, self.chart.field(self.theta), self.likelihood.detail)
            point = self.evaluate(self.theta, None)
            compiling.result()
        if point is None:
            raise RuntimeError(
                "the game, its misfit or its gradient cannot be computed at the starting map: check that misfit is "
                "finite at the observations, and that solve(game, mobility) converges"
            )
        self.point, self.best, self.best_loss = point, point.fields, point.loss

    def store(self) -> State:
        others = {"rows": np.array(self.rows), "prior": self.chart.prior.settings}
        return {name: getattr(self, name) for name in self._SAVED} | others | self.likelihood.store(self.point)

    def restore(self, state: State) -> None:
        for name in self._SAVED:
            setattr(self, name, state[name] if state[name].ndim else state[name].item())
        self.rows, self.chart.prior.settings = state["rows"].tolist(), state["prior"]
        self.point = self.likelihood.restore(state)
        self.chart.centre(self.built, len(self.curvature) or self.size)

    def evaluate(self, theta: np.ndarray, near: Point | None) -> Point | None:
        return self.likelihood.evaluate(self.chart.field(theta), near, self.tol, 100 * self.tol)

    def gradient(self) -> np.ndarray:
        return self.chart.pull(self.theta, self.point.gradient[None])[0]

    def build(self, size: int) -> None:
        self.chart.centre(self.theta, size)
        push, pull = (functools.partial(linear, self.theta) for linear in (self.chart.push, self.chart.pull))
        curvature = Curvature(self.task, self.point, self.likelihood.detail, push, pull)
        self.curvature, self.built = curvature.matrix(size, first=not self.round), self.theta

    def calibrate(self) -> None:
        """Choose the temperature from what a linearised fit would leave unexplained, and then the prior."""
        residuals, at, gradient = self.point.residuals, self.chart.coordinates(self.theta), self.gradient()
        variances, least = self.chart.prior.variances(len(at)), _CLEANEST**2 * residuals.signal / residuals.entries
        dispersion, trusted = max(residuals.square / residuals.entries, least), True
        # Only a round that reached its minimum lets the linear model promise much less loss than there is.
        hope = 1.0 if self.round and not self.settled else 1e-3
        for _ in range(3):
            posterior = Posterior(self.curvature / dispersion, variances)
            step = -posterior.solve(gradient / dispersion + at / variances)
            left = residuals.square + step @ (2 * gradient + self.curvature @ step)
            # A linear model that explains far more than there is says nothing of the noise.
            if not (trusted := left > -0.5 * residuals.square and (self.round or not self.touchy)):
                dispersion = max(residuals.square / residuals.entries, least)
                break
            left = max(left, hope * residuals.square)
            dispersion = max(left / max(residuals.entries - posterior.learnt().sum(), 1), least)
        # Correlated residuals call for a higher temperature. All of that allowance goes into the intervals, but
        # in the fit it would flatten the map, so there it is withdrawn by degrees: annealing avoids poor minima.
        inflation = residuals.inflation()
        self.dispersion, self.doubt = dispersion, inflation ** min(0.2 + 0.15 * self.round, 0.8)
        self.temperature = dispersion * inflation / self.doubt
        if self.method.noise is not None:
            self.dispersion, self.doubt = 2 * (self.method.noise / self.unit) ** 2, 1.0
            self.temperature = max(self.dispersion, self.temperature / 10**self.round)
        self.annealed = self.temperature <= 1.1 * self.dispersion * (1 if self.method.noise else inflation**0.2)
        if trusted:
            warm = self.temperature * (self.doubt if self.touchy else 1)
            self.chart.prior.adapt(self.curvature / warm, gradient / warm, at)

    def tighten(self) -> None:
        """Solve as accurately as this temperature can tell."""
        residuals = self.point.residuals
        tol = float(np.clip(3e-5 * np.sqrt(self.temperature * residuals.entries / residuals.signal), 1e-12, 1e-5))
        if tol < self.tol / 2:
            self.tol = tol
            self.point = self.evaluate(self.theta, self.point) or self.point

    def objective(self, theta: np.ndarray, point: Point, variances: np.ndarray) -> float:
        return point.loss / self.temperature + float(np.sum(self.chart.coordinates(theta) ** 2 / variances)) / 2

    def slope(self, variances: np.ndarray) -> np.ndarray:
        return self.gradient() / self.temperature + self.chart.coordinates(self.theta) / variances

    def record(self, variances: np.ndarray) -> None:
        loss = self.point.loss / self.point.residuals.entries
        self.rows.append((loss, self.objective(self.theta, self.point, variances), self.round, self.chart.size))
        if self.point.loss < self.best_loss:
            self.best, self.best_loss = self.point.fields, self.point.loss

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
                self.task.report(self.steps, self.rows[-1][0])
                return step
            step = step * np.clip(-(slope @ step) / (2 * (rise - slope @ step)), 0.1, 0.5)
        return None

    def descend(self, posterior: Posterior) -> tuple[bool, float]:
        """One round at a fixed prior. Return whether it reached the minimum, and how far the objective fell."""
        variances, pairs, reach = posterior.variances, [], 1.0
        self.record(variances)
        first, slope = self.rows[-1][1], self.slope(variances)
        for count in range(min(_ROUND_STEPS, self.method.max_steps - self.steps)):
            step = quasi_newton(posterior, slope, pairs)
            change = self.chart.push(self.theta, step[None])
            if -(slope @ step) < 0.02 * self.doubt**0.5 or _rms(change) < self.method.tol / 30:
                return True, first - self.rows[-1][1]
            taken = self.advance(step * min(1 / float(np.abs(change).max()), 1.0, reach), slope, variances)
            if taken is None:  # Upwinding has kinks: one within a standard deviation of the minimum is as good.
                return bool(-(slope @ step) < self.doubt or _rms(change) < self.method.tol), first - self.rows[-1][1]
            if count >= _CRAWL and self.rows[-_CRAWL - 1][1] - self.rows[-1][1] < 0.25 * self.doubt**0.5:
                return True, first - self.rows[-1][1]
            share = float(taken @ taken / (step @ step)) ** 0.5
            previous, slope, reach = slope, self.slope(variances), 3 * share
            if taken @ (slope - previous) > 0.1 * -(taken @ previous) * share:
                pairs.append((taken, slope - previous))
        return False, first - self.rows[-1][1]

    def wanted_size(self, posterior: Posterior) -> int:
        """More coordinates, if the data still inform the finest ones and the prior expects more beyond them."""
        size = self.chart.size
        learnt = float(posterior.learnt()[3 * size // 4 :].mean())
        # Under the present prior, further coordinates could lower the objective by at most `promise`.
        pull = self.chart.pull_beyond(self.point.gradient)
        promise = np.sum((pull / self.temperature) ** 2 * self.chart.prior.variances(size + len(pull))[size:]) / 2
        if learnt < 0.1 or promise < self.doubt or self.chart.prior.beyond(size) < self.method.tol**2:
            # A fine pattern can hide beyond a gap in the spectrum, where only the gradient shows it.
            stiffness = np.diag(self.curvature)[3 * size // 4 :].mean()
            # A missed pattern itself makes the residuals correlated, so the first look makes no allowance for that.
            allowance = self.doubt if self.touchy or self.coarser_loss < np.inf else 1
            least = max(5 * np.sqrt(stiffness * self.temperature * allowance), 2 * self.method.tol * stiffness)
            hidden = np.flatnonzero(np.abs(pull) > least)
            if not len(hidden):
                return size
            self.chart.prior.roughen()
            return min(2 * (size + int(hidden[0])), self.chart.limit)
        growths = (1.5, 2, 3, 4) if learnt > 0.6 else (1.5, 2)
        sizes = [min(int(growth * size), self.chart.limit) for growth in growths]
        return next((n for n in sizes if self.chart.prior.beyond(n) < self.method.tol**2), sizes[-1])

    def deviations(self) -> np.ndarray:
        variances = self.chart.prior.variances(self.chart.size)
        root = Posterior(self.curvature / (self.temperature * self.doubt), variances).root()
        chunks = np.split(root, range(CHUNK, self.chart.size, CHUNK))
        variance = sum(np.sum(self.chart.push(self.theta, chunk) ** 2, axis=0) for chunk in chunks)
        return np.sqrt(np.transpose(np.transpose(variance) + self.chart.prior.each_beyond(self.chart.size)))

    def search(self) -> tuple[bool, str]:
        while self.steps < self.method.max_steps:
            self.task.checkpoint.offer(self.store)
            fresh = self.rebuild or _rms(self.point.fields - self.chart.field(self.built)) > _STALE
            if fresh:
                self.build(self.size)
            if self.rounds_here < _FREE_ROUNDS or not self.annealed:
                self.calibrate()
            self.tighten()
            before, steps = self.point.fields, self.steps
            posterior = Posterior(self.curvature / self.temperature, self.chart.prior.variances(self.size))
            self.settled, fall = self.descend(posterior)
            moved = _rms(self.point.fields - before)
            self.round, self.rounds_here, self.rebuild = (
                self.round + 1,
                self.rounds_here + 1,
                not (self.settled and self.round),
            )
            state = (
                self.round,
                self.size,
                self.steps,
                self.rows[-1][0],
                self.temperature,
                np.exp(self.chart.prior.settings),
            )
            _log.debug("round %d: %d coordinates, %d steps, loss %.3g, temperature %.3g, prior %s", *state)
            if self.point.loss < self.enough:
                return True, f"converged in {self.steps} steps, to within the accuracy of the data"
            still = self.annealed and (fall < max(0.5 * self.doubt**0.5, 0.15 * self.doubt) or moved < self.method.tol)
            # Refine only while the last refinement explained more than the noise could have, and a hundredth.
            paid = self.coarser_loss - self.point.loss > max(2 * self.temperature * self.doubt, 0.01 * self.point.loss)
            if (still or moved < _STALE / 3) and paid and (wanted := self.wanted_size(posterior)) > self.size:
                self.size, self.rebuild, self.rounds_here, self.coarser_loss = wanted, True, 0, self.point.loss
            elif self.settled and still and self.round > 1:
                return True, f"converged in {self.steps} steps, with {self.size} coordinates"
            elif self.steps == steps and (self.rounds_here > 4 * _FREE_ROUNDS or (fresh and not self.settled)):
                return False, f"stalled after {self.steps} steps: no step lowers the objective. The last map is kept."
        return False, f"not converged within max_steps = {self.method.max_steps}. The last map is kept."

    def run(self) -> Outcome:
        converged, message = self.search()
        return Outcome(
            self.point.fields,
            self.point.fields,
            self.best,
            converged,
            message,
            table(self.rows, loss=float, objective=float, prior=int, modes=int),
            self.chart.model(self.theta),
            self.deviations(),
            self.unit * float(np.sqrt(self.dispersion / 2)),
            self.likelihood.densities(self.point),
        )
