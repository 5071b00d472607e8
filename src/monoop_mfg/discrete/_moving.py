"""What it costs to move, in one cell and one layer.

With the mobility `c` and the inverse tensor `A`, slots `a` at the density `r` cost each agent
`g (v·Q v / (2 share c) - wind·v + rest)`, where `v = a / r` and `g` is the crowding's factor. `Q` prices the mean of
each axis's two slots by `A`, and their half difference by `1 / C_kk`. That is the mean over the cell's corners of the
Hamiltonian, so a mirrored game has the mirrored equilibrium.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..terms._form import Form, Slowing
from ._bounds import open_ways
from ._flow import Flow, with_precision
from ._scheme import at_carrier, at_steps, scheme_of


def _sum(parts: Any) -> Any:
    return functools.reduce(jnp.add, parts)


def _product(matrix: Sequence[Sequence[Any]], vector: Sequence[Any]) -> list[Any]:
    return [_sum(map(jnp.multiply, row, vector)) for row in matrix]


def _solved(matrix: Sequence[Sequence[Any]], b: Sequence[Any]) -> list[Any]:
    """By elimination, for a few rows of arrays whose leading minors are positive."""
    (pivot, *first), *rows = matrix
    if not rows:
        return [b[0] / pivot]
    shares = [row[0] / pivot for row in rows]
    left = [
        [own - share * top for own, top in zip(row[1:], first, strict=True)]
        for row, share in zip(rows, shares, strict=True)
    ]
    rest = _solved(left, [own - share * b[0] for own, share in zip(b[1:], shares, strict=True)])
    return [(b[0] - _product([first], rest)[0]) / pivot, *rest]


class Moving(eqx.Module):
    """Lists run over the axes, or over a layer's slots.

    Attributes:
        mobility: That of a slot, `share * c`.
        own: The diagonal of `Q` for each axis, if there is a tensor.
        cross: The rest of `Q`, which acts on the sum of each axis's two slots.
    """

    mobility: Array
    own: list[Array] | None
    cross: list[list[Array]] | None
    wind: list[Array] | None
    rest: Array | None
    slowing: Slowing | None
    ways: tuple[Array, ...]

    def __init__(self, form: Form, mobility: Any, dtype: Any) -> None:
        scheme, axes, (_, up, down) = scheme_of(form.grid), range(form.grid.ndim), open_ways(form)
        mobility, tensor, drift, self.slowing = with_precision((mobility, form.tensor, form.drift, form.slowing), dtype)
        self.mobility, self.ways = scheme.share * mobility, up + down
        self.own = self.cross = self.wind = self.rest = None
        against = drift
        if tensor is not None:
            rows = [list(row) for row in tensor]
            inverse = [_solved(rows, [float(j == k) for j in axes]) for k in axes]
            self.own = [1 / rows[k][k] for k in axes]
            self.cross = [[(inverse[j][k] - (j == k) * self.own[k]) / 2 for k in axes] for j in axes]
            against = None if drift is None else _product(inverse, list(drift))
        if drift is not None and against is not None:
            self.wind = [each / mobility for each in against] * 2
            rest = _product([self.wind[: len(axes)]], list(drift))[0] / (2 * len(scheme.lags))
            self.rest = jnp.broadcast_to(rest, (form.grid.steps, *form.grid.shape))

    @property
    def separable(self) -> bool:
        """Whether each slot is priced by itself, and only by the density that it divides by."""
        return self.cross is None and self.slowing is None

    def slowness(self, mass: Array) -> Any:
        return 1.0 if self.slowing is None else self.slowing.factor(mass)

    def blown(self, slots: Sequence[Array], steps: Sequence[Any]) -> Sequence[Array]:
        """Where the cost is `separable`, the drift only shifts the slots."""
        return slots if self.wind is None else [a + t * q for a, t, q in zip(slots, steps, self.wind, strict=True)]

    def speeds(self, aims: Sequence[Array], holds: Sequence[Any], mass: Array) -> list[Array]:
        """The `v` at which the cost's slope, plus `hold * mass * v`, is the `aim` in each open slot."""
        slowness, ndim = self.slowness(mass), len(aims) // 2
        aims, weight = self.blown(aims, [slowness] * len(aims)), slowness / self.mobility
        each = zip(self.ways, holds, (self.own or [1.0] * ndim) * 2, strict=True)
        gives = [jnp.where(way, 1 / (hold * mass + weight * own), 0) for way, hold, own in each]
        alone = list(map(jnp.multiply, gives, aims))
        if self.cross is None:
            return alone
        both = [weight * (up + down) for up, down in zip(gives[:ndim], gives[ndim:], strict=True)]
        matrix = [[(j == k) + both[j] * entry for k, entry in enumerate(row)] for j, row in enumerate(self.cross)]
        drags = _product(self.cross, _solved(matrix, list(map(jnp.add, alone[:ndim], alone[ndim:]))))
        return [v - give * weight * drag for v, give, drag in zip(alone, gives, drags * 2, strict=True)]

    def gain(self, speeds: Sequence[Array], mass: Array) -> Array:
        """By how much those speeds lower the price of the density: the Hamiltonian."""
        squares, ndim = [v * v for v in speeds], len(speeds) // 2
        square = _sum(squares if self.own is None else map(jnp.multiply, squares, self.own * 2))
        if self.cross is not None:
            sums = list(map(jnp.add, speeds[:ndim], speeds[ndim:]))
            square += _product([sums], _product(self.cross, sums))[0]
        found = square / (2 * self.mobility)
        return self.slowness(mass) * (found if self.rest is None else found - self.rest)

    def paid(self, slots: Sequence[Array], mass: Array) -> Array:
        """By all in the cell."""
        speeds = [a / jnp.where(mass > 0, mass, 1) for a in slots]
        found = self.gain(speeds, mass)
        if self.wind is not None and self.rest is not None:
            found += self.slowness(mass) * (2 * self.rest - _product([self.wind], speeds)[0])
        return mass * found

    def easing(self, mass: Array) -> list[Any]:
        """For each slot, about what the mobility is multiplied by: the geometric mean of the two that bracket it."""
        if self.own is None or self.cross is None:
            return [1 / self.slowness(mass)] * len(self.ways)
        each = [(own * (own + 2 * self.cross[k][k])) ** -0.5 for k, own in enumerate(self.own)]
        return [own / self.slowness(mass) for own in each] * 2


class Pull(eqx.Module):
    """The gain on each slice as a function of its density, in a resolvent whose slots are held towards their aims."""

    moving: Moving
    aims: list[list[Array]]
    holds: list[list[Array]]
    lags: tuple[int, ...] = eqx.field(static=True)

    def speeds(self, masses: Sequence[Array]) -> list[list[Array]]:
        return list(map(self.moving.speeds, self.aims, self.holds, masses))

    def __call__(self, density: Array) -> Array:
        masses = [at_steps(density, lag) for lag in self.lags]
        return _sum(map(at_carrier, map(self.moving.gain, self.speeds(masses), masses), self.lags))


def growing(form: Form, dtype: Any) -> Array:
    """What the mobility is to a flux's slot, this is to one that is `grown`."""
    return jnp.asarray(form.ease, dtype) / form.grid.order


def best_speeds(form: Form, moving: Moving, prices: Flow, masses: Sequence[Array]) -> list[list[Array]]:
    """For each layer, those that agents choose at the prices `K^T phi`."""
    scheme = scheme_of(form.grid)
    layers = [[-price for price in slots] for slots in scheme.layers(prices)]
    if moving.separable:
        layers = [[moving.mobility * aim for aim in moving.blown(aims, [1.0] * len(aims))] for aims in layers]
    else:
        layers = [moving.speeds(aims, [0.0] * len(aims), mass) for aims, mass in zip(layers, masses, strict=True)]
    return list(map(list, scheme.layers(scheme.feasible(form, scheme.joined(prices.density, layers)))))


def best_gains(form: Form, mobility: Array, prices: Flow, phi: Array, masses: Sequence[Array]) -> list[Array]:
    """For each layer, what an agent gains from those speeds, and from growing."""
    moving = Moving(form, mobility, phi.dtype)
    found = list(map(moving.gain, best_speeds(form, moving, prices, masses), masses))
    if form.ease is None:
        return found
    return [gain + jnp.where(open_ways(form).density, growing(form, phi.dtype) / 2 * phi * phi, 0) for gain in found]
