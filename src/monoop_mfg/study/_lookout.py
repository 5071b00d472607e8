"""Watching a film's fit for the terms that it lacks, so that no time goes to the rounds of a wrong game."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
import scipy.special

from ..likelihood._likelihood import Likelihood, Point
from ..methods._gauss_newton import GaussNewton
from ..methods._state import LINEAR, Problem, State
from ..problem._resample import blurred
from ..unknowns._unknowns import Unknowns
from ._evidence import Evidence, Regression, is_map, support

DECISIVE = 10.0  # The gain that earns a map its place.
_PROMISING = 6.0  # That which earns a number a fit. Absent ones reach about so much, by the grid's error.
_EARLY = 2  # The rounds after which a fit is screened on its way. Later a wrong game's map runs wild.
_TELLING = 0.15, 0.3  # The share of the excess that a number, or a map, must explain to enter then.
_CLEAR = 100.0  # The gain that it needs too, since that is not yet discounted for the residuals' correlation.
_HELPFUL = 0.01  # The share of a wrong game's squared residuals that a new term must remove, for its fit to go on.
_WILD = 1e4  # The contrast of a map that leaves gross residuals, at which a study gives up. Solves only get slower.
_CURVED = 2.0  # Two maps trade off along a curved valley, so their errors are up to so many times the linearised ones.
_LINED = 0.15  # The share of the excess that lies in fixed, fine lines if the map has edges. Other causes leave 0.09.
_DISTINCT = 1.3  # The least factor by which those lines must exceed what noise draws.
# Squared residuals, in the noise's variance:
_EXCESS = 1.1  # those that call for an early screening, since the grid's error alone leaves about so much;
_WRONG = 1.5  # those that show a wrong game, if they remain after the map was refined;
_GROSS = 4.0  # and those that show one even before. In smaller ones, a map's own detail passes for a potential.


@dataclasses.dataclass(eq=False)
class Lookout:
    """Screens the `candidates` while a fit runs: on its way, at each rest, and at its end.

    Attributes:
        held: The maps that the fit has, and whose `support` is wanted at its end.
        noise: The film's, relative to its mean density.
        to_beat: What was `unrefined` without the newest term.
        unrefined: The mean square residual when the map first stood still, if that was far above the noise.
        rested: The fit's size when it last came to rest.
        smooth: Whether its map has no edges, and could be given them.
        lined: Whether its residuals call for that.
        wild: Whether its map ran wild, and still does not explain the film.
    """

    candidates: Sequence[str]
    held: Sequence[str]
    noise: float
    to_beat: float
    smooth: bool = False
    lined: bool = False
    found: dict[str, Evidence] = dataclasses.field(default_factory=dict)
    supports: dict[str, float] = dataclasses.field(default_factory=dict)
    best: str | None = None
    unrefined: float = np.inf
    rested: int = 0
    wild: bool = False

    @property
    def futile(self) -> bool:
        return (1 - _HELPFUL) * self.to_beat <= self.unrefined < np.inf

    @property
    def stops(self) -> bool:
        return bool(self.best) or self.futile or self.wild or self.lined

    @property
    def unsure(self) -> list[str]:
        """The candidates that only a fit can rule out. If a map is held they had one, before it entered."""
        return [name for name, each in self.found.items() if each.unsure and not (self.held or self.wild)]

    def _ratio(self, point: Point) -> float:
        """Of the squared residuals to the noise's variance."""
        return point.residuals.heat / (2 * self.noise**2 or point.residuals.heat or 1)

    def is_wild(self, unknowns: Unknowns, point: Point) -> bool:
        mobility = unknowns.values(point.fields)["mobility"] if "mobility" in unknowns.names else 1.0
        return bool(self._ratio(point) > _GROSS and np.max(mobility) > _WILD * np.min(mobility))

    def _shows_lines(self, point: Point, likelihood: Likelihood) -> bool:
        """The density jumps at an edge, and always in one place. Summed with alternating signs, only noise is left."""
        sums, periodic = np.zeros(3), likelihood.games[0].grid.periodic
        for slopes in likelihood.each(lambda index: [likelihood.slopes(index, point)]):
            maps = (np.tensordot(sign ** np.arange(len(slopes[0])), slopes[0], 1) for sign in (1, -1))
            fine = [np.sum((own - blurred(own, 1.0, periodic)) ** 2) / len(slopes[0]) for own in maps]
            sums += [*fine, np.sum(slopes[0] ** 2)]
        (lasting, noise, whole), excess = sums, 1 - 1 / max(self._ratio(point), 1)
        return bool(lasting > _DISTINCT * noise and lasting - noise > _LINED * excess * whole)

    def _screen(self, regression: Regression, least: Sequence[float]) -> None:
        """`least` is the gain that a number needs, and then that of a map, if any is tried: it can mimic each."""
        self.found = {}
        for maps, bar in enumerate(least):
            own = {name: regression.evidence(name) for name in self.candidates if is_map(name) == maps}
            self.found |= own
            if passed := [name for name, each in own.items() if each.gain > bar]:
                self.best = max(passed, key=lambda name: own[name].gain)
                return

    def look(self, state: State, problem: Problem, *, last: bool) -> None:
        state, residuals = state.as_fitted(), state.point.residuals
        self.supports = {name: support(state, problem, name) for name in self.held if last}
        heat, corrected = residuals.heat, state.corrections or not problem.correct
        ratio, refined = self._ratio(state.point), last or state.size > state.basis.first_size
        if ratio > _WRONG and self.unrefined == np.inf and state.moved < LINEAR and not state.cooling:
            self.unrefined = heat
        self.wild = not last and self.is_wild(problem.likelihood.unknowns, state.point)
        self.lined = self.smooth and not residuals.accurate and self._shows_lines(state.point, problem.likelihood)
        if self.futile or self.lined or not self.candidates:
            return
        if state.basis.sharp and ratio < _GROSS:  # The grid's error at an edge passes for a little of any term.
            return
        resting = state.moved < LINEAR and corrected and not state.cooling
        if last or (resting and state.size > self.rested):
            # A wrong game's residuals are correlated by the very term that is sought, which must not count against it.
            inflation, self.rested = 1 if ratio > (_WRONG if refined else _GROSS) else state.inflation, state.size
            self._screen(
                Regression(state, problem, state.temperature * inflation), [_PROMISING, DECISIVE][: 1 + refined]
            )
        elif state.round <= _EARLY and ratio > _EXCESS and not state.basis.sharp:
            excess = (1 - 1 / ratio) * residuals.entries / 2
            maps = self.wild or (ratio > _GROSS and state.round == _EARLY)
            least = [max(share * excess, _CLEAR) for share in _TELLING[: 1 + maps]]
            self._screen(Regression(state, problem, heat), least)


class Watched(GaussNewton):
    """It stops as soon as other terms are called for."""

    lookout: Any = eqx.field(kw_only=True, static=True)

    def _problem(self, *parts: Any) -> Problem:
        problem = super()._problem(*parts)
        wild = functools.partial(self.lookout.is_wild, problem.likelihood.unknowns)
        return dataclasses.replace(problem, jacobians={}, hopeless=wild)

    def _errors(self, state: State, known: np.ndarray) -> np.ndarray:
        """A term that was left out may still be there, at even odds before the film was seen."""
        found = [each for each in self.lookout.found.values() if each.moves.shape[1] == state.size]
        errors = np.vstack([known, *(np.sqrt(scipy.special.expit(each.gain)) * each.moves for each in found)])
        return _CURVED * errors if self.lookout.held else errors

    def _ending(self, before: State, after: State, problem: Problem) -> tuple[bool, str] | None:
        found = super()._ending(before, after, problem)
        self.lookout.look(after, problem, last=found is not None)
        if self.lookout.best or self.lookout.futile or self.lookout.lined:
            return False, "stopped to try another game or model"
        if self.lookout.wild:
            return False, "given up: the map runs wild, and still does not explain the film"
        return found
