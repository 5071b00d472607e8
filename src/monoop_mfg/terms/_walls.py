"""Cells that no mass enters."""

from typing import Any

import equinox as eqx
import jax

from ..problem._checks import Field, as_field, concrete, require
from ..problem._grid import Grid
from ..problem._resample import Regridding
from ._base import AbstractKeyword
from ._form import Form
from ._parameters import MAP, declared

_WANTED = "True or False (a wall has no strength or gradient: for a soft obstacle, use a potential or a low mobility)"


def _as_flags(name: str, value: Any) -> Field:
    if getattr(value, "dtype", None) == bool and not concrete(value):  # noqa: E721
        return value
    numbers = as_field(name, value)
    numbers = numbers if concrete(numbers) else jax.lax.stop_gradient(numbers)  # Under `grad` alone, that is concrete.
    require(name, numbers, lambda w: (w == 0) | (w == 1), _WANTED)
    if not concrete(numbers):
        numbers = eqx.error_if(numbers, ((numbers != 0) & (numbers != 1)).any(), f"{name} must be {_WANTED}")
    return numbers.astype(bool)


class Walls(AbstractKeyword):
    walls: Field | None = declared(shapes=(MAP,), convert=_as_flags, regrid=Regridding.mask)

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, closed=self.walls)
