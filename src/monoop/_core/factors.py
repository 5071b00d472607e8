"""Sparse factors, on the host. Each solve brings its matrix along, so that it is pure, and the factor is looked up."""

import dataclasses
import functools
import threading
from typing import Any

import numpy as np

from . import fill

WIDEST = 2000  # See `fill.fits`. Such a block takes a second or two, and beyond it iterating is usually quicker.
_ROOM, _MOST = 2**29, 1024  # The bytes and the number of the factors that are kept. The last two always are.
_FILL = 20  # What a factor counts for there, in multiples of its matrix.
# The least pivot, beside the diagonal of the Gram matrices. The factorisation does not pivot, and loses as many digits.
_RIDGE, _RIDGE_IF_REFINED = 1e-13, 1e-11
_REFINEMENTS = 50

_kept: list["_Factor"] = []  # The last used is last.
_lock = threading.Lock()


def _double(array: np.ndarray) -> np.ndarray:
    return array.astype(np.result_type(array, float), copy=False)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    """Of one shape. A sample tells most matrices apart."""
    sample = slice(None, None, -1 - first.shape[-1] // 64)
    return bool((first[..., sample] == second[..., sample]).all() and (first == second).all())


@dataclasses.dataclass(frozen=True)
class Solver:
    """Solves what `system.Listed` lists, for arguments with any leading axes.

    Attributes:
        passing: The matrix only preconditions, and soon gives way to another. So nothing is refined, and the next
            one takes its place.
    """

    size: int
    adjoint: bool = False
    passing: bool = False
    widest: int = WIDEST

    def _factor(self, values: np.ndarray, places: np.ndarray, count: int, batch: int) -> "_Factor":
        kind = self.size, count, self.passing, self.widest, len(values)
        alike = [each for each in _kept if each.kind == kind]
        found = next((each for each in alike[::-1] if _same(each.values, values) and _same(each.places, places)), None)
        if found is None and self.passing and len(alike) >= batch:
            _kept.remove(former := alike[0])
            found = _Factor(kind, values, places, former)
        elif found is None:
            found = _Factor(kind, values, places, None)
        else:
            _kept.remove(found)
        _kept.append(found)
        while len(_kept) > 2 and (len(_kept) > _MOST or sum(each.bytes for each in _kept) > _ROOM):
            del _kept[0]
        return found

    def into(self, _: Any, results: tuple, *arguments: Any) -> None:
        """For XLA's own buffers, which last only as long as the call."""
        x, solved, *given = map(np.asarray, (*results, *arguments))
        batch, matrices = solved.shape, given[0].size // given[0].shape[-1]
        values, places, b, rounding = (np.broadcast_to(a, batch + a.shape[len(batch) :]) if batch else a for a in given)
        with _lock, np.errstate(all="ignore"):
            for k in np.ndindex(batch):
                factor = self._factor(values[k], places[k], b.shape[-1], matrices)
                x[k], solved[k] = (
                    (0, False) if factor.solver is None else factor.solve(b[k], float(rounding[k]), self.adjoint)
                )

    def __call__(self, values: Any, places: Any, b: Any, rounding: Any) -> tuple[np.ndarray, np.ndarray]:
        batch = np.broadcast_shapes(values.shape[:-1], places.shape[:-2], b.shape[:-1], rounding.shape)
        self.into(
            None,
            results := (np.zeros((*batch, b.shape[-1]), b.dtype), np.zeros(batch, bool)),
            values,
            places,
            b,
            rounding,
        )
        return results

    def fits(self, *arguments: Any) -> np.ndarray:
        import scipy.sparse

        values, places = map(np.asarray, arguments)
        return np.asarray(fill.fits(scipy.sparse.csr_array((values, tuple(places)), (self.size,) * 2), self.widest))


class _Layout:
    """Where the listed entries go in the matrix, by columns. A symmetric one keeps only its upper triangle."""

    def __init__(self, places: np.ndarray, present: np.ndarray, size: int, count: int, symmetric: bool) -> None:
        (rows, columns), self.present, self.symmetric = places.astype(np.int64), present, symmetric
        self.lower = np.flatnonzero(present & (rows >= count) & (columns < count))
        self.taken = np.flatnonzero(present & (rows >= columns) if symmetric else present)
        mirrored = rows * size + columns
        numbers = [mirrored[self.taken]] if symmetric else [(columns * size + rows)[self.taken], mirrored[self.lower]]
        numbers, slots = np.unique(np.concatenate([*numbers, np.arange(size) * (size + 1)]), return_inverse=True)
        self.slots, self.diagonal = slots[:-size], slots[-size:]
        self.pattern = (
            (numbers % size).astype(np.int32),
            np.searchsorted(numbers, size * np.arange(size + 1)).astype(np.int32),
        )

    def filled(self, values: np.ndarray) -> np.ndarray:
        own = values[self.taken] if self.symmetric else np.concatenate([values[self.taken], values[self.lower].conj()])
        np.add.at(data := np.zeros(len(self.pattern[0]), values.dtype), self.slots, own)
        return data


class _Factor:
    """Of `S + G^H W G`, by way of the quasi-definite matrix `[[S, G^H], [G, -1 / W]]`."""

    def __init__(self, kind: tuple, values: np.ndarray, places: np.ndarray, former: "_Factor | None") -> None:
        import qdldl
        import scipy.sparse.linalg

        self.kind, self.values, self.places = kind, values.copy(), places.copy()
        self.size, self.count, self.passing, widest, _ = kind
        self.solver, self.layout, self.bytes = None, None, values.nbytes + places.nbytes
        if not np.isfinite(values := _double(values)).all():
            return
        self.symmetric = not np.iscomplexobj(values) and (self.passing or not (self.own != self.own.T).nnz)
        known = former and former.layout
        if former and known and _same(known.present, values != 0) and _same(former.places, places):
            self.layout = known
            if former.solver is None:
                return
        else:
            former, self.layout = None, _Layout(places, values != 0, self.size, self.count, self.symmetric)
        matrix = self._assembled(values, self.layout)
        try:
            if not (former or fill.fits(matrix, widest)):
                return
            if not self.symmetric:
                options: Any = dict(permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
                self.solver = scipy.sparse.linalg.splu(matrix, **options)
            elif former and former.solver:
                former.solver.update(matrix, upper=True)  # It keeps the order of elimination.
                self.solver = former.solver
            else:
                self.solver = qdldl.Solver(matrix, upper=True)
        except (RuntimeError, ValueError, MemoryError):  # A pivot of zero. The iteration will name the cause.
            self.layout = None
        self.bytes *= _FILL

    def _part(self, chosen: np.ndarray, first: int, last: int) -> Any:
        import scipy.sparse

        (rows, columns), shape = self.places[:, chosen], (last - first, self.count)
        return scipy.sparse.csr_array((_double(self.values[chosen]), (rows - first, columns)), shape)

    @functools.cached_property
    def own(self) -> Any:
        return self._part(self.places[0] < self.count, 0, self.count)

    @functools.cached_property
    def gram(self) -> Any:
        return self._part((self.places[0] >= self.count) & (self.places[1] < self.count), self.count, self.size)

    def _assembled(self, values: np.ndarray, layout: _Layout) -> Any:
        import scipy.sparse

        data, (rows, columns) = layout.filled(values), self.places[:, layout.lower]
        own, weights = np.split(data[layout.diagonal], [self.count])
        self.weights = np.real(weights)
        heft = np.bincount(columns, abs(values[layout.lower]) ** 2 * abs(weights[rows - self.count]), self.count)
        own = own + np.maximum((_RIDGE if self.passing else _RIDGE_IF_REFINED) * heft - np.real(own), 0) * (heft > 0)
        pivots = -1 / np.where(weights == 0, np.finfo(float).tiny ** 0.5, weights)
        data[layout.diagonal] = np.concatenate([np.where((own == 0) & (self.size > self.count), 1, own), pivots])
        return scipy.sparse.csc_array((data, *layout.pattern), (self.size,) * 2)

    def _once(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        if np.iscomplexobj(b) and not np.iscomplexobj(self.values):
            return self._once(np.real(b), adjoint) + 1j * self._once(np.imag(b), adjoint)
        solver: Any = self.solver
        b = np.concatenate([b, np.zeros(len(self.weights))])
        return (solver.solve(b) if self.symmetric else solver.solve(b, "H" if adjoint else "N"))[: self.count]

    def solve(self, b: np.ndarray, rounding: float, adjoint: bool) -> tuple[np.ndarray, bool]:
        eps, x = np.finfo(b.dtype).eps, self._once(b := _double(b), adjoint)
        if self.passing or (self.symmetric and not len(self.weights)) or not b.any():  # Cholesky's method is stable.
            return x, bool(self.passing or np.isfinite(x).all())
        import scipy.sparse.linalg as solvers

        def product(x: np.ndarray) -> np.ndarray:
            return (self.own.conj().T if adjoint else self.own) @ x + self.gram.conj().T @ (
                self.weights * (self.gram @ x)
            )

        unit, shape = abs(b).max(), (self.count,) * 2
        A, M = (solvers.LinearOperator(shape, f, dtype=b.dtype) for f in (product, lambda r: self._once(r, adjoint)))  # pyright: ignore
        method, b, floor = solvers.cg if self.symmetric else solvers.bicgstab, b / unit, 8 * rounding / unit
        x, _ = method(A, b, x / unit, rtol=50 * eps, atol=floor, maxiter=_REFINEMENTS, M=M)
        return unit * x, bool(np.linalg.norm(b - product(x)) <= eps**0.5 * np.linalg.norm(b) + 2 * floor)
