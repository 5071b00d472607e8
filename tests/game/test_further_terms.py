"""Drift, grain, exits, growth, kernels and crowding, beyond the laws that all terms keep."""

import dataclasses
import pickle

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import recovered

import monoop as mo
import monoop_mfg as mfg
from monoop import verify
from monoop_mfg import terms
from monoop_mfg.unknowns._ambiguity import scale_is_free

import games
import newton
from game.parts import GOAL, START, WALLS, X, Y, oracle, posed
from problems import relative_error

SLOW, GRID = pytest.mark.slow, posed("entropy", 2)[0].grid
DOOR, BELL = X > 0.4, games.Bell(1.0, 0.2)
FURTHER = ["drift", "anisotropy", "exits", "growth", "interaction", "crowding"]


def game_with(*parts, order=2, **keywords):
    return mfg.Game(dataclasses.replace(GRID, order=order), **(dict(initial=START) | keywords), terms=parts)


def kernel(function, **keywords):
    return terms.Interaction(lambda offset: function(jnp.linalg.norm(offset)), **keywords)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: game_with(terms.Drift(X)), r"drift has shape \(6, 4\), but must have a map for each component"),
        (lambda: game_with(terms.Drift([np.nan, 0])), "drift must be finite"),
        (lambda: game_with(terms.Anisotropy(np.eye(3))), r"anisotropy has shape \(3, 3\)"),
        (lambda: game_with(terms.Anisotropy([[1, 0.5], [0, 1]])), "anisotropy must be symmetric"),
        (lambda: game_with(terms.Anisotropy(np.multiply.outer(np.eye(2), X))), "positive definite"),
        (lambda: game_with(terms.Anisotropy(np.eye(2)), order=1), "Anisotropy needs Grid"),
        (lambda: game_with(*[terms.Anisotropy(np.eye(2))] * 2), "only one Anisotropy"),
        (lambda: game_with(terms.Exits(X)), "exits.mask must be True or False"),
        (lambda: game_with(terms.Exits(X > 1)), "has no exit"),
        (lambda: game_with(terms.Exits(WALLS), walls=WALLS, initial=START * ~WALLS), "False in the walls"),
        (lambda: game_with(terms.Exits(DOOR, np.inf)), "exits.cost must be finite"),
        (lambda: game_with(terms.Exits(DOOR), target=9 * GOAL, terminal=np.inf), "target is unreachable"),
        (lambda: game_with(terms.Growth(0.0)), "growth must be positive"),
        (lambda: game_with(terms.Crowding(-1.0, 1.0)), "crowding.scale must be positive"),
        (lambda: game_with(terms.Crowding(1.0, -1.0)), "crowding.power must be finite and non-negative"),
        (lambda: game_with(terms.Crowding(1.0, 2.1)), "not monotone"),
        (lambda: game_with(terms.Crowding(1.0, 1.0), terms.Drift([1, 0]), order=1), "Crowding beside a Drift"),
        (lambda: game_with(terms.Interaction(0.5)), "takes a function"),
        (lambda: game_with(terms.Interaction(lambda offset: offset)), "one real number"),
        (lambda: game_with(terms.Interaction(lambda offset: np.exp(offset[0]))), "not written in JAX"),
        (lambda: game_with(kernel(lambda r: 1 / r)), r"is inf at the offset \[0.0, 0.0\]"),
        (lambda: game_with(kernel(lambda r: -1e-9 * jnp.exp(-r * r / 0.02))), "not monotone.*check=False"),
        (lambda: game_with(kernel(lambda r: r < 0.3)), "not monotone"),
        (lambda: game_with(kernel(lambda r: -r * r), terms.Growth(1.0)), "mass everywhere counts too"),
        (lambda: mfg.solve(game_with(terms.Interaction(BELL)), 1.0, metric="scalar"), "Interaction and Meeting"),
        (lambda: mfg.Energy(game_with(terms.Crowding(1.0, 1.0)), 1.0), "has no potential"),
        (lambda: mfg.kkt(game_with(terms.Crowding(1.0, 1.0)), 1.0, newton_steps=12), "not safe for"),
        (lambda: mfg.Energy(game_with(terms.Growth(1.0)), 1.0)(mfg.cold_start(game_with())[0]), "add slots"),
    ],
)
def test_a_bad_term_is_refused_with_its_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_kernel_need_only_be_positive_on_changes_that_keep_the_mass():
    for function in (lambda r: -r * r, lambda r: -r, lambda r: jnp.exp(-r / 0.1) - 5, lambda r: 0 * r):
        assert game_with(kernel(function)).terms[0].check


def test_a_kernel_is_checked_under_jit_too():
    with pytest.raises(ValueError, match="not monotone"):
        jax.jit(lambda scale: game_with(kernel(lambda r: r < 0.3), entropy=scale).entropy)(0.1)


@SLOW
def test_an_attraction_that_entropy_outweighs_runs_unchecked():
    found, plain = (
        mfg.solve(game_with(*own, entropy=0.2), 1.0) for own in ([kernel(lambda r: r * r, check=False)], [])
    )
    spreads = [np.cov(np.ravel(X), aweights=np.ravel(each.density[-1])) for each in (found, plain)]
    assert spreads[0] < 0.9 * spreads[1]


@SLOW
def test_an_uneven_kernel_prices_the_crowd_ahead():
    """The equilibrium is the best response to the potential that it makes."""
    game = game_with(terms.Interaction(lambda offset: BELL(offset) * (1 + offset[0] / 0.2)), order=1, entropy=0.05)
    found, points = mfg.solve(game, 1.0), GRID.centres.reshape(2, -1).T
    matrix = jax.vmap(jax.vmap(game.terms[0].kernel))(points[:, None] - points) * GRID.cell_volume
    potential = np.reshape(found.density[1:].reshape(GRID.steps, -1) @ matrix.T, (GRID.steps, *GRID.shape))
    assert (
        relative_error(found.density, oracle(dataclasses.replace(game, terms=(), potential=potential), 1.0)[0]) < 1e-6
    )


@SLOW
@pytest.mark.parametrize("seed", range(12))
def test_random_sums_equal_cvxpys(seed):
    game, mobility = games.random_game(games.Kind.drawn(seed, further=True), seed, games.SMALL, width=2.0)
    found, (density, cost) = mfg.solve(game, mobility), oracle(game, mobility)
    assert relative_error(found.density, density) < 1e-6 and found.cost == pytest.approx(cost, rel=1e-6)


@SLOW
@pytest.mark.parametrize("power", [0.5, 2.0])
def test_crowding_equals_newtons_method_on_the_coupled_equations(power):
    game = game_with(terms.Crowding(1.5, power), target=GOAL, entropy=0.05, terminal=0.5)
    density, value = newton.crowded(game, 1 + X)
    found = mfg.solve(game, 1 + X)
    assert relative_error(found.density, density) < 1e-6 and relative_error(found.value, value) < 1e-6


@SLOW
@pytest.mark.parametrize(("power", "holds"), [(1.0, True), (2.0, True), (3.0, False)])
def test_verify_confirms_that_crowding_is_monotone_up_to_the_power_two(power, holds):
    game = mfg.Game(mfg.Grid((2,), 1), np.ones(2), entropy=0.0, terms=[terms.Crowding(0.01, power, check=False)])
    assert bool(verify.monotone(mfg.kkt(game, 1e4).primal, mfg.cold_start(game)[0])) is holds


@SLOW
@pytest.mark.parametrize("case", [exact.drift, exact.tensor, exact.kernel, exact.growth])
def test_smooth_equilibria_converge_at_order_two(case):
    coarse, fine = (exact.errors(case, cells) for cells in ((32, 64) if case is exact.tensor else (64, 128)))
    assert np.log2(coarse[0] / fine[0]) > 1.8 and fine[1] < min(coarse[1] / 2, 2e-3)


@SLOW
def test_agents_near_an_exit_leave_at_the_exact_speed():
    game, film, cost = exact.exit(128)
    found = mfg.solve(game, 1.0, tol=1e-4)
    np.testing.assert_allclose(found.density.mean(1), film.mean(1), atol=0.02)
    np.testing.assert_allclose(np.diff(found.density.mean(1)) / game.grid.time_step, -found.left.mean(1), atol=1e-3)
    np.testing.assert_allclose(found.paths([[0.5], [0.9]])[16, :, 0], [0.5 - 2**0.5 / 4, 0.9], atol=0.01)
    assert found.cost == pytest.approx(cost, rel=0.02)
    assert exact.errors(exact.exit, 128)[0] < 0.6 * exact.errors(exact.exit, 64)[0]


@SLOW
def test_a_mirrored_game_has_the_mirrored_equilibrium():
    def solved(side):
        parts = terms.Anisotropy(games.grain(side * 0.6, 6.0, 2)), terms.Drift([0.2 * side, 0.1])
        return mfg.solve(game_with(*parts, initial=START[::side], target=GOAL[::side]), 1.0).density[:, ::side]

    assert relative_error(solved(1), solved(-1)) < 1e-7


@SLOW
def test_agents_take_the_cheapest_of_several_exits():
    parts = terms.Exits(DOOR, 0.1), terms.Exits(Y > 0.3, 0.05 + X / 4)
    game = game_with(*parts, potential=np.full(X.shape, 0.4))
    assert relative_error(mfg.solve(game, 1.0).density, oracle(game, 1.0)[0]) < 1e-6


@SLOW
@pytest.mark.parametrize("name", FURTHER)
def test_a_start_at_the_equilibrium_ends_at_once(name):
    found = mfg.solve(*posed(name, 2), tol=1e-11)
    assert mfg.solve(*posed(name, 2), start=pickle.loads(pickle.dumps(found)), tol=1e-6).steps <= 10 < found.steps


@SLOW
@pytest.mark.parametrize("name", ["drift", "anisotropy", "exits", "growth"])
def test_the_papers_iteration_reaches_the_least_energy(name):
    game, mobility = posed(name, 2)
    T = mfg.pdhg(game, mobility)
    flow = T(mo.fixed_point(T, mfg.cold_start(game), tol=1e-10, max_steps=100_000).value)[0]
    energy = mfg.Energy(game, mobility)(flow) * game.grid.cell_volume * game.grid.time_step
    assert energy == pytest.approx(oracle(game, mobility)[1], rel=1e-6)


@SLOW
@pytest.mark.parametrize("adjoint", [mo.Unrolled(), mo.Checkpointed(), mo.Truncated(200), mo.AdaptiveTruncated(1e-5)])
def test_every_adjoint_gives_the_gradient_with_all_terms_at_once(adjoint):
    def loss(a, adjoint=None):
        parts = [terms.Drift(a * jnp.array([0.2, 0.1])), terms.Anisotropy(jnp.eye(2) + a / 3), terms.Growth(a)]
        parts += [terms.Exits(DOOR, a / 20), terms.Crowding(3 * a, 1.0), kernel(lambda r: a / 5 * jnp.exp(-r / 0.2))]
        game = game_with(*parts, target=GOAL, entropy=0.1, diffusion=0.01)
        return jnp.vdot(X - Y, mfg.solve(game, 1.0, tol=1e-9, max_steps=600, adjoint=adjoint).density[-1])

    slope = jax.jit(jax.grad(lambda a: loss(a, adjoint)))(1.0)
    assert float(slope) == pytest.approx(float(loss(1.001) - loss(0.999)) / 0.002, rel=1e-3)


def fitted(name, first, unknown, **options):
    """On the scheme's own data."""
    game, mobility = posed(name, 2)
    seen = mfg.Observations(game.grid.times, mfg.solve(game, mobility).density)
    options = dict(mobility=mobility, method=mfg.GaussNewton(correct=False), progress=False) | options
    return mfg.invert(dataclasses.replace(game, terms=[first]), seen, unknown=unknown, **options), game


@SLOW
@pytest.mark.filterwarnings("ignore:invert")
@pytest.mark.parametrize(
    ("first", "unknown", "parts"),
    [
        (terms.Drift(np.zeros((2, *X.shape))), "drift", ["drift_x", "drift_y"]),
        (terms.Drift(np.zeros((GRID.steps, 2, *X.shape))), "drift", ["drift_x", "drift_y"]),
        (terms.Anisotropy(np.eye(2)), "anisotropy", ["anisotropy_xx", "anisotropy_xy", "anisotropy_yy"]),
    ],
)
def test_a_fitted_vector_or_tensor_has_intervals_samples_files_and_pictures(first, unknown, parts, tmp_path):
    fit, _ = fitted(unknown, first, unknown)
    fit.save(tmp_path / "fit")
    (low, high), draws = fit.interval(0.6827), (loaded := mfg.load(tmp_path / "fit")).sample(2000)
    np.testing.assert_allclose(draws.std(0), (high - low) / 2, rtol=0.1)
    np.testing.assert_array_equal(loaded.sample(2), fit.sample(2))
    assert draws.shape[1:] == jax.tree.leaves(first)[0].shape
    assert fit.history.loss[-1] < fit.history.loss[0] / 2, "the truth varies more than what is sought"
    assert {*parts, f"{parts[-1]}_high"} <= set(loaded.to_xarray()) and loaded.plot().axes
    assert relative_error(mfg.solve(loaded.fitted_game(), fit.mobility).density, fit.predict(GRID.times)) < 1e-3


@SLOW
def test_a_fit_finds_the_toll_of_an_exit():
    game, mobility = posed("exits", 2)
    truth, first = (dataclasses.replace(game, terms=[terms.Exits(DOOR, cost)]) for cost in (0.1, 0.0))
    seen, method = mfg.Observations(GRID.times, mfg.solve(truth, mobility).density), mfg.GaussNewton(correct=False)
    fit = mfg.invert(first, seen, unknown=["exits", "potential"], mobility=mobility, method=method, progress=False)
    assert fit.estimate("exits.cost") == pytest.approx(0.1, rel=0.1)
    assert relative_error(fit.potential, game.potential) < 0.1, "where agents may leave, its level counts"


@SLOW
@pytest.mark.filterwarnings("ignore:invert")
def test_descent_turns_a_tensor_towards_the_grain():
    method = mfg.Descent(outer_steps=60, metric="matched")
    fit, _ = fitted("anisotropy", terms.Anisotropy(np.eye(2)), "anisotropy", method=method)
    (_, across), (mirrored, _) = fit.estimate("anisotropy")
    assert across == mirrored > 0.03 and fit.history.loss[-1] < fit.history.loss[0]


@SLOW
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_interval_of_a_drift_allows_for_what_the_correction_leaves_of_the_grids_error():
    truth, first, runs = recovered.CASES["drift"]
    posed = [recovered.posed(first, run, recovered.CELLS)[0] for run in range(runs)]
    seen = [mfg.Observations(game.grid.times, recovered.film("drift", run)) for run, game in enumerate(posed)]
    low, high = mfg.invert(posed, seen, unknown=["mobility", "drift"], progress=False).interval(0.9, of="drift")
    assert np.all((low < truth.velocity) & (truth.velocity < high) & (high - low < 0.02))


@pytest.mark.parametrize("opening", [[], [terms.Growth(2.0)]])
def test_an_even_final_cost_sets_the_mobilitys_scale_only_where_mass_may_change(opening):
    game = mfg.Game(GRID, START, entropy=0.0, terms=[terms.FinalCost(np.full(X.shape, 0.3)), *opening])
    assert scale_is_free(game, ["mobility", "growth"]) == (not opening)
