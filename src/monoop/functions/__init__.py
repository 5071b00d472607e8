"""Convex functions, each with a value, a prox and a conjugate."""

from ._base import AbstractFunction
from ._norms import L1Ball, L1Norm, L2Ball, L2Norm, LinfNorm, SquaredL2Norm
from ._sets import Box, Orthant, Simplex
from ._spectral import NuclearNorm

__all__ = [
    "AbstractFunction",
    "Box",
    "L1Ball",
    "L1Norm",
    "L2Ball",
    "L2Norm",
    "LinfNorm",
    "NuclearNorm",
    "Orthant",
    "Simplex",
    "SquaredL2Norm",
]
