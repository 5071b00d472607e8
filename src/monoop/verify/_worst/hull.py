"""The convex hull of weighted points, from which functions and nonexpansive maps through given pairs are made."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar

from ..._core import tree
from ..._core.constants import Constant, Number
from ...functions._base import AbstractFunction
from ...functions._shared import prox_arguments, require_one_step
from ...operators._base import Moduli

_RIDGE = 4  # In rounding units. It decides among the weights that give one point.
_NEAR = 1e-5  # Of the hull's size. The points of a worst case are no more accurate, so within this they are inside.


@jax.jit
def _weights(points: Float[Array, "n d"], costs: Float[Array, " n"], x: Float[Array, " d"]) -> Float[Array, " n"]:
    """On the simplex, the minimiser of `costs @ w + |w @ points - x|² / 2`, by an active set."""
    count, eps = len(points), float(jnp.finfo(x.dtype).eps)
    points, x = points - points.mean(0), x - points.mean(0)
    unit = jnp.sum(points**2, 1).max() + jnp.finfo(x.dtype).tiny ** 0.5
    gram = tree.matmul(points, points.T) / unit + _RIDGE * eps * jnp.eye(count, dtype=x.dtype)
    slope = (costs - tree.matmul(points, x)) / unit

    def on(support: Array, slope: Array) -> Array:
        own = support.astype(x.dtype)
        system = jnp.block([[gram * own * own[:, None] + jnp.diag(1 - own), own[:, None]], [own, 0 * own[:1]]])
        return jnp.linalg.solve(system, jnp.append(-own * slope, 1))[:-1] * own

    def improve(carry: tuple) -> tuple:
        w, support, _, turns = carry
        aim = on(support, fixed)
        shares = jnp.where(aim < 0, w / (w - aim), 1)
        w, blocked = w + shares.min() * (aim - w), shares.min() < 1
        prices = tree.matmul(gram, w) + fixed
        gains = jnp.where(support, 0, jnp.vdot(w, prices) - prices)
        done = ~blocked & ~(gains.max() > 16 * eps * (1 + abs(fixed).max()))
        changed = support.at[jnp.where(blocked, shares.argmin(), gains.argmax())].set(~blocked)
        return jnp.maximum(w, 0), jnp.where(done, support, changed), done, turns + 1

    fixed = jax.lax.stop_gradient(slope)
    first = jnp.arange(count) == jnp.argmin(jnp.diag(gram) / 2 + fixed)
    start = first.astype(x.dtype), first, jnp.array(False), 0
    w, support, *_ = jax.lax.while_loop(lambda carry: ~carry[2] & (carry[3] < 20 * count), improve, start)
    change = on(support, slope)
    return w + (change - jax.lax.stop_gradient(change))


class Interpolant(AbstractFunction):
    """A function of the class that `moduli` describe, with these slopes and values at these points.

    It is the lower hull of some weighted points, smoothed by a Moreau envelope, plus a square.
    """

    corners: ArrayLike
    costs: ArrayLike
    moduli: Moduli = eqx.field(static=True)
    width: float = eqx.field(static=True)
    narrow: float = eqx.field(static=True)  # The width by which the hull's own value is found.

    def __init__(self, points: np.ndarray, slopes: np.ndarray, values: np.ndarray, moduli: Moduli) -> None:
        mu, most = float(moduli.strong), float(moduli.lipschitz or math.inf)
        self.moduli, self.width = moduli, 1 / max(most - mu, _NEAR**2 * most)
        slopes, values = slopes - mu * points, values - mu / 2 * np.sum(points**2, 1)
        self.corners, self.costs = points - self.width * slopes, values - self.width / 2 * np.sum(slopes**2, 1)
        self.narrow = float(_NEAR / 100 * (abs(points).max() or 1) / (abs(slopes).max() or 1))

    def _nearest(self, x: Array, width: Any) -> tuple[Array, Array]:
        corners, costs = (jnp.asarray(part, x.dtype) for part in (self.corners, self.costs))
        weights = _weights(corners, width * costs, x)
        return tree.matmul(weights, corners), jnp.vdot(weights, costs)

    def __call__(self, x: PyTree) -> Scalar:
        near, cost = self._nearest(x := tree.as_point(x), self.width or self.narrow)
        apart = jnp.sum((x - near) ** 2)
        outside = apart > _NEAR**2 * max(np.sum(np.square(self.corners), 1).max(), 1)
        cost += apart / (2 * self.width) if self.width else jnp.where(outside, jnp.inf, 0)
        return cost + self.moduli.strong / 2 * jnp.sum(x**2)

    def gradient(self, x: PyTree) -> PyTree:
        return (x - self._nearest(x := tree.as_point(x), self.width)[0]) / self.width + self.moduli.strong * x

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        require_one_step(self, step)
        x, step = (part / (1 + step * self.moduli.strong) for part in (x, step))
        return x + step / (step + self.width) * (self._nearest(x, step + self.width)[0] - x)

    @property
    def strong_convexity(self) -> Number:
        return self.moduli.strong

    @property
    def smoothness(self) -> Constant:
        return self.moduli.lipschitz


class Extension(eqx.Module):
    """`centre * x + radius * N(x)` for a nonexpansive `N`, through given pairs.

    `N` is part of the gradient of a smooth function on twice the dimensions: Azagra, Le Gruyer and Mudarra's formula
    for Kirszbraun's extension.
    """

    corners: ArrayLike
    centre: float = eqx.field(static=True)
    radius: float = eqx.field(static=True)

    def __init__(self, points: np.ndarray, values: np.ndarray, centre: float, radius: float) -> None:
        self.corners, self.centre, self.radius = (
            np.stack([points, (values - centre * points) / radius], 1),
            centre,
            radius,
        )

    def __call__(self, x: Array) -> Array:
        corners = jnp.asarray(self.corners, x.dtype)
        inputs, outputs = jnp.sum(corners**2, 2).T
        weights = _weights(corners.reshape(len(corners), -1), (inputs - outputs) / 2, jnp.append(2 * x, 0 * x))
        return self.centre * x + self.radius * tree.matmul(weights, corners[:, 1])
