"""What a game prescribes: densities that are pinned, and faces that are closed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..problem._game import Game, totals
from ._flow import Flow, along_time
from ._stencil import axes_of


def last_slice(game: Game) -> Array:
    return along_time(game.grid, np.arange(game.grid.steps) == game.grid.steps - 1)


def pins(game: Game, dtype: Any) -> tuple[Array, Array]:
    """Where the density is prescribed, and its value there: walls, a hard terminal, and the target's empty cells."""
    target, hard = jnp.asarray(game.target, dtype), jnp.isinf(game.terminal)
    pinned = last_slice(game) & (hard | (target == 0))
    value = target * jnp.asarray(totals(game)[-1] / jnp.sum(target), dtype)
    return (pinned, value) if game.walls is None else (pinned | game.walls, jnp.where(game.walls, 0, value))


def open_ways(game: Game) -> Flow:
    """False where mass would leave the box, or be in, enter or leave a wall. It broadcasts along time."""
    room = jnp.ones((1, *game.grid.shape), bool) if game.walls is None else ~jnp.asarray(game.walls)[None]
    axes = axes_of(game.grid)
    return Flow(room, tuple(room & a.following(room) for a in axes), tuple(room & a.previous(room) for a in axes))
