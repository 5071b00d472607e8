"""Choosing a game's terms from its film: add the one with most evidence, fit again, and drop what is not needed."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import scipy.special

from ..inverse._fit import Fit
from ..methods._gauss_newton import GaussNewton
from ..methods._state import LINEAR, Problem, State
from ..unknowns._spread import Spread
from ._evidence import Evidence, Regression, is_map, support

_DECISIVE = 10.0  # The gain that earns a map its place.
_PROMISING = 6.0  # That which earns a number a fit. Absent ones reach about so much, by the grid's error.
_FOUND = 0.25  # The deviation of a strength's logarithm below which it is four deviations from 0.
_EARLY = 2  # The rounds after which a fit is screened on its way. Later a wrong game's map runs wild.
# Squared residuals, in the noise's variance:
_EXCESS = 1.1  # those that call for such a screening, since the grid's error alone leaves about so much;
_WRONG = 1.5  # those that show a wrong game, if they remain after the map was refined;
_GROSS = 4.0  # and those that show one even before. In smaller ones, a map's own detail passes for a potential.
_TELLING = 0.15, 0.3  # The share of the excess that a number, or a map, must explain to enter early.
_HELPFUL = 0.01  # The share of a wrong game's squared residuals that a new term must remove, for its fit to go on.
_WILD = 1e4  # The contrast of a map that leaves gross residuals, at which a study gives up. Solves only get slower.
_CLEAR = 100.0  # The gain that it needs too, since that is not yet discounted for the residuals' correlation.


@dataclasses.dataclass(eq=False)
class _Lookout:
    """Screens the `candidates` while a fit runs: on its way, at each rest, and at its end.

    Attributes:
        held: The maps that the fit has, and whose `support` is wanted at its end.
        mass: Weighs the cells.
        noise: The film's, relative to its mean density.
        to_beat: What was `unrefined` without the newest term.
        unrefined: The mean square residual when the map first stood still, if that was far above the noise.
        rested: The fit's size when it last came to rest.
        wild: Whether its map ran wild, and still does not explain the film.
    """

    candidates: Sequence[str]
    held: Sequence[str]
    mass: np.ndarray
    noise: float
    to_beat: float
    found: dict[str, Evidence] = dataclasses.field(default_factory=dict)
    supports: dict[str, float] = dataclasses.field(default_factory=dict)
    best: str | None = None
    unrefined: float = np.inf
    rested: int = 0
    wild: bool = False

    @property
    def futile(self) -> bool:
        return (1 - _HELPFUL) * self.to_beat <= self.unrefined < np.inf

    def _screen(self, regression: Regression, least: Sequence[float]) -> None:
        """`least` is the gain that a number needs, and then that of a map, if any is tried: it can mimic each."""
        self.found = {}
        for maps, bar in enumerate(least):
            own = {name: regression.evidence(name, self.mass) for name in self.candidates if is_map(name) == maps}
            self.found |= own
            if passed := [name for name, each in own.items() if each.gain > bar]:
                self.best = max(passed, key=lambda name: own[name].gain)
                return

    def look(self, state: State, problem: Problem, *, last: bool) -> None:
        state, residuals = state.but(size=len(state.curvature)), state.point.residuals
        self.supports = {name: support(state, problem, name) for name in self.held if last}
        heat, corrected = residuals.square / residuals.entries, state.corrections or not problem.correct
        ratio, refined = heat / (2 * self.noise**2 or heat or 1), last or state.size > state.basis.first_size
        if ratio > _WRONG and self.unrefined == np.inf and state.moved < LINEAR and not state.cooling:
            self.unrefined = heat
        contrast = np.ptp(np.log(problem.likelihood.unknowns.values(state.point.fields)["mobility"]))
        gross = ratio > _GROSS
        self.wild = not last and state.round >= _EARLY and gross and contrast > np.log(_WILD)
        if self.futile or not self.candidates:
            return
        resting = state.moved < LINEAR and corrected and not state.cooling
        if last or (resting and state.size > self.rested):
            # A wrong game's residuals are correlated by the very term that is sought, which must not count against it.
            inflation, self.rested = 1 if ratio > (_WRONG if refined else _GROSS) else state.inflation, state.size
            self._screen(
                Regression(state, problem, state.temperature * inflation), [_PROMISING, _DECISIVE][: 1 + refined]
            )
        elif state.round <= _EARLY and ratio > _EXCESS:
            excess, maps = (1 - 1 / ratio) * residuals.entries / 2, gross and state.round == _EARLY
            least = [max(share * excess, _CLEAR) for share in _TELLING[: 1 + maps]]
            self._screen(Regression(state, problem, heat), least)


class _Watched(GaussNewton):
    """It stops as soon as other terms are called for."""

    lookout: Any = eqx.field(kw_only=True, static=True)

    def _problem(self, *parts: Any) -> Problem:
        return dataclasses.replace(super()._problem(*parts), jacobians={})

    def _spreads(self, state: State) -> list[Spread]:
        """A term that was left out may still be there, at even odds before the film was seen."""
        found = [each for each in self.lookout.found.values() if each.moves.shape[1] == state.size]
        return state.spreads(*(np.sqrt(scipy.special.expit(each.gain)) * each.moves for each in found))

    def _ending(self, before: State, after: State, problem: Problem) -> tuple[bool, str] | None:
        found = super()._ending(before, after, problem)
        self.lookout.look(after, problem, last=found is not None)
        if self.lookout.best or self.lookout.futile:
            return False, "stopped to try other terms"
        return (
            (False, "given up: the map runs wild, and still does not explain the film") if self.lookout.wild else found
        )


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
    """The last fit, its terms, and the evidence for those never tried. Each enters at most once, so the search ends.

    A map can mimic the numbers, and hide them from a screening. So before it enters they are fitted on trial.
    """
    terms, untried = list(begun), [name for name in candidates if name not in begun]
    to_beat, trial, rival = np.inf, [], None

    def entered(*names: str) -> tuple[list[str], list[str]]:
        return [*terms, *names], [name for name in untried if name not in names]

    while True:
        lookout = _Lookout([n for n in untried if n not in trial], list(filter(is_map, terms)), mass, noise, to_beat)
        fit, to_beat = fitted([*terms, *trial], _Watched(lookout=lookout)), np.inf
        if trial:
            failed = lookout.best or lookout.futile or lookout.wild
            (terms, untried), trial = entered(*([rival or ""] if failed else trial)), []
            if failed:
                continue
        if name := lookout.best:
            to_beat, trial = (
                lookout.unrefined,
                [each for each in untried if is_map(name) and not is_map(each)],
            )
            rival, (terms, untried) = name, entered(*[name] * (not trial))
        elif name := terms[-1] if lookout.futile else not lookout.wild and _needless(fit, terms, lookout.supports):
            terms.remove(name)
        else:
            return fit, terms, lookout.found
