"""Functions whose prox pools neighbouring entries into runs of one value.

A search finds the runs. The values then follow from sums over them, which gives exact derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, Scalar

from .._core import tree
from .._core.constants import concrete, require_nonnegative, require_size
from ._base import AbstractFunction
from ._forms import AbstractJoint
from ._shared import indicator, parameter, prox_arguments, require_one_step


def _run_means(totals: Float[Array, " n"], weights: Float[Array, " n"], ends: Bool[Array, " n"]) -> Float[Array, " n"]:
    run = jnp.cumsum(ends) - ends
    top, bottom = (jax.ops.segment_sum(a, run, len(a), indices_are_sorted=True)[run] for a in (totals, weights))
    return top / bottom


def _jumps(x: Float[Array, " n"], weights: Float[Array, " n"], limit: Scalar) -> Float[Array, " n"]:
    """For total variation, the sign of the jump after each entry, by pulling a string taut.

    Within a run of value v, the running sum of `weights * (x - v)` stays within `limit`, and it ends at 0.
    Each entry thus narrows an interval for v. When that closes, the run ends where the violated bound was set.
    """
    last, zero = len(x) - 1, jnp.zeros((), x.dtype)

    def fresh(signs: Array, start: ArrayLike, carried: Array) -> tuple:
        index = jnp.asarray(start, jnp.int32)
        return signs, index, carried, zero, zero - jnp.inf, index, zero + jnp.inf, index

    def advance(state: tuple) -> tuple:
        signs, k, total, mass, low, low_at, high, high_at = state
        total, mass, room = total + weights[k] * x[k], mass + weights[k], jnp.where(k == last, 0, limit)
        floor, ceiling = (total - room) / mass, (total + room) / mass
        sign = jnp.where(floor > high, 1, jnp.where(ceiling < low, -1, 0)).astype(x.dtype)
        end = jnp.where(sign > 0, high_at, jnp.where(sign < 0, low_at, last))
        narrowed = (
            *(k + 1, total, mass),
            *(jnp.maximum(low, floor), jnp.where(floor >= low, k, low_at)),
            *(jnp.minimum(high, ceiling), jnp.where(ceiling <= high, k, high_at)),
        )
        return signs.at[end].set(sign), *tree.where(sign == 0, narrowed, fresh(signs, end + 1, -sign * limit)[1:])

    return jax.lax.while_loop(lambda state: state[1] <= last, advance, fresh(jnp.zeros_like(x), 0, zero))[0]


def _isotonic(x: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """The nearest non-decreasing vector, by pooling all adjacent violators at once until none is left."""

    def pool(state: tuple[Array, Array]) -> tuple[Array, Array]:
        means = _run_means(*jax.lax.stop_gradient((weights * x, weights)), state[0])
        falls = jnp.append(means[:-1] > means[1:], False)
        return state[0] & ~falls, falls.any()

    ends, _ = jax.lax.while_loop(lambda state: state[1], pool, (jnp.ones(len(x), bool), jnp.array(True)))
    return _run_means(weights * x, weights, ends)


class TotalVariation1D(AbstractFunction):
    """`weight * sum(|diff(x)|)` along the last axis of each leaf. The prox is exact.

    >>> import jax.numpy as jnp
    >>> TotalVariation1D().prox(jnp.array([0.0, 1.0, 5.0, 4.0])).tolist()
    [1.0, 1.0, 4.0, 4.0]
    """

    weight: ArrayLike = parameter(default=1.0)

    def __check_init__(self) -> None:
        require_size("weight", self.weight)

    @property
    def _ordered(self) -> bool:
        return True

    def __call__(self, x: PyTree) -> Scalar:
        lengths = jax.tree.map(lambda leaf: jnp.abs(jnp.diff(jnp.atleast_1d(leaf))), self._point(x))
        return tree.total(tree.scale(self.weight, lengths))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        def row(x: Array, step: Array, weight: Array) -> Array:
            signs = _jumps(*jax.lax.stop_gradient((x, 1 / step, weight)))
            ends = (signs != 0) | (weight == 0)
            return _run_means(x / step + weight * (signs - jnp.roll(signs, 1)), 1 / step, ends)

        def leaf(x: Array, step: Array, weight: Array) -> Array:
            rows, steps = jnp.atleast_1d(*jnp.broadcast_arrays(x, step))
            return jnp.vectorize(row, signature="(n),(n),()->(n)")(rows, steps, weight).reshape(x.shape)

        x, step = prox_arguments(self._point(x), step)
        return jax.tree.map(leaf, x, tree.spread(step, x), tree.spread(self.weight, x))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        def outside(y: Array, weight: Array) -> Array:
            sums = jnp.abs(jnp.cumsum(jnp.atleast_1d(y), -1))
            return indicator(jnp.maximum(sums.max() - weight, sums[..., -1].max()), weight + jnp.abs(y).sum())

        return tree.total(jax.tree.map(outside, y, tree.spread(self.weight, y)))


class MonotoneCone(AbstractJoint):
    """The indicator of `x[0] <= x[1] <= ...`. Its prox is isotonic regression."""

    def _value(self, x: Array) -> Scalar:
        return indicator(jnp.max(-jnp.diff(x), initial=0), jnp.abs(x).max())

    def _prox(self, x: Array, step: Array) -> Array:
        return _isotonic(x, jnp.ones_like(x) / step)

    def _conjugate_value(self, y: PyTree) -> Scalar:
        sums = jnp.cumsum(tree.ravel(y)[0])
        return indicator(jnp.maximum(-sums.min(), sums[-1]), tree.peak(sums))


class SortedL1Norm(AbstractFunction):
    """The SLOPE or OWL penalty: the magnitudes in falling order, dotted with falling, non-negative `weights`."""

    weights: Float[Array | np.ndarray, " n"] = parameter(
        converter=lambda w: (np if concrete(w) else jnp).asarray(w) * 1.0
    )

    def __check_init__(self) -> None:
        require_nonnegative("weights", self.weights)
        if concrete(self.weights):
            require_nonnegative("the fall from each of weights to the next", -np.diff(np.asarray(self.weights)))

    def _sorted(self, x: PyTree) -> tuple[Array, Array, Array]:
        flat = tree.entries(x)[0]
        if self.weights.shape != flat.shape:
            raise ValueError(f"weights has shape {self.weights.shape}, but the point has {flat.size} entries")
        return flat, jnp.argsort(-jnp.abs(flat)), tree.as_step(self.weights, flat, "weights")

    def __call__(self, x: PyTree) -> Scalar:
        flat, order, weights = self._sorted(tree.as_point(x))
        return tree.dot(jnp.abs(flat)[order], weights)

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        x, step = prox_arguments(x, step)
        require_one_step(self, step)
        flat, order, weights = self._sorted(x)
        sizes = -_isotonic(step * weights - jnp.abs(flat)[order], jnp.ones_like(weights))
        signs = jnp.where(flat == 0, 1, tree.phase(flat))
        return tree.entries(x)[1](signs * sizes.at[order].set(jnp.where(sizes < 0, 0, sizes)))

    def _conjugate_value(self, y: PyTree) -> Scalar:
        flat, order, weights = self._sorted(y)
        return indicator(jnp.cumsum(jnp.abs(flat)[order] - weights).max(), weights.sum())
