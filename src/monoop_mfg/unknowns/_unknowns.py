"""What a fit looks for, as one stack of maps without units: its `fields`.

The rows are those of `log(mobility)`, of the potential over its unit, of `log(congestion)` and of
`log(diffusion)` that are unknown, in that order. The last two are constant.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..problem._checks import Field, concrete
from ..problem._game import Game, as_mobility, mean_density
from ..problem._units import longest_side

NUMBERS = ("congestion", "diffusion")
NAMES = ("mobility", "potential", *NUMBERS)
_FIRST_DIFFUSION = 0.005  # In sides squared a horizon: an agent strays by a tenth of the box.


class Unknowns(eqx.Module):
    """
    Attributes:
        names: The unknowns, in the order of `NAMES`.
        mobility: The known map, or else the constant at which the search starts.
        potential: A potential that moves the crowd by a good part of the box.
        congestion: The congestion at which the search starts.
        diffusion: Likewise.
        floating: Whether the data cannot tell the mobility's scale, since no cost of the game is known.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    mobility: Field
    potential: Field
    congestion: Field
    diffusion: Field
    floating: Field

    def values(self, fields: Field) -> dict[str, Field]:
        """The mobility, and each other unknown, in the game's units."""
        rows, xp = dict(zip(self.names, fields, strict=True)), np if concrete(fields) else jnp
        values = {"mobility": xp.exp(rows["mobility"]) if "mobility" in rows else xp.asarray(self.mobility)}
        if "potential" in rows:
            values["potential"] = xp.asarray(self.potential) * rows["potential"]
        return values | {name: xp.exp(rows[name].mean()) for name in NUMBERS if name in rows}

    @property
    def levels(self) -> list[np.ndarray]:
        """The logarithms at which the unknown numbers start."""
        return [np.asarray(np.log(getattr(self, name))) for name in NUMBERS if name in self.names]

    @property
    def units(self) -> np.ndarray:
        """What turns a change of each field into one of the potential, or of the others' logarithms."""
        return np.array([float(self.potential) if name == "potential" else 1.0 for name in self.names])

    def pose(self, game: Game, fields: Field) -> tuple[Game, Array]:
        """The game and the mobility that `fields` stand for."""
        values = self.values(fields)
        mobility = values.pop("mobility")
        return dataclasses.replace(game, **values), jnp.asarray(mobility)


def _pull(game: Game, names: tuple[str, ...]) -> float:
    """The size of the costs that are known, for one agent over the horizon."""
    rate = float(game.entropy)
    if "potential" not in names and game.potential is not None:
        rate += float(np.std(game.potential))
    if "congestion" not in names:
        rate += float(game.congestion * mean_density(game))
    return rate * game.grid.horizon + (float(game.terminal) if np.isfinite(game.terminal) else 0.0)


def _crowding(game: Game) -> float:
    """The density around a typical agent at the start, but at least the mean."""
    return float(max(np.sum(np.square(game.initial)) / (np.sum(game.initial) or 1), mean_density(game)))


def _speed(game: Game) -> float:
    """That of crossing the box once, and once more for each time that the source replaces the crowd."""
    renewed = 0 if game.source is None else np.mean(np.abs(game.source)) / 2 / mean_density(game)
    return float(longest_side(game.grid) * (1 / game.grid.horizon + renewed))


def typical_mobility(games: list[Game], names: tuple[str, ...] = ("mobility",)) -> float:
    """A starting value that needs no units: at it, the game's weights pull the crowd a good part of the way."""
    # A hard terminal does all the pulling, and the other costs should only bend the way.
    pulls = [_pull(g, names) * (1 if np.isfinite(g.terminal) else 10) / _speed(g) ** 2 / g.grid.horizon for g in games]
    return 0.2 / float(np.mean(pulls)) if any(pulls) else 1.0


def make_unknowns(games: list[Game], unknown: Any, mobility: Any) -> Unknowns:
    asked = [unknown] if isinstance(unknown, str) or not isinstance(unknown, Iterable) else list(unknown)
    if not asked or any(name not in NAMES for name in asked):
        raise ValueError(f"unknown must name one or more of {NAMES}, not {unknown!r}")
    names = tuple(name for name in NAMES if name in asked)
    if "mobility" in names and mobility is not None:
        raise ValueError(
            "mobility is both given and unknown: name only 'potential', 'congestion' or 'diffusion' in unknown"
        )
    if "mobility" not in names and mobility is None:
        raise ValueError("mobility is neither given nor unknown: pass mobility=..., or add 'mobility' to unknown")
    known = np.asarray(typical_mobility(games, names) if mobility is None else as_mobility(games[0], mobility), float)
    potential = 0.05 / np.mean([1 / _speed(game) for game in games]) ** 2 / np.exp(np.log(known).mean())
    crowding = np.mean([_crowding(game) for game in games])
    floating = "mobility" in names and not any(_pull(game, names) for game in games)
    diffusion = _FIRST_DIFFUSION * np.mean([longest_side(game.grid) ** 2 / game.grid.horizon for game in games])
    return Unknowns(names, known, *map(np.asarray, (potential, 0.4 * potential / crowding, diffusion, floating)))
