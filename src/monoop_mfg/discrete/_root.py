"""The scalar equation in each cell's prox.

The new density is the root of

    g(r) = r + logarithmic * log(r) - centre - sum(push / (r + shift)²),

which is increasing and concave. Newton's method is therefore safe from the left of the root, and the only
danger is the logarithm near zero.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

_NEAR = 0.25  # The relative Newton step below which Halley's method takes over.


class Equation(NamedTuple):
    logarithmic: Array
    centre: Array
    pushes: tuple[Array, ...]
    shifts: tuple[Array, ...]


def _log(x: Array) -> Array:
    """The logarithm of a positive normal number, to rounding.

    On a CPU, XLA calls the C library once for each float64 entry. This form vectorises and is four times faster.
    """
    if x.dtype != jnp.float64 or jax.default_backend() != "cpu":
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # The constant is sqrt(1/2), so the mantissa lies around 1.
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series: Any = 2 / 21
    for k in range(19, 0, -2):
        series = series * (s * s) + 2 / k
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series


def floor_of(r: Array) -> float:
    return float(jnp.finfo(r.dtype).tiny) ** 0.8


def kinetic(equation: Equation, r: Array) -> tuple[Any, Any, Any]:
    """The sums of `push / (r + shift)²` times the powers 0, 1 and 2 of `1 / (r + shift)`."""
    backs = [1 / (r + shift) for shift in equation.shifts]
    terms = [push * back * back for push, back in zip(equation.pushes, backs, strict=True)]
    firsts = [term * back for term, back in zip(terms, backs, strict=True)]
    return sum(terms), sum(firsts), sum(first * back for first, back in zip(firsts, backs, strict=True))


def _halley(equation: Equation, r: Array) -> Array:
    """One step of Halley's method. Where `r` is too far from the root for it, the result is `-r`."""
    pull, stiffness, bend = kinetic(equation, r)
    barrier = equation.logarithmic * _log(r)
    g = r + barrier - equation.centre - pull
    slope = r * (1 + 2 * stiffness) + equation.logarithmic
    new = r - r * g / (slope + g * (equation.logarithmic + 6 * r * r * bend) / (2 * slope))
    noise = 4 * float(jnp.finfo(r.dtype).eps) * (jnp.abs(equation.centre) + jnp.abs(barrier) + pull)
    settled = (jnp.abs(g) <= noise) | ((r <= floor_of(r)) & (g > 0))
    return jnp.where(settled, r, jnp.where(jnp.abs(g) > _NEAR * slope, -r, new))


def _leap(equation: Equation, r: Array) -> Array:
    """Solve with the logarithm exact and the kinetic term linearised, by Wright's omega function to 2 %."""
    pull, stiffness, _ = kinetic(equation, r)
    slope = 1 + 2 * stiffness
    level = (equation.centre + pull + 2 * stiffness * r) / slope
    width = jnp.maximum(equation.logarithmic / slope, floor_of(r))
    z = level / width - _log(width)
    # `soft` is log(1 + exp(z)), and omega is soft * (1 - log(1 + soft) / (2 + soft)).
    small = jnp.exp(-jnp.abs(z))
    soft = jnp.maximum(z, 0) + jnp.where(small < 1e-3, small, _log(1 + small))
    far = width * soft * (1 - _log(1 + soft) / (2 + soft))
    return jnp.where((z > 1e4) | (equation.logarithmic == 0), level, jnp.where(z < -1e4, 0, far))


def _largest(step: Array) -> Array:
    """The largest magnitude. Non-negative floats are ordered like their bits, and XLA reduces integers faster."""
    bits = jax.lax.bitcast_convert_type(jnp.where(jnp.isnan(step), 0, jnp.abs(step)).astype(jnp.float32), jnp.int32)
    return jax.lax.bitcast_convert_type(bits.max(), jnp.float32)


@jax.custom_jvp
@jax.jit
def root(equation: Equation, guess: Array) -> Array:
    """The root to rounding, from any `guess`. Near a fixed point the guess is good, and one step suffices."""
    floor, eps = floor_of(guess), float(jnp.finfo(guess.dtype).eps)

    def leap(carry: tuple) -> tuple:
        return jnp.where((r := carry[0]) > 0, r, jnp.maximum(_leap(equation, -r), floor)), False

    def improve(carry: tuple) -> tuple:
        r, left, count = carry
        size = _largest((new := _halley(equation, r)) / r - 1)
        # Under `vmap` a branch would always be taken, but this loop only if some member needs it.
        new, _ = jax.lax.while_loop(lambda carry: carry[1], leap, (new, size > 1))
        # A Halley step of relative size d leaves at most d³.
        return new, jnp.where(size > 1, 1, jnp.minimum(jnp.minimum(size, left), 0.4) ** 3), count + 1

    start = jnp.where(jnp.isfinite(guess) & (guess > floor), guess, floor), jnp.ones((), jnp.float32), 0
    r, *_ = jax.lax.while_loop(lambda carry: (carry[1] > 16 * eps) & (carry[2] < 1000), improve, start)
    return jnp.where(r <= floor, jnp.where(equation.logarithmic > 0, floor, jnp.zeros_like(r)), r)


def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (equation, _), (moved, _) = primals, tangents
    r = root(*primals)
    safe = jnp.maximum(r, floor_of(r))
    gain = r / (safe * (1 + 2 * kinetic(equation, safe)[1]) + equation.logarithmic)
    backs = [1 / (safe + shift) for shift in equation.shifts]
    partials = [(moved.centre, lambda: gain), (moved.logarithmic, lambda: -gain * jnp.log(safe))]
    for back, push, dpush, dshift in zip(backs, equation.pushes, moved.pushes, moved.shifts, strict=True):
        partials.append((dpush, lambda b=back: gain * b * b))
        partials.append((dshift, lambda b=back, p=push: -2 * gain * (p * b * b) * b))
    terms = [partial() * t for t, partial in partials if not isinstance(t, jax.custom_derivatives.SymbolicZero)]
    return r, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(r)


root.defjvp(_root_jvp, symbolic_zeros=True)


def taped_root(equation: Equation, start: Array, steps: int) -> Array:
    """The paper's approximation: a fixed number of damped Newton steps, differentiated one by one."""

    def newton(r: Array, _: None) -> tuple[Array, None]:
        pull, stiffness, _ = kinetic(equation, r)
        g = r + equation.logarithmic * jnp.log(r) - equation.centre - pull
        return jnp.maximum(jnp.maximum(r - g / (1 + 2 * stiffness + equation.logarithmic / r), 0.1 * r), 1e-12), None

    return jax.lax.scan(newton, jnp.maximum(start, 1e-6), length=steps)[0]
