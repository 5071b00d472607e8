"""The arrays of a file, with what its format says of them."""

import dataclasses
from typing import Any

import numpy as np

GROWTH = 8  # A byte of a file may become a float64.
DENSITIES = ("densities", "density", "rho", "snapshots")
TIMES, MAPS = ("times", "time", "t"), ("walls", "initial", "target")
SETTINGS = (*TIMES, "bounds", "x", "y", "z", *MAPS, "entropy", "terminal")


@dataclasses.dataclass
class Stack:
    """
    Attributes:
        axes: The order of the snapshots' axes, if the format tells.
        matlab: Whether time is as likely to be the last axis as the first.
        labels: As in `Observations`.
        clock: The timestamp at time 0 and the length of a unit of time, if the times are dates.
        pictured: Whether y runs down, as in an image.
    """

    arrays: dict[str, np.ndarray]
    axes: str | None = None
    matlab: bool = False
    labels: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    clock: tuple[Any, Any] | None = None
    pictured: bool = False


def choose(shapes: dict[str, tuple[int, ...]], variable: str | None, source: object, *, still: bool = False) -> str:
    """The name of the snapshots. A `still` raster has no time, and need not be called `variable` if it is alone."""
    stacks = [name for name, shape in shapes.items() if len(shape) >= 2 - still and name.lower() not in SETTINGS]
    if still and variable not in shapes:
        stacks = [name for name in stacks if len(shapes[name]) == max(len(shapes[each]) for each in stacks)]
        if len(stacks) != 1:
            raise ValueError(f"{source} holds {shapes}: call the layer by the name of one, not {variable!r}")
        return stacks[0]
    found = [variable] if variable else [name for name in shapes if name.lower() in DENSITIES] or stacks
    if len(found) != 1 or found[0] not in shapes:
        raise ValueError(f"{source} holds {shapes}: say which has the snapshots, by variable=NAME or --variable NAME")
    return found[0]
