"""PDHG in a metric that follows the solution.

In a cell with density `r` and speed `v`, the objective's Hessian is about `1 / (c r)` in the flux, and in the density
`v² / (c r)` plus the curvature of the cost of staying. The primal step is kept close to its inverse. The numbers that
balance the two were chosen by the step counts on smooth, peaked and empty games, which are flat around them.

A step that is too long by a factor k makes the multiplier there k times slower. Near a vacuum there are cells of every
thinness, so any step that does not shrink with its own cell makes the whole rate sublinear.
"""

import abc
import functools
from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

import monoop as mo

from ..discrete._bounds import open_ways, pins
from ..discrete._continuity import continuity
from ..discrete._coupling import kernel_curvature
from ..discrete._energy import kkt
from ..discrete._flow import Flow, own_slots, with_slots
from ..discrete._moving import Moving, best_gains, growing
from ..discrete._scheme import at_carrier, scheme_of
from ..discrete._schur import schur_metric
from ..discrete._staying import Formulas, staying
from ..discrete._stencil import Axis, axes_of, blur, stored
from ..terms._form import Cost, Doors, Form
from ..terms._formula import slope_of
from ._detail import Detail

_BOLD = 2.0  # The factor of the steps under an accelerator. Longer ones speed up those ripples, and slow all else.
_WINDOW = 1e-3, 0.3  # The least and the most relative change of a density over which a formula's curvature is taken.
_CONCAVE = 1e3  # In rounding units: by how much a formula's slope must fall for it to be concave.
_NEAREST = 1e-5  # Relative to a density at its bound: the least distance that it is taken to have from it.
_TREMBLE = 50  # In rounding units: the shaking of a density that is borne. Less takes more steps in float32.
_FASTEST = 2.0  # In boxes a time step. A flux is taken to be carried by enough mass to need no higher speed.
_PINNED, _SHUT = 1e-3, 1e-6  # The share of its step that is left to a prescribed density, and to what is closed.
_WIDE_OPEN = 0.1  # The least slack of an exit's price, in squared cells. It then drains faster than a face can feed it.
_AJAR = 3e-3  # The same as a share of the crowd's, or a leak that must end holds back all prices. More is slower.
# The coupling's curvature counts so many times, so that its forward step is short enough for this much relaxation.
_LOAD, _COUPLED = 2.0, 1.6


def _curvature(cost: Cost, formulas: Formulas | None, mass: Array, residual: Scalar) -> Array:
    """Beside the logarithm's. That of the formulas is taken over a window, so that it sees a kink or an edge too.

    It is NaN where they are concave, which ends the solve.
    """
    if formulas is None:
        return cost.quadratic
    window = jnp.clip(jnp.sqrt(residual), *_WINDOW)
    low, high = (slope_of(formulas, mass * (1 + side * window)) for side in (-1, 1))
    rise = jnp.where(jnp.isinf(high), 1, high - low)  # An edge counts as a jump by the unit of cost.
    concave = rise < -_CONCAVE * jnp.finfo(mass.dtype).eps * jnp.abs(low)
    return cost.quadratic + jnp.where(concave, jnp.nan, jnp.maximum(rise, 0) / (2 * window * mass))


def _least_carrier(form: Form, slots: Iterable[Array]) -> Array:
    """Relaxation can leave a large flux on a density that is zero or negative. Taken at its word, that is an enormous
    speed, whose tiny density step would freeze the state so that it passed for converged."""
    total = functools.reduce(jnp.add, map(jnp.abs, slots))
    return form.grid.time_step / (scheme_of(form.grid).share * _FASTEST) * total


def _rounding(form: Form, phi: Array, residual: Scalar) -> Array:
    """The repulsion at which the rounding of the multiplier shakes a density by about as much as the residual.

    A crowd that hardly moves or repels gets long steps, which in float32 would keep it trembling above the tolerance.
    """
    eps, rate = jnp.finfo(phi.dtype).eps, 1 / form.grid.time_step
    rate += 0 if form.spreading is None else form.spreading * sum(2 / h**2 for h in form.grid.spacing)
    return eps * jnp.abs(phi) * rate / (residual + _TREMBLE * eps)


def _barriers(
    form: Form, mobility: Array, phi: Array, others: Any, thin: Array, mass: Array, residual: Scalar
) -> Array:
    """As in an interior-point method, a density that presses against a bound has the curvature pressure / distance.

    `thin` is the density, and `mass` what its step is otherwise made for. `others` is the price of the coupling.
    """
    scheme, (cost, formulas) = scheme_of(form.grid), staying(form, phi.dtype)
    prices = continuity(form)[0].T.mv(phi)
    gains = sum(map(at_carrier, best_gains(form, mobility, prices, phi, scheme.carriers(form, thin)), scheme.lags))
    price = cost.price(thin, 0) + prices.density - gains + others
    if formulas is not None:
        price += jnp.where(jnp.isinf(slope := slope_of(formulas, thin)), 0, slope)
    found = jnp.maximum(price + cost.logarithmic * jnp.log(mass), 0) / thin
    if form.most is not None:
        distance = jnp.abs(form.most - thin) + jnp.minimum(form.most, thin + 1) * (residual + _NEAREST)
        found += jnp.maximum(-price - cost.logarithmic * jnp.log(thin), 0) / distance
    return found


def _kinetic(form: Form, moving: Moving, flow: Flow, masses: list[Array]) -> Array:
    """About twice what the slots cost that each slice prices, if there were no drift."""
    scheme, found = scheme_of(form.grid), []
    for lag, slots, mass in zip(scheme.lags, scheme.layers(flow), masses, strict=True):
        squares = [m * m for m in slots]
        squares = squares if moving.separable else map(jnp.divide, squares, moving.easing(mass))
        found.append(at_carrier(sum(squares) / (moving.mobility * mass), lag))
    for lag, rate, mass in zip(scheme.lags, own_slots(flow)[0], masses, strict=False):
        found.append(at_carrier(rate * rate / (growing(form, mass.dtype) * mass), lag))
    return functools.reduce(jnp.add, found)


def _leaving(form: Form, doors: Doors, left: Array, phi: Array, mass: Array) -> Array:
    """The step of an exit's slot. Its cost is linear, so only its bound has a curvature."""
    slack = jnp.abs(doors.toll + phi)
    slack += _WIDE_OPEN * min(form.grid.spacing) ** 2 + _AJAR * jnp.mean(mass * slack) / jnp.mean(mass)
    return jnp.where(doors.mask, (jnp.abs(left) + mass) / slack, _SHUT * mass)


class AbstractMatched(eqx.Module):
    """Builds PDHG for one game without units and without its coupling, and says how far to relax it."""

    form: Form
    mobility: Array
    detail: Detail = eqx.field(static=True)
    newton_steps: int | None = eqx.field(static=True)

    flux_step: ClassVar[float]  # These two multiply the inverse Hessian.
    density_step: ClassVar[float]
    floor_power: ClassVar[float]  # A higher one suits near-vacuum better, but is slower to let mass into it.

    @property
    def accelerated(self) -> bool:
        """Where nothing damps it, a ripple that travels with the crowd costs next to nothing, and fades as slowly.

        Only the centred scheme keeps such ripples. Elsewhere Anderson's method costs more than it saves.
        """
        return self.detail == Detail.SLOT and self.form.grid.order == 2

    @abc.abstractmethod
    def _masses(self, form: Form, flow: Flow) -> list[Array]:
        """For each layer, the density that its slots are expected to be priced by."""

    @abc.abstractmethod
    def _slot_masses(self, flow: Flow, masses: list[Array], mobility: Array, floor: Scalar) -> list[list[Array]]:
        """The mobility times that for each slot, where one for each cell is too coarse."""

    def __call__(self, z: PyTree, residual: Scalar, others: Any, load: Any) -> tuple[mo.AbstractMap, Scalar]:
        """`others` is the coupling's price in this state, and `load` the curvature of its meetings."""
        (flow, phi), (form, mobility), dtype = z, jax.lax.stop_gradient((self.form, self.mobility)), residual.dtype
        scheme, (cost, formulas) = scheme_of(form.grid), staying(form, dtype)
        running = scheme.at_slices(jnp.ones((), dtype))
        # Where mass may yet arrive, steps must not be tiny: the floor sinks as the state becomes trustworthy.
        floor = jnp.maximum(0.3 * residual**self.floor_power, float(jnp.finfo(dtype).eps) ** 0.9)
        masses = [mass + floor for mass in self._masses(form, flow)]
        mass = functools.reduce(jnp.maximum, map(at_carrier, masses[1:], scheme.lags[1:]), masses[0])
        kinetic = _kinetic(form, moving := Moving(form, mobility, dtype), flow, masses)
        energy, thin = jnp.mean(kinetic) + 1e-3 * floor**0.25, jnp.abs(flow.density) + floor
        curvature = _curvature(cost, formulas, thin, residual)
        if form.coupled:
            load += 0 if form.kernel is None else kernel_curvature(form, mass)
            curvature += _LOAD * running * load
        crowding = jnp.mean(curvature / running * mass * mass) / jnp.mean(mass)
        # 1 for a crowd that its own repulsion governs, up to 21 for one that transport does.
        transport = 1 + energy / (form.running.logarithmic + crowding + 0.05 * energy)
        bold = _BOLD if self.accelerated else 1.0
        gain, pinned = bold * scheme.share * self.flux_step * transport**0.45, pins(form, dtype)[0]
        rounding = _rounding(form, phi, residual)
        if self.detail == Detail.SLICE:
            space = tuple(range(1, pinned.ndim))
            weight = cost.logarithmic + jnp.mean(curvature + rounding, space, keepdims=True) + 0.2 * running * energy
            steps, pinned = scheme.filled(self.density_step / weight, gain), jnp.all(pinned, space, keepdims=True)
        else:
            around = blur(mass, form.grid)
            local = 0.7 * (blur(kinetic, form.grid) + energy * floor) / around + 0.3 * running * energy
            hessian = (cost.logarithmic + curvature * mass + 0.2 * local + rounding) / mass
            hessian += _barriers(form, mobility, phi, others, thin, mass, residual)
            layers = [[gain * mobility * price] * (2 * form.grid.ndim) for price in masses]
            if self.detail == Detail.SLOT:
                layers = [[gain * each for each in own] for own in self._slot_masses(flow, masses, mobility, floor)]
            if not moving.separable:
                layers = [
                    list(map(jnp.multiply, *pair)) for pair in zip(layers, map(moving.easing, masses), strict=True)
                ]
            grown, left = own_slots(flow)
            steps = with_slots(
                scheme.joined(stored(bold * self.density_step / hessian), layers),
                [gain / scheme.share * growing(form, dtype) * price for price in masses[: len(grown)]],
                [_leaving(form, form.doors, rate, phi, mass) for rate in left if form.doors],
            )
        steps = steps._replace(density=jnp.where(pinned, _PINNED * steps.density, steps.density))
        if form.closed is not None:  # Nothing moves in or at a closed cell, so no step may tie its two sides together.
            ways = scheme.each_slot(form, open_ways(form))
            steps = jax.tree.map(lambda way, step: jnp.where(way, step, _SHUT * step), ways, steps)
        A = kkt(self.form._replace(kernel=None, meeting=None), self.mobility, newton_steps=self.newton_steps)
        weight = jnp.minimum(1.8 - 0.45 / transport, _COUPLED) if form.coupled else 1.8 - 0.45 / transport
        return mo.resolvent(A, metric=schur_metric(form, steps)), weight


_REACH = 5.0  # A slot into a thin cell gets the step of so many times its flux. Less is slow to open a way.


class _MatchedUpwind(AbstractMatched):
    flux_step, density_step, floor_power = 0.7, 1.0, 1.6

    def _masses(self, form: Form, flow: Flow) -> list[Array]:
        pinned, value = pins(form, flow.density.dtype)
        carried = jnp.abs(flow.density) + _least_carrier(form, flow.forward + flow.backward)
        return scheme_of(form.grid).carriers(form, jnp.where(pinned, value, carried))

    def _slot_masses(self, flow: Flow, masses: list[Array], mobility: Array, floor: Scalar) -> list[list[Array]]:
        # An idle slot into an empty cell would tie that cell's multiplier to its crowded neighbour's.
        (mass,), axes = masses, axes_of(self.form.grid)
        beyond = [neighbour(axis, mass) for neighbour in (Axis.following, Axis.previous) for axis in axes]
        pairs = zip(beyond, flow.forward + flow.backward, strict=True)
        return [[mobility * jnp.minimum(mass, other + floor + _REACH * jnp.abs(m)) for other, m in pairs]]


_POOLED = 0.35  # The share of its step that a slot takes from the mean of its face. From 0.2 to 0.5 do equally well.


class _MatchedCentred(AbstractMatched):
    flux_step, density_step, floor_power = 1.0, 0.8, 1.4

    def _masses(self, form: Form, flow: Flow) -> list[Array]:
        scheme = scheme_of(form.grid)
        layers = zip(scheme.carriers(form, jnp.abs(flow.density)), scheme.layers(flow), strict=True)
        return [mass + _least_carrier(form, slots) for mass, slots in layers]

    def _slot_masses(self, flow: Flow, masses: list[Array], mobility: Array, floor: Scalar) -> list[list[Array]]:
        # A thin cell beside a crowd grows only as fast as its slots can take over their face's flux. The multiplier
        # feels just the sum of a face's steps, so sharing them out within the face costs it nothing.
        both, axes = mobility * (masses[0] + masses[1]) / 4, axes_of(self.form.grid)
        means = [axis.lower(both) + axis.upper(both) for axis in axes]
        means = [side(axis, mean) for side in (Axis.above, Axis.below) for axis, mean in zip(axes, means, strict=True)]
        return [[(1 - _POOLED) * mobility * mass + _POOLED * mean for mean in means] for mass in masses]


def matched(form: Form, mobility: Array, detail: Detail, newton_steps: int | None = None) -> AbstractMatched:
    return {1: _MatchedUpwind, 2: _MatchedCentred}[form.grid.order](form, mobility, detail, newton_steps)
