"""The result of `invert`."""

import dataclasses
import functools
import os
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..discrete._moments import locate, locate_in_steps
from ..discrete._motion import motion_from_outflows
from ..forward._solve import solve
from ..game._company import meet
from ..game._game import SPECS, Game, as_terms, form_of, parameters, restated, with_values
from ..likelihood._channels import Camera
from ..plots._subject import Sought, Subject
from ..problem._checks import as_count, require_level
from ..problem._grid import Grid
from ..problem._limits import require_memory
from ..problem._observations import Observations, movements
from ..storage import _export
from ..storage._saving import read_fit, write_fit
from ..unknowns._components import named
from ..unknowns._ends import ENDS
from ..unknowns._layers import PREFIX
from ..unknowns._unknowns import key_of
from ._scores import Scores, score

_ATTRIBUTES = "mobility", "potential", "congestion", "diffusion"  # The estimates that are also fields of a fit.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """A recovered map. Every array is NumPy float64.

    Attributes:
        mobility: The map to use: the last iterate, or the best one if the fit diverged.
        potential: The recovered potential, with mean 0. `None` unless it was unknown and shared by the games.
        congestion: Likewise.
        diffusion: Likewise.
        unknown: The names of what was recovered. `estimate` gives each.
        converged: Whether the method's stopping rule was met.
        message: How the fit ended, and at order 2 whether the noise or the grid limits the map.
        doubts: How the residuals differ from noise. It is empty if the game fits, and for `Descent`.
        history: A record array with a row for each iterate. `loss` is the mean misfit. `GaussNewton` adds
            `objective`, `prior` (rows with one number share one prior) and `modes`.
        final_mobility: The last iterate.
        best_mobility: The iterate of least loss.
        noise: The standard deviation of the densities' noise, given or estimated. For counts it is that at the mean
            density, and for snapshots that were not fitted it is their scatter about the prediction.
            `None` for `Descent`, or if no density was observed.
        model: Your own module with its fitted parameters, if you passed one.
        games: The games as they were given.
        observations: Their observations.
    """

    mobility: np.ndarray
    potential: np.ndarray | None
    congestion: float | None
    diffusion: float | None = None
    unknown: tuple[str, ...]
    converged: bool
    message: str
    doubts: tuple[str, ...] = ()
    history: np.recarray
    final_mobility: np.ndarray
    best_mobility: np.ndarray
    noise: float | None
    model: Any
    games: list[Game]
    observations: list[Observations]
    _estimates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    _ends: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # Those that were known only from a film.
    _added: tuple[str, ...] = ()
    _deviations: dict[str, np.ndarray]
    _densities: dict[int, np.ndarray]
    _velocities: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    _spreads: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Fit(shape={self.mobility.shape}, converged={self.converged}, message={self.message!r})"

    @property
    def grid(self) -> Grid:
        """The grid of the map."""
        return self.games[0].grid

    @property
    def coefficients(self) -> dict[str, float]:
        """Those of a `LinearMobility`, by name. `interval` and `sample` take these names too."""
        return {key.removeprefix(PREFIX): float(own) for key, own in self._estimates.items() if key.startswith(PREFIX)}

    def _all(self) -> dict[str, Any]:
        """The mobility and every estimate, by its key."""
        return {name: getattr(self, name) for name in _ATTRIBUTES if getattr(self, name) is not None} | self._estimates

    def _parts(self, key: str, value: Any) -> dict[str, np.ndarray]:
        """Something of the shape of an estimate, with a vector or a tensor taken apart."""
        name, _, index = key.partition("/")
        held = parameters(self.games[int(index or 0)]).get(name)
        return named(key.replace("/", "_"), np.asarray(value), held.spec.rank if held else 0, self.grid.ndim)

    def _instance(self, instance: int) -> Game:
        if not 0 <= instance < len(self.games):
            raise ValueError(f"instance must be from 0 to {len(self.games) - 1}, not {instance}")
        return self.games[instance]

    def _key(self, of: str | None, instance: int) -> str:
        name, _ = self.unknown[0] if of is None else of, self._instance(instance)
        if name not in self.unknown and name in self.coefficients:
            return PREFIX + name
        if name not in self.unknown:
            raise ValueError(
                f"of must name one of this fit's unknowns, {(*self.unknown, *self.coefficients)}, not {of!r}"
            )
        if (key := name if name in self._all() else key_of(name, instance)) not in self._all():
            raise ValueError(f"game {instance} has no {name}")
        return key

    def estimate(self, of: str, *, instance: int = 0) -> np.ndarray:
        """The fitted value of an unknown: the one that all games share, or else that of game number `instance`."""
        return np.asarray(self._all()[self._key(of, instance)])

    def interval(
        self, level: float = 0.9, *, of: str | None = None, instance: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the bounds that hold the mobility with posterior probability `level`.

        `of` and `instance` pick another unknown, as in `estimate`. If the mobility was known, the default is the first.
        """
        require_level(level)
        return self._interval(self._uncertain(of, instance), level)

    def _interval(self, key: str, level: float) -> tuple[np.ndarray, np.ndarray]:
        reach = statistics.NormalDist().inv_cdf((1 + level) / 2) * self._deviations[key]
        bounds = self._moved(key, -reach), self._moved(key, reach)
        return np.asarray(np.minimum(*bounds)), np.asarray(np.maximum(*bounds))

    def sample(self, n: int, seed: int = 0, *, of: str | None = None, instance: int = 0) -> Float[np.ndarray, "n ..."]:
        """`n` whole maps from the posterior, with shape `(n, *shape)`. Solve the game under each to see what is sure.

        `of` and `instance` are as in `interval`. With one seed, the draws of different unknowns belong together.
        """
        key, seed = self._uncertain(of, instance), as_count("seed", seed, 0)
        if not self._spreads:
            raise ValueError("this fit was saved in format 1, which holds intervals but no whole maps: fit it again")
        require_memory("these samples", 24 * as_count("n", n) * self._deviations[key].size, "draw fewer at a time")
        return self._moved(key, self._draws(key, n, seed).reshape(n, *self._deviations[key].shape))

    def _draws(self, key: str, n: int, seed: int) -> np.ndarray:
        shared, own = (np.random.default_rng([seed, stream]) for stream in (0, 1 + list(self._spreads).index(key)))
        return np.stack([self._spreads[key].draw(shared, own) for _ in range(n)])

    def _uncertain(self, of: str | None, instance: int) -> str:
        key = self._key(of, instance)
        if not self._deviations:
            raise ValueError("this fit has no posterior, because Descent has no prior: use the default method")
        return key

    def _moved(self, key: str, change: Any) -> np.ndarray:
        """An estimate with `change` added to it, or to its logarithm."""
        value = self._all()[key]
        return np.asarray(value + change if key in self._added else value * np.exp(change))

    def fitted_game(self, instance: int = 0) -> Game:
        """Game number `instance` with the estimates in place of the values that it was given."""
        game, found = self._instance(instance), self._all() | self._ends
        names = [name for name in (*self.unknown, *ENDS) if name != "mobility"]
        own = {name: found.get(name, found.get(key_of(name, instance))) for name in names}
        return restated(
            with_values(game, {name: np.asarray(value) for name, value in own.items() if value is not None})
        )

    def predict(self, times: Any, instance: int = 0) -> Float[np.ndarray, "..."]:
        """The densities of game number `instance` under the fitted map, with shape `(len(times), *shape)`.

        They include the fit's correction for the grid's error, so at order 2 they differ a little from `solve`'s.
        """
        moments = locate(self._instance(instance).grid, times)
        if instance not in self._densities:
            self._solve(instance)
        return moments.of(self._densities[instance])

    def predict_velocities(self, times: Any, instance: int = 0) -> Float[np.ndarray, "..."]:
        """The same for the velocities at the cells' centres, with shape `(len(times), ndim, *shape)`.

        They are those of the crowd as a whole, so they include diffusion, and are 0 where there is no mass.
        """
        moments = locate_in_steps(self._instance(instance).grid, times)
        if instance not in self._velocities:
            self._solve(instance)
        return moments.linear(self._velocities[instance])

    def _solve(self, instance: int) -> None:
        with jax.enable_x64(True):
            together = range(len(self.games)) if meet(self.games) else [instance]
            games = list(map(self.fitted_game, together))
            game, found = games[place := together.index(instance)], solve(games, self.mobility, tol=1e-7)[place]
            motion = motion_from_outflows(form := form_of(game), found.density, found.flux)
        self._densities.setdefault(instance, motion.density)
        self._velocities.setdefault(instance, motion.velocity(form))

    def score(self, held_out: Observations, instance: int = 0) -> Scores:
        """The errors of this fit and of two plain baselines on snapshots that it has not seen."""
        if not isinstance(held_out, Observations):
            raise TypeError(f"held_out must be an Observations, not {type(held_out).__name__}")
        return score(
            self.predict(held_out.times, instance), self.games[instance], self.observations[instance], held_out
        )

    def plot(self, instance: int = 0) -> Any:
        """A matplotlib figure of the map, its uncertainty, the loss, and some snapshots with their residuals."""
        from ..plots._fit import plot_fit

        return plot_fit(subject(self, instance))

    def animate(self, path: str | os.PathLike, instance: int = 0, *, overwrite: bool = False) -> None:
        """Write a GIF of the predicted density beside the nearest observed snapshot."""
        from ..plots._animation import animate

        animate(subject(self, instance), Path(path), overwrite)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the unknowns, with their 90 % intervals as `..._low` and `..._high`.

        If the data had longitudes and latitudes, it has the coordinates `lon` and `lat` too.
        """
        return _export.to_xarray(export_of(self))

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write everything to one file, which `load` reads. It appears whole or not at all."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        write_fit(Path(path), fields | {"estimates": self._all()}, overwrite)


def estimated(values: dict[str, np.ndarray]) -> dict[str, Any]:
    """The fields of a `Fit` that hold these estimates."""
    own = {name: values.get(name) for name in _ATTRIBUTES}
    own = {name: value if value is None or value.ndim else float(value) for name, value in own.items()}
    return own | {"_estimates": {key: value for key, value in values.items() if key not in _ATTRIBUTES}}


def export_of(fit: Fit, **facts: str) -> _export.Export:
    maps: dict[str, Any] = {name: part for pair in fit._all().items() for name, part in fit._parts(*pair).items()}
    maps, intervals = maps | {"walls": fit.games[0].walls}, {}
    for key in fit._deviations:
        low, high = (fit._parts(key, bound) for bound in fit._interval(key, _export.LEVEL))
        intervals |= {name: (low[name], high[name]) for name in low}
    outcome = {"converged": np.int32(fit.converged), "message": fit.message}
    return _export.describe(fit.grid, fit.observations[0].labels, maps, intervals, outcome | facts)


def subject(fit: Fit, instance: int = 0) -> Subject:
    moves = [each.weights * each.values.any(1) for seen in fit.observations for each in movements(seen).values()]
    game, keys = fit._instance(instance), [key for key in fit._all() if key.partition("/")[2] in ("", str(instance))]

    def still(field: np.ndarray) -> np.ndarray:
        return field.mean(0) if field.ndim > fit.grid.ndim else field

    def sought(key: str) -> Iterator[Sought]:
        name, first = key.partition("/")[0], key.partition("/")[0] == fit.unknown[0] and key in fit._deviations
        widths = fit._parts(key, np.subtract(*reversed(fit._interval(key, 0.9)))) if first else {}
        for part, values in fit._parts(key, np.where(np.isfinite(fit._all()[key]), fit._all()[key], np.nan)).items():
            if values.shape[-fit.grid.ndim :] == fit.grid.shape:
                title = (name + part[len(key) :]).replace("_", " ").capitalize()
                title, width = title + ", mean over time" * (values.ndim > fit.grid.ndim), widths.get(part)
                yield Sought(
                    title, still(values), None if width is None else still(width), name in SPECS and SPECS[name].rate
                )

    low, high = map(still, fit._interval("mobility", 0.9)) if "mobility" in fit._deviations else (None, None)
    seen = fit.observations[instance]
    gains = np.ones(len(seen.times))
    if key_of("initial", instance) in fit._ends:
        gains = np.asarray(Camera.of(seen.densities, seen.mask).gains(fit.predict(seen.times, instance)))
    return Subject(
        grid=game.grid,
        walls=None if game.walls is None else np.asarray(game.walls),
        seen=seen,
        mobility=still(fit.mobility),
        interval=None if low is None or high is None else (low, high),
        others=[each for key in keys if key != "mobility" for each in sought(key)],
        loss=fit.history.loss,
        predict=functools.partial(fit.predict, instance=instance),
        trouble=None if fit.converged else fit.message,
        passed=np.concatenate(moves).sum(0) if moves else None,
        warning=f"The game does not fit: {'; '.join(fit.doubts)}." if fit.doubts else None,
        gains=gains,
        imposed=form_of(game).bound and not ("target" in fit.unknown or key_of("target", instance) in fit._ends),
    )


def load(path: str | os.PathLike, *, like: Any = None, terms: Any = ()) -> Fit:
    """Read what `Fit.save` wrote.

    The file holds no code. If the fit had your own module, pass one of its kind as `like` to get it back;
    otherwise `fit.model` is a dictionary of its arrays. Likewise pass your own terms, and any `Local`, as `terms`: they
    get their saved values. Without them the fit has all its numbers and predictions, but its games cannot be solved.
    """
    fields = read_fit(Path(path), like, as_terms(terms))
    return Fit(**estimated(fields.pop("estimates")), **fields)
