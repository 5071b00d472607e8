"""What a resolvent tells of the data in its operator."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core import tree
from ..operators._base import AbstractOperator
from ._equilibrate import shared

_KEPT = 0.999  # Of its length, by a point that a resolvent leaves where it is.
NOISE = 16  # Rounding units, in what a resolvent returns.


def at_least(sizes: PyTree, floors: PyTree) -> PyTree:
    return jax.tree.map(jnp.maximum, sizes, tree.spread(floors, sizes))


def only(sizes: PyTree, marks: PyTree) -> PyTree:
    return jax.tree.map(lambda size, mark: jnp.where(mark > 0, size, 0), sizes, marks)


def with_data(A: AbstractOperator, sizes: PyTree, force: PyTree, step: PyTree) -> tuple[PyTree, PyTree]:
    """A block's scales, and those among them that hold data: zero is pushed away, or the force arises far from it."""
    near = tree.scale(tree.scale(tree.epsilon(force) ** 0.5, sizes), jax.tree.map(tree.phase, force))
    moved = jax.tree.map(jnp.nan_to_num, tree.moduli(A._resolve(near, step, near)))
    sizes = at_least(sizes := tree.add(sizes, moved), shared(A, sizes))
    return sizes, only(sizes, tree.axpy(-_KEPT, tree.moduli(near), moved))


def steepness(A: AbstractOperator, point: PyTree, sizes: PyTree, force: PyTree, step: PyTree) -> PyTree:
    """How steep `A` is within its domain, at one scale beyond `point`. That of an indicator is 0.

    Rounding hides a slope from too short a step, and a minimum from too long a one, so three are tried.
    """
    eps = tree.epsilon(point)
    beyond = tree.axpy(sizes, jax.tree.map(lambda leaf: jnp.where(leaf == 0, 1, tree.phase(leaf)), point), point)
    inside = A._resolve(beyond, tree.scale(eps, step), point)
    noise = tree.scale(NOISE * eps, shared(A, tree.add(tree.moduli(inside), sizes), jnp.max))

    def steepest(found: PyTree, factor: Array) -> tuple[PyTree, None]:
        slid = tree.moduli(tree.sub(inside, A._resolve(inside, longer := tree.scale(factor, step), inside)))
        slope = at_least(tree.scale(tree.reciprocal(longer), slid), tree.moduli(force))
        return at_least(found, only(slope, tree.sub(slid, noise))), None

    return jax.lax.scan(steepest, tree.zeros(sizes), jnp.array([eps**0.5, 1, 1 / eps], tree.dtype(point)))[0]
