"""Methods for `A + B` that resolve `A` and evaluate `B`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._core import spectrum, tree
from .._core.constants import Constant, concrete, inverse, lift, refuse_as_unsafe, require_below
from .._core.state import Carried, parts_of
from ..maps._base import AbstractMap
from ..maps._forward import forward
from ..maps._resolvent import resolvent
from ..metrics._base import AbstractMetric
from ..operators._base import AbstractOperator
from ._adaptive import BacktrackedFISTA, BacktrackedForwardBackward, adaptive, extrapolate, with_momentum
from ._steps import Leading, given, is_auto, optional, share_of


def forward_backward(A: Any, B: Any, step: PyTree = None, *, check: bool = True) -> AbstractMap:
    """Find a zero of `A + B` for a cocoercive `B`, with `step < 2 * cocoercivity`: the proximal gradient method.

    With `step="auto"` it backtracks, and needs no constant. Its state then carries the step: begin with `T.start`.
    """
    if is_auto(step):
        return adaptive(BacktrackedForwardBackward, A, B)
    B = optional(B, "B")
    if step is None:
        step, check = share_of(B.cocoercivity, 1.0, "B is not known to be cocoercive"), False
    return resolvent(optional(A, "A"), step) @ forward(B, step, check=check)


def _checked_limit(B: AbstractOperator, factor: int, check: bool) -> Constant:
    """The `1 / (factor * lipschitz)` to hold a given step to, if there is one."""
    with spectrum.without_margin():
        return lift(lambda bound: inverse(factor * bound), B.lipschitz if check else None)


class _FISTA(AbstractMap):
    """The state is `(y, x, t)`: where the next gradient is taken, the iterate, and the momentum's counter."""

    plain: AbstractMap

    def __call__(self, z: PyTree) -> PyTree:
        y, x, t = parts_of(z, "y", "x", "t")
        new = self.plain(y)
        y, t = extrapolate(y, x, new, t)
        return y, new, t

    def start(self, x: PyTree) -> PyTree:
        return (x := tree.as_point(x)), x, jnp.ones((), tree.dtype(x))

    def solution(self, z: PyTree) -> PyTree:
        return z[1]

    @property
    def _has_momentum(self) -> bool:
        return True

    @property
    def metric(self) -> AbstractMetric | None:
        return Leading(2)


class _UnrestartedFISTA(_FISTA):
    """Its counter never settles, and so is only carried."""

    def __call__(self, z: PyTree) -> PyTree:
        y, x, t = parts_of(z, "y", "x", "carried")
        new = self.plain(y)
        y, t = with_momentum(x, new, t.value)
        return y, new, Carried(t)

    def start(self, x: PyTree) -> PyTree:
        y, x, t = super().start(x)
        return y, x, Carried(t)

    @property
    def equation(self) -> AbstractMap | None:
        """With momentum near 1 its own moves are a poor guide, and its own derivative converges slowly."""
        return _FromIterate(self.plain)


class _FromIterate(AbstractMap):
    plain: AbstractMap

    def __call__(self, z: PyTree) -> PyTree:
        return (new := self.plain(z[1])), new, z[2]


def fista(
    g: Any, f: Any, step: ArrayLike | str | None = None, *, restart: bool = True, check: bool = True
) -> AbstractMap:
    """Minimise `g + f` for a smooth `f`, with momentum that restarts itself and `step <= 1 / smoothness`.

    With `step="auto"` it backtracks, and needs no constant. With `restart=False` it is Beck and Teboulle's method,
    which is slower, but has a `verify.worst_case`.

    >>> import jax.numpy as jnp, monoop as mo, monoop.functions as F
    >>> T = mo.fista(F.L1Norm(1.0), F.LeastSquares(jnp.diag(jnp.array([1.0, 2.0])), jnp.array([3.0, 0.25])))
    >>> T.solution(mo.fixed_point(T, T.start(jnp.zeros(2))).value).round(3).tolist()
    [2.0, 0.0]
    """
    g, f = optional(g, "g"), optional(f, "f")
    if check and concrete(g, f) and not (f._moduli().symmetric and g._moduli().symmetric):
        refuse_as_unsafe(
            "unsafe method: momentum can diverge unless both terms come from convex functions. "
            "Use forward_backward with an accelerator, or pass check=False to run it anyway."
        )
    if is_auto(step):
        if not restart:
            raise ValueError("step='auto' always restarts: give a step, or leave out restart")
        return adaptive(BacktrackedFISTA, g, f)
    if step is None:
        step = share_of(lift(inverse, f.lipschitz), 1.0, "the smoothness of f is unknown")
    elif (limit := _checked_limit(f, 1, check)) is not None:
        require_below("step <= 1 / smoothness", given(step), limit, "Shorten step.", strict=False)
    return (_FISTA if restart else _UnrestartedFISTA)(resolvent(g, step) @ forward(f, step, check=False))


class _AbstractLipschitz(AbstractMap):
    """A method for a `B` that is only Lipschitz. These converge, but are not nonexpansive in general."""

    backward: AbstractMap
    explicit: AbstractMap

    def _push(self, x: PyTree) -> PyTree:
        return tree.sub(x, self.explicit(x))


def _parts(A: Any, B: Any, step: Any, check: bool, factor: int) -> tuple[AbstractMap, AbstractMap]:
    B = optional(B, "B")
    if step is None:
        step = share_of(lift(inverse, B.lipschitz), 0.8 / factor, "the Lipschitz constant of B is unknown")
    elif (limit := _checked_limit(B, factor, check)) is not None:
        inequality = f"step < 1 / {'lipschitz' if factor == 1 else '(2 * lipschitz)'}"
        require_below(inequality, given(step), limit, "Shorten step.")
    return resolvent(optional(A, "A"), step), forward(B, step, check=False)


class _Tseng(_AbstractLipschitz):
    def __call__(self, z: PyTree) -> PyTree:
        trial = self.explicit(z := tree.as_point(z))
        return tree.add(self.explicit(self.backward(trial)), tree.sub(z, trial))

    def solution(self, z: PyTree) -> PyTree:
        return self.backward(self.explicit(z))


def tseng(A: Any, B: Any, step: ArrayLike | None = None, *, check: bool = True) -> AbstractMap:
    """Find a zero of `A + B` by forward-backward-forward steps, with `step < 1 / lipschitz`."""
    return _Tseng(*_parts(A, B, step, check, 1))


class _Extragradient(_AbstractLipschitz):
    def __call__(self, z: PyTree) -> PyTree:
        z = tree.as_point(z)
        return self.backward(tree.sub(z, self._push(self.backward(self.explicit(z)))))


def extragradient(A: Any, B: Any, step: ArrayLike | None = None, *, check: bool = True) -> AbstractMap:
    """Find a zero of `A + B` by Korpelevich's method, with `step < 1 / lipschitz`. `A` is a function or a set."""
    if check and concrete(A) and not optional(A, "A")._moduli().symmetric:
        refuse_as_unsafe(
            "unsafe method: the extragradient method needs an A that comes from a convex function. "
            "Use tseng, or pass check=False to run it anyway."
        )
    return _Extragradient(*_parts(A, B, step, check, 1))


class _Reflected(_AbstractLipschitz):
    """The state is `x`, and `step B` at the iterate before it."""

    def __call__(self, z: PyTree) -> PyTree:
        x, earlier = parts_of(z, "x", "push")
        push = self._push(x)
        return self.backward(tree.axpy(-2.0, push, tree.add(x, earlier))), push

    def start(self, x: PyTree) -> PyTree:
        return (x := tree.as_point(x)), self._push(x)

    def solution(self, z: PyTree) -> PyTree:
        return z[0]


def forward_reflected_backward(A: Any, B: Any, step: ArrayLike | None = None, *, check: bool = True) -> AbstractMap:
    """Find a zero of `A + B` by Malitsky and Tam's method, which evaluates `B` once: `step < 1 / (2 * lipschitz)`."""
    return _Reflected(*_parts(A, B, step, check, 2))
