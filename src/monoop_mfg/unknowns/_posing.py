"""From rows of fields without units to the game and the mobility that they stand for."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..game._game import Game, form_of, parameters, with_values
from ..problem._checks import Field, library
from ..problem._grid import Grid
from ..problem._resample import cell_means
from ..terms._form import Form
from ..terms._parameters import MAP, MAPS
from ._denoise import latent_of, softened


class Sought(NamedTuple):
    """One parameter. A map takes a row, or one for each step. Each entry of anything else takes a constant row.

    Attributes:
        multiplied: Whether the rows are a logarithm by whose exponential its starting value is multiplied,
            or else are added to that value.
        outside: As in its `Spec`.
        soft: Whether they are added to a density's latent field, so that it stays positive.
    """

    name: str
    kind: str | None
    shape: tuple[int, ...]
    multiplied: bool
    outside: bool
    soft: bool = False

    @property
    def rows(self) -> int:
        return {MAP: 1, MAPS: (*self.shape, 0)[0]}.get(self.kind or "", math.prod(self.shape))

    def change(self, rows: Field, grid: Grid) -> Field:
        if self.kind == MAP:
            return rows[0]
        if self.kind != MAPS:
            return rows.reshape(len(rows), -1).mean(1).reshape(self.shape)
        overlaps = cell_means(np.eye(len(rows)), (grid.steps,), 2).T
        return rows if len(rows) == grid.steps else library(rows).tensordot(overlaps, rows, 1)


class Posing(eqx.Module):
    """All that compiled code needs to know of the unknowns of one game.

    Attributes:
        code: Tells the game's formulas from those that the same functions gave with other closures.
        mobility: The known map, or else the constant at which the search starts.
        levels: For each that is sought, the value of its rows at the start.
        units: What a row's unit is worth, for those that are added.
        softness: In the same units, for those that are soft.
    """

    sought: tuple[Sought, ...] = eqx.field(static=True)
    code: tuple[str, ...] = eqx.field(static=True)
    mobility: Field
    levels: Field
    units: Field
    softness: Field

    def values(self, game: Game, fields: Field) -> dict[str, Any]:
        """The mobility, and all else that is sought, in the units of `game`, which holds their starting values."""
        starts, xp, first = parameters(game), library(self, game, fields), 0
        values: dict[str, Any] = {"mobility": xp.asarray(self.mobility)}
        for k, each in enumerate(self.sought):
            change = each.change(fields[first : (first := first + each.rows)], game.grid) - self.levels[k]
            if each.outside and (closed := form_of(game).closed) is not None:
                change = xp.where(closed, 0, change)
            start = values[each.name] if each.name == "mobility" else starts[each.name].value
            if each.multiplied:  # What is infinite stays so, and gives no NaN to a derivative.
                values[each.name] = start * xp.exp(xp.where(xp.isinf(start), 0, change))
            elif each.soft:
                latent = latent_of(xp.where(start > 0, start / self.units[k], 1), self.softness[k]) + change
                values[each.name] = xp.where(start > 0, self.units[k] * softened(latent, self.softness[k]), 0)
            else:
                values[each.name] = start + self.units[k] * change
        return values

    def pose(self, game: Game, fields: Field) -> tuple[Form, Field]:
        mobility = (values := self.values(game, fields)).pop("mobility")
        return form_of(with_values(game, values)), mobility
