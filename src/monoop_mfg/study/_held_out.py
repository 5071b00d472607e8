"""A given game, fitted to some snapshots and tested on the others."""

import dataclasses
from typing import Any

import numpy as np

from ..problem._checks import as_count
from ..problem._observations import Observations
from . import _verdict
from ._plan import AbstractPlan, Findings

_MANY = 9  # With fewer snapshots, only the middle one can be spared.


def held_out(seen: Observations, every: int | None) -> np.ndarray:
    """Which snapshots are not fitted. The last always is."""
    count = len(seen.times)
    if every is None and count < _MANY:
        held = (np.arange(count) == count // 2) & (count >= 4)
    else:
        held = np.arange(count) % as_count("--fit-every", 2 if every is None else every) > 0
    return held & (np.arange(count) < count - 1) & seen.mask.reshape(count, -1).any(1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeldOutPlan(AbstractPlan):
    held: list[np.ndarray]

    def _findings(self, checkpoint: Any, progress: bool) -> Findings:
        if self.terms:
            raise ValueError(
                "--try does not apply to a fit of held snapshots: it needs tracks with ids, or a whole film"
            )
        pairs, agents = list(zip(self.scenes, self.held, strict=True)), sum(scene.agents for scene in self.scenes)
        kept = [dataclasses.replace(scene, observations=scene.observations.select(~own)) for scene, own in pairs]
        unknown = self.unknown or ["mobility", *["potential"] * bool(agents)]
        fit = self._fitted(
            kept, unknown=unknown, mobility=self.mobility, model=self.model, checkpoint=checkpoint, progress=progress
        )
        notes, doubts = [], _verdict.too_few(agents) if agents else []
        for index, (scene, own) in enumerate(pairs):
            if own.any():
                scores = fit.score(scene.observations.select(own), index)
                notes += [f"Held out: {own.sum()} of {len(own)} snapshots (--fit-every 1 fits all)", str(scores)]
                if not _verdict.beats(scores.fit, scores.constant):
                    doubts.append("it predicts unseen snapshots no better than a constant map")
        untested = {} if notes else {"_passed": "No snapshot was held out, so only its residuals test this fit."}
        return Findings(fit=fit, doubts=doubts, notes=notes, fields=untested)
