"""States: the numbers that are sought, and beside them what is only carried along and never measured."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from . import tree

_NOT_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class Carried(eqx.Module):
    """A part of a state that is only carried along, such as a step or an earlier iterate.

    Its `value`, any pytree, counts in no residual, is not extrapolated, and stays fixed in an implicit derivative.
    Whole numbers, flags and random keys are treated so without it.

    >>> import monoop as mo
    >>> T = lambda z: (z[0] / 2 + 1, mo.Carried(z[1].value + z[0]))  # It sums the iterates.
    >>> round(float(mo.fixed_point(T, (0.0, mo.Carried(0.0))).value[0]), 3)
    2.0
    """

    value: PyTree


def _is_carried(node: Any) -> bool:
    return isinstance(node, Carried)


def _is_sought(part: Any) -> bool:
    return not _is_carried(part) and tree.is_floating(part)


def _sought(z: PyTree) -> list[Array]:
    return list(filter(_is_sought, jax.tree.leaves(z, _is_carried)))


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _carries(z: PyTree) -> bool:
    return len(_sought(z)) < len(jax.tree.leaves(z))


def _all_floats(z: PyTree) -> bool:
    return all(map(tree.is_floating, jax.tree.leaves(z)))


def _as_numbers(z: PyTree) -> PyTree:
    """`z` with floats for its whole numbers, but for those in a `Carried`."""
    return jax.tree.map(
        lambda part: part if _is_carried(part) or _is_key(part) else tree.as_point(part), z, is_leaf=_is_carried
    )


def _image(T: Callable[..., Any], z: PyTree) -> PyTree:
    try:
        image = T(z)
    except _NOT_JAX as error:
        raise TypeError(
            "a function in this map is not written in JAX: it hands its argument to NumPy or SciPy, or branches on "
            "it in Python. Use jax.numpy and jax.lax.cond, or wrap the function in jax.pure_callback."
        ) from error
    before, after = (jax.tree.map(jnp.shape, x) for x in (z, image))
    if before != after:
        raise ValueError(f"T must return a state like its input, but it maps shape {before} to {after}")
    return image


def _kept(T: Callable[..., Any], z: PyTree) -> PyTree:
    """Turn whole numbers into floats, until `T` keeps the kind of each that is left."""

    def follow(leaf: Array, image: Any) -> Array:
        if tree.is_floating(leaf) or _is_key(leaf) or _is_key(image):
            return leaf
        if jnp.issubdtype(image.dtype, jnp.inexact):
            return tree.as_point(leaf)
        return leaf.astype(image.dtype) if leaf.dtype == bool else leaf

    while not _all_floats(z):
        before, z = z, jax.tree.map(follow, z, jax.eval_shape(lambda z: _image(T, z), z))
        if all(a.dtype == b.dtype for a, b in zip(*map(jax.tree.leaves, (before, z)), strict=True)):
            break
    return z


def as_state(T: Callable[..., Any], z: PyTree) -> PyTree:
    """`z` as JAX arrays. A whole number or a flag stays one if `T` keeps it so, and if the state holds some float."""
    z = jax.tree.map(jnp.asarray, z)
    if _all_floats(z):
        return z
    try:
        kept = _kept(T, z)
    except (TypeError, ValueError) as error:  # Perhaps `T` accepts only floats.
        try:
            jax.eval_shape(lambda z: _image(T, z), kept := _as_numbers(z))
        except (TypeError, ValueError, IndexError):
            raise error from None
    return kept if _sought(kept) else _as_numbers(z)


def measured(z: PyTree) -> PyTree:
    """`z` with zeros in place of what is only carried."""
    if not _carries(z):
        return z
    dtype = tree.dtype(_sought(z)) if _sought(z) else float

    def blank(part: Any) -> Any:
        if _is_carried(part):
            return jax.tree.map(lambda _: jnp.zeros((), dtype), part)
        return part if _is_sought(part) else jnp.zeros(part.shape, dtype)

    return jax.tree.map(blank, z, is_leaf=_is_carried)


def carrying(numbers: PyTree, z: PyTree) -> PyTree:
    """The state that has these `numbers`, and carries what `z` does."""
    return jax.tree.map(lambda old, new: new if _is_sought(old) else old, z, numbers, is_leaf=_is_carried)


def blend(rule: Callable[..., Any], z: PyTree, image: PyTree) -> PyTree:
    """`rule(old, new)` for each number that is sought, beside what `image` carries."""
    return jax.tree.map(lambda old, new: rule(old, new) if _is_sought(old) else new, z, image, is_leaf=_is_carried)


def frozen(step: Callable[..., Any], z: PyTree) -> Callable[..., Any]:
    """`step` on the measured part of a state, while what is carried stays as in `z`."""
    return (lambda numbers: measured(step(carrying(numbers, z)))) if _carries(z) else step


def step_of(T: Callable[..., Any]) -> Callable[..., Any]:
    """`T`, held to the shapes and the precision of its input."""
    return lambda z: tree.cast(_image(T, z), z, "what T returns")


def parts_of(z: PyTree, *names: str) -> tuple:
    """The parts of a method's own state."""
    if not isinstance(z, tuple | list) or len(z) != len(names):
        given = f"{len(z)} parts" if isinstance(z, tuple | list) else "a single point"
        raise ValueError(
            f"this method's state is a tuple ({', '.join(names)}), but it was given {given}: "
            "start from T.start(guess), and read the answer by T.solution(state)"
        )
    return tuple(_as_numbers(jax.tree.map(jnp.asarray, z)))
