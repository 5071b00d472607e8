"""The misfit of all instances as a function of the fields: its value and its gradient.

A device visits its instances in turn, so memory holds their data and warm states and the workspace of just one.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

import monoop as mo

from ..forward._maps import physical_state, plain_state
from ..forward._matched import AbstractMatched, Detail, choose_detail, matched
from ..forward._solve import settle
from ..problem._checks import Field
from ..problem._units import Units
from ._checkpoint import State, flatten, gather_states, scatter_states, unflatten
from ._instances import Instance
from ._method import Task
from ._noise import Residuals

_MAX_STEPS = 4000


def setting(instance: Instance, fields: Field, z: PyTree, detail: Detail) -> tuple[Any, Any, Any, PyTree]:
    """The solver's builder for any fields, the prediction from a state, the units and the state."""
    units = Units.around(*instance.unknowns.pose(instance.game, fields))

    def builder(fields: Field) -> AbstractMatched:
        game, mobility = instance.unknowns.pose(instance.game, fields)
        return matched(Units(game, units.mobility).plain_game(), mobility / units.mobility, detail)

    return builder, lambda z: instance.predict(z[0].density * units.density), units, plain_state(units, z)


@eqx.filter_jit
def cold_state(instance: Instance, fields: Field) -> PyTree:
    units = Units.around(*instance.unknowns.pose(instance.game, fields))
    return physical_state(units, plain_state(units, None))


@eqx.filter_jit
def _evaluate(instance: Instance, fields: Field, z: PyTree, tol: Field, detail: Detail, adjoint: Any) -> tuple:
    builder, predict, units, z = setting(instance, fields, z, detail)

    def loss(fields: Field) -> tuple[Array, mo.Solution]:
        solution = settle(builder(fields), z, detail, tol=tol, max_steps=_MAX_STEPS, adjoint=adjoint, throw=False)
        return instance.loss(predict(solution.value)), solution

    (value, solution), gradient = jax.value_and_grad(loss, has_aux=True)(fields)
    predicted = predict(solution.value)
    solved = solution.converged | (solution.result == mo.RESULTS.precision_reached)
    return value, gradient, physical_state(units, solution.value), solved, (predicted, *instance.sensitivity(predicted))


@dataclasses.dataclass(frozen=True)
class Point:
    """The solved instances at one map."""

    fields: np.ndarray
    states: list[PyTree]
    loss: float
    gradient: np.ndarray
    residuals: Residuals


class Likelihood:
    def __init__(self, task: Task, adjoint: mo.AbstractAdjoint | None) -> None:
        self._games, self._instances, self._unknowns, self._crew = task.games, task.instances, task.unknowns, task.crew
        self._adjoint, self.detail = adjoint, choose_detail("matched", task.games)
        self._all = range(len(task.games))

    def evaluate(self, fields: np.ndarray, near: Point | None, tol: float, rtol: float) -> Point | None:
        """Solve every instance, starting from `near`. `None` if a solve or its gradient fails."""
        if not np.isfinite(fields).all():
            return None
        self.detail = max(self.detail, choose_detail("matched", self._games, self._unknowns.values(fields)["mobility"]))
        adjoint = self._adjoint or mo.AdaptiveTruncated(rtol, max_steps=_MAX_STEPS, throw=False)
        states: list[PyTree] = [None] * len(self._all)

        def work(index: int) -> tuple:
            instance = self._instances[index]
            z = cold_state(instance, fields) if near is None else near.states[index]
            *sums, states[index], solved, entries = _evaluate(
                instance, fields, z, np.asarray(tol), self.detail, adjoint
            )
            loss, gradient = (np.where(solved, part, np.nan) for part in sums)
            with np.errstate(all="ignore"):  # A failed solve is reported by its loss.
                return loss, gradient, *Residuals.of(*(np.asarray(a) for a in (instance.mask, *entries)))

        loss, gradient, *residuals = (np.sum(parts, 0) for parts in zip(*self._crew.map(work, self._all), strict=True))
        finite = np.isfinite(loss) and np.isfinite(gradient).all()
        return Point(fields, states, float(loss), gradient, Residuals(*residuals)) if finite else None

    def store(self, point: Point) -> State:
        sums = [np.asarray(part) for part in (point.fields, point.loss, point.gradient, *point.residuals)]
        return {"detail": int(self.detail)} | flatten("point", sums) | gather_states(self._crew, point.states)

    def restore(self, state: State) -> Point:
        fields, loss, gradient, *residuals = unflatten("point", state, [np.zeros(())] * (3 + len(Residuals._fields)))
        self.detail = Detail(int(state["detail"]))
        like = [eqx.filter_eval_shape(cold_state, instance, fields) for instance in self._instances]
        states = scatter_states(self._crew, state, like)
        return Point(fields, states, float(loss), gradient, Residuals(*residuals))

    def densities(self, point: Point) -> list[np.ndarray]:
        later = self._crew.map(lambda index: [point.states[index][0].density], self._all)
        pairs = zip(self._games, later, strict=True)
        return [np.concatenate([game.initial[None], np.maximum(np.asarray(slices), 0)]) for game, (slices,) in pairs]
