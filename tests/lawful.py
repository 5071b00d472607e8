"""Laws that are quick in `make test` and wide in `make test-slow`. `MONOOP_SEEDS="1 2"` tries other cases."""

import os

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

seeds = st.integers(0, 2**32 - 1)
scales = st.sampled_from([1e-12, 1e12]) | st.floats(-12, 12).map(lambda power: 10.0**power)
QUICK, WIDE = 10, 150


def cases(names, every, quick=lambda *case: True):
    """Parametrise by `every` case and by `examples`. Each case has a wide form, and some a `quick` one too."""
    every = [case if type(case) is tuple else (case,) for case in every]
    label = lambda case: "-".join(part if isinstance(part, str) else _name(part) for part in case)  # noqa: E731
    wide = [pytest.param(*case, WIDE, id=f"{label(case)}-wide", marks=pytest.mark.slow) for case in every]
    return pytest.mark.parametrize(
        f"{names},examples", [*(pytest.param(*case, QUICK, id=label(case)) for case in every if quick(*case)), *wide]
    )


def _name(part):
    return getattr(part, "__name__", type(part).__name__)


def holds(examples, *strategies):
    """Check the decorated law at once."""

    def check(law):
        settings = hypothesis.settings(max_examples=examples, phases=["generate"])  # Shrinking would compile for long.
        for seed in os.environ.get("MONOOP_SEEDS", "0").split() if examples > QUICK else ["0"]:
            hypothesis.seed(int(seed))(settings(hypothesis.given(st.tuples(*strategies))(lambda drawn: law(*drawn))))()

    return check


def in_precision(dtype):
    """Float32 as users have it: with JAX's 64-bit types off."""
    return jax.enable_x64(dtype == np.float64)


def with_nan(tree, which):
    """`tree` with NaN in the last entry of its array number `which`, which may be traced."""
    leaves, structure = jax.tree.flatten(tree)
    for k, leaf in enumerate(leaves):
        if not callable(leaf):
            flat = jnp.ravel(jnp.asarray(leaf, float))
            leaves[k] = flat.at[-1].add(jnp.where(which == k, jnp.nan, 0)).reshape(jnp.shape(leaf))
    return structure.unflatten(leaves)


def assert_close(found, expected, tolerance, size=None):
    """In the largest entry, relative to the largest expected one."""
    size = np.abs(expected).max() if size is None else size
    assert np.abs(np.asarray(found, float) - expected).max() <= tolerance * size, (found, expected)


def rough_products(function, *arguments):
    """The matrix products in `function` that do not ask for full precision."""
    found, pending = [], [jax.make_jaxpr(function)(*arguments)]
    while pending:
        part = pending.pop()
        if isinstance(part, tuple | list):
            pending += part
        elif hasattr(part, "eqns"):
            for equation in part.eqns:
                pending += equation.params.values()
                if equation.primitive.name == "dot_general" and "HIGHEST" not in str(equation.params["precision"]):
                    found.append(str(equation))
    return found
