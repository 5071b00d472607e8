"""What agents pay for one another's density, as a linear map, and whether it is monotone."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from ..problem._checks import library
from ._form import Form

SLIGHT = 1e-3  # Of the largest eigenvalue. Cutting off a kernel's tail round a periodic side leaves such negative ones.
_TRIALS, _ROUNDS = 2, 40  # Of LOBPCG, which need only tell whether an eigenvalue is below that.


def convolved(table: Any, density: Any) -> Any:
    """Over the last axes. The `table` has an entry for each offset between two cells, from the lowest up."""
    xp, axes = library(table, density), tuple(range(-table.ndim, 0))
    sizes = [scipy.fft.next_fast_len(n, True) for n in table.shape]
    whole = xp.fft.irfftn(xp.fft.rfftn(table, sizes, axes) * xp.fft.rfftn(density, sizes, axes), sizes, axes)
    return whole[..., *(slice(n // 2, n) for n in table.shape)]


def extreme_eigenvalues(forms: Sequence[Form], local: Any = None) -> tuple[float, float]:
    """The least of the map's symmetric part, from above, and the largest in size. `local` acts between the populations.

    Only the changes count that a crowd can make: those in open cells, and of no mass unless that may change.
    """
    import scipy.sparse.linalg

    shape = (len(forms), *forms[0].grid.shape)
    rooms = np.stack([np.ones(shape[1:]) if form.closed is None else 1.0 - form.closed for form in forms])
    tables = [None if form.kernel is None else (form.kernel + np.flip(form.kernel)) / 2.0 for form in forms]
    local = np.zeros((len(forms),) * 2) if local is None else (local + local.T) / 2

    def allowed(changes: np.ndarray) -> np.ndarray:
        each = zip(forms, rooms, changes, strict=True)
        return np.stack([room * (own - (not form.open) * np.sum(room * own) / room.sum()) for form, room, own in each])

    def product(flat: np.ndarray) -> np.ndarray:
        changes = allowed(flat.reshape(shape))
        far = [0 * own if table is None else convolved(table, own) for table, own in zip(tables, changes, strict=True)]
        return allowed(np.stack(far) + np.tensordot(local, changes, 1)).ravel()

    start = np.random.default_rng(0).normal(size=(rooms.size, min(_TRIALS, rooms.size)))
    if not (unit := np.linalg.norm(product(start[:, 0])) / np.linalg.norm(start[:, 0])):
        return 0.0, 0.0
    operator: Any = scipy.sparse.linalg.LinearOperator((rooms.size,) * 2, product, dtype=float)  # pyright: ignore
    with warnings.catch_warnings(action="ignore"):  # It need not converge.
        ends = [
            scipy.sparse.linalg.lobpcg(operator / unit, start, largest=largest, maxiter=_ROUNDS)[0]
            for largest in (False, True)
        ]
    return float(unit * np.min(ends[0])), float(unit * np.abs(ends).max())
