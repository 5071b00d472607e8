"""What an outer optimiser is given and gives back."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from ..likelihood._adequacy import Verdict
from ..likelihood._likelihood import Likelihood
from ..problem._grid import Grid
from ..problem._observations import Observations
from ..storage._checkpoint import Checkpoint
from ..unknowns._components import AnySpread
from ._progress import Progress


def table(rows: Any, **columns: type) -> np.recarray:
    return np.array([tuple(row) for row in rows], list(columns.items())).view(np.recarray)


@dataclasses.dataclass(frozen=True)
class Task:
    likelihood: Likelihood
    observations: list[Observations]
    misfit: Any
    model: Any
    seed: int
    checkpoint: Checkpoint
    progress: Progress


@dataclasses.dataclass(frozen=True)
class Outcome:
    """`kept`, `final` and `best` are fields, and `spreads` their posterior's.

    `limit` says what limits the map if the game fits, and `verdicts` whether it does.
    """

    kept: np.ndarray
    final: np.ndarray
    best: np.ndarray
    converged: bool
    message: str
    history: np.recarray
    model: eqx.Module | None = None
    coefficients: dict[str, tuple[float, np.ndarray]] = dataclasses.field(default_factory=dict)
    spreads: list[AnySpread] = dataclasses.field(default_factory=list)
    noise: float | None = None
    predictions: list[Any] = dataclasses.field(default_factory=list)
    limit: str = ""
    verdicts: list[Verdict] = dataclasses.field(default_factory=list)


class AbstractMethod(eqx.Module):
    """An outer optimiser."""

    @property
    @abc.abstractmethod
    def _total_steps(self) -> int | None: ...

    @property
    def _speaks_of_densities(self) -> bool:
        """Whether a setting is about the densities, which asks for them to be fitted beside any velocities."""
        return False

    @property
    def _has_priors(self) -> bool:
        """Without them, ends that are known only from a film are imposed."""
        return False

    @abc.abstractmethod
    def _signature(self) -> dict[str, Any]:
        """The settings that shape the iterates, as text and numbers."""

    @abc.abstractmethod
    def _workspace(self, grid: Grid) -> int:
        """About how many bytes the work on one instance takes."""

    @abc.abstractmethod
    def _run(self, task: Task) -> Outcome: ...
