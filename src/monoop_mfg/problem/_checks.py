"""Input checks that name the argument and the cause, and run before anything is compiled."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

Field = Array | np.ndarray


def concrete(*trees: PyTree) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore


def is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def library(*trees: PyTree) -> Any:
    """NumPy for concrete values, which keeps float64 and compiles nothing, and else JAX."""
    return np if concrete(*trees) else jnp


def as_field(name: str, value: Any) -> Field:
    """A floating array. NumPy input is copied and keeps float64, whatever JAX's precision is."""
    if not concrete(value):
        if jnp.iscomplexobj(array := jnp.asarray(value)):
            raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    try:
        array = np.array(np.ma.filled(value * 1.0, np.nan) if np.ma.isMaskedArray(value) else value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {type(value).__name__} of dtype {array.dtype}")
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def require(name: str, value: Any, test: Callable[[np.ndarray], Any], wanted: str) -> None:
    """Refuse a concrete `value` if any entry fails `test`, and say where."""
    if concrete(value):
        entries = np.asarray(value)
        bad = ~np.asarray(test(entries))
        if bad.any():
            index = tuple(int(i) for i in np.argwhere(bad)[0])
            place = f" at index {index} ({bad.sum()} of {bad.size} entries)" if index else ""
            shown = "NaN" if np.isnan(entries[index]) else f"{entries[index]:g}"
            raise ValueError(f"{name} must be {wanted}, but is {shown}{place}")


def require_positive(name: str, value: Any) -> None:
    require(name, value, lambda v: np.isfinite(v) & (v > 0), "positive and finite")


def require_nonnegative(name: str, value: Any) -> None:
    require(name, value, lambda v: np.isfinite(v) & (v >= 0), "finite and non-negative")


def require_shape(name: str, value: Field, shape: tuple[int, ...], meaning: str = "the grid's shape") -> None:
    if value.shape != shape:
        raise ValueError(f"{name} has shape {value.shape}, but must have {meaning} {shape}")


def as_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.9 does, but is {level}")
