"""How far each observation is trusted near an edge of the map.

There the grid's error is of first order, and can be a hundred times the noise. No second grid would tell it, since
the edge's place within a cell is not known. So it is read from the residuals, and counted as further noise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

from ..problem._grid import Grid
from ..problem._resample import blurred, side_rules, steepness
from ._channels import Channel
from ._likelihood import Likelihood, Point

_STEEP = 0.3  # The range of log(mobility) among a cell and its neighbours from which it is at an edge.
_BENT = 0.04  # Or its distance from a blur over one cell, which shows a lower edge too.
_REACH = 4  # In cells: how far from there the error is felt.
_WIDTHS = 2.0, 1.0  # In snapshots and in cells, over which the residuals' variance is taken.
_CHANCE = 1.5  # The factor by which noise alone makes such a variance exceed the usual one.
_LASTING = 8.0  # The excess counts so many times, as it is alike in about so many snapshots.
_LEAST = 1e-5  # Even beside exact data, something must say where the edge is.


def _trust(channel: Channel, plain: np.ndarray, near: np.ndarray, grid: Grid) -> np.ndarray:
    seen, predicted = channel.weights > 0, plain if channel.camera is None else channel.camera(plain)
    losses = np.where(seen, channel.weights * np.asarray(channel.misfit(*jnp.array([predicted, channel.observed]))), 0)
    widths = [_WIDTHS[0], *[0] * (seen.ndim - grid.ndim - 1), *[_WIDTHS[1]] * grid.ndim]
    modes: Any = ["reflect"] * (seen.ndim - grid.ndim) + side_rules(grid.periodic)
    sums, counts = (scipy.ndimage.gaussian_filter(1.0 * each, widths, mode=modes) for each in (losses, seen))
    variance = sums / np.where(counts > 0, counts, 1)
    usual = np.median(variance[seen]) or 1
    return np.maximum(1 / (1 + _LASTING * near * np.maximum(variance / usual - _CHANCE, 0)), _LEAST)


def with_trust(likelihood: Likelihood, point: Point) -> list[Any]:
    """Starts at `point`, with less weight on what its map's edges spoil."""
    grid = likelihood.games[0].grid
    field, periodic = point.fields[0], grid.periodic
    steep = (steepness(field, periodic) > _STEEP) | (np.abs(field - blurred(field, 1.0, periodic)) > _BENT)
    near = scipy.ndimage.maximum_filter(steep, 2 * _REACH - 1, mode=side_rules(grid.periodic))

    def work(index: int) -> list[np.ndarray]:
        channels, found = jax.device_get(likelihood.instances[index].channels), likelihood.seen(index, point)[0]
        return [_trust(channels[kind], found[kind], near, grid) for kind in sorted(channels)]

    def weights(index: int, kind: str, old: np.ndarray) -> np.ndarray:
        return np.max(old) * trusts[index][sorted(likelihood.instances[index].channels).index(kind)]

    trusts = likelihood.each(work)
    return likelihood.rebalanced(point, weights)
