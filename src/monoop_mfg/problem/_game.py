"""A potential mean-field game."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from ._checks import Field, as_field, concrete, require, require_nonnegative, require_positive, require_shape
from ._grid import Grid
from ._reach import require_reachable, rooms


class Game(eqx.Module):
    """A population that starts at `initial` and is drawn to `target`.

    For a mobility `c`, its equilibrium minimises the integral over space and time of
    `|flux|² / (2 c density) + entropy * density * log(density) + potential * density + congestion * density² / 2`,
    plus `terminal * KL(final density | target)`, while mass stays in the box and out of the walls, and only
    the `source` adds or removes any: `d density / dt + div flux = diffusion * laplacian(density) + source`.
    `dataclasses.replace(game, terminal=2.0)` makes a changed copy.

    Attributes:
        grid: The grid.
        initial: The density at time 0. It may have empty cells, and must be empty in the walls.
        target: The density that attracts. No mass ends in its empty cells. Only its shape matters, unless
            `terminal` is infinite: then its mass must be that of `initial` plus what the source adds.
        entropy: How much agents dislike company. It may be 0.
        terminal: How strongly the target attracts. With `math.inf` the final density is the target.
        potential: An agent's cost per unit of time in each cell, or `None`.
        walls: True in the cells that no mass enters, or `None`.
        congestion: An agent's cost per unit of time and of the density around it.
        source: The density gained in a unit of time, with shape `(steps, *shape)`, or `None`. Where it is negative,
            mass must be brought to be removed. It must be 0 in the walls.
        diffusion: How fast agents wander: each coordinate gains a variance of twice this in a unit of time.
            A game without any holds `None`.
    """

    grid: Grid
    initial: Field
    target: Field
    entropy: Field
    terminal: Field
    potential: Field | None
    walls: Field | None
    congestion: Field
    source: Field | None
    diffusion: Field | None

    def __init__(
        self,
        grid: Grid,
        initial: Any,
        target: Any,
        entropy: Any = 0.01,
        terminal: Any = 0.1,
        *,
        potential: Any = None,
        walls: Any = None,
        congestion: Any = 0.0,
        source: Any = None,
        diffusion: Any = None,
    ) -> None:
        self.grid = grid
        self.initial, self.target = as_field("initial", initial), as_field("target", target)
        self.entropy, self.terminal = as_field("entropy", entropy), as_field("terminal", terminal)
        self.potential = None if potential is None else as_field("potential", potential)
        self.congestion = as_field("congestion", congestion)
        self.source = None if source is None else as_field("source", source)
        if diffusion is not None:
            require_shape("diffusion", diffusion := as_field("diffusion", diffusion), (), "a single number's shape")
            require_nonnegative("diffusion", diffusion)
        self.diffusion = None if concrete(diffusion) and not diffusion else diffusion
        if walls is not None:
            walls = as_field("walls", walls)
            require("walls", walls, lambda w: (w == 0) | (w == 1), "True or False")
        self.walls = None if walls is None else walls.astype(bool)

    def __check_init__(self) -> None:
        if not isinstance(self.grid, Grid):
            raise TypeError(f"grid must be a Grid, not {type(self.grid).__name__}")
        for name in ("initial", "target", "potential", "walls"):
            if getattr(self, name) is not None:
                require_shape(name, getattr(self, name), self.grid.shape)
        for name in ("entropy", "terminal", "congestion"):
            require_shape(name, getattr(self, name), (), "a single number's shape")
        for name in ("initial", "target", "entropy", "congestion"):
            require_nonnegative(name, getattr(self, name))
        if self.source is not None:
            require_shape("source", self.source, (self.grid.steps, *self.grid.shape), "a map for each step, so shape")
            require("source", self.source, np.isfinite, "finite")
        for name in ("initial", "target") if self.source is None else ("target",):
            if concrete(getattr(self, name)) and not np.any(getattr(self, name)):
                raise ValueError(f"{name} has no mass: it is zero in every cell")
        require("terminal", self.terminal, lambda weight: weight > 0, "positive")
        if self.potential is not None:
            require("potential", self.potential, np.isfinite, "finite (use walls for cells that must stay empty)")
        if concrete(self.initial, self.target, self.terminal, self.walls, self.source):
            gains = None if self.source is None else self.source * self.grid.time_step
            room = rooms(self.walls, self.grid)
            require_reachable(self.initial, gains, self.target, room, hard=bool(np.isinf(self.terminal)))


def totals(game: Game) -> Any:
    """The sum of the density over the cells, on each slice."""
    xp = np if concrete(game.initial, game.source) else jnp
    first = xp.sum(game.initial)
    if game.source is None:
        return xp.full(game.grid.steps + 1, first)
    gains = xp.cumsum(xp.sum(xp.reshape(game.source, (game.grid.steps, -1)), 1)) * game.grid.time_step
    return first + xp.pad(gains, (1, 0))


def mean_density(game: Game) -> Any:
    """Over space and time."""
    return game.initial.mean() if game.source is None else totals(game).mean() / game.initial.size


def soft_terminal(game: Game) -> Scalar:
    """The weight of the terminal cost. A hard terminal is a constraint, and has none."""
    return jnp.where(jnp.isinf(game.terminal), 0, game.terminal)


def as_mobility(game: Game, mobility: Any) -> Field:
    """Check a mobility against its game. One number stands for a constant map."""
    if not isinstance(game, Game):
        raise TypeError(f"game must be a Game, not {type(game).__name__}")
    field = as_field("mobility", mobility)
    if field.ndim:
        require_shape("mobility", field, game.grid.shape)
    require_positive("mobility", field)
    return (np if concrete(field) else jnp).broadcast_to(field, game.grid.shape)
