"""Arithmetic and checks on constants, which are floats when concrete, arrays when traced, `None` when unknown."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .tree import is_complex, require_real

Number = float | Array
Constant = Number | None
Count = int | np.integer
Flag = bool | np.bool_

_CHECKING = contextvars.ContextVar("checking", default=True)


def concrete(*trees: PyTree) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore


def number(value: Any) -> Number:
    return float(value) if concrete(value) else value


def smallest(*trees: PyTree) -> Number:
    leaves = jax.tree.leaves(trees)
    if concrete(leaves):
        return float(np.min([np.min(np.asarray(leaf)) for leaf in leaves]))
    return jnp.min(jnp.array([jnp.min(leaf) for leaf in leaves], float))


def largest(*trees: PyTree) -> Number:
    leaves = jax.tree.leaves(trees)
    if concrete(leaves):
        return float(np.max([np.max(np.asarray(leaf)) for leaf in leaves]))
    return jnp.max(jnp.array([jnp.max(leaf) for leaf in leaves], float))


def inverse(value: Number) -> Number:
    """`1 / value`, where 0 and infinity are each other's inverse."""
    return math.inf if concrete(value) and value == 0 else 1 / value


def inverse_or_one(value: Number) -> Number:
    """The step that a bound allows, where a bound of 0 allows any."""
    return choose(value == 0, 1.0, inverse(value))


def sqrt(value: Number) -> Number:
    return largest(value, 0.0) ** 0.5


def choose(condition: Any, yes: Number, no: Number) -> Number:
    if concrete(condition):
        return yes if condition else no
    return jnp.where(condition, yes, no)


def lift(rule: Callable[..., Number], *constants: Any) -> Constant:
    """Apply `rule` if every constant is known."""
    return None if any(c is None for c in constants) else rule(*constants)


def best(pick: Callable[..., Number], *constants: Constant) -> Constant:
    """Pick among the bounds that are known."""
    known = [c for c in constants if c is not None]
    return pick(*known) if known else None


def require(name: str, value: PyTree, test: Callable[[np.ndarray], Any], wanted: str) -> None:
    """Refuse `value` if a concrete entry fails `test`."""
    for leaf in jax.tree.leaves(require_real(name, value)):
        if concrete(leaf):
            entries = np.asarray(leaf)
            if entries.dtype.kind not in "biuf" and not jnp.issubdtype(entries.dtype, jnp.floating):
                raise TypeError(f"{name} must hold real numbers, not {type(leaf).__name__}")
            bad = ~np.asarray(test(entries))
            if bad.any():
                raise ValueError(f"{name} must be {wanted}, but holds {entries[bad].flat[0]:g}")


def require_positive(name: str, value: PyTree) -> None:
    require(name, value, lambda v: (v > 0) & np.isfinite(v), "positive and finite")


def require_nonnegative(name: str, value: PyTree) -> None:
    require(name, value, lambda v: (v >= 0) & np.isfinite(v), "non-negative and finite")


def require_finite(name: str, value: PyTree) -> None:
    """Of data, which may be complex."""
    require(name, jax.tree.map(lambda a: abs(a) if is_complex(a) else a, value), np.isfinite, "finite")


def require_scalar(name: str, value: PyTree) -> None:
    if not jax.tree_util.all_leaves([value]) or np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, but has shape {jax.tree.map(np.shape, value)}")
    require_real(name, value)


def require_positive_scalar(name: str, value: PyTree) -> None:
    require_scalar(name, value)
    require_positive(name, value)


def require_size(name: str, value: PyTree) -> None:
    require_scalar(name, value)
    require_nonnegative(name, value)


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A Python integer, from any whole number that is concrete."""
    whole = concrete(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iu"
    if not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def as_flag(name: str, value: Any) -> bool:
    if not concrete(value) or np.ndim(value) or (value is not None and np.asarray(value).dtype.kind not in "biu"):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def require_moduli(least: tuple[str, PyTree], most: tuple[str, PyTree]) -> None:
    """Check a declared lower and upper constant, each as (name, value). The upper one may be `None`."""
    for name, value in (least, most):
        if value is not None:
            require_scalar(name, value)
            require_nonnegative(name, value)
    if most[1] is not None and concrete(least[1], most[1]) and least[1] > most[1]:
        raise ValueError(f"{least[0]} cannot exceed {most[0]}, but they are {least[1]:g} and {most[1]:g}")


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Refuse nothing as unsafe, as if each method were given `check=False`."""
    token = _CHECKING.set(False)
    try:
        yield
    finally:
        _CHECKING.reset(token)


def refuse_as_unsafe(message: str) -> None:
    if _CHECKING.get():
        raise ValueError(message)


def require_below(inequality: str, left: Number, right: Number, advice: str, *, strict: bool = True) -> None:
    """Refuse an unsafe step, naming the inequality and both of its sides."""
    if concrete(left, right) and not (left < right if strict else left <= right * (1 + 1e-5)):
        refuse_as_unsafe(
            f"unsafe step: {inequality} must hold, but the left side is {left:.6g} and the right side {right:.6g}. "
            f"{advice} Pass check=False to run it anyway."
        )
