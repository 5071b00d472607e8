"""Continuous games with unlike ends, weights and terms, and what a camera makes of them.

Their data come from grids two and three times finer than the film's, as in `suite.py`.
`python benchmarks/filmed.py` makes whatever `benchmarks/continuous/` lacks.
"""

import functools

import numpy as np

import monoop_mfg as mfg

import suite
from problems import random_field
from suite import Continuous, bump, peaks

TERMS = [(), ("congestion",), ("diffusion",), (), ("potential",), ("congestion", "diffusion")]


def hill(random, way):
    """A smooth density that leans one way, with a broad bump."""
    (a, b), (p, q), height = way * random.uniform(0.7, 1.4), random.uniform(-0.3, 0.3, 2), random.uniform(-0.4, 0.6)
    return lambda x, y: np.exp(a * x + b * y + height * bump(x, y, p, q, 0.2) - 0.05)


def crowd(random, way):
    spots = 0.22 * way + random.uniform(-0.14, 0.14, (random.integers(1, 3), 2))
    return peaks(random.uniform(0.15, 0.35), random.uniform(0.09, 0.14), *spots)


def drawn(seed):
    """Six smooth games, one for each entry of `TERMS`, then six peaked ones, and so on."""
    random, peaked = np.random.default_rng(3000 + seed), seed // len(TERMS) % 2
    angle, entropy, terminal = random.uniform(0, 2 * np.pi), *10 ** random.uniform((-2.2, -1), (-1.5, -0.3))
    ends = [(crowd if peaked else hill)(random, side * np.array([np.cos(angle), np.sin(angle)])) for side in (-1, 1)]
    (a, b), height = random.uniform(-0.25, 0.25, 2), random.choice([-1, 1]) * random.uniform(0.02, 0.05)
    terms = dict(
        congestion=random.uniform(0.005, 0.015) if peaked else random.uniform(0.03, 0.08),
        diffusion=random.uniform(0.004, 0.015),
        potential=lambda x, y: (2 if peaked else 1) * height * bump(x, y, a, b, 0.16),
    )
    held = {name: terms[name] for name in TERMS[seed % len(TERMS)]}
    mobility = functools.partial(random_field, seed=100 + seed)
    return Continuous(*ends, mobility, 0.02 if peaked else 0.002, entropy, terminal, **held)


GAMES = {f"film-{seed}": drawn(seed) for seed in range(60)}
TUNING, UNSEEN = list(GAMES)[:48], list(GAMES)[48:]  # Two of their harder films prompted rules: see docs/figures.md.


def terms_of(name):
    return TERMS[list(GAMES).index(name) % len(TERMS)]


def densities(name):
    if not (path := suite.STORE / f"{name}.npz").exists():
        np.savez(path, densities=suite.limit(GAMES[name], 2, (2, 3)).astype(np.float32))
    with np.load(path) as file:
        return file["densities"].astype(float)


CONDITIONS = "light", "noisy", "five", "counts", "gaps", "hidden", "flicker"


def film(name, condition="light", seed=0):
    """17 snapshots with light noise, unless the condition says otherwise.

    They have ten times the noise, are only five, count 20 agents a cell on average, lack a third of their cells at
    random or in one band, or have a gain that varies by a tenth.
    """
    clean, random = densities(name), np.random.default_rng([seed, list(GAMES).index(name)])
    if condition == "counts":
        return random.poisson(20 * np.maximum(clean, 0) / clean.mean()) * clean.mean() / 20
    clean = clean[::4] if condition == "five" else clean
    gains = np.exp(random.normal(0, 0.1, (len(clean), 1, 1))) if condition == "flicker" else 1
    found = gains * clean + random.normal(0, GAMES[name].noise * (10 if condition == "noisy" else 1), clean.shape)
    if condition == "gaps":
        found[random.random(found.shape) < 1 / 3] = np.nan
    if condition == "hidden":
        found[:, :, (first := random.integers(22)) : first + 11] = np.nan
    return found


IMPOSTORS = "shuffled", "wave", "vortex", "fading"


def impostor(kind):
    """A film of no game, with light noise."""
    random, (x, y), t = np.random.default_rng(0), mfg.Grid((32, 32), 16).centres, np.linspace(0, 1, 17)[:, None, None]
    turned = (x + 1j * y) * np.exp(-3j * t * bump(x, y, 0, 0, 0.22))
    films = {
        "shuffled": lambda: random.permutation(densities("film-12")),
        "wave": lambda: 1 + 0.3 * np.sin(2 * np.pi * (2 * x + y - t)),
        "vortex": lambda: 0.5 + 2 * bump(turned.real, turned.imag, 0.2, 0.0, 0.12),
        "fading": lambda: 1 + np.exp(-2 * t) * (np.cos(2 * np.pi * x) * np.cos(np.pi * y + np.pi / 2)) / 2,
    }
    return films[kind]() + random.normal(0, 0.005, (17, 32, 32))


def told(name, condition="light", seed=0):
    """The true game, and the same film as its observations."""
    found = film(name, condition, seed)
    seen = mfg.Observations(np.linspace(0, 1, len(found)), found, ~np.isnan(found), counted=condition == "counts")
    return GAMES[name].on(suite.CELLS, 2)[0], seen


def judged(name, fit):
    """The error of log(mobility) and that of a constant, and the share that the 90 % interval covers.

    All are weighted by the mass, and come after the best common factor.
    """
    mass, truth = densities(name).mean(0), np.log(GAMES[name].on(suite.CELLS, 2)[1])

    def centred(field):
        return field - np.average(field, weights=mass)

    def size(field):
        return float(np.sqrt(np.average(centred(field) ** 2, weights=mass)))

    gap, (low, high) = np.log(fit.mobility) - truth, np.log(fit.interval(0.9, of="mobility"))
    covered = np.average(np.abs(centred(gap)) <= (high - low) / 2, weights=mass)
    factor = float(np.exp(np.average(gap, weights=mass)))
    return dict(error=size(gap), constant=size(truth), covered=float(covered), factor=factor)


if __name__ == "__main__":
    for name in GAMES:
        print(f"{name}: densities up to {densities(name).max():.2f}", flush=True)
