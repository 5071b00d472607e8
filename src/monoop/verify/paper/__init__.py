"""The statements of Liu, Chow and Wu Fung's paper, as checks on any small linearly constrained problem.

One side of each comes from running the solver, which knows the objective through its prox. The other comes from
dense algebra on the objective's formula. `step` is the paper's resolvent parameter and `depth` its r.
"""

from ._case import Case
from ._programme import random_programme
from ._sensitivity import (
    adjoint_alignment,
    adjoint_iteration,
    consistency,
    finite_depth_bound,
    recurrence,
    reduction,
    sensitivity,
    spectral_radius,
    surrogate_gradient,
    transfer_identity,
)
from ._stability import grouped_decay, semidifferentiability, trivial_kernel
from ._structure import (
    curvature_bounds,
    firm_nonexpansiveness,
    fixed_points,
    kkt_monotone,
    metric_positivity,
    pdhg_is_resolvent,
    schur_spectrum,
    step_condition,
)

STATEMENTS = (
    schur_spectrum,
    step_condition,
    metric_positivity,
    curvature_bounds,
    kkt_monotone,
    pdhg_is_resolvent,
    firm_nonexpansiveness,
    fixed_points,
    semidifferentiability,
    trivial_kernel,
    grouped_decay,
    sensitivity,
    reduction,
    surrogate_gradient,
    recurrence,
    spectral_radius,
    consistency,
    finite_depth_bound,
    adjoint_iteration,
    adjoint_alignment,
    transfer_identity,
)
"""Every statement, in the paper's order. Each takes a `Case` and returns a report."""

__all__ = [
    "STATEMENTS",
    "Case",
    "adjoint_alignment",
    "adjoint_iteration",
    "consistency",
    "curvature_bounds",
    "finite_depth_bound",
    "firm_nonexpansiveness",
    "fixed_points",
    "grouped_decay",
    "kkt_monotone",
    "metric_positivity",
    "pdhg_is_resolvent",
    "random_programme",
    "recurrence",
    "reduction",
    "schur_spectrum",
    "semidifferentiability",
    "sensitivity",
    "spectral_radius",
    "step_condition",
    "surrogate_gradient",
    "transfer_identity",
    "trivial_kernel",
]
