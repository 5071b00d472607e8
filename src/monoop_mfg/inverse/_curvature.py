"""The Gauss-Newton curvature `J^T W J` of the misfit, where `J` is the paper's JFB Jacobian of some depth.

Built by columns, it costs two linear solves for each coordinate and instance. With many instances it is cheaper as
the covariance of the gradients that random residuals give: each is one solve, and all instances share the count.
"""

import logging
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, PyTree

import monoop as mo

from ..forward._matched import Detail
from ..problem._checks import Field
from ..problem._grid import cell_count
from ._instances import Instance
from ._likelihood import Point, cold_state, setting
from ._method import Task

Linear = Callable[[np.ndarray], np.ndarray]

CHUNK = 8  # Columns or samples a call. The workspace does not grow with it: they are computed in turn.
_DEEPEST = 400
_RTOL = 0.02  # Of the truncation.
_SAMPLES = 4  # For each direction that an instance informs. Each eigenvalue is then right to a factor of about 4.
_FEWEST_SAMPLES = 512

_log = logging.getLogger("monoop_mfg")


@eqx.filter_jit
def _responses(
    instance: Instance, fields: Field, z: PyTree, detail: Detail, depths: Field, maps: Field, signs: Field, count: Field
) -> Array:
    """`J^T (W J map + sqrt(W) sign)` for the first `count` maps and signs, with `J` and `J^T` at the two `depths`.

    Without signs it is the curvature times the maps, which at equal depths is semidefinite however short they are.
    At a first depth of 0 it is a sample for each of the random signs. One program serves both, and compiles once.
    """
    builder, predict, _, z = setting(instance, fields, z, detail)
    _, weights = instance.sensitivity(predict(z))
    _, tangent = jax.linearize(lambda u, state: builder(u)(z, jnp.asarray(0.01))(state), fields, z)
    cotangent = jax.linear_transpose(tangent, fields, z)
    _, observe = jax.linearize(predict, z)
    zero = jax.tree.map(jnp.zeros_like, z)

    def response(change: Array, sign: Field) -> Array:
        moved = mo.iterate(lambda dz: tangent(change, dz), zero, depths[0])
        (g,) = jax.linear_transpose(observe, z)(weights * observe(moved) + jnp.sqrt(weights) * sign)

        def backward(w: PyTree) -> PyTree:
            flow, phi = cotangent(w)[1]
            return flow._replace(density=flow.density + g[0].density), phi

        return cotangent(mo.iterate(backward, g, depths[1] - 1))[0]

    return jax.lax.fori_loop(0, count, lambda k, maps: maps.at[k].set(response(maps[k], signs[k])), maps)


def _respond(
    instance: Instance, fields: np.ndarray, z: PyTree, detail: Detail, depth: int, maps: Any = (), signs: Any = ()
) -> np.ndarray:
    """The curvature times up to `CHUNK` maps, or else a sample for each of as many signs."""
    all_maps, all_signs = np.zeros((CHUNK, *fields.shape)), np.zeros((CHUNK, *instance.observed.shape), np.int8)
    given, padded = (signs, all_signs) if len(signs) else (maps, all_maps)
    padded[: len(given)] = np.reshape(given, (-1, *padded.shape[1:]))
    depths, count = np.array([0 if len(signs) else depth, depth]), np.asarray(len(given))
    return np.asarray(_responses(instance, fields, z, detail, depths, all_maps, all_signs, count))[: len(given)]


def sampled_covariance(
    draw: Callable[[np.ndarray], list[np.ndarray]], sources: int, size: int
) -> Float[np.ndarray, "size size"]:
    """The sum of the covariances of some `sources`, in every direction to a like relative error.

    `draw(counts)` gives each source's next `counts` rows. A source's leverage is the number of
    directions that it informs, so one that knows more than the others is asked for more.
    """
    blocks = [np.zeros((0, size))] * sources
    lacking = np.full(sources, -(-max(_FEWEST_SAMPLES, 2 * size) // sources))
    while True:
        blocks = [np.concatenate(pair) for pair in zip(blocks, draw(lacking), strict=True)]
        counts = np.array([len(block) for block in blocks])
        rows = np.concatenate([block / len(block) ** 0.5 for block in blocks])
        leverage = np.add.reduceat(np.sum(scipy.linalg.orth(rows) ** 2, axis=1), np.cumsum(counts) - counts)
        lacking = np.maximum(np.ceil(_SAMPLES * leverage) - counts, 0).astype(int)
        if not lacking.any():
            _log.debug("curvature samples: %s", counts)
            return rows.T @ rows


class Curvature:
    """The curvature at `point`, along the coordinates that `push` turns into maps and `pull` takes back."""

    def __init__(self, task: Task, point: Point, detail: Detail, push: Linear, pull: Linear) -> None:
        self._task, self._point, self._detail, self._push, self._pull = task, point, detail, push, pull
        self._all = range(len(task.instances))

    @staticmethod
    def compile(task: Task, fields: np.ndarray, detail: Detail) -> None:
        """Compile now, so that another thread can do it while the first solve compiles."""
        if task.crew.alone:
            with jax.enable_x64(True):  # Each thread has its own setting.
                _respond(task.instances[0], fields, cold_state(task.instances[0], fields), detail, 1)

    def _respond(self, index: int, depth: int, maps: Any = (), signs: Any = ()) -> np.ndarray:
        instance, z = self._task.instances[index], self._point.states[index]
        return _respond(instance, self._point.fields, z, self._detail, depth, maps, signs)

    def _depth(self, index: int, probe: np.ndarray, rtol: float) -> int:
        """The depth at which this instance's answer to `probe` changes by less than `rtol`."""
        depth, answer = 4, self._pull(self._respond(index, 4, probe))
        while depth < _DEEPEST:
            deeper = self._pull(self._respond(index, depth + depth // 2, probe))
            if np.linalg.norm(deeper - answer) <= rtol * np.linalg.norm(deeper):
                break
            depth, answer = depth + depth // 2, deeper
        return depth

    def _together(self, work: Callable[[Any], np.ndarray], jobs: Iterable[Any]) -> list[np.ndarray]:
        """A small grid leaves cores idle, so it runs several jobs at once. A large one needs the memory."""
        small = max(cell_count(game.grid) for game in self._task.games) <= 2**17
        shared = small and self._task.crew.alone and jax.default_backend() == "cpu"

        def in_float64(job: Any) -> np.ndarray:
            with jax.enable_x64(True):
                return work(job)

        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8) if shared else 1) as pool:
            return list(pool.map(in_float64, jobs))

    def _by_columns(self, size: int, depths: list[int]) -> np.ndarray:
        def rows_of(steps: np.ndarray) -> np.ndarray:
            maps = self._push(steps)
            parts = self._task.crew.map(lambda index: [self._respond(index, depths[index], maps)], self._all)
            return self._pull(np.sum(parts, (0, 1)))

        rows = np.concatenate(self._together(rows_of, np.split(np.eye(size), range(CHUNK, size, CHUNK))))
        return (rows + rows.T) / 2

    def _by_samples(self, size: int, depths: list[int]) -> np.ndarray:
        randoms = [np.random.default_rng(index) for index in self._all]

        def rows_of(index: int, count: int) -> np.ndarray:
            shape, sizes = self._task.instances[index].observed.shape, np.diff([*range(0, count, CHUNK), count])
            signs = (2 * randoms[index].integers(2, size=(n, *shape), dtype=np.int8) - 1 for n in sizes)
            chunks = [self._pull(self._respond(index, depths[index], signs=each)) for each in signs]
            return np.concatenate([np.zeros((0, size)), *chunks])

        def draw(counts: np.ndarray) -> list[np.ndarray]:
            if self._task.crew.alone:
                return self._together(lambda index: rows_of(index, int(counts[index])), self._all)
            return [rows for (rows,) in self._task.crew.map(lambda k: [rows_of(k, int(counts[k]))], self._all)]

        return sampled_covariance(draw, len(self._all), size)

    def matrix(self, size: int, *, first: bool) -> Float[np.ndarray, "size size"]:
        """In the leading `size` coordinates.

        The `first` map of a fit is soon left behind, so its depths are short. Its misfit is far above the noise,
        where a sampling error would pass for a rough map, so it is built by columns.
        """
        probe, rtol = self._push(np.random.default_rng(0).normal(size=(1, size))), 10 * _RTOL if first else _RTOL
        depths = [int(depth) for (depth,) in self._task.crew.map(lambda k: [self._depth(k, probe, rtol)], self._all)]
        _log.debug("curvature depths: %s", depths)
        # A sampled curvature steers less well, so it must save half the solves.
        saves = size * len(depths) > max(_FEWEST_SAMPLES, _SAMPLES * size)
        return (self._by_samples if saves and not first else self._by_columns)(size, depths)
