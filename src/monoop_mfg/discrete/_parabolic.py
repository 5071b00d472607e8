"""A multigrid cycle for `K T K^T` with diffusion, which makes that operator one of fourth order in space.

It is `P W P^T` plus a weighted Laplacian in space, where `P` is the heat operator. Linear interpolation between every
other cell is too rough for it, so cells are merged in pairs and interpolated by quadratic splines. The smoother is a
Chebyshev polynomial in solves along time.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from ._diffusion import Diffusion
from ._flow import Flow, along_time
from ._lines import Coupling, TimeLines
from ._multigrid import DIRECT_CELLS, narrowest, pairs
from ._scheme import scheme_of
from ._stencil import Axis, axes_of, following, previous, stored

_DEGREE = 4  # Of the smoother. The roughest and the smoothest waves that it must damp differ twentyfold.
_IN_TIME = 0.2  # In `(a + b)² <= a² / share + b² / (1 - share)`, the share of the difference in time.
_PROBES, _MARGIN = 5, 1.3  # Lanczos steps, and the factor on the excess that they find.
_EXHAUSTED = 1e-3  # A Lanczos vector this short means that the cycle is exact, and what follows is rounding.
_RIDGE = 64  # In rounding units, of the diagonal on the coarsest grid.


def _flow(axis: Axis, conductance: Array, u: Array) -> Array:
    """What leaves each cell through faces of this conductance, which is that of each cell's upper one."""
    flux = conductance * (u - axis.following(u))
    return flux - axis.previous(flux)


class _Operator(eqx.Module):
    """Time is counted in steps. Faces are stored with the cell below them, and closed ones hold 0."""

    weight: Array
    faces: list[Array]
    ways: list[Array]
    rates: list[Array]  # The diffusion along each axis, in cells.
    early: Array
    axes: tuple[Axis, ...] = eqx.field(static=True)

    def spread(self, u: Array) -> Array:
        return sum((r * _flow(a, way, u) for a, way, r in zip(self.axes, self.ways, self.rates, strict=True)), 0 * u)

    def drift(self, faces: list[Array], u: Array) -> Array:
        return sum((_flow(axis, face, u) for axis, face in zip(self.axes, faces, strict=True)), 0 * u)

    def __call__(self, phi: Array) -> Array:
        spread = self.spread((1 - self.early) * phi + following(self.early * phi, 0))
        density = stored(self.weight * (phi - following(phi, 0) + spread))
        change = density - previous(density, 0)
        return change + self.spread(density - self.early * change) + self.drift(self.faces, phi)

    def bound(self) -> TimeLines:
        """The inverse of a matrix that is at least this one, and couples only in time: by Gershgorin's sums."""

        def absolute(conductances: list[Array], u: Any) -> Array:
            sums = [(a, c * (u + a.following(u))) for a, c in zip(self.axes, conductances, strict=True)]
            return sum((own + axis.previous(own) for axis, own in sums), 0 * u)

        rates, one = [rate * way for rate, way in zip(self.rates, self.ways, strict=True)], 1 + 0 * self.weight[:1]
        bend, weight = absolute(rates, self.weight * absolute(rates, one)) / (1 - _IN_TIME), self.weight / _IN_TIME
        late, early = 1 - self.early, following(self.early, 0)
        coupling = Coupling(
            weight + late**2 * bend,
            weight - late * early * bend,
            weight + early**2 * bend,
            weight,
            (late + early) ** 2 * bend,
        )
        return TimeLines(coupling, absolute(self.faces, one))

    def blurred(self, u: Array, k: int, *, through_walls: bool = False) -> Array:
        axis = self.axes[k]
        return u - _flow(axis, axis.following(1 + 0 * u) if through_walls else self.ways[k], u) / 4

    def halved(self, k: int) -> "_Operator":
        axis = self.axes[k]

        def merged(a: Array) -> Array:
            return jnp.add(*pairs(self.blurred(a, k, through_walls=True), axis.index))

        def both(a: Array) -> tuple[Array, Array]:  # A last cell that has no partner stands for it too.
            return pairs(
                jnp.pad(a, [(0, n % 2 * (j == axis.index)) for j, n in enumerate(a.shape)], "edge"), axis.index
            )

        ways = [both(way)[1] if j == k else jnp.add(*both(way)) / 2 for j, way in enumerate(self.ways)]
        inside, between = both(self.faces[k])
        along = (between + (inside + axis.following(inside)) / 2) / 4 * (ways[k] > 0)
        faces = [along if j == k else merged(face) for j, face in enumerate(self.faces)]
        rates = [rate / 4 if j == k else rate for j, rate in enumerate(self.rates)]
        return _Operator(
            *jax.lax.optimization_barrier((merged(self.weight), faces, ways)), rates, self.early, self.axes
        )


class _Level(NamedTuple):
    lines: TimeLines
    operators: dict[int, _Operator]  # By the axis along which each is halved next. The first is the level's own.

    def smooth(self, u: Array, residual: Array) -> tuple[Array, Array]:
        """By Chebyshev's polynomials of the fourth kind, which need no lower bound."""
        operator = self.operators[min(self.operators)]

        def step(carry: tuple, k: Array) -> tuple[tuple, None]:
            u, residual, move = carry
            move = ((2 * k - 3) * move + (8 * k - 4) * self.lines(residual)) / (2 * k + 1)
            return (u + move, residual - operator(move), move), None

        return jax.lax.scan(step, (u, residual, 0 * u), jnp.arange(1, _DEGREE + 1, dtype=u.dtype))[0][:2]


class _Dense(eqx.Module):
    """The inverse on a grid with few cells in a slice, by eliminating one slice after another."""

    pivot: Float[Array, "steps cells cells"]
    onward: Float[Array, "steps cells cells"]

    def __init__(self, operator: _Operator) -> None:
        steps, shape, dtype = len(operator.weight), operator.weight.shape[1:], operator.weight.dtype
        identity = jnp.eye(operator.weight[0].size, dtype=dtype)
        cells, ridge = identity.reshape(-1, *shape), _RIDGE * jnp.finfo(dtype).eps
        spread = operator.spread(cells).reshape(identity.shape)

        def eliminate(carried: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (before, passed), (weight, faces, now, then) = carried, row
            late, early = identity + (1 - now) * spread, identity - then * spread
            own = (
                late * weight @ late + before + operator.drift([f[None] for f in faces], cells).reshape(identity.shape)
            )
            factor = jax.scipy.linalg.cho_factor(own + ridge * jnp.diag(jnp.diag(own)) - passed, lower=True)
            pivot, onward = jax.scipy.linalg.cho_solve(factor, identity), late * weight @ early
            passed = onward.T @ jax.scipy.linalg.cho_solve(factor, onward)
            return (early * weight @ early, passed), (pivot, onward)

        rows = (
            operator.weight.reshape(steps, -1),
            operator.faces,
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

    def __init__(self, diffusion: Diffusion, steps: Flow) -> None:
        grid, scheme = diffusion.grid, scheme_of(diffusion.grid)
        axes, spacing = axes_of(grid), dict(enumerate(grid.spacing, 1))
        steps = jax.tree.map(lambda step: jnp.broadcast_to(step, (grid.steps, *grid.shape)), steps)
        faces = [axis.above(face) / h**2 for axis, h, face in zip(axes, grid.spacing, scheme.faces(steps), strict=True)]
        rates = [diffusion.rate * (grid.time_step / h**2) for h in grid.spacing]
        operator = _Operator(steps.density / grid.time_step**2, faces, [*diffusion.ways], rates, diffusion.early, axes)
        self.levels, finest = [], operator
        while operator.weight[0].size > DIRECT_CELLS:
            self.levels.append(level := _Level(operator.bound(), {}))
            for axis in narrowest(spacing, operator.weight.shape):
                level.operators[axis - 1], operator, spacing[axis] = (
                    operator,
                    operator.halved(axis - 1),
                    2 * spacing[axis],
                )
        self.coarsest = _Dense(operator)
        noise = np.random.default_rng(0).normal(size=grid.shape).astype(finest.weight.dtype)
        probe = (
            jnp.sqrt(finest.weight) * noise * along_time(grid, np.cos(np.arange(grid.steps) ** 2).astype(noise.dtype))
        )
        excess = _largest_eigenvalue(finest, functools.partial(_cycle, self.levels, self.coarsest), probe) - 1
        self.factor = 1 / (1 + _MARGIN * jnp.maximum(excess, 0))

    def __call__(self, b: Float[Array, "steps *shape"]) -> Float[Array, "steps *shape"]:
        return self.factor * _cycle(self.levels, self.coarsest, b)


def _largest_eigenvalue(operator: _Operator, cycle: Callable[[Array], Array], probe: Array) -> Array:
    """Of their product, from below, by Lanczos's method."""

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        before, b = carry
        length = jnp.sqrt(jnp.abs(jnp.vdot(b, u := cycle(b))))
        b, u = (part / jnp.where(length > 0, length, 1) for part in (b, u))
        image = operator(u) - length * before
        return (b, image - (own := jnp.vdot(image, u)) * b), (own, length)

    own, beside = jax.lax.scan(step, (0 * probe, probe), length=_PROBES)[1]
    live = jnp.cumprod(beside.at[0].set(1) > _EXHAUSTED)
    return jnp.linalg.eigvalsh(jnp.diag(own * live) + jnp.diag(2 * (beside * live)[1:], -1))[-1]


def _cycle(levels: list[_Level], coarsest: _Dense, b: Array) -> Array:
    if not levels:
        return coarsest(b)
    stages = sorted(levels[0].operators.items())
    u, correction = levels[0].smooth(0 * b, b)
    for k, operator in stages:
        correction = jnp.add(*pairs(operator.blurred(correction, k), k + 1))
    correction = _cycle(levels[1:], coarsest, correction)
    for k, operator in reversed(stages):
        doubled = jnp.repeat(correction, 2, k + 1)
        correction = operator.blurred(jax.lax.slice_in_dim(doubled, 0, b.shape[k + 1], axis=k + 1), k)
    return levels[0].smooth(u := u + correction, b - stages[0][1](u))[0]
