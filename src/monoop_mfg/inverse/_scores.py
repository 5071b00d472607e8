"""Judging a fit by snapshots that it has not seen."""

import dataclasses

import jax
import numpy as np
import scipy.optimize

from ..discrete._moments import locate
from ..forward._solve import solve
from ..problem._checks import require_shape
from ..problem._game import Game
from ..problem._observations import Observations
from ..unknowns._unknowns import typical_mobility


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
    mask = np.concatenate([np.ones_like(seen.mask[:1]), seen.mask[order]])
    snapshots = []
    for time in np.maximum(times, 0):
        earlier, later = np.where(mask & (known <= time), known, -1), np.where(mask & (known > time), known, np.inf)
        a, b = (np.take_along_axis(values, k[None], 0)[0] for k in (earlier.argmax(0), later.argmin(0)))
        share = (time - earlier.max(0)) / (later.min(0) - earlier.max(0))
        snapshots.append(a + share * (b - a))
    return np.stack(snapshots)


def _constant_map(game: Game, seen: Observations, times: np.ndarray) -> np.ndarray:
    typical, least = typical_mobility([game]), np.inf
    latest = best = None

    def misfit(log_factor: float) -> float:
        nonlocal latest, best, least
        with jax.enable_x64(True):
            found = solve(game, typical * np.exp(log_factor), tol=1e-4, start=latest, throw=False)
        if not found.converged:
            return 1e6
        error = _error(locate(game.grid, seen.times).of(np.asarray(found.density)), seen)
        latest = found
        if error < least:
            best, least = found, error
        return error

    scan = [0.0, 1.5, 3.0, 4.5, -1.5, -3.0, -4.5]
    middle = scan[int(np.argmin([misfit(log_factor) for log_factor in scan]))]
    scipy.optimize.minimize_scalar(misfit, bounds=(middle - 1.5, middle + 1.5), options={"xatol": 0.02})
    if best is None:
        raise RuntimeError("the game could not be solved under any constant mobility")
    return locate(game.grid, times).of(np.asarray(best.density))


def score(predicted: np.ndarray, game: Game, seen: Observations, held_out: Observations) -> Scores:
    require_shape("each snapshot in held_out", held_out.densities[0], game.grid.shape)
    if not held_out.densities[held_out.mask].any():
        raise ValueError("held_out is zero wherever it is observed, so it has no relative error")
    return Scores(
        fit=_error(predicted, held_out),
        constant=_error(_constant_map(game, seen, held_out.times), held_out),
        blend=_error(_neighbour_blend(game, seen, held_out.times), held_out),
    )
