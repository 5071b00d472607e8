"""What the statements are checked on, and the paper's assumptions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._core import linear, tree
from .._linearisation import Linearisation
from .._report import Report, combined, inapplicable, judged
from ._solver import Solver

_LARGEST = 3000
Arguments = ParamSpec("Arguments")


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A problem at its solution, in float64. `dataclasses.replace` makes a variant.

    Attributes:
        point: The problem by its formula.
        function: The same problem as the solver sees it: from `theta` to the objective, bounds included.
        loss: The misfit, a function of `z`.
        spectrum: The claimed eigenvalues of `K K^T`.
        coupling: The claimed `|S^½ K T^½|²`, which is tau times sigma.
        curvature: The claimed `(mu, L)`: bounds on the energy's Hessian within `radius` of the solution in each slot.
        radius: The size of that neighbourhood.
    """

    point: Linearisation
    function: Callable[..., Any]
    loss: Callable[..., Any]
    spectrum: Any = dataclasses.field(default=None, kw_only=True)
    coupling: float | None = dataclasses.field(default=None, kw_only=True)
    curvature: tuple[float, float] | None = dataclasses.field(default=None, kw_only=True)
    radius: float = dataclasses.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if tree.epsilon(self.point.z) > 1e-15:
            raise ValueError("the paper's statements are checked in float64: set jax_enable_x64 first")

    @functools.cached_property
    def _solver(self) -> Solver:
        return Solver(self.function, self.point.b, self.point.metric, self.point.theta, self.point.z)

    @functools.cached_property
    def _dense(self) -> "Dense":
        if (size := tree.size(self.point.z)) > _LARGEST:
            raise ValueError(f"the statements use dense algebra, for up to {_LARGEST} unknowns, but there are {size}")
        return Dense(self)


@eqx.filter_jit
def _blocks(energy: Any, theta: PyTree, metric: Any, z: PyTree) -> tuple:
    (x, phi), (flat, unravel) = z, tree.ravel(z[0])
    actions = (functools.partial(linear.apply, metric.K), x), (metric._primal.mv, x), (metric._dual.mv, phi)
    hessian = jax.hessian(lambda v: energy(unravel(v), theta))(flat)
    return hessian, *(linear.matrix_of(action, like) for action, like in actions)


class Dense:
    """`Q`, `K` and `T` among the slots that are unknowns, `S`, and the reduced matrices once they are asked for."""

    def __init__(self, case: Case) -> None:
        self.point = point = case.point
        Q, K, T, self.S = map(np.asarray, _blocks(point.energy, point.theta, point.metric, point.z))
        free = np.ix_(point._free, point._free)
        self.Q, self.K, self.T = Q[free], K[:, point._free], T[free]
        self.inactive, self.degenerate = point._inactive[point._free], point._degenerate[point._free]
        self.coupling = float(np.linalg.eigvals(self.S @ self.K @ self.T @ self.K.T).real.max())
        self.g = np.asarray(point.reduce(jax.grad(case.loss)(point.z)))

    @functools.cached_property
    def reduced(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`M`, `H` and `B`."""
        M, H, B = (np.asarray(operator.as_matrix()) for operator in (self.point.M, self.point.H, self.point.B))
        return M, H, B

    def step(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """`L` and `P`."""
        M, H, B = self.reduced
        return np.linalg.solve(M + step * H, M), -step * np.linalg.solve(M + step * H, B)


def safe_steps(case: Case) -> str | None:
    coupling = case._dense.coupling
    return None if coupling < 1 - 1e-12 else f"the step condition fails: |S^½ K T^½|² is {coupling:.6g}"


def solved(case: Case) -> str | None:
    residual = case.point.residual
    return None if residual <= case.point.tol / 10 else f"z is no solution: its residual is {residual:.3g}"


def regular(case: Case) -> str | None:
    """What the game's positive entropy and density give: curvature, and a constraint that the free slots can meet."""
    Q, K = case._dense.Q, case._dense.K[:, case._dense.inactive]
    if not np.isfinite(Q).all() or (values := np.linalg.eigvalsh(Q))[0] <= 1e-12 * values[-1]:
        return "the energy is not smooth and strongly convex at z"
    return None if np.linalg.matrix_rank(K) == len(K) else "K does not have full row rank on the inactive slots"


def fixed_active_set(case: Case) -> str | None:
    count = case._dense.degenerate.sum()
    return f"the active set is not locally fixed: {count} slots are degenerate" if count else None


class Unmet(Exception):
    """An assumption that a statement found wanting."""


def statement(
    claim: str, *assumptions: Callable[[Case], str | None]
) -> Callable[[Callable[Arguments, list[Report]]], Callable[Arguments, Report]]:
    """Turn a function that checks the parts of a claim into one that first checks its assumptions."""

    def decorate(parts: Callable[Arguments, list[Report]]) -> Callable[Arguments, Report]:
        @functools.wraps(parts, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
        def check(*arguments: Arguments.args, **options: Arguments.kwargs) -> Report:
            case: Any = arguments[0] if arguments else options.get("case")
            try:
                for assumption in assumptions:
                    if reason := assumption(case):
                        raise Unmet(reason)
                return combined(claim, parts(*arguments, **options))
            except Unmet as unmet:
                return inapplicable(claim, str(unmet))

        return check

    return decorate


def same(claim: str, found: Any, expected: Any, rtol: float = 1e-8, size: Any = None) -> Report:
    """An identity. Its counterexample is the two sides."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    size = max(np.linalg.norm(found), np.linalg.norm(expected)) if size is None else size
    gap = np.linalg.norm(found - expected) if found.shape == expected.shape else size
    return judged(claim, -gap / size if gap else 0.0, -rtol, (found, expected))


def below(claim: str, small: Any, large: Any, rtol: float = 1e-9) -> Report:
    """`small <= large` in every entry; with a negative `rtol`, strictly. Its counterexample is the two sides."""
    margins = (np.asarray(large) - small) / np.maximum(np.maximum(np.abs(large), np.abs(small)), 1e-300)
    return judged(claim, np.min(margins), -rtol, (small, large))
