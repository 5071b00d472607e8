"""The least value of the objective, from an equilibrium that is known only to a tolerance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ..terms._form import Form
from ._bounds import pins
from ._continuity import continuity
from ._moving import best_gains
from ._scheme import scheme_of
from ._staying import cost_of_staying


def _lagrangian(form: Form, mobility: Array, density: Array, phi: Array, left: tuple) -> Scalar:
    """At the best fluxes for this density and multiplier. It errs by the square of their errors, and divides by no
    density, as the cost of moving would in a vacuum."""
    scheme, (K, b), (pinned, value) = scheme_of(form.grid), continuity(form), pins(form, density.dtype)
    density, prices = jnp.where(pinned, value, density), K.T.mv(phi)
    gains = map(jnp.multiply, masses := scheme.carriers(form, density), best_gains(form, mobility, prices, phi, masses))
    gained = jnp.sum(prices.density * density - phi * b - sum(gains))
    gained += 0 if form.doors is None else jnp.sum(left[0] * (form.doors.toll + phi))
    return (cost_of_staying(form, density) + gained) * (form.grid.cell_volume * form.grid.time_step)


@jax.custom_jvp
def _stationary(form: Form, mobility: Array, density: Array, phi: Array, left: tuple) -> Scalar:
    return _lagrangian(form, mobility, density, phi, left)


@_stationary.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    # By the envelope theorem, the equilibrium's own change has no effect, so a gradient needs no linear solve.
    def moved(form: Form, mobility: Array) -> Scalar:
        density, *rest = primals[2:]
        if form.most is not None:  # A density at its bound moves with it, and elsewhere a move has no effect.
            most = jnp.where(jnp.isfinite(form.most), form.most, 1)
            density *= most / jax.lax.stop_gradient(most)
        return _lagrangian(form, mobility, density, *rest)

    return jax.jvp(moved, primals[:2], tangents[:2])


def least_cost(form: Form, mobility: Array, density: Array, phi: Array, left: tuple) -> Scalar:
    """Without what `_coupling` adds. That theorem needs all of a potential, and would miss a formula's kinks."""
    plain = not (form.formulas or form.coupled or form.slowing)
    return (_stationary if plain else _lagrangian)(form, mobility, density, phi, left)
