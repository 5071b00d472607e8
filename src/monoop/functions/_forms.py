"""The two forms that most functions have: a sum over entries, and a function of one long vector."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PyTree, Scalar

from .._core import tree
from .._core.constants import require_nonnegative
from ._base import AbstractFunction
from ._shared import indicator, prox_arguments, times


class _AbstractParametrised(AbstractFunction):
    _by_modulus: ClassVar[bool] = False  # Whether its rules hold for complex entries too.

    @property
    def _ordered(self) -> bool:
        return not self._by_modulus

    def _parameters(self) -> dict[str, PyTree]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


class AbstractEntrywise(_AbstractParametrised):
    """A sum over entries. Its fields, each a scalar or one value per entry, are passed to the rules in order."""

    _passes_nan: ClassVar[bool] = False  # Whether the rules do so unaided. The guard costs a third of a cheap one.

    @abc.abstractmethod
    def _value(self, x: Array, /, *args: Any, **kwargs: Any) -> Array: ...

    @abc.abstractmethod
    def _prox(self, x: Array, step: Array, /, *args: Any, **kwargs: Any) -> Array: ...

    def _map(self, rule: Any, x: PyTree, *more: PyTree) -> PyTree:
        def faithful(*arrays: Array) -> Array:  # A comparison with NaN is false, so a rule could pick a finite branch.
            return rule(*arrays) if self._passes_nan else tree.spoil(rule(*arrays), tree.any_nan(*arrays))

        return jax.tree.map(faithful, x, *more, *(tree.spread(v, x, name) for name, v in self._parameters().items()))

    def __call__(self, x: PyTree) -> Scalar:
        return tree.total(self._map(self._value, self._point(x)))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(self._point(x), step)
        return self._map(self._prox, x, tree.spread(step, x, "step"))

    @property
    def _entrywise(self) -> bool:
        return True


class AbstractWeighted(AbstractEntrywise):
    """`sum(weight * term(x))`, where `weight` is the last field. A term of weight 0 vanishes, with its domain."""

    def __check_init__(self) -> None:
        require_nonnegative("weight", self._parameters()["weight"])

    @abc.abstractmethod
    def _term(self, x: Array, /, *args: Any, **kwargs: Any) -> Array: ...

    @abc.abstractmethod
    def _near(self, x: Array, reach: Array, /, *args: Any, **kwargs: Any) -> Array:
        """The prox of the term, for a step of `reach`."""

    @abc.abstractmethod
    def _dual(self, y: Array, /, *args: Any, **kwargs: Any) -> Array:
        """The conjugate of the term."""

    def _value(self, x: Array, /, *args: Any, **kwargs: Any) -> Array:
        return times(args[-1], self._term(x, *args[:-1]))

    def _prox(self, x: Array, step: Array, /, *args: Any, **kwargs: Any) -> Array:
        return self._near(x, step * args[-1], *args[:-1])

    def _conjugate_value(self, y: PyTree) -> Scalar:
        def value(y: Array, *parameters: Array) -> Array:
            *own, weight = parameters
            present = weight * self._dual(tree.quotient(y, weight), *own)
            return jnp.where(weight == 0, indicator(jnp.abs(y), tree.peak(y)), present)

        return tree.total(self._map(value, y))


class AbstractJoint(_AbstractParametrised):
    """A function of all entries as one vector. Its fields are passed to the rules as scalars or such vectors."""

    _needs_entries: ClassVar[bool] = True

    @abc.abstractmethod
    def _value(self, x: Inexact[Array, " n"], /, *args: Any, **kwargs: Any) -> Scalar: ...

    @abc.abstractmethod
    def _prox(self, x: Inexact[Array, " n"], step: Array, /, *args: Any, **kwargs: Any) -> Inexact[Array, " n"]: ...

    def _flat(self, x: PyTree) -> list[Array]:
        if self._needs_entries and not tree.size(x):
            raise ValueError(
                f"{type(self).__name__} needs at least one entry, but the point is empty: leave this term out"
            )
        return [tree.entries_like(value, x, name) for name, value in self._parameters().items()]

    def _apply(self, rule: Any, *arrays: Array) -> Array:
        return tree.spoil(rule(*arrays), tree.any_nan(*arrays).any())

    def __call__(self, x: PyTree) -> Scalar:
        x = self._point(x)
        return self._apply(self._value, tree.entries(x)[0], *self._flat(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(self._point(x), step)
        flat, unravel = tree.entries(x)
        return unravel(self._apply(self._prox, flat, tree.entries_like(step, x, "step"), *self._flat(x)))
