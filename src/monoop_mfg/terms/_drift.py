"""A wind or a current."""

from typing import Any

import numpy as np

from ..problem._checks import Field, as_field, library
from ..problem._grid import Grid
from ..problem._resample import Regridding
from ._base import AbstractTerm
from ._form import Form
from ._parameters import FINITE, MAP, MAPS, NUMBER, declared

_USUAL = 0.1  # In sides a horizon.


def _regrid(change: Regridding, velocity: Any) -> np.ndarray:
    axis = -1 - change.old.ndim
    return np.stack([change.values(part) for part in np.moveaxis(velocity, axis, 0)], axis)


class Drift(AbstractTerm):
    """It carries agents along for nothing: moving at `v` costs `|v - drift|² / (2 mobility)`.

    A fit seeks it as `"drift"`, in the shape that it is given in. Several add up.

    Attributes:
        velocity: Of shape `(ndim,)`, `(ndim, *shape)`, or `(steps, ndim, *shape)`.

    >>> import numpy as np, monoop_mfg as mfg
    >>> mfg.Game(mfg.Grid((4, 4), steps=2), np.ones((4, 4)), terms=[mfg.terms.Drift([0.2, 0.0])]).terms[0].velocity
    array([0.2, 0. ])
    """

    velocity: Field = declared(
        shapes=(MAP, MAPS, NUMBER),
        rank=1,
        range=FINITE,
        regrid=_regrid,
        positive=False,
        size=lambda s: _USUAL * s.length / s.time,
        named=False,
    )

    def __init__(self, velocity: Any) -> None:
        self.velocity = as_field("drift", velocity)

    def _adds(self, grid: Grid) -> Form:
        space = self.velocity.shape[-grid.ndim :] if self.velocity.ndim > 1 else (1,) * grid.ndim
        return Form(grid, drift=library(self).swapaxes(self.velocity.reshape(-1, grid.ndim, *space), 0, 1))
