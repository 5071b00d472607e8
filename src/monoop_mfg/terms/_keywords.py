"""The terms that `Game`'s keywords are short for."""

from ._base import AbstractKeyword
from ._congestion import Congestion
from ._diffusion import Diffusion
from ._entropy import Entropy
from ._initial import Initial
from ._potential import Potential
from ._source import Source
from ._target import Target
from ._walls import Walls

# In the order in which they are checked, and in which a fit lists its unknowns.
KEYWORDS: tuple[type[AbstractKeyword], ...] = Walls, Initial, Source, Entropy, Target, Potential, Congestion, Diffusion
