"""A linearly constrained problem to first order at one of its solutions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import inner, krylov, linear, spectrum, tree
from .._core.constants import as_count, require_positive_scalar
from .._core.linear import Action
from ..functions._sets import Box
from ..maps._base import AbstractMap
from ..maps._resolvent import resolvent
from ..metrics._primal_dual import PrimalDualMetric
from ..operators._kkt import KKT, as_pair
from ..operators._subdifferential import Gradient, Subdifferential
from ._gauge import Gauge


class Slots(NamedTuple):
    """Boolean arrays in the form of `x`. A slot whose two bounds are equal is no unknown, and is in none of them.

    Attributes:
        inactive: Strictly between its bounds.
        strongly_active: On a bound, with a nonzero multiplier.
        degenerate: On a bound, with a zero multiplier.
    """

    inactive: PyTree
    strongly_active: PyTree
    degenerate: PyTree


def _operator(action: Action, like: Array, *tags: object) -> lx.AbstractLinearOperator:
    return lx.FunctionLinearOperator(action, jax.ShapeDtypeStruct(like.shape, like.dtype), tags)


class Linearisation:
    """The paper's objects for `min energy(x, theta)` subject to `K x = b` and `lower <= x <= upper`, at a solution.

    `H`, `B`, `M`, `L` and `P` are matrix-free lineax operators, whose `as_matrix()` gives the dense form. They act on
    flat vectors of the retained coordinates, which are the inactive slots and the multiplier: see `reduce` and `lift`.
    They exist only if no slot is degenerate. Parameters are flattened too.

    Args:
        energy: The smooth part of the objective, a function of `(x, theta)`.
        theta: The parameters.
        b: The right side of the constraint.
        metric: The solver's metric, which holds `K`.
        z: The solution `(x, phi)`.
        lower: The lower bounds: one number, or in the form of `x`.
        upper: The upper bounds.
        tol: Distances to a bound and multipliers up to this count as zero.

    Attributes:
        multiplier: `-grad(energy) - K^T phi`, which lies in the normal cone of the bounds.
        slots: Which slots are inactive, strongly active and degenerate.
        residual: The largest violation of the optimality conditions at `z`.
    """

    def __init__(
        self,
        energy: Callable[..., Any],
        theta: PyTree,
        b: PyTree,
        metric: Any,
        z: PyTree,
        *,
        lower: PyTree = -np.inf,
        upper: PyTree = np.inf,
        tol: float = 1e-8,
    ) -> None:
        if not isinstance(metric, PrimalDualMetric):
            raise TypeError(f"metric must be a PrimalDualMetric, not {type(metric).__name__}")
        require_positive_scalar("tol", tol)
        self.energy, self.theta, self.b, self.metric, self.tol = energy, tree.as_point(theta), b, metric, tol
        self.z = x, phi = as_pair(tree.as_point(z))
        flat, unravel = tree.ravel(x)
        self._unravel: Callable[[Any], PyTree] = unravel
        self._low, self._high = (
            np.broadcast_to(tree.entries_like(bound, x, "a bound"), flat.shape) for bound in (lower, upper)
        )
        self.multiplier, gap = jax.jit(self._conditions)(self.z, self.theta)
        flat, v, self._free = np.asarray(flat), np.asarray(tree.ravel(self.multiplier)[0]), self._low < self._high
        self._at_low, self._at_high = flat <= self._low + tol, flat >= self._high - tol
        self._inactive = ~self._at_low & ~self._at_high
        self._degenerate = self._free & ~self._inactive & (np.abs(v) <= tol)
        stationarity = flat - np.clip(flat + np.where(self._free, v, 0), self._low, self._high)
        self.residual = float(np.abs(np.concatenate([stationarity, tree.ravel(gap)[0]])).max())
        strong = self._free & ~self._inactive & ~self._degenerate
        self.slots = Slots(*(self._mask(mask) for mask in (self._inactive, strong, self._degenerate)))
        self._unknown = self._mask(self._free)
        self._kept = np.flatnonzero(np.concatenate([self._inactive, np.ones(tree.size(phi), bool)]))

    def _mask(self, flat: np.ndarray) -> PyTree:
        return jax.tree.map(lambda leaf: np.asarray(leaf) > 0, self._unravel(flat.astype(tree.dtype(self.z[0]))))

    def _conditions(self, z: PyTree, theta: PyTree) -> tuple[PyTree, PyTree]:
        """Minus the smooth part of the KKT operator."""
        (x, phi), K = z, self.metric.K
        force = tree.add(jax.grad(self.energy)(x, theta), linear.apply_transpose(K, phi))
        return tree.scale(-1.0, force), tree.sub(linear.apply(K, x), tree.spread(self.b, phi, "b"))

    def _hessian(self, h: PyTree) -> PyTree:
        """Of the energy, among the slots that are unknowns."""
        free = self._unknown
        h = jax.tree.map(lambda keep, leaf: jnp.where(keep, leaf, 0), free, h)
        image = jax.jvp(lambda x: jax.grad(self.energy)(x, self.theta), (self.z[0],), (h,))[1]
        return jax.tree.map(lambda keep, leaf: jnp.where(keep, leaf, 0), free, image)

    @functools.cached_property
    def critical_cone(self) -> Box:
        """The directions in which `x` can move: any at an inactive slot, inwards at a degenerate one, else none."""
        down, up = (self._inactive | (self._degenerate & side) for side in (self._at_high, self._at_low))
        dtype = tree.dtype(self.z[0])
        return Box(*(self._unravel(np.where(m, end, 0).astype(dtype)) for m, end in ((down, -np.inf), (up, np.inf))))

    @functools.cached_property
    def derivative(self) -> KKT:
        """The graphical derivative of the KKT operator."""
        bound = 1.01 * float(eqx.filter_jit(lambda x: spectrum.largest_eigenvalue(self._hessian, x))(self.z[0]))
        curvature = Gradient(lambda h: tree.dot(h, self._hessian(h)) / 2, max(bound, 1e-30))
        return KKT(curvature + Subdifferential(self.critical_cone), self.metric.K)

    def derivative_resolvent(self, step: ArrayLike = 1.0) -> AbstractMap:
        """The resolvent of `derivative` in the metric: how one solver step answers a small change of `z`."""
        return resolvent(self.derivative, step, self.metric)

    def q(self, depth: int, key: Any = 0) -> float:
        """The largest factor by which `depth` steps of the derivative resolvent scale the metric's norm.

        With degenerate slots the map is only piecewise linear, and the result is a lower bound from a search.
        """
        as_count("depth", depth)
        return self._gauge.largest(depth, key)

    @functools.cached_property
    def _gauge(self) -> Gauge:
        return Gauge(self.derivative_resolvent(), self.metric, self.z, pieces=bool(self._degenerate.any()))

    def reduce(self, z: PyTree) -> Float[Array, " retained"]:
        """The retained coordinates of a primal-dual point."""
        return tree.ravel(as_pair(tree.as_point(z)))[0][self._kept]

    def lift(self, vector: ArrayLike) -> PyTree:
        """The primal-dual point with these retained coordinates, and zeros elsewhere."""
        zero, unravel = tree.ravel(tree.zeros(self.z))
        return unravel(zero.at[self._kept].set(vector, unique_indices=True, indices_are_sorted=True))

    def _reduced(self, action: Action, *tags: object) -> lx.AbstractLinearOperator:
        if self._degenerate.any():
            raise ValueError(
                f"{self._degenerate.sum()} slots are degenerate, so the active set is not locally fixed and the "
                "reduced matrices do not exist: use derivative_resolvent()"
            )
        return _operator(lambda v: self.reduce(action(self.lift(v))), self.reduce(self.z), *tags)

    @functools.cached_property
    def M(self) -> lx.AbstractLinearOperator:
        """The reduced metric."""
        return self._reduced(self.metric.mv, lx.positive_semidefinite_tag)

    @functools.cached_property
    def H(self) -> lx.AbstractLinearOperator:
        """The reduced KKT matrix `[[Q, K^T], [-K, 0]]`."""
        K = self.metric.K

        def action(h: PyTree) -> PyTree:
            top = tree.add(self._hessian(h[0]), linear.apply_transpose(K, h[1]))
            return top, tree.scale(-1.0, linear.apply(K, h[0]))

        return self._reduced(action)

    @functools.cached_property
    def B(self) -> lx.AbstractLinearOperator:
        """The derivative of the reduced KKT residual in the parameters."""
        self._reduced(lambda h: h)
        flat, unravel = tree.ravel(self.theta)
        _, action = jax.linearize(lambda t: -self.reduce(self._conditions(self.z, unravel(t))), flat)
        return _operator(action, flat)

    def _inverse(self, step: ArrayLike) -> lx.AbstractLinearOperator:
        """`(M + step H)^-1`. At step 1 the matrix is block triangular, and that solve steers those at other steps."""
        require_positive_scalar("step", step)
        step, M, H, metric = float(step), self.M, self.H, self.metric  # pyright: ignore
        count, zeros = int(self._inactive.sum()), tree.zeros(self.reduce(self.z))

        def primal(b: Array) -> Array:
            def action(x: Array) -> Array:
                padded = jnp.concatenate([x, zeros[count:]])
                return (M.mv(padded) + H.mv(padded))[:count]

            return jnp.concatenate([krylov.solve(action, b[:count], symmetric=True), zeros[count:]])

        def dual(b: Array) -> Array:
            return jnp.concatenate([zeros[:count], tree.ravel(metric._dual.mv(self.lift(b)[1]))[0]])

        def solver(H: lx.AbstractLinearOperator, first: Action, second: Action) -> Callable[[Any, Array], Array]:
            def unit(b: Array) -> Array:
                part = first(b)
                return part + second(b - M.mv(part) - H.mv(part))

            def solve(action: Action, b: Array) -> Array:
                if step == 1:
                    return unit(b)
                # This contracts by |1 - step| / (1 + step) in the metric.
                return inner.fixed_point(lambda x: x + 2 / (1 + step) * unit(b - action(x)), zeros, None, "M + step H")

            return solve

        solvers = solver(H, dual, primal), solver(H.T, primal, dual)
        return _operator(lambda b: jax.lax.custom_linear_solve(lambda v: M.mv(v) + step * H.mv(v), b, *solvers), zeros)

    def L(self, step: ArrayLike = 1.0) -> lx.AbstractLinearOperator:
        """`(M + step H)^-1 M`: the derivative of the resolvent in the state."""
        return self._inverse(step) @ self.M

    def P(self, step: ArrayLike = 1.0) -> lx.AbstractLinearOperator:
        """`-step (M + step H)^-1 B`: the derivative of the resolvent in the parameters."""
        return -float(step) * (self._inverse(step) @ self.B)  # pyright: ignore

    def adjoint_iterates(self, g: ArrayLike, depth: int, step: ArrayLike = 1.0) -> Float[Array, "iterates retained"]:
        """`w_0 = 0` to `w_depth`, where `M (w_next - w) + step (H^T w_next - g) = 0` for a reduced gradient `g`."""
        as_count("depth", depth)
        inverse, pull = self._inverse(step).T, float(step) * jnp.asarray(g, tree.dtype(self.z))  # pyright: ignore
        return jax.lax.scan(lambda w, _: (inverse.mv(self.M.mv(w) + pull), w), 0 * pull, length=depth + 1)[1]
