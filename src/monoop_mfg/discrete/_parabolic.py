"""A multigrid cycle for `K T K^T` with diffusion. Its smoother is a Chebyshev polynomial in solves along time."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

import monoop as mo

from ._flow import Flow
from ._heat import Heat
from ._lines import TimeLines
from ._multigrid import DIRECT_CELLS, narrowest
from ._spreading import Spreading
from ._stencil import following

# At each of these stiffnesses the smoother gains a degree, as the term of fourth order takes over. The gain doubles on
# each coarser grid, where it is cheap, and keeps the errors of the coarse operators from adding up.
_DEGREES = 0.5, 6.0, 30.0, 300.0, 1500.0
_MOST_DOUBLINGS = 3  # In one dimension a coarser grid is only twice as cheap.
_MILD = 6.0  # Below this stiffness, and without walls, the cycle exceeds the inverse by less than the margin.
_PROBES, _MARGIN = 12, 1.08  # Lanczos steps, and the room left above what they find. Five can miss a sixth.
_BROKEN = 1e6  # A cycle that must be scaled by more would freeze the multiplier, which could pass for converged.

_RIDGE = 64  # In rounding units, of the diagonal on the coarsest grid.


class _Level(NamedTuple):
    lines: TimeLines
    operators: dict[int, Heat]  # By the axis along which each is halved next. The first is the level's own.
    degree: Array

    @property
    def operator(self) -> Heat:
        return self.operators[min(self.operators)]

    def _move(self, count: Any, move: Array, residual: Array) -> Array:
        """The smoother's next, by Chebyshev's polynomials of the fourth kind, which need no lower bound."""
        k = jnp.asarray(count + 1, move.dtype)
        return ((2 * k - 3) * move + (8 * k - 4) * self.lines(residual)) / (2 * k + 1)

    def opening(self, b: Array) -> tuple[Array, Array]:
        """What smoothing finds from zero, and the residual that it leaves."""

        def step(count: Any, carry: tuple) -> tuple:
            (u, residual, _), move = carry, self._move(count, carry[2], carry[1])
            return u + move, residual - self.operator(move), move

        return jax.lax.fori_loop(0, self.degree, step, (jnp.zeros_like(b), b, jnp.zeros_like(b)))[:2]

    def closing(self, u: Array, b: Array) -> Array:
        def step(count: Any, carry: tuple) -> tuple:
            return carry[0] + (move := self._move(count, carry[1], b - self.operator(carry[0]))), move

        return jax.lax.fori_loop(0, self.degree, step, (u, jnp.zeros_like(b)))[0]


class _Dense(eqx.Module):
    """The inverse on a grid with few cells in a slice, by eliminating one slice after another."""

    pivot: Float[Array, "steps cells cells"]
    onward: Float[Array, "steps cells cells"]

    def __init__(self, operator: Heat) -> None:
        steps, shape, dtype = len(operator.weight), operator.weight.shape[1:], operator.weight.dtype
        identity = jnp.eye(operator.weight[0].size, dtype=dtype)
        cells, ridge = identity.reshape(-1, *shape), _RIDGE * jnp.finfo(dtype).eps
        spread = operator.outflow(operator.spreading, cells).reshape(identity.shape)

        def eliminate(carried: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (before, passed), (weight, faces, ground, now, then) = carried, row
            late, early = identity + (1 - now) * spread, identity - then * spread
            own = late * weight @ late + before + operator.outflow(faces, cells).reshape(identity.shape)
            own = own if ground is None else own + jnp.diag(ground.ravel())
            factor = jax.scipy.linalg.cho_factor(own + ridge * jnp.diag(jnp.diag(own)) - passed, lower=True)
            pivot, onward = jax.scipy.linalg.cho_solve(factor, identity), late * weight @ early
            passed = onward.T @ jax.scipy.linalg.cho_solve(factor, onward)
            return (early * weight @ early, passed), (pivot, onward)

        rows = (
            operator.weight.reshape(steps, -1),
            operator.faces,
            operator.ground,
            (shares := operator.early.ravel()),
            following(shares, 0),
        )
        with jax.default_matmul_precision("highest"):
            self.pivot, self.onward = jax.lax.scan(eliminate, (0 * identity, 0 * identity), rows)[1]

    def __call__(self, b: Array) -> Array:
        def forward(carried: Array, row: tuple) -> tuple[Array, Array]:
            return (u := row[0] @ (row[2] + carried)) @ row[1], u

        def backward(later: Array, row: tuple) -> tuple[Array, Array]:
            return (u := row[2] + row[0] @ (row[1] @ later)), u

        rows = b.reshape(len(b), -1)
        with jax.default_matmul_precision("highest"):
            for sweep in (forward, backward):
                _, rows = jax.lax.scan(sweep, 0 * rows[0], (self.pivot, self.onward, rows), reverse=sweep is backward)
        return rows.reshape(b.shape)


class Parabolic(eqx.Module):
    """One symmetric V-cycle. Its coarse operators can be too weak, so it is scaled to stay below the true inverse."""

    levels: list[_Level]
    coarsest: _Dense
    factor: Array

    def __init__(self, spreading: Spreading, steps: Flow) -> None:
        grid, operator = spreading.grid, Heat.of(spreading, steps)
        spacing = dict(enumerate(grid.spacing, 1))
        gain = jnp.sum(operator.stiffness > np.array(_DEGREES))
        self.levels, finest = [], operator
        while operator.weight[0].size > DIRECT_CELLS:
            degree = 1 + gain * 2 ** min(len(self.levels), _MOST_DOUBLINGS)
            self.levels.append(level := _Level(operator.bound(), {}, degree))
            for axis in narrowest(spacing, operator.weight.shape):
                level.operators[axis - 1], operator, spacing[axis] = (
                    operator,
                    operator.halved(axis - 1),
                    2 * spacing[axis],
                )
        self.coarsest = _Dense(operator)
        cycle = functools.partial(_cycle, self.levels, self.coarsest)

        def estimate(spread: Array) -> Array:
            return jnp.asarray(mo.largest_eigenvalue(finest, spread, cycle, steps=_PROBES, spread=spread))

        mild = (finest.stiffness < _MILD) & spreading.uniform | (not self.levels)
        largest = jax.lax.cond(mild, lambda spread: jnp.ones((), spread.dtype), estimate, jnp.sqrt(finest.weight))
        self.factor = jnp.where(largest > _BROKEN, jnp.nan, 1 / (_MARGIN * jnp.maximum(largest, 1)))

    def __call__(self, b: Float[Array, "steps *shape"]) -> Float[Array, "steps *shape"]:
        return self.factor * _cycle(self.levels, self.coarsest, b)


@jax.jit
def _cycle(levels: list[_Level], coarsest: _Dense, b: Array) -> Array:
    if not levels:
        return coarsest(b)
    stages = sorted(levels[0].operators.items())
    u, correction = levels[0].opening(b)
    for k, operator in stages:
        correction = operator.restrict(correction, k)
    correction = _cycle(levels[1:], coarsest, correction)
    for k, operator in reversed(stages):
        correction = operator.interpolate(correction, k)
    return levels[0].closing(u + correction, b)
