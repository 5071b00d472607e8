"""The laws of the discrete game, against sparse matrices written out independently."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import monoop as mo
import monoop_mfg as mfg

import baseline
from oracles import continuity_blocks
from problems import game_of

seeds = st.integers(0, 2**32 - 1)
GRIDS = [
    mfg.Grid((7,), 4),
    mfg.Grid((5, 3), 3, bounds=((0, 2), (1, 1.5)), horizon=2.5),
    mfg.Grid((3, 4, 2), 2, bounds=((0, 1), (0, 2), (0, 3))),
    mfg.Grid((1, 6), 1),
]
GRIDS += [dataclasses.replace(grid, order=2) for grid in GRIDS]


def label(grid):
    return f"{grid.shape}-{grid.order}"


SEAMS = [
    mfg.Grid((5, 4), 3, bounds=((0, 2), (1, 1.5)), periodic=True),
    mfg.Grid((2, 3, 4), 2, order=2, periodic=(True, False, True)),
]
each_grid = pytest.mark.parametrize("grid", GRIDS, ids=label)


def random_game(grid, random, entropy=0.05):
    initial, target, mobility = random.uniform(0.3, 2, (3, *grid.shape))
    return mfg.Game(grid, initial, target, entropy, 0.3), mobility


def random_like(tree, random, draw=lambda random, shape: random.normal(size=shape)):
    return jax.tree.map(lambda leaf: jnp.asarray(draw(random, leaf.shape)), tree)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.parametrize("grid", GRIDS + SEAMS, ids=label)
@given(seeds)
def test_continuity_is_the_schemes_matrix_and_has_its_adjoint(grid, seed):
    random = np.random.default_rng(seed)
    game, _ = random_game(grid, random)
    K, b = mfg.continuity(game)
    x, phi = random_like(mfg.cold_start(game), random)
    np.testing.assert_allclose(flat(K.mv(x)), sp.hstack(continuity_blocks(grid)) @ flat(x), atol=1e-12)
    np.testing.assert_allclose(flat(K.mv(x)) @ flat(phi), flat(x) @ flat(K.T.mv(phi)), atol=1e-10)
    np.testing.assert_allclose(K.mv(mfg.cold_start(game)[0]), b, atol=1e-12)


@pytest.mark.parametrize("grid", [GRIDS[1], GRIDS[5], GRIDS[7], *SEAMS], ids=label)
def test_the_transpose_with_walls_and_diffusion_is_that_which_jax_derives(grid):
    random, walls = np.random.default_rng(0), np.zeros(grid.shape, bool)
    walls.flat[0] = True
    initial, target = 10 ** random.uniform(-3, 0, (2, *grid.shape)) * ~walls
    game = mfg.Game(grid, initial, target, walls=walls, diffusion=0.3)
    (K, _), (x, phi) = mfg.continuity(game), random_like(mfg.cold_start(game), random)
    np.testing.assert_allclose(flat(K.T.mv(phi)), flat(jax.linear_transpose(K.mv, x)(phi)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1,), (2,), (2, 1)])
@pytest.mark.parametrize("diffusion", [0.0, 0.1])
def test_the_smallest_grids_compile(shape, diffusion):
    """XLA treats loops over so few numbers in a way of its own."""
    game = mfg.Game(mfg.Grid(shape, 1, order=2), np.full(shape, 2.0), np.ones(shape), diffusion=diffusion)
    np.testing.assert_allclose(mfg.solve(game, 1.0, metric="cellwise").density, 2)


@eqx.filter_jit
def _dual_step(grid, steps, coupling):
    game = mfg.Game(grid, np.ones(grid.shape), np.ones(grid.shape))
    (K, b), z = mfg.continuity(game), jax.tree.map(jnp.zeros_like, mfg.cold_start(game))
    metric = mfg.schur_metric(grid, steps, coupling)

    def column(e):
        return mo.resolvent(mo.KKT(mo.functions.Orthant(), K, -e.reshape(b.shape)), metric=metric)(z)[1].ravel()

    return jax.vmap(column)(jnp.eye(b.size))


def dual_step(grid, steps, coupling):
    """The matrix S, read off one PDHG step: phi moves by S (K x - b)."""
    return np.asarray(_dual_step(grid, steps, coupling))


@pytest.mark.parametrize("grid", [*GRIDS, *SEAMS, mfg.Grid((300,), 2), mfg.Grid((301,), 2, periodic=True)], ids=label)
def test_the_schur_step_inverts_k_k_transpose(grid):
    K = sp.hstack(continuity_blocks(grid))
    np.testing.assert_allclose(dual_step(grid, 0.5, 0.4) @ (K @ K.T), 0.8 * np.eye(K.shape[0]), atol=1e-9)


@pytest.mark.parametrize(
    "grid",
    [GRIDS[0], GRIDS[2], mfg.Grid((12, 7), 3, ((0, 1), (0, 3))), GRIDS[5], mfg.Grid((13, 10), 2, periodic=True)],
    ids=label,
)
@pytest.mark.parametrize(("decades", "least"), [(0.01, 0.35), (8, 0)])
def test_the_multigrid_step_never_exceeds_the_inverse(grid, decades, least):
    random = np.random.default_rng(0)
    like = mfg.cold_start(random_game(grid, random)[0])[0]
    steps = random_like(like, random, lambda random, shape: 10 ** random.uniform(-decades, 0, shape))
    K, S = sp.hstack(continuity_blocks(grid)).toarray(), dual_step(grid, steps, 0.99)
    np.testing.assert_allclose(S, S.T, atol=1e-10 * np.abs(S).max())
    root = np.linalg.cholesky(K * flat(steps) @ K.T)
    spectrum = np.linalg.eigvalsh(root.T @ S @ root)
    assert least < spectrum[0] and spectrum[-1] < 0.99 + 1e-7


@given(st.sampled_from([GRIDS[0], GRIDS[1], GRIDS[4], GRIDS[5]]), seeds, st.floats(-12, 12))
def test_the_schur_step_inverts_the_complement_of_any_steps_that_are_even_in_space(grid, seed, decades):
    random, like = np.random.default_rng(seed), mfg.cold_start(mfg.Game(grid, *np.ones((2, *grid.shape))))[0]
    steps = random_like(like, random, lambda r, s: 10 ** (decades + r.uniform(-1, 1, (s[0], *[1] * grid.ndim))))
    K, full = sp.hstack(continuity_blocks(grid)).toarray(), flat(jax.tree.map(lambda s, a: s + 0 * a, steps, like))
    np.testing.assert_allclose(dual_step(grid, steps, 0.5) @ (K * full @ K.T), 0.5 * np.eye(len(K)), atol=1e-9)


prox_near = eqx.filter_jit(lambda f, x, step, guess: f.prox_near(x, step, guess))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("entropy", [0.0, 1e-9, 0.01, 30.0])
@pytest.mark.parametrize("shared", [True, False])
@given(seeds, st.sampled_from([0, 2, 6]))
def test_the_prox_meets_its_optimality_condition_from_any_state(order, entropy, shared, seed, decades):
    random, grid = np.random.default_rng(seed), mfg.Grid((9, 8), 3, order=order)
    game, mobility = random_game(grid, random, entropy)
    like = mfg.cold_start(game)[0]

    def wild(random, shape):
        return random.choice([-1, 0, 1, 1], shape) * 10 ** random.uniform(-decades, decades, shape)

    x, guess = random_like(like, random, wild), random_like(like, random, lambda r, s: wild(r, s) ** 9)
    step = 10 ** random.uniform(-decades / 2, decades / 2, () if shared else (1 + 4 * order, *like.density.shape))
    given_step = jnp.asarray(step) if shared else ravel_pytree(like)[1](step.ravel())
    f = mfg.Energy(game, mobility)
    p = prox_near(f, x, given_step, guess)
    assert np.isfinite(eqx.filter_jit(f)(p))

    before, after = (np.stack(jax.tree.leaves(v)) for v in (x, p))
    step, r = np.broadcast_to(step, before.shape), after[0]
    push, flux_step, flux = (a[1:].reshape(2, order, 2, *r.shape).copy() for a in (before, step, after))
    push[0, :, 0, :, -1], push[0, :, 1, :, :, -1], push[1, :, 0, :, 0], push[1, :, 1, :, :, 0] = 0, 0, 0, 0
    if order == 1:
        push[0], push[1] = np.maximum(push[0], 0), np.minimum(push[1], 0)
    price, c = np.stack([r, np.concatenate([game.initial[None], r[:-1]])])[:order, None], mobility / order**2
    velocity = c * push / (c * price + flux_step)
    np.testing.assert_allclose(flux, price * velocity, rtol=1e-12, atol=1e-200)
    pull = np.sum(velocity**2, (0, 2)) / (2 * c)
    pull[0, :-1] += pull[1:, 1:].sum(0)  # A slice also prices the next step's early slots.
    last, running = np.array([[0, 0, 0.3 * 3], [1, 1, 1 / order]])[..., None, None]
    terms = np.broadcast_arrays(
        -pull[0],
        (running * entropy + last) * np.log(np.maximum(r, 1e-240)),
        running * entropy + last,
        -last * np.log(game.target),
        r / step[0],
        -before[0] / step[0],
    )
    slope, size = np.sum(terms, 0), np.sum(np.abs(terms), 0)
    wrong = np.where(r > 1e-240, np.abs(slope), -slope) > 1e-12 * size + 1e-200
    assert not wrong.any(), (r[wrong], slope[wrong], size[wrong])


@pytest.mark.parametrize("order", [1, 2])
@settings(max_examples=5)
@given(seeds, st.floats(-6, 6))
def test_a_large_prox_in_float32_is_that_in_float64_at_any_scale(order, seed, decades):
    random, scale = np.random.default_rng(seed), 10**decades
    game, mobility = random_game(mfg.Grid((96, 64), 16, order=order), random)
    f = mfg.Energy(dataclasses.replace(game, initial=scale * game.initial, target=scale * game.target), mobility)
    x, step = random_like(mfg.cold_start(game)[0], random, lambda r, s: scale * r.normal(1, 1, s)), np.asarray(scale)
    single = prox_near(*jax.tree.map(lambda a: jnp.asarray(a, jnp.float32), (f, x, step, x)))
    assert single.density.dtype == np.float32
    np.testing.assert_allclose(flat(single), flat(prox_near(f, x, step, x)), atol=1e-4 * scale)


@each_grid
@pytest.mark.slow
def test_pdhg_solves_the_resolvent_inclusion_and_is_firmly_nonexpansive(grid):
    game, mobility = random_game(grid, np.random.default_rng(0), entropy=1.0)
    K, b = sp.hstack(continuity_blocks(grid)).toarray(), flat(mfg.continuity(game)[1])
    M = np.block([[np.eye(K.shape[1]) / 0.99, K.T], [K, K @ K.T / 0.99]])
    T, like = mfg.pdhg(game, mobility), mfg.cold_start(game)
    step, gradient = jax.jit(lambda z: T(z)), jax.jit(jax.grad(lambda x: mfg.Energy(game, mobility)(x)))

    @given(seeds)
    def check(seed):
        random = np.random.default_rng(seed)
        z, w = (random_like(like, random, lambda r, s: r.normal(0, 0.2, s)) for _ in range(2))
        new, moved, apart = step(z), flat(step(z)) - flat(step(w)), flat(z) - flat(w)
        pull, x = M @ (flat(z) - flat(new)), flat(new[0])
        np.testing.assert_allclose(pull[len(x) :], b - K @ x, atol=1e-9)
        normal = pull[: len(x)] - K.T @ flat(new[1]) - flat(gradient(new[0]))
        np.testing.assert_allclose(normal[x != 0], 0, atol=1e-8)
        sign = np.repeat([1] * (1 + grid.order * grid.ndim) + [-1] * grid.order * grid.ndim, b.size)
        assert (sign * normal)[K.any(0)].max() < 1e-8
        assert moved @ M @ moved <= moved @ M @ apart + 1e-9
        np.testing.assert_allclose(T.metric.inner(z, w), flat(z) @ M @ flat(w), rtol=1e-9)

    check()


@pytest.mark.parametrize(
    "case", [baseline.smooth_case((64,), 16), baseline.smooth_case((12, 10), 8), baseline.peaked_case(16, 8, 0.05)]
)
@pytest.mark.parametrize("count", [3, 100])
def test_the_papers_options_give_the_baselines_iterates(case, count):
    game = game_of(case)
    ours = mo.iterate(mfg.pdhg(game, case.mobility, newton_steps=12), mfg.cold_start(game), count)
    theirs = baseline.run(baseline.pdhg(case), case.mobility, baseline.cold_start(case), count)
    np.testing.assert_allclose(flat(ours), flat(theirs), rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [GRIDS[1], GRIDS[5]], ids=label)
def test_douglas_rachford_from_the_public_parts_finds_the_same_equilibrium(grid):
    game, mobility = random_game(grid, np.random.default_rng(0), entropy=0.5)
    (K, b), (x, _) = mfg.continuity(game), mfg.cold_start(game)
    inverse = np.linalg.inv(K.as_matrix() @ K.as_matrix().T)

    def project(x):
        return jax.tree.map(jnp.subtract, x, K.T.mv((inverse @ (K.mv(x) - b).ravel()).reshape(b.shape)))

    J = mo.resolvent(mfg.Energy(game, mobility))
    z = mo.fixed_point(mo.relax(mo.reflect(project) @ mo.reflect(J), 0.5), x, tol=1e-11).value
    np.testing.assert_allclose(J(z).density, mfg.solve(game, mobility).density[1:], atol=1e-7)


def test_a_coupling_of_one_is_refused():
    with pytest.raises(ValueError, match="coupling < 1"):
        mfg.schur_metric(GRIDS[0], 1.0, 1.0)
