"""The optimality conditions of a linearly constrained problem."""

from typing import Any

import jax
from jaxtyping import PyTree

from .._core import inner, linear, spectrum, tree
from .._core.constants import largest, lift, require_finite, smallest
from .._core.linear import Linear
from ..functions._base import AbstractFunction
from ..functions._losses import Zero
from ._base import AbstractOperator, Moduli
from ._subdifferential import as_operator


class Offset(AbstractOperator):
    """The constant operator `x -> value`: the dual side of the constraint `K x = value`."""

    value: PyTree

    @property
    def _single_valued(self) -> bool:
        return True

    def _moduli(self) -> Moduli:
        return Moduli(0.0, 0.0, None, symmetric=True)

    def _apply(self, x: PyTree) -> PyTree:
        return tree.add(tree.zeros(x), tree.spread(self.value, x, "b"))

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        return tree.sub(x, tree.scale(step, self._apply(x)))


def as_pair(z: PyTree) -> tuple[PyTree, PyTree]:
    if not isinstance(z, tuple) or len(z) != 2:
        raise ValueError(
            f"a primal-dual state is a tuple (x, phi), not {jax.tree.structure(z)}: with a named method, "
            "start from T.start(guess), and read the answer by T.solution(state)"
        )
    return z


class KKT(AbstractOperator):
    """`(x, phi) -> (∂f(x) + K^T phi, b - K x)`, whose zeros solve `min f(x)` subject to `K x = b`.

    If `b` is a function `g`, the second part is `∂g*(phi) - K x`, and the zeros solve `min f(x) + g(K x)`.
    Either function may be any monotone operator. The unit resolvent in a `PrimalDualMetric` is PDHG.

    Attributes:
        primal: The operator on `x`.
        K: The linear map.
        dual: The operator on `phi`.
    """

    primal: AbstractOperator
    K: Linear
    dual: AbstractOperator

    def __init__(self, f: Any, K: Any, b: PyTree = 0.0) -> None:
        self.primal = as_operator(f, "f")
        self.K = linear.as_linear(K, "K")
        if isinstance(b, AbstractFunction | AbstractOperator):
            self.dual = as_operator(b, "b").inverse()
        else:
            require_finite("b", b)
            self.dual = Offset(tree.as_parameter(b))
            tree.require_fit("b", b, linear.codomain(self.K))

    @property
    def _single_valued(self) -> bool:
        return self.primal._single_valued and self.dual._single_valued

    def _moduli(self) -> Moduli:
        a, b = self.primal._moduli().sharpened(), self.dual._moduli().sharpened()
        lipschitz = lift(lambda p, q: largest(p, q) + spectrum.norm(self.K), a.lipschitz, b.lipschitz)
        return Moduli(smallest(a.strong, b.strong), lipschitz)

    def _skew(self, z: PyTree) -> tuple[PyTree, PyTree]:
        x, phi = as_pair(z)
        return linear.apply_transpose(self.K, phi), tree.scale(-1.0, linear.apply(self.K, x))

    def _apply(self, x: PyTree) -> PyTree:
        return tree.add(self._skew(x), (self.primal._apply(x[0]), self.dual._apply(x[1])))

    def _require_resolvent(self) -> None:
        self.primal._require_resolvent()
        self.dual._require_resolvent()

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        # PDHG on the problem plus the proximal term, which is strongly monotone.
        steps = tree.spread(step, as_pair(x), "step")
        inner_step = jax.lax.stop_gradient(0.95 / (largest(step) * spectrum.norm(self.K) + 1e-3))
        blend = inner_step / (1 + inner_step)
        short = tree.scale(blend, steps)

        def advance(z: PyTree) -> PyTree:
            trial = tree.axpy(blend, tree.sub(x, z), z)
            phi = self.dual._resolve(tree.axpy(short[1], linear.apply(self.K, z[0]), trial[1]), short[1], z[1])
            pull = linear.apply_transpose(self.K, tree.sub(tree.scale(2.0, phi), z[1]))
            return self.primal._resolve(tree.sub(trial[0], tree.scale(short[0], pull)), short[0], z[0]), phi

        return inner.fixed_point(advance, guess, tree.scale(blend, x), "a resolvent")


def Skew(K: Any) -> AbstractOperator:
    """`(x, y) -> (K^T y, -K x)`: the operator of the bilinear saddle function `<y, K x>`."""
    return KKT(Zero(), K)
