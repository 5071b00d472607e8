"""Games with diffusion, and with periodic sides."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import monoop as mo
import monoop_mfg as mfg
from monoop_mfg.game._game import form_of
from monoop_mfg.game._units import Units
from monoop_mfg.problem._resample import cell_means, nearest_outside, point_values
from monoop_mfg.unknowns._spectra import pointwise_variance, to_fields

import baseline
import newton
from game.test_discrete import flat, random_game, random_like, seeds
from game.test_rich_games import GRID, MOBILITY, WALL, X, Y, game
from game.test_sources import SOURCE
from oracles import tight_solution
from problems import bridge, game_of, relative_error, wandering_gaussian

slow = pytest.mark.slow
RING = dataclasses.replace(GRID, periodic=(True, False))
PEAK = np.exp(-((X - 0.3) ** 2 + (Y - 0.5) ** 2) / 0.02) + 0.01
TERMS = {
    "plain": dict(diffusion=0.02),
    "walls": dict(diffusion=0.05, walls=WALL, congestion=0.3, potential=0.3 * np.cos(5 * X) * Y),
    "hard": dict(diffusion=0.01, terminal=math.inf),
    "a peak that would ring": dict(diffusion=0.3, initial=PEAK),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("order", "grid"), [(2, RING), *(pytest.param(*pair, marks=slow) for pair in ((1, RING), (2, GRID)))]
)
@pytest.mark.parametrize("name", TERMS)
def test_the_equilibrium_equals_cvxpys(name, order, grid):
    given = game(order, grid=grid, **TERMS[name])
    assert relative_error(mfg.solve(given, MOBILITY).density, tight_solution(given, MOBILITY)[0]) < 1e-6


@slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("order", "diffusion"), [(1, 0), (2, 0), (2, 0.02)])
def test_a_torus_with_a_source_and_a_wall_that_only_the_seam_gets_round(order, diffusion):
    grid, wall = dataclasses.replace(GRID, periodic=True), np.abs(X - 0.7) < 0.1
    given = dataclasses.replace(game(order, wall, grid=grid, diffusion=diffusion), source=SOURCE)
    assert relative_error(mfg.solve(given, MOBILITY).density, tight_solution(given, MOBILITY)[0]) < 1e-6
    with pytest.raises(ValueError, match="unreachable"):
        game(order, wall, math.inf)
    assert game(order, wall, math.inf, grid=RING).walls.any()


@settings(max_examples=4)
@given(st.integers(1, 6), st.floats(-3, -0.5))
def test_shifting_a_periodic_game_shifts_its_answer(cells, decade):
    plain = game(2, grid=RING, **TERMS["walls"] | {"diffusion": 10**decade})
    moved = {name: np.roll(getattr(plain, name), cells, 0) for name in ("initial", "target", "potential", "walls")}
    found = mfg.solve(dataclasses.replace(plain, **moved), np.roll(MOBILITY, cells, 0))
    assert relative_error(found.density, np.roll(mfg.solve(plain, MOBILITY).density, cells, 1)) < 1e-7


@settings(max_examples=4)
@given(st.floats(-9, 9), st.floats(-9, 9))
def test_the_units_of_length_and_time_do_not_matter(length, time):
    plain, (length, time) = game(2, grid=RING, diffusion=0.02), (10**length, 10**time)
    grid = dataclasses.replace(plain.grid, bounds=length * np.array(GRID.bounds), horizon=time * GRID.horizon)
    scaled = dataclasses.replace(plain, grid=grid, diffusion=0.02 * length**2 / time)
    assert Units(form_of(scaled), jnp.ones(())).plain().spreading == pytest.approx(0.02 * 1.5 / 1.4**2)
    np.testing.assert_allclose(mfg.continuity(scaled)[1] * time, mfg.continuity(plain)[1], rtol=1e-9)


@eqx.filter_jit
def _matrices(game, steps):
    (K, b), metric = mfg.continuity(game), mfg.schur_metric(game, steps, 0.99)
    return K.as_matrix(), jax.vmap(metric._dual.mv)(jnp.eye(b.size).reshape(-1, *b.shape)).reshape(b.size, -1)


@pytest.mark.parametrize("order", [pytest.param(1, marks=slow), 2])
@settings(max_examples=5)
@given(seeds, st.floats(-4, 0.5))
def test_the_schur_step_is_exact_for_steps_that_are_even_in_space(order, seed, decade):
    random, grid = np.random.default_rng(seed), mfg.Grid((5, 4), 6, order=order, periodic=(False, True))
    given = dataclasses.replace(random_game(grid, random)[0], diffusion=10**decade)
    like = mfg.cold_start(given)[0]
    steps = random_like(like, random, lambda r, s: 10 ** r.uniform(-1, 1, (s[0], 1, 1)))
    (K, S), full = _matrices(given, steps), flat(jax.tree.map(lambda s, a: s + 0 * a, steps, like))
    np.testing.assert_allclose(S @ (K * full @ K.T), 0.99 * np.eye(len(K)), atol=1e-8)


@slow
@pytest.mark.parametrize("order", [1, 2])
@given(seeds, st.floats(-4, 0), st.floats(0, 4))
def test_the_cycle_is_symmetric_and_does_not_exceed_the_inverse(order, seed, decade, contrast):
    random, grid = np.random.default_rng(seed), mfg.Grid((13, 12), 5, order=order, periodic=(True, False))
    walls = random.random(grid.shape) < 0.05
    initial = random.uniform(0.3, 2, grid.shape) * ~walls
    given = mfg.Game(grid, initial, initial, walls=walls, diffusion=10**decade)
    steps = random_like(mfg.cold_start(given)[0], random, lambda r, s: 10 ** r.uniform(-contrast, 0, s))
    K, S = map(np.asarray, _matrices(given, steps))
    np.testing.assert_allclose(S, S.T, atol=1e-8 * np.abs(S).max())
    root = np.linalg.cholesky(K * flat(steps) @ K.T)
    spectrum = np.linalg.eigvalsh(root.T @ S @ root)
    assert spectrum[0] > 0 and spectrum[-1] < 1


@slow
@pytest.mark.parametrize(
    ("make", "most"), [(lambda n: wandering_gaussian(2 * n, n // 2, 0.02), 1e-2), (lambda n: bridge(n, n // 2), 1e-3)]
)
def test_exact_equilibria_are_met_at_second_order(make, most):
    coarse, fine = (relative_error(mfg.solve(g, 1.0, tol=1e-7).density, true) for g, true in map(make, (32, 64)))
    assert fine < most and np.log2(coarse / fine) > 1.8


@slow
def test_newtons_method_on_the_coupled_equations_tends_to_the_same_equilibrium():
    gaps = [relative_error(mfg.solve(*pair).density, newton.solve(*pair)) for pair in map(newton.game_on, (8, 16))]
    assert gaps[1] < gaps[0] / 3 and gaps[1] < 0.02


@slow
def test_diffusion_at_most_doubles_the_steps_in_either_precision():
    case = baseline.peaked_case(32, 16, 0.05)
    games = [dataclasses.replace(game_of(case, 2), diffusion=rate) for rate in (0, 1e-4, 1e-2, 0.1, 1.0)]
    without, *others = (mfg.solve(each, case.mobility, tol=1e-6) for each in games)
    assert max(each.steps for each in others) <= 2 * without.steps
    single = mfg.solve(*jax.tree.map(np.float32, (games[2], case.mobility)))
    assert single.density.dtype == np.float32 and relative_error(single.density, others[1].density) < 1e-3


@slow
@pytest.mark.parametrize(
    "adjoint",
    [mo.Implicit(), mo.AdaptiveTruncated(1e-6), mo.Truncated(200), mo.Unrolled(), mo.Checkpointed()],
    ids=repr,
)
def test_every_adjoint_gives_the_finite_differences_in_diffusion_and_mobility(adjoint):
    grid = mfg.Grid((9,), 5, order=2, periodic=True)
    wave = np.sin(2 * np.pi * grid.centres[0])

    def loss(logs, adjoint=None):
        given = mfg.Game(grid, 1 + wave / 2, 1 - wave / 2, 0.1, 0.3, diffusion=jnp.exp(logs[0]))
        found = mfg.solve(given, jnp.exp(logs[1] * wave), tol=1e-11, max_steps=600, adjoint=adjoint)
        return jnp.sum(found.density[2] ** 2)

    at = jnp.array([-3.5, 0.3])
    expected = [(loss(at + h) - loss(at - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(loss)(at, adjoint), expected, rtol=1e-4)


@slow
@pytest.mark.parametrize("method", [mfg.GaussNewton(), mfg.Descent(outer_steps=30)], ids=["search", "descent"])
def test_a_periodic_map_and_the_diffusion_are_recovered_from_a_finer_grid_and_saved(method, tmp_path):
    def problem(cells):
        grid = mfg.Grid((cells,), cells // 2, order=2, periodic=True)
        x = 2 * np.pi * grid.centres[0]
        ends = [[1 + 0.7 * np.sinc(1 / cells) * np.cos(x + a + b) for b in (0, 2)] for a in (0, 2.5)]  # Cell means.
        return [mfg.Game(grid, *pair, 0.02, 0.3, diffusion=0.015) for pair in ends], np.exp(0.4 * np.sin(x + 0.5))

    (fine, mobility), (games, truth), random = problem(96), problem(24), np.random.default_rng(0)
    worlds = [mfg.restrict(mfg.solve(each, mobility).density[::4], (24,)) for each in fine]
    games = [dataclasses.replace(each, diffusion=0) for each in games]
    seen = [mfg.Observations(games[0].grid.times, world + random.normal(0, 0.002, world.shape)) for world in worlds]
    options = dict(unknown=["mobility", "diffusion"], method=method, progress=False)
    if isinstance(method, mfg.Descent):
        with pytest.warns(RuntimeWarning):
            fit = mfg.invert(games, seen, model=mfg.NeuralMobility(8), **options)
        assert fit.history.loss[-1] < fit.history.loss[0] and fit.diffusion > 0.005
        return
    mfg.invert(games, seen, **options).save(tmp_path / "fit.npz")
    fit = mfg.load(tmp_path / "fit.npz")
    low, high = fit.interval(0.999, of="diffusion")
    assert fit.diffusion == pytest.approx(0.015, rel=0.05) and low < 0.015 < high
    assert relative_error(fit.mobility, truth) < 0.03 and fit.grid.periodic == (True,)
    low, high = fit.interval(0.683)
    np.testing.assert_allclose(np.log(fit.sample(2000)).std(0), np.log(high / low) / 2, rtol=0.1)
    assert float(fit.to_xarray().diffusion) == fit.diffusion and fit.predict_velocities([0.5]).shape == (1, 1, 24)


def test_fields_on_a_circle_are_resampled_and_filled_across_the_seam():
    def wave(cells, mean=False):
        return np.sin(2 * np.pi * (np.arange(cells) + 0.5) / cells + 1) * (np.sinc(1 / cells) if mean else 1)

    np.testing.assert_allclose(point_values(wave(15), (22,), (True,)), wave(22), atol=5e-5)
    np.testing.assert_allclose(cell_means(wave(15, True), (22,), periodic=(True,)), wave(22, True), atol=1e-4)
    assert nearest_outside(np.arange(8) > 2, mfg.Grid(8, 1, periodic=True))[0].tolist()[6:] == [0, 0]
    variances = np.random.default_rng(0).random((5, 6))
    waves = to_fields(np.diag(np.sqrt(variances.ravel())).reshape(-1, 5, 6), (5, 6), (True, False))
    np.testing.assert_allclose(pointwise_variance(variances, (5, 6), (True, False)), np.sum(waves**2, 0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *(
            (lambda rate=rate: game(2, diffusion=rate), "diffusion must be finite and non-neg")
            for rate in (-1, np.nan, np.inf)
        ),
        (lambda: game(2, diffusion=[0.1, 0.2]), "diffusion has shape"),
        *(
            (lambda p=p: mfg.Grid((4, 4), 2, periodic=p), "periodic must be")
            for p in ((True,), 1, "yes", "z", None, (0, 1))
        ),
        (lambda: mfg.paper_case(game(1, diffusion=0.1), 1.0), "no diffusion"),
        (lambda: mfg.invert([game(2), game(2, grid=RING)], [mfg.Observations([1], [X])] * 2), "same axes"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
