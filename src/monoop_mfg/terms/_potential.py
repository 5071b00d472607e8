"""A cost for each unit of time spent in a cell."""

from ..problem._checks import Field
from ..problem._grid import Grid
from ..problem._resample import Regridding
from ._base import AbstractKeyword
from ._form import Cost, Form
from ._parameters import FINITE, MAP, MAPS, declared


class Potential(AbstractKeyword):
    """`potential * density`."""

    potential: Field | None = declared(
        shapes=(MAP, MAPS),
        range=FINITE._replace(wanted="finite (use walls for cells that must stay empty)"),
        regrid=Regridding.values,
        positive=False,
        size=lambda s: s.rate,
        afresh=True,
        centred=True,
        rate=True,
    )

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, running=Cost(linear=self.potential))
