"""Trying further terms one after another, on even ground and beside the map, and keeping what predicts better."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..inverse._fit import Fit
from ..methods._state import NoStart
from ._guess import FLAT, Guess, Term
from ._verdict import beats, disagree

_FOUND = 0.5  # The deviation of a number's logarithm below which it is known to a factor of about two.


class Trial(NamedTuple):
    """
    Attributes:
        error: That on data which the fit has not seen.
        fits: One for each half of the agents, or that of a film.
        figures: Fields of the `Study`.
        helpful: The terms that were kept, or that at least gained on even ground.
    """

    guess: Guess
    error: float
    fits: Sequence[Fit] = ()
    figures: dict[str, Any] = {}  # noqa: RUF012
    doubts: Sequence[str] = ()
    helpful: Sequence[str] = ()


def _is_found(term: Term, fits: Sequence[Fit]) -> bool:
    """Whether the data tell its numbers. If not, its gain is chance."""
    return all(own < _FOUND for fit in fits for name in term.unknown if not (own := fit._deviations[name]).ndim)


def try_further(
    best: Trial, constant: float, wanted: Iterable[Sequence[Term]], trial: Callable[[Guess], Trial]
) -> tuple[Trial, list[str]]:
    """The best trial, and what each term gained. A model that the user chose is never given up for even ground.

    Of a term's variants, the best on even ground goes on. No data could tell a map beside a current that is free too.
    """
    notes, helpful, model = [], [], best.guess.model

    def attempt(model: Any, term: Term) -> Trial:
        guess = best.guess._replace(model=model, terms=(*best.guess.terms, term))
        try:
            return trial(guess)
        except (NoStart, ValueError) as error:
            notes.append(f"Could not try {term.name}: {str(error).partition(':')[0]}")
            return Trial(guess, np.inf)

    for variants in wanted:
        even = min((attempt(FLAT, term) for term in variants), key=lambda each: each.error)
        if not np.isfinite(even.error):
            continue
        term, free = even.guess.terms[-1], model is None
        full = Trial(even.guess, np.inf) if free and term.name == "drift" else attempt(model, term)
        said = f"{even.error:.3g} on even ground" + f", and {full.error:.3g} beside a map" * bool(full.fits)
        said = f"{term.name}: the error is {said}, against {best.error:.3g} without it"
        gains = beats(even.error, constant)
        # A map on which the halves disagree gains only by undoing each half's own lumps.
        rival = best.error if disagree(full.figures.get("agreement", 1.0)) else min(best.error, full.error)
        if kept := free and gains and not beats(rival, even.error):
            best, constant = even, even.error
        elif kept := beats(full.error, best.error) and _is_found(term, full.fits):
            best = full
        helpful += [term.name] * bool(kept or gains)
        notes.append(f"{'Kept' if kept else 'Tried'} {said}")
    return best._replace(helpful=helpful), list(dict.fromkeys(notes))
