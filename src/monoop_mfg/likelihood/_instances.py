"""A game together with its observations: the unit that compiled code works on."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ..discrete._moments import Moments, locate
from ..problem._checks import require_shape
from ..problem._game import Game
from ..problem._observations import Observations
from ..unknowns._unknowns import Unknowns
from ._devices import Devices


class SquaredError(eqx.Module):
    """The default misfit, relative to the mean density."""

    scale: Scalar

    def __call__(self, predicted: Array, observed: Array) -> Array:
        return ((predicted - observed) / self.scale) ** 2


class Instance(eqx.Module):
    """All instances of a fit are padded to one number of snapshots, so that they share compiled code."""

    game: Game
    times: Float[Array, " times"]
    moments: Moments
    observed: Float[Array, "times ..."]
    mask: Bool[Array, "times ..."]
    accuracy: Float[Array, ""]
    misfit: Callable[..., Any]
    unknowns: Unknowns

    def predict(self, density: Float[Array, "steps ..."]) -> Float[Array, "times ..."]:
        return self.moments.of(jnp.concatenate([self.game.initial[None], density]))

    def loss(self, predicted: Float[Array, "times ..."]) -> Scalar:
        """The misfit, summed over the observed entries."""
        # The misfit sees a harmless pair outside the mask, so that no NaN arises there, even in a derivative.
        return jnp.sum(
            jnp.where(self.mask, self.misfit(jnp.where(self.mask, predicted, self.observed), self.observed), 0)
        )

    def sensitivity(self, predicted: Float[Array, "times ..."]) -> tuple[Array, Array]:
        """Each entry's slope of the loss, and the curvature of a parabola that stays above it."""
        slope, bend = jax.jvp(jax.grad(self.loss), (predicted,), (jnp.ones_like(predicted),))
        gap = predicted - self.observed
        distinct = jnp.abs(gap) > 1e-6 * jnp.mean(self.game.initial)
        secant = jnp.where(distinct, slope / jnp.where(distinct, gap, 1), 0)
        return slope, jnp.maximum(jnp.maximum(bend, secant), 0)


def in_float64(game: Game) -> Game:
    return jax.tree.map(lambda leaf: np.asarray(leaf, bool if leaf.dtype == bool else float), game)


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
        require_shape(f"each snapshot in observations{which}.densities", seen.densities[0], game.grid.shape)
        if not seen.mask[locate(game.grid, seen.times).later].any():
            raise ValueError(
                f"observations{which} has no observed value at times after 0, so it says nothing of the map"
            )
    return games, observations


def make_instances(
    games: list[Game], observations: list[Observations], misfit: Any, unknowns: Unknowns, devices: Devices
) -> list[Instance]:
    scale = float(np.mean([np.mean(game.initial) for game in games]))
    misfit = SquaredError(jax.device_put(np.asarray(scale))) if misfit is None else misfit
    if not callable(misfit):
        raise TypeError(f"misfit must be a function of (predicted, observed), not {type(misfit).__name__}")
    sample = jax.ShapeDtypeStruct(observations[0].densities.shape, float)
    if (shape := getattr(jax.eval_shape(lambda p, o: misfit(p, o), sample, sample), "shape", None)) != sample.shape:
        raise ValueError(f"misfit must return one loss an entry, shape {sample.shape}, but returns shape {shape}")
    count = max(len(seen.times) for seen in observations)

    def make(index: int, game: Game, seen: Observations) -> Instance:
        order = np.argsort(seen.times, kind="stable")
        order = np.concatenate([order, np.repeat(order[-1], count - len(order))])
        moments = locate(game.grid, seen.times[order])
        # The initial slice does not depend on the map, so a snapshot of it would only distort the noise level.
        useful = (np.arange(count) < len(seen.times)) & moments.later
        mask = seen.mask[order] & useful.reshape(-1, *[1] * game.grid.ndim)
        arrays = (
            seen.times[order],
            moments,
            np.where(mask, seen.densities[order], scale),
            mask,
            np.asarray(seen.accuracy),
        )
        *placed, own = devices.place(index, (in_float64(game), *arrays, unknowns))
        return Instance(*placed, misfit=misfit, unknowns=own)

    return [make(index, *pair) for index, pair in enumerate(zip(games, observations, strict=True))]
