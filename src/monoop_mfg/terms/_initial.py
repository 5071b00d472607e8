"""Where the crowd starts."""

import numpy as np

from ..problem._checks import Field, concrete, require
from ..problem._grid import Grid
from ..problem._resample import Regridding
from ._base import AbstractKeyword
from ._form import Form
from ._parameters import MAP, NON_NEGATIVE, declared


class Initial(AbstractKeyword):
    initial: Field = declared(shapes=(MAP,), range=NON_NEGATIVE, regrid=Regridding.density, positive=True, shared=False)

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, start=self.initial)

    def _check(self, whole: Form) -> None:
        if whole.gain is None and concrete(self) and not np.any(self.initial):
            raise ValueError("initial has no mass: it is zero in every cell")
        if whole.closed is not None and concrete(self, whole.closed):
            require("initial", np.where(whole.closed, self.initial, 0), lambda mass: mass == 0, "zero in the walls")
