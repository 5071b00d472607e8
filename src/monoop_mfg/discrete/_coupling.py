"""What agents pay for the density elsewhere, and for that of other populations. It takes a forward step."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

import monoop as mo

from ..terms._form import Form
from ..terms._kernels import convolved
from ._flow import Flow, along_time
from ._scheme import scheme_of

_PROBES = 8  # Lanczos steps. The eigenvalues of a kernel fall fast, and a step has a margin of more than two.


def _far(form: Form, density: Array) -> Any:
    return 0.0 if form.kernel is None else convolved(jnp.asarray(form.kernel, density.dtype), density)


def _met(row: Array | None, densities: Sequence[Array]) -> Any:
    return 0.0 if row is None else sum(map(jnp.multiply, row.astype(densities[0].dtype), densities))


def cost_of_others(form: Form, density: Array, row: Array | None, densities: Sequence[Array]) -> Scalar:
    """Over all slices. A pair within one population counts once, so that this is the potential if there is one."""
    weights = along_time(form.grid, scheme_of(form.grid).quadrature() * form.grid.cell_volume * form.grid.time_step)
    return jnp.sum(weights.astype(density.dtype) * density * (_far(form, density) / 2 + _met(row, densities)))


def kernel_curvature(form: Form, mass: Array) -> Array:
    """A diagonal that is at least the kernel's map, on the changes of the density that keep the mass if it must be.

    Schur's test gives its shape, and Lanczos's method shrinks it.
    """
    table, space = jnp.asarray(form.kernel, mass.dtype), tuple(range(1, mass.ndim))
    size, eps = jnp.maximum(abs(table), abs(jnp.flip(table))), jnp.finfo(mass.dtype).eps
    bound = convolved(size, mass)
    bound = (jnp.maximum(bound, 0) + eps * bound.max()) / mass
    root = jax.lax.rsqrt(jnp.where(bound > 0, bound, 1))

    def allowed(u: Array) -> Array:
        return (
            u
            if form.open
            else u - root * jnp.sum(root * u, space, keepdims=True) / jnp.sum(root**2, space, keepdims=True)
        )

    def square(u: Array) -> Array:
        for own in (table, jnp.flip(table)):
            u = allowed(root * convolved(own, root * allowed(u)))
        return u

    return jnp.sqrt(jnp.clip(mo.largest_eigenvalue(square, mass, steps=_PROBES), 0, 1)) * bound


class Coupling(eqx.Module):
    """The prices, as an operator on a flow, or with `meeting` on a tuple of them."""

    forms: tuple[Form, ...]
    meeting: Array | None

    def prices(self, densities: Sequence[Array]) -> list[Any]:
        """For each population, on each slice after the initial one."""
        if not self.forms[0].coupled:
            return [0.0]
        weights = scheme_of(self.forms[0].grid).at_slices(jnp.ones((), densities[0].dtype))
        return [
            weights * (_far(form, densities[k]) + _met(self.row(k), densities)) for k, form in enumerate(self.forms)
        ]

    def __call__(self, x: PyTree) -> PyTree:
        flows, structure = jax.tree.flatten(x, is_leaf=lambda node: isinstance(node, Flow))
        pairs = zip(jax.tree.map(jnp.zeros_like, flows), self.prices([flow.density for flow in flows]), strict=True)
        return structure.unflatten([zero._replace(density=price) for zero, price in pairs])

    def row(self, k: int) -> Array | None:
        return None if self.meeting is None else self.meeting[k]

    def curvature(self, k: int) -> Any:
        """Gershgorin's bound for the meetings of one population, in the units in which each pair's are even."""
        return 0.0 if self.meeting is None else jnp.sqrt(abs(self.meeting[k] * self.meeting[:, k])).sum()
