"""Tracks as unbroken paths through a window and a box. All agents are handled at once, in one set of rows."""

from typing import NamedTuple

import numpy as np

from ..problem._grid import Grid
from ..problem._limits import require_memory
from ._torus import limits

_LONG_GAP = 10  # In usual intervals. An agent who is unseen for longer, and for a whole time step, has left.
_USUAL_GAPS = 0.995  # The share of the intervals that count as usual. Such a gap may also hide a track's first row.
_JITTER = 0.05  # In cells: the noise of a position that is left unsmoothed.
_STRIDE = 0.5  # In cells: the longest move that is credited to one cell.


class Paths(NamedTuple):
    """Rows in the order of path and time. Between two rows of one path its agent moves in a straight line."""

    agent: np.ndarray
    path: np.ndarray
    times: np.ndarray
    points: np.ndarray

    @property
    def joined(self) -> np.ndarray:
        """Whether each row but the last is on the path of the next."""
        return np.diff(self.path) == 0

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last row of each path."""
        return np.flatnonzero(np.r_[True, ~self.joined]), np.flatnonzero(np.r_[~self.joined, True])

    def rows(self, which: np.ndarray) -> "Paths":
        return Paths(*(column[which] for column in self))

    def cut(self, after: np.ndarray) -> "Paths":
        """Also end a path after these rows, and number the paths from 0."""
        return self._replace(path=np.cumsum(np.r_[False, after | ~self.joined]))

    def with_rows(self, after: np.ndarray, times: np.ndarray) -> "Paths":
        """Add rows at `times`, on the lines that follow the rows `after`."""
        require_memory("following these agents", 200 * (len(self.times) + len(times)), "use fewer cells or steps")
        share = (times - self.times[after]) / (self.times[after + 1] - self.times[after])
        points = self.points[after] + share[:, None] * (self.points[after + 1] - self.points[after])
        new = self.agent[after], self.path[after], times, points
        return Paths(*(np.insert(old, after + 1, more, axis=0) for old, more in zip(self, new, strict=True)))


def _counted(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its count, and the number of each repeat, from 0."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (np.cumsum(counts) - counts)[index]


def _clock(paths: Paths) -> np.ndarray:
    """A time that runs through one path after another."""
    return np.r_[0, np.cumsum(np.where(paths.joined, np.diff(paths.times), np.ptp(paths.times) / len(paths.times)))]


def _at(clock: np.ndarray, values: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(moments, clock, axis) for axis in values.T], 1)


def jitter(paths: Paths) -> float:
    """The noise of a coordinate, from how far each row lies off the line through its neighbours."""
    middle = 1 + np.flatnonzero(paths.joined[:-1] & paths.joined[1:])
    if not len(middle):
        return 0.0
    before, now, after = (paths.rows(middle + shift) for shift in (-1, 0, 1))
    share = ((now.times - before.times) / (after.times - before.times))[:, None]
    off = (now.points - (1 - share) * before.points - share * after.points) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    return float(np.median(np.abs(off)) / 0.6745)  # The median size of a standard normal number.


def _smoothed(paths: Paths, reach: float) -> Paths:
    """Each position's mean over `reach` each way. Near a path's ends, the line through the nearest such means."""
    clock, centre = _clock(paths), paths.points.mean(0)
    first, last = (clock[rows][paths.path] for rows in paths.ends)
    reaches = np.minimum(reach, (last - first) / 3)
    points = paths.points - centre
    area = np.cumsum(np.r_[0 * points[:1], (points[1:] + points[:-1]) / 2 * np.diff(clock)[:, None]], 0)

    def area_until(moments: np.ndarray) -> np.ndarray:
        row = np.clip(np.searchsorted(clock, moments, "right") - 1, 0, None)
        return area[row] + (points[row] + _at(clock, points, moments)) / 2 * (moments - clock[row])[:, None]

    def mean(moments: np.ndarray) -> np.ndarray:
        return (area_until(moments + reaches) - area_until(moments - reaches)) / (2 * widths)

    widths, nearest = np.where(reaches > 0, reaches, 1)[:, None], np.clip(clock, first + reaches, last - reaches)
    own, inner = mean(nearest), mean(nearest + np.sign(nearest - clock) * reaches)
    found = centre + own + (own - inner) * np.abs(nearest - clock)[:, None] / widths
    return paths._replace(points=np.where(reaches[:, None] > 0, found, paths.points))


def _to_window(paths: Paths, start: float, end: float, slack: float) -> Paths:
    """Prolong the paths that miss an end of the window by less than `slack`, as they were heading."""
    for side, edge in enumerate((start, end)):
        clock, own, other = _clock(paths), paths.ends[side], paths.ends[1 - side]
        gap = (paths.times[own] - edge) * (1, -1)[side]
        near = (gap > 0) & (gap < slack)
        own, other, gap = own[near], other[near], gap[near]
        mirrored = clock[own] + np.minimum(gap, np.abs(clock[other] - clock[own])) * (1, -1)[side]
        points = 2 * paths.points[own] - _at(clock, paths.points, mirrored)
        new = paths.agent[own], paths.path[own], np.full(len(own), edge), points
        paths = Paths(*(np.insert(old, own + side, more, axis=0) for old, more in zip(paths, new, strict=True)))
    return paths


def within(paths: Paths, moments: np.ndarray) -> Paths:
    """From the first moment to the last, with a row at each moment that a path spans."""
    following = np.searchsorted(moments, paths.times[:-1], "right")
    after, count = _counted(np.maximum(np.searchsorted(moments, paths.times[1:]) - following, 0) * paths.joined)
    paths = paths.with_rows(after, moments[following[after] + count])
    return paths.rows((paths.times >= moments[0]) & (paths.times <= moments[-1]))


def follow(paths: Paths, moments: np.ndarray, grid: Grid) -> tuple[Paths, np.ndarray]:
    """The parts of `paths` in the box from the first moment to the last, and the agents who are ever outside it then.

    The result has a row at each moment that a path spans, and no move in it is longer than half a cell.
    """
    intervals, step = np.diff(paths.times), moments[1] - moments[0]
    usual, cell = float(np.median(intervals[paths.joined])), min(grid.spacing)
    paths = paths.cut(intervals > max(_LONG_GAP * usual, step))
    slack = min(np.quantile(intervals[paths.joined], _USUAL_GAPS) - usual / 2, max(_LONG_GAP * usual, step))
    if (frames := (jitter(paths) / (_JITTER * cell)) ** 2) > 1:
        paths = _smoothed(paths, min(frames * usual / 2, step))
    paths = within(_to_window(paths, moments[0], moments[-1], float(slack)), moments)
    low, high = limits(grid)
    lengths = np.abs(np.diff(np.clip(paths.points, low, high), axis=0) / grid.spacing).max(1, initial=0)
    parts = np.where(paths.joined, np.maximum(np.ceil(lengths / _STRIDE), 1), 1).astype(int)
    after, count = _counted(parts - 1)
    paths = paths.with_rows(after, paths.times[after] + np.diff(paths.times)[after] * (count + 1) / parts[after])
    inside = np.all((paths.points >= low) & (paths.points <= high), axis=1)
    if not inside.any():
        raise ValueError(f"no agent is ever inside bounds {grid.bounds}")
    return paths.cut(~inside[1:]).rows(inside), np.unique(paths.agent[~inside])
