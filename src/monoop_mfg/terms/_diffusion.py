"""Agents who also wander."""

from typing import Any

from ..problem._checks import Field, as_field, concrete
from ..problem._grid import Grid
from ._base import AbstractKeyword
from ._form import Form
from ._parameters import NON_NEGATIVE, NUMBER, declared

_USUAL = 0.005  # In sides squared a horizon: an agent strays by a tenth of the box.
_BOLD = 4.0  # From below the truth a fit may lose the diffusion to the map. From above it finds 0.002 to 0.08.


def _unless_zero(name: str, value: Any) -> Field | None:
    """Without the term a game has a cheaper metric."""
    rate = as_field(name, value)
    return None if concrete(rate) and not rate.ndim and not rate else rate


class Diffusion(AbstractKeyword):
    diffusion: Field | None = declared(
        shapes=(NUMBER,),
        range=NON_NEGATIVE,
        convert=_unless_zero,
        positive=True,
        size=lambda s: _USUAL * s.length**2 / s.time,
        bold=_BOLD,
        afresh=True,
    )

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, spreading=self.diffusion)
