"""What an outer optimiser is given and gives back."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from ..problem._game import Game
from ._instances import Instance

Report = Callable[[float], None]  # Told the loss after each step.


def table(rows: list[tuple], **columns: type) -> np.recarray:
    return np.array(rows, list(columns.items())).view(np.recarray)


@dataclasses.dataclass(frozen=True)
class Outcome:
    mobility: np.ndarray
    final: np.ndarray
    best: np.ndarray
    converged: bool
    message: str
    history: np.recarray
    model: eqx.Module | None = None
    log_deviation: np.ndarray | None = None
    noise: float | None = None
    densities: list[np.ndarray] | None = None


class AbstractMethod(eqx.Module):
    """An outer optimiser."""

    @property
    @abc.abstractmethod
    def _total_steps(self) -> int | None: ...

    @abc.abstractmethod
    def _run(self, games: list[Game], instances: list[Instance], model: Any, seed: int, report: Report) -> Outcome: ...
