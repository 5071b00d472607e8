"""Terms in a file, which holds their numbers but no code."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .. import terms as library
from ..game._game import Game, with_terms
from ..problem._grid import Grid
from ..terms._base import AbstractTerm
from ..terms._form import Form
from ..terms._parameters import parameters_of, with_leaves

_DENSITIES = np.geomspace(0.01, 10, 7)  # Of the initial peak. What an agent pays at these tells two formulas apart.
_ALIKE = 1e-6  # Relative. Room for another machine's rounding, and for constants in float32.


class Record(AbstractTerm):
    """A saved term. One that had a formula stays a record until its code is given.

    Attributes:
        kind: The name of its class.
        sample: Some prices under its formulas. It is empty if it has none.
        arrays: Its parameters.
    """

    kind: str = eqx.field(static=True)
    sample: tuple[float, ...] = eqx.field(static=True, converter=tuple)
    arrays: dict[str, Any]

    def _adds(self, grid: Grid) -> Form:
        raise ValueError(
            f"this game has a term {self.kind}, whose code a file cannot hold: pass one to load(path, terms=[...])"
        )


def sample_of(term: AbstractTerm, game: Game) -> list[float]:
    with jax.enable_x64(True):
        if not term._code(game.grid):
            return []
        prices = np.stack([term._prices(game.grid, share * float(np.max(game.initial) or 1)) for share in _DENSITIES])
    prices = np.where(np.isfinite(prices), prices, 0).reshape(len(prices), -1)
    return (prices @ np.linspace(1, 2, prices.shape[1])).tolist()


def record_of(term: AbstractTerm, game: Game) -> Record:
    if isinstance(term, Record):
        return term
    fields = {each.name or dataclasses.fields(term)[0].name: each.value for each in parameters_of(term, "")}
    return Record(type(term).__name__, sample_of(term, game), {name: np.asarray(a) for name, a in fields.items()})


def with_records(game: Game, records: list[Record]) -> Game:
    """With each term that has no formula built anew."""

    def built(record: Record) -> AbstractTerm:
        if not record.sample and record.kind not in library.__all__:
            raise ValueError(f"there is no term {record.kind}")
        return record if record.sample else getattr(library, record.kind)(**record.arrays)

    return with_terms(game, map(built, records))


def _revived(record: Record, term: AbstractTerm, game: Game) -> AbstractTerm | None:
    own = parameters_of(term, "")
    if type(term).__name__ != record.kind or {each.name for each in own} != set(record.arrays):
        return None
    found = with_leaves(term, {each.place: record.arrays[each.name] for each in own})
    try:
        return found if np.allclose(sample_of(found, game), record.sample, _ALIKE, 0) else None
    except (TypeError, ValueError):  # The saved arrays do not suit this code.
        return None


def with_code(games: list[Game], terms: tuple[AbstractTerm, ...]) -> list[Game]:
    """Put each of `terms` in the place of the records that it reproduces."""
    games = list(games)
    for term in terms:
        used = any(type(own) is type(term) and not record_of(own, game).sample for game in games for own in game.terms)
        for index, game in enumerate(games):
            found = [isinstance(own, Record) and _revived(own, term, game) for own in game.terms]
            games[index] = with_terms(game, [new or old for new, old in zip(found, game.terms, strict=True)])
            used = used or any(found)
        if not used:
            raise ValueError(
                f"the {type(term).__name__} in terms does not have the fields and the costs of any saved term"
            )
    return games
