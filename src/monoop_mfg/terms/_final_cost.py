"""A price on where an agent ends."""

from typing import Any

from ..problem._checks import Field, as_field, library
from ..problem._grid import Grid
from ..problem._resample import Regridding
from ._base import AbstractTerm
from ._form import Cost, Form
from ._parameters import FINITE, MAP, declared


class FinalCost(AbstractTerm):
    """What an agent pays where it ends. A fit seeks it as `"final_cost"`, from the given map on.

    Attributes:
        cost: A map of the grid's shape.

    >>> import numpy as np, monoop_mfg as mfg
    >>> grid = mfg.Grid((8,), steps=4)
    >>> home = mfg.terms.FinalCost((grid.centres[0] - 0.25) ** 2)
    >>> mfg.Game(grid, np.ones(8), entropy=0.0, terms=[home]).target is None
    True
    """

    cost: Field = declared(
        shapes=(MAP,),
        range=FINITE._replace(wanted="finite (a target's zeros forbid cells at the end)"),
        regrid=Regridding.values,
        positive=False,
        size=lambda s: 4 * s.rate * s.time,
        centred=True,
        named=False,
    )

    def __init__(self, cost: Any) -> None:
        self.cost = as_field("final_cost", cost)

    def _adds(self, grid: Grid) -> Form:
        least = library(self).min(self.cost)
        return Form(grid, final=Cost(linear=self.cost - least), fee=least)
