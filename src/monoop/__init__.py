"""Monotone operators, metric resolvents, splitting solvers, and ways to differentiate through them."""

from . import functions, verify
from ._core.accelerator import AbstractAccelerator
from ._core.anderson import Anderson
from ._core.halpern import Halpern
from ._core.spectrum import largest_eigenvalue
from ._core.state import Carried
from ._core.stopping import RESULTS
from .iteration._adjoints import AbstractAdjoint, AdaptiveTruncated, Checkpointed, Implicit, Truncated, Unrolled
from .iteration._alignment import Alignment, alignment
from .iteration._drivers import Solution, fixed_point, iterate
from .iteration._linearise import linearise
from .maps._base import AbstractMap, Splitting, reflect, relax
from .maps._bregman import bregman_resolvent
from .maps._forward import forward
from .maps._resolvent import resolvent
from .maps._variable import VariableMetric
from .metrics._base import AbstractMetric, DiagonalMetric, Metric
from .metrics._primal_dual import PrimalDualMetric
from .operators._affine import Affine
from .operators._base import AbstractOperator
from .operators._combinators import Product, Pullback, Yosida
from .operators._kkt import KKT, Skew
from .operators._own import Monotone, Resolved, Saddle
from .operators._subdifferential import Gradient, NormalCone, Subdifferential
from .splittings._adaptive import golden_ratio
from .splittings._gradients import extragradient, fista, forward_backward, forward_reflected_backward, tseng
from .splittings._mirror import mirror_prox
from .splittings._pddy import pddy
from .splittings._primal_dual import condat_vu, pd3o, pdhg
from .splittings._resolvents import admm, davis_yin, douglas_rachford, peaceman_rachford, proximal_point
from .splittings._sums import malitsky_tam, parallel_douglas_rachford
from .splittings._varying import accelerated_pdhg, stochastic_pdhg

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
    "Carried",
    "Checkpointed",
    "DiagonalMetric",
    "Gradient",
    "Halpern",
    "Implicit",
    "Metric",
    "Monotone",
    "NormalCone",
    "PrimalDualMetric",
    "Product",
    "Pullback",
    "Resolved",
    "Saddle",
    "Skew",
    "Solution",
    "Splitting",
    "Subdifferential",
    "Truncated",
    "Unrolled",
    "VariableMetric",
    "Yosida",
    "accelerated_pdhg",
    "admm",
    "alignment",
    "bregman_resolvent",
    "condat_vu",
    "davis_yin",
    "douglas_rachford",
    "extragradient",
    "fista",
    "fixed_point",
    "forward",
    "forward_backward",
    "forward_reflected_backward",
    "functions",
    "golden_ratio",
    "iterate",
    "largest_eigenvalue",
    "linearise",
    "malitsky_tam",
    "mirror_prox",
    "parallel_douglas_rachford",
    "pd3o",
    "pddy",
    "pdhg",
    "peaceman_rachford",
    "proximal_point",
    "reflect",
    "relax",
    "resolvent",
    "stochastic_pdhg",
    "tseng",
    "verify",
]
