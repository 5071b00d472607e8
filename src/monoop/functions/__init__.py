"""Convex functions, each with a value, a prox and a conjugate, and rules that combine them."""

from ._arithmetic import Scaled
from ._base import AbstractFunction
from ._calculus import Framed, MoreauEnvelope, Regularised, SeparableSum, Support, Tilted, Translated
from ._cones import ExponentialCone, Kinetic, SecondOrderCone, SemidefiniteCone
from ._distances import Distance, SquaredDistance
from ._entropies import Entropy, LogBarrier, LogSumExp, NegativeLogDet, Poisson, RelativeEntropy
from ._losses import EpsilonInsensitive, Hinge, Huber, Linear, Logistic, Pinball, RadialHuber, SquaredHinge, Zero
from ._norms import L1Ball, L1Norm, L2Ball, L2Norm, LinfNorm, SquaredL2Norm
from ._ordered import MonotoneCone, SortedL1Norm, TotalVariation1D
from ._own import Proximable, Smooth
from ._quadratics import AffineSet, LeastSquares, Quadratic
from ._sets import Box, CappedSimplex, Consensus, HalfSpace, Hyperplane, Orthant, Point, Simplex
from ._spectral import NuclearNorm, OfEigenvalues, OfSingularValues
from ._stretched import Stretched
from ._structured import (
    ElasticNet,
    GroupBall,
    GroupNorm,
    LinfBall,
    Max,
    NuclearBall,
    SparseGroupNorm,
    SpectralBall,
    SpectralNorm,
    Spectraplex,
)

__all__ = [
    "AbstractFunction",
    "AffineSet",
    "Box",
    "CappedSimplex",
    "Consensus",
    "Distance",
    "ElasticNet",
    "Entropy",
    "EpsilonInsensitive",
    "ExponentialCone",
    "Framed",
    "GroupBall",
    "GroupNorm",
    "HalfSpace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "Kinetic",
    "L1Ball",
    "L1Norm",
    "L2Ball",
    "L2Norm",
    "LeastSquares",
    "Linear",
    "LinfBall",
    "LinfNorm",
    "LogBarrier",
    "LogSumExp",
    "Logistic",
    "Max",
    "MonotoneCone",
    "MoreauEnvelope",
    "NegativeLogDet",
    "NuclearBall",
    "NuclearNorm",
    "OfEigenvalues",
    "OfSingularValues",
    "Orthant",
    "Pinball",
    "Point",
    "Poisson",
    "Proximable",
    "Quadratic",
    "RadialHuber",
    "Regularised",
    "RelativeEntropy",
    "Scaled",
    "SecondOrderCone",
    "SemidefiniteCone",
    "SeparableSum",
    "Simplex",
    "Smooth",
    "SortedL1Norm",
    "SparseGroupNorm",
    "SpectralBall",
    "SpectralNorm",
    "Spectraplex",
    "SquaredDistance",
    "SquaredHinge",
    "SquaredL2Norm",
    "Stretched",
    "Support",
    "Tilted",
    "TotalVariation1D",
    "Translated",
    "Zero",
]
