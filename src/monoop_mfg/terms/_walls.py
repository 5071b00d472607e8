"""Cells that no mass enters."""

import functools

from ..problem._checks import Field
from ..problem._grid import Grid
from ..problem._resample import Regridding
from ._base import AbstractKeyword
from ._form import Form
from ._parameters import MAP, as_flags, declared

_WANTED = "True or False (a wall has no strength or gradient: for a soft obstacle, use a potential or a low mobility)"


class Walls(AbstractKeyword):
    walls: Field | None = declared(
        shapes=(MAP,), convert=functools.partial(as_flags, wanted=_WANTED), regrid=Regridding.mask
    )

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, closed=self.walls)
