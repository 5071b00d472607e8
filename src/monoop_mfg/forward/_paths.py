"""The velocity that agents choose, and where it takes them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from ..discrete._flow import outflows_of
from ..discrete._scheme import scheme_of
from ..discrete._stencil import axes_of
from ..problem._checks import as_field, concrete, require
from ..problem._grid import Grid
from ..terms._form import Form

_MOVES_A_CELL = 4  # Moves that an agent takes to cross a cell, by its velocity or its wandering. Fewer cut corners.
_MOST_MOVES = 4096  # In one step. A faster agent falls behind.
_CARRIED = 1e-3  # Of the largest flux. A face that carries less does not count towards the greatest speed.


class Terrain(NamedTuple):
    """What paths need of a game. It has one structure whatever the terms, so that equilibria can be stacked.

    Attributes:
        faint: The density below which a flux over a density is the solver's error.
    """

    grid: Grid
    closed: Array
    spreading: Array
    faint: Array

    @staticmethod
    def of(form: Form, tol: Any) -> "Terrain":
        dtype, closed = form.start.dtype, jnp.zeros(form.grid.shape, bool) if form.closed is None else form.closed
        faint = jnp.maximum(tol, jnp.finfo(dtype).eps) * jax.lax.stop_gradient(form.mean_density)
        spreading = jnp.asarray(0 if form.spreading is None else form.spreading, dtype)
        return Terrain(form.grid, jnp.asarray(closed), spreading, faint.astype(dtype))


def _face_velocities(terrain: Terrain, density: Array, flux: Array) -> list[Array]:
    """For each axis, the flux through each face over the mean of the four densities around it."""
    middle, found = (density[1:] + density[:-1]) / 2, []
    for axis, face in zip(
        axes_of(terrain.grid), scheme_of(terrain.grid).faces(outflows_of(density, flux)), strict=True
    ):
        carrier = (axis.lower(middle) + axis.upper(middle)) / (2 * terrain.faint)
        found.append(face / terrain.faint / jnp.hypot(carrier, 1) * (carrier / jnp.hypot(carrier, 1)))
    return found


@jax.jit
def cell_velocities(terrain: Terrain, density: Array, flux: Array) -> Float[Array, "steps ndim ..."]:
    faces = zip(axes_of(terrain.grid), _face_velocities(terrain, density, flux), strict=True)
    return jnp.stack([(axis.above(face) + axis.below(face)) / 2 for axis, face in faces], 1)


def _field(terrain: Terrain, density: Array, flux: Array) -> Callable[[Array, Array], Array]:
    """The velocity in cells a step, at a time in steps and at places in cells, with shape `(ndim, n)`.

    It is linear between the faces, so it vanishes towards a closed one, and agents slide along a wall.
    """
    grid = terrain.grid

    def padded(field: Array, across: int | None = None) -> Array:
        """By one entry on each side in space. Beyond a side nothing moves `across` it."""
        for k, wraps in enumerate(grid.periodic):
            widths = [(1, 1) if index == k - grid.ndim else (0, 0) for index in range(-field.ndim, 0)]
            field = jnp.pad(field, widths, "wrap" if wraps else "constant" if k == across else "edge")
        return field

    faces = enumerate(zip(axes_of(grid), _face_velocities(terrain, density, flux), strict=True))
    tables = [padded(axis.below(face), k) * (grid.time_step / grid.spacing[k]) for k, (axis, face) in faces]
    room = padded(jnp.asarray(~terrain.closed, density.dtype))

    def velocity(time: Array, places: Array) -> Array:
        # By the line through the middles of the two nearest steps.
        first = jnp.clip(jnp.floor(time - 0.5), 0, max(grid.steps - 2, 0))
        later = time - 0.5 - first
        steps, found = jnp.minimum(first.astype(int) + jnp.arange(2), grid.steps - 1), []
        for k, table in enumerate(tables):
            along = jnp.arange(grid.ndim)[:, None] == k
            now = (1 - later) * table[steps[0]] + later * table[steps[1]]
            # Beside a wall, only the open rows count.
            share = map_coordinates(room, list(jnp.where(along, jnp.floor(places) + 1, places + 0.5)), 1, "nearest")
            speed = map_coordinates(now, list(places + jnp.where(along, 1, 0.5)), 1, "nearest")
            found.append(speed / jnp.where(share > 0, share, 1))
        return jnp.stack(found)

    return velocity


def _moved(terrain: Terrain, places: Array, move: Array) -> Array:
    """Along one axis after another, by less than a cell, and reflected by any face that is closed."""
    grid = terrain.grid
    last = np.array(grid.shape)[:, None] - 1
    for k, (n, wraps) in enumerate(zip(grid.shape, grid.periodic, strict=True)):
        cells = jnp.clip(jnp.floor(places).astype(int), 0, last)
        new = places[k] + jnp.clip(move[k], -1, 1)
        side = (new >= cells[k] + 1).astype(int) - (new < cells[k])
        beyond = cells[k] + side
        shut = terrain.closed[*cells.at[k].set(beyond % n)] | ((not wraps) & ((beyond < 0) | (beyond >= n)))
        inside = cells[k] + 1 - 4 * n * jnp.finfo(new.dtype).eps
        mirrored = jnp.clip(2 * (cells[k] + (side > 0)) - new, cells[k], inside)
        places = places.at[k].set(jnp.where(shut & (side != 0), mirrored, new % n).astype(places.dtype))
    return places


@functools.partial(jax.jit, static_argnums=0)
def _paths(moves: int, starts: Array, key: Any, terrain: Terrain, density: Array, flux: Array) -> Array:
    grid, velocity, dtype = terrain.grid, _field(terrain, density, flux), density.dtype
    low, spacing = (np.array(values, dtype)[:, None] for values in ([low for low, _ in grid.bounds], grid.spacing))

    def move(places: Array, count: Array) -> tuple[Array, None]:
        time, stray = count.astype(dtype) / moves, 0.0
        if key is not None:
            noise = jax.random.normal(jax.random.fold_in(key, count), places.shape, dtype)
            stray = jnp.sqrt(2 * terrain.spreading * grid.time_step / moves) / spacing * noise
        middle = _moved(terrain, places, (velocity(time, places) / moves + stray) / 2)
        return _moved(terrain, places, velocity(time + 0.5 / moves, middle) / moves + stray), None

    def step(places: Array, number: Array) -> tuple[Array, Array]:
        places = jax.lax.scan(move, places, number * moves + jnp.arange(moves))[0]
        return places, (places * spacing + low).T

    starts = starts.astype(dtype)
    first = jnp.clip((starts.T - low) / spacing, 0, np.array(grid.shape, dtype)[:, None] * (1 - jnp.finfo(dtype).eps))
    found = jnp.concatenate([starts[None], jax.lax.scan(step, first, jnp.arange(grid.steps))[1]])
    return found if key is not None else jnp.where(terrain.spreading > 0, jnp.nan, found)  # Traced, it was not refused.


def _moves(terrain: Terrain, density: Any, flux: Any) -> int:
    """How many a step takes. If the speeds are traced, agents are taken to cross the box twice within the horizon."""
    grid, cells = terrain.grid, 2 * max(terrain.grid.shape) / terrain.grid.steps
    if concrete(terrain, density, flux):
        time = -1 - grid.ndim
        flux, slices = np.abs(np.asarray(flux)).max((time, time - 1)), np.asarray(density)
        mass = (np.delete(slices, 0, time) + np.delete(slices, -1, time)) / 2
        carried = (flux > _CARRIED * flux.max()) & (mass > 0)
        speed = np.max(flux[carried] / mass[carried], initial=0)
        stray = 2 * float(np.max(terrain.spreading)) * _MOVES_A_CELL / min(grid.spacing)
        cells = max(speed, stray) * grid.time_step / min(grid.spacing)
    return min(2 ** math.ceil(math.log2(_MOVES_A_CELL * max(cells, 1))), _MOST_MOVES)


def follow(terrain: Terrain, density: Any, flux: Any, starts: Any, key: Any) -> Callable[..., Array]:
    """Check the arguments of `paths`, and return the function that finds them in one equilibrium."""
    grid, starts = terrain.grid, as_field("starts", starts)
    if starts.ndim != 2 or starts.shape[1] != grid.ndim:
        raise ValueError(f"starts has shape {starts.shape}, but needs a row for each agent, so shape (n, {grid.ndim})")
    low, high = np.transpose(grid.bounds).astype(starts.dtype)
    require("starts", starts, lambda x: (x >= low) & (x <= high), f"within the bounds {grid.bounds}")
    if concrete(starts, terrain):
        cells = np.minimum((starts - low) // grid.spacing, np.array(grid.shape) - 1).astype(int)
        walled = np.asarray(terrain.closed).reshape(-1, *grid.shape).max(0)[*cells.T]
        require("starts", starts, lambda x: ~walled[:, None] | np.isnan(x), "outside the walls")
    if key is None and concrete(terrain) and np.any(terrain.spreading):
        raise ValueError("this game has diffusion, so its agents wander: pass key=jax.random.key(seed)")
    if key is not None and not eqx.is_array(key):
        raise TypeError(f"key must come from jax.random.key(seed), not be {type(key).__name__}")
    return functools.partial(_paths, _moves(terrain, density, flux), jnp.asarray(starts), key)
