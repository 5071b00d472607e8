"""The contract: every term keeps these laws, at both orders. A new term needs one line in `parts.PARTS`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import monoop_mfg as mfg
from monoop_mfg.game._game import form_of, parameters, terms_of, with_values
from monoop_mfg.game._regrid import regrid
from monoop_mfg.terms._keywords import KEYWORDS

import games
from files.samples import HERE
from game.parts import GOAL, PARTS, SECOND_ORDER, TIMES, Units, oracle, posed
from problems import relative_error

EVERY = [(name, order) for name in PARTS for order in (1, 2) if order == 2 or name not in SECOND_ORDER]


def cases(*quick):
    marked = [pytest.param(*case, marks=() if case in quick else pytest.mark.slow) for case in EVERY]
    return pytest.mark.parametrize(("name", "order"), marked)


QUICK = ("final cost", 2), ("ceiling", 1), ("own", 2), ("exits", 2)


def test_the_contract_covers_every_term():
    public = {getattr(mfg.terms, name) for name in mfg.terms.__all__} - {mfg.terms.AbstractTerm, mfg.terms.parameter}
    public -= {mfg.terms.Meeting}  # See `test_populations.py`.
    assert {type(term) for name in PARTS for term in terms_of(posed(name, 2)[0])} > public | set(KEYWORDS)


@cases(*QUICK)
def test_the_density_and_the_cost_equal_cvxpys(name, order):
    game, mobility = posed(name, order)
    found, (density, cost) = mfg.solve(game, mobility), oracle(game, mobility)
    assert relative_error(found.density, density) < 1e-6 and found.cost == pytest.approx(cost, rel=1e-6)
    without = dataclasses.replace(game, terms=()) if game.terms else mfg.Game(game.grid, game.initial, entropy=0.05)
    assert relative_error(oracle(without, mobility)[0], density) > 1e-3, "the term should matter in its game"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_sums_equal_cvxpys(seed):
    game, mobility = games.random_game(games.Kind.drawn(seed), seed, games.SMALL, width=2.0)
    found, (density, cost) = mfg.solve(game, mobility), oracle(game, mobility)
    assert relative_error(found.density, density) < 1e-6 and found.cost == pytest.approx(cost, rel=1e-6)


@cases(*QUICK)
def test_no_unit_of_density_or_cost_changes_the_answer(name, order):
    plain = mfg.solve(*posed(name, order))

    @given(st.integers(-12, 12), st.integers(-12, 12))
    def law(heads, price):
        found = mfg.solve(*posed(name, order, Units(10.0**heads, 10.0**price)))
        assert relative_error(found.density / 10.0**heads, plain.density) < 1e-7 and found.steps < 2 * plain.steps

    law()


@cases()
def test_float32_suffices_in_any_units(name, order):
    exact = oracle(*posed(name, order))[0]
    with jax.enable_x64(False):
        found = mfg.solve(*posed(name, order, Units(4e3, 1e-4, 80.0, 600.0)))
    assert found.density.dtype == found.cost.dtype == np.float32
    assert relative_error(np.asarray(found.density) / 4e3, exact) < 1e-3


@cases()
def test_gradients_equal_finite_differences(name, order):
    assert max(games.gradient_errors(*posed(name, order)).values()) < 1e-6


@cases()
def test_a_batch_of_traced_games_gives_each_answer(name, order):
    pair = [posed(name, order, Units(heads)) for heads in (1.0, 3.0)]
    found = jax.jit(jax.vmap(mfg.solve))(*jax.tree.map(lambda *each: jnp.stack(each), *pair))
    assert relative_error(found.density / np.reshape([1, 3], (2, 1, 1, 1)), np.stack([oracle(*pair[0])[0]] * 2)) < 1e-6


@pytest.mark.parametrize(("name", "order"), EVERY)
def test_a_finer_grid_keeps_the_masses_and_the_mean_of_each_parameter(name, order):
    game, _ = posed(name, order)
    finer = regrid(game, dataclasses.replace(game.grid, shape=(12, 8), steps=8))
    np.testing.assert_allclose(form_of(finer).totals[::2] / 4, form_of(game).totals, rtol=1e-12)
    for each, moved in zip(parameters(game).values(), parameters(dataclasses.replace(finer)).values(), strict=True):
        if each.value is not None:
            before, after = (np.arctan(np.asarray(p.value, float)) for p in (each, moved))
            assert moved.kind(finer.grid) == each.kind(game.grid), each.name
            assert after.mean() == pytest.approx(before.mean(), abs=0.02), each.name


@pytest.mark.parametrize("name", PARTS)
def test_a_saved_fit_keeps_the_term(name, tmp_path):
    game, fit = posed(name, 2)[0], mfg.load(HERE / "fit-2.npz")
    dataclasses.replace(fit, games=[game, game]).save(tmp_path / "fit")
    blanks = with_values(game, {k: 2 * each.value for k, each in parameters(game).items() if "." in k}).terms
    loaded = mfg.load(tmp_path / "fit", terms=blanks).games[1]
    assert eqx.tree_equal(*jax.tree.map(np.asarray, (loaded, game)))


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_mobility_may_change_from_step_to_step(order):
    game, mobility = posed("target", order)
    found, (density, cost) = mfg.solve(game, mobility := mobility * GOAL**TIMES), oracle(game, mobility)
    assert relative_error(found.density, density) < 1e-6 and found.cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_gradients_of_random_sums_equal_finite_differences(seed):
    game, mobility = games.random_game(games.Kind.drawn(seed), seed, games.SMALL, width=2.0)
    assert max(games.gradient_errors(game, mobility).values()) < 1e-6
