"""One kind of observation of one game, and its misfit."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..discrete._motion import Motion, View
from ..game._game import Game, form_of
from ..problem._checks import Field, library
from ..problem._grain import RARE
from ..problem._grid import Grid, longest_side
from ..problem._observations import Observations, Vectors, movements
from ..problem._resample import cell_means
from ..terms._form import Form
from ..unknowns._unknowns import Unknowns


class SquaredError(eqx.Module):
    """The default misfit, relative to a typical value."""

    scale: Field

    def __call__(self, predicted: Array, observed: Array) -> Array:
        return ((predicted - observed) / self.scale) ** 2


class CountError(SquaredError):
    """That of counts, whose square roots have one variance. At the mean density it is the squared error."""

    def __call__(self, predicted: Array, observed: Array) -> Array:
        return 4 * (jnp.sqrt(jnp.abs(predicted) / self.scale + RARE) - jnp.sqrt(observed / self.scale + RARE)) ** 2


class Deviance(SquaredError):
    """That of counts which nothing smoothed. Their square roots would read a quarter of a count too low."""

    def __call__(self, predicted: Array, observed: Array) -> Array:
        gap = (jnp.abs(predicted) - observed) / (observed + RARE * self.scale)
        return 2 * (observed / self.scale + RARE) * (gap - jnp.log1p(gap))


class Camera(eqx.Module):
    """A gain for each snapshot that gives it the mass that was seen, up to one factor for all.

    Attributes:
        shares: Of each cell in the mean that is compared.
        means: The observed ones. They are 0 for a snapshot that shows no mass, which gets no gain.
    """

    shares: Field
    means: Field

    @staticmethod
    def of(densities: np.ndarray, mask: np.ndarray) -> "Camera":
        space = tuple(range(1, mask.ndim))
        shares = mask / np.maximum(mask.sum(space, keepdims=True), 1)
        return Camera(shares, np.maximum(np.sum(shares * np.where(mask, densities, 0), space), 0))

    def on(self, grid: Grid) -> "Camera":
        cells = math.prod(self.shares.shape[1:]) / math.prod(grid.shape)
        return Camera(cell_means(self.shares, grid.shape, 2) * cells, self.means)

    def gains(self, predicted: Field) -> Field:
        xp, lit = library(self, predicted), self.means > 0
        own = xp.sum(self.shares * predicted, tuple(range(1, predicted.ndim)))
        return xp.where(lit, self.means / xp.where(lit, own, 1) * xp.sum(lit * own) / xp.sum(self.means), 1)

    def __call__(self, predicted: Field) -> Field:
        return predicted * self.gains(predicted).reshape(-1, *[1] * (predicted.ndim - 1))


class Channel(eqx.Module):
    """
    Attributes:
        weights: Of each entry's misfit. They are 0 where nothing was observed.
        accuracy: The error that each entry is known to have.
        scale: A typical value.
        camera: What stands between the game and its snapshots, if anything.
    """

    view: View
    times: Field
    observed: Field
    weights: Field
    accuracy: Field
    scale: Field
    misfit: Callable[..., Any]
    camera: Camera | None = None

    def predict(self, motion: Motion, form: Form) -> Any:
        found = self.view.of(motion, form)
        return found if self.camera is None else self.camera(found)

    def weighed(self, balance: Any) -> "Channel":
        return dataclasses.replace(self, weights=balance * self.weights)

    def loss(self, predicted: Array) -> Scalar:
        # The misfit sees a harmless pair where nothing was observed, so that no NaN arises, even in a derivative.
        seen = self.weights > 0
        return jnp.sum(
            jnp.where(seen, self.weights * self.misfit(jnp.where(seen, predicted, self.observed), self.observed), 0)
        )

    def sensitivity(self, predicted: Array) -> tuple[Array, Array]:
        """Each entry's slope of the loss, and the curvature of a parabola that stays above it."""
        slope, bend = jax.jvp(jax.grad(self.loss), (predicted,), (jnp.ones_like(predicted),))
        gap = predicted - self.observed
        distinct = jnp.abs(gap) > 1e-6 * self.scale
        secant = jnp.where(distinct, slope / jnp.where(distinct, gap, 1), 0)
        return slope, jnp.maximum(jnp.maximum(bend, secant), 0)


def _padded(times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The order of the times, with the last repeated up to `count`, and which of those places are real."""
    order = np.argsort(times, kind="stable")
    return np.concatenate([order, np.repeat(order[-1], count - len(order))]), np.arange(count) < len(order)


def _checked(misfit: Any, shape: tuple[int, ...]) -> Callable[..., Any]:
    if not callable(misfit):
        raise TypeError(f"misfit must be a function of (predicted, observed), not {type(misfit).__name__}")
    sample = jax.ShapeDtypeStruct(shape, float)
    if (found := getattr(jax.eval_shape(lambda p, o: misfit(p, o), sample, sample), "shape", None)) != shape:
        raise ValueError(f"misfit must return one loss an entry, shape {shape}, but returns shape {found}")
    return misfit


def _densities(unknowns: Unknowns, observations: list[Observations], misfit: Any) -> list[Channel | None]:
    games, opening = unknowns.games, unknowns.opening
    scale, count = (
        np.mean([form_of(game).mean_density for game in games]),
        max(len(seen.times) for seen in observations),
    )
    if misfit is not None:
        if not count:
            raise ValueError("misfit applies to densities, but none are observed")
        _checked(misfit, (count, *games[0].grid.shape))

    def make(index: int, game: Game, seen: Observations) -> Channel:
        order, real = _padded(seen.times, count)
        view = View.on(game.grid, "densities", seen.times[order])
        # A snapshot of a slice that does not depend on the unknowns would only distort the noise level.
        mask = seen.mask[order] & (real & (view.moments.later | opening)).reshape(-1, *[1] * game.grid.ndim)
        observed, typical = np.where(mask, seen.densities[order], scale), np.asarray(scale, float)
        accuracy = np.asarray(seen.accuracy * (np.sqrt(observed / scale) if seen.counted else 1.0))
        film = "initial" in unknowns.filmed(index)  # Then nothing but the snapshots tells the mass.
        usual = (Deviance if film else CountError) if seen.counted else SquaredError
        own, camera = usual(typical) if misfit is None else misfit, Camera.of(observed, mask) if film else None
        return Channel(view, seen.times[order], observed, mask.astype(float), accuracy, typical, own, camera)

    return [make(index, games[index], seen) if len(seen.times) else None for index, seen in enumerate(observations)]


def _vectors(games: list[Game], kind: str, given: list[Vectors | None]) -> list[Channel | None]:
    present = [each for each in given if each is not None]
    weights = np.concatenate([each.weights.ravel() for each in present])
    squares = np.concatenate([np.sum(each.values**2, 1).ravel() for each in present])
    grid, count = games[0].grid, max(len(each.times) for each in present)
    scale = np.asarray(np.sqrt(weights @ squares / weights.sum()) or longest_side(grid) / grid.horizon, float)

    def make(game: Game, vectors: Vectors) -> Channel:
        order, real = _padded(vectors.times, count)
        own = vectors.weights[order] * real.reshape(-1, *[1] * grid.ndim) / weights[weights > 0].mean()
        times, own = vectors.times[order], np.repeat(own[:, None], grid.ndim, 1)
        view = View.on(game.grid, kind, times)
        return Channel(view, times, vectors.values[order], own, np.zeros(()), scale, SquaredError(scale))

    return [None if each is None else make(game, each) for game, each in zip(games, given, strict=True)]


def without_repeats(seen: Observations) -> Observations:
    """Where counted agents are is told by the game's ends and by their velocities, so their snapshots add nothing.

    They would do harm, since they are smoothed and the velocities are not.
    """
    return Observations(counted=True, **movements(seen)) if seen.counted and seen.velocities is not None else seen


def make_channels(unknowns: Unknowns, observations: list[Observations], misfit: Any) -> list[dict[str, Channel]]:
    """Each game's, by kind. Those of one kind are padded to one number of times, so that they share compiled code."""
    games, found = unknowns.games, {"densities": _densities(unknowns, observations, misfit)}
    for kind in {kind for seen in observations for kind in movements(seen)}:
        found[kind] = _vectors(games, kind, [getattr(seen, kind) for seen in observations])
    return [
        {kind: own for kind in sorted(found) if (own := found[kind][index]) is not None and np.any(own.weights)}
        for index in range(len(games))
    ]
