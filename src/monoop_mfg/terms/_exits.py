"""Places where agents may leave."""

from typing import Any, ClassVar

import numpy as np

from ..problem._checks import Field, as_field, concrete, require
from ..problem._grid import Grid
from ..problem._resample import Regridding
from ._base import AbstractTerm
from ._form import Doors, Form
from ._parameters import FINITE, MAP, MAPS, NUMBER, as_flags, declared


class Exits(AbstractTerm):
    """Agents in these cells may leave at once, for that cost, and pay nothing from then on.

    A fit seeks `"exits.cost"`. Where several overlap, agents take the cheapest. A target's own mass counts,
    and so does the density's unit under entropy.

    Attributes:
        mask: True in the exits, with the grid's shape.
        cost: A number, a map, or a map for each step. A negative one is a reward.

    >>> import numpy as np, monoop_mfg as mfg
    >>> door = mfg.terms.Exits(np.arange(8) == 7)
    >>> mfg.Game(mfg.Grid((8,), steps=4), np.ones(8), potential=np.ones(8), terms=[door]).terms[0].cost
    array(0.)
    """

    mask: Field = declared(shapes=(MAP,), regrid=Regridding.mask)
    cost: Field = declared(
        shapes=(NUMBER, MAP, MAPS),
        range=FINITE,
        regrid=Regridding.values,
        positive=False,
        size=lambda s: s.rate * s.time,
    )

    _advice: ClassVar[str] = "A room that the exits empty is slow to settle: add a little entropy, or loosen tol."

    def __init__(self, mask: Any, cost: Any = 0.0) -> None:
        self.mask, self.cost = as_flags("exits.mask", mask), as_field("exits.cost", cost)

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, doors=Doors(self.mask, self.cost))

    def _check(self, whole: Form) -> None:
        if concrete(self.mask, whole.closed):
            if not np.any(self.mask):
                raise ValueError("exits.mask has no exit: it is False in every cell")
            if whole.closed is not None:
                require("exits.mask", self.mask, lambda mask: ~(mask & whole.closed), "False in the walls")

    def _prices(self, grid: Grid, density: float) -> np.ndarray:
        return np.pad(
            np.broadcast_to(self.mask * self.cost, (grid.steps, *grid.shape)), [(0, 1)] + [(0, 0)] * grid.ndim
        )

    def _pull(self, whole: Form) -> float:
        return float(np.abs(self._prices(whole.grid, 1.0)[:-1, np.asarray(self.mask)]).mean())
