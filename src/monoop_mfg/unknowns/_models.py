"""Ways to parameterise the mobility."""

import abc
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jaxtyping import Array, Float

from ..game._game import form_of
from ..problem._checks import as_count, require_positive
from ..problem._grid import Grid, longest_side
from ..terms._parameters import MAP, MAPS
from ._layers import LinearMobility, standardised
from ._spectra import Box, transformed
from ._unknowns import Block, Unknowns


class CosineMobility(eqx.Module):
    """The default model: `log(mobility)` is a cosine series with a Matérn prior.

    Whatever is left as `None` is chosen from the data.

    Attributes:
        modes: How many of the box's cosines to use in all, taken from the lowest frequency up. Left to choose,
            `GaussNewton` at order 2 uses those of a wider box, which need not be flat at the sides.
        smoothness: The prior's number of derivatives (Matérn's nu).
        variation: The prior's standard deviation of `log(mobility)` about its mean.
        length: The distance over which the prior is correlated, in the grid's units.
    """

    modes: int | None = eqx.field(default=None, static=True)
    smoothness: float | None = eqx.field(default=None, static=True, kw_only=True)
    variation: float | None = eqx.field(default=None, static=True, kw_only=True)
    length: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.modes is not None:
            as_count("modes", self.modes)
        for name in ("smoothness", "variation", "length"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))


class PiecewiseMobility(eqx.Module):
    """A map that is smooth but for edges, as of obstacles or fields.

    `log(mobility)` is a few cosines, plus patches that may differ by any jump, in as few places as the data allow.
    The patches follow the edges, and the prior's strength is chosen from the data. It needs `GaussNewton`.
    """


class NeuralMobility(eqx.Module):
    """The paper's model: `0.01 + softplus(MLP(point))`, with two hidden tanh layers of `width` units.

    Points are centred and divided by the box's longest side, and the result is in units of (side / horizon)².
    A periodic coordinate enters as a point on a circle.
    """

    width: int = eqx.field(default=64, static=True)

    def __check_init__(self) -> None:
        as_count("width", self.width)


class AbstractField(eqx.Module):
    """A model bound to a grid. Its floating arrays are the parameters."""

    @abc.abstractmethod
    def __call__(self) -> Float[Array, "*shape"]:
        """The mobility in each cell."""


def _features(grid: Grid) -> np.ndarray:
    rows, side = [], longest_side(grid)
    for x, (low, high), wraps in zip(grid.centres, grid.bounds, grid.periodic, strict=True):
        x, angle = x - (low + high) / 2, 2 * np.pi * x / (high - low)
        rows += [wave(angle) * (high - low) / 2 for wave in (np.cos, np.sin)] if wraps else [x]
    return np.stack(rows, -1) / side


class _Network(AbstractField):
    layers: list[tuple[Array, Array]]
    grid: Grid

    def __call__(self) -> Float[Array, "*shape"]:
        side = longest_side(self.grid)
        x = _features(self.grid)
        for weight, bias in self.layers[:-1]:
            x = jnp.tanh(x @ weight + bias)
        weight, bias = self.layers[-1]
        return (0.01 + jax.nn.softplus((x @ weight + bias)[..., 0])) * (side / self.grid.horizon) ** 2


class _Pointwise(AbstractField):
    module: eqx.Module
    grid: Grid

    def __call__(self) -> Float[Array, "*shape"]:
        points = jnp.asarray(self.grid.centres.reshape(self.grid.ndim, -1).T)
        values = jax.vmap(lambda point: jnp.asarray(self.module(point), float))(points)  # pyright: ignore
        if values.size != len(points):
            raise ValueError(f"model must map a point to one mobility, but returns shape {values.shape[1:]}")
        return values.reshape(self.grid.shape)


class _Series(AbstractField):
    coefficients: Float[Array, " modes"]
    box: Box = eqx.field(static=True)
    typical: float = eqx.field(static=True)

    def __call__(self) -> Float[Array, "*shape"]:
        return self.typical * jnp.exp(_cosine_sum(self.coefficients, self.box))


class _Linear(AbstractField):
    weights: Float[Array, " layers"]
    rest: _Series
    layers: np.ndarray  # Their bits, since floating arrays are trained.
    units: tuple[tuple[str, float], ...] = eqx.field(static=True)

    def __call__(self) -> Float[Array, "*shape"]:
        return self.rest() * jnp.exp(jnp.tensordot(self.weights, self.layers.view(float), 1))


def layers_of(model: LinearMobility, unknowns: Unknowns) -> tuple[dict[str, float], np.ndarray]:
    return standardised(model, unknowns.games[0].grid, form_of(unknowns.games[0]).closed)


def _cosine_sum(coefficients: Float[Array, " modes"], box: Box) -> Float[Array, "*shape"]:
    order, _ = box.frequencies()
    spectrum = jnp.zeros(order.size).at[order[: coefficients.size]].set(coefficients * order.size**0.5)
    return transformed(spectrum.reshape(box.shape), box.periodic, jax.scipy.fft.idct)


class _Rows(eqx.Module):
    """Those of a block. With a `box`, the weights are those of its waves, without the constant if that is held."""

    weights: Array
    box: Box | None = eqx.field(static=True)
    centred: bool = eqx.field(static=True)

    def __call__(self, grid: Grid) -> Array:
        if self.box is None:
            return self.weights.reshape(-1, *[1] * grid.ndim) * jnp.ones(grid.shape)
        return _cosine_sum(jnp.pad(self.weights, (int(self.centred), 0)), self.box)


class Parameters(eqx.Module):
    """All that a first-order method trains. A known mobility is `None`."""

    mobility: AbstractField | None
    others: list[_Rows]
    grid: Grid

    def __call__(self) -> Float[Array, "fields *shape"]:
        rows = [] if self.mobility is None else [jnp.log(self.mobility())]
        rows += [each(self.grid) for each in self.others]
        return jnp.concatenate([each.reshape(-1, *self.grid.shape) for each in rows])


def box_of(block: Block, unknowns: Unknowns) -> Box | None:
    """`None` for what is no map."""
    grid, kind = unknowns.games[block.game or 0].grid, block.sought.kind
    return Box.of(grid, changing=kind == MAPS) if kind in (MAP, MAPS) else None


def first_modes(model: CosineMobility, box: Box) -> int:
    return min(model.modes or {1: 16, 2: 64}.get(len(box.shape), 96), int(np.prod(box.shape)))


def first_parameters(model: Any, grid: Grid, unknowns: Unknowns, seed: int) -> Parameters:
    def rows(block: Block) -> _Rows:
        if (box := box_of(block, unknowns)) is None:
            return _Rows(jnp.full(block.sought.component.shape, block.level, float), None, False)
        return _Rows(jnp.zeros(first_modes(CosineMobility(), box) - block.centred), box, block.centred)

    mobility = bind(model, grid, unknowns, seed) if "mobility" in unknowns.names else None
    others = [rows(block) for block in unknowns.blocks if block.key != "mobility" for _ in block.sought.mixing or [0]]
    return Parameters(mobility, others, grid)


def bind(model: Any, grid: Grid, unknowns: Unknowns, seed: int) -> AbstractField:
    box = Box.of(grid, changing=unknowns.blocks[0].sought.kind == MAPS)
    if isinstance(model, CosineMobility):
        return _Series(jnp.zeros(first_modes(model, box)), box, float(unknowns.mobility))
    if box != Box.of(grid):
        raise ValueError("only CosineMobility can change from step to step: other models map a point to a mobility")
    if isinstance(model, PiecewiseMobility):
        raise ValueError("PiecewiseMobility is a prior, and Descent has none: use the default method")
    if isinstance(model, LinearMobility):
        (units, layers), smooth = layers_of(model, unknowns), CosineMobility(None if model.remainder else 1)
        rest: Any = bind(smooth, grid, unknowns, seed)
        return _Linear(jnp.zeros(len(layers)), rest, layers.view(np.int64), tuple(units.items()))
    if isinstance(model, NeuralMobility):
        sizes, draw = (
            itertools.pairwise([grid.ndim + sum(grid.periodic), model.width, model.width, 1]),
            jax.nn.initializers.lecun_normal(),
        )
        keys = jax.random.split(jax.random.key(seed), 3)
        return _Network([(draw(k, s, float), jnp.zeros(s[1])) for k, s in zip(keys, sizes, strict=True)], grid)
    if not (isinstance(model, eqx.Module) and callable(model)):
        raise TypeError(f"model must be one such as CosineMobility(), or a callable equinox module, not {model!r}")
    if not any(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(model)):
        raise ValueError("model has nothing to fit: its parameters must be floating arrays, not Python numbers")
    bound = _Pointwise(jax.tree.map(lambda a: jnp.asarray(a, float) if eqx.is_inexact_array(a) else a, model), grid)
    require_positive("the mobility that model starts with (end it in softplus or exp)", bound())
    return bound


def fitted_coefficients(bound: AbstractField | None) -> dict[str, tuple[float, np.ndarray]]:
    """As a basis gives them, but with no errors."""
    pairs = zip(bound.weights, bound.units, strict=True) if isinstance(bound, _Linear) else ()
    return {name: (float(weight) / unit, np.zeros(0)) for weight, (name, unit) in pairs}


def fitted_model(bound: AbstractField | None) -> eqx.Module | None:
    """The user's own module with its fitted parameters, as NumPy arrays."""
    if not isinstance(bound, _Pointwise):
        return None
    return jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_inexact_array(leaf) else leaf, bound.module)
