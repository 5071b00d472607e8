"""All that a round of Gauss-Newton starts from. A checkpoint is this state."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import monoop as mo

from ..forward._detail import Detail
from ..likelihood._correction import Source
from ..likelihood._curvature import ROUNDING, Jacobian
from ..likelihood._likelihood import Likelihood, Point
from ..likelihood._noise import Pooled
from ..storage._checkpoint import Arrays, flatten, gather_states, scatter_states
from ..unknowns._bases import AbstractBasis
from ..unknowns._components import AnySpread
from ..unknowns._posterior import Posterior
from ._progress import Progress

# For each order, by what share of a side the cosines reach beyond it. More frees the map's slope there, but takes more
# cosines. Upwinding never sees the cell in which a flow ends, so at order 1 a flat side is all that can be said.
_MARGINS = {1: 0.0, 2: 0.125}
LOOSEST_TOL = 1e-3  # Of the densities.
LINEAR = 0.15  # The root mean square change of the fields over which a curvature or a correction stays good.
_GRADIENT_RTOL = 3e-2  # A thirtieth of this gives the same maps on the continuous games.
_FILM_GRADIENT_RTOL = 2e-3  # Most of a film's gradient is that of its ends, and the map's must not drown in its error.


class NoStart(RuntimeError):
    """Nothing can be computed at the starting map."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """What stays the same throughout a fit. `noise` is a given dispersion of the densities, in the misfit's units.

    If there are `jacobians`, each curvature leaves its own there. A descent ends at a point that is `hopeless`.
    """

    likelihood: Likelihood
    basis: Callable[[float], AbstractBasis]  # With a given margin.
    progress: Progress
    noise: float | None
    tol: float
    max_steps: int
    adjoint: mo.AbstractAdjoint | None
    correct: bool
    jacobians: dict[int, Jacobian] | None = None
    hopeless: Callable[[Point], bool] | None = None

    @property
    def margin(self) -> float:
        return max(_MARGINS[game.grid.order] for game in self.likelihood.games)

    @property
    def fits_ends(self) -> bool:
        """Whether a film's ends are fitted too. They can cancel most of a map's effect, and make the fit delicate."""
        return any(block.end is not None for block in self.likelihood.unknowns.blocks)

    def distance(self, change: np.ndarray) -> float:
        """The root mean square of a change of the fields that were asked for."""
        return float(np.sqrt(np.mean(change[: self.likelihood.unknowns.asked_rows] ** 2)))

    def evaluate(self, fields: np.ndarray, starts: list[Any], detail: Detail, tol: float) -> Point | None:
        rtol = _FILM_GRADIENT_RTOL if self.fits_ends else _GRADIENT_RTOL
        return self.likelihood.evaluate(fields, starts, detail, tol, self.adjoint or rtol)


@dataclasses.dataclass(frozen=True, kw_only=True)
class State:
    """The objective is `loss / temperature + sum(coordinates² / variances) / 2`.

    Attributes:
        basis: The coordinates, centred at `built`.
        margin: That of the basis.
        point: The solved instances at `theta`.
        theta: The parameters.
        size: How many coordinates are in use, and in the curvature.
        fine: How many more are in use.
        stiffness: The curvature's diagonal in those, roughly.
        prior: The prior's settings.
        prior_temperature: That at which they were chosen.
        curvature: The loss's.
        built: The parameters at which it was built.
        corrected: The fields at which the grid's error was estimated.
        corrections: How often it was, since the source last improved.
        source: Where that estimate came from.
        balances: How often the kinds of observation were balanced.
        regroupings: How often the cells were grouped around a map's edges.
        dispersion: The mean square of the residuals that the noise explains.
        temperature: The dispersion, raised for part of the residuals' correlation.
        inflation: The rest of that correlation: the temperature of the intervals over that of the fit.
        cooling: Whether the temperature has yet to fall.
        tol: That of the solves.
        settled: Whether the last descent reached its minimum.
        fall: How far it lowered the objective.
        moved: How far it moved the fields, as a root mean square.
        coarser_loss: The loss before the last refinement.
        best: The fields of least loss.
        history: For each iterate, its mean loss, objective, round and size.
    """

    basis: AbstractBasis
    margin: float
    point: Point
    theta: np.ndarray
    size: int
    prior: np.ndarray
    built: np.ndarray
    best: np.ndarray
    curvature: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0)))
    fine: int = 0
    stiffness: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    corrected: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    history: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 4)))
    source: int = int(Source.NONE)
    dispersion: float = np.inf
    temperature: float = np.inf
    prior_temperature: float = 0.0
    inflation: float = 1.0
    cooling: bool = True
    tol: float = LOOSEST_TOL
    settled: bool = True
    fall: float = np.inf
    moved: float = np.inf
    coarser_loss: float = np.inf
    corrections: int = 0
    balances: int = 0
    regroupings: int = 0
    steps: int = 0
    round: int = 0
    rounds_at_size: int = 0

    def but(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)

    @property
    def extent(self) -> int:
        """The number of all coordinates in use."""
        return self.size + self.fine

    def as_fitted(self) -> "State":
        """Without the coordinates that were added for the next round."""
        return self.but(size=len(self.curvature), fine=len(self.stiffness))

    @property
    def coordinates(self) -> np.ndarray:
        return self.basis.coordinates(self.theta, self.size)

    @property
    def gradient(self) -> np.ndarray:
        """The loss's, in the coordinates."""
        return self.basis.pull(self.theta, self.point.gradient, self.size)

    @property
    def variances(self) -> np.ndarray:
        return self.basis.prior.variances(self.prior, self.size)

    def posterior(self, temperature: float) -> Posterior:
        return Posterior(self.curvature / temperature, self.variances)

    def errors(self) -> np.ndarray:
        """Its rows are the independent errors of the coordinates under the posterior."""
        least = ROUNDING**2 * float(self.point.residuals.signal / self.point.residuals.entries)
        return self.posterior(max(self.temperature * self.inflation, least)).root()

    def spreads(self, errors: np.ndarray) -> list[AnySpread]:
        return self.basis.spreads(self.theta, errors, self.prior)


_PLAIN = [field.name for field in dataclasses.fields(State) if field.name not in ("basis", "point")]


def first_state(problem: Problem, **known: Any) -> State:
    """At the starting map, unless `known` has other parameters."""
    basis = problem.basis(known.setdefault("margin", problem.margin))
    known["theta"] = theta = basis.completed(known.get("theta", basis.start))
    fields = basis.field(theta)
    point = problem.evaluate(fields, problem.likelihood.cold(), Detail.SLICE, LOOSEST_TOL)
    if point is None:
        raise NoStart(
            "the game, its misfit or its gradient cannot be computed at the starting map: check that misfit is "
            "finite at the observations, and that solve(game, mobility) converges"
        )
    known = {"size": basis.first_size, "prior": basis.prior.first} | known
    return State(basis=basis, point=point, built=theta, best=fields, **known)


def to_arrays(state: State, problem: Problem) -> Arrays:
    point = state.point
    sums = jax.tree.map(np.asarray, (point.fields, point.loss, point.gradient, int(point.detail), point.residuals))
    plain = {name: getattr(state, name) for name in _PLAIN}
    return plain | flatten("point", sums) | gather_states(problem.likelihood.devices, point.solved)


def from_arrays(arrays: Arrays, problem: Problem) -> State:
    if "rows" in arrays:  # Format 1 held another search's state. Its map, resolution, prior and history carry over.
        counts = {name: int(arrays[name]) for name in ("size", "steps", "round")}
        kept = dict(theta=arrays["theta"], prior=arrays["prior"], history=arrays["rows"].reshape(-1, 4))
        return first_state(problem, margin=0.0, **kept, **counts)
    plain = {name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in _PLAIN if name in arrays}
    sums = [arrays[name] for name in arrays if name.startswith("point.")]
    solved = scatter_states(problem.likelihood.devices, arrays, problem.likelihood.structures())
    point = Point(sums[0], float(sums[1]), sums[2], Pooled.from_leaves(sums[4:]), Detail(int(sums[3])), solved)
    basis = problem.basis(plain["margin"])
    plain |= {name: basis.completed(plain[name]) for name in ("theta", "built")}
    return State(basis=basis.centred(plain["built"]), point=point, **plain)
