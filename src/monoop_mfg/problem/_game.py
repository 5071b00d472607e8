"""A potential mean-field game."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ._checks import Field, as_field, concrete, require_nonnegative, require_positive, require_shape
from ._grid import Grid


class Game(eqx.Module):
    """A population that starts at `initial` and is drawn to `target`.

    For a mobility `c`, its equilibrium minimises the integral over space and time of
    `|flux|² / (2 c density) + entropy * density * log(density)`, plus `terminal * KL(final density | target)`,
    while mass is conserved and stays in the box.

    Attributes:
        grid: The grid.
        initial: The density at time 0. It may have empty cells.
        target: A positive density. Only its shape matters, not its mass.
        entropy: How much agents dislike company. It may be 0.
        terminal: How strongly the target attracts.
    """

    grid: Grid
    initial: Field
    target: Field
    entropy: Field
    terminal: Field

    def __init__(self, grid: Grid, initial: Any, target: Any, entropy: Any = 0.01, terminal: Any = 0.1) -> None:
        self.grid = grid
        self.initial, self.target = as_field("initial", initial), as_field("target", target)
        self.entropy, self.terminal = as_field("entropy", entropy), as_field("terminal", terminal)

    def __check_init__(self) -> None:
        if not isinstance(self.grid, Grid):
            raise TypeError(f"grid must be a Grid, not {type(self.grid).__name__}")
        require_shape("initial", self.initial, self.grid.shape)
        require_shape("target", self.target, self.grid.shape)
        require_shape("entropy", self.entropy, (), "a single number's shape")
        require_shape("terminal", self.terminal, (), "a single number's shape")
        require_nonnegative("initial", self.initial)
        if concrete(self.initial) and not np.any(self.initial):
            raise ValueError("initial has no mass: it is zero in every cell")
        require_positive("target", self.target)
        require_nonnegative("entropy", self.entropy)
        require_positive("terminal", self.terminal)


def as_mobility(game: Game, mobility: Any) -> Field:
    """Check a mobility against its game. One number stands for a constant map."""
    if not isinstance(game, Game):
        raise TypeError(f"game must be a Game, not {type(game).__name__}")
    field = as_field("mobility", mobility)
    if field.ndim:
        require_shape("mobility", field, game.grid.shape)
    require_positive("mobility", field)
    return (np if concrete(field) else jnp).broadcast_to(field, game.grid.shape)
