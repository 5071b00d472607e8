"""The multiple, the sum and the conjugate of functions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import inner, lengths, system, tree
from .._core.constants import (
    Constant,
    Number,
    choose,
    concrete,
    inverse,
    inverse_or_one,
    lift,
    number,
    require_size,
)
from .._core.direct import Direct
from .._core.system import Term
from ._base import ARITHMETIC, AbstractFunction, AbstractRule
from ._shared import indicator, parameter, prox_arguments, times, weighted


class Scaled(AbstractRule):
    """`factor * function(x)`, which is also written `factor * function`. With a factor of 0 it is 0 everywhere."""

    factor: ArrayLike = parameter()

    def __check_init__(self) -> None:
        require_size("factor", self.factor)

    def __call__(self, x: PyTree) -> Scalar:
        return times(tree.spread(self.factor, value := self.function(x)), value)

    def gradient(self, x: PyTree) -> PyTree:
        return tree.scale(self.factor, self.function.gradient(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.prox_near(x, step, x)

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        x, step = prox_arguments(x, step)
        return weighted(lambda step: self.function.prox_near(x, step, guess), self.factor, x, step)

    def _direct(self, step: PyTree) -> Direct | None:
        return self.function._direct(jax.tree.map(lambda s: s * self.factor, step))

    def _hessian(self, like: PyTree) -> tuple[Term, ...] | None:
        return system.scaled(self.factor, self.function._hessian(like))

    def conjugate(self) -> AbstractFunction:
        return _Perspective(self.function.conjugate(), self.factor)

    @property
    def strong_convexity(self) -> Number:
        return number(self.factor) * self.function.strong_convexity

    @property
    def smoothness(self) -> Constant:
        return lift(lambda bound: number(self.factor) * bound, self.function.smoothness)


class Sum(AbstractFunction):
    """`first + second`. If all terms but one have a known smoothness, its prox is an inner solve."""

    first: AbstractFunction
    second: AbstractFunction

    def __call__(self, x: PyTree) -> Scalar:
        return self.first(x) + self.second(x)

    def gradient(self, x: PyTree) -> PyTree:
        return tree.add(self.first.gradient(x), self.second.gradient(x))

    def _terms(self) -> list[AbstractFunction]:
        return [t for part in (self.first, self.second) for t in (part._terms() if isinstance(part, Sum) else [part])]

    def _split(self) -> tuple[AbstractFunction, AbstractFunction | None]:
        """The sum of the smooth terms, and the one other term."""
        terms = [(term, term.smoothness is not None) for term in self._terms()]
        smooth, rough = [t for t, easy in terms if easy], [t for t, easy in terms if not easy]
        if len(rough) > 1:
            raise NotImplementedError(
                "the prox of a sum is available only if all terms but one have a known smoothness. "
                "To minimise f + g use douglas_rachford(f, g), and for more terms malitsky_tam([f, g, ...])."
            )
        return sum(smooth[1:], smooth[0]), rough[0] if rough else None

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return self.prox_near(x, step, x)

    def prox_near(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        x, step = prox_arguments(x, step)
        if system.is_sparse(hessian := self._hessian(x)):
            return system.resolve(hessian, self.gradient(tree.zeros(x)), x, step, symmetric=True)
        smooth, rough = self._split()
        resolve = None if rough is None else rough.prox_near
        return inner.resolve(
            smooth.gradient, smooth.smoothness, x, step, tree.as_point(guess), symmetric=True, rough=resolve
        )

    @property
    def _differentiable(self) -> bool:
        return self.first._differentiable and self.second._differentiable

    @property
    def strong_convexity(self) -> Number:
        return self.first.strong_convexity + self.second.strong_convexity

    @property
    def smoothness(self) -> Constant:
        return lift(lambda a, b: a + b, self.first.smoothness, self.second.smoothness)

    @property
    def _entrywise(self) -> bool:
        return self.first._entrywise and self.second._entrywise

    @property
    def _quadratic(self) -> bool:
        return self.first._quadratic and self.second._quadratic

    def _hessian(self, like: PyTree) -> tuple[Term, ...] | None:
        return system.joined(self.first._hessian(like), self.second._hessian(like))


class _Perspective(AbstractRule):
    """`factor * function(x / factor)`, the conjugate of a multiple. With a factor of 0 it is the indicator of 0."""

    factor: ArrayLike = parameter()

    def _shrunk(self, x: PyTree) -> tuple[PyTree, Array]:
        factor = tree.as_step(self.factor, x := tree.as_point(x))
        back = tree.quotient(jnp.ones_like(factor), factor, 1.0)
        return tree.scale(back, x), back

    def __call__(self, x: PyTree) -> Scalar:
        shrunk, back = self._shrunk(x)
        return jnp.where(self.factor == 0, indicator(lengths.norm(shrunk), 0.0), self.function(shrunk) / back)

    def gradient(self, x: PyTree) -> PyTree:
        return self.function.gradient(self._shrunk(x)[0])

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        shrunk, back = self._shrunk(x)
        return tree.scale(self.factor, self.function.prox(shrunk, tree.scale(back, step)))

    def conjugate(self) -> AbstractFunction:
        return Scaled(self.function.conjugate(), self.factor)

    @property
    def _differentiable(self) -> bool:
        return self.function._differentiable and not (concrete(self.factor) and self.factor == 0)

    @property
    def strong_convexity(self) -> Number:
        return self.function.strong_convexity * inverse_or_one(number(self.factor))

    @property
    def smoothness(self) -> Constant:
        bound = self.function.smoothness if self._differentiable else None
        return lift(lambda bound: bound * inverse(number(self.factor)), bound)

    @property
    def _quadratic(self) -> bool:
        return False


class Conjugate(AbstractFunction):
    """The conjugate of `function`, whose prox follows from Moreau's identity."""

    function: AbstractFunction

    def __call__(self, x: PyTree) -> Scalar:
        return self.function._conjugate_value(self.function._point(x))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        back = tree.reciprocal(step)
        scaled = tree.scale(back, x)  # Subtracting before scaling back keeps an exact zero exact.
        return tree.scale(step, tree.sub(scaled, self.function.prox(scaled, back)))

    def gradient(self, x: PyTree) -> PyTree:
        return inner.preimage(
            self.function.prox_near, self.function.strong_convexity, tree.as_point(x), "a conjugate's gradient"
        )

    def conjugate(self) -> AbstractFunction:
        return self.function

    @property
    def strong_convexity(self) -> Number:
        modulus = lift(inverse, self.function.smoothness)
        # An affine function's conjugate is strongly convex with every modulus; report a finite one.
        return 0.0 if modulus is None else choose(modulus == float("inf"), 0.0, modulus)

    @property
    def smoothness(self) -> Constant:
        modulus = self.function.strong_convexity
        return None if isinstance(modulus, float) and modulus == 0 else inverse(modulus)

    @property
    def _entrywise(self) -> bool:
        return self.function._entrywise


ARITHMETIC.scaled, ARITHMETIC.sum, ARITHMETIC.conjugate = Scaled, Sum, Conjugate
