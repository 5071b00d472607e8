"""What the data cannot tell apart.

Multiplying the mobility by any factor, while dividing every cost by it, changes no density. If the unknowns can do
both, one of them must be held. So must the constant of a map that only adds to a price. Any other ambiguity
depends on the data, and shows in the posterior.
"""

import itertools
from typing import Any

import numpy as np

from ..game._game import Game, by_term, form_of, terms_of
from ..terms._base import AbstractTerm
from ..terms._form import Form
from ..terms._parameters import MAP, MAPS, Parameter, with_leaves
from ._components import AnySpread

_DENSITIES = 0.2, 0.5, 0.9, 1.4, 2.1, 3.0  # Of the mean. What an agent pays at these stands for a term.
_NUDGE, _EXACT = 1e-4, 1e-6  # Relative: for central differences, and what their error leaves of a cost.
_UNTOLD = 0.5  # The deviation of a logarithm from which a level counts as not found: a factor of 5 between its bounds.
_TIED = 0.9  # The correlation from which another is the cause.


def _paid(term: AbstractTerm, whole: Form) -> np.ndarray:
    found = np.stack([term._prices(whole.grid, share * float(whole.mean_density)) for share in _DENSITIES], -1)
    return np.where(np.isfinite(found), found, 0)


def level_is_free(game: Game, name: str, multiplied: bool, unit: float) -> bool:
    """Whether a constant in this map of a formula changes what all agents pay alike, and so moves nobody."""
    ((term, each),) = [(term, each) for term, own in by_term(game) for each in own if each.name == name]
    if each.kind(game.grid) not in (MAP, MAPS) or not term._adds(game.grid).formulas:
        return False
    whole, moved = form_of(game), each.value * np.e if multiplied else each.value + unit
    change = (_paid(with_leaves(term, {each.place: moved}), whole) - _paid(term, whole)).reshape(
        game.grid.steps + 1, -1
    )
    return bool(np.ptp(change, axis=1).max() < _EXACT * np.abs(change).max())


def _scalable(term: AbstractTerm, sought: list[Parameter], whole: Form) -> bool:
    """Whether these parameters can change what an agent pays by a common factor, to first order."""

    def column(each: Parameter, direction: Any) -> np.ndarray:
        nudge = _NUDGE * direction * np.where(np.isfinite(each.value) & (each.value != 0), each.value, 0)
        high, low = (_paid(with_leaves(term, {each.place: each.value + sign * nudge}), whole) for sign in (1, -1))
        return (high - low) / (2 * _NUDGE)

    fields, columns = [], [_paid(term, whole)]
    if not columns[0].any():
        return True
    for each in sought:
        if each.kind(whole.grid) in (MAP, MAPS):
            fields.append(column(each, np.random.default_rng(0).uniform(1, 2, np.shape(each.value))))
        else:
            columns += [column(each, unit.reshape(np.shape(each.value))) for unit in np.eye(np.size(each.value))]
    size, left = np.linalg.norm(columns[0]), np.stack(columns, -1)
    if fields:  # A map can do in each cell what that cell needs.
        left -= (maps := np.stack(fields, -1)) @ (np.linalg.pinv(maps, _EXACT) @ left)
    left = (left - (not whole.open) * left.mean(tuple(range(1, left.ndim - 1)), keepdims=True)).reshape(
        -1, len(columns)
    )
    best = np.linalg.lstsq(left[:, 1:], left[:, 0])[0]
    return bool(np.linalg.norm(left[:, 1:] @ best - left[:, 0]) <= _EXACT * size)


def scale_is_free(game: Game, names: list[str]) -> bool:
    """Whether no cost of `game` sets the scale of the mobility, when these are unknown."""
    whole, held = form_of(game), {type(term) for term in terms_of(game)}
    terms = [(term, [each for each in own if each.name in names]) for term, own in by_term(game) if type(term) in held]
    if any(term._pull(whole) for term, sought in terms if not sought):
        return False
    return all(_scalable(term, sought, whole) for term, sought in terms if sought)


def untold(spreads: dict[str, AnySpread]) -> list[str]:
    """A sentence for each pair of unknowns whose levels the data leave to the priors, and for each that is alone so."""
    levels = {name: spread.level for name, spread in spreads.items() if np.linalg.norm(spread.level) > _UNTOLD}
    signs = {name: level / np.linalg.norm(level) for name, level in levels.items()}
    pairs = [(a, b) for a, b in itertools.combinations(signs, 2) if abs(signs[a] @ signs[b]) > _TIED]
    found = [f"The data cannot tell {a} from {b}: the priors fix their scale, so read the intervals." for a, b in pairs]
    alone = [name for name in levels if not any(name in pair for pair in pairs)]
    return found + [f"The data say little of the size of {' or of '.join(alone)}."] * bool(alone)
