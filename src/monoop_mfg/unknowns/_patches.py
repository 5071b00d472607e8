"""Joining a map's cells into patches within which it hardly varies."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ._spectra import Box

_AT_ONCE = 0.3  # The share of the surplus patches that one pass may join. With more, the order matters too little.


def faces(box: Box) -> np.ndarray:
    """The flat indices of the two cells beside each face, as two rows."""
    cells, found = np.arange(np.prod(box.shape)).reshape(box.shape), []
    for axis, wraps in enumerate(box.periodic):
        pairs = np.moveaxis(np.stack([cells, np.roll(cells, -1, axis)]), axis + 1, 1)
        found.append((pairs if wraps else pairs[:, :-1]).reshape(2, -1))
    return np.concatenate(found, 1)


def means(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(labels, values) / np.bincount(labels)


def patches(features: np.ndarray, pairs: np.ndarray, count: int) -> np.ndarray:
    """The number of each cell's patch, by Ward's rule among neighbours. Each row of `features` is a flat map."""
    labels = np.arange(features.shape[1])
    while (surplus := labels.max() + 1 - count) > 0:
        sizes, centres = np.bincount(labels), np.array([means(labels, row) for row in features])
        first, second = pairs = pairs[:, pairs[0] != pairs[1]]
        costs = np.sum((centres[:, first] - centres[:, second]) ** 2, 0) / (1 / sizes[first] + 1 / sizes[second])
        # Ties are broken at random, or only one pair of a flat map would be each other's nearest.
        ranks = np.argsort(np.lexsort((np.random.default_rng(0).random(len(costs)), costs.astype(np.float32))))
        np.minimum.at(best := np.full(len(sizes), len(ranks)), pairs.ravel(), np.tile(ranks, 2))
        most = int(np.ceil(_AT_ONCE * surplus))
        chosen = (best[first] == ranks) & (best[second] == ranks) & (ranks <= np.sort(best)[2 * most - 2])
        links = scipy.sparse.coo_array((np.ones(chosen.sum()), pairs[:, chosen]), (len(sizes),) * 2)
        joined = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        labels, pairs = joined[labels], joined[pairs]
    return labels
