"""How far a point and a multiplier are from optimal, with each row and each unknown in its own scale.

An equation's scale is the sum of the magnitudes of its terms, so no change of units alters the result. All terms of one
without data may vanish at the solution, as those of `x >= 0` do. It then takes the least scale of those with data.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from .._core import entries, failure, lengths, linear, system, tree
from .._core.stopping import Optimality
from ..operators._base import AbstractOperator
from ._equilibrate import tied
from ._probes import NOISE, at_least, only, steepness, with_data
from ._problem import Problem

_MOST_ROUNDING = 0.01  # The largest gap that is put down to rounding.


class Scales(NamedTuple):
    """Of each block's entries and of their multipliers, of the unknowns, and of the gradient's entries."""

    blocks: tuple
    multipliers: tuple
    unknowns: PyTree
    slopes: PyTree


def _least(sizes: PyTree, otherwise: Array | float = jnp.inf) -> Scalar:
    """Of those that are positive."""
    each = [jnp.min(jnp.where(leaf > 0, leaf, jnp.inf), initial=jnp.inf) for leaf in jax.tree.leaves(sizes)]
    return jnp.where((least := functools.reduce(jnp.minimum, each)) < jnp.inf, least, otherwise)


def _scales(problem: Problem, x: PyTree, points: tuple, forces: tuple, steps: tuple) -> tuple[Scales, Scalar]:
    """And the least scale of the objective."""
    (K, bends, slope), terms, eps = problem.sizes, problem.parts.terms, tree.epsilon(x)
    (columns, rows, cost), units, size = problem.units_for(x), problem.rows_for(x), tree.moduli(x)
    slope, prices = tree.cast(slope, size), tree.scale(cost, columns)
    blocks, given = zip(*map(with_data, terms, (linear.apply(K, size), size), forces, steps), strict=True)
    slopes = tree.add(tree.add(system.apply(bends, size), slope), linear.apply_transpose(K, tree.moduli(forces[0])))
    priced, bend = tree.scale(prices, only(slopes, slope)), tree.scale(prices, system.apply(bends, columns))

    # Without data in any row, the objective tells how far out the solution lies.
    most, by_curvature = tree.peak(tree.scale(units, blocks)), jax.tree.map(tree.quotient, priced, bend)
    floor = _least(tree.scale(units, given), jnp.minimum(_least(by_curvature), jnp.maximum(most, _least(priced, 1.0))))
    floor = jnp.maximum(floor, eps**2 * most)
    blocks, unknowns = (
        at_least(blocks, tree.scale(floor, tree.reciprocal(units))),
        at_least(size, tree.scale(floor, columns)),
    )

    steep = tuple(map(steepness, terms, points, blocks, forces, steps))
    steep = functools.reduce(tree.add, steep[1:], linear.apply_transpose(K, steep[0]))
    priced = jax.tree.map(lambda own, other: jnp.where(own > 0, own, other), priced, tree.scale(prices, steep))
    price = _least(priced, _least(tree.scale(floor, bend), floor))
    price = jnp.maximum(price, eps**2 * tree.peak(slopes := tree.scale(prices, slopes)))
    slopes, least = at_least(slopes, price), jnp.minimum(price, _least(tree.scale(prices, slope)))
    # A multiplier matters as soon as it does in one of the equations that it enters.
    reach = tree.scale(rows, linear.apply(K, tree.scale(tree.reciprocal(slopes), columns)))
    multipliers = jax.tree.map(lambda own, row: row / cost * tree.quotient(jnp.ones_like(own), own, price), reach, rows)
    slopes, multipliers = tree.scale(tree.reciprocal(prices), slopes), at_least(multipliers, tree.moduli(forces[0]))
    return Scales(blocks, (multipliers, slopes)[: len(terms)], unknowns, slopes), floor * (least / cost)


def own_step(A: AbstractOperator, sizes: PyTree, multipliers: PyTree) -> PyTree:
    """The step at which a block and its multiplier count alike."""
    return jax.tree.map(jnp.multiply, tied(A, sizes, jnp.mean), tied(A, tree.reciprocal(multipliers), jnp.mean))


def _relative(residual: PyTree, sizes: PyTree, known: bool) -> PyTree:
    """Where the entries of a map are not known, a leaf has only one scale, and so one residual."""
    if known:
        return jax.tree.map(jnp.divide, tree.moduli(residual), sizes)
    return jax.tree.map(lambda r, size: jnp.full_like(size, lengths.length(r) / lengths.length(size)), residual, sizes)


def examine(problem: Problem, x: PyTree, y: PyTree, steps: tuple, weight: Scalar) -> tuple[Optimality, Scales]:
    """`steps` suit the resolvent of each block. With a tiny `weight`, the rows' residuals tell only of feasibility."""
    parts = problem.parts
    points, gradient = parts.blocks(x), parts.gradient(x)
    forces = y, tree.scale(-1.0, tree.add(gradient, linear.apply_transpose(parts.K, y)))

    def met(A: AbstractOperator, point: PyTree, force: PyTree, step: PyTree) -> tuple[PyTree, PyTree]:
        near = A._resolve(shifted := tree.axpy(step, force, point), step, point)
        return near, tree.scale(tree.reciprocal(step), tree.sub(shifted, near))

    with failure.raising(False):  # The probes may lie where an inner solve fails.
        exact = (y,) if parts.rough is None else (y, met(parts.rough, x, forces[1], steps[1])[1])
        scales, least = _scales(problem, x, points, exact, steps)
        own = tuple(map(own_step, parts.terms, scales.blocks, scales.multipliers))
        (z, _), *rough = pairs = tuple(map(met, parts.terms, points, forces, tree.scale(weight, own)))
        # A resolvent rounds in the scale of its data. That can hide a slope from such a step, but not a far longer one.
        _, slopes = zip(*map(met, parts.terms, points, forces, tree.scale(1 / tree.epsilon(x), steps)), strict=True)
    hidden = tree.where(weight < 1, tree.zeros(slopes), tree.scale(own, tree.sub(slopes, forces[: len(own)])))
    missed = at_least(tree.moduli(tree.sub(points, tuple(near for near, _ in pairs))), tree.moduli(hidden))
    primal = _relative(missed[0], scales.blocks[0], known := entries.are_known(parts.K))
    dual = (missed[1], scales.blocks[1]) if rough else (forces[1], scales.slopes)
    dual = _relative(*dual, known and system.are_known(parts.hessian(x)))
    return Optimality(primal, dual, _gap(problem, x, gradient, [(y, z), *rough], least)), scales


def _gap(problem: Problem, x: PyTree, gradient: PyTree, pairs: list, least: Scalar) -> Scalar:
    """Beside the objective's own terms. An iterate that runs away inflates every other scale, but not this one."""
    (K, bends, _), slope, size = problem.sizes, problem.parts.gradient(tree.zeros(x)), tree.moduli(x)
    rounding = tree.dot(size, tree.add(system.apply(bends, size), linear.apply_transpose(K, tree.moduli(pairs[0][0]))))
    rounding, bend = NOISE * tree.epsilon(x) * rounding, tree.dot(x, tree.sub(gradient, slope))
    shares = [jnp.where(bend > rounding, bend, 0), *(jax.tree.map(tree.inner, *pair) for pair in [(x, slope), *pairs])]
    scale = tree.total(tree.moduli(shares)) + least
    return jnp.maximum(abs(tree.total(shares)) - jnp.minimum(rounding, _MOST_ROUNDING * scale), 0) / scale
