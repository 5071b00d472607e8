"""What an outer optimiser is given and gives back."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from ..problem._game import Game
from ..problem._grid import Grid
from ._checkpoint import Checkpoint
from ._crew import Crew
from ._instances import Instance
from ._unknowns import Unknowns


def table(rows: list, **columns: type) -> np.recarray:
    return np.array([tuple(row) for row in rows], list(columns.items())).view(np.recarray)


@dataclasses.dataclass(frozen=True)
class Task:
    games: list[Game]
    instances: list[Instance]
    unknowns: Unknowns
    model: Any
    seed: int
    crew: Crew
    checkpoint: Checkpoint
    report: Callable[[int, float], None]  # Told the number of steps and the loss after each step.


@dataclasses.dataclass(frozen=True)
class Outcome:
    """`kept`, `final` and `best` are fields, and `deviations` their standard deviations."""

    kept: np.ndarray
    final: np.ndarray
    best: np.ndarray
    converged: bool
    message: str
    history: np.recarray
    model: eqx.Module | None = None
    deviations: np.ndarray | None = None
    noise: float | None = None
    densities: list[np.ndarray] | None = None


class AbstractMethod(eqx.Module):
    """An outer optimiser."""

    @property
    @abc.abstractmethod
    def _total_steps(self) -> int | None: ...

    @abc.abstractmethod
    def _signature(self) -> dict[str, Any]:
        """The settings that shape the iterates, as text and numbers."""

    @abc.abstractmethod
    def _workspace(self, grid: Grid) -> int:
        """About how many bytes the work on one instance takes."""

    @abc.abstractmethod
    def _run(self, task: Task) -> Outcome: ...
