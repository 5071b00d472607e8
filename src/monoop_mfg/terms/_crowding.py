"""A crowd that slows its members."""

from typing import Any

from ..problem._checks import Field, as_field, concrete, require
from ..problem._grid import Grid
from ._base import AbstractTerm
from ._form import Form, Slowing
from ._parameters import MAP, NON_NEGATIVE, NUMBER, POSITIVE, as_flags, declared


class Crowding(AbstractTerm):
    """Moving costs each agent `(1 + density / scale) ** power` times as much.

    Nobody minds slowing the others, so such a game has no potential. It is monotone up to the power 2.
    A fit seeks `"crowding.scale"` and `"crowding.power"`.

    Attributes:
        scale: A positive density: a number or a map.
        power: From 0 to 2.
        check: Whether a higher power is refused. With one, there may be several equilibria, and a solve may fail.

    >>> import numpy as np, monoop_mfg as mfg
    >>> mfg.terms.Crowding(2.0, 3.0)
    Traceback (most recent call last):
    ValueError: crowding.power must be at most 2, beyond which the game is not monotone (check=False runs it anyway), \
but is 3
    """

    scale: Field = declared(shapes=(NUMBER, MAP), range=POSITIVE, positive=True)
    power: Field = declared(shapes=(NUMBER,), range=NON_NEGATIVE, positive=True)
    check: Field = declared(shapes=(NUMBER,))

    def __init__(self, scale: Any, power: Any = 1.0, *, check: Any = True) -> None:
        self.scale, self.power = as_field("crowding.scale", scale), as_field("crowding.power", power)
        self.check = as_flags("check", check)
        if concrete(self.check) and self.check.all():
            wanted = f"at most {Slowing.MONOTONE}, beyond which the game is not monotone (check=False runs it anyway)"
            require("crowding.power", self.power, lambda power: ~(power > Slowing.MONOTONE), wanted)

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, slowing=Slowing(self.scale, self.power))

    def _check(self, whole: Form) -> None:
        if whole.grid.order == 1 and whole.drift is not None:
            raise ValueError("Crowding beside a Drift needs Grid(..., order=2): the upwind game would not be monotone")
