"""Mass that enters or leaves at given places and times."""

from typing import ClassVar

import numpy as np

from ..problem._checks import Field, require
from ..problem._grid import Grid
from ..problem._resample import Regridding
from . import _reach
from ._base import AbstractKeyword
from ._form import Form
from ._parameters import FINITE, MAPS, declared


class Source(AbstractKeyword):
    source: Field | None = declared(
        shapes=(MAPS,),
        range=FINITE,
        regrid=Regridding.amounts,
        positive=False,
        size=lambda s: s.density / s.time,
        shared=False,
        outside=True,
    )

    _advice: ClassVar[str] = "The source may remove mass where none can be brought in time."

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, gain=self.source)

    def _check(self, whole: Form) -> None:
        if not _reach.masses_known(whole):
            return
        room = _reach.rooms(whole.closed, whole.grid)
        require("source", np.where(room == 0, whole.gain, 0), lambda gain: gain == 0, "zero in the walls")
        masses = _reach.masses(whole, room)
        if not masses.any():
            raise ValueError("initial has no mass, and source adds none")
        if whole.ease is None and (short := masses[1:] < -_reach.slack(whole, masses)).any():
            step, worst = np.argwhere(short)[0]
            left, taken = masses[step, worst], masses[step, worst] - masses[step + 1, worst]
            place = f" from the region that holds cell {_reach.cell_in(room, worst)}" if room.max() > 1 else ""
            raise _reach.StrandedError(
                f"source removes more mass than there is: in step {step} it takes {taken:.6g}{place}, "
                f"but only {left:.6g} is left (as sums of the density over the cells)"
            )
