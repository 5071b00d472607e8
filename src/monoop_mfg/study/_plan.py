"""The way of every study: choose the game, fit it, and gather what speaks against the map."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.scenes._layers import placed
from ..data.scenes._scene import Scene
from ..game._game import parameters
from ..inverse._fit import Fit
from ..inverse._forecast import weights_of_costs
from ..inverse._invert import invert
from ..storage._saving import LEVEL
from ..unknowns._layers import PREFIX
from ..unknowns._spread import Spread
from . import _verdict
from ._guess import as_names
from ._result import Study

_WIDER = 1.25  # With this factor on the deviations, simulated agents' 90 % intervals cover 90 %.
_CLOSEST = 0.1  # The least share of the posterior's deviation by which two halves count as differing.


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


def with_relative_spread(fit: Fit, halves: Sequence[Fit], weights: np.ndarray | None) -> Fit:
    """With the uncertainty of the map's ratios alone, and the weight of a cost with that of its product with the map.

    The posterior takes all of the game's misfit for noise, and two halves' difference leaves out what both get wrong
    alike. So the deviations are scaled to the geometric mean of the two.
    """
    if weights is None or "mobility" not in fit._spreads or fit.mobility.shape != weights.shape:
        return fit
    spread = fit._spreads["mobility"].shifted(-(level := fit._spreads["mobility"].mean(weights)))
    factor, layers = 1.0, [PREFIX + name for name in fit.coefficients]
    if halves and spread.deviation().all():
        gap = _verdict.centred(np.log(halves[0].mobility / halves[1].mobility), weights) / 2
        factor = _WIDER * max(_verdict.size(gap / spread.deviation(), weights), _CLOSEST) ** 0.5
    spreads = {"mobility": spread.scaled(factor)} | {
        name: fit._spreads[name].shifted(level) for name in weights_of_costs(fit)
    }
    spreads |= {key: fit._spreads[key].scaled(max(factor, 1.0)) for key in layers}
    deviations = {name: each.deviation().reshape(fit._deviations[name].shape) for name, each in spreads.items()}
    spreads[LEVEL] = Spread.of(level[:, None], (False,))
    return dataclasses.replace(fit, _spreads=fit._spreads | spreads, _deviations=fit._deviations | deviations)


def _coefficient(fit: Fit, name: str) -> str:
    value, (low, high) = fit.coefficients[name], fit._interval(PREFIX + name, 0.9)
    effect = "no clear effect" if low < 0 < high else f"each unit multiplies the mobility by {np.exp(value):.4g}"
    return f"Coefficient of {name}: {value:.3g}, with the 90 % interval {low:.3g} to {high:.3g} ({effect})"


def _slowing(fit: Fit) -> list[str]:
    if "crowding.scale" not in fit._deviations or fit._deviations["crowding.scale"].ndim:
        return []
    own, (low, high) = parameters(fit.fitted_game()), fit.interval(0.9, of="crowding.scale")
    cost = f"(1 + density / {own['crowding.scale'].value:.3g})^{own['crowding.power'].value:.3g}"
    return [f"Crowding: moving costs {cost} times as much. At that power the scale is {low:.3g} to {high:.3g} (90 %)"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class AbstractPlan(abc.ABC):
    """A study whose input has been checked. It chooses what is left as `None`."""

    scenes: list[Scene]
    unknown: Any = None
    mobility: Any = None
    model: Any = None
    terms: Any = None
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.model is not None and self.mobility is not None:
            raise ValueError("a model or layers describe the mobility that is sought, so it must not be given")
        model, notes = placed(self.model, self.scenes[0])
        for name, value in dict(model=model, notes=[*self.notes, *notes], terms=as_names(self.terms)).items():
            object.__setattr__(self, name, value)

    @abc.abstractmethod
    def _findings(self, checkpoint: Any, progress: bool) -> Findings: ...

    def _fitted(self, scenes: Sequence[Scene], **options: Any) -> Fit:
        return invert([scene.game for scene in scenes], [scene.observations for scene in scenes], **options)

    def run(self, checkpoint: Any, progress: bool) -> Study:
        fit = (found := self._findings(checkpoint, progress)).fit
        misfit = [f"the game does not fit: {doubt}" for doubt in fit.doubts]
        fit = with_relative_spread(fit, found.halves, found.weights)
        return Study(
            fit=fit,
            scenes=self.scenes,
            doubts=tuple(dict.fromkeys([*found.doubts, *misfit, *["the fit did not converge"] * (not fit.converged)])),
            diffusion=float(fit.fitted_game().diffusion or 0),
            notes=(
                *map(functools.partial(_coefficient, fit), fit.coefficients),
                *_slowing(fit),
                *found.notes,
                *self.notes,
            ),
            **found.fields,
        )
