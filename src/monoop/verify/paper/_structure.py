"""The metric, the curvature, and PDHG as a resolvent."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..._core import tree
from .._inclusion import resolvent_inclusion
from .._inequalities import firmly_nonexpansive, lipschitz, monotone
from .._linear import positive_definite
from .._report import Report
from .._search import generator
from ._case import Case, Unmet, regular, safe_steps, same, solved, statement
from ._solver import traced

_SAMPLES = 600


def _claimed(case: Case, name: str) -> Any:
    if getattr(case, name) is None:
        raise Unmet(f"the case claims no {name}")
    return getattr(case, name)


def nearby(case: Case, key: Any, distance: float) -> np.ndarray:
    """A random flat state at about this distance from the solution in each entry."""
    return np.asarray(case._solver.z) + distance * generator(key).normal(size=len(case._solver.z))


@statement("the spectrum of W")
def schur_spectrum(case: Case) -> list[Report]:
    """`W = K K^T` has the claimed eigenvalues."""
    K, claimed = case._dense.K, np.sort(np.ravel(_claimed(case, "spectrum")))
    return [same("eigenvalues", np.linalg.eigvalsh(K @ K.T), claimed, 1e-12)]


@statement("the step condition")
def step_condition(case: Case) -> list[Report]:
    """With the exact Schur preconditioner, `|S^½ K T^½|²` is the product of the two steps."""
    return [same("|S^½ K T^½|² = tau sigma", case._dense.coupling, _claimed(case, "coupling"), 1e-10)]


@statement("the metric is positive", safe_steps)
def metric_positivity(case: Case) -> list[Report]:
    """Under the step condition, the metric is positive definite."""
    return [positive_definite(case.point.metric, case.point.z)]


@statement("strong convexity and smoothness", regular)
def curvature_bounds(case: Case, key: Any = 0) -> list[Report]:
    """Near the solution, the energy is strongly convex and smooth with the claimed constants."""
    (mu, L), point = _claimed(case, "curvature"), case.point
    centre, unravel = tree.ravel(point.z[0])
    reach = case.radius * point._free

    def slope(x: PyTree) -> PyTree:
        return jnp.where(point._free, tree.ravel(jax.grad(point.energy)(unravel(x), point.theta))[0], 0)

    options: Any = dict(within=lambda x: jnp.clip(x, centre - reach, centre + reach), samples=_SAMPLES)
    return [monotone(slope, centre, key, modulus=mu, **options), lipschitz(slope, L, centre, key, **options)]


@statement("the KKT operator is monotone")
def kkt_monotone(case: Case, key: Any = 0) -> list[Report]:
    """Pairs of points on the graph of the KKT operator are monotone."""
    return [monotone(case._solver.operator(case._solver.theta), case.point.z, key, samples=_SAMPLES)]


def _stationarity(case: Case, z: np.ndarray, push: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """Two vectors that agree exactly when `push` lies in the KKT operator at `z`, by the energy's formula."""
    point, z = case.point, case._solver.point(z)
    force, gap = (tree.ravel(part)[0] for part in tree.add(point._conditions(z, point.theta), push))
    x = tree.ravel(z[0])[0]
    return np.concatenate([np.clip(x + force, point._low, point._high), gap]), np.concatenate([x, 0 * gap])


@statement("PDHG is the metric resolvent", safe_steps)
def pdhg_is_resolvent(case: Case, key: Any = 0) -> list[Report]:
    """A PDHG step `p` from `z` solves `M (z - p) in A(p)`: by a search with the prox, and by the energy's formula."""
    solver, z = case._solver, nearby(case, key, 0.05)
    p = np.asarray(solver.run(solver.theta, z, np.asarray(1)))
    return [
        same("by the formula", *_stationarity(case, p, case.point.metric.mv(solver.point(z - p)))),
        resolvent_inclusion(solver.map(solver.theta), solver.operator(solver.theta), case.point.z, key, samples=200),
    ]


@statement("firm nonexpansiveness", safe_steps)
def firm_nonexpansiveness(case: Case, step: ArrayLike = 1.0, key: Any = 0) -> list[Report]:
    """The resolvent is firmly nonexpansive in the metric."""
    return [firmly_nonexpansive(case._solver.map(case._solver.theta, step), case.point.z, key, samples=_SAMPLES)]


@statement("fixed points are equilibria", safe_steps, solved)
def fixed_points(case: Case, step: ArrayLike = 1.0, key: Any = 0) -> list[Report]:
    """The solution is a fixed point of the resolvent, and a fixed point reached from elsewhere is a solution."""
    solver, step, one = case._solver, traced(step), np.asarray(1)
    found = np.asarray(solver.run(solver.theta, solver.settle(solver.theta, nearby(case, key, 0.1), step), one, step))
    return [
        same("the solution is fixed", solver.run(solver.theta, solver.z, one, step), solver.z),
        same("a fixed point solves", *_stationarity(case, found, tree.zeros(case.point.z))),
    ]
