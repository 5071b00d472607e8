"""ADMM's penalties, fitted to the state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from .._core import lengths, tree
from ..operators._base import AbstractOperator
from ._equilibrate import tied
from ._optimality import Scales
from ._problem import Problem
from ._steps import rebalanced

_MOST_CHANGE = 16.0  # At one rebuild. More finds the active rows sooner, and is misled more by wrong ones.
_SPREAD = -0.4  # A row's penalty stays within this power of the rounding unit of its own scale: 2e6 in float64.
_MILD = -0.2  # The same for derivatives: a step's rounding grows with its penalties, and must stay below their `rtol`.
_DOUBT = 10.0  # How much further than its residual the iterate may yet move, as a square.
_LOPSIDED = 1e2  # See `rebalanced`.


def rowwise(terms: tuple[AbstractOperator, ...], z: tuple, y: tuple, gaps: tuple, old: tuple, own: tuple) -> tuple:
    """Towards each row's mean curvature over the range in which it may yet move. Only entrywise terms make use of it.

    On a bound that is the squared multiplier over the residual's mean square, and off it that square over the squared
    slack, as in an interior point method. A row that could go either way keeps its penalty.
    """
    eps, roots = tree.epsilon(z), jax.tree.map(jnp.sqrt, old)
    doubt = lengths.length(tree.scale(roots, gaps)) * (_DOUBT / tree.size(z)) ** 0.5
    w = tree.axpy(steps := tree.reciprocal(old), y, z)
    width = jax.tree.map(
        lambda root, w, z: jnp.maximum(doubt / root, eps**0.5 * abs(w - z) + 8 * eps * abs(w)), roots, w, z
    )

    def way_of(width: Array, w: Array) -> Array:  # A function of a modulus is curved across its argument.
        return (width + jnp.finfo(width.dtype).tiny / eps) * (
            1j * jnp.exp(1j * jnp.angle(w)) if tree.is_complex(w) else 1
        )

    def refit(way: Array, above: Array, below: Array, old: Array, own: Array) -> Array:
        slope = jnp.maximum(((above - below) / (2 * way)).real, eps)
        return jnp.clip(
            old * jnp.clip(1 / slope - 1, 1 / _MOST_CHANGE, _MOST_CHANGE), own * eps**-_SPREAD, own * eps**_SPREAD
        )

    def block(A: AbstractOperator, w: PyTree, way: PyTree, step: PyTree, old: PyTree, own: PyTree) -> PyTree:
        ends = (A._resolve(tree.axpy(sign, way, w), tied(A, step), w) for sign in (1.0, -1.0))
        return jax.tree.map(refit, way, *ends, old, own)

    return tuple(map(block, terms, w, jax.tree.map(way_of, width, w), steps, old, own))


def tempered(penalties: tuple, own: tuple) -> tuple:
    most = tree.epsilon(own) ** _MILD
    return jax.tree.map(lambda penalty, own: jnp.clip(penalty, own / most, own * most), penalties, own)


def common(problem: Problem, scales: Scales, x: PyTree, gaps: tuple, y: tuple, old: Scalar) -> Scalar:
    """For the other rows, in the problem's units: towards equal relative residuals on both sides, as in OSQP."""
    parts, rows, (columns, _, cost), eps = problem.parts, problem.rows_for(x), problem.units_for(x), tree.epsilon(x)
    gap, reach = (lengths.length(tree.scale(rows, each)) for each in (gaps, scales.blocks))
    pull, price = (
        lengths.length(tree.scale(columns, a)) for a in (tree.add(parts.gradient(x), parts.pull(y)), scales.slopes)
    )
    change = jnp.sqrt((eps + gap / reach) / (eps + pull / price))
    return old * rebalanced(change, _MOST_CHANGE, old * reach, cost * price, _LOPSIDED).astype(old.dtype)
