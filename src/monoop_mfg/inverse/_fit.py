"""The result of `invert`."""

import dataclasses
import os
import statistics
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..forward._solve import solve
from ..problem._game import Game
from ..problem._grid import Grid
from ._observations import Observations, locate
from ._saving import read_fit, write_fit
from ._scores import Scores, score


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """A recovered map. Every array is NumPy float64.

    Attributes:
        mobility: The map to use: the last iterate, or the best one if the fit diverged.
        potential: The recovered potential, with mean 0. `None` unless it was unknown.
        congestion: The recovered congestion. `None` unless it was unknown.
        unknown: The names of what was recovered.
        converged: Whether the method's stopping rule was met.
        message: How the fit ended.
        history: A record array with a row for each iterate. `loss` is the mean misfit. `GaussNewton` adds
            `objective`, `prior` (rows with one number share one prior) and `modes`.
        final_mobility: The last iterate.
        best_mobility: The iterate of least loss.
        noise: The standard deviation of the noise, given or estimated. `None` for `Descent`.
        model: Your own module with its fitted parameters, if you passed one.
        games: The games as they were given.
        observations: Their observations.
    """

    mobility: np.ndarray
    potential: np.ndarray | None
    congestion: float | None
    unknown: tuple[str, ...]
    converged: bool
    message: str
    history: np.recarray
    final_mobility: np.ndarray
    best_mobility: np.ndarray
    noise: float | None
    model: Any
    games: list[Game]
    observations: list[Observations]
    _deviations: dict[str, np.ndarray]
    _densities: dict[int, np.ndarray]

    def __repr__(self) -> str:
        return f"Fit(shape={self.mobility.shape}, converged={self.converged}, message={self.message!r})"

    @property
    def grid(self) -> Grid:
        """The grid of the map."""
        return self.games[0].grid

    def interval(self, level: float = 0.9, *, of: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the bounds that hold the mobility with posterior probability `level`.

        `of` names another unknown. If the mobility was known, the default is the first unknown.
        """
        name = self.unknown[0] if of is None else of
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.9 does, but is {level}")
        if name not in self.unknown:
            raise ValueError(f"of must name one of this fit's unknowns, {self.unknown}, not {of!r}")
        if not self._deviations:
            raise ValueError("this fit has no posterior, because Descent has no prior: use the default method")
        value, reach = getattr(self, name), statistics.NormalDist().inv_cdf((1 + level) / 2) * self._deviations[name]
        if name == "potential":
            return value - reach, value + reach
        return np.asarray(value / np.exp(reach)), np.asarray(value * np.exp(reach))

    def _game(self, instance: int) -> Game:
        if not 0 <= instance < len(self.games):
            raise ValueError(f"instance must be from 0 to {len(self.games) - 1}, not {instance}")
        return dataclasses.replace(
            self.games[instance], **{name: getattr(self, name) for name in self.unknown if name != "mobility"}
        )

    def predict(self, times: Any, instance: int = 0) -> Float[np.ndarray, "..."]:
        """The densities of game number `instance` under the fitted map, with shape `(len(times), *shape)`."""
        game = self._game(instance)
        moments = locate(game.grid, times)
        if instance not in self._densities:
            with jax.enable_x64(True):
                self._densities[instance] = np.asarray(solve(game, self.mobility, tol=1e-7).density)
        return moments.of(self._densities[instance])

    def score(self, held_out: Observations, instance: int = 0) -> Scores:
        """The errors of this fit and of two plain baselines on snapshots that it has not seen."""
        if not isinstance(held_out, Observations):
            raise TypeError(f"held_out must be an Observations, not {type(held_out).__name__}")
        return score(
            self.predict(held_out.times, instance), self.games[instance], self.observations[instance], held_out
        )

    def plot(self, instance: int = 0) -> Any:
        """A matplotlib figure of the map, its uncertainty, the loss, and observed beside predicted snapshots."""
        from ..plots._fit import plot_fit

        return plot_fit(self, instance)

    def animate(self, path: str | os.PathLike, instance: int = 0, *, overwrite: bool = False) -> None:
        """Write a GIF of the predicted density beside the nearest observed snapshot."""
        from ..plots._animation import animate

        animate(self, Path(path), instance, overwrite)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write everything to one file, which `load` reads. It appears whole or not at all."""
        write_fit(Path(path), {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}, overwrite)


def load(path: str | os.PathLike, *, like: Any = None) -> Fit:
    """Read what `Fit.save` wrote.

    The file holds no code. If the fit had your own module, pass one of its kind as `like` to get it back;
    otherwise `fit.model` is a dictionary of its arrays.
    """
    return Fit(**read_fit(Path(path), like))
