"""How well a film is one pattern that a steady current carries along, without spreading or gathering it.

The current is found by optical flow between successive snapshots, and judged on the whole film. It needs no solve.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..data._deposit import smooth
from ..data.scenes._scene import Scene
from ..problem._grid import Grid
from ._current import spreading, waves_on

_BLURS = 4.0, 2.0, 2.0, 1.0, 1.0, 1.0, 0.5, 0.5  # Of each round, in cells. The wide ones find a fast current.
_NOISE = 1e-7  # As in a regression on velocities.
_MOST_FRAMES, _SUBSTEPS = 33, 16  # The second is for half of a film.
_PAD = 4  # Cells beyond each side, within which a cubic spline forgets that it ends.


class Carried(NamedTuple):
    """The `error` is a root mean square, and `still` is that without any current."""

    current: np.ndarray
    error: float
    still: float


class _Film(NamedTuple):
    times: np.ndarray
    frames: np.ndarray
    seen: np.ndarray


def _film_of(scene: Scene) -> _Film:
    """In order of time, with its gaps filled smoothly."""
    own = scene.observations
    kept = np.unique(own.times, return_index=True)[1]
    kept = kept[:: -(-len(kept) // _MOST_FRAMES)]
    frames, seen = np.where(own.mask, own.densities, 0)[kept], 1.0 * own.mask[kept]
    sums, counts = (smooth(each, 1.0, None, scene.game.grid) for each in (frames, seen))
    return _Film(own.times[kept], np.where(seen, frames, sums / np.where(counts > 0, counts, 1)), seen)


def _at(field: np.ndarray, points: np.ndarray, grid: Grid, order: int = 3) -> np.ndarray:
    """`points` are in cells, with their coordinates first."""
    for axis, wraps in enumerate(grid.periodic):
        field = np.pad(field, [(_PAD * (k == axis),) * 2 for k in range(grid.ndim)], "wrap" if wraps else "edge")
    wrapped = [own % n if wraps else own for own, n, wraps in zip(points, grid.shape, grid.periodic, strict=True)]
    return scipy.ndimage.map_coordinates(field, np.add(wrapped, _PAD), order=order, mode="nearest")


def _pulled(film: _Film, current: np.ndarray, durations: np.ndarray, grid: Grid, steps: int) -> list[np.ndarray]:
    """Each frame at the places to which the cells drift in its duration, and whether it was seen there."""
    spans = np.reshape(durations / steps, (-1, *[1] * grid.ndim))

    def move(points: np.ndarray) -> np.ndarray:
        return np.array([spans * _at(own / h, points, grid) for own, h in zip(current, grid.spacing, strict=True)])

    points = np.indices(grid.shape)[:, None] + 0 * spans
    for _ in range(steps):
        points = points + move(points + move(points) / 2)
    sides = zip(points, grid.shape, grid.periodic, strict=True)
    inside = np.all([wraps | (np.abs(own - (n - 1) / 2) <= n / 2) for own, n, wraps in sides], 0)
    values, seen = (
        np.array([_at(frame, points[:, k], grid, order) for k, frame in enumerate(frames)])
        for frames, order in ((film.frames, 3), (film.seen, 1))
    )
    return [values, inside * seen]


def _improved(films: Sequence[_Film], current: np.ndarray, blur: float, waves: np.ndarray, grid: Grid) -> np.ndarray:
    """By a step of Gauss and Newton on the gap between each two snapshots, as seen from the moment between them."""
    slopes, gaps = [], []
    for times, frames, seen in films:
        frames, spans = smooth(frames, blur, None, grid), np.diff(times)
        (before, early), (after, late) = (
            _pulled(_Film(times[part], frames[part], seen[part]), current, side * spans / 2, grid, 1)
            for part, side in ((slice(-1), -1), (slice(1, None), 1))
        )
        middle = ((before + after).T * spans / 2).T
        axes = enumerate(zip(grid.spacing, grid.shape, strict=True))
        slopes.append([early * late * (np.gradient(middle, h, axis=1 + k) if n > 1 else 0) for k, (h, n) in axes])
        gaps.append(early * late * (after - before))
    slope, rows = np.concatenate(slopes, 1).reshape(grid.ndim, -1, current[0].size), waves.reshape(len(waves), -1)
    moments = np.einsum("itc,jtc->ijc", slope, slope)
    pulls = np.einsum("ijc,jc->ic", moments, current.reshape(grid.ndim, -1))
    pulls -= np.sum(slope * np.concatenate(gaps).reshape(slope.shape[1:]), 1)
    matrix = np.block([[rows * own @ rows.T for own in row] for row in moments])
    matrix += spreading(waves, grid, weights := np.trace(moments)) + _NOISE * (weights.sum() or 1) * np.eye(len(matrix))
    return np.tensordot(np.linalg.solve(matrix, np.ravel(pulls @ rows.T)).reshape(grid.ndim, -1), waves, 1)


def _error(films: Sequence[_Film], current: np.ndarray, grid: Grid) -> float:
    """With the pattern that is the mean along each path. It allows for the freedom of that."""
    squares = freedom = 0.0
    for film in films:
        values, seen = _pulled(film, current, since := film.times - np.median(film.times), grid, _SUBSTEPS)
        pattern = np.sum(seen * values, 0) / np.maximum(counts := seen.sum(0), 1e-9)
        still = _Film(film.times, *(np.broadcast_to(own, values.shape) for own in (pattern, 1.0 * (counts > 1))))
        found, known = _pulled(still, current, -since, grid, _SUBSTEPS)
        weights = film.seen * (known > 0.99)
        squares, freedom = squares + np.sum(weights * (found - film.frames) ** 2), freedom + weights.sum()
        freedom -= np.sum(counts > 1)
    return float(np.sqrt(squares / freedom)) if freedom > 0 else np.inf


def best_carried(scenes: Sequence[Scene]) -> Carried:
    grid, films = scenes[0].game.grid, [film for film in map(_film_of, scenes) if len(film.times) > 2]
    current, waves = (none := np.zeros((grid.ndim, *grid.shape))), waves_on(grid)
    for blur in _BLURS if films else ():
        current = _improved(films, current, blur, waves, grid)
    return Carried(current, _error(films, current, grid), _error(films, none, grid))
