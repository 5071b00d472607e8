"""A way to explain the data: a model of the map, and further terms that could show what passes for one."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import terms
from ..data.scenes._scene import Scene
from ..game._game import Game, form_of
from ..unknowns._asked import listed
from ..unknowns._models import CosineMobility

FLAT = CosineMobility(modes=1)
_POWERS = 1.0, 2.0  # Of crowding. A fit that sought the power could leave those at which the game is monotone.
_HEADROOM = 1.05  # Of a ceiling over the peak that was seen, so that the game's ends fit under it.
_DOOR = 0.2  # The share of the busiest cell's leavers from which a cell is an exit.
_WAITING = 10.0  # The cost of waiting over the entropy at first. Agents then hurry, and yet spread a little.
_EASE = 0.1  # At first, in units of 1 / (entropy horizon²): a tenth of the crowd is renewed.
_AIMLESS = {"target": None, "terminal": 1.0}  # Without a target, any finite weight will do.

Changes = Callable[[Sequence[Scene], Game], dict[str, Any]]  # From all scenes, for the game of one.


class Term(NamedTuple):
    """`changes` gives the new term as `terms`, and any keywords of the game that change with it."""

    name: str
    unknown: tuple[str, ...]
    changes: Changes


class Guess(NamedTuple):
    model: Any
    unknown: Any
    terms: tuple[Term, ...] = ()

    @property
    def sought(self) -> list[Any]:
        return [*listed(self.unknown), *(name for term in self.terms for name in term.unknown)]

    def posed(self, scenes: Sequence[Scene]) -> list[Scene]:
        def pose(game: Game) -> Game:
            for term in self.terms:
                changes = term.changes(scenes, game)
                game = dataclasses.replace(game, **changes | {"terms": [*game.terms, *changes["terms"]]})
            return game

        return [dataclasses.replace(scene, game=pose(scene.game)) for scene in scenes]


def seen_densities(scenes: Sequence[Scene]) -> np.ndarray:
    """All snapshots, with 0 where nothing was observed."""
    return np.concatenate([np.where(s.observations.mask, np.maximum(s.observations.densities, 0), 0) for s in scenes])


def _crowding(power: float) -> Term:
    def changes(scenes: Sequence[Scene], game: Game) -> dict[str, Any]:
        seen = seen_densities(scenes)
        return {"terms": [terms.Crowding(np.sum(seen**2) / seen.sum(), power)]}

    return Term("crowding", ("crowding.scale",), changes)


def _ceiling(scenes: Sequence[Scene], game: Game) -> dict[str, Any]:
    """It is not sought: below the peak of an end, the game would have no equilibrium."""
    ends = [end for scene in scenes for end in (scene.game.initial, scene.game.target) if end is not None]
    return {"terms": [terms.Ceiling(_HEADROOM * max(map(np.max, [seen_densities(scenes), *ends])))]}


def _growth(scenes: Sequence[Scene], game: Game) -> dict[str, Any]:
    horizon = np.mean([scene.game.grid.horizon for scene in scenes])
    return {"terms": [terms.Growth(_EASE / (game.entropy * horizon**2))]}


def _exits(scenes: Sequence[Scene], game: Game) -> dict[str, Any]:
    """Where agents were seen to leave, and then the game no longer says when. Else along the sides of the box."""
    grid, changes = game.grid, {}
    if game.source is not None and np.any(leavers := np.maximum(-np.asarray(game.source), 0).sum(0)):
        doors, changes = leavers > _DOOR * leavers.max(), _AIMLESS | {"source": np.maximum(game.source, 0)}
    else:
        inner = tuple(slice(None) if wraps else slice(1, -1) for wraps in grid.periodic)
        (doors := np.ones(grid.shape, bool))[inner] = False
    doors &= True if (closed := form_of(game).closed) is None else ~np.asarray(closed)
    waiting = np.full(grid.shape, _WAITING * game.entropy) + (0 if game.potential is None else game.potential)
    return changes | {"terms": [terms.Exits(doors)], "potential": waiting}


def _drift(scenes: Sequence[Scene], game: Game) -> dict[str, Any]:
    return {"terms": [terms.Drift(np.zeros((game.grid.ndim, *game.grid.shape)))]}


def carried_by(current: Callable[[Sequence[Scene]], np.ndarray]) -> Term:
    """Agents who only drift in the `current` of the scenes have no goal."""
    return Term("drift", (), lambda scenes, _: _AIMLESS | {"terms": [terms.Drift(current(scenes))]})


# Each term's variants. Beside exits the cost of waiting is the unit, so the entropy is sought.
FURTHER = {
    "drift": [Term("drift", ("drift",), _drift)],
    "crowding": list(map(_crowding, _POWERS)),
    "ceiling": [Term("ceiling", (), _ceiling)],
    "growth": [Term("growth", ("growth",), _growth)],
    "exits": [Term("exits", ("entropy",), _exits)],
}


def as_names(given: Any) -> tuple[str, ...] | None:
    """The further terms that a user wants tried, in the order in which they are."""
    if given is None:
        return None
    if wrong := [name for name in listed(given) if not isinstance(name, str) or name not in FURTHER]:
        raise ValueError(f"terms must name some of {tuple(FURTHER)}, not {wrong[0]!r}")
    return tuple(name for name in FURTHER if name in listed(given))
