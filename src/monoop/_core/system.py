"""Linear systems that are sums of known matrices. A sparse one is factorised, and any other solved by iteration."""

import functools
from typing import Any, Literal, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, ArrayLike, PyTree

from . import entries, factors, failure, krylov, linear, sparse, tree
from .linear import Action, Linear
from .sparse import Entries


class Term(eqx.Module):
    """`weight * matrix`, where `None` is the identity and takes a weight for each entry.

    With `gram` it is the Gram matrix of the columns, `matrix^T weight matrix`, or that of the rows.
    """

    matrix: Linear | None
    weight: PyTree = eqx.field(default=1.0, converter=tree.as_parameter)
    gram: Literal["columns", "rows"] | None = eqx.field(default=None, static=True)

    def inwards(self, x: PyTree) -> PyTree:
        """The factor that acts first."""
        if self.matrix is None:
            return x
        return (linear.apply_transpose if self.gram == "rows" else linear.apply)(self.matrix, x)

    def __call__(self, x: PyTree) -> PyTree:
        image = tree.scale(self.weight, self.inwards(x))
        if self.matrix is None or self.gram is None:
            return image
        return (linear.apply if self.gram == "rows" else linear.apply_transpose)(self.matrix, image)

    def magnitudes(self) -> "Term":
        return Term(None if self.matrix is None else entries.magnitudes(self.matrix), self.weight, self.gram)


Terms = tuple[Term, ...]


def joined(first: Terms | None, second: Terms | None) -> Terms | None:
    return None if first is None or second is None else first + second


def scaled(factor: ArrayLike, terms: Terms | None) -> Terms | None:
    return terms and tuple(Term(t.matrix, jax.tree.map(lambda w: factor * w, t.weight), t.gram) for t in terms)


def apply(terms: Terms, x: PyTree) -> PyTree:
    return functools.reduce(tree.add, [term(x) for term in terms] or [tree.zeros(x)])


def are_known(terms: Terms) -> bool:
    return all(term.matrix is None or entries.are_known(term.matrix) for term in terms)


def is_sparse(terms: Terms | None) -> TypeGuard[Terms]:
    """Whether all entries are known, and some matrix is sparse."""
    return (
        terms is not None
        and any(t.matrix is not None and entries.is_sparse(t.matrix) for t in terms)
        and are_known(terms)
    )


def _weights(term: Term, like: PyTree) -> Array:
    like = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, tree.dtype(like)), jax.eval_shape(term.inwards, like))
    return tree.entries(tree.scale(term.weight, like))[0]


class Listed(eqx.Module):
    """The system as the host wants it. A Gram matrix can be dense, so its factor stands in rows below the system's own,
    which have its weights on the diagonal."""

    values: Array
    places: Array
    size: int = eqx.field(static=True)

    def __init__(self, terms: Terms, like: PyTree) -> None:
        parts, self.size = [], tree.size(like)
        for term in terms:
            if term.matrix is None:
                parts.append(entries.diagonal(_weights(term, like)))
            elif term.gram is None:
                own = entries.listed(term.matrix)
                parts.append(own._replace(values=own.values * jnp.asarray(term.weight, tree.dtype(own.values))))
            else:
                own, (weights, new, _) = entries.listed(term.matrix), entries.diagonal(_weights(term, like))
                own, new = own.mirrored() if term.gram == "rows" else own, new + self.size
                parts += [own._replace(rows=own.rows + self.size), Entries(weights, new, new)]
                self.size += len(new)
        values, *places = jax.lax.stop_gradient(sparse.joined(parts))
        self.values, self.places = jnp.asarray(values), jnp.stack(places).astype(np.int32)

    def solve(self, b: PyTree, rounding: ArrayLike = 0.0, **options: Any) -> tuple[PyTree, Array]:
        """The solution, and whether there is one. It has no derivative."""
        flat, unravel = tree.entries(b)
        shapes = jax.ShapeDtypeStruct(flat.shape, flat.dtype), jax.ShapeDtypeStruct((), bool)
        host, rounding = factors.Solver(self.size, **options), jnp.asarray(rounding, tree.dtype(flat))
        x, solved = jax.lax.platform_dependent(
            self.values,
            self.places,
            flat,
            rounding,
            cpu=buffer_callback(host.into, shapes, vmap_method="expand_dims"),  # It takes 6 µs, and the other 400.
            default=functools.partial(jax.pure_callback, host, shapes, vmap_method="expand_dims"),
        )
        return unravel(x), solved

    def fits(self, **options: Any) -> Array:
        shape = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(
            factors.Solver(self.size, **options).fits, shape, self.values, self.places, vmap_method="sequential"
        )


def or_else(found: PyTree, solved: Array, solver: Action, b: PyTree) -> PyTree:
    """Under `vmap` the other `solver` runs in any case, but at no cost on zeros."""
    return jax.lax.cond(solved, lambda: found, lambda: solver(tree.where(solved, tree.zeros(b), b)))


def _factorised(terms: Terms, b: PyTree, size: ArrayLike, symmetric: bool) -> PyTree:
    matrix, rounding = Listed(terms, b), tree.epsilon(b) * jax.lax.stop_gradient(size)

    def solver(action: Action, b: PyTree, *, adjoint: bool = False) -> PyTree:
        return or_else(*matrix.solve(b, rounding, adjoint=adjoint), lambda b: krylov.iterated(action, b, symmetric), b)

    return krylov.on_leaves(
        functools.partial(apply, terms), b, solver, symmetric, functools.partial(solver, adjoint=True)
    )


def solve(terms: Terms, b: PyTree, *, symmetric: bool, size: ArrayLike = 0.0) -> PyTree:
    """For a system whose symmetric part is positive definite. Derivatives reach `b`, the weights and the entries.

    A sparse one may be singular, if `b` is in its range but for the rounding of a vector of length `size`.
    """
    if not is_sparse(terms):
        return krylov.solve(functools.partial(apply, terms), b, symmetric=symmetric)
    tree.require_single(b, "a sparse solve")
    return failure.plainly(eqx.filter_jit(_factorised), terms, b, tree.as_parameter(size), symmetric)


def shifted(offset: PyTree, x: PyTree, step: PyTree) -> tuple[PyTree, PyTree]:
    """What a resolvent adds to the diagonal, and its right side. Dividing by `step` keeps any symmetry."""
    return (back := tree.reciprocal(step)), tree.sub(tree.scale(back, x), tree.spread(offset, x, "offset"))


def resolve(terms: Terms, offset: PyTree, x: PyTree, step: PyTree, *, symmetric: bool) -> PyTree:
    """The resolvent of `p -> terms @ p + offset`."""
    back, b = shifted(offset, x, step)
    return solve((*terms, Term(None, back)), b, symmetric=symmetric)
