"""Implicit steps in the geometry of the entropy, where they multiply."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .. import functions
from .._core import tree
from .._core.constants import require_positive_scalar
from ..operators._base import AbstractOperator
from ..operators._combinators import Product
from ..operators._subdifferential import Subdifferential, as_operator
from ._base import AbstractMap


def _multiplied(x: PyTree, exponent: PyTree) -> PyTree:
    def entry(x: Array, power: Array) -> Array:  # Zero stays zero, though its factor overflows.
        return x * jnp.exp(jnp.where((x == 0) & jnp.isinf(jnp.exp(power)), 0, power))

    return jax.tree.map(entry, x, exponent)


def _on_simplex(f: Any, x: PyTree, exponent: PyTree, step: Array) -> PyTree:
    top = jax.lax.stop_gradient(jnp.max(jnp.log(tree.ravel(x)[0]) + tree.ravel(exponent)[0]))
    shares = _multiplied(x, jax.tree.map(lambda power: power - top, exponent))
    return tree.scale(f.total / tree.total(shares), shares)


def _towards(f: Any, x: PyTree, exponent: PyTree, step: Array, log_reference: PyTree) -> PyTree:
    def entry(x: Array, power: Array, weight: Array, goal: Array) -> Array:
        reach, empty = step * weight, x == 0
        return jnp.where(empty, 0, jnp.exp((jnp.log(jnp.where(empty, 1, x)) + power + reach * goal) / (1 + reach)))

    return jax.tree.map(entry, x, exponent, tree.spread(f.weight, x, "weight"), tree.spread(log_reference, x))


def _tilted(slope: PyTree, x: PyTree, exponent: PyTree, step: Array) -> PyTree:
    return tree.axpy(-step, tree.spread(slope, x, "slope"), exponent)


_RULES: dict[type, Any] = {
    functions.Simplex: _on_simplex,
    functions.Zero: lambda f, x, exponent, step: _multiplied(x, exponent),
    functions.Orthant: lambda f, x, exponent, step: _multiplied(x, exponent),
    functions.Box: lambda f, x, exponent, step: f.prox(_multiplied(x, exponent)),
    functions.Linear: lambda f, x, *rest: _multiplied(x, _tilted(f.slope, x, *rest)),
    functions.L1Norm: lambda f, x, *rest: _multiplied(x, _tilted(f.weight, x, *rest)),
    functions.Entropy: lambda f, x, exponent, step: _towards(f, x, exponent, step, -1.0),
    functions.RelativeEntropy: lambda f, x, e, step: _towards(f, x, e, step, jax.tree.map(jnp.log, f.reference)),
    functions.Tilted: lambda f, x, exponent, step: resolve(f.function, x, _tilted(f.slope, x, exponent, step), step),
    functions.SeparableSum: lambda f, x, exponent, step: f._map(functools.partial(resolve, step=step), x, exponent),
    Product: lambda A, x, exponent, step: A._map(functools.partial(resolve, step=step), x, exponent),
    Subdifferential: lambda A, *rest: resolve(A.function, *rest),
}


def resolve(A: Any, x: PyTree, exponent: PyTree, step: Array) -> PyTree:
    """The Bregman resolvent at `x * exp(exponent)`, a product that could overflow if it were formed first."""
    if type(A) not in _RULES:
        known = ", ".join(kind.__name__ for kind in _RULES if kind is not Subdifferential)
        raise NotImplementedError(f"{type(A).__name__} has no Bregman resolvent in closed form. These have: {known}")
    return _RULES[type(A)](A, x, exponent, step)


class BregmanResolvent(AbstractMap):
    operator: AbstractOperator
    step: ArrayLike = eqx.field(converter=tree.as_parameter)

    def against(self, x: PyTree, push: PyTree) -> PyTree:
        """After a mirror step against `push`. A negative entry is outside the entropy's domain, and gives NaN."""
        tree.require_real("the point", x, "the entropy's geometry is that of positive numbers")
        x, step = jax.tree.map(lambda x: tree.spoil(x, x < 0), x), tree.as_step(self.step, x)
        return resolve(self.operator, x, tree.scale(-step, push), step)

    def __call__(self, z: PyTree) -> PyTree:
        return self.against(z := tree.as_point(z), tree.zeros(z))


def bregman_resolvent(A: Any, step: ArrayLike = 1.0) -> AbstractMap:
    """`x -> argmin over p of step * A(p) + KL(p | x)`, for positive `x`: the resolvent in the entropy's geometry.

    `A` is a simplex, an orthant, a box, a linear function, the l1 norm or an entropy, perhaps tilted, or a product of
    these. A mirror step against a gradient `g` is this map at `x * exp(-step * g)`. An entry of zero stays zero.

    >>> import jax.numpy as jnp, monoop as mo
    >>> mo.bregman_resolvent(mo.functions.Simplex())(jnp.array([1.0, 3.0])).tolist()
    [0.25, 0.75]
    """
    require_positive_scalar("step", step)
    return BregmanResolvent(as_operator(A, "A"), step)
