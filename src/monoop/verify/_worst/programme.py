"""The semidefinite programme, and its solution by Clarabel."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .certificate import ACCURACY, Block, Certificate
from .conditions import Condition, Forms, square, triangle
from .ledger import ROUNDING

_ROOMS = (1e2, 1e4, 1e6)  # Bounds on the unknowns' mean square, under which a value is watched for growth.
_LARGE = 30  # An unknown vector this long suggests that the worst is only approached, by ever longer ones.
_TURNS, _SETTLED = 3, 1e-3  # Of changing the units, and the relative change of the value that ends it.
_SHORT = 2e-5  # The share by which a proven bound may then fall short of the last value.
_RESOLVED = 1e-10  # The solver's tolerance, beside the size of the forms.
_GROWTH = 3.0  # From one room to the next. A value that grows with the unknowns' size gains 10.


class Answer(NamedTuple):
    """
    Attributes:
        vectors: In a worst case, each unknown vector as a row.
        heights: Likewise the functions' heights.
        doubt: How far the true value may be from this one, by what the proof and the example miss.
    """

    value: float
    certificate: Certificate | None = None
    vectors: Any = None
    heights: Any = None
    doubt: float = 0.0


def _clarabel() -> Any:
    try:
        import clarabel  # pyright: ignore
    except ImportError as error:
        raise ImportError('worst_case needs Clarabel: in a clone of monoop, run pip install ".[verify]"') from error
    return clarabel


def _needed(forms: list[Forms]) -> np.ndarray:
    """Unknowns that suffice. No form sees a common shift of all points, and a solver would drift along it."""
    matrices = np.concatenate([each.products for each in forms])
    sizes = abs(matrices).max((1, 2), keepdims=True)
    rows = (matrices / np.where(sizes > 0, sizes, 1)).reshape(-1, matrices.shape[-1])
    pivoted: Any = scipy.linalg.qr
    factor, order = pivoted(np.linalg.qr(rows[rows.any(1)], "r"), mode="r", pivoting=True)
    return np.sort(order[: np.sum(abs(np.diag(factor)) > 100 * ROUNDING)])


class Programme:
    """Maximise `objective` while `budget` is at most 1. All rows are scaled to size 1."""

    def __init__(self, objective: Forms, budget: Forms, conditions: list[Condition], graded: bool) -> None:
        every = [objective, budget, *(condition.forms for condition in conditions)]
        self._count, self._kept = objective.products.shape[-1], _needed(every)
        size = len(self._kept)
        # A height has the units of the products that it stands beside.
        beside = [(each.heights != 0) * abs(each.products).max((1, 2))[:, None] for each in every[2:]]
        beside = np.concatenate([objective.heights * 0, *beside])
        self._units = np.where(beside > 0, beside, np.inf).min(0) if graded else beside.max(0)
        self._units[(self._units == 0) | np.isinf(self._units)] = 1

        def rows(forms: Forms) -> np.ndarray:
            found = np.hstack(
                [triangle(forms.products[:, *np.ix_(self._kept, self._kept)]), forms.heights * self._units]
            )
            return np.where(abs(found) > ROUNDING / 100 * abs(found).max(1, keepdims=True), found, 0)

        def block(condition: Condition) -> Block:
            found = rows(condition.forms)
            sizes = abs(found).max(None if condition.cone == "semidefinite" else 1, keepdims=True)
            return Block(condition.cone, found / np.where(sizes > 0, sizes, 1), condition.names)

        self._size, self._entries, self._blocks = size, size * (size + 1) // 2, list(map(block, conditions))
        (self._objective,), (self._budget,) = rows(objective), rows(budget)
        self._rows = np.vstack([np.zeros((0, len(self._budget))), *(block.rows for block in self._blocks)])
        self._scales = [float(abs(row).max()) or 1.0 for row in (self._objective, self._budget)]

    def _run(self, room: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        clarabel, entries = _clarabel(), self._entries
        limits = [self._budget / self._scales[1]]
        if room is not None:
            limits.append(np.pad(triangle(np.eye(self._size)), (0, len(self._units))) / (room * self._size))
        kinds = {"zero": clarabel.ZeroConeT, "positive": clarabel.NonnegativeConeT}
        cones = [
            kinds[cone](len(rows)) if cone in kinds else clarabel.PSDTriangleConeT(math.isqrt(2 * len(rows)))
            for cone, rows, _ in self._blocks
        ]
        cones = [clarabel.NonnegativeConeT(len(limits)), *cones, clarabel.PSDTriangleConeT(self._size)]
        A: Any = scipy.sparse.csc_matrix(np.vstack([limits, -self._rows, -np.eye(entries, len(self._budget))]))
        settings = clarabel.DefaultSettings()
        usual = dict(verbose=False, max_threads=1, tol_gap_abs=1e-10, tol_gap_rel=1e-9, tol_feas=1e-10)
        for name, value in usual.items():
            setattr(settings, name, value)
        nothing, b = scipy.sparse.csc_matrix((A.shape[1],) * 2), 1.0 * (np.arange(A.shape[0]) < len(limits))
        found = clarabel.DefaultSolver(nothing, -self._objective / self._scales[0], A, b, cones, settings).solve()
        weights = np.delete(found.z[: A.shape[0] - entries], range(1, len(limits)))
        return np.array(found.x), self._scales[0] * weights

    def _violation(self, x: np.ndarray) -> float:
        """How far `x` is from being a Gram matrix that meets the conditions."""
        if not np.isfinite(x).all():
            return math.inf
        gram = Block("semidefinite", np.eye(self._entries, len(x)), [])
        values = [(block, block.rows @ x) for block in (gram, *self._blocks)]
        return max(float(abs(own - block.into_cone(own, dual=False)).max()) for block, own in values)

    def _checked(self, x: np.ndarray, weights: np.ndarray) -> Answer | None:
        """The answer, if `weights` prove a bound and `x` attains it."""
        if not (np.isfinite(x).all() and np.isfinite(weights).all()):
            return None
        bound, unit = float(weights[0]) / self._scales[1], self._scales[0] / self._scales[1]
        proof = Certificate(bound, self._objective, self._budget, self._rows, weights[1:], self._size, self._blocks)
        reached, size = self._objective @ x / self._scales[1], max(bound / unit, 1.0)
        gap, excess = abs(bound - reached) / unit, self._budget @ x / self._scales[1] - 1
        # A small error in the proof counts for more on a worst case that is large.
        error = proof.error() * max(abs(x).max() / size, 1) ** 0.5
        if max(error, gap / size, self._violation(x) / size, excess) > ACCURACY:
            return None
        x = x / self._scales[1]
        return Answer(bound, proof, self._vectors(x), x[self._entries :] * self._units, self._doubt(proof, x))

    def _doubt(self, proof: Certificate, x: np.ndarray) -> float:
        """To first order: each slack, of either sign, times its multiplier."""
        rest = proof.bound * self._budget - self._objective - proof.multipliers @ self._rows
        sizes, axes = np.linalg.eigh(square(rest[: self._entries]))
        gram = square(x[: self._entries])
        shares = [
            abs(sizes) @ abs(np.einsum("ik,ij,jk->k", axes, gram, axes)),
            abs(rest[self._entries :]) @ abs(x[self._entries :]),
        ]
        for block, own in proof._each():
            shares.append(abs(own @ block.rows @ x) if block.cone == "semidefinite" else abs(own) @ abs(block.rows @ x))
        floor = _RESOLVED * self._scales[0] / self._scales[1] * self._objective.any()
        return float(sum(shares) + abs(proof.bound * (self._budget @ x - 1)) + floor)

    def _vectors(self, x: np.ndarray) -> np.ndarray:
        sizes, axes = np.linalg.eigh(square(np.nan_to_num(x[: self._entries])))
        vectors = np.zeros((self._count, np.sum(kept := sizes > ROUNDING * abs(sizes[-1]))))
        vectors[self._kept] = (axes * np.sqrt(abs(sizes)))[:, kept][:, ::-1]
        return vectors

    def _is_ray(self, x: np.ndarray) -> bool:
        """Whether `x` gains at no cost, so that any multiple of it is a case."""
        gain = self._objective @ x / self._scales[0]
        return bool(gain > 0 and max(self._violation(x), self._budget @ x / self._scales[1]) < ACCURACY / 100 * gain)

    def attempt(self) -> tuple[Answer | None, float, np.ndarray]:
        """The answer if it passes its check, and in any case the value and the vectors that the solver ended on."""
        x, weights = self._run() if self._objective.any() else (0 * self._budget, np.zeros(1 + len(self._rows)))
        found = self._checked(x, weights) or (Answer(math.inf) if self._is_ray(x) else None)
        return found, float(self._objective @ x) / self._scales[1], self._vectors(x)

    def confined(self) -> Answer | None:
        """With ever more room for the unknowns, the value either comes to rest or keeps growing."""
        values = []
        for room in _ROOMS:
            x, weights = self._run(room)
            if (found := self._checked(x, weights)) and abs(x).max() < _LARGE**2:
                return found
            values.append(self._objective @ x if self._violation(x) < ACCURACY * room else math.nan)
        return Answer(math.inf) if values[0] > 0 and all(np.divide(values[1:], values[:-1]) > _GROWTH) else None


def solve(objective: Forms, budget: Forms, conditions: list[Condition], graded: bool = False) -> Answer:
    """Some worst cases are only approached, by ever longer vectors, and a solver stops short of those.

    It gets further in units in which its answer has size 1. Such a value counts once that no longer changes it.
    """
    basis, answers, values = np.eye(objective.products.shape[-1]), [], [math.nan]

    def changed(forms: Forms) -> Forms:
        return forms._replace(products=basis.T @ forms.products @ basis) if len(values) > 1 else forms

    for turn in range(_TURNS):
        own = [condition._replace(forms=changed(condition.forms)) for condition in conditions]
        found, value, vectors = Programme(changed(objective), changed(budget), own, graded).attempt()
        if not turn and found and (found.vectors is None or abs(vectors).max(initial=0) < _LARGE):
            return found
        if found and found.vectors is not None:
            answers.append(found._replace(vectors=basis @ found.vectors))
        settled = abs(value - values[-1]) <= _SETTLED * abs(value)
        if settled and answers and value <= answers[-1].value * (1 + _SHORT):  # The shortest vectors run best.
            return answers[0]._replace(
                value=answers[-1].value, certificate=answers[-1].certificate, doubt=answers[-1].doubt
            )
        sizes, axes = np.linalg.eigh(vectors @ vectors.T)
        basis, values = basis @ (axes * np.sqrt(1 + abs(sizes))), [*values, value]
    if found := Programme(objective, budget, conditions, graded).confined():
        return found
    raise RuntimeError(
        "the semidefinite solver found no bound that passes its check. "
        "Take fewer steps, or constants and steps of less extreme sizes."
    )
