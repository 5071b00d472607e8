"""Restating a game without units, so that no tolerance or step depends on them."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ..problem._checks import Field
from ..problem._grid import longest_side
from ..terms._form import Cost, Form


class Units(eqx.Module):
    """The scales that make a game's mean density, longest side and horizon 1, and a given `mobility` too.

    Attributes:
        level: What is taken off an agent's cost, for each unit of a logarithm's weight. With 1, an even crowd at rest
            has the multiplier 0, whose digits are then all left for what moves it. The paper has 0.
    """

    form: Form
    mobility: Scalar
    level: float = eqx.field(default=1.0, static=True)

    @staticmethod
    def around(form: Form, mobility: Field) -> "Units":
        return Units(form, jax.lax.stop_gradient(jnp.exp(jnp.mean(jnp.log(mobility)))))

    @property
    def density(self) -> Scalar:
        return jax.lax.stop_gradient(jnp.asarray(self.form.mean_density))

    @property
    def flux(self) -> Scalar:
        return self.density * (longest_side(self.form.grid) / self.form.grid.horizon)

    @property
    def value(self) -> Scalar:
        """Twice the cost of crossing the box within the horizon."""
        return longest_side(self.form.grid) ** 2 / self.form.grid.horizon / self.mobility

    def _taken_off(self) -> tuple[Any, Any]:
        """The level and the fee. Where agents choose how much mass there is, no price can be dropped."""
        return (-jnp.log(self.density), 0.0) if self.form.open else (self.level, self.form.fee)

    def value_offset(self, left: Array) -> Array:
        """What the plain game's value lacks, with the time `left`: the fee, and the logarithms' unit and level."""
        weight, (level, fee) = self.form.running.logarithmic * left + self.form.final.logarithmic, self._taken_off()
        return (jnp.log(self.density) + level) * weight + fee

    def _cost(self, cost: Cost, rate: Scalar) -> Cost:
        formulas = tuple(formula.scaled(self.density, rate / self.density) for formula in cost.formulas)
        tilt, quadratic = cost.tilt + self._taken_off()[0] * cost.logarithmic, cost.quadratic * self.density
        return Cost(cost.logarithmic * rate, tilt * rate, cost.linear * rate, quadratic * rate, formulas)

    def plain(self) -> Form:
        form, grid, side = self.form, self.form.grid, longest_side(self.form.grid)

        def times(factor: Any, part: Any) -> Any:
            return None if part is None else part * factor

        return form._replace(
            grid=dataclasses.replace(grid, bounds=[(0.0, (b - a) / side) for a, b in grid.bounds], horizon=1.0),
            start=form.start / self.density,
            running=self._cost(form.running, grid.horizon / self.value),
            final=self._cost(form.final, 1 / self.value),
            fee=form.fee / self.value if form.open else 0 * form.fee,
            most=times(1 / self.density, form.most),
            gain=times(grid.horizon / self.density, form.gain),
            spreading=times(grid.horizon / side**2, form.spreading),
            wanted=times(1 / self.density, form.wanted),
            ease=times(grid.horizon * self.value, form.ease),
            doors=form.doors and form.doors._replace(toll=form.doors.toll / self.value),
            drift=times(grid.horizon / side, form.drift),
            slowing=form.slowing and form.slowing._replace(scale=form.slowing.scale / self.density),
            kernel=times(self.density * grid.horizon / self.value, form.kernel),
            meeting=times(grid.horizon / self.value, form.meeting),  # Still for the others' density in its own unit.
        )
