"""Hypothesis strategies for your own tests. They import hypothesis when called, and need it installed then."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .. import functions as F
from .._core import tree
from ..metrics._base import DiagonalMetric, Metric
from ..operators._affine import Affine
from ..operators._subdifferential import Subdifferential

__all__ = ["functions", "metrics", "monotone_matrices", "operators", "points", "steps"]


def _st() -> Any:
    try:
        from hypothesis import strategies  # pyright: ignore
    except ImportError as error:
        raise ImportError("monoop.verify.strategies needs hypothesis: pip install hypothesis") from error
    return strategies


def _arrays(shape: tuple[int, ...], largest: float) -> Any:
    """Arrays with zeros, ties and entries of many sizes, but none so tiny that its square underflows."""
    st, count = _st(), int(np.prod(shape))
    entries = st.integers(-2, 2) | st.floats(-1, 1) | st.floats(-largest, largest)
    return st.lists(entries, min_size=count, max_size=count).map(
        lambda values: np.clip(np.round(np.array(values, float), 9), -largest, largest).reshape(shape)
    )


def points(like: PyTree, largest: int | float = 100.0) -> Any:
    """Points with the structure, shapes and precision of `like`, and entries up to `largest` in magnitude."""
    like = tree.as_point(like)
    leaves, structure = jax.tree.flatten(like)
    arrays = _st().tuples(*(_arrays(leaf.shape, float(largest)) for leaf in leaves))
    return arrays.map(lambda values: tree.cast(structure.unflatten(values), like))


def steps(low: int | float = 1e-2, high: int | float = 1e2) -> Any:
    """Positive numbers from `low` to `high`, spread evenly over the decades."""
    return _st().floats(0, 1).map(lambda share: float(np.clip(low * (high / low) ** share, low, high)))


def monotone_matrices(size: int) -> Any:
    """A positive semidefinite matrix plus a skew one. Either may be singular or zero."""
    square = _arrays((size, size), 3.0)
    return _st().builds(lambda a, b: a @ a.T + b - b.T, square, square)


def metrics(size: int) -> Any:
    """Diagonal and dense metrics on vectors of this size."""
    st = _st()
    diagonal = st.lists(steps(0.1, 10), min_size=size, max_size=size).map(np.array).map(DiagonalMetric)
    return diagonal | _arrays((size, size), 2.0).map(lambda a: Metric(a @ a.T + 0.5 * np.eye(size)))


def functions() -> Any:
    """Norms and indicators that act on any point, and their conjugates."""
    st = _st()
    kinds = st.sampled_from([F.L1Norm, F.L2Norm, F.LinfNorm, F.SquaredL2Norm, F.L1Ball, F.L2Ball])
    plain = st.builds(lambda kind, size: kind(size), kinds, steps(0.1, 10)) | st.sampled_from(
        [F.Orthant(), F.Simplex()]
    )
    return plain | plain.map(lambda f: f.conjugate())


def operators(size: int) -> Any:
    """Maximal monotone operators on vectors of this size: affine ones, subdifferentials, and sums of the two."""
    st = _st()
    affine, rough = st.builds(Affine, monotone_matrices(size), _arrays((size,), 10.0)), functions().map(Subdifferential)
    return affine | rough | st.builds(lambda first, second: first + second, affine, rough)
