"""Agents on an even floor, who only slow each other or only drift."""

import dataclasses

import agents
import filmed
import numpy as np

import monoop_mfg as mfg
from monoop_mfg import terms

import suite


class Crowded(suite.Continuous):
    """Its `congestion` holds the scale and the power of its crowding."""

    def on(self, cells, order):
        game, mobility = suite.Continuous(*self)._replace(congestion=0.0).on(cells, order)
        return dataclasses.replace(game, terms=[terms.Crowding(*self.congestion)]), mobility


def crowded(seed):
    random = np.random.default_rng(6000 + seed)
    way = np.array([np.cos(angle := random.uniform(0, 2 * np.pi)), np.sin(angle)])
    ends = [filmed.crowd(random, side * way) for side in (-1, 1)]
    slowing = random.uniform(1.5, 5), random.uniform(0.8, 2)
    return Crowded(*ends, lambda x, y: 1.0 + 0 * x, 0.01, random.uniform(0.01, 0.04), 1.0, slowing)


CROWDED = {f"crowded-{seed}": crowded(seed) for seed in range(11)}  # The rules were chosen on the first seven.
agents.GAMES |= {name: (game, None) for name, game in CROWDED.items()}


def current(seed):
    """A uniform one, one with waves and eddies, or one that also gathers and spreads: a function of the points."""
    random = np.random.default_rng(7000 + seed)
    steady, waves, phases = random.normal(0, 0.3, 2), random.normal(0, 4, (3, 2)), random.uniform(0, 7, 3)
    ways = waves[:, ::-1] * (1, -1) + (seed % 3 == 2) * waves / 2
    return lambda points: steady + (seed % 3 > 0) * 0.03 * np.cos(points @ waves.T + phases) @ ways


def drifters(seed, count=1000, diffusion=0.0):
    """A cloud that the current carries, seen in 49 frames."""
    random, velocity, step = np.random.default_rng([seed, count]), current(seed), 1 / 48
    points = [random.normal(0, 0.12, (count, 2))]
    for _ in range(48):
        moved = step * velocity(points[-1] + step / 2 * velocity(points[-1]))
        points.append(points[-1] + moved + random.normal(0, (2 * diffusion * step) ** 0.5, moved.shape))
    return mfg.Tracks(np.tile(range(count), 49), np.repeat(np.arange(49) * step, count), np.concatenate(points))


def slick(seed, noise=0.01):
    """A film of a patch that the current carries: 13 snapshots of 24² cells. Two seeds in three keep its area."""
    velocity, step, frames = current(seed), -1 / 96, []
    points = np.moveaxis(mfg.Grid((24, 24), 1, bounds=[(-0.8, 0.8)] * 2).centres, 0, -1)
    for _ in range(97):
        frames.append(5 * np.exp(-np.sum(points**2, -1) / (2 * 0.15**2)))
        points = points + step * velocity(points + step / 2 * velocity(points))
    return frames[::8] + np.random.default_rng(seed).normal(0, noise, (13, 24, 24))
