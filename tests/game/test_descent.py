"""The paper's Algorithm 1."""

import jax
import numpy as np
import optax
import pytest

import monoop as mo
import monoop_mfg as mfg

import baseline
from problems import game_of

pytestmark = pytest.mark.filterwarnings("ignore:invert. the loss had not levelled off")
CASE = baseline.smooth_case((16,), 4)
GAME, MODEL = game_of(CASE), mfg.NeuralMobility(width=8)


@pytest.fixture(scope="module")
def density():
    return baseline.forward(CASE, 1000)


def fit(seen, games=GAME, model=MODEL, **options):
    return mfg.invert(games, seen, model=model, method=mfg.Descent(**options), progress=False)


def test_the_defaults_follow_the_baselines_training_step_by_step(density):
    slices = np.array([1, 3, 4])
    update, carry, mobility = baseline.trainer(CASE, density[slices], slices, depth=10, width=8, outer_steps=30, seed=0)
    for _ in range(30):
        carry = update(carry)
    with jax.enable_x64(False):
        found = fit(mfg.Observations(slices / 4, density[slices]), outer_steps=30)
    np.testing.assert_allclose(found.final_mobility, mobility(carry), rtol=1e-8)
    assert len(found.history) == 31 and found.mobility.dtype == np.float64


@pytest.mark.parametrize(
    "options",
    [
        dict(adjoint=mo.Unrolled(), newton_steps=12),
        dict(adjoint=mo.Checkpointed(), optimiser=optax.adamw(0.02)),
        dict(adjoint=mo.Implicit()),
        dict(adjoint=mo.AdaptiveTruncated(1e-2), metric="matched", model=mfg.CosineMobility(8)),
        pytest.param(
            dict(adjoint=mo.Unrolled(), metric="matched", inner_steps=30, optimiser=optax.lbfgs()),
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.slow
def test_any_adjoint_and_optimiser_lowers_the_loss(density, options):
    loss = fit(mfg.Observations(GAME.grid.times, density), outer_steps=120, **options).history.loss
    assert loss[-1] < loss[0] / 5


@pytest.mark.filterwarnings("ignore:invert. diverged")  # At the rate 0, the loss may rise by a rounding error.
@pytest.mark.slow
def test_the_loss_blends_slices_and_ignores_what_is_masked(density):
    mask = np.arange(16) % 3 > 0
    seen = mfg.Observations([0.1, 0.6], np.where(mask, density[[1, 2]], np.nan), mask)
    found = fit(seen, outer_steps=1, inner_steps=1500, optimiser=optax.sgd(0.0))
    slices = baseline.forward(CASE._replace(mobility=found.mobility), 1500)
    blended = 0.6 * slices[[0, 2]] + 0.4 * slices[[1, 3]]
    np.testing.assert_allclose(found.history.loss[0], np.mean((blended - density[[1, 2]])[:, mask] ** 2), rtol=1e-7)
    np.testing.assert_allclose(found.predict([0.1, 0.6]), blended, atol=1e-6)
    with pytest.raises(ValueError, match="no posterior"):
        found.interval(0.9)


@pytest.mark.slow
def test_mini_batches_of_unlike_instances_compile_once(compilations):
    cases = [CASE._replace(target=np.roll(CASE.target, 3 * k), terminal=0.3 + 0.1 * k) for k in range(4)]
    seen = [mfg.Observations(GAME.grid.times[1 + k :], baseline.forward(c, 600)[1 + k :]) for k, c in enumerate(cases)]
    compilations.clear()
    found = fit(seen, [game_of(case) for case in cases], outer_steps=500, batch_size=2, inner_steps=101)
    assert compilations.count("jit(_gradient)") == compilations.count("jit(_update)") == 1
    assert baseline.percent_error(found.mobility, CASE.mobility) < 8


@pytest.mark.parametrize(
    ("optimiser", "cause"), [(optax.scale(1000.0), "rose"), (optax.scale(np.nan), "not finite")], ids=["uphill", "NaN"]
)
def test_a_diverging_fit_stops_says_so_and_keeps_its_best(density, optimiser, cause):
    with pytest.warns(RuntimeWarning, match=f"diverged: the loss.*{cause}"):
        found = fit(mfg.Observations(GAME.grid.times, density), outer_steps=500, optimiser=optimiser, patience=20)
    assert not found.converged and len(found.history) < 50 and np.isfinite(found.mobility).all()
    np.testing.assert_array_equal(found.mobility, found.best_mobility)


def test_the_progress_bar_counts_the_steps(density, capsys):
    seen = mfg.Observations([0.25, 0.75, 1], density[[1, 3, 4]])
    found = mfg.invert(GAME, seen, model=MODEL, method=mfg.Descent(outer_steps=3))
    assert "3/3" in capsys.readouterr().err and not found.converged


@pytest.mark.slow
def test_experiment_1_with_jfb_10():
    case = baseline.smooth_case((64,), 16)
    game, errors = game_of(case), []
    seen = mfg.Observations(game.grid.times, baseline.forward(case, 2000))
    for seed in range(3):
        method = mfg.Descent(adjoint=mo.Truncated(10), outer_steps=500)
        found = mfg.invert(game, seen, model=mfg.NeuralMobility(width=32), method=method, seed=seed, progress=False)
        assert found.converged
        errors.append(baseline.percent_error(found.mobility, case.mobility))
    assert np.mean(errors) <= 1.3
