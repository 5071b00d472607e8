"""What the terms of a game add up to. The schemes, the metric and the units know only this."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..problem._checks import library
from ..problem._grid import Grid
from ._formula import Formula


class Cost(NamedTuple):
    """In each cell, `density * (logarithmic * log(density) - tilt + linear + quadratic * density / 2)`, and formulas.

    `logarithmic` is a number, and `tilt` is that times the logarithm of the density which it draws the crowd to.
    The others are numbers, maps, or in a running cost a map for each step.
    """

    logarithmic: Any = 0.0
    tilt: Any = 0.0
    linear: Any = 0.0
    quadratic: Any = 0.0
    formulas: tuple[Formula, ...] = ()

    def price(self, density: Any, logarithm: Any) -> Any:
        """What an agent pays, but for the formulas."""
        return self.logarithmic * (logarithm + 1) - self.tilt + self.linear + self.quadratic * density


def mass_of(density: Any, axis: int | None = None) -> Any:
    """Its sum, in two passes. One pass errs by enough in float32 that a binding target would be out of reach."""
    rough = density.mean(axis, keepdims=True)
    return (rough.squeeze(axis) + (density - rough).mean(axis)) * (density.size // rough.size)


class Doors(NamedTuple):
    """The cells from which mass may leave, and what that costs an agent."""

    mask: Any
    toll: Any


class Slowing(NamedTuple):
    scale: Any
    power: Any

    MONOTONE = 2  # pyright: ignore  # The highest power at which the game is.

    def factor(self, density: Any) -> Any:
        """That of each agent's cost of moving."""
        return (1 + density / self.scale) ** self.power


class Form(NamedTuple):
    """Minimise the cost of moving, plus `running` over time, plus `final`, subject to
    `d density / dt + div flux = spreading * laplacian(density) + gain + grown - left`.

    Attributes:
        start: The first density.
        fee: What every agent pays at the end. It moves nobody, so the units take it off, and it costs no digits.
        goal: The shape, of mean 1, that the last density is drawn to.
        held: The cells in which the last density must be the goal, times its own mean.
        most: The bound on the density.
        closed: The cells that no mass enters.
        wanted: The mean of the density that is aimed at. It counts only if the mass is `open` to choice.
        ease: Any density may be `grown`, for `grown² / (2 ease density)`.
        doors: Where any may have `left`.
        drift: The velocity that costs nothing. It broadcasts against `(ndim, steps, *shape)`.
        tensor: It multiplies the mobility.
        kernel: What an agent pays for the density in a cell, at each offset from it.
        meeting: What it pays for that of other populations in its own cell.
    """

    grid: Grid
    start: Any = None
    running: Cost = Cost()
    final: Cost = Cost()
    fee: Any = 0.0
    goal: Any = None
    held: Any = None
    most: Any = None
    closed: Any = None
    gain: Any = None
    spreading: Any = None
    wanted: Any = None
    ease: Any = None
    doors: Doors | None = None
    drift: Any = None
    tensor: Any = None
    slowing: Slowing | None = None
    kernel: Any = None
    meeting: Any = None

    @property
    def open(self) -> bool:
        """Whether agents choose how much mass there is."""
        return self.ease is not None or self.doors is not None

    @property
    def masked(self) -> bool:
        """Whether some cells are set apart, which a coarser grid could not tell from the others."""
        return self.closed is not None or self.doors is not None

    @property
    def coupled(self) -> bool:
        """Whether a cell's price depends on more than its own density."""
        return self.kernel is not None or self.meeting is not None

    @property
    def ends(self) -> list[Any]:
        """The densities that are known before any solve, up to a factor."""
        return [self.start] if self.goal is None else [self.start, self.goal]

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return self.running.formulas + self.final.formulas

    @property
    def totals(self) -> Any:
        """The sum of the density over the cells, on each slice, but for what agents choose."""
        xp, steps = library(self.start, self.gain), self.grid.steps
        if self.gain is None:
            return xp.full(steps + 1, mass_of(self.start))
        gains = xp.cumsum(mass_of(xp.reshape(self.gain, (steps, -1)), 1)) * self.grid.time_step
        return mass_of(self.start) + xp.pad(gains, (1, 0))

    @property
    def aim(self) -> Any:
        """The last density in the cells that are held."""
        return self.goal * (self.wanted if self.open else self.totals[-1] / mass_of(self.goal))

    @property
    def mean_density(self) -> Any:
        """Over space and time."""
        return self.start.mean() if self.gain is None else self.totals.mean() / self.start.size

    @property
    def bound(self) -> bool:
        """Whether the whole last density is prescribed. It must be concrete."""
        return self.held is not None and bool(np.all(self.held))


def _added(a: Cost, b: Cost) -> Cost:
    return Cost(*map(operator.add, a, b))


def _cheaper(a: Doors, b: Doors) -> Doors:
    return Doors(a.mask | b.mask, library(a, b).where(a.mask & (~b.mask | (a.toll < b.toll)), a.toll, b.toll))


def _only_one(name: str, *_: Any) -> Any:
    raise ValueError(f"a game can hold only one {name}")


_JOINS: dict[str, Callable[[Any, Any], Any]] = {
    "grid": lambda a, _: a,
    "running": _added,
    "final": _added,
    "most": lambda a, b: library(a, b).minimum(a, b),
    "held": operator.or_,
    "closed": operator.or_,
    "doors": _cheaper,
    "tensor": functools.partial(_only_one, "Anisotropy"),
    "slowing": functools.partial(_only_one, "Crowding"),
}


def total(forms: Iterable[Form]) -> Form:
    def join(name: str, parts: tuple) -> Any:
        present = [part for part in parts if part is not None]
        return functools.reduce(_JOINS.get(name, operator.add), present) if present else None

    return Form(*map(join, Form._fields, zip(*forms, strict=True)))
