"""Several populations that pay for meeting."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop_mfg as mfg
from monoop_mfg import terms

from game.parts import GOAL, MOBILITY, START, WALLS, X, oracle, posed
from games import Bell
from oracles import tight_solution
from problems import relative_error

SLOW = pytest.mark.slow


def pair(cost=0.06, order=2, **keywords):
    grid, parts = posed("entropy", order)[0].grid, [terms.Meeting(cost, **keywords)]
    first = mfg.Game(grid, START, GOAL, 0.05, 0.5, congestion=0.1, terms=parts)
    return [first, mfg.Game(grid, 3 * GOAL, START, 0.02, 0.3, congestion=0.05, terms=parts)]


def changed(games, **keywords):
    return [games[0], dataclasses.replace(games[1], **keywords)]


@pytest.mark.parametrize(
    ("games", "message"),
    [
        (lambda: pair()[0], "nobody to meet"),
        (lambda: changed(pair(), terms=()), r"game\[1\] has no terms.Meeting"),
        (lambda: changed(pair(), grid=pair(order=1)[0].grid), "need one grid"),
        (lambda: pair([0.1, 0.1]), "has 2 entries, for 1 other"),
        (lambda: pair(X), "one for each other population"),
        (lambda: pair(np.nan), "meeting must be finite"),
        (lambda: pair(0.08), "not monotone.*Add 0.00882 to each congestion"),
        (lambda: [pair()[0], None], "must be a Game"),
    ],
)
def test_a_bad_company_is_refused_with_its_cause(games, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mfg.solve(games(), 1.0)


def test_a_list_of_mobilities_has_one_for_each():
    with pytest.raises(ValueError, match="an entry for each of the 2 games"):
        mfg.solve(pair(), [1.0] * 3)


@SLOW
@pytest.mark.parametrize("order", [1, 2])
def test_each_with_its_own_game_equals_cvxpys(order):
    games = pair(order=order)
    own = [*games[1].terms, terms.Growth(2.0), terms.Interaction(Bell(0.3, 0.2))]
    games = changed(games, walls=WALLS, initial=3 * GOAL * ~WALLS, diffusion=0.02, terms=own)
    found = mfg.solve(games, mobilities := [MOBILITY, np.full(X.shape, 0.4)])
    assert relative_error([each.density for each in found], tight_solution(games, mobilities)[0]) < 1e-6
    assert mfg.solve(games, mobilities, start=found, tol=1e-5)[0].steps <= 10


@SLOW
def test_three_that_mind_each_other_unevenly_each_play_their_best_response():
    costs = np.array([[0, 0.1, -0.02], [-0.04, 0, 0.03], [0.05, 0.01, 0]])
    games = [*pair(order=1), dataclasses.replace(pair(order=1)[0], initial=1 + X)]
    games = [dataclasses.replace(own, terms=[terms.Meeting(np.delete(costs[k], k))]) for k, own in enumerate(games)]
    found = mfg.solve(games, MOBILITY)
    for game, row, own in zip(games, costs, found, strict=True):
        potential = np.tensordot(row, [each.density[1:] for each in found], 1)
        density, cost = oracle(dataclasses.replace(game, terms=(), potential=potential), MOBILITY)
        assert relative_error(own.density, density) < 1e-6 and own.cost == pytest.approx(cost, rel=1e-6)


@SLOW
def test_gradients_reach_the_cost_of_meeting():
    @jax.jit
    @jax.value_and_grad
    def both(cost):
        first, second = mfg.solve(pair(cost), MOBILITY, tol=1e-11)
        return jnp.vdot(X, first.density[2]) + second.cost

    assert float(both(0.06)[1]) == pytest.approx(float(both(0.06001)[0] - both(0.05999)[0]) / 2e-5, rel=1e-5)


@SLOW
@pytest.mark.filterwarnings("ignore:invert")
def test_a_fit_finds_the_meeting_and_each_ones_own_entropy(tmp_path):
    """On the scheme's own data, which the correction for the grid must then change."""
    truth = mfg.solve(pair(), MOBILITY)
    seen = [mfg.Observations(pair()[0].grid.times, each.density) for each in truth]
    first, unknown = changed(pair(0.01), entropy=0.05), ["meeting", mfg.Unknown("entropy", shared=False)]
    options = dict(unknown=unknown, mobility=MOBILITY, progress=False)
    fit = mfg.invert(first, seen, method=mfg.GaussNewton(correct=False), checkpoint=tmp_path / "state", **options)
    found = [fit.estimate("meeting"), *(fit.estimate("entropy", instance=k) for k in (0, 1))]
    np.testing.assert_allclose(found, [0.06, 0.05, 0.02], rtol=0.01)
    again = mfg.invert(first, seen, method=mfg.GaussNewton(correct=False), checkpoint=tmp_path / "state", **options)
    assert again.estimate("meeting") == pytest.approx(found[0], rel=1e-3)

    fit.save(tmp_path / "fit")
    velocities = mfg.load(tmp_path / "fit").predict_velocities([0.375], instance=1)
    assert np.corrcoef(velocities.ravel(), np.ravel(truth[1].velocity[1]))[0, 1] > 0.99
    assert 1e-3 < abs(mfg.invert(first, seen, **options).estimate("meeting") / 0.06 - 1) < 0.5
