"""Games with drift, grain, kernels, exits and growth whose continuous equilibria are known."""

import numpy as np
import scipy.stats

import monoop_mfg as mfg
from monoop_mfg import terms

from games import grain
from problems import relative_error

PULL, WIDTH = 0.5, 0.07


def gaussian(grid, mean, spread):
    """Cell means of the crowd `mean + spread @ z`, for standard normal `z`."""
    (nodes, weights), law = np.polynomial.legendre.leggauss(4), scipy.stats.multivariate_normal(mean, spread @ spread.T)
    places = np.reshape(np.meshgrid(*[range(4)] * grid.ndim), (grid.ndim, -1)).T
    points = np.moveaxis(grid.centres, 0, -1)
    return sum(weights[k].prod() * law.pdf(points + nodes[k] * grid.spacing / 2) for k in places) / 2**grid.ndim


def homeward(cells, ndim, drift=None, tensor=None):
    """Under the final cost `PULL |x - home|² / 2`, agents go straight. It returns the game, its film and its cost."""
    grid, plain = mfg.Grid((cells,) * ndim, cells // 4, order=2), np.eye(ndim)
    start, home = np.array([-0.1, 0.05][:ndim]), np.array([0.3, -0.2][:ndim])
    wind, C = np.zeros(ndim) if drift is None else np.array(drift), plain if tensor is None else tensor
    shrink = np.linalg.inv(plain + PULL * C)
    end, gap = shrink @ (start + wind + PULL * C @ home), start + wind - home
    film = np.array(
        [gaussian(grid, start + t * (end - start), WIDTH * (plain + t * (shrink - plain))) for t in grid.times]
    )
    parts = [terms.FinalCost(PULL * np.sum((np.moveaxis(grid.centres, 0, -1) - home) ** 2, -1) / 2)]
    parts += [terms.Drift(wind)] * (drift is not None) + [terms.Anisotropy(C)] * (tensor is not None)
    cost = PULL / 2 * (gap @ shrink @ gap + WIDTH**2 * np.trace(shrink))
    return mfg.Game(grid, film[0], entropy=0.0, terms=parts), film, cost


def drift(cells):
    return homeward(cells, 1, drift=[0.15])


def tensor(cells):
    return homeward(cells, 2, drift=[-0.05, 0.1], tensor=grain(0.6, 4.0, 2))


def kernel(cells, strength=0.5):
    """The kernel `-strength |x - y|² / 2` drives the crowd apart."""
    grid, rate = mfg.Grid((cells,), cells // 4, order=2), strength**0.5
    widths = WIDTH * np.cos(rate * (1 - grid.times)) / np.cos(rate)
    film = np.array([gaussian(grid, [0.02], np.array([[width]])) for width in widths])
    term = terms.Interaction(lambda offset: -strength * offset @ offset / 2)
    return mfg.Game(grid, film[0], entropy=0.0, terms=[term]), film, -(WIDTH**2) * rate * np.tan(rate) / 2


def growth(cells, first=0.5, last=4.0, ease=3.0):
    grid = mfg.Grid((4,), cells // 4, order=2)
    film = np.outer((first**0.5 + grid.times * (last**0.5 - first**0.5)) ** 2, np.ones(4))
    game = mfg.Game(grid, film[0], film[-1], 0.0, np.inf, terms=[terms.Growth(ease)])
    return game, film, 2 * (last**0.5 - first**0.5) ** 2 / ease


def exit(cells):
    """An even crowd on [0, 1] pays 1 until it leaves at 0. Those within 1 / √2 do, at the speed √2. So it has jumps."""
    grid, reach = mfg.Grid((cells + 1,), cells // 2, bounds=[(-1 / cells, 1)], order=2), 2**-0.5
    edges = np.maximum(np.linspace(-1 / cells, 1, cells + 2), 0)
    below = np.minimum(edges, np.maximum(reach - grid.times / reach, 0)[:, None]) + np.maximum(edges - reach, 0)
    film, door = np.diff(below) * cells, terms.Exits(np.arange(cells + 1) == 0)
    return mfg.Game(grid, film[0], entropy=0.0, potential=np.ones(cells + 1), terms=[door]), film, 1 - reach / 2


def errors(case, cells):
    """The relative ones of the density and of the cost. An exit sheds stripes, so there the mass below x counts."""
    game, film, cost = case(cells)
    found = mfg.solve(game, 1.0, tol={growth: 1e-9, kernel: 1e-5}.get(case, 1e-4))
    seen = (np.cumsum(each, 1) if case is exit else each for each in (found.density, film))
    return relative_error(*seen), abs(float(found.cost) / cost - 1)
