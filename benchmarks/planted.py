"""Random programmes whose outcome is known, with rows, columns and costs scaled far apart."""

from typing import NamedTuple

import numpy as np

import monoop as mo
from monoop import functions as F

KINDS = ("strict", "linear", "degenerate", "costly", "costly linear", "flat", "thin", "infeasible", "unbounded", "both")
COLUMNS, ROWS = 12, 24
DECADES = {np.float64: 10, np.float32: 5}
WRONG = {np.float64: 1e-5, np.float32: 1e-2}  # A thousand times the default tolerance.


class Planted(NamedTuple):
    """`min x' P x / 2 + q' x` with `low <= K x <= high`. Any solution `x` has about the size `unit`."""

    P: np.ndarray
    q: np.ndarray
    K: np.ndarray
    low: np.ndarray
    high: np.ndarray
    x: np.ndarray
    unit: np.ndarray
    kind: str
    outcome: str

    def error(self, x):
        """That of the worst unknown. Where there are many solutions, that of the objective or of the worst row."""
        if self.kind in KINDS[:5]:
            return abs((x - self.x) / self.unit).max()
        gap, slope = x - self.x, self.P @ self.x + self.q
        cost = abs(slope @ gap + gap @ self.P @ gap / 2) / (abs(self.q) @ self.unit)
        return max(cost, ((self.K @ x - self.high) / (abs(self.K) @ self.unit)).max())


def _matrix(random):
    """Half of the rows bound one unknown each, and the others are sparse or dense."""
    while True:
        general = random.normal(size=(ROWS - COLUMNS, COLUMNS))
        general *= random.random(general.shape) < random.choice([0.25, 0.5, 1])
        if general.any(1).all():
            return np.vstack([general, np.eye(COLUMNS)])


def _active(random, K, count):
    """So many rows that are clearly independent."""
    chosen = []
    for row in random.permutation(ROWS):
        if len(chosen) < count and np.linalg.svd(K[[*chosen, row]], compute_uv=False)[-1] > 0.1:
            chosen.append(row)
    return np.isin(np.arange(ROWS), chosen)


def _solvable(random, kind, decades):
    """A costly one has heavy penalties on unknowns that rest on a bound, and heavy curvatures on others."""
    K, x = _matrix(random), random.normal(size=COLUMNS) * (random.random(COLUMNS) < 0.7)
    active, side = (
        _active(random, K, COLUMNS if "linear" in kind else random.integers(COLUMNS)),
        random.choice([-1, 1], ROWS),
    )
    while "linear" in kind and active.sum() < COLUMNS:
        active = _active(random, K := _matrix(random), COLUMNS)
    root = random.normal(size=(COLUMNS, COLUMNS)) * (random.random((COLUMNS, COLUMNS)) < 0.2)
    P = ("linear" not in kind) * (root.T @ root + np.diag(random.uniform(0.1, 1, COLUMNS)))
    y, tight = active * side * random.uniform(0.2, 2, ROWS), active.copy()
    if kind == "degenerate":
        tight |= random.random(ROWS) < 0.4
    if "costly" in kind:
        heavy = 10 ** (random.uniform(0, decades, COLUMNS) * (random.random(COLUMNS) < 0.4))
        y[-COLUMNS:] *= heavy
        P += np.diag(np.diag(P) * (heavy - 1) * (random.random(COLUMNS) < 0.5))
    near = np.where(tight, 0, random.uniform(0.1, 2, ROWS))
    far = np.where(active & (random.random(ROWS) < 0.2), 0, random.choice([np.inf, 3.0], ROWS))
    return P, -P @ x - K.T @ y, K, K @ x - np.where(side < 0, near, far), K @ x + np.where(side > 0, near, far), x


def _on_the_edge(random, kind):
    """A flat one has a ray along which the objective stays level, and a thin one is barely feasible."""
    K, x = _matrix(random), random.normal(size=COLUMNS)
    root = random.normal(size=(random.integers(3) * COLUMNS // 3, COLUMNS))
    K *= random.choice([-1, 1], (ROWS, 1))
    q = -K.T @ random.uniform(0, 1, ROWS)
    if kind not in ("infeasible", "thin"):
        ray = random.normal(size=COLUMNS) * (random.random(COLUMNS) < 0.7)
        ray[0] = 1
        along = (ray := ray / np.linalg.norm(ray))[:, None] * ray
        K *= np.where(K @ ray > 0, -1, 1)[:, None]
        K[1:5], root = random.normal(size=(4, COLUMNS)) @ (np.eye(COLUMNS) - along), root - root @ along
        q = random.normal(size=COLUMNS)
        q -= ray * (q @ ray + random.uniform(0.1, 2))
    high = K @ x + random.uniform(0, 1, ROWS)
    if kind != "unbounded":  # The first row contradicts four others, or nearly does.
        weights, spare = random.uniform(0.1, 1, 4), 10 ** random.uniform(-2, 0)
        high[1:5] = K[1:5] @ x
        K[0], high[0] = (
            -weights @ K[1:5],
            -weights @ high[1:5] + {"flat": spare, "thin": 1e-3 * spare}.get(kind, -spare),
        )
    if kind == "infeasible":
        q = -K.T @ random.uniform(0, 1, ROWS)
    if kind in ("flat", "thin"):
        q = -root.T @ root @ x - random.uniform(0.2, 1, 4) @ K[1:5]
    return root.T @ root, q, K, np.full(ROWS, -np.inf), high, x


def planted(seed, decades):
    """Its rows, its columns and its costs each span up to so many decades."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    outcome = {"infeasible": "infeasible", "both": "infeasible", "unbounded": "unbounded"}.get(kind, "successful")
    P, q, K, low, high, x = _solvable(random, kind, decades) if kind in KINDS[:5] else _on_the_edge(random, kind)
    span = decades * random.choice([0.1, 0.5, 1, 1])
    rows, unit, cost = (10 ** (span * random.uniform(-0.5, 0.5, size)) for size in (ROWS, COLUMNS, None))
    P, q, K = cost * P / unit / unit[:, None], cost * q / unit, rows[:, None] * K / unit
    return Planted((P + P.T) / 2, q, K, rows * low, rows * high, unit * x, unit, kind, outcome)


def solved(method, P, q, K, low, high):
    T = method(F.Quadratic(P, q), F.Box(low, high), K, "auto")
    found = mo.fixed_point(T, T.start(0 * q), throw=False)
    return found.result, T.solution(found.value)


def judged(problem, result, x):
    """Right, wrong or undecided, and the error of a success."""
    said = next(
        (name for name in ("successful", "infeasible", "unbounded") if result == getattr(mo.RESULTS, name)), None
    )
    error = problem.error(np.asarray(x)) if said == problem.outcome == "successful" else 0.0
    return "undecided" if said is None else "right" if said == problem.outcome and error < WRONG[
        x.dtype.type
    ] else "wrong", error
