"""Rows that give one agent two places at one time."""

from typing import NamedTuple

import numpy as np

from ._sheet import Sheet

_FAR = 10  # Times the way that the fastest agents make in one tick of the clock.
_FAST = 0.95  # The share of the moves that are slower than those.


class Merged(NamedTuple):
    """The rows to keep, the positions, and the error to raise when the agents are followed, if any."""

    kept: np.ndarray | slice
    positions: np.ndarray
    clash: str | None = None


def _repeat(keys: np.ndarray) -> bool:
    if keys.max() > 32 * len(keys):
        return not np.diff(np.sort(keys)).all()
    taken = np.zeros(keys.max() + 1, bool)
    taken[keys] = True
    return bool(np.count_nonzero(taken) < len(keys))


def _tick(times: np.ndarray) -> float:
    """The resolution of the clock, down to a millisecond."""
    return float(np.gcd.reduce(np.round(1000 * (times - times.min())).astype(np.int64))) / 1000


def merge(
    sheet: Sheet, agents: np.ndarray, ids: np.ndarray, times: np.ndarray, positions: np.ndarray, *, coarse: bool
) -> Merged:
    """If the times may be `coarse`, such rows become their mean, unless they lie too far apart for that."""
    import pandas as pd

    moments, distinct = pd.factorize(times)
    if not _repeat(keys := agents.astype(np.int64, copy=False) * len(distinct) + moments):
        return Merged(slice(None), positions)
    order = np.lexsort((times, agents))
    waits, ways = np.diff(times[order]), np.linalg.norm(np.diff(positions[order], axis=0), axis=1)
    joined = np.diff(agents[order]) == 0
    torn, moving = joined & (waits == 0) & (ways > 0), joined & (waits > 0)
    reach = _FAR * _tick(times) * np.quantile(ways[moving] / waits[moving], _FAST) if coarse and moving.any() else 0
    if (far := torn & (ways > reach)).any():
        first, second = order[np.argmax(far) :][:2]
        when = "one time" if coarse else f"time {times[first]:.10g}"
        where = f"{sheet.source}, {sheet.place}s {sheet.lines[first]} and {sheet.lines[second]}"
        clash = f"{where}: agent {ids[first]} is in two places at {when}, {ways[far][0]:.3g} apart"
        sheet.warnings.append(f"WARNING: {clash}")
        return Merged(slice(None), positions, f"{clash}. Mend the rows, name another id, or ignore ids by --column id=")
    if not torn.any():
        return Merged(slice(None), positions)
    _, firsts, group, sizes = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    means = np.stack([np.bincount(group, axis) / sizes for axis in positions.T], 1)
    line = sheet.lines[order[1:][torn]].min()
    count = len(keys) - len(firsts)
    sheet.warnings.append(f"Merged: {count} row(s) with another of the same agent and time, first {sheet.place} {line}")
    return Merged(np.sort(firsts), means[group])
