"""The lengths by which every iteration is judged, at any scale."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from monoop._core import lengths, tree


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [3, 4000, 50_000])
@settings(max_examples=60)
@given(st.floats(-0.95, 0.92), st.floats(-0.95, 0.92))
@example(-0.95, -0.95)
@example(0.5, 0.5)
@example(0.92, -0.95)
def test_a_length_is_pythons_at_any_scale(dtype, count, first, second):
    """The two leaves' scales are these powers of the largest number."""
    random, most = np.random.default_rng(0), float(np.finfo(dtype).max)
    x = [(random.uniform(1, 2, n) * most**power).astype(dtype) for n, power in ((count, first), (2, second))]
    expected = math.hypot(*map(float, np.concatenate(x)))
    for weighted in (None, x):
        assert float(lengths.length(x, weighted)) == pytest.approx(expected, rel=200 * tree.epsilon(x), abs=0)


@pytest.mark.parametrize("entry", [0.0, np.inf, np.nan])
def test_nothing_infinity_and_nan_stay_so(entry):
    np.testing.assert_equal(float(lengths.length(jnp.array([0.0, entry]))), entry)
