"""Stating a game by terms: what is accepted, and what is refused."""

import ast
import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import monoop_mfg as mfg
from monoop_mfg import terms

from problems import relative_error

GRID = mfg.Grid((12,), 4, order=2)
(X,) = GRID.centres
HOME = terms.FinalCost((X - 0.3) ** 2)


def game(*extra, **keywords):
    return mfg.Game(GRID, 1 - X, **{"terms": extra} | keywords)


class Idle(terms.AbstractTerm):
    weight: float = terms.parameter(positive=True)


REFUSED = {
    r"final_cost has shape \(3,\), but must have the grid's shape": lambda: game(terms.FinalCost(np.ones(3))),
    "final_cost must be finite": lambda: game(terms.FinalCost(np.where(X > 0, np.inf, 0))),
    r"ceiling must be positive \(use walls": lambda: game(terms.Ceiling(0)),
    "initial must be within the ceiling": lambda: game(terms.Ceiling(1.2)),
    "a binding target must be within": lambda: game(terms.Ceiling(1.5), target=1 + 2 * X, terminal=np.inf),
    "the ceiling leaves room for 9 ": lambda: game(terms.Ceiling(1.5), target=X > 0),
    "terminal must be finite, since there is no target": lambda: game(HOME, terminal=np.inf),
    r"potential has shape \(3, 12\).*a map for each step": lambda: game(potential=np.ones((3, 12))),
    r"mobility has shape \(5, 12\).*a map for each step": lambda: mfg.solve(game(HOME), np.ones((5, 12))),
    "Local must be convex in the density, but is not between": lambda: game(terms.Local(jnp.sqrt)),
    "must be convex.* between 1.[89]": lambda: game(terms.Local(lambda r: jnp.minimum(r * r, 4))),
    "must be finite for thin crowds": lambda: game(terms.Local(lambda r: -jnp.log(r - 0.5))),
    "Local must return one real cost for each density": lambda: game(terms.Local(lambda r: jnp.ones(3) * r.sum())),
    "must act entry by entry": lambda: game(terms.Local(lambda r: (1 + X) * r * r.mean())),
    "Local is not written in JAX": lambda: game(terms.Local(lambda r: np.exp(r))),
    "branches on it in Python": lambda: game(terms.Local(lambda r: r * r if r > 1 else r)),
    "must return the cost, but returns None": lambda: game(terms.Local(lambda r: None)),
    "Local takes a function of the density or a module": lambda: terms.Local(2.0),
    r"wrap a function of the density in terms\.Local": lambda: game(jnp.square),
    "Idle adds nothing to the game": lambda: game(Idle(1.0)),
    "idle.weight must be finite and non-negative": lambda: game(Idle(-1.0)),
    "walls must be True or False": lambda: jax.grad(lambda w: game(walls=w).initial.sum())(np.where(X > 0, 0.01, 0)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_term_is_refused_with_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()


@pytest.mark.parametrize("strength", [0.01, 0.9])
def test_traced_walls_are_not_rounded(strength):
    with pytest.raises(RuntimeError, match="walls must be True or False"):
        jax.block_until_ready(jax.jit(jax.grad(lambda w: jnp.sum(w * game(walls=w).walls)))(strength * (X > 0.4)))


def test_keywords_stay_attributes_and_terms_survive_a_changed_copy():
    changed = dataclasses.replace(game(HOME, congestion=0.3), entropy=0.2)
    assert (changed.target, changed.entropy, changed.congestion, changed.terms) == (None, 0.2, 0.3, (HOME,))


def test_a_formula_equals_its_closed_form_and_follows_its_closure():
    weight = [0.0]

    def cost(density):
        return weight[0] * density**2 / 2 + 0.02 * density * jnp.log(density)

    for weight[0] in np.array([[0.3], [0.1]]):
        written, closed = game(HOME, terms.Local(cost), entropy=0), game(HOME, entropy=0.02, congestion=weight[0][0])
        written, closed = mfg.solve(written, 1.0), mfg.solve(closed, 1.0)
        assert relative_error(written.density, closed.density) < 1e-7 and np.isclose(written.cost, closed.cost, 1e-7)


@pytest.mark.slow
def test_a_formula_that_is_infinite_above_a_density_is_a_ceiling():
    edge = terms.Local(lambda density: jnp.where(density > 1.5, jnp.inf, 0 * density))
    written, closed = (mfg.solve(game(HOME, each), 1.0).density for each in (edge, terms.Ceiling(1.5)))
    assert closed.max() == 1.5 and relative_error(written, closed) < 1e-6


@pytest.mark.slow
def test_a_gradient_reaches_what_a_function_closes_over():
    def last(term):
        return float(jax.grad(lambda weight: mfg.solve(term(weight), 1.0).density[-1, 9])(0.2))

    closed = last(lambda weight: game(HOME, congestion=weight))
    assert last(lambda weight: game(HOME, terms.Local(lambda r: weight * r * r / 2))) == pytest.approx(closed, 1e-6)


@pytest.mark.slow
def test_a_traced_term_that_is_not_valid_never_converges():
    def converged(weight, ceiling):
        posed = game(HOME, terms.Local(lambda r: weight * r**2), terms.Ceiling(ceiling))
        return mfg.solve(posed, 1.0, throw=False, max_steps=2000).converged

    run = jax.jit(converged)
    assert [run(*pair) for pair in ((0.1, 3.0), (-0.1, 3.0), (0.1, 0.5), (0.1, -3.0))] == [True, False, False, False]


def test_the_shared_code_names_no_term():
    names = "entropy|terminal|target|potential|congestion|diffusion|source|walls|ceiling|final_?cost|local_?cost"
    shared = ["game/_units", "game/_regrid", "forward/_matched", "forward/_detail", "discrete/_schur"]
    shared += ["storage/_saving", "storage/_terms", "unknowns/_unknowns", "unknowns/_posing", "cli/_results"]
    for module in shared:
        tree = ast.parse((Path(mfg.__file__).parent / f"{module}.py").read_text())
        words = [getattr(node, key, None) for node in ast.walk(tree) for key in ("id", "attr", "name", "arg", "value")]
        assert not [w for w in words if isinstance(w, str) and re.fullmatch(names, w, re.IGNORECASE)], module
