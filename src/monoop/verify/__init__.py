"""Numerical checks of claims about one operator or map, and the worst cases of methods over whole classes.

A check can refute a claim, but never proves one.
Checks work on concrete values, in the precision of `like`. `verify.paper` holds the paper's statements, and
`verify.strategies` holds hypothesis strategies.
"""

from . import paper, strategies
from ._best import Best, best
from ._declared import declared
from ._inclusion import resolvent_inclusion
from ._inequalities import averaged, cocoercive, firmly_nonexpansive, lipschitz, monotone, nonexpansive
from ._linear import adjoint_pair, positive_definite
from ._linearisation import Linearisation, Slots
from ._report import Report
from ._trajectories import fejer, rate
from ._worst.case import WorstCase, worst_case
from ._worst.classes import Functions, Maps, Matrices, Operators, Sets
from ._worst.tuning import Tuning, tune

__all__ = [
    "Best",
    "Functions",
    "Linearisation",
    "Maps",
    "Matrices",
    "Operators",
    "Report",
    "Sets",
    "Slots",
    "Tuning",
    "WorstCase",
    "adjoint_pair",
    "averaged",
    "best",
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
    "tune",
    "worst_case",
]
