"""A cost that a user wrote as a function of the density, traced so that all its numbers are data."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

NOT_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
_THINNEST = 0.3  # The power of the smallest float below which a slope is held constant. Its own slope could overflow.


@dataclasses.dataclass(frozen=True)
class _Code:
    """Equal texts share their compiled programs, and a function whose closure has changed does not find a stale one."""

    text: str
    jaxpr: Any = dataclasses.field(compare=False)


class Formula(eqx.Module):
    """`worth * cost(unit * density)`, entry by entry.

    Attributes:
        captured: The arrays that the code closes over.
        arrays: Those of its term.
    """

    code: _Code = eqx.field(static=True)
    captured: list[Any]
    arrays: list[Any]
    unit: Any
    worth: Any

    @staticmethod
    def trace(name: str, cost: Callable[..., Any], term: Any, shape: tuple[int, ...]) -> "Formula | None":
        """`cost(term, density)` for densities of this shape. `None` if that returns `None`."""
        arrays, rest = eqx.partition(term, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def run(leaves: list[Any], density: Array) -> Any:
            return cost(eqx.combine(structure.unflatten(leaves), rest), density)

        try:
            traced, found = jax.make_jaxpr(run, return_shape=True)(leaves, jax.ShapeDtypeStruct(shape, float))
        except NOT_JAX as error:
            raise TypeError(
                f"{name} is not written in JAX: it hands the density to NumPy, or branches on it in Python. "
                "Use jax.numpy, and jnp.where for a branch."
            ) from error
        if found is None:
            return None
        if getattr(found, "shape", None) != shape or not jnp.issubdtype(found.dtype, jnp.floating):
            raise ValueError(f"{name} must return one real cost for each density, so shape {shape}, not {found}")
        return Formula(_Code(str(traced.jaxpr), traced.jaxpr), list(traced.consts), leaves, 1.0, 1.0)

    def scaled(self, unit: Any, worth: Any) -> "Formula":
        return dataclasses.replace(self, unit=self.unit * unit, worth=self.worth * worth)

    def __call__(self, density: Array) -> Array:
        jaxpr = self.code.jaxpr

        def fitted(values: list[Any], places: list[Any]) -> list[Array]:
            return [jnp.asarray(value, place.aval.dtype) for value, place in zip(values, places, strict=True)]

        *arrays, given = fitted([*self.arrays, density], jaxpr.invars)
        (cost,) = jax.core.eval_jaxpr(jaxpr, fitted(self.captured, jaxpr.constvars), *arrays, given * self.unit)  # pyright: ignore
        return (self.worth * cost).astype(density.dtype)

    def fingerprint(self) -> str:
        """Of all that the term's own arrays do not tell."""
        parts = [self.code.text.encode(), *(np.asarray(array).tobytes() for array in self.captured)]
        return hashlib.sha256(b"".join(parts)).hexdigest()


def as_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """A bare function would be a leaf, which `jax.jit` refuses in a game."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def thickened(density: Array) -> Array:
    """A density at which a formula and two of its derivatives can be evaluated, as `x log x` at 0 cannot."""
    return jnp.maximum(density, float(jnp.finfo(density.dtype).tiny) ** _THINNEST)


def slope_of(cost: Callable[[Array], Array], density: Array) -> Array:
    """The derivative of a cost that acts entry by entry. Where the cost is not finite, it is infinite."""
    value, slope = jax.jvp(cost, (thickened(density),), (jnp.ones_like(density),))
    return jnp.where(jnp.isfinite(value), slope, jnp.inf)
