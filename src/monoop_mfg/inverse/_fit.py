"""The result of `invert`."""

import dataclasses
import statistics
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..forward._solve import solve
from ..problem._game import Game
from ..problem._grid import Grid
from ._observations import Observations, blend, locate


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """A recovered map. Every array is NumPy float64.

    Attributes:
        mobility: The map to use: the last iterate, or the best one if the fit diverged.
        converged: Whether the method's stopping rule was met.
        message: How the fit ended.
        history: A record array with a row for each iterate. `loss` is the mean misfit. `GaussNewton` adds
            `objective`, `prior` (rows with one number share one prior) and `modes`.
        final_mobility: The last iterate.
        best_mobility: The iterate of least loss.
        noise: The standard deviation of the noise, given or estimated. `None` for `Descent`.
        model: Your own module with its fitted parameters, if you passed one.
        games: The games that were fitted.
        observations: Their observations.
    """

    mobility: np.ndarray
    converged: bool
    message: str
    history: np.recarray
    final_mobility: np.ndarray
    best_mobility: np.ndarray
    noise: float | None
    model: eqx.Module | None
    games: list[Game]
    observations: list[Observations]
    _log_deviation: np.ndarray | None
    _densities: dict[int, np.ndarray]

    def __repr__(self) -> str:
        return f"Fit(shape={self.mobility.shape}, converged={self.converged}, message={self.message!r})"

    @property
    def grid(self) -> Grid:
        """The grid of the map."""
        return self.games[0].grid

    def interval(self, level: float = 0.9) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
        """For each cell, the bounds that hold the mobility with posterior probability `level`."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.9 does, but is {level}")
        if self._log_deviation is None:
            raise ValueError("this fit has no posterior, because Descent has no prior: use the default method")
        factor = np.exp(statistics.NormalDist().inv_cdf((1 + level) / 2) * self._log_deviation)
        return self.mobility / factor, self.mobility * factor

    def predict(self, times: Any, instance: int = 0) -> Float[np.ndarray, "..."]:
        """The densities of game number `instance` under the fitted map, with shape `(len(times), *shape)`."""
        if not 0 <= instance < len(self.games):
            raise ValueError(f"instance must be from 0 to {len(self.games) - 1}, not {instance}")
        game = self.games[instance]
        before, share = locate(game.grid, times)
        if instance not in self._densities:
            with jax.enable_x64(True):
                self._densities[instance] = np.asarray(solve(game, self.mobility, tol=1e-7).density)
        return blend(self._densities[instance], before, share)

    def plot(self, instance: int = 0) -> Any:
        """A matplotlib figure of the map, its uncertainty, the loss, and observed beside predicted snapshots."""
        from ..plots._fit import plot_fit

        return plot_fit(self, instance)
