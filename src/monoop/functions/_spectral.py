"""Functions of the singular values of a matrix."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact, PyTree, Scalar

from .._core import lengths, tree
from .._core.constants import Constant, Number, require_size
from .._core.derivative import hoist
from ._base import AbstractFunction
from ._norms import L1Norm
from ._shared import indicator, parameter, prox_arguments, require_one_step


def _slopes(rise: Array, run: Array, limit: Array, size: Array) -> Array:
    """`rise / run`, or its `limit` where `run` is lost in rounding."""
    tied = jnp.abs(run) <= tree.epsilon(run) ** 0.6 * size
    return jnp.where(tied, limit, rise / jnp.where(tied, 1, run))


def map_spectrum(rule: Callable[[Array], Array], x: Inexact[Array, "m n"], symmetric: bool) -> Inexact[Array, "m n"]:
    """Apply a permutation-equivariant `rule` to the eigenvalues or singular values of `x`.

    The factors have no derivative at repeated values, but the product has: divided differences give it.
    """
    if x.shape[0] < x.shape[1]:
        return map_spectrum(rule, x.T, symmetric).T
    pure, captured = hoist(rule, x[0].real)

    def factor(x: Array) -> tuple[Array, Array, Array]:
        if symmetric:
            values, vectors = jnp.linalg.eigh(x)
            return vectors, values, vectors.conj().T
        return tuple(jnp.linalg.svd(x, full_matrices=False))  # pyright: ignore

    @eqx.filter_custom_jvp
    def mapped(captured: list, x: Array) -> Array:
        left, values, right = factor(x)
        return tree.matmul(left * pure(captured, values), right)

    @mapped.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        captured, x = primals
        dx = jnp.zeros_like(x) if tangents[1] is None else tangents[1]
        left, values, right = factor(x)
        inner = tree.matmul(left.conj().T, dx, right.conj().T)
        moving, fixed = eqx.partition(captured, [t is not None for t in tangents[0]])
        new, change = jax.jvp(
            lambda m, v: pure(eqx.combine(m, fixed), v), (moving, values), (tangents[0], jnp.diag(inner).real)
        )
        jacobian, size = jax.jacfwd(lambda v: pure(captured, v))(values), jnp.abs(values).max()
        own = jnp.diag(jacobian)
        core = _slopes(new[:, None] - new, values[:, None] - values, (own[:, None] + own) / 2 - jacobian, size)
        core = jnp.where(jnp.eye(len(values), dtype=bool), jnp.diag(change), core * (inner + inner.conj().T) / 2)
        beyond = 0
        if not symmetric:
            turning = _slopes(new[:, None] + new, values[:, None] + values, (own[:, None] + own) / 2, size)
            core += turning * (inner - inner.conj().T) / 2
            beyond = (tree.matmul(dx, right.conj().T) - tree.matmul(left, inner)) * _slopes(new, values, own, size)
        return mapped(captured, x), tree.matmul(tree.matmul(left, core) + beyond, right)

    return mapped(captured, x)


class AbstractSpectral(AbstractFunction):
    """A symmetric function of a matrix's spectrum, summed over all matrices: the last two axes of each leaf."""

    @property
    @abc.abstractmethod
    def _of_values(self) -> AbstractFunction: ...

    @property
    def _symmetric(self) -> bool:
        return False

    def _each(self, rule: Callable[[Array], Array], x: PyTree) -> PyTree:
        def apply(leaf: Array) -> Array:
            if leaf.ndim < 2 or (self._symmetric and leaf.shape[-1] != leaf.shape[-2]):
                kind = "square matrices" if self._symmetric else "matrices"
                raise ValueError(f"{type(self).__name__} acts on {kind}, but was given shape {leaf.shape}")
            if leaf.ndim > 2:
                return jax.vmap(apply)(leaf)
            return tree.in_precision(tree.spoil(rule(tree.widened(leaf)), jnp.isnan(leaf).any()), tree.dtype(leaf))

        return jax.tree.map(apply, x)

    def _sum(self, function: AbstractFunction, x: PyTree) -> Scalar:
        spectrum = jnp.linalg.eigvalsh if self._symmetric else jnp.linalg.svdvals
        return tree.total(self._each(lambda matrix: function(spectrum(matrix)), x))

    def gradient(self, x: PyTree) -> PyTree:
        return self._each(lambda m: map_spectrum(self._of_values.gradient, m, self._symmetric), tree.as_point(x))

    def __call__(self, x: PyTree) -> Scalar:
        return self._sum(self._of_values, tree.as_point(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        require_one_step(self, step)
        return self._each(lambda m: map_spectrum(lambda v: self._of_values.prox(v, step), m, self._symmetric), x)

    @property
    def strong_convexity(self) -> Number:
        return self._of_values.strong_convexity

    @property
    def smoothness(self) -> Constant:
        return self._of_values.smoothness


class OfSingularValues(AbstractSpectral):
    """`function(singular values of x)`. `function` must ignore the order and the signs of its entries."""

    function: AbstractFunction

    @property
    def _of_values(self) -> AbstractFunction:
        return self.function

    def conjugate(self) -> AbstractFunction:
        return OfSingularValues(self.function.conjugate())


class OfEigenvalues(AbstractSpectral):
    """`function(eigenvalues of x)` for a Hermitian `x`, and infinity otherwise. `function` must ignore their order."""

    function: AbstractFunction

    @property
    def _of_values(self) -> AbstractFunction:
        return self.function

    @property
    def _symmetric(self) -> bool:
        return True

    def __call__(self, x: PyTree) -> Scalar:
        x = tree.as_point(x)
        return super().__call__(x) + indicator(lengths.norm(self._each(lambda m: m - m.conj().T, x)), lengths.norm(x))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        def value(matrix: Array) -> Array:  # The skew part does not count, and nor may the rounding that it leaves.
            values, noise = (
                jnp.linalg.eigvalsh(matrix),
                tree.epsilon(matrix) ** 0.75 * lengths.norm(matrix - matrix.conj().T),
            )
            return self.function.conjugate()(jnp.where(jnp.abs(values) < noise, 0, values))

        return tree.total(self._each(value, y))

    @property
    def smoothness(self) -> Constant:
        return None


class NuclearNorm(AbstractSpectral):
    """`weight * sum(singular values of x)`."""

    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_size("weight", self.weight)

    @property
    def _of_values(self) -> AbstractFunction:
        return L1Norm(self.weight)

    def conjugate(self) -> AbstractFunction:
        return OfSingularValues(self._of_values.conjugate())
