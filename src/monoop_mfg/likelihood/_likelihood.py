"""The misfit of all instances as a function of the fields: its value and its gradient.

A device visits its instances in turn, so memory holds their data and warm states and the workspace of just one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

import monoop as mo

from ..discrete._moments import without_dips
from ..discrete._scheme import scheme_of
from ..forward._maps import physical_state
from ..forward._matched import Detail, choose_detail
from ..problem._checks import Field
from ..problem._game import Game
from ..unknowns._unknowns import Unknowns
from ._devices import Devices
from ._instances import Instance
from ._noise import Residuals
from ._programs import program
from ._solving import MAX_STEPS, cold_state, setting, settled


class Solved(NamedTuple):
    """What is kept of one instance, on its device.

    Attributes:
        z: The solver's state.
        correction: What is added to its densities for the grid's error.
        weights: The misfit's curvature in each observed entry.
    """

    z: PyTree
    correction: Any
    weights: Any


@dataclasses.dataclass(frozen=True)
class Point:
    """The solved instances at one map. Those of other processes are `None`."""

    fields: np.ndarray
    loss: float
    gradient: np.ndarray
    residuals: Residuals
    detail: Detail
    solved: list[Any]


@program(quickly=True)
def _evaluate(instance: Instance, fields: Field, start: Solved, tol: Field, detail: Detail, adjoint: Any) -> tuple:
    build, units, z = setting(instance.game, instance.unknowns, fields, start.z, detail)

    def loss(fields: Field) -> tuple[Array, tuple]:
        found, solved = settled(build(fields), z, tol, adjoint)
        predicted = instance.predict(found[0].density * units.density + start.correction)
        return instance.loss(predicted), (found, solved, predicted)

    (value, (found, solved, predicted)), gradient = jax.value_and_grad(loss, has_aux=True)(fields)
    slope, weights = instance.sensitivity(predicted)
    entries = predicted, slope, weights, predicted - instance.predict(found[0].density * units.density)
    return value, gradient, solved, Solved(physical_state(units, found), start.correction, weights), entries


@dataclasses.dataclass(frozen=True)
class Likelihood:
    games: list[Game]
    instances: list[Instance]
    unknowns: Unknowns
    devices: Devices

    def each(self, work: Any) -> list[Any]:
        """The arrays that `work` returns from the number of each instance."""
        return self.devices.map(work, range(len(self.games)))

    def detail(self, fields: np.ndarray) -> Detail:
        return choose_detail("matched", self.games, self.unknowns.values(fields)["mobility"])

    def cold(self) -> list[Any]:
        """Starts at which nobody moves."""

        def start(index: int, instance: Instance) -> Solved:
            z = cold_state(self.games[index])
            return self.devices.place(index, Solved(z, np.zeros(z[1].shape), np.zeros(instance.mask.shape)))

        return [start(k, instance) if self.devices.holds(k) else None for k, instance in enumerate(self.instances)]

    def structures(self) -> list[Solved]:
        """Of each instance's `Solved`, on every process."""
        return [Solved((scheme_of(game.grid).filled(0, 0), 0), 0, 0) for game in self.games]

    def evaluate(
        self, fields: np.ndarray, starts: list[Any], detail: Detail, tol: float, adjoint: mo.AbstractAdjoint | float
    ) -> Point | None:
        """Solve every instance to `tol`, in at least this `detail`. `None` if a solve or its gradient fails.

        A number as the `adjoint` is the gradient's relative error.
        """
        if not np.isfinite(fields).all():
            return None
        if not isinstance(adjoint, mo.AbstractAdjoint):
            adjoint = mo.AdaptiveTruncated(adjoint, max_steps=MAX_STEPS, throw=False)
        detail, kept = max(detail, self.detail(fields)), list(starts)

        def work(index: int) -> tuple:
            instance = self.instances[index]
            *sums, solved, kept[index], entries = _evaluate(
                instance, fields, starts[index], np.asarray(tol), detail, adjoint
            )
            loss, gradient = (np.where(solved, part, np.nan) for part in sums)
            with np.errstate(all="ignore"):  # A failed solve is reported by its loss.
                residuals = Residuals.of(*map(np.asarray, (instance.mask, instance.accuracy, *entries)))
            return loss, gradient, *jax.tree.leaves(residuals)

        loss, gradient, *residuals = (np.sum(parts, 0) for parts in zip(*self.each(work), strict=True))
        finite = np.isfinite(loss) and np.isfinite(gradient).all()
        return Point(fields, float(loss), gradient, Residuals.from_leaves(residuals), detail, kept) if finite else None

    def densities(self, point: Point) -> list[np.ndarray]:
        def work(index: int) -> list[np.ndarray]:
            z, correction, _ = jax.tree.map(np.asarray, point.solved[index])
            later = without_dips(z[0].density + correction, correction.ndim - 1)
            return [np.concatenate([self.games[index].initial[None], later])]

        return [density for (density,) in self.each(work)]
