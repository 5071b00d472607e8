"""`K T K^T` with diffusion, on a grid and on coarser ones.

It is `P W P^T` plus a weighted Laplacian in space, where `P` is the heat operator, and so of fourth order in space.
Linear interpolation is too rough for that, so cells are merged in pairs and interpolated by quadratic splines.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._flow import Flow, ground
from ._lines import Coupling, TimeLines
from ._multigrid import pairs
from ._scheme import scheme_of
from ._spreading import Spreading
from ._stencil import Axis, Shifted, axes_of, following, shifted, stored

_LEAST_SHARE = 0.2  # In `(a + b)² <= a² / share + b² / (1 - share)`, of the difference in time.
Sides = list[tuple[Array, Array]]  # For each axis, the conductances of a cell's lower and upper face.


def _outflow(sides: Sides, at: Shifted, sign: int = -1) -> Array:
    """The weighted Laplacian, or with the `sign` 1 that of its entries' sizes."""
    terms = [
        conductance * (at() + sign * at(index, side))
        for index, pair in enumerate(sides, 1)
        for side, conductance in zip((-1, 1), pair, strict=True)
    ]
    return functools.reduce(jnp.add, terms)


class Heat(eqx.Module):
    """Time is counted in steps, and the box's sides conduct 0.

    Attributes:
        weight: `W`.
        faces: The conductances of the Laplacian.
        ways: The open share of each face.
        rates: The diffusion along each axis, in cells.
        early: As in `Spreading`.
        ground: What is added to the diagonal, if anything.
    """

    weight: Array
    faces: Sides
    ways: Sides
    rates: list[Array]
    early: Array
    ground: Array | None
    axes: tuple[Axis, ...] = eqx.field(static=True)

    def __init__(
        self, weight: Array, faces: list, ways: list, rates: list, early: Array, ground: Any, axes: tuple
    ) -> None:
        """`faces` and `ways` are those above each cell."""
        self.weight, self.rates, self.early, self.ground, self.axes = weight, rates, early, ground, axes
        self.faces, self.ways = (
            [(axis.previous(upper), upper) for axis, upper in zip(axes, own, strict=True)] for own in (faces, ways)
        )

    @staticmethod
    def of(spreading: Spreading, steps: Flow) -> "Heat":
        grid, axes = spreading.grid, axes_of(spreading.grid)
        steps = jax.tree.map(lambda step: jnp.broadcast_to(step, (grid.steps, *grid.shape)), steps)
        each = zip(axes, grid.spacing, scheme_of(grid).faces(steps), strict=True)
        faces = [axis.above(face) / h**2 for axis, h, face in each]
        rates = [spreading.rate * (grid.time_step / h**2) for h in grid.spacing]
        return Heat(
            steps.density / grid.time_step**2, faces, [*spreading.ways], rates, spreading.early, ground(steps), axes
        )

    @property
    def stiffness(self) -> Array:
        """The rate at which the roughest wave decays."""
        return 4 * functools.reduce(jnp.add, self.rates)

    @property
    def spreading(self) -> Sides:
        return [(rate * lower, rate * upper) for rate, (lower, upper) in zip(self.rates, self.ways, strict=True)]

    def outflow(self, sides: Sides, u: Array, sign: int = -1) -> Array:
        return _outflow(sides, functools.partial(shifted(u, self.axes), 0), sign)

    @jax.jit
    def __call__(self, phi: Array) -> Array:
        def heat(u: Shifted, other: int, share: Array) -> Array:
            spread = _outflow(self.spreading, lambda *at: (1 - self.early) * u(0, *at) + share * u(other, *at))
            return u(0) - u(other) + spread

        u = shifted(phi, self.axes)
        density = shifted(self.weight * heat(u, 1, following(self.early, 0)), self.axes)
        found = heat(density, -1, self.early) + _outflow(self.faces, functools.partial(u, 0))
        return found if self.ground is None else found + self.ground * phi

    def bound(self) -> TimeLines:
        """The inverse of a matrix that is at least this one, and couples only in time: by Gershgorin's sums."""

        def sums(sides: Sides) -> Any:
            return 2 * sum(lower + upper for lower, upper in sides)

        share = jnp.clip(1 / (1 + self.stiffness), _LEAST_SHARE, 1 - _LEAST_SHARE)
        bend = self.outflow(self.spreading, self.weight * sums(self.spreading), 1) / (1 - share)
        weight, late, early = self.weight / share, 1 - self.early, following(self.early, 0)
        form = weight + late**2 * bend, weight - late * early * bend, weight + early**2 * bend
        extra = sums(self.faces) if self.ground is None else sums(self.faces) + self.ground
        return TimeLines(Coupling(*form, weight, (late + early) ** 2 * bend), extra)

    def _blurred(self, u: Array, k: int) -> Array:
        (lower, upper), axis, u = self.ways[k], self.axes[k], stored(u)
        return u + (lower * (axis.previous(u) - u) + upper * (axis.following(u) - u)) / 4

    def restrict(self, u: Array, k: int) -> Array:
        """The transpose of `interpolate`."""
        return jnp.add(*pairs(stored(self._blurred(u, k)), k + 1))

    def interpolate(self, coarse: Array, k: int) -> Array:
        """Along axis `k` of space, and through no wall."""
        return self._blurred(
            jax.lax.slice_in_dim(jnp.repeat(coarse, 2, k + 1), 0, self.weight.shape[k + 1], axis=k + 1), k
        )

    def halved(self, k: int) -> "Heat":
        axis, odd = self.axes[k], self.weight.shape[k + 1] % 2

        def both(a: Array) -> tuple[Array, Array]:  # A last cell that has no partner stands for it too.
            return pairs(jnp.pad(a, [(0, odd * (j == axis.index)) for j in range(a.ndim)], "edge"), axis.index)

        ways = [both(way)[1] if j == k else jnp.add(*both(way)) / 2 for j, (_, way) in enumerate(self.ways)]
        inside, between = both(self.faces[k][1])
        # Nothing is interpolated through a closed face, so it keeps the little that it conducts.
        along = jnp.where(ways[k] > 0, (between + (inside + axis.following(inside)) / 2) / 4, between)
        faces = [along if j == k else self.restrict(face, k) for j, (_, face) in enumerate(self.faces)]
        rates = [rate / 4 if j == k else rate for j, rate in enumerate(self.rates)]
        cells = jax.tree.map(lambda own: self.restrict(own, k), (self.weight, self.ground))
        (weight, drain), faces, ways = jax.tree.map(stored, (cells, faces, ways))
        return Heat(weight, faces, ways, rates, self.early, drain, self.axes)
