"""A bound on the density."""

from typing import Any, ClassVar

import numpy as np

from ..problem._checks import Field, as_field, concrete, require
from ..problem._grid import Grid
from ..problem._resample import Regridding
from . import _reach
from ._base import AbstractTerm
from ._form import Form
from ._parameters import MAP, NUMBER, POSITIVE_OR_INFINITE, declared


def _regrid(change: Regridding, ceiling: Any) -> np.ndarray:
    """By the room that each agent needs, which is finite everywhere."""
    with np.errstate(divide="ignore"):
        return 1 / np.abs(change.limited(1 / np.asarray(ceiling)))


class Ceiling(AbstractTerm):
    """The density never exceeds this bound. A fit seeks it as `"ceiling"`, from a value that the crowd reaches.

    Attributes:
        density: A positive number, or a map of the grid's shape. Where it is infinite there is no bound.

    >>> import numpy as np, monoop_mfg as mfg
    >>> mfg.Game(mfg.Grid((4,), steps=2), np.ones(4), terms=[mfg.terms.Ceiling(0.5)])
    Traceback (most recent call last):
    ValueError: initial must be within the ceiling, but is 1 at index (0,) (4 of 4 entries)
    """

    density: Field = declared(
        shapes=(NUMBER, MAP),
        range=POSITIVE_OR_INFINITE._replace(wanted="positive (use walls for cells that must stay empty)"),
        regrid=_regrid,
        positive=True,
        named=False,
    )

    _advice: ClassVar[str] = "The ceiling may leave the crowd no way to do what the game asks of it: try a higher one."

    def __init__(self, density: Any) -> None:
        self.density = as_field("ceiling", density)

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, most=self.density)

    def _check(self, whole: Form) -> None:
        if not (concrete(self, whole.held, whole.goal) and _reach.masses_known(whole)):
            return
        most = np.broadcast_to(self.density, whole.grid.shape) * (1 + _reach.tolerance(whole.start, self.density))
        require("initial", whole.start, lambda density: density <= most, "within the ceiling")
        room, last = _reach.rooms(whole.closed, whole.grid), most
        if whole.held is not None:
            last = np.where(whole.held, whole.aim, most)
            require("a binding target", last, lambda density: density <= most, "within the ceiling")
        if whole.open:
            return
        space = [_reach.sums(room, most)] * whole.grid.steps + [_reach.sums(room, most * (last > 0))]
        if (full := (masses := _reach.masses(whole, room)) > space).any():
            step, worst = np.argwhere(full)[0]
            raise _reach.StrandedError(
                f"the ceiling leaves room for {space[step][worst]:.4g} in the cells that are open at time "
                f"{whole.grid.times[step]:.6g} around cell {_reach.cell_in(room, worst)}, but the crowd there is "
                f"{masses[step, worst]:.4g} (as sums of the density over the cells)"
            )
