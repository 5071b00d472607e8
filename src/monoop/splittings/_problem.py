"""What a method knows of `min f(x) + g(K x)`: its parts, and the sizes of their terms."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import PyTree, Scalar

from .._core import entries, failure, linear, system, tree
from .._core.derivative import untaped
from .._core.linear import Linear
from ..functions._calculus import Tilted
from ..functions._losses import Linear as Slope
from ..functions._losses import Zero
from ..operators._base import AbstractOperator, Sum
from ..operators._subdifferential import Subdifferential, function_of, is_quadratic
from ._equilibrate import Units, equilibrate, tied
from ._probes import steepness


class Magnitudes(NamedTuple):
    """Of the entries of `K`, of the quadratic's curvature, and of its gradient at zero."""

    K: Linear
    bends: system.Terms
    slope: PyTree


def _bend(quadratic: AbstractOperator, x: PyTree) -> PyTree:
    return linear.linear_part(quadratic._apply, x)(x)


class Parts(eqx.Module):
    """`f` is `quadratic + rough`, and either may be absent. The blocks are `K x`, and with a rough part `x` too."""

    quadratic: AbstractOperator | None
    rough: AbstractOperator | None
    g: AbstractOperator
    K: Linear

    @property
    def terms(self) -> tuple[AbstractOperator, ...]:
        return (self.g,) if self.rough is None else (self.g, self.rough)

    @property
    def space(self) -> PyTree:
        """The domain of `K`, made complex if it is a real map beside complex data."""
        space, data = linear.domain(self.K), (self.quadratic, self.terms)
        return (
            tree.as_complex(space) if tree.is_complex(data) and not tree.is_complex(linear.codomain(self.K)) else space
        )

    def blocks(self, x: PyTree) -> tuple:
        return (linear.apply(self.K, x), x)[: len(self.terms)]

    def rows(self, units: Units) -> tuple:
        """The factors that take each block into its own units."""
        return (units.rows, tree.reciprocal(units.columns))[: len(self.terms)]

    def pull(self, y: tuple) -> PyTree:
        pulled = linear.apply_transpose(self.K, y[0])
        return pulled if self.rough is None else tree.add(pulled, y[1])

    def gradient(self, x: PyTree) -> PyTree:
        return tree.zeros(x) if self.quadratic is None else self.quadratic._apply(x)

    def hessian(self, like: PyTree) -> system.Terms:
        if self.quadratic is None:
            return ()
        bend, space = jax.tree_util.Partial(_bend, self.quadratic), jax.eval_shape(lambda: like)
        return self.quadratic._jacobian(like) or (
            system.Term(lx.FunctionLinearOperator(bend, space, closure_convert=False)),
        )


def _cost(parts: Parts, units: Units) -> Scalar:
    """Without a quadratic, the steepest slope near zero sets it."""
    rows, points = parts.rows(units), parts.blocks(tree.zeros(parts.space))
    sizes, steps = tree.reciprocal(rows), map(tied, parts.terms, jax.tree.map(lambda row: 1 / row / row, rows))
    with failure.raising(False):
        steepest = tree.peak(tree.scale(sizes, tuple(map(steepness, parts.terms, points, sizes, points, steps))))
    return 1 / jnp.where(steepest > 0, steepest, 1)


class Problem(eqx.Module):
    parts: Parts
    sizes: Magnitudes
    units: Units

    def __init__(self, parts: Parts, resolved: AbstractOperator | None) -> None:
        """Unknowns that the resolvent of `resolved` couples keep one unit."""

        def measure() -> tuple[Magnitudes, Units]:
            zero = tree.zeros(parts.space)
            bends = tuple(term.magnitudes() for term in parts.hessian(zero))
            sizes = Magnitudes(entries.magnitudes(parts.K), bends, tree.moduli(parts.gradient(zero)))
            units = equilibrate(*sizes, resolved, parts.g)
            return sizes, units._replace(cost=_cost(parts, units)) if parts.quadratic is None else units

        self.parts, (self.sizes, self.units) = parts, untaped(measure)

    def units_for(self, x: PyTree) -> Units:
        return jax.tree.map(lambda unit: unit.astype(tree.dtype(x)), self.units)

    def rows_for(self, x: PyTree) -> tuple:
        return self.parts.rows(self.units_for(x))


def _summands(A: AbstractOperator) -> list[AbstractOperator]:
    """A slope counts apart from what it tilts, since a resolvent far out would lose it to rounding."""
    if isinstance(A, Sum):
        return [part for term in A._terms() for part in _summands(term)]
    if isinstance(f := function_of(A), Zero):
        return []
    if isinstance(f, Tilted) and not f._quadratic:
        return [Subdifferential(Slope(f.slope)), *_summands(Subdifferential(f.function))]
    return [A]


def parts_of_problem(f: AbstractOperator, g: AbstractOperator, K: Linear) -> Parts:
    kinds = ([A for A in _summands(f) if is_quadratic(A) == wanted] for wanted in (True, False))
    quadratic, rough = (sum(kind[1:], kind[0]) if kind else None for kind in kinds)
    for A in (parts := Parts(quadratic, rough, g, K)).terms:
        A._require_resolvent()
    return parts
