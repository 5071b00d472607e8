"""The grid's error at order 2, by Richardson's extrapolation from a second grid.

The map would absorb that error and leave no residual, so nothing but another solve can reveal it.
"""

import dataclasses
import enum
import functools
import math

import jax
import numpy as np
from jaxtyping import PyTree

from ..compiled._sharding import on_host
from ..discrete._moments import locate
from ..discrete._motion import Motion
from ..forward._detail import Detail
from ..game._game import Game, form_of
from ..game._regrid import follows
from ..problem._grid import Grid, cell_count, solve_bytes
from ..problem._limits import MOST_CELLS, machine_memory
from ..problem._resample import cell_means
from ._likelihood import Likelihood, Point, Solved
from ._solving import Posed

_MEMORY_SHARE = 0.6  # Of the machine's, for the finer solve. The fit and the system need the rest.
_LARGE = 2**17  # Cells times steps. Beyond them, finer solves would take most of a fit's time and memory.
_FEWEST_CELLS = 8  # Along the longest side of a coarser grid. With fewer, its error says nothing of ours.


class Source(enum.IntEnum):
    """Where an estimate of the grid's error comes from, from the best down."""

    FINER = 0
    COARSER = 1
    NONE = 2


def source_for(game: Game, *, rough: bool = False) -> Source:
    """If a `rough` estimate will do, a large grid is spared a finer one."""
    grid, growth = game.grid, 2 ** (game.grid.ndim + 1)
    if grid.order == 1 or not follows(game):
        return Source.NONE
    room = jax.default_backend() != "cpu" or growth * solve_bytes(grid) <= _MEMORY_SHARE * machine_memory()
    halves = not form_of(game).masked and max(grid.shape) >= 2 * _FEWEST_CELLS
    if room and growth * cell_count(grid) <= MOST_CELLS and not (rough and halves and cell_count(grid) > _LARGE):
        return Source.FINER
    return Source.COARSER if halves else Source.NONE


def best_source(likelihood: Likelihood) -> Source:
    """That which every game of order 2 can have."""
    return max((source_for(game) for game in likelihood.games if game.grid.order == 2), default=Source.NONE)


def resized(grid: Grid, factor: int | float) -> Grid:
    shape, steps = [math.ceil(n * factor) for n in grid.shape], math.ceil(grid.steps * factor)
    return dataclasses.replace(grid, shape=shape, steps=steps)


def grid_error(posed: Posed, z: PyTree, own: Motion, source: Source, tol: float, detail: Detail) -> Motion | None:
    """What `own`, the motion in the state `z`, lacks of the continuous game's motion. `None` if the solve fails."""
    grid, factor = posed.game.grid, 2 if source == Source.FINER else 0.5
    other = posed.on(resized(grid, factor))
    start = posed.carried(z, other.game.grid)
    if (found := other.solve(tol, detail, "density" if own.flux is None else "flux", start)) is None:
        return None
    shape, steps = min(grid.shape, other.game.grid.shape), min(grid.steps, other.game.grid.steps)
    means = functools.partial(cell_means, periodic=grid.periodic)
    gap = means(own.density, shape) - locate(other.game.grid, grid.times).of(means(found.density, shape))
    gap[0], flux = 0, None
    if own.flux is not None:  # A flux is a mean over its step too.
        ours, theirs = (means(np.moveaxis(np.asarray(each.flux), 1, 0), (steps, *shape)) for each in (own, found))
        flux = np.moveaxis(means(ours - theirs, (grid.steps, *grid.shape)), 0, 1)
    return jax.tree.map(lambda part: part / (factor**-2 - 1), Motion(means(gap, grid.shape), flux))


def grid_errors(likelihood: Likelihood, point: Point, tol: float, *, rough: bool) -> tuple[list[Motion], Source]:
    """Each instance's at this point, and the worst source among those of order 2. Where it is unknown it is 0."""

    def work(index: int) -> list[np.ndarray]:
        game, own = likelihood.games[index], likelihood.motion(index, point)
        if (source := source_for(game, rough=rough)) != Source.NONE:
            with likelihood.devices.using(index):
                z = jax.device_get(on_host(point.solved[index].z))
                error = grid_error(likelihood.posed(index, point.fields), z, own, source, tol, point.detail)
            if error is not None:
                return [np.asarray(int(source)), *jax.tree.leaves(error)]
        unknown = Source.NONE if game.grid.order == 2 else Source.FINER
        return [np.asarray(int(unknown)), *(np.zeros(part.shape) for part in jax.tree.leaves(own))]

    found = likelihood.each(work)
    errors = [Motion(density, flux[0] if flux else None) for _, density, *flux in found]
    return errors, Source(int(max(source for source, *_ in found)))


def prepare_correction(likelihood: Likelihood, fields: np.ndarray) -> None:
    """Compile the first instance's finer solve, by asking for no accuracy."""
    if source_for(game := likelihood.games[0]) == Source.FINER:
        finer = likelihood.posed(0, fields).on(resized(game.grid, 2))
        finer.solve(np.inf, likelihood.detail(fields), "flux" if likelihood.instances[0].moving else "density")


def with_corrections(likelihood: Likelihood, point: Point, corrections: list) -> list[Solved | None]:
    pairs = enumerate(zip(point.solved, corrections, strict=True))
    return [own and own._replace(correction=likelihood.devices.place(k, new)) for k, (own, new) in pairs]
