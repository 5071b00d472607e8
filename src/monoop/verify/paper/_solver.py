"""The solver's side of the statements: running it, and differentiating it automatically."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, PyTree

from ..._core import tree
from ..._core.anderson import Anderson
from ...iteration._adjoints import AbstractAdjoint
from ...iteration._drivers import fixed_point, iterate
from ...maps._base import AbstractMap
from ...maps._resolvent import resolvent
from ...metrics._primal_dual import PrimalDualMetric
from ...operators._kkt import KKT


class Solver(eqx.Module):
    """The methods take and give flat vectors. A `step` that is a Python number is compiled in, so 1.0 is plain PDHG."""

    function: Callable[..., Any]
    b: PyTree
    metric: PrimalDualMetric
    base: PyTree
    solution: PyTree

    @property
    def theta(self) -> Array:
        return tree.ravel(self.base)[0]

    @property
    def z(self) -> Array:
        return tree.ravel(self.solution)[0]

    def point(self, z: ArrayLike) -> PyTree:
        return tree.ravel(self.solution)[1](z)  # pyright: ignore

    def operator(self, theta: ArrayLike) -> KKT:
        return KKT(self.function(tree.ravel(self.base)[1](theta)), self.metric.K, self.b)  # pyright: ignore

    def map(self, theta: ArrayLike, step: ArrayLike = 1.0) -> AbstractMap:
        return resolvent(self.operator(theta), step, self.metric)

    @eqx.filter_jit
    def run(self, theta: ArrayLike, z: ArrayLike, count: ArrayLike, step: ArrayLike = 1.0) -> Array:
        return tree.ravel(iterate(self.map(theta, step), self.point(z), count))[0]

    @eqx.filter_jit
    def settle(self, theta: ArrayLike, z: ArrayLike, step: ArrayLike = 1.0) -> Array:
        options: Any = dict(tol=1e-15, max_steps=20_000, accelerator=Anderson(), throw=False)
        return tree.ravel(fixed_point(self.map(theta, step), self.point(z), **options).value)[0]

    @eqx.filter_jit
    def tracked(self, count: ArrayLike, step: ArrayLike = 1.0) -> Array:
        """The Jacobian in the parameters of `count` steps from the solution."""
        return jax.jacfwd(self.run)(self.theta, self.z, count, step)

    @eqx.filter_jit
    def jacobian(self, step: ArrayLike = 1.0) -> Array:
        """Of one step at the solution, in the state."""
        return jax.jacfwd(lambda z: tree.ravel(self.map(self.theta, step)(self.point(z)))[0])(self.z)

    @eqx.filter_jit
    def gradient(self, loss: Callable[..., Any], z: ArrayLike, count: ArrayLike, adjoint: AbstractAdjoint) -> Array:
        return jax.grad(lambda theta: loss(iterate(self.map(theta), self.point(z), count, adjoint=adjoint)))(self.theta)


def traced(step: ArrayLike) -> Any:
    """All steps but 1 share one compiled program."""
    return 1.0 if step == 1 else jax.numpy.asarray(step, float)
