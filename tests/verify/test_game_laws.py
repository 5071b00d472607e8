"""The paper's identities over grids, maps, steps and depths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import monoop as mo
import monoop_mfg as mfg
from monoop.verify import paper, strategies

import baseline
from problems import game_of

LINES = [mfg.Grid((6,), 3), mfg.Grid((4,), 2, bounds=((0, 2),), horizon=0.5)]
PLANES = [mfg.Grid((3, 2), 2), mfg.Grid((2, 2, 2), 2)]
SEEDS, DEPTHS, STEPS = st.integers(0, 2**16), st.integers(1, 12), st.just(1.0) | strategies.steps(0.3, 3)


def draw(grid, seed):
    initial, target, mobility = np.random.default_rng(seed).uniform(0.6, 1.6, (3, *grid.shape))
    return mfg.Game(grid, initial, target, 0.05, 0.5), mobility


@jax.jit
def linearised(game, mobility, step, depth):
    """The solution; dense `M`, `H` and `B` from the game's formula; and the solver's own sensitivity at `depth`."""
    T, (K, b) = mfg.pdhg(game, mobility), mfg.continuity(game)
    z, unravel = ravel_pytree(mo.iterate(T, mfg.cold_start(game), 6000))

    def energy(x, c):
        running = sum(m**2 for m in x.forward + x.backward) / (2 * c * x.density) + 0.05 * x.density * jnp.log(
            x.density
        )
        return running.sum() + 0.5 / game.grid.time_step * jnp.sum(x.density[-1] * jnp.log(x.density[-1] / game.target))

    def operator(z, c):
        x, phi = unravel(z)
        return ravel_pytree((jax.tree.map(jnp.add, jax.grad(energy)(x, c), K.T.mv(phi)), b - K.mv(x)))[0]

    def tracked(c):
        return ravel_pytree(mo.iterate(mo.resolvent(mfg.kkt(game, c), step, T.metric), unravel(z), depth))[0]

    M = jax.jacfwd(lambda z: ravel_pytree(T.metric.mv(unravel(z)))[0])(z)
    return z, M, *jax.jacfwd(operator, (0, 1))(z, mobility), jax.jacfwd(tracked)(mobility)


@pytest.mark.slow
@given(st.sampled_from([LINES[1], PLANES[0]]), SEEDS, STEPS, DEPTHS)
def test_the_recurrence_and_the_adjoint_identities(grid, seed, step, depth):
    z, M, H, B, u = map(np.asarray, linearised(*draw(grid, seed), step, depth))
    kept = z != 0
    M, H, (B, u) = M[kept][:, kept], H[kept][:, kept], (a.reshape(len(z), -1)[kept] for a in (B, u))
    g = np.random.default_rng(seed).normal(size=len(M))
    v, w, moves, limit = 0 * B, 0 * g, 0.0, np.linalg.solve(H.T, g)
    for _ in range(depth):
        v, move = np.linalg.solve(M + step * H, M @ v - step * B), np.linalg.solve(M + step * H.T, step * (g - H.T @ w))
        w, moves = w + move, moves + move @ M @ move
    np.testing.assert_allclose(u, v, atol=1e-7 * np.abs(v).max())
    np.testing.assert_allclose(g @ u, -w @ B, atol=1e-6 * np.abs(w @ B).max())
    assert 0 < w @ M @ w + moves <= 2 * limit @ M @ w


@pytest.mark.slow
@settings(max_examples=6)
@given(st.sampled_from(LINES + PLANES), SEEDS, STEPS, DEPTHS)
def test_the_public_checks_agree(grid, seed, step, depth):
    case = mfg.paper_case(*draw(grid, seed))
    assume(not any(np.any(slots) for slots in jax.tree.leaves(case.point.slots.degenerate)))
    checks = paper.recurrence, paper.adjoint_iteration, paper.adjoint_alignment, paper.transfer_identity
    assert not [report for check in checks if not (report := check(case, depth, step))]


@jax.jit
def firmness(game, mobility, step, depth, z, w):
    """Both sides of the inequality, after `depth` steps along the two trajectories."""
    metric = mfg.pdhg(game, mobility).metric
    T = mo.resolvent(mfg.kkt(game, mobility), step, metric)
    pair = jax.tree.map(lambda a, b: jnp.stack([a, b]), z, w)
    before, after = jax.lax.fori_loop(0, depth, lambda _, both: (both[1], jax.vmap(T)(both[1])), (pair, pair))
    gap, moved = (jax.tree.map(lambda a: a[0] - a[1], both) for both in (before, after))
    rest = jax.tree.map(jnp.subtract, gap, moved)
    return metric.norm(moved) ** 2 + metric.norm(rest) ** 2, metric.norm(gap) ** 2


@given(st.sampled_from([LINES[1], PLANES[0]]), SEEDS, STEPS, DEPTHS, strategies.steps(1e-2, 10))
@pytest.mark.slow
def test_firm_nonexpansiveness(grid, seed, step, depth, size):
    (game, mobility), random = draw(grid, seed), np.random.default_rng(seed)
    z, w = (jax.tree.map(lambda a: a + size * random.normal(size=a.shape), mfg.cold_start(game)) for _ in range(2))
    small, large = firmness(game, mobility, step, depth, z, w)
    assert 0 < small <= large * (1 + 1e-8)


@pytest.mark.slow
def test_the_active_set_of_experiment_1_is_the_papers():
    case = baseline.smooth_case((64,), 16)
    slots = mfg.paper_case(game_of(case), case.mobility).point.slots
    assert [int(kind.forward[0].sum()) for kind in slots] == [496, 496, 16]
