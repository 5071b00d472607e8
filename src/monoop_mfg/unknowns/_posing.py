"""From rows of fields without units to the game and the mobility that they stand for."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..forward._company import Company
from ..game._game import Game, form_of, parameters, with_values
from ..problem._checks import Field, library
from ..problem._grid import Grid
from ..problem._resample import cell_means
from ..terms._form import Form
from ..terms._parameters import MAP, MAPS
from ._components import mixed
from ._denoise import latent_of, softened


class Sought(NamedTuple):
    """One parameter. A map takes a row, or one for each step. Each entry of anything else takes a constant row.

    Attributes:
        multiplied: Whether the rows are a logarithm by whose exponential its starting value is multiplied,
            or else are added to that value.
        outside: As in its `Spec`.
        soft: Whether they are added to a density's latent field, so that it stays positive.
        mixing: For a vector or a tensor, what each of its free components adds. Each has rows of its own.
    """

    name: str
    kind: str | None
    shape: tuple[int, ...]
    multiplied: bool
    outside: bool
    soft: bool = False
    mixing: tuple = ()

    @property
    def component(self) -> "Sought":
        """One of them. A number or a map is its own."""
        first, rank = int(self.kind == MAPS), np.ndim(self.mixing) - 1
        return self._replace(shape=self.shape[:first] + self.shape[first + rank :], mixing=())

    @property
    def rows(self) -> int:
        if self.mixing:
            return len(self.mixing) * self.component.rows
        return {MAP: 1, MAPS: (*self.shape, 0)[0]}.get(self.kind or "", math.prod(self.shape))

    def change(self, rows: Field, grid: Grid) -> Field:
        if self.mixing:
            parts = [self.component.change(own, grid) for own in library(rows).split(rows, len(self.mixing))]
            return mixed(np.array(self.mixing), parts, int(self.kind == MAPS))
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
        others: The games and the posings of the populations that it meets.
        rows: If there are such, which of the fields are its own.
        places: Where it and they stand in the user's list.
    """

    sought: tuple[Sought, ...] = eqx.field(static=True)
    code: tuple[str, ...] = eqx.field(static=True)
    mobility: Field
    levels: Field
    units: Field
    softness: Field
    others: tuple[tuple[Game, "Posing"], ...] = ()
    rows: Field | None = None
    places: Field | None = None

    def values(self, game: Game, fields: Field) -> dict[str, Any]:
        """The mobility, and all else that is sought, in the units of `game`, which holds their starting values."""
        starts, xp, first = parameters(game), library(self, game, fields), 0
        fields = fields if self.rows is None else xp.asarray(fields)[self.rows]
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

    def games(self, game: Game) -> list[Game]:
        return [game, *(other for other, _ in self.others)]

    def company(self, game: Game, fields: Field) -> Company:
        """With this game first."""
        posed = [posing.pose(own, fields) for own, posing in ((game, self), *self.others)]
        return Company(*zip(*posed, strict=True), places=self.places)
