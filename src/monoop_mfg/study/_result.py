"""The result of a study."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.scenes._scene import Scene
from ..inverse._fit import Fit, subject
from ..plots._subject import Subject
from . import _verdict
from ._runs import pooled


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """A map from tracks or a film, and how it stood its test. Print it for the verdict.

    The errors are relative L2 errors of the velocities of one half of the agents, as predicted from the other half.
    For agents who wander, they leave out what is chance.

    Attributes:
        fit: The fit to all the data. Its intervals and samples leave out the mobility's common factor,
            unless a film's own game gives that a meaning.
        scenes: One for each of its games: each crowd of each run.
        doubts: Why the map should not be trusted. It is empty if nothing speaks against it.
        error: That of the fit. This and the next three are NaN for a film, or if the agents could not be halved.
        constant: That of the best constant map.
        mean_field: That of the smoothed mean velocity at each place.
        agreement: The correlation of the two halves' log maps where agents walk. It is NaN for even ground.
        runs: With several runs, a record array of each one's `error`, `constant` and `mean_field`, as predicted from
            the other runs. Else `None`.
        diffusion: That of its games, in their units. It is 0 if none is used.
        notes: What was chosen, and why.
    """

    fit: Fit
    scenes: list[Scene]
    doubts: tuple[str, ...]
    error: float = np.nan
    constant: float = np.nan
    mean_field: float = np.nan
    agreement: float = np.nan
    runs: np.recarray | None = None
    diffusion: float = 0.0
    notes: tuple[str, ...]
    _tracks: Sequence[np.ndarray] = dataclasses.field(default=(), repr=False)
    _passed: str = dataclasses.field(default="The map passed its tests.", repr=False)

    def __str__(self) -> str:
        lines = [_verdict.headline(self.doubts) if self.doubts else self._passed]
        if np.isfinite(self.error):
            others = f"a constant map: {self.constant:.3g}; the mean velocity field: {self.mean_field:.3g}"
            lines.append(f"Held-out error of velocities: {self.error:.3g} ({others})")
        if self.runs is not None:
            said = "Each run, predicted from the others: {:.3g} (a constant map: {:.3g}; their mean field: {:.3g})"
            lines.append(said.format(*pooled(self.runs)))
        if np.isfinite(self.agreement):
            lines.append(f"Two halves of the agents give maps that correlate by {self.agreement:.2f}")
        return "\n".join([*lines, *self.notes])

    def plot(self, instance: int = 0) -> Any:
        """As `Fit.plot`, with any tracks over the map."""
        from ..plots._fit import plot_fit

        return plot_fit(picture_of(self, instance))


def picture_of(study: Study, instance: int = 0) -> Subject:
    found = subject(study.fit, instance)
    return dataclasses.replace(
        found, tracks=study._tracks, warning=_verdict.headline(study.doubts) if study.doubts else None
    )
