"""PDHG whose steps or blocks change from one iteration to the next."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._core import linear, spectrum, tree
from .._core.constants import concrete, inverse_or_one, largest
from .._core.linear import Linear
from .._core.state import Carried, parts_of
from ..maps._base import AbstractMap
from ..maps._resolvent import resolvent
from ..metrics._base import AbstractMetric, DiagonalMetric
from ..operators._base import AbstractOperator
from ._primal_dual import pdhg
from ._steps import ROOM, Beside, given, optional


class _OnLeading(AbstractMap):
    """`plain` on the parts before what is carried."""

    plain: Any

    def __call__(self, z: PyTree) -> PyTree:
        return *self.plain(z[:-1]), z[-1]


class _AbstractVarying(AbstractMap):
    def solution(self, z: PyTree) -> PyTree:
        return z[0]

    def multiplier(self, z: PyTree) -> PyTree:
        return z[1]

    @property
    def _has_momentum(self) -> bool:
        return True


class _Accelerated(_AbstractVarying):
    f: AbstractOperator
    dual: AbstractOperator
    K: Linear
    plain: Any
    step: ArrayLike = eqx.field(converter=tree.as_parameter)
    product: ArrayLike = eqx.field(converter=tree.as_parameter)  # Of the two steps.
    modulus: ArrayLike = eqx.field(converter=tree.as_parameter)

    def __call__(self, z: PyTree) -> PyTree:
        x, phi, carried = parts_of(z, "x", "phi", "carried")
        ahead, tau = carried.value
        sigma = tree.as_step(self.product, x) / tau
        phi = self.dual._resolve(tree.axpy(sigma, linear.apply(self.K, ahead), phi), sigma, phi)
        new = self.f._resolve(tree.axpy(-tau, linear.apply_transpose(self.K, phi), x), tau, x)
        theta = jax.lax.rsqrt(1 + 2 * tree.as_step(self.modulus, x) * tau)
        return new, phi, Carried((tree.axpy(theta, tree.sub(new, x), new), theta * tau))

    def start(self, x: PyTree) -> PyTree:
        x, phi = self.plain.start(x)
        return x, phi, Carried((x, tree.as_step(self.step, x)))

    @property
    def equation(self) -> AbstractMap | None:
        return _OnLeading(self.plain)

    @property
    def metric(self) -> AbstractMetric | None:
        return Beside(self.plain.metric)


def accelerated_pdhg(f: Any, g: Any, K: Any, primal_step: ArrayLike | None = None) -> AbstractMap:
    """Minimise `f(x) + g(K x)` for a strongly convex `f`, by Chambolle and Pock's accelerated method.

    The primal step shrinks from `primal_step`, by default `1 / strong_convexity`, and the error of `x` falls as `1 / k`
    at worst. That suits a modest accuracy on large problems. Where plain `pdhg` converges linearly, it overtakes.
    """
    f, g, K = optional(f, "f"), optional(g, "g"), linear.as_linear(K, "K")
    if concrete(modulus := jax.lax.stop_gradient(f.strong_monotonicity)) and not modulus > 0:
        raise ValueError("accelerated_pdhg needs an f of known strong convexity: declare it, or use pdhg")
    step = inverse_or_one(modulus) if primal_step is None else given(primal_step, "primal_step")
    product = jax.lax.stop_gradient(ROOM * inverse_or_one(spectrum.norm(K) ** 2))
    plain = pdhg(f, g, K, step, product / step, check=False)
    return _Accelerated(f, g.inverse(), K, plain, step, product, modulus)


class _AllBlocks(AbstractMap):
    """PDHG on all blocks at once, with the steps that are safe for that."""

    primal: AbstractMap
    duals: list[AbstractMap]
    blocks: list[Linear]
    steps: tuple  # The primal one, and one for each block.

    def _ascend(self, k: int, x: PyTree, phi: PyTree) -> PyTree:
        return self.duals[k](tree.axpy(self.steps[1][k], linear.apply(self.blocks[k], x), phi))

    def __call__(self, z: PyTree) -> PyTree:
        x, phi = z
        new = tuple(self._ascend(k, x, own) for k, own in enumerate(phi))
        pulls = map(linear.apply_transpose, self.blocks, tree.sub(tree.scale(2.0, new), phi))
        return self.primal(tree.axpy(-1.0 * self.steps[0], functools.reduce(tree.add, pulls), x)), new


class _Stochastic(_AbstractVarying):
    """It carries `K^T phi`, the same extrapolated, its terms, and the key. Its steps are those of `whole`.

    Each visit to a block computes its term anew. So the sum mends itself if the state came from another `K` or
    multiplier, and gains its derivative.
    """

    whole: _AllBlocks
    key: Array

    def __call__(self, z: PyTree) -> PyTree:
        (x, phi, carried), whole, count = parts_of(z, "x", "phi", "carried"), self.whole, len(self.whole.blocks)
        pull, ahead, terms, key = carried.value
        x, (key, draw) = whole.primal(tree.axpy(-1.0 * whole.steps[0], ahead, x)), jax.random.split(key)

        def update(k: int) -> tuple:
            new = whole._ascend(k, x, phi[k])
            return (*phi[:k], new, *phi[k + 1 :]), linear.apply_transpose(whole.blocks[k], new)

        updates = [functools.partial(update, k) for k in range(count)]
        phi, term = jax.lax.switch(k := jax.random.randint(draw, (), 0, count), updates)
        change = jax.tree.map(lambda new, stack: new - stack[k], term, terms)
        terms = jax.tree.map(lambda new, stack: jax.lax.dynamic_update_index_in_dim(stack, new, k, 0), term, terms)
        return x, phi, Carried((pull := tree.add(pull, change), tree.axpy(float(count), change, pull), terms, key))

    def start(self, x: PyTree) -> PyTree:
        x = tree.as_point(x)
        phi = tree.zeros(jax.eval_shape(lambda: tuple(linear.apply(K, x) for K in self.whole.blocks)))
        terms = jax.tree.map(lambda leaf: jnp.zeros((len(phi), *leaf.shape), leaf.dtype), x)
        return x, phi, Carried((tree.zeros(x), tree.zeros(x), terms, self.key))

    @property
    def equation(self) -> AbstractMap | None:
        return _OnLeading(self.whole)

    @property
    def metric(self) -> AbstractMetric | None:
        return Beside(DiagonalMetric(tree.reciprocal(self.whole.steps)))


def stochastic_pdhg(f: Any, g: Any, K: Any, key: Any, primal_step: ArrayLike | None = None) -> AbstractMap:
    """Minimise `f(x) + sum(g[i](K[i] x))` by the method of Chambolle, Ehrhardt, Richtárik and Schönlieb.

    Each step updates one block, drawn evenly by the random `key`. The dual steps are the longest that suit
    `primal_step`. A check in `fixed_point` visits all blocks, so give it a `stride` of several times their number.
    Its state holds one copy of `x` for each block.
    """
    if not (isinstance(g, Sequence) and isinstance(K, Sequence) and len(g) == len(K) > 0):
        raise ValueError("g and K must be two lists of one length, with an entry for each block")
    blocks = [linear.as_linear(block, "each of K") for block in K]
    norms = [spectrum.norm(block) for block in blocks]
    step = inverse_or_one(len(K) * largest(norms)) if primal_step is None else given(primal_step, "primal_step")
    steps = jax.lax.stop_gradient((step, tuple(ROOM * inverse_or_one(len(K) * step * n * n) for n in norms)))
    duals = [resolvent(optional(own, "each of g").inverse(), s) for own, s in zip(g, steps[1], strict=True)]
    key = jax.random.key(key) if isinstance(key, int | np.integer) else key
    return _Stochastic(_AllBlocks(resolvent(optional(f, "f"), steps[0]), duals, blocks, tree.as_parameter(steps)), key)
