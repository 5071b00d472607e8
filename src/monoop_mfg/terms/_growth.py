"""Mass that appears or vanishes, at a price."""

from typing import Any

import numpy as np

from ..problem._checks import Field, as_field
from ..problem._grid import Grid
from ._base import AbstractTerm
from ._form import Form
from ._parameters import MAP, NUMBER, POSITIVE, declared

_TYPICAL = 0.3  # The relative change of mass whose price is taken for its pull.


class Growth(AbstractTerm):
    """The density changes at any rate `s`, for `s² / (2 ease density)`. With a target, that is unbalanced transport.

    A fit seeks it as `"growth"`. The target's own mass then counts, and so does the density's unit under entropy.

    Attributes:
        ease: A positive number or map.

    >>> import numpy as np, monoop_mfg as mfg
    >>> game = mfg.Game(mfg.Grid((4,), 2), np.ones(4), np.full(4, 3.0), terminal=np.inf, terms=[mfg.terms.Growth(2.0)])
    >>> float(game.terms[0].ease)
    2.0
    """

    ease: Field = declared(shapes=(NUMBER, MAP), range=POSITIVE, positive=True, named=False)

    def __init__(self, ease: Any) -> None:
        self.ease = as_field("growth", ease)

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, ease=self.ease)

    def _prices(self, grid: Grid, density: float) -> np.ndarray:
        return np.broadcast_to(density / np.asarray(self.ease), (grid.steps + 1, *grid.shape))

    def _pull(self, whole: Form) -> float:
        return _TYPICAL**2 / (2 * float(np.mean(self.ease)) * whole.grid.horizon)
