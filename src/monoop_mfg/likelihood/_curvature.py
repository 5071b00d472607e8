"""The Gauss-Newton curvature `J^T W J` of the misfit, where `J` is the paper's JFB Jacobian of some depth.

It steers the fit and sets the interval's width, for which a few digits are enough. So `J` is found in float32,
on a coarser grid if the fit's is large, and its rows are pooled if there are very many.
"""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

import monoop as mo

from ..compiled._programs import program
from ..compiled._sharding import on_host
from ..discrete._motion import View, motion_of
from ..forward._company import flow_of
from ..forward._detail import Detail
from ..game._game import Game, form_of
from ..game._regrid import follows
from ..problem._checks import Field
from ..problem._grid import Grid, cell_count
from ..problem._resample import cell_means, point_values
from ._channels import Camera
from ._likelihood import Likelihood, Point
from ._solving import Posed, setting

ROUNDING = 2e-6  # Relative to the densities. Against noise below this, the rounding in `J` would pass for information.
CHUNK = 16  # Columns a call. The workspace does not grow with it: they are computed in turn.
_RTOL = 0.1  # Of the truncation.
_FILM_RTOL = 1e-4  # Where ends and costs cancel most of a map's effect. At 2e-3 the error passes for information.
# Nor may a film's first curvatures be rougher. They can steer to a vanishing mobility, from which no slope leads back.
_DEEPEST = 400
_RESIDUAL = 0.01  # The metric is that for a state with this residual, which keeps its contrast within float32.
MOST_ROWS = 2**15  # More are added up with random signs. An eigenvalue then errs by about 2 sqrt(size / rows).
_SMALL = 2**15  # Cells times steps. On a grid this small, compiling for a coarser one costs more than it saves.
_FEWEST_STEPS = 16  # Of a coarser grid.
_FINEST_WAVE = 0.8  # The most half-waves a cell that a coarser grid is trusted with.
_AFFORDED = 200  # Columns on the fit's own grid: about the work that steps at a poor curvature waste.
_BLUR = 0.05  # The most that a coarser grid may lose of the densities, in relative L2 norm.
_COARSE_TOL = 1e-4

Sight = tuple[View, Camera | None]
_log = logging.getLogger("monoop_mfg")


@program(hasty_up_to=0)
def _responses(
    posed: Posed, z: PyTree, sights: list[Sight], roots: list, detail: Detail, depth: Field, maps: Field, count: Field
) -> list[Array]:
    """`sqrt(W) J map` for the first `count` maps, as each sight has it."""
    build, units, z = setting(posed.game, posed.posing, posed.fields, z, detail, jnp.float32)
    J = mo.linearise(lambda fields: build(fields)(z, jnp.float32(_RESIDUAL)), posed.fields, z, depth=depth)

    def observe(z: PyTree, fields: Field) -> list[Array]:
        moving, (form, _) = any(view.kind != "densities" for view, _ in sights), posed.posing.pose(posed.game, fields)
        motion = motion_of(form, flow_of(units.physical(z)), moving=moving)
        found = [(camera or jnp.asarray)(view.smooth(motion, form)) for view, camera in sights]
        return list(map(jnp.multiply, found, roots))

    _, seen = jax.linearize(observe, z, posed.fields)

    def respond(k: Array, rows: list[Array]) -> list[Array]:
        pairs = zip(rows, seen(J.mv(maps[k]), maps[k]), strict=True)
        return [own.at[k].set(row.astype(own.dtype)) for own, row in pairs]

    return jax.lax.fori_loop(0, count, respond, [jnp.zeros((len(maps), *own.shape), jnp.float32) for own in roots])


@dataclasses.dataclass(frozen=True)
class _Linearised:
    """One instance, on the grid of its curvature."""

    posed: Posed
    z: PyTree
    sights: list[Sight]
    weights: list[np.ndarray]  # `W`, for each sight.
    detail: Detail

    @functools.cached_property
    def _roots(self) -> list[np.ndarray]:
        return [np.sqrt(np.maximum(own, 0)) for own in self.weights]

    @functools.cached_property
    def roots(self) -> np.ndarray:
        """`sqrt(W)`, in the order of a response's entries."""
        return np.concatenate([own.ravel() for own in self._roots])

    def respond(self, maps: np.ndarray, depth: int) -> np.ndarray:
        padded = np.zeros((CHUNK, *self.posed.fields.shape))
        padded[: len(maps)] = point_values(maps, self.posed.game.grid.shape, self.posed.game.grid.periodic)
        arguments = self.posed, self.z, self.sights, self._roots, self.detail
        rows = on_host(_responses(*arguments, np.asarray(depth), padded, np.asarray(len(maps))))
        return np.concatenate([np.asarray(own).reshape(CHUNK, -1)[: len(maps)] for own in rows], 1)

    def depth(self, probe: np.ndarray, rtol: float) -> int:
        """The depth from which the answer to `probe` changes by less than `rtol`."""
        depth, answer = 4, self.respond(probe, 4)
        while depth < _DEEPEST:
            deeper = self.respond(probe, depth + depth // 2)
            if np.linalg.norm(deeper - answer) <= rtol * np.linalg.norm(deeper):
                break
            depth, answer = depth + depth // 2, deeper
        return depth


def coarsest_grid(game: Game, density: np.ndarray, waves: np.ndarray) -> Grid:
    """The first that is small, or the last to resolve the walls, `density` and so many half-waves along each axis."""
    grid = game.grid
    if form_of(game).masked or not follows(game):
        return grid

    def resolves(shape: tuple[int, ...]) -> bool:
        loss = np.linalg.norm(cell_means(cell_means(density, shape), grid.shape) - density)
        return bool(np.all(waves <= _FINEST_WAVE * np.array(shape)) and loss <= _BLUR * np.linalg.norm(density))

    found = grid
    while not is_small(found) and resolves(shape := tuple(math.ceil(n / 2) for n in found.shape)):
        steps = min(grid.steps, max(_FEWEST_STEPS, max(shape) // 2))
        if (shape, steps) == (found.shape, found.steps):
            break
        found = dataclasses.replace(grid, shape=shape, steps=steps)
    return found


def curvature_grid(game: Game, density: np.ndarray, waves: np.ndarray, size: int) -> Grid:
    """The coarsest, or one that resolves the waves twice as well if `size` columns cost little there.

    On a grid that barely resolves them, the curvature is off by up to 100 in some directions. On the other, by 7.
    """
    better = coarsest_grid(game, density, 2 * waves)
    cheap = better != game.grid and size * cell_count(better) <= _AFFORDED * cell_count(game.grid)
    return better if cheap else coarsest_grid(game, density, waves)


def _linearised(likelihood: Likelihood, index: int, point: Point, waves: np.ndarray, size: int) -> _Linearised:
    game, instance, solved = likelihood.games[index], likelihood.instances[index], point.solved[index]
    posed, z = Posed(instance.game, instance.posing, point.fields[likelihood.unknowns.rows(index)]), solved.z
    if (grid := curvature_grid(game, np.asarray(on_host(flow_of(z).density)), waves, size)) != game.grid:
        coarse = likelihood.devices.place(index, likelihood.posed(index, point.fields).on(grid))
        if (found := coarse.solve(_COARSE_TOL, point.detail, "state")) is not None:
            posed, z = coarse, found
    grid = posed.game.grid
    sights = [
        (View.on(grid, kind, own.times), own.camera and own.camera.on(grid)) for kind, own in instance.channels.items()
    ]
    cells = math.prod(game.grid.shape) / math.prod(grid.shape)
    weights = [cells * cell_means(solved.weights[view.kind], grid.shape, 2) for view, _ in sights]
    return _Linearised(posed, z, sights, weights, point.detail)


def prepare_curvature(likelihood: Likelihood, fields: np.ndarray) -> None:
    """Compile for the first instance, by asking for no column at a cold start."""
    instance, cold = likelihood.instances[0], likelihood.cold_start(0)
    posed, sights = (
        Posed(instance.game, instance.posing, fields[likelihood.unknowns.rows(0)]),
        [(own.view, own.camera) for own in instance.channels.values()],
    )
    weights, none = [np.zeros(cold.weights[view.kind].shape) for view, _ in sights], np.zeros((0, *posed.fields.shape))
    _Linearised(posed, cold.z, sights, weights, likelihood.detail(fields)).respond(none, 1)


def is_small(grid: Grid) -> bool:
    return cell_count(grid) <= _SMALL


def pooling(entries: int, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """A map of `entries` columns to at most `MOST_ROWS`, which on average keeps the products of rows."""
    if entries <= MOST_ROWS:
        return lambda rows: rows
    random, folds = np.random.default_rng(seed), -(-entries // MOST_ROWS)
    order, signs = random.permutation(entries), random.choice(np.array([-1, 1], np.float32), entries)
    return lambda rows: np.add.reduceat(rows[:, order] * signs, np.arange(0, entries, folds), axis=1)


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """One instance's. `pooled` brings further responses to the entries that its `columns` have."""

    linearised: _Linearised
    depth: int
    pooled: Callable[[np.ndarray], np.ndarray]
    columns: np.ndarray


def curvature(
    likelihood: Likelihood,
    point: Point,
    push: Callable[[np.ndarray], np.ndarray],
    size: int,
    waves: np.ndarray,
    kept: dict[int, Jacobian] | None = None,
) -> Float[np.ndarray, "size size"]:
    """Along the `size` coordinates that `push` turns into maps, which have at most `waves` half-waves on each axis.

    Each instance's Jacobian is left in `kept`.
    """
    probe, chunks = push(np.random.default_rng(0).normal(size=(1, size))), range(0, size, CHUNK)

    def work(index: int) -> list[np.ndarray]:
        linearised = _linearised(likelihood, index, point, waves, size)
        rows = likelihood.unknowns.rows(index)
        depth = linearised.depth(probe[:, rows], _FILM_RTOL if likelihood.unknowns.filmed(index) else _RTOL)
        seen = np.flatnonzero(linearised.roots)
        _log.debug("curvature %d: grid %s, depth %d", index, linearised.posed.game.grid.shape, depth)
        pool = pooling(len(seen), index)
        columns = np.zeros((size, pool(np.zeros((1, len(seen)))).size), np.float32)

        def fill(first: int) -> None:
            maps = push(np.eye(min(CHUNK, size - first), size, first))[:, rows]
            if len(own := np.flatnonzero(maps.reshape(len(maps), -1).any(1))):  # The others belong to other games.
                columns[first + own] = pool(linearised.respond(maps[own], depth)[:, seen])

        likelihood.devices.together(fill, chunks, small=cell_count(linearised.posed.game.grid) <= 4 * _SMALL)
        if kept is not None:
            kept[index] = Jacobian(linearised, depth, lambda rows: pool(rows[:, seen]), columns)
        # In float64 the product stays semidefinite down to directions that the data hardly inform.
        blocks = (block.astype(float) for block in np.array_split(columns, 8, axis=1))
        return [np.asarray(sum(block @ block.T for block in blocks))]

    return likelihood.devices.total(work, range(len(likelihood.games)))
