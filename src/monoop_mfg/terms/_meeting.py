"""A cost of sharing a place with other populations."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..problem._checks import Field, as_field, concrete, library
from ..problem._grid import Grid
from ._base import AbstractTerm
from ._form import Form
from ._kernels import SLIGHT, extreme_eigenvalues
from ._parameters import FINITE, NUMBER, as_flags, declared


class Meeting(AbstractTerm):
    """An agent pays `cost` times the density of each other population around it, for each unit of time.

    Give each population its own game with such a term, on one grid, and pass the list to `solve` or `invert`.
    A fit seeks it as `"meeting"`. A population that does not mind the others has the cost 0.

    Attributes:
        cost: A number, or one for each of the other populations in their order.
        check: Whether it is refused if the populations mind each other more than their own `congestion` and kernels.
            Then they may segregate in several ways, and a solve may fail.

    >>> import numpy as np, monoop_mfg as mfg
    >>> grid, meeting = mfg.Grid((8,), steps=4), mfg.terms.Meeting(0.05)
    >>> games = [mfg.Game(grid, 1 + side * grid.centres[0], congestion=0.1, terms=[meeting]) for side in (1, -1)]
    >>> [bool(each.converged) for each in mfg.solve(games, mobility=1.0)]
    [True, True]
    """

    cost: Field = declared(
        range=FINITE, positive=False, size=lambda s: 0.2 * s.rate / s.crowd, named=False, mapped=False
    )
    check: Field = declared(shapes=(NUMBER,))

    _advice: ClassVar[str] = (
        "Populations that mind each other more than their own kind may keep the iteration circling."
    )

    def __init__(self, cost: Any, *, check: Any = True) -> None:
        self.cost, self.check = as_field("meeting", cost), as_flags("check", check)
        if self.cost.ndim > 1:
            raise ValueError(
                f"meeting must be a number, or one for each other population, not of shape {self.cost.shape}"
            )

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, meeting=self.cost)

    def _check_beside(self, forms: Sequence[Form]) -> None:
        if not (concrete(self, forms) and self.check):
            return
        local = meeting_matrix(forms, np.arange(len(forms))) + np.diag([form.running.quadratic for form in forms])
        least, largest = extreme_eigenvalues(forms, local)
        if least < -SLIGHT * largest:
            raise ValueError(
                "the populations' game is not monotone: they mind meeting each other more than their own kind, and may "
                f"segregate in several ways. Add {-least:.3g} to each congestion, or give every game "
                "Meeting(cost, check=False) to run it anyway."
            )

    def _prices(self, grid: Grid, density: float) -> np.ndarray:
        return np.full((grid.steps + 1, *grid.shape), np.sum(self.cost) * density * grid.horizon)

    def _pull(self, whole: Form) -> float:
        return float(np.abs(self.cost).sum() * whole.mean_density * whole.grid.horizon)


def meeting_matrix(forms: Sequence[Form], places: Any) -> Field:
    """What each population pays for each. `places` are those that they have in the user's list."""
    xp, others = library([form.meeting for form in forms], places), len(forms) - 1
    rows = xp.stack([xp.broadcast_to(form.meeting, (others,)) for form in forms])
    columns = xp.minimum(places - (places > places[:, None]), others - 1)
    return xp.take_along_axis(rows, columns, 1) * (1 - np.eye(len(forms), dtype=rows.dtype))
