"""Judging a fit by snapshots that it has not seen."""

import dataclasses

import numpy as np

from ..discrete._moments import locate
from ..game._game import Game
from ..likelihood._channels import without_repeats
from ..likelihood._devices import Devices, without_mesh
from ..likelihood._likelihood import Likelihood
from ..methods._gauss_newton import GaussNewton
from ..methods._method import Outcome, Task
from ..methods._progress import Progress
from ..problem._checks import require_shape
from ..problem._observations import Observations
from ..storage._checkpoint import Checkpoint
from ..unknowns._models import CosineMobility
from ..unknowns._unknowns import make_unknowns

_LEVEL_TOL = 0.01  # Of a constant map. Its error is flat around the best one.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scores:
    """Relative L2 errors on held-out snapshots. Printed, it says whether the fit beats the baselines.

    Attributes:
        fit: The error of the fit's prediction.
        constant: That of the game as given, under the one mobility that suits the fitted snapshots best.
        blend: That of a straight line in time, in each cell, between the nearest fitted snapshots.
    """

    fit: float
    constant: float
    blend: float

    def __str__(self) -> str:
        baselines = {"a constant map": self.constant, "a blend of the neighbouring snapshots": self.blend}
        figures = "; ".join(f"{name}: {error:.3g}" for name, error in baselines.items())
        unbeaten = " or ".join(name for name, error in baselines.items() if not self.fit < 0.99 * error)
        verdict = f"The fit is NO BETTER than {unbeaten}." if unbeaten else "The fit beats both."
        return f"Held-out error: {self.fit:.3g} ({figures}). {verdict}"


def _error(predicted: np.ndarray, seen: Observations) -> float:
    return float(np.linalg.norm((predicted - seen.densities)[seen.mask]) / np.linalg.norm(seen.densities[seen.mask]))


def _neighbour_blend(game: Game, seen: Observations, times: np.ndarray) -> np.ndarray:
    """The initial density counts as seen. After a cell's last observation, its value is held."""
    order = np.argsort(seen.times, kind="stable")
    known = np.concatenate([[0.0], seen.times[order]]).reshape(-1, *[1] * game.grid.ndim)
    values = np.concatenate([game.initial[None], seen.densities[order]])
    mask = np.concatenate([np.ones((1, *game.grid.shape), bool), seen.mask[order]])
    snapshots = []
    for time in np.maximum(times, 0):
        earlier, later = np.where(mask & (known <= time), known, -1), np.where(mask & (known > time), known, np.inf)
        a, b = (np.take_along_axis(values, k[None], 0)[0] for k in (earlier.argmax(0), later.argmin(0)))
        share = (time - earlier.max(0)) / (later.min(0) - earlier.max(0))
        snapshots.append(a + share * (b - a))
    return np.stack(snapshots)


def constant_map(game: Game, seen: Observations) -> Outcome:
    """The fit of one mobility for all cells. It runs the same compiled code as that of a whole map."""
    unknowns, devices = make_unknowns([game], "mobility", None), Devices(None)
    with without_mesh():
        likelihood = Likelihood.of(unknowns, [seen], None, devices)
        task = Task(likelihood, [seen], None, CosineMobility(modes=1), 0, Checkpoint(None, dict, devices), Progress())
        return GaussNewton(tol=_LEVEL_TOL, correct=False)._run(task)


def score(predicted: np.ndarray, game: Game, seen: Observations, held_out: Observations) -> Scores:
    if not len(held_out.times):
        raise ValueError("held_out has no snapshots, and only densities are scored")
    require_shape("each snapshot in held_out", held_out.densities[0], game.grid.shape)
    if not held_out.densities[held_out.mask].any():
        raise ValueError("held_out is zero wherever it is observed, so it has no relative error")
    ((constant, *_),) = constant_map(game, without_repeats(seen)).predictions
    return Scores(
        fit=_error(predicted, held_out),
        constant=_error(locate(game.grid, held_out.times).of(constant), held_out),
        blend=_error(_neighbour_blend(game, seen, held_out.times), held_out),
    )
