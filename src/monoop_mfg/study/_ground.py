"""Whether a map shows the ground, and what its numbers mean."""

from collections.abc import Sequence

import numpy as np

from ..data.scenes._scene import Scene
from ..inverse._fit import Fit
from ..problem._resample import steepness
from . import _verdict
from ._guess import FLAT, Guess, seen_densities

EVEN = 0.1  # The spread of log(mobility) up to which ground counts as even.
_FOLLOWING = 0.55  # The correlation from which a map follows the crowd. A queue's has 0.6 to 0.9.
_MILD = 0.5  # The spread up to which a map is no stronger than usual ground.
_LAGGING = 0.35  # The same for the agents' pace. With crowding it is about 0.7, and without it up to 0.15.
_STEEP = 0.8  # The range of log(mobility) among a cell and its neighbours at which cosines may be straining at an edge.
_JUMP, _LEAST_LINE = 0.1, 6  # The least of an edge: in log(mobility), and in faces along each of its directions.
_LOST = 0.05  # The range of a film's mass, as a share of it, from which agents may come or go.
_FULL, _PACKED = 0.85, 0.35  # If the second share of the mass is denser than the first of the peak, it is level on top.
_WRONG = 0.3  # The relative error of the densities, beyond chance, from which a game's crowd is not the one seen.

CURRENT = "a steady current explains the data as well as any map, so they may say nothing of the ground"


def spread(fit: Fit, weights: np.ndarray) -> float:
    """That of log(mobility). It is 0 if that was not sought, or is more than one map."""
    if "mobility" not in fit.unknown or fit.mobility.shape != weights.shape:
        return 0.0
    return _verdict.size(_verdict.centred(np.log(fit.mobility), weights), weights)


def following(fit: Fit, scenes: Sequence[Scene], weights: np.ndarray) -> float | None:
    """The correlation of an uneven log map with the crowd's density, if that is strongly negative.

    The density counts in two ways: as the mean over time, and as that which those who were there had around them.
    """
    if spread(fit, weights) <= EVEN:
        return None
    seen = seen_densities(scenes)
    mean = np.maximum(seen.mean(0), seen.mean() / seen.size)
    found = min(_verdict.agreement([np.log(fit.mobility), own], weights) for own in (np.mean(seen**2, 0) / mean, mean))
    return found if found < -_FOLLOWING else None


def lags_where_dense(flat: Fit) -> bool:
    """Whether agents fall behind the game on even ground, the more the denser its crowd is."""
    rows = []
    for k, seen in enumerate(own.velocities for own in flat.observations if own.velocities is not None):
        squares = np.sum((found := flat.predict_velocities(seen.times, k)) ** 2, 1)
        pace = np.sum(seen.values * found, 1) / np.where(squares > 0, squares, 1)
        rows.append(np.reshape([pace, flat.predict(seen.times, k), seen.weights * squares], (3, -1)))
    pace, density, weights = np.concatenate(rows, 1)
    return _verdict.agreement([pace, density], weights) < -_LAGGING


def shows_crowd(fit: Fit, scenes: Sequence[Scene], weights: np.ndarray) -> list[str]:
    """A crowd gathers on slow ground too. So of a mild map, most must follow it."""
    correlation = following(fit, scenes, weights)
    if correlation is None or (spread(fit, weights) < _MILD and correlation**2 < 0.5):
        return []
    said = "the map shows the crowd, not the ground: it is low where the crowd was dense (their correlation is {:.2f})"
    return [said.format(correlation)]


def is_steep(fit: Fit, weights: np.ndarray) -> bool:
    """Where the crowd comes."""
    return spread(fit, weights) > EVEN and bool(
        steepness(np.log(fit.mobility), fit.grid.periodic)[weights > weights.mean() / 2].max() > _STEEP
    )


def has_edges(fit: Fit) -> bool:
    """Whether the map jumps somewhere: across a face, by more than across the faces before and after it together."""
    if "mobility" not in fit.unknown:
        return False
    jumps = [np.abs(np.diff(np.moveaxis(np.log(fit.mobility), axis, 0), axis=0)) for axis in range(-fit.grid.ndim, 0)]
    count = sum(np.sum(own[1:-1] > own[2:] + own[:-2] + _JUMP) for own in jumps)
    return bool(count >= _LEAST_LINE ** (fit.grid.ndim - 1))


def loses_mass(scenes: Sequence[Scene]) -> bool:
    """Or gains it, more steadily than a camera flickers."""

    def steady(scene: Scene) -> bool:
        seen = scene.observations
        space = tuple(range(1, seen.mask.ndim))
        means = (seen_densities([scene]).sum(space) / np.maximum(seen.mask.sum(space), 1))[seen.mask.any(space)]
        return bool(np.ptp(means) > _LOST * means.mean() and np.sum(np.diff(means) ** 2) < len(means) * means.var())

    return any(map(steady, scenes))


def is_packed(scenes: Sequence[Scene]) -> bool:
    """Whether much of an uneven crowd is about as dense as any. Of a Gaussian one, 15 % is."""
    seen = seen_densities(scenes)
    full = seen > _FULL * seen.max()
    return bool(seen[full].sum() > _PACKED * seen.sum() and np.sum(seen**2) / seen.sum() > 2 * seen.mean())


def density_misfit(fit: Fit, scenes: Sequence[Scene], halves: Sequence[Sequence[Scene]]) -> tuple[str, list[str]]:
    """A note and any doubt on the densities of counted agents, which were not fitted. Halves show what is chance."""
    seen, (first, second) = seen_densities(scenes), map(seen_densities, halves)
    found = np.concatenate([fit.predict(scene.observations.times, k) for k, scene in enumerate(scenes)])
    error, chance = (np.linalg.norm(gap) / np.linalg.norm(seen) for gap in (found - seen, first - second))
    peak = f"{found.max() / seen.max():.2g} times the observed"
    note = f"Error of the predicted densities: {error:.2g} (by chance: {chance:.2g}); they peak at {peak}"
    doubt = f"the predicted densities are {error:.0%} off, and peak at {peak}"
    return note, [doubt] * bool(error > np.hypot(_WRONG, 2 * chance))


def passed(guess: Guess, usual: str) -> str:
    if guess.model is not FLAT:
        return usual
    names = " and ".join(term.name for term in guess.terms)
    return f"The ground is even, as far as these data show: with {names}, no map explains them better."


def meaning(fit: Fit, weights: np.ndarray) -> list[str]:
    if "mobility" not in fit.unknown or fit.mobility.shape != weights.shape:
        return []
    size = spread(fit, weights)
    said = "The mobility is the ease of moving: under the same pull, agents go twice as fast where it is twice as high"
    varies = f"Where they move, its logarithm has a spread of {size:.2f}: a factor of {np.exp(size):.2f} either way"
    return [said, *[varies] * bool(np.ptp(fit.mobility) > 1e-9 * fit.mobility.max())]
