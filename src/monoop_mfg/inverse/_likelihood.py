"""The misfit of all instances as a function of the fields: its value, gradient and Gauss-Newton curvature.

A device visits its instances in turn, so memory holds their data and warm states and the workspace of just one.
"""

import dataclasses
import logging
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import monoop as mo

from ..forward._maps import Detail, Matched, choose_detail, physical_state, plain_state
from ..forward._solve import settle
from ..problem._checks import Field
from ..problem._grid import cell_count
from ..problem._units import Units
from ._checkpoint import State, flatten, gather_states, scatter_states, unflatten
from ._instances import Instance
from ._method import Task
from ._noise import Residuals

CHUNK = 8  # Curvature columns a call. Memory does not grow with it: they are computed in turn.
_MAX_STEPS = 4000
_DEEPEST = 400


def _setting(instance: Instance, fields: Field, z: PyTree, detail: Detail) -> tuple[Any, Any, Any, PyTree]:
    """The solver's builder for any fields, the prediction from a state, the units and the state."""
    units = Units.around(*instance.unknowns.pose(instance.game, fields))

    def builder(fields: Field) -> Matched:
        game, mobility = instance.unknowns.pose(instance.game, fields)
        return Matched(Units(game, units.mobility).plain_game(), mobility / units.mobility, detail)

    return builder, lambda z: instance.predict(z[0].density * units.density), units, plain_state(units, z)


@eqx.filter_jit
def _start(instance: Instance, fields: Field) -> PyTree:
    units = Units.around(*instance.unknowns.pose(instance.game, fields))
    return physical_state(units, plain_state(units, None))


@eqx.filter_jit
def _evaluate(instance: Instance, fields: Field, z: PyTree, tol: Field, detail: Detail, adjoint: Any) -> tuple:
    builder, predict, units, z = _setting(instance, fields, z, detail)

    def loss(fields: Field) -> tuple[Array, mo.Solution]:
        solution = settle(builder(fields), z, detail, tol=tol, max_steps=_MAX_STEPS, adjoint=adjoint, throw=False)
        return instance.loss(predict(solution.value)), solution

    (value, solution), gradient = jax.value_and_grad(loss, has_aux=True)(fields)
    predicted = predict(solution.value)
    solved = solution.converged | (solution.result == mo.RESULTS.precision_reached)
    return value, gradient, physical_state(units, solution.value), solved, (predicted, *instance.sensitivity(predicted))


@eqx.filter_jit
def _curvature(
    instance: Instance, fields: Field, z: PyTree, maps: Field, count: Field, depth: Field, detail: Detail
) -> Array:
    """`J^T W J` applied to the first `count` of `maps`, where `J` is the paper's JFB Jacobian of this `depth`.

    Both factors have the same depth, so the product is positive semidefinite however short that is.
    """
    builder, predict, _, z = _setting(instance, fields, z, detail)
    _, weights = instance.sensitivity(predict(z))
    _, tangent = jax.linearize(lambda u, state: builder(u)(z, jnp.asarray(0.01))(state), fields, z)
    cotangent = jax.linear_transpose(tangent, fields, z)
    _, observe = jax.linearize(predict, z)
    zero = jax.tree.map(jnp.zeros_like, z)

    def column(change: Array) -> Array:
        moved = mo.iterate(lambda dz: tangent(change, dz), zero, depth)
        (g,) = jax.linear_transpose(observe, z)(weights * observe(moved))

        def backward(w: PyTree) -> PyTree:
            flow, phi = cotangent(w)[1]
            return flow._replace(density=flow.density + g[0].density), phi

        return cotangent(mo.iterate(backward, g, depth - 1))[0]

    return jax.lax.fori_loop(0, count, lambda k, maps: maps.at[k].set(column(maps[k])), maps)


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
        self._adjoint, self._detail = adjoint, choose_detail("matched", task.games)
        self._all = range(len(task.games))

    def evaluate(self, fields: np.ndarray, near: Point | None, tol: float, rtol: float) -> Point | None:
        """Solve every instance, starting from `near`. `None` if a solve or its gradient fails."""
        if not np.isfinite(fields).all():
            return None
        self._detail = max(
            self._detail, choose_detail("matched", self._games, self._unknowns.values(fields)["mobility"])
        )
        adjoint = self._adjoint or mo.AdaptiveTruncated(rtol, max_steps=_MAX_STEPS, throw=False)
        states: list[PyTree] = [None] * len(self._all)

        def work(index: int) -> tuple:
            instance = self._instances[index]
            z = _start(instance, fields) if near is None else near.states[index]
            *sums, states[index], solved, entries = _evaluate(
                instance, fields, z, np.asarray(tol), self._detail, adjoint
            )
            loss, gradient = (np.where(solved, part, np.nan) for part in sums)
            with np.errstate(all="ignore"):  # A failed solve is reported by its loss.
                return loss, gradient, *Residuals.of(*(np.asarray(a) for a in (instance.mask, *entries)))

        loss, gradient, *residuals = (np.sum(parts, 0) for parts in zip(*self._crew.map(work, self._all), strict=True))
        finite = np.isfinite(loss) and np.isfinite(gradient).all()
        return Point(fields, states, float(loss), gradient, Residuals(*residuals)) if finite else None

    def store(self, point: Point) -> State:
        sums = [np.asarray(part) for part in (point.fields, point.loss, point.gradient, *point.residuals)]
        return {"detail": int(self._detail)} | flatten("point", sums) | gather_states(self._crew, point.states)

    def restore(self, state: State) -> Point:
        fields, loss, gradient, *residuals = unflatten("point", state, [np.zeros(())] * (3 + len(Residuals._fields)))
        self._detail = Detail(int(state["detail"]))
        like = [eqx.filter_eval_shape(_start, instance, fields) for instance in self._instances]
        return Point(fields, scatter_states(self._crew, state, like), float(loss), gradient, Residuals(*residuals))

    def _apply(self, index: int, fields: np.ndarray, z: PyTree, maps: np.ndarray, depth: int) -> np.ndarray:
        padded = np.concatenate([maps, np.zeros((CHUNK - len(maps), *maps.shape[1:]))])
        arguments = fields, z, padded, np.asarray(len(maps)), np.asarray(depth), self._detail
        return np.asarray(_curvature(self._instances[index], *arguments))[: len(maps)]

    def compile_curvature(self, fields: np.ndarray) -> None:
        """Compile now, so that another thread can do it while the first solve compiles."""
        if self._crew.alone:
            with jax.enable_x64(True):  # Each thread has its own setting.
                self._apply(0, fields, _start(self._instances[0], fields), fields[None][:0], 1)

    @property
    def threads(self) -> int:
        """How many chunks of curvature to compute at once. A small grid leaves cores idle; a large one needs memory."""
        small = max(cell_count(game.grid) for game in self._games) <= 2**17
        return min(os.cpu_count() or 1, 8) if small and self._crew.alone and jax.default_backend() == "cpu" else 1

    def curvature(
        self, point: Point, probe: np.ndarray, view: Callable[[np.ndarray], np.ndarray], rtol: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The Gauss-Newton curvature at `point`, as a function of up to `CHUNK` maps.

        Each instance gets the depth at which the `view` of its answer to `probe` changes by less than `rtol`.
        """

        def apply(index: int, maps: np.ndarray, depth: int) -> np.ndarray:
            return self._apply(index, point.fields, point.states[index], maps, depth)

        def needed_depth(index: int) -> int:
            depth, answer = 4, view(apply(index, probe, 4))
            while depth < _DEEPEST:
                deeper = view(apply(index, probe, depth + depth // 2))
                if np.linalg.norm(deeper - answer) <= rtol * np.linalg.norm(deeper):
                    break
                depth, answer = depth + depth // 2, deeper
            return depth

        depths = [int(depth) for (depth,) in self._crew.map(lambda index: [needed_depth(index)], self._all)]
        logging.getLogger("monoop_mfg").debug("curvature depths: %s", depths)
        return lambda maps: np.sum(self._crew.map(lambda k: [apply(k, maps, depths[k])], self._all), (0, 1))

    def densities(self, point: Point) -> list[np.ndarray]:
        later = self._crew.map(lambda index: [point.states[index][0].density], self._all)
        pairs = zip(self._games, later, strict=True)
        return [np.concatenate([game.initial[None], np.maximum(np.asarray(slices), 0)]) for game, (slices,) in pairs]
