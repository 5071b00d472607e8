"""A cost that grows with the density around an agent."""

from ..problem._checks import Field
from ..problem._grid import Grid
from ._base import AbstractKeyword
from ._form import Cost, Form
from ._parameters import NON_NEGATIVE, NUMBER, declared


class Congestion(AbstractKeyword):
    """`congestion * density² / 2`."""

    congestion: Field = declared(
        shapes=(NUMBER,), range=NON_NEGATIVE, positive=True, size=lambda s: 0.4 * s.rate / s.crowd, afresh=True
    )

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, running=Cost(quadratic=self.congestion))
