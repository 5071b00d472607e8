"""Directional stability, which allows degenerate slots."""

import itertools
from typing import Any

import numpy as np

from ..._core import tree
from ..._core.constants import as_count
from .._inequalities import firmly_nonexpansive
from .._report import Report
from .._search import generator
from ._case import Case, below, regular, safe_steps, same, solved, statement

_NUDGE = 1e-7  # Balances the second-order term against rounding.
_MOST_PIECES = 64


def _directions(case: Case, key: Any, count: int) -> np.ndarray:
    """Random directions and their opposites, which a kink treats differently."""
    directions = generator(key).normal(size=(count, len(case._solver.z)))
    return np.concatenate([directions, -directions])


def _response(case: Case, direction: np.ndarray, count: int) -> np.ndarray:
    """The one-sided difference quotient of `count` solver steps."""
    solver, steps = case._solver, np.asarray(count)
    moved, still = (solver.run(solver.theta, solver.z + t * direction, steps) for t in (_NUDGE, 0.0))
    return np.asarray(moved - still) / _NUDGE


@statement("semi-differentiability", safe_steps, solved, regular)
def semidifferentiability(case: Case, key: Any = 0) -> list[Report]:
    """`T(z + u) = z + R(u) + o(u)`, for a derivative resolvent `R` that is homogeneous and firmly nonexpansive."""
    R, directions = case.point._gauge.step, _directions(case, key, 4)
    images = np.array([R(u) for u in directions])
    flat_metric = case.point._gauge.weigh
    return [
        same("the difference quotients", [_response(case, u, 1) for u in directions], images, 1e-4),
        same("positive homogeneity", [R(7 * u) for u in directions], 7 * images),
        firmly_nonexpansive(R, np.zeros_like(directions[0]), key, metric=flat_metric, samples=100),
    ]


@statement("the kernel is trivial", safe_steps, solved, regular)
def trivial_kernel(case: Case, key: Any = 0) -> list[Report]:
    """The derivative of the KKT operator is invertible on each linear piece, and its resolvent fixes only zero.

    With more than six degenerate slots, 64 of the pieces are drawn at random.
    """
    dense, count = case._dense, int(case._dense.degenerate.sum())
    every = itertools.product([False, True], repeat=count)
    conditions = []
    for moving in every if 2**count <= _MOST_PIECES else generator(key).random((_MOST_PIECES, count)) < 0.5:
        kept = dense.inactive.copy()
        kept[dense.degenerate] = moving
        Q, K = dense.Q[np.ix_(kept, kept)], dense.K[:, kept]
        conditions.append(np.linalg.cond(np.block([[Q, K.T], [-K, np.zeros((len(K), len(K)))]])))
    return [below("each piece is invertible", max(conditions), 1e13), below("q_1 < 1", case.point.q(1, key), 1, -1e-12)]


@statement("grouped decay", safe_steps, solved, regular)
def grouped_decay(case: Case, group: int = 4, key: Any = 0) -> list[Report]:
    """`q = q_group` is below 1, and `n` steps shrink a small change by at least `q^floor(n / group)`."""
    as_count("group", group)
    q, counts = case.point.q(group, key), np.arange(4 * group + 1)

    def norm(h: np.ndarray) -> float:
        return float(tree.root(h @ case.point._gauge.weigh(h)))

    shares = np.array([[norm(_response(case, u, int(n))) / norm(u) for n in counts] for u in _directions(case, key, 3)])
    return [
        below(f"q_{group} < 1", q, 1, -1e-12),
        below("no step lengthens a change", shares[:, 1:], shares[:, :-1] + 1e-6),
        below("the grouped bound", shares[:, 1:], q ** (counts[1:] // group) + 1e-6),
    ]
