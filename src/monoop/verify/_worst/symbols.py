"""What a method sees in place of its operators: each call leaves a mark in its traced program, and nothing more."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree, Scalar

from ..._core import tree
from ..._core.constants import Constant, Number
from ..._core.linear import Action
from ...functions._base import AbstractFunction
from ...maps._base import AbstractMap, Bounds
from ...operators._base import AbstractOperator, Moduli

WIDTH = 11  # The entries of a point while tracing. An array of a method's own is unlikely to have this length.
POINT = jax.ShapeDtypeStruct((WIDTH,), np.float64)

call_p, product_p = Primitive("monoop_call"), Primitive("monoop_product")


class NotLinear(ValueError):
    def __init__(self, deed: str) -> None:
        super().__init__(
            f"the method {deed}, so it has no worst case that can be computed. It may only add its points, scale them "
            "by numbers that do not depend on them, and pass them to its operators. That rules out restarts, "
            "backtracking, step='auto', and functions or data that are not among the classes."
        )


def _differentiated(*_: Any, **__: Any) -> Any:
    raise NotLinear("differentiates an operator")


def _outside(*_: Any, **__: Any) -> Any:
    raise TypeError("a class of problems has no values: call its members only on the points of the method's state")


call_p.def_impl(_outside)
ad.primitive_jvps[call_p] = _differentiated
call_p.def_abstract_eval(lambda x, _, kind, index: x.update(shape=()) if kind == "value" else x)


def _one_matrix(x: Any, *, norm: float, **_: Any) -> Any:
    """A member with the class's norm and no other virtue, from which default steps are computed as usual."""
    return x * (norm * np.eye(WIDTH)[0])


product_p.def_impl(_one_matrix)
product_p.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(product_p, mlir.lower_fun(_one_matrix, multiple_results=False))
ad.deflinear(product_p, lambda y, transposed, **rest: [product_p.bind(y, transposed=not transposed, **rest)])
batching.primitive_batchers[product_p] = lambda xs, axes, **rest: (
    product_p.bind(jnp.moveaxis(xs[0], axes[0], 0), **rest),
    0,
)


def _call(kind: str, index: int, x: PyTree, other: PyTree = 0.0) -> Any:
    if not tree.is_leaf(x) or jnp.shape(x) != POINT.shape:
        raise ValueError(f"class {index} must be given one whole point, not part of one or several")
    if not tree.is_leaf(other):
        raise ValueError(f"class {index} must be given one step")
    return call_p.bind(jnp.asarray(x, float), jnp.asarray(other, float), kind=kind, index=index)


def exact_fixed_point(step: Action, start: PyTree) -> PyTree:
    """What an inner solve stands for: a point of which nothing is known but that `step` keeps it."""
    point = jax.tree.map(functools.partial(_call, "unknown", 0), start)
    return jax.tree.map(functools.partial(_call, "equal", 0), point, step(point))


class Operator(AbstractOperator):
    index: int = eqx.field(static=True)
    moduli: Moduli = eqx.field(static=True)

    @property
    def _single_valued(self) -> bool:
        return self.lipschitz is not None

    def _moduli(self) -> Moduli:
        return self.moduli

    def _apply(self, x: PyTree) -> PyTree:
        return _call("apply", self.index, x)

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        return _call("resolve", self.index, x, step)


class Function(AbstractFunction):
    index: int = eqx.field(static=True)
    moduli: Moduli = eqx.field(static=True)

    def __call__(self, x: PyTree) -> Scalar:
        value = jax.custom_jvp(functools.partial(_call, "value", self.index))
        value.defjvp(lambda xs, moves: (value(*xs), jnp.sum(self.gradient(*xs) * moves[0])))
        return value(x)

    def gradient(self, x: PyTree) -> PyTree:
        if self.smoothness is None:
            raise TypeError(f"the functions of class {self.index} have no gradient: give them a smoothness")
        return _call("apply", self.index, x)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return _call("resolve", self.index, x, step)

    @property
    def strong_convexity(self) -> Number:
        return self.moduli.strong

    @property
    def smoothness(self) -> Constant:
        return self.moduli.lipschitz


class Map(AbstractMap):
    index: int = eqx.field(static=True)
    bounds: Bounds = eqx.field(static=True)

    def __call__(self, z: PyTree) -> PyTree:
        return _call("apply", self.index, z)

    def _bounds(self) -> Bounds:
        return self.bounds


class _Product(eqx.Module):
    index: int = eqx.field(static=True)
    norm: float = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)

    def __call__(self, x: PyTree) -> PyTree:
        return product_p.bind(x, index=self.index, norm=self.norm, transposed=self.transposed)


class Matrix(lx.FunctionLinearOperator):
    """It also takes the algebra of an instance's array, such as `2 * K.T @ K @ x`."""

    __array_ufunc__ = None  # Lets `numpy_scalar * K` reach `__rmul__`.

    def __matmul__(self, other: Any) -> Any:
        return _of(lambda x: self.mv(other.mv(x))) if isinstance(other, lx.AbstractLinearOperator) else self.mv(other)

    def __rmatmul__(self, y: Any) -> Any:
        return self.transpose().mv(y)

    def __mul__(self, other: Any) -> "Matrix":
        if jnp.ndim(other) or isinstance(other, lx.AbstractLinearOperator):
            raise NotLinear("multiplies a matrix entry by entry")
        return _of(lambda x: other * self.mv(x))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Matrix":
        return self * (1 / other)

    def __neg__(self) -> "Matrix":
        return self * -1.0

    def __add__(self, other: Any) -> "Matrix":
        if not isinstance(other, lx.AbstractLinearOperator):
            raise NotLinear("adds an array of its own to a matrix")
        return _of(lambda x: self.mv(x) + other.mv(x))

    def __sub__(self, other: Any) -> "Matrix":
        return self + -other

    def transpose(self) -> "Matrix":
        if isinstance(own := self.fn, _Product):
            return matrix(own.index, own.norm, transposed=not own.transposed)
        return _of(lambda y: jax.linear_transpose(self.mv, POINT)(y)[0])


def _of(action: Action) -> Matrix:
    return Matrix(action, POINT, closure_convert=False)  # pyright: ignore


def matrix(index: int, norm: float, *, transposed: bool = False) -> Matrix:
    return _of(_Product(index, norm, transposed))
