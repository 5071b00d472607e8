"""A dislike of company that never lets a place become quite empty."""

from ..problem._checks import Field
from ..problem._grid import Grid
from ._base import AbstractKeyword
from ._form import Cost, Form
from ._parameters import NON_NEGATIVE, NUMBER, declared


class Entropy(AbstractKeyword):
    """`entropy * density * log(density)`."""

    entropy: Field = declared(shapes=(NUMBER,), range=NON_NEGATIVE, positive=True, size=lambda s: 0.4 * s.rate)

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, running=Cost(logarithmic=self.entropy))
