"""Telling apart crowds that cross one place in different directions. One game has one velocity at each place."""

import numpy as np

from ..problem._grid import Grid
from ._deposit import deposit
from ._paths import Paths

_CELLS, _PERIODS = 8, 4  # Flows are compared in so many cells along each axis, and spans of time.
_GAIN = 0.2  # The share of the moves' squares that a split must explain, beyond what one crowd does.
_ORDERLY = 0.5  # The share that it must explain in all. Agents who wander can be sorted by heading too, to no purpose.
_FEWEST = 5  # Agents in a crowd.
_MOST_SPLITS = 2  # In a row, which allows four crowds.


def _moves(paths: Paths, inside: np.ndarray) -> tuple[np.ndarray, ...]:
    """The agent, period, place and displacement of each move, which takes a path across a cell or to its end."""
    low, side = inside.min(0), np.ptp(inside, axis=0).max()
    places, times = (inside - low) / side, (paths.times - paths.times.min()) / np.ptp(paths.times)
    period = np.minimum(times * _PERIODS, _PERIODS - 1).astype(int)
    box = np.column_stack([period, np.floor(places * _CELLS)])
    marks = np.union1d(np.concatenate(paths.ends), np.flatnonzero(np.diff(box, axis=0).any(1)))
    first, last = (each[paths.path[marks[:-1]] == paths.path[marks[1:]]] for each in (marks[:-1], marks[1:]))
    moves = (paths.points[last] - paths.points[first]) / side
    return paths.agent[first], period[last], places[last], moves, times[last] - times[first]


def _explained(moves: tuple[np.ndarray, ...], members: np.ndarray) -> tuple[float, float]:
    """The part of these agents' squared speeds that one mean velocity a cell explains, and the whole."""
    _, period, places, steps, durations = (column[members[moves[0]]] for column in moves)
    grid = Grid([_CELLS] * places.shape[1], 1, [(0, 1)] * places.shape[1])
    staying, *moved = (deposit(grid, _PERIODS, period, places, amount) for amount in (durations, *steps.T))
    means = np.sum(np.sum(np.square(moved), 0)[staying > 0] / staying[staying > 0])
    return float(means), float(np.sum(steps**2 / durations[:, None]))


def _two_ways(headings: np.ndarray) -> np.ndarray:
    """Which headings are nearer the second of two means."""
    from scipy.cluster.vq import kmeans, vq

    return vq(headings, kmeans(headings, 2, seed=0)[0])[0] > 0  # pyright: ignore


def by_heading(paths: Paths, inside: np.ndarray) -> np.ndarray:
    """For each agent, the number of its crowd. `inside` holds the points, wrapped into the box if it is periodic."""
    first, last = paths.ends
    ways, crowds = paths.points[last] - paths.points[first], np.zeros(len(first), int)
    if not ways.any():
        return crowds
    headings, moves = ways / np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1e-300), _moves(paths, inside)
    for _ in range(_MOST_SPLITS):
        for members in [crowds == number for number in np.unique(crowds)]:
            side = members.copy()
            side[members] = members.sum() >= 2 * _FEWEST and _two_ways(headings[members])
            if min(side.sum(), (members & ~side).sum()) >= _FEWEST:
                (together, whole), parts = _explained(moves, members), (side, members & ~side)
                apart = sum(_explained(moves, part)[0] for part in parts)
                if apart > max(together + _GAIN * whole, _ORDERLY * whole):
                    crowds[side] = crowds.max() + 1
    return crowds
