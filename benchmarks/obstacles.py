"""Continuous games on flat ground with sharp obstacles, and their films.

Their data are solves on 128² x 64. An edge spoils the order, so they are not extrapolated.
`python benchmarks/obstacles.py` makes whatever `benchmarks/continuous/` lacks.
"""

import filmed
import jax
import numpy as np
import scipy.ndimage

import monoop_mfg as mfg

import suite

FINER, NOISE = 4, 0.01


def _shape(random, centre):
    """An ellipse or a box, turned by any angle."""
    turn, (a, b), power = np.exp(1j * random.uniform(0, np.pi)), random.uniform(0.09, 0.2, 2), random.choice([2, 50])

    def inside(x, y):
        z = (x - centre[0] + 1j * (y - centre[1])) * turn
        return np.abs(z.real / a) ** power + np.abs(z.imag / b) ** power < 1

    return inside


def drawn(seed):
    """The ends are smooth for an even seed. Of four games, the last two have two obstacles. The contrast is 3 to 10."""
    random = np.random.default_rng(5000 + seed)
    angle, entropy, terminal = random.uniform(0, 2 * np.pi), *10 ** random.uniform((-1.8, -1), (-1.3, -0.5))
    way, contrast = np.array([np.cos(angle), np.sin(angle)]), (3, 10, 7, 5)[seed % 4]
    ends = [(filmed.crowd if seed % 2 else filmed.hill)(random, side * way) for side in (-1, 1)]
    places = [0.22 * side * way[::-1] * (1, -1) for side in ((-1, 1) if seed % 4 > 1 else (0,))]
    shapes = [_shape(random, place + random.uniform(-0.06, 0.06, 2)) for place in places]

    def mobility(x, y):
        return np.where(np.any([inside(x, y) for inside in shapes], 0), 1 / contrast, 1.0)

    return suite.Continuous(*ends, mobility, NOISE, entropy, terminal)


GAMES = {f"obstacle-{seed}": drawn(seed) for seed in (0, 1, 2, 3, 5, 4, 9, 6, 7)}
TUNING, UNSEEN = list(GAMES)[:5], list(GAMES)[5:]


def densities(name):
    if not (path := suite.STORE / f"{name}.npz").exists():
        with jax.enable_x64(True):
            fine = np.asarray(mfg.solve(*GAMES[name].on(FINER * suite.CELLS, 2), tol=1e-5).density)
        coarse = fine[::FINER].reshape(-1, suite.CELLS, FINER, suite.CELLS, FINER).mean((2, 4))
        np.savez(path, densities=coarse.astype(np.float32))
    with np.load(path) as file:
        return file["densities"].astype(float)


def film(name, seed=0):
    return (clean := densities(name)) + np.random.default_rng(seed).normal(0, NOISE, clean.shape)


def judged(name, fit):
    """The spread of log(mobility) in the open, the contrast over the true one, and the share that the interval covers.

    Only cells count whose centres are two cells or more from an edge.
    """
    fine = GAMES[name].on(FINER * suite.CELLS, 2)[1]
    middle = (slice(FINER // 2, None, FINER),) * 2
    free, within = (scipy.ndimage.distance_transform_edt(own)[middle] >= 2 * FINER for own in (fine == 1, fine < 1))
    found, (low, high) = np.log(fit.mobility), np.log(fit.interval(0.9, of="mobility"))
    gap = found - np.log(fine[middle])
    covered = np.abs(gap - np.average(gap, weights=densities(name).mean(0) * (free | within))) <= (high - low) / 2
    contrast = np.exp(gap[free].mean() - gap[within].mean())
    return dict(spread=float(found[free].std()), contrast=float(contrast), covered=float(covered[free | within].mean()))


if __name__ == "__main__":
    for name in GAMES:
        print(f"{name}: densities from {densities(name).min():.2g} to {densities(name).max():.2f}", flush=True)
