"""Restating a game without units, so that no tolerance or step depends on them."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ._game import Game, mean_density, soft_terminal
from ._grid import Grid


class Units(eqx.Module):
    """The scales that make a game's mean density, longest side and horizon 1, and a given `mobility` too."""

    game: Game
    mobility: Scalar

    @staticmethod
    def around(game: Game, mobility: Float[Array, "*shape"]) -> "Units":
        return Units(game, jax.lax.stop_gradient(jnp.exp(jnp.mean(jnp.log(mobility)))))

    @property
    def density(self) -> Scalar:
        return jax.lax.stop_gradient(jnp.asarray(mean_density(self.game)))

    @property
    def target(self) -> Scalar:
        return jax.lax.stop_gradient(jnp.mean(self.game.target))

    @property
    def flux(self) -> Scalar:
        return self.density * (longest_side(self.game.grid) / self.game.grid.horizon)

    @property
    def value(self) -> Scalar:
        """Twice the cost of crossing the box within the horizon."""
        return longest_side(self.game.grid) ** 2 / self.game.grid.horizon / self.mobility

    def value_offset(self, left: Array) -> Array:
        """What rescaling the densities inside the logarithms takes off the value function, with the time `left`."""
        game, density = self.game, self.density
        return jnp.log(density) * game.entropy * left + soft_terminal(game) * jnp.log(density / self.target)

    def plain_game(self) -> Game:
        game, grid = self.game, self.game.grid
        box = [(0.0, (high - low) / longest_side(grid)) for low, high in grid.bounds]
        rate, hard = grid.horizon / self.value, jnp.isinf(game.terminal)
        return Game(
            dataclasses.replace(grid, bounds=box, horizon=1.0),
            game.initial / self.density,
            game.target / self.target,
            game.entropy * rate,
            jnp.where(hard, jnp.inf, soft_terminal(game) / self.value),
            potential=None if game.potential is None else game.potential * rate,
            walls=game.walls,
            congestion=game.congestion * self.density * rate,
            source=None if game.source is None else game.source * (grid.horizon / self.density),
            diffusion=None if game.diffusion is None else game.diffusion * (grid.horizon / longest_side(grid) ** 2),
        )


def longest_side(grid: Grid) -> float:
    return max(high - low for low, high in grid.bounds)
