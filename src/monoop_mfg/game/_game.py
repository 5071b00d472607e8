"""A mean-field game."""

import collections
import copy
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..problem._checks import Field, concrete, is_floating, library
from ..problem._grid import Grid
from ..terms._base import AbstractKeyword, AbstractTerm
from ..terms._form import Form, total
from ..terms._keywords import KEYWORDS
from ..terms._parameters import MAP, MAPS, NUMBER, POSITIVE, Parameter, Spec, parameters_of, spec_of, with_leaves

_FIELDS = {kind: [field.name for field in dataclasses.fields(kind)] for kind in KEYWORDS}
SPECS: dict[str, Any] = {name: spec_of(kind, name) for kind, names in _FIELDS.items() for name in names}
MOBILITY = Spec(shapes=(MAP, MAPS, NUMBER), range=POSITIVE, positive=True)
_NEEDED = ("initial", "entropy", "terminal", "congestion")


class Game(eqx.Module):
    """A population that starts at `initial`, and the sum of what it pays on its way.

    For a mobility `c`, its equilibrium minimises the integral over space and time of
    `|flux|² / (2 c density) + entropy * density * log(density) + potential * density + congestion * density² / 2`,
    plus `terminal * KL(final density | target)`, plus its further `terms`. Mass stays in the box and out of the walls,
    and without `Growth` or `Exits` it follows `d density / dt + div flux = diffusion * laplacian(density) + source`.
    `dataclasses.replace(game, terminal=2.0)` makes a changed copy.

    Attributes:
        grid: The grid.
        initial: The density at time 0. It may have empty cells, and must be empty in the walls.
        target: The density that attracts, or `None`. No mass ends in its empty cells. Without `Growth` or `Exits` only
            its shape matters, and if `terminal` is infinite its mass must be that of `initial` plus the source's.
        entropy: How much agents dislike company. It may be 0.
        terminal: How strongly the target attracts. With `math.inf` the final density is the target.
        potential: An agent's cost per unit of time in each cell, or `None`. With shape `(steps, *shape)` it changes
            from step to step.
        walls: True in the cells that no mass enters, or `None`.
        congestion: An agent's cost per unit of time and of the density around it.
        source: The density gained in a unit of time, with shape `(steps, *shape)`, or `None`. Where it is negative,
            mass must be brought to be removed. It must be 0 in the walls.
        diffusion: How fast agents wander: each coordinate gains a variance of twice this in a unit of time.
            A game without any holds `None`.
        terms: Whatever else it has, from `monoop_mfg.terms` or of your own.
    """

    grid: Grid
    initial: Field
    target: Field | None
    entropy: Field
    terminal: Field
    potential: Field | None
    walls: Field | None
    congestion: Field
    source: Field | None
    diffusion: Field | None
    terms: tuple[AbstractTerm, ...]

    def __init__(
        self,
        grid: Grid,
        initial: Any,
        target: Any = None,
        entropy: Any = 0.01,
        terminal: Any = 0.1,
        *,
        potential: Any = None,
        walls: Any = None,
        congestion: Any = 0.0,
        source: Any = None,
        diffusion: Any = None,
        terms: Any = (),
    ) -> None:
        given = dict(initial=initial, target=target, entropy=entropy, terminal=terminal, potential=potential)
        given |= dict(walls=walls, congestion=congestion, source=source, diffusion=diffusion)
        for name, value in given.items():
            setattr(self, name, None if value is None and name not in _NEEDED else SPECS[name].convert(name, value))
        self.grid, self.terms = grid, as_terms(terms)

    def __check_init__(self) -> None:
        if not isinstance(self.grid, Grid):
            raise TypeError(f"grid must be a Grid, not {type(self.grid).__name__}")
        for each in parameters(self).values():
            if each.value is not None:
                each.check(self.grid)
        for term in _all_terms(self):
            term._require_alone()
        whole = form_of(self)
        for term in terms_of(self):
            term._check(whole)


def as_terms(terms: Any) -> tuple[AbstractTerm, ...]:
    for term in (found := tuple(terms) if isinstance(terms, list | tuple) else (terms,)):
        if not isinstance(term, AbstractTerm):
            advice = "wrap a function of the density in terms.Local" if callable(term) else "see monoop_mfg.terms"
            raise TypeError(f"terms must be a list of terms, but holds {type(term).__name__}: {advice}")
    return found


def _unchecked(module: Any, fields: dict[str, Any]) -> Any:
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def _on_host(leaf: Any) -> Any:
    """Under a caller's `jit`, whatever is computed from a concrete JAX array is traced, and so hidden from checks."""
    plain = isinstance(leaf, jax.Array) and (is_floating(leaf) or leaf.dtype == bool)
    return np.asarray(leaf) if plain and concrete(leaf) else leaf


def _all_terms(game: Game) -> list[AbstractTerm]:
    """Also the keywords that it leaves out."""
    own = [(object.__new__(kind), {n: _on_host(getattr(game, n)) for n in names}) for kind, names in _FIELDS.items()]
    return [*(_unchecked(*pair) for pair in own), *jax.tree.map(_on_host, game.terms)]


def _held(term: AbstractTerm) -> bool:
    return not isinstance(term, AbstractKeyword) or getattr(term, _FIELDS[type(term)][0]) is not None


def terms_of(game: Game) -> list[AbstractTerm]:
    return list(filter(_held, _all_terms(game)))


def by_term(game: Game) -> list[tuple[AbstractTerm, list[Parameter]]]:
    """Each term, held or not, with its parameters. The second term of one kind is `name_2`, and so on."""
    seen, found = collections.Counter(), []
    for term in _all_terms(game):
        seen[name := term._name] += 1
        found.append((term, parameters_of(term, f"{name}_{seen[name]}" if name and seen[name] > 1 else name)))
    return found


def parameters(game: Game) -> dict[str, Parameter]:
    return {each.name: each for _, own in by_term(game) for each in own}


def with_values(game: Game, values: dict[str, Any], grid: Grid | None = None) -> Game:
    """`game` with other values for the parameters of these names. Nothing is checked."""
    changes = {name: value for name, value in values.items() if name in SPECS}
    if len(changes) < len(values):
        changes["terms"] = tuple(
            with_leaves(term, {each.place: values[each.name] for each in own if each.name in values})
            for term, own in by_term(game)[len(KEYWORDS) :]
        )
    return _unchecked(copy.copy(game), changes | {"grid": grid or game.grid})


def with_terms(game: Game, terms: Any) -> Game:
    """Nothing is checked."""
    return _unchecked(copy.copy(game), {"terms": tuple(terms)})


def form_of(game: Game | Form) -> Form:
    """The sum of its terms. What is concrete is added up in NumPy, in the precision that it was given in."""
    return game if isinstance(game, Form) else total(term._adds(game.grid) for term in terms_of(game))


def restated(game: Game) -> Game:
    """The same game, with whatever is only a matter of form set right."""
    whole = form_of(game)
    return with_values(game, {name: value for term in terms_of(game) for name, value in term._restated(whole).items()})


def checked_form(game: Game) -> Form:
    """It starts from NaN if a traced parameter, which no check has seen, is out of its range."""
    form = form_of(game)
    if concrete(game):
        return form
    valid = [each.valid() for each in parameters(game).values() if not concrete(each.value)]
    return form._replace(start=jnp.where(jnp.array(valid, bool).all(), form.start, np.nan))


def in_float64(game: Game) -> Game:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float) if eqx.is_inexact_array(leaf) else leaf, game)


def as_mobility(game: Game | Form, mobility: Any) -> Field:
    """Check a mobility against its game. One number stands for a constant map."""
    if not isinstance(game, Game | Form):
        raise TypeError(f"game must be a Game, not {type(game).__name__}")
    field = MOBILITY.convert("mobility", mobility)
    Parameter("mobility", MOBILITY, field, 0, True).check(game.grid)
    return field if field.ndim else library(field).broadcast_to(field, game.grid.shape)
