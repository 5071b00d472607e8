"""The space-time grid."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ._checks import as_count, as_field, require_positive, require_shape
from ._limits import MOST_CELLS


class Grid(eqx.Module):
    """Equal cells in a box of 1, 2 or 3 dimensions, and equal time steps. Axis 0 is x.

    Attributes:
        shape: The number of cells along each axis.
        steps: The number of time steps. Densities live on `steps + 1` slices.
        bounds: `(low, high)` for each axis, by default `(-0.5, 0.5)`.
        horizon: The final time.
        order: That of the scheme. With 2, halving the cells and the time step quarters the error: use it for all
            data from the real world. 1 is the paper's upwind scheme, whose error only halves.
        periodic: For each axis, whether its two sides are joined. Give one flag for all, one for each, or names: `"x"`.

    >>> Grid((4, 2), steps=8, bounds=((0, 2), (0, 3))).spacing
    (0.5, 1.5)
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    bounds: tuple[tuple[float, float], ...] = eqx.field(static=True)
    horizon: float = eqx.field(static=True)
    order: int = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(
        self, shape: Any, steps: Any, bounds: Any = None, horizon: Any = 1.0, *, order: Any = 1, periodic: Any = False
    ) -> None:
        if isinstance(order, bool) or not isinstance(order, int | np.integer) or order not in (1, 2):
            raise ValueError(f"order must be 1 (the paper's upwind scheme) or 2 (the centred one), not {order!r}")
        self.order = int(order)
        self.shape = tuple(as_count("each entry of shape", n) for n in (shape if np.ndim(shape) else [shape]))
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(f"shape must have 1, 2 or 3 entries, not {len(self.shape)}")
        self.periodic = as_flags(periodic, len(self.shape))
        self.steps = as_count("steps", steps)
        if cell_count(self) > MOST_CELLS:
            raise ValueError(
                f"shape {self.shape} with {self.steps} steps has {cell_count(self):,} cells in space and time, "
                f"beyond the limit of {MOST_CELLS:,}. A solve would need about {solve_bytes(self) / 1e9:,.0f} GB."
            )
        box = np.atleast_2d(as_field("bounds", [(-0.5, 0.5)] * len(self.shape) if bounds is None else bounds))
        require_shape("bounds", box, (len(self.shape), 2), "one (low, high) pair an axis, so shape")
        if not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
            raise ValueError(f"bounds must be finite with low < high on each axis, but are {box.tolist()}")
        self.bounds = tuple((float(low), float(high)) for low, high in box)
        require_positive("horizon", as_field("horizon", horizon))
        self.horizon = float(horizon)

    @property
    def ndim(self) -> int:
        """The number of space dimensions."""
        return len(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The width of a cell along each axis."""
        return tuple((high - low) / n for (low, high), n in zip(self.bounds, self.shape, strict=True))

    @property
    def cell_volume(self) -> float:
        """A density's sum times this is its mass."""
        return math.prod(self.spacing)

    @property
    def time_step(self) -> float:
        """The time between two slices."""
        return self.horizon / self.steps

    @property
    def times(self) -> Float[np.ndarray, " slices"]:
        """The time of each slice, from 0 to the horizon."""
        return np.linspace(0, self.horizon, self.steps + 1)

    @property
    def centres(self) -> Float[np.ndarray, "ndim *shape"]:
        """The coordinates of the cell centres: `x, y = grid.centres`."""
        axes = [
            low + h * (np.arange(n) + 0.5) for (low, _), h, n in zip(self.bounds, self.spacing, self.shape, strict=True)
        ]
        return np.stack(np.meshgrid(*axes, indexing="ij"))


def as_flags(periodic: Any, ndim: int) -> tuple[bool, ...]:
    if isinstance(periodic, str) and periodic and set(periodic) <= set("xyz"[:ndim]):
        return tuple(axis in periodic for axis in "xyz"[:ndim])
    flags = list(periodic) if isinstance(periodic, list | tuple) or np.ndim(periodic) else [periodic] * ndim
    if len(flags) != ndim or any(np.ndim(flag) or np.asarray(flag).dtype != bool for flag in flags):
        raise ValueError(
            f"periodic must be True or False, one such flag for each of {ndim} axes, or their names, not {periodic!r}"
        )
    return tuple(map(bool, flags))


def longest_side(grid: Grid) -> float:
    return max(high - low for low, high in grid.bounds)


def cell_count(grid: Grid) -> int:
    """In space and time."""
    return grid.steps * math.prod(grid.shape)


def state_bytes(grid: Grid) -> int:
    """The size of one state of the solver: a density, a multiplier and the flux slots, in float64."""
    return 8 * (2 + 2 * grid.order * grid.ndim) * cell_count(grid)


def solve_bytes(grid: Grid) -> int:
    """Measured: the states, and the multigrid cycle with its set-up."""
    return 5 * state_bytes(grid) + 450 * cell_count(grid)


def fit_bytes(grid: Grid) -> int:
    return 24 * state_bytes(grid)
