"""The block metric in which the resolvent of a KKT operator is PDHG."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import PyTree

from .._core import definite, krylov, linear, spectrum, system, tree
from .._core.constants import Number, concrete, number, require_below, require_positive
from .._core.linear import Linear
from .._core.sparse import is_sparse
from ..operators._kkt import as_pair
from ._base import AbstractMetric

_PROBES = 6


class Step(eqx.Module):
    """A step size: `diagonal` (a scalar, or one per entry) or else an `operator`, perhaps with its `inverse`."""

    diagonal: PyTree
    operator: Linear | None
    inverse: Linear | None

    def __init__(self, name: str, value: Any, space: PyTree, inverse: Any = None, check: bool = True) -> None:
        if isinstance(value, lx.DiagonalLinearOperator):
            value = value.diagonal
        is_matrix = eqx.is_array(value) and value.ndim == 2 and tree.is_leaf(space) and space.ndim == 1
        self.inverse = None if inverse is None else linear.as_linear(inverse, f"the inverse of {name}")
        if is_matrix or is_sparse(value) or isinstance(value, lx.AbstractLinearOperator):
            self.diagonal, self.operator = None, linear.as_linear(value, name)
            if check:
                definite.require_definite(name, self.operator, strictly=True)
        else:
            require_positive(name, value)
            self.diagonal, self.operator = tree.as_parameter(value), None
            jax.eval_shape(lambda x: tree.spread(value, x, name), space)

    def entries(self, x: PyTree) -> PyTree:
        """The diagonal, as a scalar or in the structure of `x`."""
        return tree.as_step(self.diagonal, x)

    def mv(self, x: PyTree) -> PyTree:
        return tree.scale(self.diagonal, x) if self.operator is None else linear.apply(self.operator, x)

    def solve(self, x: PyTree) -> PyTree:
        if self.inverse is not None:
            return linear.apply(self.inverse, x)
        if self.operator is None:
            return tree.scale(tree.reciprocal(self.entries(x)), x)
        return system.solve((system.Term(self.operator),), x, symmetric=True)


class PrimalDualMetric(AbstractMetric):
    """`M = [[T^-1, K^T], [K, S^-1]]` on `(x, phi)`, with primal step `T` and dual step `S`.

    Each step is a scalar, one number per entry, a matrix or a lineax operator. `M` is positive definite
    exactly when `|S^½ K T^½|² < 1`. Concrete steps that break this are refused unless `check=False`.
    Norms need `S^-1`: for an operator step, give it as `dual_inverse` to spare an iterative solve.
    """

    K: Linear
    _primal: Step
    _dual: Step

    def __init__(
        self, K: Any, primal_step: Any, dual_step: Any, *, dual_inverse: Any = None, check: bool = True
    ) -> None:
        self.K = linear.as_linear(K, "K")
        self._primal = Step("primal_step", primal_step, linear.domain(self.K), None, check)
        self._dual = Step("dual_step", dual_step, linear.codomain(self.K), dual_inverse, check)
        if check and concrete(self.K, self._primal, self._dual):
            coupling = _coupling(self.K, self._primal, self._dual)
            # Within rounding of 1 the metric is singular, whichever way the last digit falls.
            coupling *= 1 + 16 * tree.epsilon(linear.domain(self.K))
            advice = "The primal-dual metric is not positive definite: shorten primal_step or dual_step."
            require_below("|dual_step^½ K primal_step^½|² < 1", coupling, 1.0, advice)

    def mv(self, x: PyTree) -> PyTree:
        x, phi = as_pair(tree.as_point(x))
        return (
            tree.add(self._primal.solve(x), linear.apply_transpose(self.K, phi)),
            tree.add(linear.apply(self.K, x), self._dual.solve(phi)),
        )

    def solve(self, x: PyTree) -> PyTree:
        # Eliminating phi leaves a system whose conditioning depends only on how close the steps are to their limit.
        top, bottom = as_pair(tree.as_point(x))

        def lifted(phi: PyTree) -> PyTree:
            return linear.apply_transpose(self.K, self._dual.mv(phi))

        def complement(x: PyTree) -> PyTree:
            return tree.sub(self._primal.solve(x), lifted(linear.apply(self.K, x)))

        b = tree.sub(top, lifted(bottom))
        if self._primal.operator is None and self._dual.operator is None:
            back, dual = tree.reciprocal(self._primal.entries(top)), self._dual.entries(bottom)
            terms = system.Term(None, back), system.Term(self.K, tree.scale(-1.0, dual), "columns")
            x = system.solve(terms, b, symmetric=True)
        else:
            x = krylov.solve(complement, b, symmetric=True)
        return x, self._dual.mv(tree.sub(bottom, linear.apply(self.K, x)))

    def _diagonal(self, like: PyTree) -> PyTree:
        x, phi = as_pair(like)
        if self._primal.operator is not None:
            return super()._diagonal(like)
        steps = tree.spread(self._primal.diagonal, x)
        if self._dual.operator is None:
            return tree.reciprocal((steps, tree.spread(self._dual.diagonal, phi)))

        # An operator step is close to the inverse of K T K^T, whose diagonal a few probes estimate.
        def probe(count: Any, total: PyTree) -> PyTree:
            noise = tree.noise(x, count)
            image = linear.apply(self.K, tree.scale(jax.tree.map(jnp.sqrt, steps), noise))
            return jax.tree.map(lambda t, v: t + tree.inner(v, v) / _PROBES, total, image)

        squares = jax.lax.fori_loop(0, _PROBES, probe, jax.tree.map(jnp.real, tree.zeros(phi)))
        return tree.reciprocal(steps), jax.tree.map(lambda s: jnp.where(s > 0, s, 1), squares)


@eqx.filter_jit
def _coupled(K: Linear, primal: Step, dual: Step) -> Any:
    """`S K T K^T` if it is small, and else its largest eigenvalue."""

    def schur(phi: PyTree) -> PyTree:
        return linear.apply(K, primal.mv(linear.apply_transpose(K, phi)))

    if tree.size(space := linear.codomain(K)) > linear.DENSE_SIZE:
        return jnp.reshape(spectrum.largest_eigenvalue(schur, space, dual.mv), (1, 1))
    return linear.matrix_of(lambda phi: dual.mv(schur(phi)), space)


def _coupling(K: Linear, primal: Step, dual: Step) -> Number:
    with spectrum.eagerly(K, primal, dual):
        product = _coupled(K, primal, dual)
    return number(np.linalg.eigvals(np.asarray(product, float)).real.max()) if concrete(product) else product[0, 0]
