"""The entries of a linear map, where they are known, and their magnitudes."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, PyTree

from . import lengths, linear, sparse, tree
from .linear import Linear, Stack, Table
from .sparse import Entries, Product


def _parts(A: Linear) -> list[Linear]:
    """All its blocks, at any depth."""
    if not isinstance(known := linear.structure(A), Stack | Table):
        return [A]
    blocks = known.blocks if isinstance(known, Stack) else itertools.chain(*known.rows)
    return [part for block in blocks if block is not None for part in _parts(block)]


def _is_diagonal(A: Linear) -> bool:
    square = tree.size(linear.domain(A)) == tree.size(linear.codomain(A))
    return square and isinstance(A, lx.IdentityLinearOperator | lx.DiagonalLinearOperator)


def _is_opaque(A: Linear) -> bool:
    """Of one block. A small real operator is not, since its products with all unit vectors are cheap."""
    if not isinstance(A, lx.AbstractLinearOperator) or linear.structure(A) is not None or _is_diagonal(A):
        return False
    spaces = linear.domain(A), linear.codomain(A)
    return max(map(tree.size, spaces)) > linear.DENSE_SIZE or tree.is_complex(spaces)


def are_known(A: Linear) -> bool:
    return not any(map(_is_opaque, _parts(A)))


def is_sparse(A: Linear) -> bool:
    return any(isinstance(linear.structure(part), Product) for part in _parts(A))


def _starts(spaces: Sequence[PyTree]) -> list[int]:
    return [0, *itertools.accumulate(map(tree.size, spaces[:-1]))]


def _placed(A: Linear, row: int, column: int) -> Entries:
    values, rows, columns = listed(A)
    return Entries(values, rows + row, columns + column)


def _dense(A: Linear) -> Any:
    operator = isinstance(A, lx.AbstractLinearOperator)
    return linear.matrix_of(functools.partial(linear.apply, A), linear.domain(A)) if operator else A


def diagonal(values: Any) -> Entries:
    return Entries(values, *[jnp.arange(len(values), dtype=np.int32)] * 2)


def listed(A: Linear) -> Entries:
    """In the order of `tree.entries`. Some may be zero, and those in one place add up."""
    known, spaces = linear.structure(A), (linear.codomain(A), linear.domain(A))
    if isinstance(known, Product):
        return known.forward.listed()
    if isinstance(known, Stack):
        starts = _starts(list(map(linear.codomain, known.blocks)))
        return sparse.joined([_placed(block, row, 0) for block, row in zip(known.blocks, starts, strict=True)])
    if isinstance(known, Table):
        places = zip(itertools.chain(*known.rows), itertools.product(*map(_starts, spaces)), strict=True)
        return sparse.joined([_placed(block, *place) for block, place in places if block is not None])
    if _is_diagonal(A):
        return diagonal(tree.entries(linear.apply(A, jax.tree.map(jnp.ones_like, tree.zeros(spaces[1]))))[0])
    matrix = _dense(A)
    return Entries(matrix.ravel(), *jnp.indices(matrix.shape, np.int32).reshape(2, -1))


def _real(space: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, tree.dtype(leaf)), space)


class _Reshaped(eqx.Module):
    matrix: Array
    image: tuple = eqx.field(static=True)  # Its leaves and its structure.

    def __call__(self, x: PyTree) -> PyTree:
        return tree.entries(tree.zeros(self.image[1].unflatten(self.image[0])))[1](
            tree.matmul(self.matrix, tree.entries(x)[0])
        )


class _Level(eqx.Module):
    """Between two leaves, all entries of an opaque operator count as equal."""

    gains: list[PyTree]  # For each leaf of the point.
    image: tuple = eqx.field(static=True)

    def __call__(self, x: PyTree) -> PyTree:
        parts = [tree.scale(leaf.mean(), gains) for leaf, gains in zip(jax.tree.leaves(x), self.gains, strict=True)]
        levels = functools.reduce(tree.add, parts)
        return jax.tree.map(
            lambda level, leaf: jnp.broadcast_to(level, leaf.shape).astype(leaf.dtype),
            levels,
            self.image[1].unflatten(self.image[0]),
        )


def _gains(A: Linear) -> list[PyTree]:
    leaves, form = jax.tree.flatten(tree.noise(linear.domain(A)))
    probes = (form.unflatten([leaf * (k == j) for j, leaf in enumerate(leaves)]) for k in range(len(leaves)))
    return [jax.tree.map(lambda a: lengths.length(a) / a.size**0.5, linear.apply(A, probe)) for probe in probes]


def magnitudes(A: Linear) -> Linear:
    """The map whose entries are the moduli of these. It tells how large the terms of each row are."""
    if not isinstance(A, lx.AbstractLinearOperator):
        return jnp.abs(A)
    known, space, image = linear.structure(A), _real(linear.domain(A)), _real(linear.codomain(A))
    if isinstance(known, Product):
        action = known.magnitudes()
    elif isinstance(known, Stack):
        action = Stack(list(map(magnitudes, known.blocks)), known.form)
    elif isinstance(known, Table):
        action = Table(type(known.rows)([None if B is None else magnitudes(B) for B in row] for row in known.rows))  # pyright: ignore
    elif _is_diagonal(A):
        return lx.DiagonalLinearOperator(
            tree.entries(tree.zeros(space))[1](abs(listed(A).values).astype(tree.dtype(space)))
        )
    else:
        form = tuple(jax.tree.leaves(image)), jax.tree.structure(image)
        action = _Level(_gains(A), form) if _is_opaque(A) else _Reshaped(abs(_dense(A)).astype(tree.dtype(image)), form)
    return lx.FunctionLinearOperator(action, space, closure_convert=False)
