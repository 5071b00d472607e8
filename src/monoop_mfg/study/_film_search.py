"""Choosing a film's model of the map, each with the terms that it needs."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..inverse._fit import Fit
from ..methods._gauss_newton import GaussNewton
from ..storage._checkpoint import begun_in
from ..unknowns._models import PiecewiseMobility
from . import _ground
from ._guess import Guess
from ._lookout import Lookout
from ._terms import choose_terms


class Chosen(NamedTuple):
    """The `terms` are the candidates that it needs, and the `lookout` has what was seen of the others."""

    guess: Guess
    fit: Fit
    terms: list[str]
    lookout: Lookout
    notes: Sequence[str] = ()


@dataclasses.dataclass
class FilmSearch:
    """Its fits share one checkpoint, and it resumes with the model and the terms of the fit that wrote that."""

    fitted: Callable[..., Fit]
    asked: Sequence[str]
    candidates: Sequence[str]
    noise: float
    is_blank: Callable[[Fit], bool]
    checkpoint: Any

    def __post_init__(self) -> None:
        self._begun, self._is_first = begun_in(self.checkpoint), True

    def _fit(self, model: Any, terms: Sequence[str], method: GaussNewton) -> Fit:
        if not self._is_first and self.checkpoint is not None:  # It is that of the fit before, which is done with.
            Path(self.checkpoint).unlink(missing_ok=True)
        self._is_first = False
        return self.fitted(Guess(model, [*self.asked, *terms]), method=method, checkpoint=self.checkpoint)

    def with_model(self, model: Any, *, smooth: bool = False) -> Chosen:
        held = [name for name in self.candidates if name in self._begun.unknown and self._is_first]
        fit, terms, lookout = choose_terms(
            lambda *given: self._fit(model, *given), self.candidates, held, self.noise, self.is_blank, smooth
        )
        return Chosen(Guess(model, [*self.asked, *terms]), fit, terms, lookout)

    def with_any_edges(self) -> Chosen:
        if self._begun.earlier:
            return self.with_model(None)
        at_edges = self._begun.model == PiecewiseMobility.__name__
        if not at_edges and not (found := self.with_model(None, smooth=True)).lookout.lined:
            return found
        if _ground.has_edges((found := self.with_model(PiecewiseMobility())).fit):
            return found._replace(notes=["Kept edges in the map, since the density jumps along fixed lines"])
        return self.with_model(None)._replace(notes=["Tried edges in the map, but none formed"])
