"""What it costs to be in a cell, on each slice after the initial one."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ..terms._form import Cost, Form
from ..terms._formula import Formula, thickened
from ._bounds import last_slice
from ._flow import with_precision
from ._scheme import at_carrier, at_steps, scheme_of


def _plain(cost: Cost, density: Array) -> Array:
    logarithm = jnp.log(jnp.where(density > 0, density, 1))
    return density * (cost.logarithmic * logarithm - cost.tilt + cost.linear + cost.quadratic * density / 2)


class Formulas(eqx.Module):
    """Their sum on each slice. A step's running cost is shared by the slices that price its flux."""

    running: tuple[Formula, ...]
    final: tuple[Formula, ...]
    lags: tuple[int, ...] = eqx.field(static=True)
    time_step: float = eqx.field(static=True)

    def __call__(self, density: Array) -> Array:
        parts = [
            at_carrier(formula(at_steps(density, lag)), lag) / len(self.lags)
            for formula in self.running
            for lag in self.lags
        ]
        parts += [jnp.zeros_like(density).at[-1].set(formula(density[-1]) / self.time_step) for formula in self.final]
        return functools.reduce(jnp.add, parts)


def staying(form: Form, dtype: Any) -> tuple[Cost, Formulas | None]:
    """The running and the final cost together, for each unit of time: the closed forms, and the rest."""
    grid, scheme = form.grid, scheme_of(form.grid)
    running, final, fee = with_precision((form.running, form.final, form.fee), dtype)
    fee = fee - final.logarithmic if form.open else fee  # So that the cost is least at the target itself.
    pairs = zip(running[:-1], final._replace(linear=final.linear + fee)[:-1], strict=True)
    cost = Cost(*(scheme.at_slices(a) + jnp.where(last_slice(form), b / grid.time_step, 0) for a, b in pairs))
    return cost, Formulas(running.formulas, final.formulas, scheme.lags, grid.time_step) if form.formulas else None


def cost_of_staying(form: Form, density: Array) -> Scalar:
    """Summed over all cells and slices, the initial one included."""
    (cost, formulas), form = staying(form, density.dtype), with_precision(form, density.dtype)
    total = _plain(cost, density).sum()
    total += 0 if formulas is None else formulas(thickened(density)).sum()
    if form.open and form.goal is not None:
        total += form.final.logarithmic * form.wanted * (form.goal.size / form.grid.time_step)
    if opening := float(scheme_of(form.grid).quadrature()[0]):
        start = jnp.broadcast_to(form.start, density.shape)
        parts = [_plain(form.running, start), *(formula(thickened(start)) for formula in form.running.formulas)]
        total += opening * sum(part[0].sum() for part in parts)
    return total
