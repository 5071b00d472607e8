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


class Form(NamedTuple):
    """Minimise the cost of moving, plus `running` over time, plus `final`, subject to
    `d density / dt + div flux = spreading * laplacian(density) + gain`.

    Attributes:
        start: The first density.
        fee: What every agent pays at the end. It moves nobody, so the units take it off, and it costs no digits.
        goal: The shape, of mean 1, that the last density is drawn to.
        held: The cells in which the last density must be the goal, times its own mean.
        most: The bound on the density.
        closed: The cells that no mass enters.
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

    @property
    def ends(self) -> list[Any]:
        """The densities that are known before any solve, up to a factor."""
        return [self.start] if self.goal is None else [self.start, self.goal]

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return self.running.formulas + self.final.formulas

    @property
    def totals(self) -> Any:
        """The sum of the density over the cells, on each slice."""
        xp, steps = library(self.start, self.gain), self.grid.steps
        if self.gain is None:
            return xp.full(steps + 1, mass_of(self.start))
        gains = xp.cumsum(mass_of(xp.reshape(self.gain, (steps, -1)), 1)) * self.grid.time_step
        return mass_of(self.start) + xp.pad(gains, (1, 0))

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


_JOINS: dict[str, Callable[[Any, Any], Any]] = {
    "grid": lambda a, _: a,
    "running": _added,
    "final": _added,
    "most": lambda a, b: library(a, b).minimum(a, b),
    "held": operator.or_,
    "closed": operator.or_,
}


def total(forms: Iterable[Form]) -> Form:
    def join(name: str, parts: tuple) -> Any:
        present = [part for part in parts if part is not None]
        return functools.reduce(_JOINS.get(name, operator.add), present) if present else None

    return Form(*map(join, Form._fields, zip(*forms, strict=True)))
