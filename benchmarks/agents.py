"""Agents who play a continuous game exactly, and how far a map is from theirs.

The game is solved on 96² x 48 at order 2. Agents are drawn from its initial density and its source, move by its
velocity with the midpoint rule, and leave at the rate of its sink. They are seen in 97 frames. In a game with
diffusion they also take random steps.
"""

import dataclasses
import functools

import jax
import numpy as np
import scipy.ndimage

import monoop_mfg as mfg

import suite
from common import RESULTS
from problems import random_field
from suite import bump, peaks

FINE, FRAMES = 96, 96


def stream(seed):
    """A crowd that enters in one place and leaves in another, all the time. It is a game and its source's map."""
    random = np.random.default_rng(2000 + seed)
    angle = random.uniform(0, 2 * np.pi)
    door = 0.3 * np.array([np.cos(angle), np.sin(angle)])
    crowd = peaks(0.15, 0.17, -door / 2, door / 2)
    game = suite.Continuous(crowd, crowd, functools.partial(random_field, seed=100 + seed), 0.0, 0.03, 0.3)
    return game, lambda x, y: 13 * (bump(x, y, *-door, 0.09) - bump(x, y, *door, 0.09))


# The rules of the command were chosen on the first four. The others are only reported on.
CHOSEN_ON = {name: (suite.GAMES[name], None) for name in ("pair", "ford", "valley")} | {"stream-0": stream(0)}
UNSEEN = {name: (suite.UNSEEN[name], None) for name in ("random-1", "random-3", "random-2")} | {"stream-1": stream(1)}
WANDERING = {name: (game, None) for name, game in suite.WANDERING.items()}
GAMES = CHOSEN_ON | UNSEEN | WANDERING


def played(name, cells=FINE):
    """The densities, the velocities through each axis's faces, and the source."""
    continuous, source = GAMES[name]
    game, mobility = continuous.on(cells, 2)
    source = np.zeros(game.grid.shape) if source is None else source(*game.grid.centres)
    if not (path := RESULTS / f"agents-{name}-{cells}.npz").exists():
        game = dataclasses.replace(game, source=np.broadcast_to(source, (game.grid.steps, cells, cells)))
        with jax.enable_x64(True):
            found = mfg.solve(game, mobility, tol=1e-6)
        RESULTS.mkdir(exist_ok=True)
        np.savez(path, density=found.density, flux=found.flux)
    with np.load(path) as file:
        density, flux = file["density"], file["flux"]
    middle, faces = (density[1:] + density[:-1]) / 2, []
    for axis in (1, 2):
        up, down, mass = (np.moveaxis(a, axis, 0) for a in (flux[:, axis - 1, 0], flux[:, axis - 1, 1], middle))
        inner = 2 * (up[:-1] + down[1:]) / (mass[:-1] + mass[1:])
        faces.append(np.moveaxis(np.pad(inner, ((1, 1), (0, 0), (0, 0))), 0, axis))
    return density, faces, source


def simulate(name, agents, seed=0, noise=0.0, missing=0.0, cells=FINE):
    """Tracks of so many agents in all. `noise` is that of a position, and `missing` the share of lost sightings."""
    (density, faces, source), random = played(name, cells), np.random.default_rng([seed, agents])

    def read(field, time, points, shift=(0, 0), first=0.0):
        places = [np.full(len(points), time * (len(density) - 1) - first), *((points + 0.5) * cells - 0.5 + shift).T]
        return scipy.ndimage.map_coordinates(field, places, order=1, mode="nearest")

    def velocity(time, points):
        return np.stack([read(face, time, points, np.eye(2)[k] / 2, 0.5) for k, face in enumerate(faces)], 1)

    masses = np.stack([density[0], np.maximum(source, 0)])
    late, *cell = np.unravel_index(random.choice(masses.size, agents, p=masses.ravel() / masses.sum()), masses.shape)
    points = (np.stack(cell, 1) + random.random((agents, 2))) / cells - 0.5
    born, gone, rows, step = late * random.integers(1, FRAMES + 1, agents), np.zeros(agents, bool), [], 1 / FRAMES
    for frame in range(FRAMES + 1):
        here, time = np.flatnonzero((born <= frame) & ~gone), frame * step
        rows.append(np.column_stack([here, np.full(len(here), time), now := points[here]]))
        points[here] = now + step * velocity(time + step / 2, now + step / 2 * velocity(time, now))
        if diffusion := GAMES[name][0].diffusion:  # Half of the kick is felt on the way, and the sides reflect it.
            kick = random.normal(0, (2 * diffusion * step) ** 0.5, now.shape)
            moved = now + kick + step * velocity(time + step / 2, now + (kick + step * velocity(time, now)) / 2)
            points[here] = 0.5 - np.abs((moved + 0.5) % 2 - 1)
        leaving = read(np.maximum(-source, 0)[None], 0, now) / read(density, time + step / 2, now)
        gone[here] = random.random(len(here)) < -np.expm1(-step * leaving)
    rows = np.concatenate(rows)
    rows = rows[random.random(len(rows)) >= missing]
    return mfg.Tracks(rows[:, 0].astype(int), rows[:, 1], rows[:, 2:] + random.normal(0, noise, (len(rows), 2)))


def judge(fit, name, cells=FINE):
    """The error of log(mobility) after the best common factor, a constant map's, and the 90 % interval's coverage.

    Each cell counts by the mass that passes through it. Coverage is of those with at least a tenth of the mean.
    """
    (density, faces, _), (x, y) = played(name, cells), fit.grid.centres
    speed = np.hypot(faces[0][:, 1:] + faces[0][:, :-1], faces[1][:, :, 1:] + faces[1][:, :, :-1])
    passing = np.sum(speed * (density[1:] + density[:-1]), 0)
    weights = scipy.ndimage.map_coordinates(passing, (np.array([x, y]) + 0.5) * cells - 0.5, order=1)
    truth = np.log(GAMES[name][0].mobility(x, y))

    def centred(field):
        return field - np.average(field, weights=weights)

    errors, (low, high) = centred(np.log(fit.mobility) - truth), fit.interval(0.9)
    covered = (np.abs(errors) <= np.log(high / low) / 2)[weights >= 0.1 * passing.mean()]
    error, constant = (float(np.sqrt(np.average(each**2, weights=weights))) for each in (errors, centred(truth)))
    return dict(error=error, constant=constant, covered=100 * float(covered.mean()))
