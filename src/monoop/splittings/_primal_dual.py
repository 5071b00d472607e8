"""Methods for `f(x) + g(K x) + h(x)` that need only two proxes, products with `K`, and a gradient."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._core import linear, spectrum, tree
from .._core.constants import Number, choose, concrete, inverse, largest, lift, number, require_below, smallest
from .._core.linear import Linear
from .._core.state import parts_of
from ..maps._base import AbstractMap, Bounds, Splitting
from ..maps._forward import forward, shorten
from ..maps._resolvent import resolvent
from ..metrics._base import AbstractMetric
from ..metrics._primal_dual import PrimalDualMetric
from ..operators._kkt import KKT
from ._auto_pdhg import auto_pdhg
from ._steps import ROOM, forward_backward_averagedness, given, is_auto, optional, share_of

_ROUGH = "h is not known to be smooth"


class _WithMultiplier(eqx.Module):
    K: Linear

    def __call__(self, x: PyTree) -> PyTree:
        x = tree.as_point(x)
        return x, tree.zeros(jax.eval_shape(lambda x: linear.apply(self.K, x), x))


class _Primal(eqx.Module):
    def __call__(self, z: PyTree) -> PyTree:
        return z[0]


def _partner(step: Number, norm: Number) -> Number:
    """The longest default step whose product with `step * norm²` stays below 1."""
    return share_of(inverse(step * norm * norm), ROOM, "")


def _diagonal_steps(K: Linear) -> tuple[Any, Any]:
    """Pock and Chambolle's steps: the inverse absolute sums of the columns and of the rows."""
    if isinstance(K, lx.AbstractLinearOperator):
        raise ValueError("precondition=True needs K as an array: for an operator, give one step per entry yourself")
    backend: Any = np if concrete(K) else jnp
    entries = backend.abs(backend.asarray(K))
    sums = entries.sum(0), entries.sum(1)
    return jax.lax.stop_gradient(tuple(ROOM**0.5 / backend.where(s > 0, s, 1) for s in sums))


def pdhg(
    f: Any,
    g: Any,
    K: Any,
    primal_step: Any = None,
    dual_step: Any = None,
    *,
    precondition: bool = False,
    check: bool = True,
) -> AbstractMap:
    """Minimise `f(x) + g(K x)` by the primal-dual hybrid gradient method, on the state `(x, phi)`.

    The steps are as for `PrimalDualMetric`. By default they are equal, and a missing one is the longest that suits
    the other. With `precondition`, each entry has its own, from the sums of `|K|`.

    With `primal_step="auto"` it equilibrates `K`, balances the steps as it goes, and in `fixed_point` restarts and
    ends early on a problem that it can prove infeasible or unbounded. Begin with `T.start`, and read `T.solution`.
    """
    K = linear.as_linear(K, "K")
    if is_auto(primal_step):
        if dual_step is not None or precondition:
            raise ValueError("primal_step='auto' chooses both steps: leave out dual_step and precondition")
        return auto_pdhg(optional(f, "f"), optional(g, "g"), K)
    check = check and primal_step is not None and dual_step is not None
    if precondition:
        if primal_step is not None or dual_step is not None:
            raise ValueError("precondition=True chooses both steps, so give neither")
        primal_step, dual_step = _diagonal_steps(K)
    elif primal_step is None or dual_step is None:
        norm = spectrum.norm(K)
        if primal_step is None:
            primal_step = (
                share_of(inverse(norm), ROOM**0.5, "")
                if dual_step is None
                else _partner(given(dual_step, "a dual_step without a primal_step"), norm)
            )
        if dual_step is None:
            dual_step = _partner(given(primal_step, "a primal_step without a dual_step"), norm)
    metric = PrimalDualMetric(K, primal_step, dual_step, check=check)
    T = resolvent(KKT(optional(f, "f"), K, optional(g, "g")), metric=metric)
    return Splitting(T, solution=_Primal(), start=_WithMultiplier(K))


class _AbstractThreeTerms(AbstractMap):
    primal: AbstractMap
    dual: AbstractMap
    explicit: Any
    K: Linear
    dual_step: ArrayLike = eqx.field(converter=tree.as_parameter)

    @property
    def _primal_step(self) -> ArrayLike:
        return self.explicit.step

    def _pulled(self, x: PyTree, phi: PyTree) -> PyTree:
        return tree.axpy(-1.0 * self._primal_step, linear.apply_transpose(self.K, phi), x)

    def _ascend(self, phi: PyTree, x: PyTree) -> PyTree:
        return self.dual(tree.axpy(self.dual_step, linear.apply(self.K, x), phi))

    def start(self, x: PyTree) -> PyTree:
        return _WithMultiplier(self.K)(x)

    def multiplier(self, z: PyTree) -> PyTree:
        return z[1]


def _coupling(K: Linear, primal_step: Any, dual_step: Any) -> Number:
    with spectrum.without_margin():
        return given(primal_step, "primal_step") * given(dual_step, "dual_step") * spectrum.norm(K) ** 2


def _three_terms(kind: type, f: Any, g: Any, K: Linear, h: Any, primal_step: Any, dual_step: Any) -> AbstractMap:
    primal_step, dual_step = given(primal_step, "primal_step"), given(dual_step, "dual_step")
    parts = resolvent(optional(f, "f"), primal_step), resolvent(optional(g, "g").inverse(), dual_step)
    return kind(*parts, forward(h, primal_step, check=False), K, dual_step)


class _CondatVu(_AbstractThreeTerms):
    def __call__(self, z: PyTree) -> PyTree:
        x, phi = parts_of(z, "x", "phi")
        new = self._ascend(phi, x)
        return self.primal(self._pulled(self.explicit(x), tree.sub(tree.scale(2.0, new), phi))), new

    def solution(self, z: PyTree) -> PyTree:
        return z[0]

    @property
    def metric(self) -> AbstractMetric | None:
        return PrimalDualMetric(self.K, self._primal_step, self.dual_step, check=False)

    def _bounds(self) -> Bounds:
        room = 1 / number(self._primal_step) - number(self.dual_step) * spectrum.norm(self.K) ** 2
        step = choose(room > 0, inverse(room), float("inf"))
        return Bounds(forward_backward_averagedness(step, self.explicit.operator.cocoercivity))


def condat_vu(
    f: Any, g: Any, K: Any, h: Any, primal_step: Any = None, dual_step: Any = None, *, check: bool = True
) -> AbstractMap:
    """Minimise `f(x) + g(K x) + h(x)`: PDHG with a gradient step on the smooth `h`.

    The scalar steps must satisfy `primal_step * (dual_step * |K|² + smoothness / 2) < 1`.
    """
    K, h = linear.as_linear(K, "K"), optional(h, "h")
    with spectrum.without_margin():
        half = lift(lambda beta: inverse(2 * beta), h.cocoercivity if check else None)
    if primal_step is not None and half is not None:
        advice = shorten("primal_step", inverse(half))
        require_below("primal_step * smoothness / 2 < 1", given(primal_step) * half, 1.0, advice)
    if primal_step is None or dual_step is None:
        norm, smoothness = spectrum.norm(K), lift(inverse, h.cocoercivity)
        if primal_step is None:
            load = norm if dual_step is None else given(dual_step, "dual_step") * norm * norm
            primal_step = share_of(lift(lambda bound: inverse(load + bound), smoothness), ROOM, _ROUGH)
        if dual_step is None:
            step = given(primal_step, "primal_step")
            if smoothness is not None and concrete(step, smoothness) and step * smoothness >= 2:
                raise ValueError("there is no default dual_step, because primal_step leaves no room: shorten it")
            limit = lift(lambda bound: largest(1 - step * bound / 2, 0.0) * inverse(step * norm * norm), smoothness)
            dual_step = share_of(limit, ROOM, _ROUGH)
    elif check:
        load = _coupling(K, primal_step, dual_step) + (0.0 if half is None else given(primal_step) * half)
        require_below("primal_step * (dual_step * |K|² + smoothness / 2) < 1", load, 1.0, "Shorten a step.")
    return _three_terms(_CondatVu, f, g, K, h, primal_step, dual_step)


class _PD3OMetric(AbstractMetric):
    K: Linear
    primal_step: ArrayLike
    dual_step: ArrayLike

    def mv(self, x: PyTree) -> PyTree:
        w, phi = tree.as_point(x)
        coupled = tree.scale(self.primal_step, linear.apply(self.K, linear.apply_transpose(self.K, phi)))
        return w, tree.scale(self.primal_step, tree.sub(tree.scale(1 / self.dual_step, phi), coupled))


class _PD3O(_AbstractThreeTerms):
    """The state is `(w, phi)`, and `x` is the prox of `f` at `w`."""

    def __call__(self, z: PyTree) -> PyTree:
        w, phi = parts_of(z, "w", "phi")
        descended = self.explicit(x := self.primal(w))
        phi = self._ascend(phi, self._pulled(tree.add(descended, tree.sub(x, w)), phi))
        return self._pulled(descended, phi), phi

    def solution(self, z: PyTree) -> PyTree:
        return self.primal(z[0])

    @property
    def metric(self) -> AbstractMetric | None:
        return _PD3OMetric(self.K, self._primal_step, self.dual_step)

    def _bounds(self) -> Bounds:
        step = number(self._primal_step)
        step = choose(step * number(self.dual_step) * spectrum.norm(self.K) ** 2 < 1, step, float("inf"))
        return Bounds(forward_backward_averagedness(step, self.explicit.operator.cocoercivity))


def pd3o(
    f: Any, g: Any, K: Any, h: Any, primal_step: Any = None, dual_step: Any = None, *, check: bool = True
) -> AbstractMap:
    """Minimise `f(x) + g(K x) + h(x)` by Yan's method, which allows longer steps than `condat_vu`.

    The scalar steps must satisfy `primal_step < 2 / smoothness` and `primal_step * dual_step * |K|² < 1`.
    """
    K, h = linear.as_linear(K, "K"), optional(h, "h")
    with spectrum.without_margin():
        beta = h.cocoercivity if check else None
    if primal_step is not None and beta is not None:
        require_below("primal_step < 2 / smoothness", given(primal_step), 2 * beta, shorten("primal_step", beta))
    if primal_step is None or dual_step is None:
        norm = spectrum.norm(K)
        if primal_step is None:
            limit = inverse(norm if dual_step is None else given(dual_step, "dual_step") * norm * norm)
            primal_step = share_of(lift(lambda beta: smallest(beta, limit), h.cocoercivity), ROOM, _ROUGH)
        dual_step = _partner(given(primal_step, "primal_step"), norm) if dual_step is None else dual_step
    elif check:
        coupling = _coupling(K, primal_step, dual_step)
        require_below("primal_step * dual_step * |K|² < 1", coupling, 1.0, "Shorten a step.")
    return _three_terms(_PD3O, f, g, K, h, primal_step, dual_step)
