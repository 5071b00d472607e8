"""The settings of the paper's method."""

from typing import Any

import equinox as eqx
import optax

import monoop as mo

from ..forward._detail import require_metric
from ..problem._checks import as_count
from ..problem._grid import Grid, solve_bytes, state_bytes
from ._method import AbstractMethod, Outcome, Task
from ._training import Training, trial_run


class Descent(AbstractMethod):
    """The paper's training loop: a fixed number of warm-started solver steps, a gradient, an optimiser update.

    The defaults are the published protocol. The fit counts as converged if the loss has levelled off.

    Attributes:
        adjoint: How the solver steps are differentiated.
        outer_steps: The number of updates.
        inner_steps: The solver steps in each.
        optimiser: Any optax optimiser. By default Adam with `b1=0.5`, gradients clipped to norm 1, and a rate
            that falls from 0.01 to 0.001 along a cosine.
        batch_size: How many instances each update draws. By default all.
        metric: As in `solve`.
        newton_steps: As in `solve`.
        patience: The fit has diverged once the loss has exceeded its first value for this many updates in a row.
    """

    adjoint: mo.AbstractAdjoint = eqx.field(default_factory=lambda: mo.Truncated(10))
    outer_steps: int = 500
    inner_steps: int = eqx.field(default=100, kw_only=True)
    optimiser: Any = eqx.field(default=None, kw_only=True)
    batch_size: int | None = eqx.field(default=None, kw_only=True)
    metric: str = eqx.field(default="scalar", kw_only=True)
    newton_steps: int | None = eqx.field(default=None, kw_only=True)
    patience: int = eqx.field(default=100, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.adjoint, mo.AbstractAdjoint):
            raise TypeError(f"adjoint must be an instance such as monoop.Truncated(10), not {self.adjoint!r}")
        for name in ("outer_steps", "inner_steps", "batch_size", "newton_steps", "patience"):
            if getattr(self, name) is not None or name not in ("batch_size", "newton_steps"):
                as_count(name, getattr(self, name))
        if isinstance(self.adjoint, mo.Truncated) and self.adjoint.depth > self.inner_steps:
            raise ValueError(
                f"adjoint depth {self.adjoint.depth} is beyond the budget of inner_steps = {self.inner_steps}"
            )
        if self.optimiser is not None and not isinstance(self.optimiser, optax.GradientTransformation):
            raise TypeError(f"optimiser must be an optax optimiser such as optax.adam(0.01), not {self.optimiser!r}")
        require_metric(self.metric)

    @property
    def _total_steps(self) -> int | None:
        return self.outer_steps

    def _signature(self) -> dict[str, Any]:
        names = ("adjoint", "outer_steps", "inner_steps", "batch_size", "metric", "newton_steps", "patience")
        optimiser = None if self.optimiser is None else trial_run(self.optimiser)
        return {"class": "Descent", "optimiser": optimiser} | {name: getattr(self, name) for name in names}

    def _workspace(self, grid: Grid) -> int:
        taped = self.inner_steps if isinstance(self.adjoint, mo.Unrolled) else getattr(self.adjoint, "depth", 10)
        return solve_bytes(grid) + 2 * int(taped) * state_bytes(grid)

    def _run(self, task: Task) -> Outcome:
        if self.batch_size is not None and self.batch_size > len(task.likelihood.games):
            raise ValueError(
                f"batch_size is {self.batch_size}, but there are only {len(task.likelihood.games)} instances"
            )
        return Training(self, task).run()
