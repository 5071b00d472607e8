"""Choosing a game's terms from its film: add the one with most evidence, fit again, and drop what is not needed."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..inverse._fit import Fit
from ..methods._gauss_newton import GaussNewton
from ..methods._state import LINEAR, Problem, State
from ._evidence import Evidence, Regression, is_map, support

_DECISIVE = 10.0  # The gain that earns a term its place. Terms that are absent reach up to 6, by the grid's error.
_FOUND = 0.25  # The deviation of a strength's logarithm below which it is four deviations from 0.
_GROSS = 2.0  # In noise levels: residuals that a better map alone will not remove.
_TELLING = 0.3  # The share of such residuals' squares that a term must explain, to be tried before the fit is at rest.


@dataclasses.dataclass(eq=False)
class _Lookout:
    """Screens the `candidates` while a fit runs: when it is far off, when it first comes to rest, and at its end.

    Attributes:
        mass: Weighs the cells.
        noise: The film's, relative to its mean density.
        held: The maps that the fit has, and whose `support` is wanted at its end.
    """

    candidates: Sequence[str]
    held: Sequence[str]
    mass: np.ndarray
    noise: float
    found: dict[str, Evidence] = dataclasses.field(default_factory=dict)
    supports: dict[str, float] = dataclasses.field(default_factory=dict)
    best: str | None = None
    rested: bool = False

    def _screen(self, regression: Regression, least: float, *, maps: bool) -> None:
        """Numbers come first, since a map can mimic each of them, and also detail that the mobility still lacks."""
        self.found = {name: regression.evidence(name, self.mass) for name in self.candidates if not is_map(name)}
        if maps and not any(each.gain > least for each in self.found.values()):
            self.found |= {name: regression.evidence(name, self.mass) for name in filter(is_map, self.candidates)}
        if any(each.gain > least for each in self.found.values()):
            decisive = [name for name, each in self.found.items() if each.gain > min(least, _DECISIVE)]
            self.best = max(decisive, key=lambda name: (not is_map(name), self.found[name].gain))

    def look(self, state: State, problem: Problem, *, last: bool) -> None:
        state, gross = state.but(size=len(state.curvature)), state.dispersion > 2 * (_GROSS * self.noise) ** 2
        resting = state.moved < LINEAR and not state.cooling and (state.corrections or not problem.correct)
        self.supports = {name: support(state, problem, name) for name in self.held if last}
        if not self.candidates:
            return
        if last or (resting and not self.rested):
            # Residuals that are gross are correlated by the very term that is sought, which must not count against it.
            heat, self.rested = state.temperature * (1 if gross else state.inflation), True
            self._screen(Regression(state, problem, heat), _DECISIVE, maps=last)
        elif gross and state.round == 2:  # Later a wrong game's map runs wild, and no straight line leads back.
            least = _TELLING / 2 * state.point.residuals.entries
            self._screen(Regression(state, problem, state.dispersion), least, maps=True)


class _Watched(GaussNewton):
    """It stops as soon as another term is called for."""

    lookout: Any = eqx.field(kw_only=True, static=True)

    def _problem(self, *parts: Any) -> Problem:
        return dataclasses.replace(super()._problem(*parts), jacobians={})

    def _ending(self, before: State, after: State, problem: Problem) -> tuple[bool, str] | None:
        found = super()._ending(before, after, problem)
        self.lookout.look(after, problem, last=found is not None)
        return (False, f"stopped to try {self.lookout.best}") if self.lookout.best else found


def _vagueness(fit: Fit, name: str) -> float:
    """The deviation of a number's logarithm. A cost may be known only in its product with the mobility."""
    own, mobility = fit._spreads[name].level, fit._spreads["mobility"].level if "mobility" in fit._spreads else 0
    return float(min(np.linalg.norm(own), np.linalg.norm(own + mobility)))


def _needless(fit: Fit, terms: Sequence[str], supports: dict[str, float]) -> str | None:
    vague = {name: _vagueness(fit, name) for name in terms if not is_map(name)}
    found = [name for name in sorted(vague, key=vague.__getitem__, reverse=True) if vague[name] > _FOUND]
    return next(iter([name for name, gain in supports.items() if gain < _DECISIVE] + found), None)


def choose_terms(
    fitted: Callable[[Sequence[str], GaussNewton], Fit],
    candidates: Sequence[str],
    begun: Sequence[str],
    mass: np.ndarray,
    noise: float,
) -> tuple[Fit, list[str], dict[str, Evidence]]:
    """The last fit, its terms, and the evidence for those never tried. Each enters at most once, so the search ends."""
    terms, untried = list(begun), [name for name in candidates if name not in begun]
    while True:
        lookout = _Lookout(untried, list(filter(is_map, terms)), mass, noise)
        fit = fitted(terms, _Watched(lookout=lookout))
        if name := lookout.best:
            terms, untried = [*terms, name], [other for other in untried if other != name]
        elif name := _needless(fit, terms, lookout.supports):
            terms.remove(name)
        else:
            return fit, terms, lookout.found
