"""Sensitivity under a locally fixed active set, and how JFB-r approaches it."""

from typing import Any

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import ArrayLike

from ..._core.constants import as_count
from ...iteration._adjoints import Implicit, Truncated
from .._report import Report
from .._search import generator
from ._case import Case, Unmet, below, fixed_active_set, regular, safe_steps, same, solved, statement
from ._solver import traced
from ._structure import nearby

_SMOOTH = safe_steps, solved, regular, fixed_active_set
_NUDGE = 1e-5


def _tracked(case: Case, depth: int, step: ArrayLike = 1.0) -> np.ndarray:
    """The solver's own `u_depth`, in the retained coordinates."""
    as_count("depth", depth)
    return np.asarray(case._solver.tracked(np.asarray(depth), traced(step)))[case.point._kept]


def _implicit_gradient(case: Case) -> np.ndarray:
    return np.asarray(case._solver.gradient(case.loss, case._solver.z, np.asarray(1), Implicit(1e-12, restart=100)))


def _adjoints(case: Case, depth: int, step: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The matrix-free iterates `w_k`, and their limit by dense algebra."""
    if not case._dense.g.any():
        raise Unmet("the gradient of the loss is zero")
    iterates = case.point.adjoint_iterates(case._dense.g, depth, step)
    return np.asarray(iterates), np.linalg.solve(case._dense.reduced[1].T, case._dense.g)


@statement("the sensitivity formula", *_SMOOTH)
def sensitivity(case: Case, key: Any = 0) -> list[Report]:
    """`H` is monotone and invertible, and solving again at nearby parameters moves the solution by `-H^-1 B`."""
    (_, H, B), solver = case._dense.reduced, case._solver
    change = generator(key).normal(size=B.shape[1])
    up, down = (np.asarray(solver.settle(solver.theta + t * change, solver.z)) for t in (_NUDGE, -_NUDGE))
    expected = np.zeros_like(up)
    expected[case.point._kept] = -np.linalg.solve(H, B @ change)
    values = np.linalg.eigvalsh(H + H.T)
    return [
        below("H is monotone", -values[0], 1e-12 * values[-1]),
        below("H is invertible", np.linalg.cond(H), 1e13),
        same("against central differences", (up - down) / (2 * _NUDGE), expected, 1e-5),
    ]


@statement("the reduction to L", *_SMOOTH)
def reduction(case: Case, key: Any = 0) -> list[Report]:
    """The derivative resolvent maps into the retained subspace. There it is `L`, which is the solver's Jacobian."""
    point, (L, _), R = case.point, case._dense.step(1.0), case.point._gauge.step
    kept, anywhere = point._kept, generator(key).normal(size=len(case._solver.z))
    retained = np.isin(np.arange(len(anywhere)), kept)
    image = np.asarray(R(anywhere))
    return [
        same("its range", image, image * retained),
        same("on the subspace", np.asarray(R(anywhere * retained))[kept], L @ anywhere[kept]),
        same("matrix-free L", eqx.filter_jit(point.L().mv)(anywhere[kept]), L @ anywhere[kept]),
        same("the solver's Jacobian", np.asarray(case._solver.jacobian())[np.ix_(kept, kept)], L),
    ]


@statement("JFB-r is the surrogate's gradient")
def surrogate_gradient(case: Case, depth: int = 5, key: Any = 0) -> list[Report]:
    """From any state, `Truncated(depth)` gives the gradient of the loss after `depth` steps from the detached one."""
    solver, start, warm_up = case._solver, nearby(case, key, 0.05), 3
    detached, change = (
        solver.run(solver.theta, start, np.asarray(warm_up)),
        generator(key).normal(size=len(solver.theta)),
    )
    gradient = np.asarray(solver.gradient(case.loss, start, np.asarray(warm_up + depth), Truncated(depth)))
    ends = [solver.run(solver.theta + t * _NUDGE * change, detached, np.asarray(depth)) for t in (-2, -1, 0, 1, 2)]
    values = np.array([case.loss(solver.point(end)) for end in ends]) / _NUDGE
    left, right = values[:3] @ [0.5, -2, 1.5], values[2:] @ [-1.5, 2, -0.5]
    size = max(np.linalg.norm(gradient) * np.linalg.norm(change), abs(right), 1e-9 * abs(values[2]))
    if abs(left - right) > 1e-5 * size:
        raise Unmet("the surrogate has a kink here, so it has no gradient")
    return [same("against central differences", gradient @ change, (values[3] - values[1]) / 2, 1e-5, size)]


@statement("the recurrence", *_SMOOTH)
def recurrence(case: Case, depth: int = 5, step: ArrayLike = 1.0) -> list[Report]:
    """The tracked sensitivities obey `u_next = L u + P`, so that `u_r` is the sum of `L^k P` below `r`."""
    (L, P), u = case._dense.step(float(step)), _tracked(case, depth, step)  # pyright: ignore
    series = sum(np.linalg.matrix_power(L, k) for k in range(depth))
    return [
        same("u_next = L u + P", _tracked(case, depth + 1, step), L @ u + P),
        same("the closed form", u, series @ P),
    ]


@statement("the spectral radius is below one", *_SMOOTH)
def spectral_radius(case: Case, step: ArrayLike = 1.0) -> list[Report]:
    """The solver's Jacobian has the spectral radius that `H v = c M v` predicts, `max 1 / |1 + step c|`, below 1."""
    M, H, _ = case._dense.reduced
    radius = np.abs(np.linalg.eigvals(np.asarray(case._solver.jacobian(traced(step))))).max()
    predicted = np.abs(1 / (1 + np.multiply(step, scipy.linalg.eigvals(H, M)))).max()
    report = below(f"the radius is {radius:.4f}", radius, 1, -1e-12)
    agreement = same("the predicted radius", radius, predicted, 1e-6)
    return [report] if agreement else [report, agreement]


@statement("consistency, with its bias", *_SMOOTH)
def consistency(case: Case, depth: int = 5) -> list[Report]:
    """JFB-r minus the implicit gradient is `-P^T (L^T)^r (I - L^T)^-1 g`, which vanishes as the depth grows."""
    (L, P), g, exact = case._dense.step(1.0), case._dense.g, _implicit_gradient(case)
    bias = -P.T @ np.linalg.matrix_power(L.T, depth) @ np.linalg.solve(np.eye(len(L)) - L.T, g)
    deep = int(min(25 / max(1 - np.abs(np.linalg.eigvals(L)).max(), 1e-12), 1e6))
    shallow = case._solver.gradient(case.loss, case._solver.z, np.asarray(depth), Truncated(depth))
    return [
        same("the bias formula", shallow - exact, bias, size=np.linalg.norm(exact) + np.linalg.norm(bias)),
        same(f"the limit, at depth {deep}", g @ _tracked(case, deep), exact, 1e-6),
    ]


@statement("the finite-depth bound", *_SMOOTH)
def finite_depth_bound(case: Case, depth: int = 60, group: int = 4) -> list[Report]:
    """With `q = |L^group|` in the metric, the bias is at most `C group q^floor(r / group) / (1 - q)` up to `depth`."""
    as_count("group", group)
    (L, P), g, root = case._dense.step(1.0), case._dense.g, np.linalg.cholesky(case._dense.reduced[0]).T
    depths, exact = np.unique(np.geomspace(1, depth, 12).round().astype(int)), _implicit_gradient(case)

    def norm(power: int) -> float:
        return float(np.linalg.norm(root @ np.linalg.matrix_power(L, power) @ np.linalg.inv(root), 2))

    q, constant = norm(group), np.linalg.norm(np.linalg.solve(root.T, g)) * np.linalg.norm(root @ P, 2)
    biases = [np.linalg.norm(g @ _tracked(case, int(r)) - exact) for r in depths]
    bounds = constant * group * q ** (depths // group) / (1 - q) + 1e-9 * np.linalg.norm(exact)
    powers = [
        below("q < 1", q, 1, -1e-12),
        below("the radius", np.abs(np.linalg.eigvals(L)).max(), q ** (1 / group)),
        below("the powers of L", [norm(int(r)) for r in depths], q ** (depths // group)),
    ]
    # The first inequalities are tight by construction, so they are reported only if they fail.
    return [part for part in powers if not part] + [below("the bias", biases, bounds)]


@statement("the adjoint iteration", *_SMOOTH)
def adjoint_iteration(case: Case, depth: int = 5, step: ArrayLike = 1.0) -> list[Report]:
    """JFB-r is `-B^T w_r`, and the gradient is `-B^T w` for the iteration's fixed point `w = H^-T g`."""
    (iterates, limit), B = _adjoints(case, depth, step), case._dense.reduced[2]
    return [
        same("JFB-r", case._dense.g @ _tracked(case, depth, step), -iterates[-1] @ B),
        same("the gradient", _implicit_gradient(case), -limit @ B),
    ]


@statement("adjoint alignment", *_SMOOTH)
def adjoint_alignment(case: Case, depth: int = 5, step: ArrayLike = 1.0) -> list[Report]:
    """In the metric, `2 <w, w_r>` is at least `|w_r|²` plus the squared moves, and `|w_r| <= 2 |w|`."""
    (iterates, limit), M = _adjoints(case, depth, step), case._dense.reduced[0]
    squares, moves = (np.einsum("ki,ij,kj->k", rows, M, rows) for rows in (iterates[1:], np.diff(iterates, axis=0)))
    return [
        below("the alignment inequality", squares + np.cumsum(moves), 2 * iterates[1:] @ M @ limit),
        below("its right side is positive", 0.0, squares + np.cumsum(moves), -1e-12),
        below("the size of w_r", squares, 4 * limit @ M @ limit),
    ]


@statement("the transfer identity", *_SMOOTH)
def transfer_identity(case: Case, depth: int = 5, step: ArrayLike = 1.0) -> list[Report]:
    """The inner product of the gradient with JFB-r is `<w, B B^T w_r>`."""
    (iterates, limit), B = _adjoints(case, depth, step), case._dense.reduced[2]
    exact, shallow = _implicit_gradient(case), case._dense.g @ _tracked(case, depth, step)
    size = np.linalg.norm(exact) * np.linalg.norm(shallow)
    return [same("the two pairings", exact @ shallow, limit @ B @ B.T @ iterates[-1], size=size)]
