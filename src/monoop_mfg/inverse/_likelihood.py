"""The misfit of all instances as a function of `log(mobility)`: its value, gradient and Gauss-Newton curvature.

Instances are visited one at a time, so memory holds their data and warm states and the workspace of just one.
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
from ..problem._game import Game
from ..problem._units import Units
from ._instances import Instance
from ._noise import Residuals

CHUNK = 8  # Curvature columns a call. Memory does not grow with it: they are computed in turn.
_MAX_STEPS = 4000
_DEEPEST = 400


def _setting(instance: Instance, log_mobility: Field, z: PyTree, detail: Detail) -> tuple[Any, Any, Any, PyTree]:
    """The solver's builder for any `log(mobility)`, the prediction from a state, the units and the state."""
    units = Units.around(instance.game, jnp.exp(log_mobility))

    def builder(log_mobility: Field) -> Matched:
        return Matched(units.plain_game(), jnp.exp(log_mobility) / units.mobility, detail)

    return builder, lambda z: instance.predict(z[0].density * units.density), units, plain_state(units, z)


@eqx.filter_jit
def _start(instance: Instance, log_mobility: Field) -> PyTree:
    units = Units.around(instance.game, jnp.exp(log_mobility))
    return physical_state(units, plain_state(units, None))


@eqx.filter_jit
def _evaluate(instance: Instance, log_mobility: Field, z: PyTree, tol: Field, detail: Detail, adjoint: Any) -> tuple:
    builder, predict, units, z = _setting(instance, log_mobility, z, detail)

    def loss(log_mobility: Field) -> tuple[Array, mo.Solution]:
        build = builder(log_mobility)
        taped = isinstance(adjoint, mo.Unrolled | mo.Checkpointed)
        T = build(z, jnp.asarray(0.1)) if taped else mo.VariableMetric(build)
        solution = settle(T, z, detail, tol=tol, max_steps=_MAX_STEPS, adjoint=adjoint, throw=False)
        return instance.loss(predict(solution.value)), solution

    (value, solution), gradient = jax.value_and_grad(loss, has_aux=True)(log_mobility)
    predicted = predict(solution.value)
    solved = solution.converged | (solution.result == mo.RESULTS.precision_reached)
    return value, gradient, physical_state(units, solution.value), solved, (predicted, *instance.sensitivity(predicted))


@eqx.filter_jit
def _curvature(
    instance: Instance, log_mobility: Field, z: PyTree, maps: Field, count: Field, depth: Field, detail: Detail
) -> Array:
    """`J^T W J` applied to the first `count` of `maps`, where `J` is the paper's JFB Jacobian of this `depth`.

    Both factors have the same depth, so the product is positive semidefinite however short that is.
    """
    builder, predict, _, z = _setting(instance, log_mobility, z, detail)
    _, weights = instance.sensitivity(predict(z))
    _, tangent = jax.linearize(lambda u, state: builder(u)(z, jnp.asarray(0.01))(state), log_mobility, z)
    cotangent = jax.linear_transpose(tangent, log_mobility, z)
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

    log_mobility: np.ndarray
    states: list[PyTree]
    loss: float
    gradient: np.ndarray
    residuals: Residuals


class Likelihood:
    def __init__(self, games: list[Game], instances: list[Instance], adjoint: mo.AbstractAdjoint | None) -> None:
        self._games, self._instances, self._adjoint = games, instances, adjoint
        self._detail = choose_detail("matched", games)

    def evaluate(self, log_mobility: np.ndarray, near: Point | None, tol: float, rtol: float) -> Point | None:
        """Solve every instance, starting from `near`. `None` if a solve or its gradient fails."""
        if not np.isfinite(log_mobility).all():
            return None
        self._detail = max(self._detail, choose_detail("matched", self._games, np.exp(log_mobility)))
        adjoint = self._adjoint or mo.AdaptiveTruncated(rtol, max_steps=_MAX_STEPS, throw=False)
        states, loss, gradient, residuals = [], 0.0, np.zeros_like(log_mobility), Residuals()
        for index, instance in enumerate(self._instances):
            z = _start(instance, log_mobility) if near is None else near.states[index]
            value, part, z, solved, entries = _evaluate(
                instance, log_mobility, z, np.asarray(tol), self._detail, adjoint
            )
            if not (solved and np.isfinite(value) and np.isfinite(part).all()):
                return None
            states.append(z)
            loss, gradient = loss + float(value), gradient + np.asarray(part)
            residuals = residuals.including(np.asarray(instance.mask), *(np.asarray(e) for e in entries))
        return Point(log_mobility, states, loss, gradient, residuals)

    def _apply(self, index: int, log_mobility: np.ndarray, z: PyTree, maps: np.ndarray, depth: int) -> np.ndarray:
        padded = np.concatenate([maps, np.zeros((CHUNK - len(maps), *maps.shape[1:]))])
        with jax.enable_x64(True):  # Each thread has its own setting.
            arguments = log_mobility, z, padded, np.asarray(len(maps)), np.asarray(depth), self._detail
            return np.asarray(_curvature(self._instances[index], *arguments))[: len(maps)]

    def compile_curvature(self, log_mobility: np.ndarray) -> None:
        """Compile now, so that another thread can do it while the first solve compiles."""
        with jax.enable_x64(True):
            z = _start(self._instances[0], log_mobility)
        self._apply(0, log_mobility, z, log_mobility[None][:0], 1)

    @property
    def threads(self) -> int:
        """How many chunks of curvature to compute at once. A small grid leaves cores idle; a large one needs memory."""
        small = max(game.grid.steps * game.initial.size for game in self._games) <= 2**17
        return min(os.cpu_count() or 1, 8) if small and jax.default_backend() == "cpu" else 1

    def curvature(
        self, point: Point, probe: np.ndarray, view: Callable[[np.ndarray], np.ndarray], rtol: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The Gauss-Newton curvature at `point`, as a function of up to `CHUNK` maps.

        Each instance gets the depth at which the `view` of its answer to `probe` changes by less than `rtol`.
        """

        def apply(index: int, maps: np.ndarray, depth: int) -> np.ndarray:
            return self._apply(index, point.log_mobility, point.states[index], maps, depth)

        def needed_depth(index: int) -> int:
            depth, answer = 4, view(apply(index, probe, 4))
            while depth < _DEEPEST:
                deeper = view(apply(index, probe, depth + depth // 2))
                if np.linalg.norm(deeper - answer) <= rtol * np.linalg.norm(deeper):
                    break
                depth, answer = depth + depth // 2, deeper
            return depth

        depths = [needed_depth(index) for index in range(len(self._instances))]
        logging.getLogger("monoop_mfg").debug("curvature depths: %s", depths)
        return lambda maps: sum((apply(index, maps, depth) for index, depth in enumerate(depths)), np.zeros_like(maps))

    def densities(self, point: Point) -> list[np.ndarray]:
        pairs = zip(self._games, point.states, strict=True)
        return [np.concatenate([game.initial[None], np.maximum(np.asarray(z[0].density), 0)]) for game, z in pairs]
