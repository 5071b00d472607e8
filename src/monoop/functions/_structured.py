"""Penalties for structured sparsity, and the sets that go with them."""

import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from .._core import tree
from .._core.constants import require_nonnegative, require_size
from ._arithmetic import Scaled
from ._base import AbstractFunction
from ._calculus import Regularised
from ._derived import AbstractDerived
from ._norms import L1Ball, L1Norm, L2Ball, L2Norm, LinfNorm
from ._sets import Box, Discs, Simplex
from ._shared import extent, parameter, prox_arguments
from ._spectral import OfEigenvalues, OfSingularValues


class ElasticNet(AbstractDerived):
    """`l1 * sum(|x|) + l2 * sum(x²) / 2`."""

    l1: PyTree = parameter(default=1.0)
    l2: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_nonnegative("l1", self.l1)
        require_size("l2", self.l2)

    @property
    def _definition(self) -> AbstractFunction:
        return Regularised(L1Norm(self.l1), self.l2)


def _checked(axis: int, x: Array) -> int:
    if not -x.ndim <= axis < x.ndim:
        raise ValueError(f"axis {axis} does not exist in an array of shape {x.shape}")
    return axis


def _squares(x: Array, axis: int) -> Array:
    if x.shape[_checked(axis, x)] > 4:
        return jnp.sum(tree.inner(x, x), axis, keepdims=True)
    # Written out, a short sum fuses with its neighbours; XLA would run a reduction as a pass of its own.
    parts = [tree.inner(part, part) for part in jnp.split(x, x.shape[axis], axis)]
    return sum(parts[1:], parts[0])


def _lengths(x: Array, axis: int) -> Array:
    unit = tree.power_of_two(jnp.max(jnp.abs(x), _checked(axis, x), keepdims=True, initial=0))
    return unit * tree.root(_squares(x / unit, axis))


def _share_inside(x: Array, axis: int, radius: Array) -> Array:
    """The factor that takes each group into the ball of this radius."""
    # In this unit the radius is near the lower end of what can be squared, which leaves most of the range to `x`.
    least = float(jnp.finfo(tree.dtype(x)).tiny)
    back = least**0.2 / jnp.where(radius == 0, 1, tree.power_of_two(radius))
    # The floor is below the radius, and keeps derivatives finite. Unlike a select, it lets XLA do all this in one pass.
    return radius * back / jnp.maximum(jnp.sqrt(jnp.maximum(_squares(x * back, axis), least**0.5)), radius * back)


def _groupwise(function: AbstractFunction, x: Array, step: Array, axis: int) -> Array:
    """The prox of `function` on each fibre, for one step per entry."""
    rows, steps = (jnp.moveaxis(a, axis, -1) for a in jnp.broadcast_arrays(x, step))
    return jnp.moveaxis(jnp.vectorize(function.prox, signature="(n),(n)->(n)")(rows, steps), -1, axis)


def _is_shared(step: Array, x: Array, axis: int) -> bool:
    from_end = axis if axis < 0 else axis - x.ndim
    return not -step.ndim <= from_end < 0 or step.shape[from_end] == 1


class GroupNorm(AbstractFunction):
    """`weight` times the sum of the Euclidean norms along `axis`: group lasso, or isotropic total variation.

    For groups of unequal size use `SeparableSum([L2Norm(), ...])`.
    """

    weight: ArrayLike = parameter(default=1.0)
    axis: int = eqx.field(default=-1, static=True, converter=operator.index)

    def __check_init__(self) -> None:
        require_size("weight", self.weight)

    def __call__(self, x: PyTree) -> Scalar:
        return tree.total(tree.scale(self.weight, jax.tree.map(lambda a: _lengths(a, self.axis), tree.as_point(x))))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        def shrink(x: Array, step: Array, weight: Array) -> Array:
            if not _is_shared(step, x, self.axis):
                return _groupwise(L2Norm(weight), x, step, self.axis)
            return x * (1 - _share_inside(x, self.axis, step * weight))

        x, step = prox_arguments(x, step)
        return jax.tree.map(shrink, x, tree.spread(step, x), tree.spread(self.weight, x))

    def conjugate(self) -> AbstractFunction:
        return GroupBall(self.weight, self.axis)


class GroupBall(AbstractFunction):
    """The indicator that each Euclidean norm along `axis` is at most `radius`."""

    radius: ArrayLike = extent(default=1.0)
    axis: int = eqx.field(default=-1, static=True, converter=operator.index)

    def __check_init__(self) -> None:
        require_size("radius", self.radius)

    def __call__(self, x: PyTree) -> Scalar:
        return Box(upper=self.radius)(jax.tree.map(lambda a: _lengths(a, self.axis), tree.as_point(x)))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        def project(x: Array, step: Array, radius: Array) -> Array:
            if not _is_shared(step, x, self.axis):
                return _groupwise(L2Ball(radius), x, step, self.axis)
            return x * _share_inside(x, self.axis, tree.spoil(radius, jnp.isnan(step)))

        x, step = prox_arguments(x, step)
        return jax.tree.map(project, x, tree.spread(step, x), tree.spread(self.radius, x))

    def conjugate(self) -> AbstractFunction:
        return GroupNorm(self.radius, self.axis)


class SparseGroupNorm(AbstractFunction):
    """`L1Norm(l1)` plus `GroupNorm(group, axis)`: few groups, and few entries in each."""

    l1: PyTree = parameter(default=1.0)
    group: ArrayLike = parameter(default=1.0)
    axis: int = eqx.field(default=-1, static=True, converter=operator.index)

    def __check_init__(self) -> None:
        require_nonnegative("l1", self.l1)
        require_size("group", self.group)

    def __call__(self, x: PyTree) -> Scalar:
        return L1Norm(self.l1)(x) + GroupNorm(self.group, self.axis)(x)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        return GroupNorm(self.group, self.axis).prox(L1Norm(self.l1).prox(x, step), step)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        return GroupBall(self.group, self.axis)(L1Norm(self.l1).prox(y, 1.0))


class Max(AbstractDerived):
    """`weight` times the largest entry."""

    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_size("weight", self.weight)

    @property
    def _definition(self) -> AbstractFunction:
        return Scaled(Simplex().conjugate(), self.weight)


class SpectralNorm(AbstractDerived):
    """`weight` times the largest singular value."""

    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_size("weight", self.weight)

    @property
    def _definition(self) -> AbstractFunction:
        return OfSingularValues(LinfNorm(self.weight))


class _AbstractBall(AbstractDerived):
    radius: ArrayLike = extent(default=1.0)

    def __check_init__(self) -> None:
        require_size("radius", self.radius)


class LinfBall(_AbstractBall):
    """The indicator of `max(|x|) <= radius`."""

    @property
    def _definition(self) -> AbstractFunction:
        return Discs.of(self.radius)


class NuclearBall(_AbstractBall):
    """The indicator that the singular values sum to at most `radius`."""

    @property
    def _definition(self) -> AbstractFunction:
        return OfSingularValues(L1Ball(self.radius))


class SpectralBall(_AbstractBall):
    """The indicator that no singular value exceeds `radius`."""

    @property
    def _definition(self) -> AbstractFunction:
        return OfSingularValues(LinfBall(self.radius))


class Spectraplex(AbstractDerived):
    """The indicator of the positive semidefinite matrices of trace 1: density matrices."""

    @property
    def _definition(self) -> AbstractFunction:
        return OfEigenvalues(Simplex())
