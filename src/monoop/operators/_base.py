"""What a monotone operator is, and its sum, multiple and inverse."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import ArrayLike, PyTree

from .._core import inner, system, tree
from .._core.constants import (
    Constant,
    Number,
    best,
    choose,
    concrete,
    inverse,
    largest,
    lift,
    number,
    require_size,
    smallest,
)
from .._core.direct import Direct
from .._core.system import Term
from ..functions._shared import weighted


class Moduli(NamedTuple):
    """What is known of an operator. `symmetric` marks a subdifferential, which enjoys sharper rules."""

    strong: Number = 0.0
    lipschitz: Constant = None
    cocoercive: Constant = None
    symmetric: bool = False

    def sharpened(self) -> "Moduli":
        """Add what each constant implies about the others."""
        strong, lipschitz, cocoercive, symmetric = self
        lipschitz = best(smallest, lipschitz, lift(inverse, cocoercive))
        if lipschitz is None or (concrete(lipschitz) and lipschitz == float("inf")):
            return Moduli(strong, None, None, symmetric)
        back = inverse(lipschitz)
        implied = back if symmetric else choose(lipschitz == 0, back, strong * back * back)
        return Moduli(strong, lipschitz, best(largest, cocoercive, implied), symmetric)


class AbstractOperator(eqx.Module):
    """A maximal monotone operator. Combine operators with `A + B`, `2.0 * A` and `A.inverse()`."""

    __array_ufunc__ = None  # Lets `numpy_scalar * operator` reach `__rmul__`.

    @property
    @abc.abstractmethod
    def _single_valued(self) -> bool: ...

    @abc.abstractmethod
    def _moduli(self) -> Moduli: ...

    def _apply(self, x: PyTree) -> PyTree:
        raise NotImplementedError

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        """`(I + step A)^-1 x`, for a scalar step or one per entry. `guess` is a point near the answer."""
        return _resolve_by_evaluation(self, None, x, step, guess)

    def _direct(self, step: PyTree) -> Direct | None:
        """The resolvent at this step with its factorisation done, if it has one."""
        return None

    def _jacobian(self, like: PyTree) -> tuple[Term, ...] | None:
        """That of an affine operator, if its entries are known."""
        return None

    def _require_resolvent(self) -> None:
        """Raise if `_resolve` is not available."""

    def __call__(self, x: PyTree) -> PyTree:
        """The value at `x` of a single-valued operator."""
        if not self._single_valued:
            raise TypeError(
                f"this {type(self).__name__} is not known to be single-valued, so it cannot be evaluated: "
                "use it through resolvent(...), not forward(...)"
            )
        return self._apply(tree.as_point(x))

    @property
    def strong_monotonicity(self) -> Number:
        """A `mu` with `<Ax - Ay, x - y> >= mu |x - y|²`: 0 if no more is known."""
        return self._moduli().strong

    @property
    def lipschitz(self) -> Constant:
        """An `L` with `|Ax - Ay| <= L |x - y|`, or `None`."""
        return self._moduli().sharpened().lipschitz

    @property
    def cocoercivity(self) -> Constant:
        """A `beta` with `<Ax - Ay, x - y> >= beta |Ax - Ay|²`, or `None`."""
        return self._moduli().sharpened().cocoercive

    def inverse(self) -> "AbstractOperator":
        """The operator whose graph is this one's, mirrored."""
        return Inverse(self)

    def __add__(self, other: object) -> Any:
        return Sum(self, other) if isinstance(other, AbstractOperator) else NotImplemented

    def __radd__(self, other: object) -> Any:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # As `sum` begins.

    def __rmul__(self, factor: ArrayLike) -> "AbstractOperator":
        return Multiple(factor, self)

    __mul__ = __rmul__


def _resolve_by_evaluation(
    smooth: AbstractOperator, rough: AbstractOperator | None, x: PyTree, step: PyTree, guess: PyTree
) -> PyTree:
    _, lipschitz, _, symmetric = smooth._moduli().sharpened()
    resolve = None if rough is None else rough._resolve
    return inner.resolve(smooth._apply, lipschitz, x, step, guess, symmetric=symmetric, rough=resolve)


class Sum(AbstractOperator):
    """`first + second`."""

    first: AbstractOperator
    second: AbstractOperator

    @property
    def _single_valued(self) -> bool:
        return self.first._single_valued and self.second._single_valued

    def _moduli(self) -> Moduli:
        a, b = self.first._moduli().sharpened(), self.second._moduli().sharpened()
        return Moduli(
            a.strong + b.strong,
            lift(lambda p, q: p + q, a.lipschitz, b.lipschitz),
            lift(lambda p, q: inverse(inverse(p) + inverse(q)), a.cocoercive, b.cocoercive),
            a.symmetric and b.symmetric,
        )

    def _apply(self, x: PyTree) -> PyTree:
        return tree.add(self.first._apply(x), self.second._apply(x))

    def _terms(self) -> list[AbstractOperator]:
        return [t for part in (self.first, self.second) for t in (part._terms() if isinstance(part, Sum) else [part])]

    def _split(self) -> tuple[AbstractOperator, AbstractOperator | None]:
        """The sum of the Lipschitz terms, and the one other term."""
        terms = [(t, t._single_valued and t.lipschitz is not None) for t in self._terms()]
        smooth, rough = [t for t, easy in terms if easy], [t for t, easy in terms if not easy]
        if len(rough) > 1:
            raise NotImplementedError(
                "the resolvent of a sum is available only if all terms but one are Lipschitz. "
                "To find a zero of A + B use douglas_rachford(A, B); for more terms, malitsky_tam([A, B, ...])."
            )
        return sum(smooth[1:], smooth[0]), rough[0] if rough else None

    def _require_resolvent(self) -> None:
        _, rough = self._split()
        if rough is not None:
            rough._require_resolvent()

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        if system.is_sparse(jacobian := self._jacobian(x)):
            return system.resolve(jacobian, self._apply(tree.zeros(x)), x, step, symmetric=self._moduli().symmetric)
        return _resolve_by_evaluation(*self._split(), x, step, guess)

    def _jacobian(self, like: PyTree) -> tuple[Term, ...] | None:
        return system.joined(self.first._jacobian(like), self.second._jacobian(like))


class Multiple(AbstractOperator):
    """`factor * operator`."""

    factor: ArrayLike = eqx.field(converter=tree.as_parameter)
    operator: AbstractOperator

    def __check_init__(self) -> None:
        require_size("the factor of a monotone operator", self.factor)

    @property
    def _single_valued(self) -> bool:
        return self.operator._single_valued

    def _moduli(self) -> Moduli:
        strong, lipschitz, cocoercive, symmetric = self.operator._moduli()
        factor = number(self.factor)
        return Moduli(
            factor * strong,
            lift(lambda v: v * factor, lipschitz),
            lift(lambda v: choose(factor == 0, float("inf"), v * inverse(factor)), cocoercive),
            symmetric,
        )

    def _apply(self, x: PyTree) -> PyTree:
        return tree.scale(self.factor, self.operator._apply(x))

    def _require_resolvent(self) -> None:
        self.operator._require_resolvent()

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        return weighted(lambda step: self.operator._resolve(x, step, guess), self.factor, x, step)

    def _direct(self, step: PyTree) -> Direct | None:
        return self.operator._direct(jax.tree.map(lambda s: s * self.factor, step))

    def _jacobian(self, like: PyTree) -> tuple[Term, ...] | None:
        return system.scaled(self.factor, self.operator._jacobian(like))


class Inverse(AbstractOperator):
    """The inverse of `operator`, which is single-valued if that is strongly monotone."""

    operator: AbstractOperator

    @property
    def _single_valued(self) -> bool:
        strong = self.operator.strong_monotonicity
        return not concrete(strong) or bool(strong > 0)

    def _moduli(self) -> Moduli:
        strong, _, cocoercive, symmetric = self.operator._moduli().sharpened()
        modulus = 0.0 if cocoercive is None else choose(cocoercive == float("inf"), 0.0, cocoercive)
        return Moduli(modulus, None, strong, symmetric)

    def _apply(self, x: PyTree) -> PyTree:
        return inner.preimage(self.operator._resolve, self.operator.strong_monotonicity, x, "an inverse")

    def _require_resolvent(self) -> None:
        self.operator._require_resolvent()

    def _resolve(self, x: PyTree, step: PyTree, guess: PyTree) -> PyTree:
        back = tree.reciprocal(step)
        mirrored = self.operator._resolve(tree.scale(back, x), back, tree.scale(back, tree.sub(x, guess)))
        return tree.sub(x, tree.scale(step, mirrored))

    def inverse(self) -> AbstractOperator:
        return self.operator
