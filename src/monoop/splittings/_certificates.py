"""Proofs, from one move of a method, that `min f(x) + g(K x)` has no solution.

For any `u` in the subdifferential of `f` at `x`, and `y` in that of `g` at `z`, monotonicity holds a solution to
`|x*| |u + K^T y| + |y*| |z - K x| >= -<x, u> - <z, y>`. Such points are taken far out along the move. The proof stands
if a solution would have to be vastly further out than the iterate is, so a barely feasible problem is not misjudged.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core import failure, linear, tree
from .._core.linear import Action, Linear
from .._core.stopping import Certificate, Proof, blur
from ..operators._base import AbstractOperator
from ..operators._subdifferential import is_quadratic

# As powers of the rounding unit: how much further out, which is two million times in float64; ...
_REACH = -0.4
_FAR = -0.7  # ... where the points are taken; ...
_FEASIBLE = 0.25  # ... and how nearly feasible the iterate must be for a problem to be called unbounded.


class Problem(NamedTuple):
    """`f` is `smooth + rough`, and either may be absent. The steps, of `rough` and of `g`, also set the units."""

    smooth: AbstractOperator | None
    rough: AbstractOperator | None
    g: AbstractOperator
    K: Linear
    steps: tuple[PyTree, PyTree]

    def push(self, x: PyTree) -> PyTree:
        return tree.zeros(x) if self.smooth is None else self.smooth._apply(x)

    def push_far(self, x: PyTree) -> PyTree:
        """A quadratic counts as linear along an `x` in which its curvature is rounding."""
        if self.smooth is None or not is_quadratic(self.smooth):
            return self.push(x)
        bend, units = linear.linear_part(self.push, x), jax.tree.map(jnp.sqrt, self.steps[0])
        along = tree.scale(1 / tree.length(tree.scale(tree.reciprocal(units), x)), x)
        typical = tree.length(tree.scale(units, bend(tree.scale(units, tree.noise(x))))) / tree.size(x) ** 0.5
        flat = tree.dot(along, bend(along)) <= blur(tree.epsilon(x)) * typical
        return self.push(tree.where(flat, tree.zeros(x), x))

    def of_f(self, x: PyTree, u: PyTree, push: Action) -> tuple[PyTree, PyTree]:
        """A point of the graph near `(x, u)`."""
        if self.rough is None:
            return x, push(x)
        x, u = _on_graph(self.rough, x, tree.sub(u, push(x)), self.steps[0])
        return x, tree.add(u, push(x))

    def of_g(self, z: PyTree, y: PyTree) -> tuple[PyTree, PyTree]:
        return _on_graph(self.g, z, y, self.steps[1])

    def pull(self, y: PyTree) -> PyTree:
        return tree.scale(-1.0, linear.apply_transpose(self.K, y))


def _on_graph(A: AbstractOperator, point: PyTree, value: PyTree, step: PyTree) -> tuple[PyTree, PyTree]:
    near = A._resolve(shifted := tree.axpy(step, value, point), step, point)
    return near, tree.scale(tree.reciprocal(step), tree.sub(shifted, near))


def _shown(proven: Array, ray: PyTree) -> PyTree:
    return tree.spoil(tree.scale(tree.quotient(jnp.ones((), tree.dtype(ray)), tree.norm(ray)), ray), ~proven)


def prove(problem: Problem, x: PyTree, y: PyTree, dx: PyTree, dy: PyTree) -> Proof:
    """From a point `x` with its multiplier `y`, and their last moves."""
    eps, K, image = tree.epsilon(x), problem.K, linear.apply(problem.K, x)
    dual = jax.tree.map(jnp.sqrt, problem.steps)
    with failure.raising(False):
        (z, subgradient), (_, u) = problem.of_g(image, y), problem.of_f(x, problem.pull(y), problem.push_far)
    reach = tree.length(tree.scale((*(primal := tree.reciprocal(dual)), primal[1]), (x, image, z)))
    price = tree.length(tree.scale((*dual, *dual), (u, y, problem.push(tree.zeros(x)), subgradient)))
    reach, price = (jnp.where(own > 0, own, reach + price) for own in (reach, price))
    # In these units the iterate and its multiplier both have the size 1.
    primal, dual = tree.scale(1 / reach, primal), tree.scale(1 / price, dual)
    problem = problem._replace(steps=tree.scale(reach / price, problem.steps))

    def far(point: PyTree, move: PyTree, unit: PyTree) -> PyTree:
        """A point that has come to rest may have run so far that rounding holds it. Then it shows the way itself."""
        move = tree.where(tree.length(tree.scale(unit, move)) > eps**-_REACH, move, point)
        return tree.axpy(eps**_FAR, tree.scale(1 / tree.length(tree.scale(unit, move)), move), point)

    def distance(x: PyTree, u: PyTree, z: PyTree, y: PyTree) -> Array:
        gaps = tree.scale((dual[0], primal[1]), tree.sub((u, z), (problem.pull(y), linear.apply(K, x))))
        pair = tree.scale(primal, (x, z)), tree.scale(dual, (u, y))
        terms = jax.tree.map(tree.inner, *pair)
        margin = -tree.total(terms) - blur(eps) * tree.total(jax.tree.map(jnp.abs, terms))
        return jnp.nan_to_num(margin / (tree.length(gaps) + eps * tree.length(pair)))

    with failure.raising(False):  # Far out, an inner solve may fail. That proves nothing.
        edge, farkas = problem.of_g(image, far(y, dy, dual[1]))
        outwards = distance(*problem.of_f(x, problem.pull(farkas), problem.push), edge, farkas)
        ray, slope = problem.of_f(far(x, dx, primal[0]), problem.pull(y), problem.push_far)
        downwards = distance(ray, slope, *problem.of_g(linear.apply(K, ray), y))
    feasible = tree.length(tree.scale(primal[1], tree.sub(z, image))) <= eps**_FEASIBLE
    infeasible = outwards > eps**_REACH
    unbounded = (downwards > eps**_REACH) & feasible & ~infeasible
    certificate = Certificate(_shown(unbounded, ray), _shown(infeasible, farkas))
    return Proof(infeasible, unbounded, certificate, jnp.maximum(outwards, downwards))
