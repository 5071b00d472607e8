"""The games of populations that meet."""

from typing import Any

import numpy as np

from ..terms._form import Form
from ._game import Game, checked_form, form_of, terms_of


def meet(games: list[Game]) -> bool:
    return any(form_of(game).meeting is not None for game in games)


def forms_of_company(games: list[Any]) -> tuple[Form, ...]:
    """They are refused unless they are one game that stands alone, or those of all populations that meet."""
    if not games:
        raise ValueError("game is an empty list")
    for game in games:
        if not isinstance(game, Game):
            raise TypeError(f"game must be a Game, not {type(game).__name__}")
    forms, others = tuple(map(checked_form, games)), len(games) - 1
    if not others and forms[0].meeting is not None:
        raise ValueError("this game has a Meeting, but nobody to meet: pass a list of the games of all populations")
    for index, (game, form) in enumerate(zip(games, forms, strict=True) if others else ()):
        if form.meeting is None:
            raise ValueError(
                f"a list of games is for populations that meet, but game[{index}] has no terms.Meeting: "
                "give it one, which may cost 0, or solve it by itself"
            )
        if np.shape(form.meeting) not in ((), (others,)):
            raise ValueError(
                f"meeting in game[{index}] has {len(form.meeting)} entries, for {others} other populations"
            )
        if form.grid != forms[0].grid:
            raise ValueError(f"populations that meet need one grid, but game[{index}] has {game.grid}")
    for term in (term for game in games for term in terms_of(game) if others):
        term._check_beside(forms)
    return forms
