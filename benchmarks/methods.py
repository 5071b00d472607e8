"""Composed methods beside the same loops written by hand: `python benchmarks/methods.py`.

Each takes 200 compiled steps on one problem with a 1200 x 600 matrix, and the two must end at the same point.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import monoop as mo
from monoop import functions as F

from common import race

STEPS, ROWS, COLUMNS, BLOCKS, WEIGHT = 200, 1200, 600, 4, 0.05


def shrink(x, amount):
    return x - jnp.clip(x, -amount, amount)


def loop(advance, z):
    return jax.lax.fori_loop(0, STEPS, lambda _, z: advance(*z), z)


def composed(T, x):
    return jax.jit(lambda T, z: T.solution(mo.iterate(T, z, STEPS))), T, T.start(x)


def accelerated(A, b):
    def by_hand(A, b, product):
        def advance(x, phi, ahead, tau):
            phi = jnp.clip(phi + product / tau * (A @ ahead), -WEIGHT, WEIGHT)
            new, theta = (x - tau * (phi @ A) + tau * b) / (1 + tau), 1 / jnp.sqrt(1 + 2 * tau)
            return new, phi, new + theta * (new - x), theta * tau

        return loop(advance, (0 * b, jnp.zeros(ROWS), 0 * b, 1.0))[0]

    T = mo.accelerated_pdhg(F.Translated(F.SquaredL2Norm(), b[:COLUMNS]), F.L1Norm(WEIGHT), A)
    return composed(T, jnp.zeros(COLUMNS)), (jax.jit(by_hand), A, b[:COLUMNS], T.product)


def stochastic(A, b):
    def by_hand(blocks, data, tau, sigmas):
        def advance(x, phi, pull, ahead, terms, key):
            x, (key, draw) = shrink(x - tau * ahead, tau * WEIGHT), jax.random.split(key)

            def update(k):
                new = (phi[k] + sigmas[k] * (blocks[k] @ x - data[k])) / (1 + sigmas[k])
                return (*phi[:k], new, *phi[k + 1 :]), new @ blocks[k]

            k = jax.random.randint(draw, (), 0, BLOCKS)
            phi, term = jax.lax.switch(k, [functools.partial(update, k) for k in range(BLOCKS)])
            change = term - terms[k]
            return x, phi, pull + change, pull + (1 + BLOCKS) * change, terms.at[k].set(term), key

        zero, terms = jnp.zeros(COLUMNS), jnp.zeros((BLOCKS, COLUMNS))
        return loop(advance, (zero, tuple(0 * own for own in data), zero, zero, terms, jax.random.key(0)))[0]

    blocks, data = jnp.split(A, BLOCKS), jnp.split(b, BLOCKS)
    T = mo.stochastic_pdhg(F.L1Norm(WEIGHT), [F.Translated(F.SquaredL2Norm(), own) for own in data], blocks, 0)
    return composed(T, jnp.zeros(COLUMNS)), (jax.jit(by_hand), blocks, data, *T.whole.steps)


def golden(A, b):
    def by_hand(A, b, first):
        def advance(x, mean, before, old_push, old, ratio):
            push = (A @ x - b) @ A
            secant = jnp.sum((x - before) ** 2) / jnp.sum((push - old_push) ** 2)
            step = jnp.where(jnp.isnan(secant), old, jnp.minimum(10 / 9 * old, 1.5 * ratio / 4 / old * secant))
            mean = (x / 2 + mean) / 1.5
            return shrink(mean - step * push, step * WEIGHT), mean, x, push, step, 1.5 * step / old

        zero = jnp.zeros(COLUMNS)
        return loop(advance, (zero, zero, zero, -b @ A, first, 1.0))[0]

    ours = composed(mo.golden_ratio(F.L1Norm(WEIGHT), F.LeastSquares(A, b)), jnp.zeros(COLUMNS))
    return ours, (jax.jit(by_hand), A, b, ours[2][2].value[2])


def mirror(A, b):
    def by_hand(A):
        def against(z, at):
            shares = z[0] * jnp.exp(-(at[1] @ A)), z[1] * jnp.exp(A @ at[0])
            return tuple(own / own.sum() for own in shares)

        return loop(lambda *z: against(z, against(z, z)), even)

    even = jnp.ones(COLUMNS) / COLUMNS, jnp.ones(ROWS) / ROWS
    return composed(mo.mirror_prox(mo.Product((F.Simplex(), F.Simplex())), mo.Skew(A), 1.0), even), (
        jax.jit(by_hand),
        A,
    )


def _terms(A):
    """The sum of l1 distances to three images."""
    centres = [A, A[::-1], A[:, ::-1]]
    return centres, [F.Translated(F.L1Norm(WEIGHT), centre) for centre in centres]


def towards(centre, x):
    return centre + shrink(x - centre, WEIGHT)


def malitsky_tam(A, b):
    def by_hand(first, second, third):
        def advance(u, v):
            x = towards(first, u)
            y = towards(second, v - u + x)
            return u + 0.9 * (y - x), v + 0.9 * (towards(third, x + y - v) - y)

        return towards(first, loop(advance, (0 * first, 0 * first))[0])

    centres, terms = _terms(A[:200])
    return composed(mo.malitsky_tam(terms), 0 * A[:200]), (jax.jit(by_hand), *centres)


def parallel(A, b):
    def by_hand(*centres):
        def advance(*z):
            mean = sum(z) / 3
            return tuple(own - mean + towards(centre, 2 * mean - own) for own, centre in zip(z, centres, strict=True))

        return sum(loop(advance, (0 * centres[0],) * 3)) / 3

    centres, terms = _terms(A[:200])
    return composed(mo.parallel_douglas_rachford(terms), 0 * A[:200]), (jax.jit(by_hand), *centres)


if __name__ == "__main__":
    random = np.random.default_rng(0)
    A, b = jnp.asarray(random.normal(size=(ROWS, COLUMNS)) / ROWS**0.5), jnp.asarray(random.normal(size=ROWS))
    for case in (accelerated, stochastic, golden, mirror, malitsky_tam, parallel):
        ours, theirs = (functools.partial(*call) for call in case(A, b))
        for found, expected in zip(*map(jax.tree.leaves, (ours(), theirs())), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-4)
        times = race(ours, theirs, rounds=21)
        print(f"{case.__name__}: {1e3 * times[0]:.0f} ms, {times[0] / times[1]:.2f} times the loop by hand", flush=True)
