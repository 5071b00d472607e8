"""Judging maps by agents that they have not seen, and by each other."""

from collections.abc import Sequence

import numpy as np

from ..data._deposit import smooth
from ..game._game import Game
from ..problem._observations import Vectors

_FEWEST_AGENTS = 20  # With fewer, two halves can agree by chance.
_BETTER = 0.99  # The share of another's error below which a prediction beats it.
_UNEXPLAINED = 0.85  # Beyond this error, hardly any of the movement is predicted. Standing still has 1.
_LEAST_AGREEMENT = 0.6  # Two halves that correlate by less leave a quarter of the whole map's variance to chance.
_MOST_SCATTER = 0.8  # Its estimate is rough, so a share of the movement always remains to be explained.
_FIELD_WIDTH = 1.0  # In cells, of the mean velocity field's smoothing.


def velocity_error(predicted: Sequence[np.ndarray], seen: Sequence[Vectors], scatter: float = 0.0) -> float:
    """The relative L2 error over the agents' time, with the sum of squares `scatter` taken off both sides."""
    squares = [
        [np.sum(each.weights[:, None] * field**2) for field in (found - each.values, each.values)]
        for found, each in zip(predicted, seen, strict=True)
    ]
    errors, sizes = np.sum(squares, 0) - scatter
    return float(np.sqrt(np.maximum(errors, 0) / sizes)) if sizes > 0 else np.inf


def scatter(first: Sequence[Vectors], second: Sequence[Vectors]) -> float:
    """The part of two halves' sum of squares that is chance, as their difference shows where both have been."""
    squares, occupied = [], 0
    for a, b in zip(first, second, strict=True):
        both, occupied = a.weights * b.weights > 0, occupied + np.sum(a.weights > 0) + np.sum(b.weights > 0)
        squares += list(np.sum((a.values - b.values) ** 2, 1)[both] / (1 / a.weights[both] + 1 / b.weights[both]))
    power = sum(np.sum(each.weights[:, None] * each.values**2) for each in (*first, *second))
    return float(min(occupied * np.mean(squares or [0]), _MOST_SCATTER * power))


def mean_field(seen: Sequence[Vectors], game: Game) -> np.ndarray:
    """At each place, the mean velocity of all who passed nearby."""
    each = [np.concatenate([own.weights.sum(0)[None], np.sum(own.weights[:, None] * own.values, 0)]) for own in seen]
    sums = np.sum(each, 0)
    weight, *moved = smooth(sums, _FIELD_WIDTH, None if game.walls is None else np.asarray(game.walls), game.grid)
    return np.array(moved) / np.where(weight > 0, weight, 1)


def traffic_map(seen: Sequence[Vectors]) -> np.ndarray:
    """How far all agents moved within each cell, up to a factor."""
    return np.sum([np.sum(each.weights * np.linalg.norm(each.values, axis=1), 0) for each in seen], 0)


def centred(field: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return field - np.average(field, weights=weights)


def size(field: np.ndarray, weights: np.ndarray) -> float:
    return float(np.sqrt(np.average(field**2, weights=weights)))


def agreement(maps: Sequence[np.ndarray], weights: np.ndarray) -> float:
    """The weighted correlation of two maps. It is 0 if either is flat where it counts."""
    if not weights.any():
        return 0.0
    first, second = (np.ravel(centred(field, weights) * np.sqrt(1.0 * weights)) for field in maps)
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def beats(error: float, other: float) -> bool:
    return bool(error < _BETTER * other)


def disagree(correlation: float) -> bool:
    return bool(correlation < _LEAST_AGREEMENT)


def aimless(error: float) -> bool:
    return not error < _UNEXPLAINED


def too_few(agents: int) -> list[str]:
    return [f"{agents} agents are too few"] * (agents < _FEWEST_AGENTS)


def only_wandering(error: float, without_drift: float) -> list[str]:
    return ["diffusion alone predicts the agents about as well"] * aimless(
        error / without_drift if without_drift else 1.0
    )


def doubts(error: float, constant: float, correlation: float) -> list[str]:
    found = {
        "the game predicts little of how unseen agents move": aimless(error),
        "it predicts unseen agents no better than a constant map": not beats(error, constant),
        "two halves of the agents give maps that disagree": disagree(correlation),
    }
    return [text for text, holds in found.items() if holds]


def headline(reasons: Sequence[str]) -> str:
    return f"DO NOT TRUST THIS MAP: {'; '.join(reasons)}."
