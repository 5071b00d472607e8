"""Starting values that need no units."""

import numpy as np

from ..game._game import Game, form_of, terms_of
from ..problem._checks import Field
from ..problem._grid import longest_side
from ..terms._form import Form
from ..terms._parameters import Scales


def pull(game: Game) -> float:
    """The size of its costs, for one agent over the horizon."""
    whole = form_of(game)
    return sum(term._pull(whole) for term in terms_of(game))


def _crowd(form: Form) -> float:
    """The density around a typical agent at the start, but at least the mean."""
    return float(max(np.sum(np.square(form.start)) / (np.sum(form.start) or 1), form.mean_density))


def _speed(form: Form) -> float:
    """That of crossing the box once, and once more for each time that what is gained replaces the crowd."""
    renewed = 0 if form.gain is None else np.mean(np.abs(form.gain)) / 2 / form.mean_density
    return float(longest_side(form.grid) * (1 / form.grid.horizon + renewed))


def typical_mobility(games: list[Game]) -> float:
    """That at which the games' costs pull the crowd a good part of the way."""
    # A prescribed end does all the pulling, and the costs should only bend the way.
    pairs = [(game, form_of(game)) for game in games]
    pulls = [pull(game) * (10 if form.bound else 1) / _speed(form) ** 2 / form.grid.horizon for game, form in pairs]
    return 0.2 / float(np.mean(pulls)) if any(pulls) else 1.0


def scales_of(games: list[Game], mobility: Field) -> Scales:
    forms = list(map(form_of, games))
    return Scales(
        length=longest_side(games[0].grid),
        time=float(1 / np.mean([1 / form.grid.horizon for form in forms])),
        density=float(np.mean([form.mean_density for form in forms])),
        crowd=float(np.mean([_crowd(form) for form in forms])),
        rate=float(0.05 / np.mean([1 / _speed(form) for form in forms]) ** 2 / np.exp(np.log(mobility).mean())),
    )
