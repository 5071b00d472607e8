"""The least value of the objective, from an equilibrium that is known only to a tolerance."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ..terms._form import Form
from ._bounds import pins
from ._continuity import continuity
from ._flow import Flow
from ._scheme import scheme_of
from ._staying import cost_of_staying


def best_speeds(form: Form, prices: Flow) -> list[Array]:
    """For each layer and cell, the sum of the squares of the prices `K^T phi` at which its slots would carry a flux."""
    scheme = scheme_of(form.grid)
    pulls = scheme.feasible(form, jax.tree.map(jnp.negative, prices))
    return [functools.reduce(jnp.add, (pull * pull for pull in slots)) for slots in scheme.layers(pulls)]


def _lagrangian(form: Form, mobility: Array, density: Array, phi: Array) -> Scalar:
    """At the best fluxes for this density and multiplier. It errs by the square of their errors, and divides by no
    density, as the cost of moving would in a vacuum."""
    scheme, (K, b), (pinned, value) = scheme_of(form.grid), continuity(form), pins(form, density.dtype)
    density, prices = jnp.where(pinned, value, density), K.T.mv(phi)
    squares = map(jnp.multiply, scheme.carriers(form, density), best_speeds(form, prices))
    gained = jnp.sum(prices.density * density - phi * b - scheme.share / 2 * mobility * sum(squares))
    return (cost_of_staying(form, density) + gained) * (form.grid.cell_volume * form.grid.time_step)


@jax.custom_jvp
def _stationary(form: Form, mobility: Array, density: Array, phi: Array) -> Scalar:
    return _lagrangian(form, mobility, density, phi)


@_stationary.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    # By the envelope theorem, the equilibrium's own change has no effect, so a gradient needs no linear solve.
    def moved(form: Form, mobility: Array) -> Scalar:
        density, phi = primals[2:]
        if form.most is not None:  # A density at its bound moves with it, and elsewhere a move has no effect.
            most = jnp.where(jnp.isfinite(form.most), form.most, 1)
            density *= most / jax.lax.stop_gradient(most)
        return _lagrangian(form, mobility, density, phi)

    return jax.jvp(moved, primals[:2], tangents[:2])


def least_cost(form: Form, mobility: Array, density: Array, phi: Array) -> Scalar:
    """A formula may hold a density at a kink, whose place that theorem would miss."""
    return (_lagrangian if form.formulas else _stationary)(form, mobility, density, phi)
