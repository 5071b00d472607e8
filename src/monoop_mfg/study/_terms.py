"""Choosing a game's terms from its film: add the one with most evidence, fit again, and drop what is not needed."""

from collections.abc import Callable, Sequence

import numpy as np

from ..inverse._fit import Fit
from ..methods._gauss_newton import GaussNewton
from ._evidence import is_map
from ._lookout import DECISIVE, Lookout, Watched

_FOUND = 0.25  # The deviation of a strength's logarithm below which it is four deviations from 0.


def _vagueness(fit: Fit, name: str) -> float:
    """The deviation of a number's logarithm. A cost may be known only in its product with the mobility."""
    own, mobility = fit._spreads[name].level, fit._spreads["mobility"].level if "mobility" in fit._spreads else 0
    return float(min(np.linalg.norm(own), np.linalg.norm(own + mobility)))


def _needless(fit: Fit, terms: Sequence[str], supports: dict[str, float]) -> str | None:
    vague = {name: _vagueness(fit, name) for name in terms if not is_map(name)}
    found = [name for name in sorted(vague, key=vague.__getitem__, reverse=True) if vague[name] > _FOUND]
    return next(iter([name for name, gain in supports.items() if gain < DECISIVE] + found), None)


def choose_terms(
    fitted: Callable[[Sequence[str], GaussNewton], Fit],
    candidates: Sequence[str],
    begun: Sequence[str],
    noise: float,
    is_blank: Callable[[Fit], bool],
    smooth: bool,
) -> tuple[Fit, list[str], Lookout]:
    """The last fit, its terms, and what was seen of the others. Each enters at most once, so the search ends.

    A film that `is_blank` of any travel gets no trial that the screening did not call for: it would be long, and vain.
    If the map is `smooth` and the residuals show edges, the search ends at once.
    """
    terms, tried, finished = list(begun), set(begun), {}

    def watched(further: Sequence[str] = (), to_beat: float = np.inf) -> tuple[Fit, Lookout]:
        held, untried = [*terms, *further], [name for name in candidates if name not in {*tried, *further}]
        if (key := frozenset(held)) in finished:
            return finished[key]
        lookout = Lookout(untried, list(filter(is_map, held)), noise, to_beat, smooth)
        found = fitted(held, Watched(lookout=lookout)), lookout
        return found if lookout.stops else finished.setdefault(key, found)

    def entering(name: str, to_beat: float) -> tuple[list[str], Fit, Lookout]:
        """A map can mimic the numbers, and hide them from a screening. So they are fitted on trial in its place."""
        if not (is_map(name) and (numbers := [each for each in candidates if each not in tried and not is_map(each)])):
            return [name], *watched([name], to_beat)
        fit, lookout = watched(numbers, to_beat)
        return ([name], *watched([name])) if lookout.stops else (numbers, fit, lookout)

    fit, lookout = watched()
    while True:
        names = []
        if lookout.lined:
            return fit, terms, lookout
        if lookout.best:
            names, fit, lookout = entering(lookout.best, lookout.unrefined)
        elif name := terms[-1] if lookout.futile else not lookout.wild and _needless(fit, terms, lookout.supports):
            terms.remove(name)
            fit, lookout = watched()
        elif (names := [name for name in lookout.unsure if name not in tried]) and not is_blank(fit):
            fit, lookout = watched(names)
        else:
            return fit, terms, lookout
        terms, tried = [*terms, *names], {*tried, *names}
