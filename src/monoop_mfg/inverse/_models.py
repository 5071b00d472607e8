"""Ways to parameterise the mobility."""

import abc
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jaxtyping import Array, Float

from ..problem._checks import as_count, require_positive
from ..problem._game import Game
from ..problem._grid import Grid
from ..problem._units import longest_side


class CosineMobility(eqx.Module):
    """The default model: `log(mobility)` is a cosine series with a Matérn prior.

    Whatever is left as `None` is chosen from the data.

    Attributes:
        modes: How many cosines to use in all, taken from the lowest frequency up.
        smoothness: The prior's number of derivatives (Matérn's nu).
        variation: The prior's standard deviation of `log(mobility)` about its mean.
        length: The distance over which the prior is correlated, in the grid's units.
    """

    modes: int | None = eqx.field(default=None, static=True)
    smoothness: float | None = eqx.field(default=None, static=True, kw_only=True)
    variation: float | None = eqx.field(default=None, static=True, kw_only=True)
    length: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.modes is not None:
            as_count("modes", self.modes)
        for name in ("smoothness", "variation", "length"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))


class NeuralMobility(eqx.Module):
    """The paper's model: `0.01 + softplus(MLP(point))`, with two hidden tanh layers of `width` units.

    Points are centred and divided by the box's longest side, and the result is in units of (side / horizon)².
    """

    width: int = eqx.field(default=64, static=True)

    def __check_init__(self) -> None:
        as_count("width", self.width)


class AbstractMap(eqx.Module):
    """A model bound to a grid. Its floating arrays are the parameters."""

    @abc.abstractmethod
    def __call__(self) -> Float[Array, "*shape"]:
        """The mobility in each cell."""


class _Network(AbstractMap):
    layers: list[tuple[Array, Array]]
    grid: Grid

    def __call__(self) -> Float[Array, "*shape"]:
        side = longest_side(self.grid)
        x = (np.moveaxis(self.grid.centres, 0, -1) - np.mean(self.grid.bounds, 1)) / side
        for weight, bias in self.layers[:-1]:
            x = jnp.tanh(x @ weight + bias)
        weight, bias = self.layers[-1]
        return (0.01 + jax.nn.softplus((x @ weight + bias)[..., 0])) * (side / self.grid.horizon) ** 2


class _Pointwise(AbstractMap):
    module: eqx.Module
    grid: Grid

    def __call__(self) -> Float[Array, "*shape"]:
        points = jnp.asarray(self.grid.centres.reshape(self.grid.ndim, -1).T)
        values = jax.vmap(lambda point: jnp.asarray(self.module(point), float))(points)  # pyright: ignore
        if values.size != len(points):
            raise ValueError(f"model must map a point to one mobility, but returns shape {values.shape[1:]}")
        return values.reshape(self.grid.shape)


class _Series(AbstractMap):
    coefficients: Float[Array, " modes"]
    grid: Grid
    typical: float = eqx.field(static=True)

    def __call__(self) -> Float[Array, "*shape"]:
        order, _ = frequencies(self.grid)
        spectrum = jnp.zeros(order.size).at[order[: self.coefficients.size]].set(self.coefficients * order.size**0.5)
        return self.typical * jnp.exp(jax.scipy.fft.idctn(spectrum.reshape(self.grid.shape), norm="ortho"))


def frequencies(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the cosines from the lowest frequency up, and their squared half-waves per longest side."""
    axes = [
        np.arange(n) * longest_side(grid) / (high - low) for n, (low, high) in zip(grid.shape, grid.bounds, strict=True)
    ]
    square = np.sum(np.meshgrid(*[k * k for k in axes], indexing="ij"), axis=0).ravel()
    order = np.argsort(square.round(6), kind="stable")
    return order, square[order]


def first_modes(model: CosineMobility, grid: Grid) -> int:
    return min(model.modes or {1: 16, 2: 64, 3: 96}[grid.ndim], int(np.prod(grid.shape)))


def typical_mobility(games: list[Game]) -> float:
    """A starting value that needs no units: at it, the game's weights pull the crowd a good part of the way."""
    pulls = [game.grid.horizon * float(game.terminal + game.entropy * game.grid.horizon) for game in games]
    return 0.2 * longest_side(games[0].grid) ** 2 / float(np.mean(pulls))


def bind(model: Any, games: list[Game], seed: int) -> AbstractMap:
    grid = games[0].grid
    if isinstance(model, CosineMobility):
        return _Series(jnp.zeros(first_modes(model, grid)), grid, typical_mobility(games))
    if isinstance(model, NeuralMobility):
        sizes, draw = itertools.pairwise([grid.ndim, model.width, model.width, 1]), jax.nn.initializers.lecun_normal()
        keys = jax.random.split(jax.random.key(seed), 3)
        return _Network([(draw(k, s, float), jnp.zeros(s[1])) for k, s in zip(keys, sizes, strict=True)], grid)
    if not (isinstance(model, eqx.Module) and callable(model)):
        raise TypeError(f"model must be CosineMobility(), NeuralMobility() or a callable equinox module, not {model!r}")
    if not any(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(model)):
        raise ValueError("model has nothing to fit: its parameters must be floating arrays, not Python numbers")
    bound = _Pointwise(jax.tree.map(lambda a: jnp.asarray(a, float) if eqx.is_inexact_array(a) else a, model), grid)
    require_positive("the mobility that model starts with (end it in softplus or exp)", bound())
    return bound


def fitted_model(bound: AbstractMap) -> eqx.Module | None:
    """The user's own module with its fitted parameters, as NumPy arrays."""
    if not isinstance(bound, _Pointwise):
        return None
    return jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_inexact_array(leaf) else leaf, bound.module)
