"""A grain, along which moving is easier than across it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..problem._checks import Field, as_field, concrete, library, require
from ..problem._grid import Grid
from ..problem._resample import Regridding
from . import _reach
from ._base import AbstractTerm
from ._form import Form
from ._parameters import MAP, NUMBER, Range, declared

_USUAL = 0.3  # The unit in which a fit changes it, as a share of its size. Long steps would leave it indefinite.


def _symmetric(tensor: Any) -> Any:
    return (tensor + tensor.swapaxes(0, 1)) / 2


def _is_definite(tensor: Any) -> Any:
    """By the pivots of elimination."""
    xp, left, found = library(tensor), _symmetric(tensor), True
    with np.errstate(all="ignore"):
        for _ in tensor:
            found &= (left[0, 0] > 0) & xp.isfinite(left).all((0, 1))
            left = left[1:, 1:] - left[1:, :1] * (left[:1, 1:] / left[0, 0])
    return xp.broadcast_to(found, tensor.shape)


def _of_matrices(function: Callable[..., Any], tensor: Any) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.moveaxis(tensor, (0, 1), (-2, -1)))
    return np.einsum("...ik,...k,...jk->ij...", vectors, function(values), vectors)


def _regrid(change: Regridding, tensor: Any) -> np.ndarray:
    """By its logarithm, so that it stays positive definite."""
    return _of_matrices(np.exp, change.maps(_of_matrices(np.log, tensor)))


class Anisotropy(AbstractTerm):
    """A tensor `C` that multiplies the mobility: moving at `v` costs `v · C⁻¹ v / (2 mobility)`. It needs order 2.

    A fit seeks it as `"anisotropy"`, in the shape that it is given in. Beside an unknown mobility its trace is held.

    Attributes:
        tensor: Symmetric and positive definite, of shape `(ndim, ndim)` or `(ndim, ndim, *shape)`.

    >>> import numpy as np, monoop_mfg as mfg
    >>> mfg.Game(mfg.Grid((4, 4), 2, order=2), np.ones((4, 4)), terms=[mfg.terms.Anisotropy([[1, 2], [2, 1]])])
    Traceback (most recent call last):
    ValueError: anisotropy must be finite and positive definite, but is 1 at index (0, 0) (4 of 4 entries)
    """

    tensor: Field = declared(
        shapes=(MAP, NUMBER),
        rank=2,
        range=Range("finite and positive definite", _is_definite),
        regrid=_regrid,
        positive=False,
        share=_USUAL,
        named=False,
    )

    def __init__(self, tensor: Any) -> None:
        self.tensor = as_field("anisotropy", tensor)

    def _adds(self, grid: Grid) -> Form:
        return Form(grid, tensor=_symmetric(self.tensor))

    def _check(self, whole: Form) -> None:
        if whole.grid.order == 1:
            raise ValueError("Anisotropy needs Grid(..., order=2): an upwind flux cannot follow a slanted grain")
        if concrete(self):
            slack = _reach.tolerance(self.tensor) * np.trace(self.tensor)
            require("anisotropy", self.tensor, lambda tensor: abs(tensor - _symmetric(tensor)) <= slack, "symmetric")
