"""What a game prescribes: densities that are pinned, and faces that are closed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..terms._form import Form
from ._flow import Flow, along_time
from ._stencil import axes_of


def last_slice(form: Form) -> Array:
    return along_time(form.grid, np.arange(form.grid.steps) == form.grid.steps - 1)


def pins(form: Form, dtype: Any) -> tuple[Array, Array]:
    """Where the density is prescribed, and its value there: closed cells, and held ones at the end."""
    pinned, value = last_slice(form) & False, jnp.zeros((), dtype)
    if form.goal is not None:
        value = jnp.asarray(form.aim, dtype)
        pinned = last_slice(form) & form.held
    return (pinned, value) if form.closed is None else (pinned | form.closed, jnp.where(form.closed, 0, value))


def open_ways(form: Form) -> Flow:
    """False where mass would leave the box, or be in, enter or leave a wall. It broadcasts along time."""
    room = jnp.ones((1, *form.grid.shape), bool) if form.closed is None else ~jnp.asarray(form.closed)[None]
    axes = axes_of(form.grid)
    return Flow(room, tuple(room & a.following(room) for a in axes), tuple(room & a.previous(room) for a in axes))
