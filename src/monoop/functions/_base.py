"""What a convex function is, and the two shapes that most of them have."""

import abc
import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar

from .._core import tree
from .._core.constants import Constant, Number, choose, inverse, lift, require_positive

parameter = functools.partial(eqx.field, converter=tree.as_parameter)


def indicator(violation: Array, size: ArrayLike = 1.0) -> Array:
    """0 where `violation` is at most rounding error in numbers of this `size`, and infinity elsewhere."""
    inside = violation <= float(jnp.finfo(violation.dtype).eps) ** 0.6 * size
    return jnp.where(inside, jnp.zeros_like(violation), jnp.inf)


def prox_arguments(x: PyTree, step: PyTree) -> tuple[PyTree, PyTree]:
    """Check the arguments of a prox. The step stays a scalar, or takes the structure of `x`."""
    require_positive("step", step)
    x = tree.as_point(x)
    return x, jnp.asarray(step, tree.dtype(x)) if tree.is_scalar(step) else tree.spread(step, x, "step")


def require_one_step(owner: object, step: PyTree) -> None:
    if not tree.is_scalar(step):
        raise ValueError(
            f"{type(owner).__name__} couples its entries, so its prox takes one scalar step, not one per entry. "
            "For a prox in another metric use resolvent(Subdifferential(f), metric=Metric(matrix))."
        )


class AbstractFunction(eqx.Module):
    """A proper, closed, convex function of a pytree. A subclass defines `__call__` and `prox`."""

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Scalar:
        """The value at `x`, which is infinite outside the domain."""

    @abc.abstractmethod
    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        """The minimiser of `f(p) + |p - x|² / (2 step)`. `step` is a scalar, or one step per entry."""

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        """The same as `prox`. A function with an iterative prox overrides this to start from `guess`."""
        return self.prox(x, step)

    def gradient(self, x: PyTree) -> PyTree:
        """The gradient of a differentiable function."""
        return jax.grad(self.__call__)(tree.as_point(x))

    def conjugate(self) -> "AbstractFunction":
        """The convex conjugate `f*(y) = sup <x, y> - f(x)`."""
        return Conjugate(self)

    @property
    def strong_convexity(self) -> Number:
        """A modulus of strong convexity: 0 if none is known."""
        return 0.0

    @property
    def smoothness(self) -> Constant:
        """A Lipschitz constant of the gradient: `None` if none is known."""
        return None

    def _conjugate_value(self, y: PyTree) -> Scalar:
        raise NotImplementedError(f"the conjugate of {type(self).__name__} has a prox, but no closed-form value")


class Conjugate(AbstractFunction):
    """The conjugate of `function`, whose prox follows from Moreau's identity."""

    function: AbstractFunction

    def __call__(self, x: PyTree) -> Scalar:
        return self.function._conjugate_value(tree.as_point(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        back = tree.reciprocal(step)
        return tree.sub(x, tree.scale(step, self.function.prox(tree.scale(back, x), back)))

    def conjugate(self) -> AbstractFunction:
        return self.function

    @property
    def strong_convexity(self) -> Number:
        modulus = lift(inverse, self.function.smoothness)
        # An affine function's conjugate is strongly convex with every modulus; report a finite one.
        return 0.0 if modulus is None else choose(modulus == float("inf"), 0.0, modulus)

    @property
    def smoothness(self) -> Constant:
        modulus = self.function.strong_convexity
        return None if isinstance(modulus, float) and modulus == 0 else inverse(modulus)


class _AbstractParametrised(AbstractFunction):
    def _parameters(self) -> dict[str, PyTree]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


class AbstractEntrywise(_AbstractParametrised):
    """A sum over entries. Its fields, each a scalar or one value per entry, are passed to the rules in order."""

    @abc.abstractmethod
    def _value(self, x: Array, /, *args: Any, **kwargs: Any) -> Array: ...

    @abc.abstractmethod
    def _prox(self, x: Array, step: Array, /, *args: Any, **kwargs: Any) -> Array: ...

    def _map(self, rule: Any, x: PyTree, *more: PyTree) -> PyTree:
        return jax.tree.map(rule, x, *more, *(tree.spread(v, x, name) for name, v in self._parameters().items()))

    def __call__(self, x: PyTree) -> Scalar:
        return tree.total(self._map(self._value, tree.as_point(x)))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        return self._map(self._prox, x, tree.spread(step, x, "step"))


class AbstractJoint(_AbstractParametrised):
    """A function of all entries as one vector. Its fields are passed to the rules as scalars or such vectors."""

    @abc.abstractmethod
    def _value(self, x: Float[Array, " n"], /, *args: Any, **kwargs: Any) -> Scalar: ...

    @abc.abstractmethod
    def _prox(self, x: Float[Array, " n"], step: Array, /, *args: Any, **kwargs: Any) -> Float[Array, " n"]: ...

    def _flat(self, x: PyTree) -> list[Array]:
        return [tree.ravel_like(value, x, name) for name, value in self._parameters().items()]

    def __call__(self, x: PyTree) -> Scalar:
        x = tree.as_point(x)
        return self._value(tree.ravel(x)[0], *self._flat(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        flat, unravel = tree.ravel(x)
        return unravel(self._prox(flat, tree.ravel_like(step, x, "step"), *self._flat(x)))
