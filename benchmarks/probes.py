"""What JFB-10 training looks like from inside: other depths' directions at its states, residuals and active sets."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import monoop as mo
import monoop_mfg as mfg

import baseline
import protocol

# For Experiments 1 and 3: cells, setting, the network's width, the checkpoints and the depths.
PLANS = {
    1: (64, "clean", 32, range(0, 501, 25), (1, 5, 10, 20)),
    3: (32, "noise_half", 64, [*range(0, 1000, 50), 999], (1, 5, 10, 25)),
}


def cosine(a, b):
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b)))


def sweep(experiment, seed):
    """One row for each checkpoint. The reference is a cold implicit gradient in Experiment 1, and warm AD in 3."""
    cells, setting, width, checkpoints, depths = PLANS[experiment]
    (game,), (seen,), truth = protocol.problem(experiment, cells, setting, seed)
    slices, cold = np.round(seen.times * game.grid.steps).astype(int), mfg.cold_start(game)
    case = baseline.smooth_case(game.grid.shape, game.grid.steps)
    layers = baseline.trainer(case, seen.densities, slices, depth=10, width=width, outer_steps=1, seed=seed)[1][0]
    (theta, unravel), optimiser = ravel_pytree(layers), protocol.optimiser(experiment)

    def mobility(theta):
        return baseline.network(unravel(theta), np.moveaxis(game.grid.centres, 0, -1))

    @functools.partial(jax.jit, static_argnums=(2, 3))
    @functools.partial(jax.grad, has_aux=True)
    def gradient(theta, z, adjoint, steps=100):
        z = mo.iterate(mfg.pdhg(game, mobility(theta)), z, steps, adjoint=adjoint)
        return jnp.mean((z[0].density[slices - 1] - seen.densities) ** 2), z

    @jax.jit
    def update(theta, moments, slope):
        change, moments = optimiser.update(slope, moments)
        return optax.apply_updates(theta, change), moments

    @jax.jit
    def residual(theta, z, steps):
        T = mfg.pdhg(game, mobility(theta))
        z = mo.iterate(T, z, steps)
        return T.metric.norm(jax.tree.map(jnp.subtract, T(z), z))

    def probe(theta, z):
        warm = gradient(theta, z, mo.Unrolled())[0]
        if experiment == 1:
            reference = other = gradient(theta, cold, mo.Implicit(1e-9), 1500)[0]
        else:
            reference, other = warm, gradient(theta, cold, mo.Unrolled())[0]
        row = dict(check=cosine(warm, other), incoming=float(residual(theta, z, 0)))
        for depth in depths:
            found = gradient(theta, z, mo.Truncated(depth))[0]
            bias = float(np.linalg.norm(found - reference) / np.linalg.norm(reference))
            row[depth] = dict(cosine=cosine(found, reference), bias=bias, detach=float(residual(theta, z, 100 - depth)))
        return row

    z, moments, rows, active = cold, optimiser.init(theta), [], None
    for step in range(max(checkpoints) + 1):
        slope, after = gradient(theta, z, mo.Truncated(10))
        if step in checkpoints:
            before, active = active, np.array(after[0].forward + after[0].backward) == 0
            changed = 0 if before is None else int(np.sum(before != active))
            error = baseline.percent_error(mobility(theta), truth)
            rows.append(probe(theta, z) | dict(step=step, changed=changed, error=error))
        z, (theta, moments) = after, update(theta, moments, slope)
    return rows
