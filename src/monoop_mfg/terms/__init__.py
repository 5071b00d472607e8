"""What a game may hold beside its keywords: pass any of these as `Game(..., terms=[...])`."""

from ._base import AbstractTerm
from ._ceiling import Ceiling
from ._final_cost import FinalCost
from ._local import Local
from ._parameters import parameter

__all__ = ["AbstractTerm", "Ceiling", "FinalCost", "Local", "parameter"]
