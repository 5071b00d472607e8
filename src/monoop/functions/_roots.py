"""The scalar equations behind proxes, solved so that their derivatives are right at ties."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._core import tree
from .._core.derivative import untaped


def water_level(x: Float[Array, " n"], rate: Array, total: Scalar) -> Scalar:
    """The level `t` at which `sum(max(x - t * rate, 0)) == total`."""
    rate = jnp.broadcast_to(rate, x.shape)
    height, fixed_x, fixed_rate = jax.lax.stop_gradient((x / rate, x, rate))
    _, by_height, rates = jax.lax.sort((-height, fixed_x, fixed_rate), num_keys=1)
    level = jnp.max((jnp.cumsum(by_height) - jax.lax.stop_gradient(total)) / jnp.cumsum(rates))
    # The sort only finds the entries above the level. Differentiating it would break ties unevenly.
    above = (height > level) | (height == height.max())
    return (jnp.sum(jnp.where(above, x, 0)) - total) / jnp.sum(jnp.where(above, rate, 0))


def search_root(equation: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The root in `[low, high]` of an entrywise `equation` that is negative below it, without derivatives."""
    eps = tree.epsilon(low)

    def search(low: Array, high: Array) -> Array:
        def narrow(carry: tuple) -> tuple:
            x, low, high, stride, _, count = carry
            value, slope = jax.jvp(equation, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value <= 0, x, low), jnp.where(value >= 0, x, high)
            newton = x - value / slope
            # Bisect whenever Newton's step leaves the bracket or fails to halve.
            settled = jnp.abs(newton - x) <= 4 * eps * jnp.abs(x)
            quick = (low <= newton) & (newton <= high) & (2 * jnp.abs(newton - x) <= stride)
            new = jnp.where(quick | settled, newton, (low + high) / 2)
            return new, low, high, jnp.abs(new - x), jnp.any(jnp.abs(new - x) > 4 * eps * jnp.abs(new)), count + 1

        start = (low + high) / 2, low, high, high - low, jnp.array(True), 0
        return jax.lax.while_loop(lambda carry: carry[4] & (carry[5] < 300), narrow, start)[0]

    return untaped(search, *jnp.broadcast_arrays(low, high))


def increasing_root(equation: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The same root, with implicit derivatives."""
    found = search_root(equation, low, high)
    return jax.lax.custom_root(equation, found, lambda _, x: x, lambda slope, y: y / slope(jnp.ones_like(y)))


@jax.custom_jvp
def wright_omega(z: Array) -> Array:
    """The `w` with `w + log(w) == z`."""
    tiny = z < jnp.log(tree.epsilon(z))
    level = jnp.where(tiny, 0, z)
    soft = jax.nn.softplus(level)
    w = soft * (1 - jnp.log1p(soft) / (2 + soft))  # Within 2 %, so four Newton steps reach rounding.
    w = jax.lax.fori_loop(0, 4, lambda _, w: w + w / (1 + w) * (level - w - jnp.log(w)), w)
    return jnp.where(tiny, jnp.exp(jnp.minimum(z, 0)), w)


wright_omega.defjvps(lambda dz, w, z: dz * (w / (1 + w)))
