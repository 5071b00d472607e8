"""Whether a sparse matrix has a factor that is worth making. No library here tells that before it allocates one."""

from typing import Any

import numpy as np

_BYTES = 16  # For each entry of a factor.
_HUB = 10  # A node with this many times the root of the size in neighbours is eliminated last, as AMD does.
_FEW = 4  # Neighbours. Eliminating such a node adds hardly any entries.
_WORTH = 0.05  # The least share of the nodes that a round of that must remove.


def _fronts(graph: Any) -> np.ndarray:
    """The entries of each column of the factor, at most, in the reverse order of Cuthill and McKee."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = graph.shape[0]
    usual = np.flatnonzero(np.diff(graph.indptr) <= _HUB * size**0.5)
    if not len(usual):
        return np.full(size, size)
    graph = graph[usual][:, usual] if len(usual) < size else graph
    rank = np.argsort(reverse_cuthill_mckee(graph, True))
    first = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
    return np.cumsum(np.bincount(first, minlength=len(usual)) - 1) + size - len(usual)


def _peeled(graph: Any) -> Any:
    """After eliminating nodes that have few neighbours, none of which is another. Trees and chains vanish so."""
    degrees = np.diff(graph.indptr) - 1
    rank = degrees + np.random.default_rng(0).random(len(degrees))
    gone = (degrees <= _FEW) & (rank == np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1]))
    kept = graph[~gone]
    return (kept[:, ~gone] + kept[:, gone] @ kept[:, gone].T).tocsr()


def fits(matrix: Any, widest: int) -> bool:
    """Whether the factor fits in the free memory, with no dense block larger than `widest`. That bounds its time."""
    if matrix.shape[0] <= widest:
        return True
    import psutil
    import scipy.sparse

    graph = (matrix != 0).tocsr()
    graph, room = (
        graph + graph.T + scipy.sparse.eye_array(graph.shape[0], dtype=bool),
        psutil.virtual_memory().available,
    )
    while (before := graph.shape[0]) > widest:
        if (fronts := _fronts(graph)).max() <= widest and _BYTES * fronts.sum() <= room:
            return True
        if (graph := _peeled(graph)).shape[0] > (1 - _WORTH) * before:
            return False
    return True
