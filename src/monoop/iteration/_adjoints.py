"""Ways to differentiate an iteration."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._core import failure, state, tree
from .._core.constants import as_count, as_flag, concrete, require_positive
from .._core.derivative import hoist, implicit, moving_as, untaped
from .._core.linear import Action
from .._core.loop import Rule, Stepper, WhileLoop, repeat, settle
from .._core.state import step_of
from .._core.stopping import RESULTS
from ..maps._base import AbstractMap

_STRIDE = 4  # Steps of the adjoint iteration between two estimates of its error.


def _setting(convert: Callable[..., Any], name: str, **options: Any) -> Any:
    return eqx.field(static=True, converter=functools.partial(convert, name), **options)


def _as_tolerance(name: str, value: Any) -> float | None:
    require_positive(name, value)
    return None if value is None else float(value)


class AbstractAdjoint(eqx.Module):
    """How `iterate` and `fixed_point` are differentiated."""

    @abc.abstractmethod
    def _iterate(self, T: AbstractMap, z: PyTree, steps: ArrayLike) -> PyTree:
        """Take exactly `steps` steps."""


class AbstractTaped(AbstractAdjoint):
    """Differentiates every step that was taken, and the starting point."""

    @abc.abstractmethod
    def _while_loop(self, rounds: int) -> WhileLoop: ...


class AbstractDetached(AbstractAdjoint):
    """Differentiates only at the end, so the loop keeps no tape."""

    @property
    def _extra_steps(self) -> int:
        """The steps that `_finish` takes."""
        return 0

    @abc.abstractmethod
    def _finish(self, T: AbstractMap, z: PyTree) -> PyTree:
        """Give the detached state `z` a derivative."""

    def _require_budget(self, name: str, steps: ArrayLike) -> None:
        if concrete(steps) and self._extra_steps > steps:  # pyright: ignore
            raise ValueError(f"depth {self._extra_steps} is beyond the budget of {name} = {steps}")

    def _iterate(self, T: AbstractMap, z: PyTree, steps: ArrayLike) -> PyTree:
        return self._finish(T, untaped(lambda z: repeat(step_of(T), z, steps - self._extra_steps), z))


def _remat(step: Action) -> Action:
    return jax.checkpoint(lambda z: step(z), prevent_cse=False)


def _in_units(attach: Callable[[Action, PyTree], PyTree], T: AbstractMap, z: PyTree) -> PyTree:
    """Run `attach` in coordinates in which the metric's diagonal is about 1, so that its norms mean something."""
    step, metric = state.frozen(step_of(T._for_derivatives(z)), z), T.metric
    whole, z = z, state.measured(z)
    if metric is None:
        return state.carrying(attach(step, z), whole)
    diagonal = untaped(metric._diagonal, z)
    # Powers of two rescale without rounding.
    scales = jax.tree.map(lambda d: jnp.ldexp(jnp.ones_like(d), jnp.frexp(d)[1] // 2), diagonal)
    back = tree.reciprocal(scales)
    attached = attach(lambda y: tree.scale(scales, step(tree.scale(back, y))), tree.scale(scales, z))
    return state.carrying(moving_as(z, tree.scale(back, attached)), whole)


class Unrolled(AbstractTaped):
    """The exact derivative of the steps taken. Memory grows with their number."""

    def _iterate(self, T: AbstractMap, z: PyTree, steps: ArrayLike) -> PyTree:
        return repeat(step_of(T), z, steps)

    def _while_loop(self, rounds: int) -> WhileLoop:
        return functools.partial(eqxi.while_loop, max_steps=rounds, kind="bounded")


class Checkpointed(AbstractTaped):
    """The derivative of `Unrolled`, in memory that grows with the square root of the steps, by recomputing them."""

    def _iterate(self, T: AbstractMap, z: PyTree, steps: ArrayLike) -> PyTree:
        if not concrete(steps):
            raise ValueError("Checkpointed needs a concrete number of steps: mark `steps` as static")
        step = step_of(T)
        length = max(math.isqrt(int(steps)), 1)  # pyright: ignore
        segments, rest = divmod(int(steps), length)  # pyright: ignore
        z = repeat(_remat(lambda z: repeat(_remat(step), z, length)), z, segments)
        return repeat(_remat(step), z, rest) if rest else z

    def _while_loop(self, rounds: int) -> WhileLoop:
        return functools.partial(eqxi.while_loop, max_steps=rounds, kind="checkpointed")


class Truncated(AbstractDetached):
    """Jacobian-free backpropagation, JFB-r: differentiate only the last `depth` steps.

    The tape holds `depth` states however many steps are taken. The gradient is biased, and for a slow map
    a small depth can even point uphill.

    >>> import jax, monoop as mo
    >>> run = lambda t: mo.iterate(lambda z: z / 2 + t, 0.0, 50, adjoint=mo.Truncated(3))
    >>> float(jax.grad(run)(1.0))
    1.75
    """

    depth: int = _setting(as_count, "depth")

    @property
    def _extra_steps(self) -> int:
        return self.depth

    def _finish(self, T: AbstractMap, z: PyTree) -> PyTree:
        return repeat(_remat(step_of(T)), z, self._extra_steps)


class Implicit(AbstractDetached):
    """Differentiate the equation `z = T(z)` at the last iterate: forward mode, reverse mode, any order.

    The linear system is solved matrix-free, by restarted GMRES, until its true relative residual is at most
    `rtol` (1e-10 in float64, 1e-4 in float32). `restart` is the number of stored Krylov vectors and
    `max_steps` the number of restarts. A failed solve raises, or with `throw=False` gives NaN.
    """

    rtol: float | None = _setting(_as_tolerance, "rtol", default=None)
    restart: int = _setting(as_count, "restart", default=20, kw_only=True)
    max_steps: int = _setting(as_count, "max_steps", default=200, kw_only=True)
    throw: bool = _setting(as_flag, "throw", default=True, kw_only=True)

    def _finish(self, T: AbstractMap, z: PyTree) -> PyTree:
        attach = functools.partial(
            implicit, rtol=self.rtol, restart=self.restart, cycles=self.max_steps, throw=self.throw
        )
        return _in_units(attach, T, z)


class AdaptiveTruncated(AbstractDetached):
    """JFB with the depth chosen by the backward pass itself, in memory that does not grow with it.

    At the last iterate, the adjoint iteration `w <- (dT/dz)^T w + g` runs until the estimated relative error of
    the gradient, with respect to all that `T` holds or closes over, is at most `rtol`. Reverse mode only.
    If that takes more than `max_steps`, it raises, or with `throw=False` gives NaN.

    >>> import jax, monoop as mo
    >>> run = lambda t: mo.iterate(lambda z: 0.99 * z + t, 0.0, 2000, adjoint=mo.AdaptiveTruncated(1e-3))
    >>> round(float(jax.grad(run)(1.0)))
    100
    """

    rtol: ArrayLike = eqx.field(default=1e-3, converter=tree.as_parameter)
    max_steps: int = _setting(as_count, "max_steps", default=20_000, kw_only=True)
    throw: bool = _setting(as_flag, "throw", default=True, kw_only=True)

    def __check_init__(self) -> None:
        require_positive("rtol", self.rtol)

    def _finish(self, T: AbstractMap, z: PyTree) -> PyTree:
        return _in_units(self._attach, T, z)

    def _attach(self, step: Action, z: PyTree) -> PyTree:
        (pure, captured), throw = hoist(step, z), failure.may_raise(self.throw)

        @eqx.filter_custom_vjp
        def attach(captured: list, z: PyTree, rtol: ArrayLike) -> PyTree:
            return z

        @attach.def_fwd
        def _(moved: list, captured: list, z: PyTree, rtol: ArrayLike) -> tuple[PyTree, None]:
            return z, None

        @attach.def_bwd
        def _(_: None, g: PyTree, moved: list, captured: list, z: PyTree, rtol: ArrayLike) -> list:
            g = jax.tree.map(lambda a, b: jnp.zeros_like(a) if b is None else b, z, g, is_leaf=lambda x: x is None)
            moving, fixed = eqx.partition(captured, moved)
            _, pull = jax.vjp(lambda m, z: pure(eqx.combine(m, fixed), z), moving, z)
            rule = Rule(rtol / 2, self.max_steps, min(_STRIDE, self.max_steps), error_in=lambda w: pull(w)[0])
            run = settle(lambda *_: Stepper(lambda w: tree.add(pull(w)[1], g)), g, rule)
            message = (
                "the adjoint iteration did not meet rtol: raise max_steps in AdaptiveTruncated(...), loosen rtol "
                "(float32 allows about 1e-4), or check that the fixed point is isolated and was reached"
            )
            # NaN that came from upstream passes on: under `vmap` it may be that of a member which has finished.
            failed = jnp.asarray(run.result != RESULTS.successful) & ~jnp.isnan(tree.peak(g))
            return failure.report(tree.spoil(pull(run.z)[0], jnp.isnan(tree.peak(g))), failed, message, throw)

        return attach(captured, z, jax.lax.stop_gradient(jnp.asarray(self.rtol, tree.dtype(z))))
