"""Proofs that `min f(x) + g(K x)` has no solution, checked against its data entry by entry.

Infeasible: along a multiplier `v`, the domain of `g` ends at `z`, and along `-K^T v` that of `f` at `x`, while
`<v, z> - <K^T v, x> < 0`. A ray of endless descent is the same for the inverse operators, whose domains are the slopes.
A method's last moves suggest both. Each must hold once the matrices' entries change by little more than rounding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from .._core import failure, linear, system, tree
from ..operators._base import AbstractOperator
from ._equilibrate import coupled, shared
from ._optimality import Scales, own_step
from ._problem import Problem

# As powers of the rounding unit: that change of the entries, which is 1e-11 in float64 and 1e-5 in float32; ...
CHANGE = 0.7
_MARGIN = -0.25  # ... by how much the inequality must outweigh the change that it needed; ...
_RUNGS = (0, -0.5, -1, -1.5, -2)  # ... and how far out resolvents are asked. Rounding hides a slope from far ones.
_CURVED = 0.45  # That for a semidefinite matrix, whose curvature along a ray is the square of its image there.
_LEFT = 1e-2  # The least share of a direction that counts as stopped by a domain.
_ADRIFT = 0.005  # The least move, in an entry's own scale, that suggests a proof.
_ROUNDS = 8  # Of dropping the entries that spoil one.
_NEAR = 1e-2  # The largest share of its terms that a sum may keep, and yet be meant to vanish, ...
_ALIKE = 30  # ... and how many times that of the worst which must.


class _Side(NamedTuple):
    """An operator, with the scales of its points and of its values."""

    operator: AbstractOperator
    points: PyTree
    values: PyTree


def _ends(side: _Side | None, v: PyTree) -> tuple[PyTree, PyTree]:
    """The part of `v` along which the operator's domain ends, and the terms of how far out it does."""
    if side is None:
        return tree.zeros(v), tree.zeros(tree.moduli(v))
    (A, points, values), eps = side, tree.epsilon(v)
    step, points = own_step(A, points, values), shared(A, points)
    size = shared(A, tree.moduli(v), jnp.max)
    way = jax.tree.map(lambda v, size, point: tree.quotient(v, size) * point, v, size, points)
    rungs = jnp.asarray(eps ** np.array(_RUNGS), tree.dtype(v))
    reached = jax.lax.map(lambda far: A._resolve(out := tree.scale(far, way), step, out), rungs)
    last = jax.tree.map(lambda stack, point: stack[-1] / rungs[-1] / point, reached, points)
    left = tree.sub(tree.scale(tree.reciprocal(points), way), last)
    outwards, extent = shared(A, jax.tree.map(tree.inner, left, last)), shared(A, tree.moduli(left))

    def end(whole: bool, a: Array, stack: Array, outwards: Array, extent: Array, size: Array, point: Array) -> tuple:
        # Else the resolvent follows, if only part of the way, or all of it but for rounding.
        a = jnp.where((abs(outwards) <= eps**0.5 * extent) & (extent * (a.size if whole else 1) > _LEFT), a * size, 0)
        terms = tree.inner(a, stack)
        if not whole:
            return a, terms.max(0)
        # The projection of a far point on a cone is off by that point's rounding, so only a near rung tells of one.
        # That must already lie beyond the domain, by most of its length.
        cone = tree.peak(stack[-1]) > jnp.maximum(2 * tree.peak(stack[-2]), eps**-0.5 * tree.peak(point))
        beyond = tree.dot(a, stack[1] / rungs[1] / point) <= eps**0.25 * tree.dot(a, a / size.max())
        near = jnp.where(beyond, terms[1] + 8 * eps**0.5 * abs(a) * point, jnp.inf)
        return a, jnp.where(cone & a.any(), near, terms[jnp.argmax(terms.reshape(len(terms), -1).sum(1))])

    both = jax.tree.map(end, coupled(A, v), left, reached, outwards, extent, size, points)
    return jax.tree.transpose(jax.tree.structure(v), jax.tree.structure((0, 0)), both)


class _Image(NamedTuple):
    """A linear map, that of its entries' magnitudes, and what may take up its values."""

    action: Callable[[PyTree], PyTree]
    sizes: Callable[[PyTree], PyTree]
    side: _Side | None
    power: float = CHANGE


def _sharpened(v: PyTree, images: list[_Image], worst: Scalar, budget: Array) -> PyTree:
    """The least relative change of `v` by which the entries of its images that nearly vanish do so."""
    size, near = tree.moduli(v), jnp.minimum(_ALIKE * worst, _NEAR)

    def weight(value: Array, scale: Array) -> Array:
        return tree.quotient((abs(value) < near * scale).astype(scale.dtype), scale)

    weights = [jax.tree.map(weight, image.action(v), image.sizes(size)) for image in images]

    def rows(shares: PyTree) -> list:
        return tree.scale(weights, [image.action(tree.scale(size, shares)) for image in images])

    def normal(shares: PyTree) -> PyTree:
        return tree.conj(*jax.linear_transpose(rows, v)(tree.conj(rows(shares))))

    missed, eps = normal(phases := jax.tree.map(tree.phase, v)), tree.epsilon(v)
    change, _ = jax.scipy.sparse.linalg.cg(normal, missed, tol=eps**0.5, atol=eps, maxiter=budget)
    return tree.scale(size, tree.sub(phases, change))


def _proved(
    v: PyTree, own: Callable[..., tuple], A: Any, images: list[_Image], wanted: Array, budget: Array | None
) -> tuple[Array, PyTree]:
    """Whether `v` is a proof, once it is rid of the entries that keep it from being one. `A` acts on them.

    With a `budget`, a near miss is sharpened.
    """
    eps = tree.epsilon(v)

    def attempt(carry: tuple) -> tuple:
        v, terms = own(tree.scale(1 / tree.unit(carry[0]), carry[0]))
        size = jax.tree.map(jnp.maximum, tree.moduli(v), shared(A, tree.moduli(v)))
        worst, blamed, shares, holds = eps, tree.zeros(size), [terms], jnp.array(True)
        for action, sizes, side, power in images:
            (kept, terms), scale = _ends(side, image := action(v)), sizes(size)
            scale = scale if side is None else jax.tree.map(jnp.maximum, scale, shared(side.operator, scale))
            change = jax.tree.map(tree.quotient, tree.moduli(tree.sub(image, kept)), scale)
            most, holds = eps**power if budget is None else _NEAR, holds & (tree.peak(change) <= eps**power)
            failing = jax.tree.map(lambda own, most=most: (own > most).astype(own.dtype), change)
            blamed = tree.add(blamed, *jax.linear_transpose(sizes, size)(failing))
            worst, shares = jnp.maximum(worst, tree.peak(change)), [*shares, terms]
        proved = holds & (tree.total(shares) < -(eps**_MARGIN) * worst * tree.total(tree.moduli(shares)))
        v = jax.tree.map(lambda v, blame: jnp.where(blame > 0, 0, v), v, blamed)
        if budget is not None:
            near = ~holds & (tree.total(blamed) == 0)
            holds |= near & (tree.total(shares) >= 0)
            sharpen = functools.partial(_sharpened, images=images, worst=jnp.asarray(worst), budget=budget)
            v = jax.lax.cond(near & ~holds, sharpen, lambda v: v, v)
        return v, proved, ~holds & (tree.peak(v) > 0), carry[3] + 1

    start = v, jnp.array(False), wanted, jnp.array(0)
    with failure.raising(False):  # Far out, an inner solve may fail. That proves nothing.
        v, proved, *_ = jax.lax.while_loop(lambda carry: carry[2] & (carry[3] < _ROUNDS), attempt, start)
    return proved, v


def _adrift(move: PyTree, scales: PyTree) -> tuple[PyTree, Array]:
    """The move without the entries that have settled, and whether it is worth a look."""
    shares = jax.tree.map(jnp.divide, tree.moduli(move), scales)
    settled = tree.epsilon(move) ** CHANGE * (most := tree.peak(shares))
    return jax.tree.map(lambda leaf, share: jnp.where(share > settled, leaf, 0), move, shares), most > _ADRIFT


def infeasible(problem: Problem, scales: Scales, move: PyTree, budget: Array | None) -> tuple[Array, PyTree]:
    """From the move of the multiplier."""
    parts = problem.parts
    g, rough, *_ = *map(_Side, parts.terms, scales.blocks, scales.multipliers), None
    sizes = functools.partial(linear.apply_transpose, problem.sizes.K)
    pulled = _Image(lambda v: tree.scale(-1.0, linear.apply_transpose(parts.K, v)), sizes, rough)
    move, wanted = _adrift(move, scales.multipliers[0])
    return _proved(move, functools.partial(_ends, g), parts.g, [pulled], wanted, budget)


def descends(
    problem: Problem, scales: Scales, move: PyTree, known: Array, budget: Array | None
) -> tuple[Array, PyTree]:
    """Whether the objective falls without end along the move of `x`, or along a ray that is `known`."""
    parts, (K, bends, _), eps = problem.parts, problem.sizes, tree.epsilon(move)
    g, rough, *_ = *map(_Side, (A.inverse() for A in parts.terms), scales.multipliers, scales.blocks), None
    hessian, slope = parts.hessian(move), parts.gradient(tree.zeros(move))

    def own(v: PyTree) -> tuple:
        v, terms = (v, None) if rough is None else _ends(rough, v)
        return v, (terms, jax.tree.map(tree.inner, v, slope))

    def weighted(term: system.Term) -> Callable[[PyTree], PyTree]:
        return lambda v: tree.scale(term.weight, term.inwards(v))

    images = [_Image(functools.partial(linear.apply, parts.K), functools.partial(linear.apply, K), g)]
    images += [
        _Image(weighted(term), weighted(bend), None, CHANGE if term.gram else _CURVED)
        for term, bend in zip(hessian, bends, strict=True)
    ]
    moving, wanted = _adrift(move, scales.unknowns)
    proved, ray = _proved(tree.where(known, move, moving), own, parts.rough, images, wanted | known, budget)
    bend: Scalar = tree.dot(ray, system.apply(hessian, ray))
    return proved & (bend <= 4 * eps * tree.dot(tree.moduli(ray), system.apply(bends, tree.moduli(ray)))), ray
