"""The default method's settings."""

from typing import Any

import equinox as eqx

import monoop as mo

from ..problem._checks import as_count, require_positive
from ..problem._grid import Grid, fit_bytes
from ._method import AbstractMethod, Outcome, Task
from ._search import Search


class GaussNewton(AbstractMethod):
    """The default method: the most probable map under a Gaussian prior, with a posterior around it.

    At a fixed prior the objective never rises. The fit stops when a further round would move the map by less
    than its own uncertainty, or by less than `tol`.

    Attributes:
        noise: The standard deviation of independent noise on the densities. By default it is estimated, with an
            allowance for correlated residuals. With your own misfit, the temperature `v` of the likelihood
            `exp(-misfit / v)` is `2 * noise²`.
        tol: The relative accuracy of the map beyond which exact data are not pursued.
        max_steps: The most updates of the map.
        adjoint: How gradients are computed. By default `AdaptiveTruncated`, as tight as the data warrant.
    """

    noise: float | None = eqx.field(default=None, kw_only=True)
    tol: float = eqx.field(default=2e-4, kw_only=True)
    max_steps: int = eqx.field(default=500, kw_only=True)
    adjoint: mo.AbstractAdjoint | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.noise is not None:
            require_positive("noise", self.noise)
        require_positive("tol", self.tol)
        as_count("max_steps", self.max_steps)
        if self.adjoint is not None and not isinstance(self.adjoint, mo.AbstractAdjoint):
            raise TypeError(f"adjoint must be an instance such as monoop.Implicit(), not {self.adjoint!r}")

    @property
    def _total_steps(self) -> int | None:
        return None

    def _signature(self) -> dict[str, Any]:
        return {"class": "GaussNewton", "noise": self.noise, "tol": self.tol, "adjoint": self.adjoint}

    def _workspace(self, grid: Grid) -> int:
        return fit_bytes(grid)

    def _run(self, task: Task) -> Outcome:
        return Search(self, task).run()
