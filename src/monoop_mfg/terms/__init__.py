"""What a game may hold beside its keywords: pass any of these as `Game(..., terms=[...])`."""

from ._anisotropy import Anisotropy
from ._base import AbstractTerm
from ._ceiling import Ceiling
from ._crowding import Crowding
from ._drift import Drift
from ._exits import Exits
from ._final_cost import FinalCost
from ._growth import Growth
from ._interaction import Interaction
from ._local import Local
from ._meeting import Meeting
from ._parameters import parameter

__all__ = [
    "AbstractTerm",
    "Anisotropy",
    "Ceiling",
    "Crowding",
    "Drift",
    "Exits",
    "FinalCost",
    "Growth",
    "Interaction",
    "Local",
    "Meeting",
    "parameter",
]
