"""A fit's map and terms in a game that it has not seen."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..discrete._motion import motion_from_outflows
from ..forward._equilibrium import Equilibrium
from ..forward._solve import solve
from ..game._game import SPECS, Game, by_term, form_of, parameters, restated, with_values
from ..problem._checks import as_count, require_level
from ..problem._limits import require_memory
from ..storage._saving import LEVEL
from ._fit import Fit

_TOL = 1e-5  # Far below what any fit knows.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast:
    """How a crowd would move under a fitted map. Every array is NumPy float64.

    Attributes:
        game: The new one, with the fit's estimates.
        density: With shape `(steps + 1, *shape)`.
        velocity: In each step, with shape `(steps, ndim, *shape)`.
        densities: The same for each draw from the fit's posterior, along a first axis.
        velocities: Likewise.
    """

    game: Game
    density: Float[np.ndarray, "times ..."]
    velocity: Float[np.ndarray, "steps ndim ..."]
    densities: Float[np.ndarray, "draws times ..."]
    velocities: Float[np.ndarray, "draws steps ndim ..."]

    def __repr__(self) -> str:
        return f"Forecast(shape={self.density.shape}, draws={len(self.densities)})"

    def interval(self, level: float = 0.9, *, of: str = "density") -> tuple[np.ndarray, np.ndarray]:
        """The bounds of `"density"` or `"velocity"` that the fit's uncertainty leaves, if its game is right."""
        require_level(level)
        if of not in ("density", "velocity"):
            raise ValueError(f"of must be 'density' or 'velocity', not {of!r}")
        if len(draws := self.densities if of == "density" else self.velocities) < 2:
            raise ValueError(f"an interval needs several draws, but this forecast has {len(draws)}")
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        return low, high


def weights_of_costs(fit: Fit) -> list[str]:
    """The fitted numbers that are inversely proportional to the mobility's common factor."""
    whole = form_of(game := fit.fitted_game())
    names = [
        each.name
        for term, own in by_term(game)
        for each in own
        if each.name in fit._spreads and each.name in SPECS and term._pull(whole)
    ]
    return [name for name in names if name not in fit._added and not fit._deviations[name].ndim]


def _shared(fit: Fit) -> list[str]:
    """The unknowns that belong to the terrain and the agents, and not to one run."""
    held = parameters(fit.games[0])
    return [name for name in fit.unknown if name in fit._all() and (name == "mobility" or held[name].spec.shared)]


def carried(fit: Fit, game: Game, values: dict[str, Any]) -> Game:
    """`game` with the `values` of the fit's shared unknowns."""
    names = [name for name in _shared(fit) if name != "mobility"]
    if lacking := [name for name in names if name not in parameters(game)]:
        raise ValueError(f"the fit sought {lacking[0]}, so the new game must have that term too, with any value")
    return dataclasses.replace(restated(with_values(game, {name: np.asarray(values[name]) for name in names})))


def played(game: Game, mobility: np.ndarray, **options: Any) -> tuple[Equilibrium, np.ndarray, np.ndarray]:
    """The equilibrium, and its densities and velocities as they would be observed."""
    with jax.enable_x64(True):
        found = solve(game, mobility, tol=_TOL, **options)
        motion = motion_from_outflows(form := form_of(game), found.density, found.flux)
        return found, np.asarray(motion.density), np.asarray(motion.velocity(form))


def _draws(fit: Fit, count: int, seed: int) -> list[dict[str, np.ndarray]]:
    """With the mobility's common factor, which a study's own samples leave out."""
    found = {name: fit.sample(count, seed, of=name) for name in _shared(fit)}
    if LEVEL in fit._spreads:
        factors = np.exp(fit._draws(LEVEL, count, seed)).ravel()
        found["mobility"] = (found["mobility"].T * factors).T
        found |= {name: found[name] / factors for name in weights_of_costs(fit) if name in found}
    return [{"mobility": fit.mobility} | {name: own[k] for name, own in found.items()} for k in range(count)]


def forecast_of(fit: Fit, game: Game, draws: int, seed: int) -> Forecast:
    grid, known = game.grid, fit.grid
    if (grid.shape, grid.periodic) != (known.shape, known.periodic) or not np.allclose(grid.bounds, known.bounds):
        raise ValueError(f"the new game must have the fit's {known.shape} cells on {known.bounds}, but has {grid}")
    size = 8 * (1 + grid.ndim) * (grid.steps + 1) * int(np.prod(grid.shape))
    require_memory("this forecast", 2 * as_count("draws", draws, 0) * size, "take fewer draws")
    drawn = _draws(fit, draws, seed) if draws else []
    start, density, velocity = played(game := carried(fit, game, fit._all()), fit.mobility)
    each = [played(carried(fit, game, own), own["mobility"], start=start)[1:] for own in drawn]
    densities, velocities = (
        np.reshape([own[k] for own in each], (draws, *like.shape)) for k, like in enumerate((density, velocity))
    )
    return Forecast(game=game, density=density, velocity=velocity, densities=densities, velocities=velocities)
