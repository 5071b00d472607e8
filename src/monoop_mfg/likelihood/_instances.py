"""A game together with its observations: the unit that compiled code works on."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Scalar

from ..discrete._flow import Flow
from ..discrete._moments import locate
from ..discrete._motion import Motion, motion_of
from ..game._company import forms_of_company, meet
from ..game._game import Game, form_of, in_float64
from ..game._regrid import follows
from ..problem._observations import MOVEMENTS, Observations, movements
from ..terms._form import Form
from ..unknowns._posing import Posing
from ..unknowns._unknowns import Unknowns
from ._channels import Channel, make_channels
from ._devices import Devices


class Instance(eqx.Module):
    game: Game
    channels: dict[str, Channel]
    posing: Posing

    @property
    def moving(self) -> bool:
        return any(kind in self.channels for kind in MOVEMENTS)

    @property
    def entries(self) -> Any:
        return sum((channel.weights > 0).sum() for channel in self.channels.values())

    def motion(self, form: Form, flow: Flow) -> Motion:
        return motion_of(form, flow, moving=self.moving)

    def predict(self, form: Form, motion: Motion) -> dict[str, Any]:
        return {kind: channel.predict(motion, form) for kind, channel in self.channels.items()}

    def loss(self, predicted: dict[str, Any], balance: dict[str, Any] | None = None) -> Scalar:
        """The misfit, summed over the observed entries. Each kind's is multiplied by its `balance`."""
        losses = [
            own.weighed((balance or {}).get(kind, 1)).loss(predicted[kind]) for kind, own in self.channels.items()
        ]
        return functools.reduce(jnp.add, losses)


def pair_up(games: Any, observations: Any) -> tuple[list[Game], list[Observations]]:
    """Check the arguments of `invert` against each other."""
    many = isinstance(games, list | tuple)
    if many != isinstance(observations, list | tuple):
        raise TypeError("game and observations must be one Game and one Observations, or two lists")
    games, observations = (list(games), list(observations)) if many else ([games], [observations])
    if not games or len(games) != len(observations):
        raise ValueError(f"each game needs its observations, but there are {len(games)} and {len(observations)}")
    for index, (game, seen) in enumerate(zip(games, observations, strict=True)):
        which = f"[{index}]" if many else ""
        for name, value, kind in (("game", game, Game), ("observations", seen, Observations)):
            if not isinstance(value, kind):
                raise TypeError(f"{name}{which} must be a {kind.__name__}, not {type(value).__name__}")
        if (game.grid.shape, game.grid.bounds) != (games[0].grid.shape, games[0].grid.bounds):
            raise ValueError(f"game{which} must share the first game's grid shape and bounds, since they share a map")
        if game.grid.periodic != games[0].grid.periodic:
            raise ValueError(f"game{which} must be periodic along the same axes as the first, since they share a map")
        maps = {kind: each.weights for kind, each in movements(seen).items()} | {"densities": seen.densities}
        for kind, own in maps.items():
            if own.shape[1:] != game.grid.shape:
                raise ValueError(
                    f"each snapshot in observations{which}.{kind} has shape {own.shape[1:]}, "
                    f"but must have the grid's shape {game.grid.shape}"
                )
        if not movements(seen) and not seen.mask[locate(game.grid, seen.times).later].any():
            raise ValueError(
                f"observations{which} has no observed value at times after 0, so it says nothing of the map"
            )
    if meet(games):
        forms_of_company(games)
        if len({(form_of(game).masked, follows(game)) for game in games}) > 1:
            raise ValueError(
                "a fit moves populations that meet to other grids together, so if one has walls, exits or a function "
                "that closes over a map, all must: walls that are False in every cell will do"
            )
    return games, observations


def make_instances(
    unknowns: Unknowns, observations: list[Observations], misfit: Any, devices: Devices
) -> list[Instance]:
    def make(index: int, game: Game, channels: dict[str, Channel]) -> Instance:
        return devices.place(index, Instance(in_float64(game), channels, unknowns.posings[index]))

    pairs = zip(unknowns.games, make_channels(unknowns, observations, misfit), strict=True)
    return [make(index, *pair) for index, pair in enumerate(pairs)]
