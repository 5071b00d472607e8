"""Ways to differentiate an iteration."""

import abc
import functools
import math

import equinox as eqx
import equinox.internal as eqxi
import jax
from jaxtyping import ArrayLike, PyTree

from .._core.constants import concrete, require_count, require_positive
from .._core.derivative import implicit, untaped
from .._core.linear import Action
from .._core.loop import WhileLoop, repeat


class AbstractAdjoint(eqx.Module):
    """How `iterate` and `fixed_point` are differentiated."""

    @abc.abstractmethod
    def _iterate(self, step: Action, z: PyTree, steps: ArrayLike) -> PyTree:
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
    def _finish(self, step: Action, z: PyTree) -> PyTree:
        """Give the detached state `z` a derivative."""

    def _require_budget(self, name: str, steps: ArrayLike) -> None:
        if concrete(steps) and self._extra_steps > steps:  # pyright: ignore
            raise ValueError(f"depth {self._extra_steps} is beyond the budget of {name} = {steps}")

    def _iterate(self, step: Action, z: PyTree, steps: ArrayLike) -> PyTree:
        return self._finish(step, untaped(lambda z: repeat(step, z, steps - self._extra_steps), z))


def _remat(step: Action) -> Action:
    return jax.checkpoint(lambda z: step(z), prevent_cse=False)


class Unrolled(AbstractTaped):
    """The exact derivative of the steps taken. Memory grows with their number."""

    def _iterate(self, step: Action, z: PyTree, steps: ArrayLike) -> PyTree:
        return repeat(step, z, steps)

    def _while_loop(self, rounds: int) -> WhileLoop:
        return functools.partial(eqxi.while_loop, max_steps=rounds, kind="bounded")


class Checkpointed(AbstractTaped):
    """The derivative of `Unrolled`, in memory that grows with the square root of the steps, by recomputing them."""

    def _iterate(self, step: Action, z: PyTree, steps: ArrayLike) -> PyTree:
        if not concrete(steps):
            raise ValueError("Checkpointed needs a concrete number of steps: mark `steps` as static")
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

    depth: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        require_count("depth", self.depth)

    @property
    def _extra_steps(self) -> int:
        return int(self.depth)

    def _finish(self, step: Action, z: PyTree) -> PyTree:
        return repeat(_remat(step), z, self._extra_steps)


class Implicit(AbstractDetached):
    """Differentiate the equation `z = T(z)` at the last iterate: forward mode, reverse mode, any order.

    The linear system is solved matrix-free, by restarted GMRES, until its true relative residual is at most
    `rtol` (1e-10 in float64, 1e-4 in float32). `restart` is the number of stored Krylov vectors and
    `max_steps` the number of restarts. A failed solve raises, or with `throw=False` gives NaN.
    """

    rtol: float | None = eqx.field(default=None, static=True)
    restart: int = eqx.field(default=20, static=True, kw_only=True)
    max_steps: int = eqx.field(default=200, static=True, kw_only=True)
    throw: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_positive("rtol", self.rtol)
        require_count("restart", self.restart)
        require_count("max_steps", self.max_steps)

    def _finish(self, step: Action, z: PyTree) -> PyTree:
        return implicit(step, z, rtol=self.rtol, restart=self.restart, cycles=self.max_steps, throw=self.throw)
