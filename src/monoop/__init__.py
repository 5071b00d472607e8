"""Monotone operators, metric resolvents, splitting solvers, and ways to differentiate through them."""

from . import functions
from ._core.anderson import Anderson
from ._core.loop import AbstractAccelerator
from ._core.stopping import RESULTS
from .iteration._adjoints import AbstractAdjoint, AdaptiveTruncated, Checkpointed, Implicit, Truncated, Unrolled
from .iteration._alignment import Alignment, alignment
from .iteration._drivers import Solution, fixed_point, iterate
from .maps._base import AbstractMap, reflect, relax
from .maps._forward import forward
from .maps._resolvent import resolvent
from .maps._variable import VariableMetric
from .metrics._base import AbstractMetric, DiagonalMetric, Metric
from .metrics._primal_dual import PrimalDualMetric
from .operators._affine import Affine
from .operators._base import AbstractOperator
from .operators._kkt import KKT
from .operators._subdifferential import Subdifferential

__all__ = [
    "KKT",
    "RESULTS",
    "AbstractAccelerator",
    "AbstractAdjoint",
    "AbstractMap",
    "AbstractMetric",
    "AbstractOperator",
    "AdaptiveTruncated",
    "Affine",
    "Alignment",
    "Anderson",
    "Checkpointed",
    "DiagonalMetric",
    "Implicit",
    "Metric",
    "PrimalDualMetric",
    "Solution",
    "Subdifferential",
    "Truncated",
    "Unrolled",
    "VariableMetric",
    "alignment",
    "fixed_point",
    "forward",
    "functions",
    "iterate",
    "reflect",
    "relax",
    "resolvent",
]
