"""Methods for `A + B` that find their own step, and so need no constant of `B`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from .._core import lengths, tree
from .._core.derivative import untaped
from .._core.state import Carried, carrying, parts_of
from .._core.stopping import blur
from ..maps._base import AbstractMap
from ..operators._base import AbstractOperator
from ._steps import local_step, optional, single_valued

_GOLDEN = 1.5  # Malitsky's choice below the golden ratio, which lets a step grow by a ninth.
_GROWTH = 1.1  # Of a step that is tried again. More wastes trials, and less follows a flattening function slowly.
_MOST_TRIALS = 200  # Each at least halves the step.


def _visible(move: PyTree, x: PyTree) -> Array:
    """Whether a move is long enough for the change of `B` along it to be more than rounding."""
    return lengths.length(move) > blur(tree.epsilon(x)) * lengths.length(x)


class _AbstractAdaptive(AbstractMap):
    A: AbstractOperator
    B: AbstractOperator

    def _descend(self, x: PyTree, push: PyTree, step: Scalar) -> PyTree:
        return self.A._resolve(tree.axpy(-step, push, x), step, x)

    def _first_step(self, x: PyTree) -> Scalar:
        return local_step(self.B, x, 1.0)

    @property
    def _has_momentum(self) -> bool:
        return True


class _AbstractBacktracking(_AbstractAdaptive):
    """What is carried ends with the step to try, and the shortest so far."""

    def _backtrack(self, y: PyTree, step: Scalar, shortest: Scalar) -> tuple[PyTree, Scalar, Scalar]:
        """A forward-backward step along which `B` is `step`-cocoercive. That test cancels no large values."""
        push = self.B._apply(y)

        def search(y: PyTree, push: PyTree, step: Scalar) -> tuple[Scalar, Array]:
            def trial(carry: tuple) -> tuple:
                move = tree.sub(new := self._descend(y, push, step := carry[0]), y)
                change, visible = tree.sub(self.B._apply(new), push), _visible(move, y)
                unit = tree.quotient(jnp.ones_like(step), lengths.norm(change))
                limit = jnp.where(unit == 0, jnp.inf, unit * tree.dot(tree.scale(unit, change), move))
                fits = (step <= limit * (1 + blur(tree.epsilon(y)))) | ~visible & jnp.isfinite(lengths.length(move))
                shorter = jnp.where(limit > 0, jnp.minimum(limit, step / 2), step / 2)
                return jnp.where(fits, step, shorter), visible, fits, carry[3] + 1

            start = step, jnp.array(True), jnp.array(False), 0
            return jax.lax.while_loop(lambda carry: ~carry[2] & (carry[3] < _MOST_TRIALS), trial, start)[:2]

        step, visible = untaped(search, y, push, step)
        # At rest nothing would stop an unstable step, and a taped derivative would grow without bound.
        shortest = jnp.minimum(shortest, step)
        return self._descend(y, push, step), jnp.where(visible, _GROWTH * step, shortest), shortest

    def _for_derivatives(self, z: PyTree) -> AbstractMap:
        return _Steady(self.A, self.B, local_step(self.B, self.solution(z), z[-1].value[-1]), corrected=False)


class _Steady(_AbstractAdaptive):
    """At a fixed step, on each point of an adaptive method's state: forward-backward, or with Tseng's correction."""

    step: Scalar
    corrected: bool

    def __call__(self, z: PyTree) -> PyTree:
        new = self._descend(z[0], push := self.B._apply(z[0]), self.step)
        new = tree.axpy(self.step, tree.sub(push, self.B._apply(new)), new) if self.corrected else new
        return carrying((*[new] * (len(z) - 1), z[-1]), z)


class BacktrackedForwardBackward(_AbstractBacktracking):
    def __call__(self, z: PyTree) -> PyTree:
        x, steps = parts_of(z, "x", "carried")
        x, *steps = self._backtrack(x, *steps.value)
        return x, Carried(tuple(steps))

    def start(self, x: PyTree) -> PyTree:
        return (x := tree.as_point(x)), Carried((self._first_step(x),) * 2)

    def solution(self, z: PyTree) -> PyTree:
        return z[0]


def with_momentum(x: PyTree, new: PyTree, t: Scalar) -> tuple[PyTree, Scalar]:
    """FISTA's next point and counter, after the iterates `x` and `new`."""
    later = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
    return tree.axpy((t - 1) / later, tree.sub(new, x), new), later


def extrapolate(y: PyTree, x: PyTree, new: PyTree, t: Scalar) -> tuple[PyTree, Scalar]:
    """The same with O'Donoghue and Candès's restart, which drops the momentum if the step from `y` went against it."""
    uphill = tree.dot(tree.sub(y, new), tree.sub(new, x)) >= 0
    return with_momentum(x, new, jax.lax.stop_gradient(jnp.where(uphill, 1, t)))


class BacktrackedFISTA(_AbstractBacktracking):
    def __call__(self, z: PyTree) -> PyTree:
        x, y, carried = parts_of(z, "x", "y", "carried")
        t, *steps = carried.value
        new, *steps = self._backtrack(y, *steps)
        y, t = extrapolate(y, x, new, t)
        return new, y, Carried((t, *steps))

    def start(self, x: PyTree) -> PyTree:
        step = self._first_step(x := tree.as_point(x))
        return x, x, Carried((jnp.ones_like(step), step, step))

    def solution(self, z: PyTree) -> PyTree:
        return z[0]


class _GoldenRatio(_AbstractAdaptive):
    def __call__(self, z: PyTree) -> PyTree:
        x, mean, carried = parts_of(z, "x", "mean", "carried")
        before, old_push, old, ratio, shortest = carried.value
        push = self.B._apply(x)
        secant = tree.quotient(lengths.length(tree.sub(x, before)), lengths.length(tree.sub(push, old_push)), jnp.inf)
        step = old * jnp.minimum(1 / _GOLDEN + 1 / _GOLDEN**2, _GOLDEN * ratio / 4 * (secant / old) ** 2)
        step = jnp.where(_visible(tree.sub(x, before), x), step, shortest).astype(old.dtype)
        mean = tree.axpy(1 / _GOLDEN, tree.sub(mean, x), x)
        kept = x, push, step, _GOLDEN * step / old, jnp.minimum(shortest, step)
        return self._descend(mean, push, step), mean, Carried(jax.lax.stop_gradient(kept))

    def start(self, x: PyTree) -> PyTree:
        step = self._first_step(x := tree.as_point(x)) / 2
        return x, x, Carried(jax.lax.stop_gradient((x, self.B._apply(x), step, jnp.ones_like(step), step)))

    def solution(self, z: PyTree) -> PyTree:
        return z[0]

    def _for_derivatives(self, z: PyTree) -> AbstractMap:
        return _Steady(self.A, self.B, local_step(self.B, z[0], z[-1].value[-1]) / 2, corrected=True)


def golden_ratio(A: Any, B: Any) -> AbstractMap:
    """Find a zero of `A + B` by Malitsky's adaptive golden ratio method. `A` is a function or a set.

    `B` need only be monotone and locally Lipschitz. It is evaluated once a step, and the step follows its secants.

    >>> import jax.numpy as jnp, monoop as mo, monoop.functions as F
    >>> T = mo.golden_ratio(F.Orthant(), mo.Monotone(lambda x: x**3 + x - jnp.array([10.0, -1.0])))
    >>> T.solution(mo.fixed_point(T, T.start(jnp.zeros(2))).value).round(3).tolist()
    [2.0, 0.0]
    """
    return adaptive(_GoldenRatio, A, B)


def adaptive(kind: Any, A: Any, B: Any) -> AbstractMap:
    (A := optional(A, "A"))._require_resolvent()
    return kind(A, single_valued(optional(B, "B")))
