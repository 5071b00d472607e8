"""What a fit looks for, as one stack of maps without units: its `fields`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..game._company import meet
from ..game._game import (
    MOBILITY,
    SPECS,
    Game,
    as_mobility,
    by_term,
    form_of,
    in_float64,
    parameters,
    restated,
    terms_of,
    with_values,
)
from ..problem._observations import Observations
from ..terms._parameters import MAP, MAPS, NUMBER, Parameter, Scales, shapes_on
from ..terms._reach import rooms
from ._ambiguity import level_is_free, scale_is_free
from ._asked import Unknown, resolve
from ._components import mixing_of
from ._denoise import Denoised
from ._ends import filmed
from ._posing import Posing, Sought
from ._scales import scales_of, typical_mobility

NAMES = ("mobility", *(name for name, spec in SPECS.items() if spec.range is not None))  # Those of any game.


def key_of(name: str, game: int | None) -> str:
    return name if game is None else f"{name}/{game}"


class Block(NamedTuple):
    """The rows of one unknown: for all games, or for the one of this number.

    Attributes:
        level: Their value at the start.
        centred: Whether their mean stays at it.
        end: What a film shows of it, if it is an end that nobody asked for.
    """

    sought: Sought
    asked: Unknown
    game: int | None
    level: float
    unit: float
    centred: bool
    end: Denoised | None = None

    @property
    def key(self) -> str:
        return key_of(self.sought.name, self.game)


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """
    Attributes:
        games: They hold the values from which the search starts.
        mobility: The known map, or else the constant at which the search starts.
        floating: Whether the data cannot tell the mobility's scale, since no known cost sets it.
        opening: Whether the density at time 0 depends on the unknowns.
    """

    blocks: list[Block]
    games: list[Game]
    mobility: np.ndarray
    floating: bool
    opening: bool

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(block.sought.name for block in self.blocks if block.end is None))

    def filmed(self, index: int) -> list[str]:
        """The ends of this game that are known only from its film."""
        return [block.sought.name for block in self.blocks if block.end is not None and block.game == index]

    @functools.cached_property
    def asked_rows(self) -> int:
        """How many of the fields come before those of such ends."""
        return sum(block.sought.rows for block in self.blocks if block.end is None)

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        owners = [-1 if block.game is None else block.game for block in self.blocks]
        return np.repeat(owners, [block.sought.rows for block in self.blocks])

    def rows(self, index: int) -> np.ndarray:
        """Which of the fields this game depends on."""
        return self._own_rows(index) | self.meet

    def _own_rows(self, index: int) -> np.ndarray:
        return (self._owners < 0) | (self._owners == index)

    @functools.cached_property
    def meet(self) -> bool:
        """Whether the games are those of populations that do."""
        return meet(self.games)

    @functools.cached_property
    def posings(self) -> list[Posing]:
        def posing(index: int, game: Game) -> Posing:
            own = [block for block in self.blocks if block.game in (None, index)]
            code = tuple(formula.fingerprint() for term in terms_of(game) for formula in term._code(game.grid))
            numbers = [(block.level, block.unit, block.end.softness if block.end else 0) for block in own]
            levels, units, softness = np.array(numbers, float).reshape(-1, 3).T
            return Posing(tuple(block.sought for block in own), code, self.mobility, levels, units, softness)

        alone = [posing(*pair) for pair in enumerate(self.games)]
        if not self.meet:
            return alone
        each = [dataclasses.replace(own, rows=np.flatnonzero(self._own_rows(k))) for k, own in enumerate(alone)]
        pairs, places = tuple(zip(map(in_float64, self.games), each, strict=True)), np.arange(len(each))
        return [
            dataclasses.replace(own, others=pairs[:k] + pairs[k + 1 :], places=np.insert(np.delete(places, k), 0, k))
            for k, own in enumerate(each)
        ]

    def values(self, fields: np.ndarray) -> dict[str, np.ndarray]:
        """The mobility and each block's value, by its key."""
        found = {}
        for index, (game, posing) in enumerate(zip(self.games, self.posings, strict=True)):
            found["mobility"] = (own := posing.values(game, fields[self.rows(index)])).pop("mobility")
            fitted = parameters(restated(with_values(game, own)))
            mine = [block for block in self.blocks if block.game in (None, index) and block.sought.name in own]
            found |= {block.key: np.asarray(fitted[block.sought.name].value) for block in mine}
        return found


def _offered(games: list[Game]) -> list[str]:
    each = [p for game in games for p in parameters(game).values() if p.spec.range is not None or not p.spec.shapes]
    return list(dict.fromkeys(["mobility", *(p.name for p in each)]))


def _holders(asked: Unknown, games: list[Game]) -> list[tuple[int | None, Parameter, Game]]:
    """For each block of this unknown: the number of its game, and the parameter and the game that it starts from."""
    found = [(k, parameters(game).get(asked.name), game) for k, game in enumerate(games)]
    held: Any = [each for each in found if each[1] is not None]
    if not (held[0][1].spec.shared if asked.shared is None else asked.shared) and len(games) > 1:
        return held
    if len(held) < len(games):
        raise ValueError(f"not every game has {asked.name}: seek it by Unknown({asked.name!r}, shared=False)")
    return [(None, *held[0][1:])]


def _sought(asked: Unknown, given: Parameter, game: Game, sharing: list[Game], names: Sequence[str] = ()) -> Sought:
    spec, kind = given.spec, given.kind(game.grid)
    if asked.changing and not (kind in (MAP, MAPS) and MAPS in (spec.shapes or [MAPS])):
        raise ValueError(f"{asked.name} cannot change from step to step")
    kind = MAPS if asked.changing else kind
    if kind == MAPS and len({other.grid.steps for other in sharing}) > 1:
        raise ValueError(f"{asked.name} changes from step to step, so games that share it need the same steps")
    if kind not in (MAP, MAPS) and (asked.length or asked.smoothness):
        raise ValueError(f"{asked.name} is no map, so its prior has no length or smoothness")
    multiplied = kind == NUMBER and given.value != 0 if spec.positive is None else spec.positive
    shape = np.shape(given.value) if kind is None else shapes_on(game.grid, spec.rank)[kind]
    mixing = mixing_of(spec.rank, game.grid.ndim, traceless="mobility" in names)
    if spec.rank and not mixing:
        raise ValueError(f"in one dimension {asked.name} only multiplies the mobility, so they cannot both be sought")
    return Sought(asked.name, kind, shape, bool(multiplied), spec.outside, mixing=mixing)


def _start(sought: Sought, given: Parameter, scales: Scales, alone: bool) -> tuple[np.ndarray, float, float]:
    """The starting value, the level of its rows, and their unit. A film is `alone` if its ends are sought too."""
    size = given.spec.size and given.spec.size(scales)
    value = np.zeros(sought.shape) + (0 if given.spec.afresh or given.value is None else given.value)
    if not sought.multiplied:
        return np.asarray(value), 0.0, size or given.spec.share * float(np.sqrt(np.mean(value**2))) or 1.0
    value = np.asarray(value + size * (given.spec.bold if alone else 1) if size and not value.any() else value)
    if not (np.isfinite(value) & (value != 0)).any():
        held = "none" if given.value is None else f"{value.flat[0]:g}"
        raise ValueError(
            f"the search for {sought.name} starts from the game's, so that must be finite and not 0, but it has {held}"
        )
    return value, float(np.log(np.abs(value))) if sought.kind == NUMBER else 0.0, 1.0


def _shaping(game: Game, names: list[str]) -> list[Any]:
    """What the terms with these parameters add to it."""
    return [term._adds(game.grid) for term, own in by_term(game) if any(each.name in names for each in own)]


def _require_balance(game: Game, names: list[str]) -> None:
    whole = form_of(game)
    masses = any(part is not None for own in _shaping(game, names) for part in (own.start, own.gain, own.goal))
    if masses and whole.bound and whole.ease is None and rooms(whole.closed, game.grid).max() > 1:
        raise ValueError(
            "the walls close off several regions, each of whose masses a binding target fixes, so the ends and the "
            "source cannot be sought: give terminal a finite weight, or fit each region as a game of its own"
        )


def _mobility_block(asked: Unknown, games: list[Game], level: float, floating: bool) -> Block:
    if asked != Unknown("mobility", shared=asked.shared or None, changing=asked.changing):
        raise ValueError("all games share the mobility, and its prior is that of the model: see CosineMobility")
    given = Parameter("mobility", MOBILITY, None, 0, True)
    return Block(_sought(asked, given, games[0], games), asked, None, level, 1.0, floating)


def _end_block(name: str, index: int, end: Denoised) -> Block:
    sought = Sought(name, MAP, end.density.shape, multiplied=False, outside=False, soft=True)
    return Block(sought, Unknown(name), index, 0.0, end.unit, False, end)


def make_unknowns(games: list[Game], unknown: Any, mobility: Any, films: Sequence[Observations] = ()) -> Unknowns:
    """The ends that the games took from their `films` are sought too."""
    asked = resolve(unknown, _offered(games))
    names = [each.name for each in asked]
    if "mobility" in names and mobility is not None:
        raise ValueError("mobility is both given and unknown: leave it out of unknown, or do not pass it")
    if "mobility" not in names and mobility is None:
        raise ValueError("mobility is neither given nor unknown: pass mobility=..., or add 'mobility' to unknown")
    plans = [
        (_sought(each, given, game, games if index is None else [], names), each, index, given)
        for each in asked
        if each.name != "mobility"
        for index, given, game in _holders(each, games)
    ]

    def started(values: list[Any]) -> list[Game]:
        pairs = list(zip(plans, values, strict=True))
        own = [
            {s.name: v for (s, _, index, _), v in pairs if v is not None and index in (None, k)}
            for k in range(len(games))
        ]
        return list(map(with_values, games, own))

    bare = started([np.zeros(sought.shape) if given.spec.afresh else None for sought, *_, given in plans])
    known = typical_mobility(bare) if mobility is None else [as_mobility(game, mobility) for game in games][0]  # noqa: RUF015
    scales = scales_of(bare, known := np.asarray(known, float))
    shown = [filmed(game, seen) for game, seen in zip(games, films, strict=False)]
    starts = [_start(sought, given, scales, any(shown)) for sought, *_, given in plans]
    games, blocks = started([value for value, *_ in starts]), []
    floating = mobility is None and all(scale_is_free(game, names) for game in games)
    blocks += [_mobility_block(asked[0], games, float(np.log(known)), floating)] if mobility is None else []
    for (sought, each, index, given), (_, level, unit) in zip(plans, starts, strict=True):
        centred = given.spec.centred or level_is_free(games[index or 0], sought.name, sought.multiplied, unit)
        closed = not any(form_of(game).open for game in (games if index is None else [games[index]]))
        blocks.append(Block(sought, each, index, level, unit, centred and closed))
    for game in games:
        _require_balance(game, names)
    for index, own in enumerate(shown):
        ends = {name: end for name, end in own.items() if name not in names}
        games[index] = with_values(games[index], {name: end.density for name, end in ends.items()})
        blocks += [_end_block(name, index, end) for name, end in ends.items()]
    names = [block.sought.name for block in blocks]
    opening = any(own.start is not None for game in games for own in _shaping(game, names))
    return Unknowns(blocks, games, known, floating, opening)
