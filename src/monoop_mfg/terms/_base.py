"""What a term is."""

import re
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..problem._checks import concrete
from ..problem._grid import Grid
from ._convexity import require_convex
from ._form import Cost, Form
from ._formula import Formula, slope_of


class AbstractTerm(eqx.Module):
    """One part of a game. To write your own, give it fields and define `running_cost`, `final_cost` or both.

    Each acts on the density entry by entry, is convex in it, and is written in JAX and in the game's own units. It may
    have kinks, and may be infinite above some density. Every floating field is a parameter: gradients reach it,
    and `invert` can seek it as `"class_name.field"`. One that has the grid's shape is a map, and follows the game to
    other grids. So does one with a map for each step.

    >>> import numpy as np, monoop_mfg as mfg
    >>> class Pressure(mfg.terms.AbstractTerm):
    ...     stiffness: float = mfg.terms.parameter(positive=True)
    ...     def running_cost(self, density):
    ...         return self.stiffness * density**3
    >>> game = mfg.Game(mfg.Grid((8,), steps=4), np.arange(8.0), terms=[Pressure(0.01)])
    >>> float(game.terms[0].stiffness)
    0.01
    """

    _advice: ClassVar[str] = ""  # How this term can keep a solve from ending, and what to do about it.

    def running_cost(self, density: Float[Array, "steps *shape"]) -> Float[Array, "steps *shape"] | None:
        """What the crowd pays for each unit of volume and of time. An agent pays its derivative."""
        return None

    def final_cost(self, density: Float[Array, "*shape"]) -> Float[Array, "*shape"] | None:
        """What the crowd pays for each unit of volume at the end."""
        return None

    @property
    def _name(self) -> str:
        return re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", type(self).__name__).lower().strip("_")

    def _adds(self, grid: Grid) -> Form:
        """Its share of the game. A term that has a closed form, or is no cost, overrides this."""
        kind, name = type(self), type(self).__name__
        running = Formula.trace(name, kind.running_cost, self, (grid.steps, *grid.shape))
        final = Formula.trace(name, kind.final_cost, self, grid.shape)
        if running is None and final is None:
            raise TypeError(f"{name} adds nothing to the game: define its running_cost or its final_cost")
        running, final = (Cost(formulas=() if each is None else (each,)) for each in (running, final))
        return Form(grid, running=running, final=final)

    def _code(self, grid: Grid) -> tuple[Formula, ...]:
        """What a user wrote of it, which no file can hold."""
        return self._adds(grid).formulas

    def _require_alone(self) -> None:
        """Refuse values that are within their ranges, but of which it could make nothing."""

    def _warn(self, crossing: float) -> None:
        """Of a likely mistake that shows only beside `crossing`, an agent's cost of crossing the box."""

    def _check(self, whole: Form) -> None:
        """Refuse what does not suit the `whole` game, any part of which may be traced."""
        own, grid = self._adds(whole.grid), whole.grid
        if concrete(own, whole.start, whole.gain, whole.most):
            for cost, shape in ((own.running, (grid.steps, *grid.shape)), (own.final, grid.shape)):
                for formula in cost.formulas:
                    require_convex(type(self).__name__, formula, shape, whole)

    def _check_beside(self, forms: Sequence[Form]) -> None:
        """The same for the games of all populations that are solved together."""

    def _restated(self, whole: Form) -> dict[str, Any]:
        """Values for its fields that mean the same, and that its checks accept after a fit has changed the `whole`."""
        return {}

    def _prices(self, grid: Grid, density: float) -> np.ndarray:
        """What an agent pays in each cell amid this density: in each step, times the horizon, and at the end.

        A term whose cost is of another kind gives something in proportion to it.
        """

        def price(cost: Cost, shape: tuple[int, ...]) -> np.ndarray:
            found = np.zeros(shape) + cost.price(density, np.log(density))
            return found + sum(np.asarray(slope_of(each, jnp.full(shape, density))) for each in cost.formulas)

        own = self._adds(grid)
        running, final = price(own.running, (grid.steps, *grid.shape)), price(own.final, grid.shape)
        return np.concatenate([running * grid.horizon, final[None]])

    def _pull(self, whole: Form) -> float:
        """By about how much it makes one agent's cost differ: from place to place, and with the density."""
        own, grid, density = self._adds(whole.grid), whole.grid, float(whole.mean_density)
        space = tuple(range(-grid.ndim, 0))

        def size(cost: Cost) -> float:
            uneven = np.std(cost.linear, space).mean() if np.ndim(cost.linear) else 0.0
            return float(cost.logarithmic + uneven + np.mean(cost.quadratic) * density)

        if not own.formulas:  # What all pay alike moves nobody, unless they can leave or multiply.
            level = np.mean(own.running.linear) * grid.horizon + np.mean(own.final.linear)
            level += own.fee + own.final.logarithmic * np.log(density)
            return size(own.running) * grid.horizon + size(own.final) + float(abs(level)) * whole.open
        low, high = (np.ma.masked_invalid(self._prices(grid, share * density)) for share in (0.5, 1.5))
        sizes = np.ma.filled((high - low).mean(space), 0) + np.ma.filled(low.std(space), 0)
        return float(sizes[:-1].mean() + sizes[-1])


class AbstractKeyword(AbstractTerm):
    """A term whose fields are keywords and attributes of `Game`. A game holds it unless the first is `None`."""

    @property
    def _name(self) -> str:
        return ""
