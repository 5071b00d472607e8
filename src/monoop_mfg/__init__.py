"""Mean-field games: `solve` finds how a population moves, `invert` recovers its mobility map."""

from . import terms
from .data._tracks import Tracks
from .data.readers._tracks import read_tracks
from .data.scenes._counting import from_tracks
from .data.scenes._scene import Scene
from .data.scenes._snapshots import from_snapshots, restrict
from .discrete._continuity import cold_start, continuity
from .discrete._energy import Energy, kkt
from .discrete._flow import Flow
from .discrete._schur import schur_metric
from .forward._equilibrium import Equilibrium
from .forward._maps import pdhg
from .forward._solve import solve
from .game._game import Game
from .inverse._fit import Fit, load
from .inverse._forecast import Forecast
from .inverse._invert import invert
from .inverse._scores import Scores
from .methods._descent import Descent
from .methods._gauss_newton import GaussNewton
from .problem._grid import Grid
from .problem._observations import Observations, Vectors
from .study._film import study_snapshots
from .study._forecast import forecast
from .study._result import Study
from .study._tracks import study_tracks
from .theory._case import paper_case
from .unknowns._asked import Unknown
from .unknowns._layers import LinearMobility
from .unknowns._models import CosineMobility, NeuralMobility, PiecewiseMobility

__all__ = [
    "CosineMobility",
    "Descent",
    "Energy",
    "Equilibrium",
    "Fit",
    "Flow",
    "Forecast",
    "Game",
    "GaussNewton",
    "Grid",
    "LinearMobility",
    "NeuralMobility",
    "Observations",
    "PiecewiseMobility",
    "Scene",
    "Scores",
    "Study",
    "Tracks",
    "Unknown",
    "Vectors",
    "cold_start",
    "continuity",
    "forecast",
    "from_snapshots",
    "from_tracks",
    "invert",
    "kkt",
    "load",
    "paper_case",
    "pdhg",
    "read_tracks",
    "restrict",
    "schur_metric",
    "solve",
    "study_snapshots",
    "study_tracks",
    "terms",
]
