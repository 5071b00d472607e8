"""The two forms that most functions have: a sum over entries, and a function of one long vector."""

import abc
import dataclasses
from typing import Any

import jax
from jaxtyping import Array, Float, PyTree, Scalar

from .._core import tree
from ._base import AbstractFunction, prox_arguments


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
