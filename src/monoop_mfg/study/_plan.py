"""The way of every study: choose the game, fit it, and gather what speaks against the map."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.scenes._scene import Scene
from ..game._game import SPECS, by_term, form_of
from ..inverse._fit import Fit
from ..inverse._invert import invert
from . import _verdict
from ._result import Study

_SHARED = 0.5  # The share of the posterior variance that stands for errors which both halves make alike.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Findings:
    """
    Attributes:
        fit: The final one.
        weights: Of the cells, in the common factor that the intervals leave out. With `None` they keep it.
        halves: Fits to two halves of the data, if there are such.
        fields: Further ones of the `Study`.
    """

    fit: Fit
    doubts: Sequence[str]
    notes: Sequence[str]
    weights: np.ndarray | None = None
    halves: Sequence[Fit] = ()
    fields: dict[str, Any] = dataclasses.field(default_factory=dict)


def _weights_of_costs(fit: Fit) -> list[str]:
    """The fitted numbers that are inversely proportional to the mobility's common factor."""
    whole = form_of(game := fit.fitted_game())
    names = [
        each.name
        for term, own in by_term(game)
        for each in own
        if each.name in fit._spreads and each.name in SPECS and term._pull(whole)
    ]
    return [name for name in names if name not in fit._added and not fit._deviations[name].ndim]


def with_relative_spread(fit: Fit, halves: Sequence[Fit], weights: np.ndarray | None) -> Fit:
    """With the uncertainty of the map's ratios alone, scaled to what two halves' difference shows.

    The weight of a cost then has that of its product with the map.
    """
    if weights is None or "mobility" not in fit._spreads or fit.mobility.shape != weights.shape:
        return fit
    spread = fit._spreads["mobility"].shifted(-(level := fit._spreads["mobility"].mean(weights)))
    if halves:
        gap = _verdict.centred(np.log(halves[0].mobility / halves[1].mobility), weights) / 2
        ratio = np.average((gap / spread.deviation()) ** 2, weights=weights)
        spread = spread.scaled(float(np.sqrt(_SHARED + ratio)))
    spreads = {"mobility": spread} | {name: fit._spreads[name].shifted(level) for name in _weights_of_costs(fit)}
    deviations = {name: each.deviation().reshape(fit._deviations[name].shape) for name, each in spreads.items()}
    return dataclasses.replace(fit, _spreads=fit._spreads | spreads, _deviations=fit._deviations | deviations)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AbstractPlan(abc.ABC):
    """A study whose input has been checked. With no `unknown`, it chooses what to seek."""

    scenes: list[Scene]
    unknown: Any = None
    mobility: Any = None

    @abc.abstractmethod
    def _findings(self, checkpoint: Any, progress: bool) -> Findings: ...

    def _fitted(self, scenes: Sequence[Scene], **options: Any) -> Fit:
        return invert([scene.game for scene in scenes], [scene.observations for scene in scenes], **options)

    def run(self, checkpoint: Any, progress: bool) -> Study:
        fit = (found := self._findings(checkpoint, progress)).fit
        misfit = [f"the game does not fit: {doubt}" for doubt in fit.doubts]
        return Study(
            fit=with_relative_spread(fit, found.halves, found.weights),
            scenes=self.scenes,
            doubts=tuple(dict.fromkeys([*found.doubts, *misfit, *["the fit did not converge"] * (not fit.converged)])),
            diffusion=float(fit.fitted_game().diffusion or 0),
            notes=tuple(found.notes),
            **found.fields,
        )
