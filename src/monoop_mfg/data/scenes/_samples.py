"""Who is where in each snapshot of a closed scene, in which all snapshots have one mass."""

from typing import NamedTuple

import numpy as np

from ...problem._limits import require_memory
from .._tracks import Tracks


class Sample(NamedTuple):
    moments: np.ndarray
    snapshot: np.ndarray  # For each point.
    owner: np.ndarray
    points: np.ndarray
    counts: dict[str, int]
    notes: list[str]


def hold_in_place(tracks: Tracks, moments: np.ndarray) -> Sample:
    """Every agent of the window, at every moment. Beyond its track's ends it stands still."""
    paths, (start, end) = tracks._paths, moments[[0, -1]]
    (first, last), present = paths.ends, tracks._overlapping((start, end))
    if len(first) == len(tracks.times) or not paths.joined.any():
        raise ValueError("no id occurs twice, so the ids name no agents: use columns={'id': None} or --column id=")
    first, last = first[present], last[present]
    require_memory("following these agents", 150 * len(first) * len(moments), "use fewer steps")
    each = [slice(a, b + 1) for a, b in zip(first, last, strict=True)]
    points = np.concatenate(
        [np.stack([np.interp(moments, paths.times[k], x) for x in paths.points[k].T], 1) for k in each]
    )
    entering, leaving = int(np.sum(paths.times[first] > start)), int(np.sum(paths.times[last] < end))
    counts = dict(agents=len(first), entering=entering, leaving=leaving, absent=int(np.sum(~present)))
    notes = [
        f"Agents: {len(first)} in the window; {counts['absent']} seen only outside it are left out",
        f"Held in place: {entering} who enter, until they appear; {leaving} who leave, after they vanish",
    ]
    owner, snapshot = np.divmod(np.arange(len(points)), len(moments))
    return Sample(moments, snapshot, owner, points, counts, notes)


def _nearest(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


def gather_points(tracks: Tracks, moments: np.ndarray) -> Sample:
    """Points without ids. If they come in frames, a snapshot is the nearest frame, and else all nearest points."""
    inside = (tracks.times >= moments[0]) & (tracks.times <= moments[-1])
    frames, sizes = np.unique(tracks.times[inside], return_counts=True)
    if len(frames) < 2:
        raise ValueError(f"the window {moments[0]:.10g} to {moments[-1]:.10g} holds points at fewer than two times")
    if framed := np.median(sizes) >= 5:
        moments = frames[np.unique(_nearest(frames, moments))]
        inside = np.isin(tracks.times, moments)
    used, snapshot, sizes = np.unique(_nearest(moments, tracks.times[inside]), return_inverse=True, return_counts=True)
    if len(used) < 2:
        raise ValueError("all points fall into one snapshot: choose a shorter window")
    rises, agents = np.diff(sizes) * framed, round(sizes.mean())
    counts = dict(agents=agents, entering=int(rises[rises > 0].sum()), leaving=int(-rises[rises < 0].sum()))
    rule = "the nearest frame" if framed else "those nearest in time"
    notes = [
        f"Points: {inside.sum()} of {len(inside)} are used; a snapshot is {rule}",
        f"Snapshots of {sizes.min()} to {sizes.max()} points are all scaled to {agents}",
    ]
    notes += ["At least {entering} enter and {leaving} leave".format(**counts)] * bool(framed)
    return Sample(moments[used], snapshot, np.arange(len(snapshot)), tracks.positions[inside], counts, notes)
