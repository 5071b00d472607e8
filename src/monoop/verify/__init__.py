"""Numerical checks of claims about operators and maps. A check can refute a claim, but never proves one.

Checks work on concrete values, in the precision of `like`. `verify.paper` holds the paper's statements, and
`verify.strategies` holds hypothesis strategies.
"""

from . import paper, strategies
from ._declared import declared
from ._inclusion import resolvent_inclusion
from ._inequalities import averaged, cocoercive, firmly_nonexpansive, lipschitz, monotone, nonexpansive
from ._linear import adjoint_pair, positive_definite
from ._linearisation import Linearisation, Slots
from ._report import Report
from ._trajectories import fejer, rate

__all__ = [
    "Linearisation",
    "Report",
    "Slots",
    "adjoint_pair",
    "averaged",
    "cocoercive",
    "declared",
    "fejer",
    "firmly_nonexpansive",
    "lipschitz",
    "monotone",
    "nonexpansive",
    "paper",
    "positive_definite",
    "rate",
    "resolvent_inclusion",
    "strategies",
]
