"""The coordinates of all that a fit seeks."""

import copy
import math
from typing import Any

import equinox as eqx
import numpy as np

from ..problem._grid import Grid
from ..problem._resample import point_values, point_values_transposed
from ..terms._parameters import MAPS
from ._bases import MOST_MODES, AbstractBasis, Entries, series
from ._components import AnySpread, Mixed
from ._edge_basis import Jumps
from ._end_basis import EndWaves
from ._layer_basis import Layers
from ._layers import LinearMobility
from ._models import CosineMobility, PiecewiseMobility, bind, box_of, layers_of
from ._module_basis import Weights
from ._posing import Sought
from ._priors import Product
from ._spectra import Box
from ._spread import Spread
from ._unknowns import Block, Unknowns

_LAGGING = 3  # The ends' number of waves grows only as this root of the map's: finer ones hardly pass for a map.
_SMOOTH = CosineMobility(64)  # Beside edges or layers. Finer cosines would stand in for part of an edge, and ring.
_NONE = CosineMobility(1, variation=1e-9)  # Only the level, with no prior variance in the other cosines.
_WIDE = 3.0  # The deviation of a number that is sought: it may well be twenty times larger or smaller.


class _Joint(AbstractBasis):
    """One basis for each block of fields. Their coordinates are interleaved, so that all are refined together."""

    def __init__(self, parts: list[AbstractBasis], shape: tuple[int, ...]) -> None:
        self._shape, self._own = shape, [part.field(part.start).shape for part in parts]
        ranks = [np.arange(part.limit) / part.first_size for part in parts]
        ranks = np.concatenate(
            [np.maximum(r, r**_LAGGING) if p.incidental else r for p, r in zip(parts, ranks, strict=True)]
        )
        owners = np.repeat(np.arange(len(parts)), [part.limit for part in parts])
        self._parts, self._owners = parts, owners[np.argsort(ranks, kind="stable")]
        self.first_size = sum(part.first_size for part in parts)
        self.limit = len(ranks)
        self.start = np.concatenate([part.start for part in parts])
        self.prior = self._priors = Product([part.prior for part in parts], self._owners)
        self.sharp, self.caution = any(part.sharp for part in parts), max(part.caution for part in parts)

    @property
    def dense(self) -> int:
        return max(min(self.limit, MOST_MODES), self.first_size)

    def completed(self, theta: np.ndarray) -> np.ndarray:
        if len(theta) == len(self.start):
            return theta
        cuts = np.cumsum([len(part.start) - part.limit + part.dense for part in self._parts[:-1]], dtype=int)
        return np.concatenate([p.completed(own) for p, own in zip(self._parts, np.split(theta, cuts), strict=True)])

    def _each(self, theta: np.ndarray, size: int = 0) -> list[tuple[AbstractBasis, np.ndarray, np.ndarray]]:
        """Each basis, its parameters, and which of the first `size` coordinates are its own."""
        own = np.split(theta, np.cumsum([len(part.start) for part in self._parts[:-1]], dtype=int))
        return [(part, own[k], np.flatnonzero(self._owners[:size] == k)) for k, part in enumerate(self._parts)]

    def field(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([part.field(own).reshape(-1, *self._shape) for part, own, _ in self._each(theta)])

    def coordinates(self, theta: np.ndarray, size: int) -> np.ndarray:
        result = np.zeros(size)
        for part, own, mine in self._each(theta, size):
            result[mine] = part.coordinates(own, len(mine))
        return result

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.concatenate([part.moved(own, step[mine]) for part, own, mine in self._each(theta, len(step))])

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        pushed = [part.push(own, steps[:, mine]) for part, own, mine in self._each(theta, steps.shape[1])]
        return np.concatenate([rows.reshape(len(steps), -1, *self._shape) for rows in pushed], 1)

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        result = np.zeros(size)
        blocks = np.split(gradient.ravel(), np.cumsum([math.prod(shape) for shape in self._own[:-1]], dtype=int))
        for (part, own, mine), block, shape in zip(self._each(theta, size), blocks, self._own, strict=True):
            result[mine] = part.pull(own, block.reshape(shape), len(mine))
        return result

    def waves(self, size: int) -> np.ndarray:
        found = [part.waves(len(mine))[-len(self._shape) :] for part, _, mine in self._each(self.start, size)]
        return np.max(found, axis=0)

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        each = zip(self._each(theta, root.shape[1]), self._priors.split(settings), strict=True)
        return [found for (part, own, mine), (_, set_) in each for found in part.spreads(own, root[:, mine], set_)]

    def owners(self, size: int) -> np.ndarray:
        return self._owners[:size]

    def asked(self, size: int) -> np.ndarray:
        return ~np.array([part.incidental for part in self._parts])[self._owners[:size]]

    def centred(self, theta: np.ndarray) -> "AbstractBasis":
        new = copy.copy(self)
        new._parts = [part.centred(own) for part, own, _ in self._each(theta)]
        return new

    def regrouped(self, theta: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return np.concatenate([part.regrouped(own, whole) for part, own, _ in self._each(theta)])

    def reweighed(self, theta: np.ndarray, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, turn = [], np.zeros((len(mean),) * 2)
        for part, own, mine in self._each(theta, len(mean)):
            new, turn[np.ix_(mine, mine)] = part.reweighed(own, mean[mine], root[:, mine])
            found.append(new)
        return np.concatenate(found), turn

    def model(self, theta: np.ndarray) -> eqx.Module | None:
        part, own, _ = self._each(theta)[0]
        return part.model(own)

    def coefficients(self, theta: np.ndarray, root: np.ndarray) -> dict[str, tuple[float, np.ndarray]]:
        each = [part.coefficients(own, root[:, mine]) for part, own, mine in self._each(theta, root.shape[1])]
        return {name: found for own in each for name, found in own.items()}


class _Components(_Joint):
    """One basis for each component of a vector or a tensor."""

    def __init__(self, parts: list[AbstractBasis], shape: tuple[int, ...], sought: Sought) -> None:
        super().__init__(parts, shape)
        self._sought = sought

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        parts: Any = super().spreads(theta, root, settings)
        return [Mixed(parts, np.array(self._sought.mixing), int(self._sought.kind == MAPS))]


class _Sum(_Joint):
    """Several bases for one field. The first has its level."""

    def field(self, theta: np.ndarray) -> np.ndarray:
        return super().field(theta).sum(0)

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return super().push(theta, steps).sum(1)

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        return super().pull(theta, np.stack([gradient] * len(self._parts)), size)

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        parts: Any = super().spreads(theta, root, settings)
        return [Spread.total(parts)]

    def owners(self, size: int) -> np.ndarray:
        return np.zeros(size, int)


class Resampled(AbstractBasis):
    """Another basis's fields, at the centres of another grid."""

    def __init__(self, basis: AbstractBasis, grid: Grid) -> None:
        self._basis, self._grid, self._own = basis, grid, basis.field(basis.start).shape[1:]
        self.first_size = self.limit = basis.first_size
        self.start, self.prior = basis.start, basis.prior

    def field(self, theta: np.ndarray) -> np.ndarray:
        return point_values(self._basis.field(theta), self._grid.shape, self._grid.periodic)

    def coordinates(self, theta: np.ndarray, size: int) -> np.ndarray:
        return self._basis.coordinates(theta, size)

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return self._basis.moved(theta, step)

    def push(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return point_values(self._basis.push(theta, steps), self._grid.shape, self._grid.periodic)

    def pull(self, theta: np.ndarray, gradient: np.ndarray, size: int) -> np.ndarray:
        return self._basis.pull(theta, point_values_transposed(gradient, self._own, self._grid.periodic), size)

    def waves(self, size: int) -> np.ndarray:
        return self._basis.waves(size)

    def spreads(self, theta: np.ndarray, root: np.ndarray, settings: np.ndarray) -> list[AnySpread]:
        return self._basis.spreads(theta, root, settings)

    def asked(self, size: int) -> np.ndarray:
        return self._basis.asked(size)

    def centred(self, theta: np.ndarray) -> AbstractBasis:
        return Resampled(self._basis.centred(theta), self._grid)


def make_basis(model: Any, grid: Grid, unknowns: Unknowns, seed: int, margin: float) -> AbstractBasis:
    """The cosines reach beyond each side by the share `margin`, unless the model counts them."""

    def part(block: Block) -> AbstractBasis:
        if block.end is not None:
            return EndWaves(block.end, Box.of(grid))
        if (sought := block.sought).mixing:
            return _Components([part(block._replace(sought=sought.component))] * len(sought.mixing), grid.shape, sought)
        asked, box = block.asked, box_of(block, unknowns)
        variation = None if asked.variation is None else asked.variation / block.unit
        if box is None:
            return Entries(block.sought.rows, grid.shape, block.level, variation or _WIDE)
        if block.key != "mobility":
            own = CosineMobility(smoothness=asked.smoothness, variation=variation, length=asked.length)
            return series(own, box, margin, centred=block.centred, each_step=block.centred and box != Box.of(grid))
        if isinstance(model, CosineMobility):
            return series(model, box, 0.0 if model.modes else margin, block.level, centred=block.centred)
        if box != Box.of(grid) or not isinstance(model, PiecewiseMobility | LinearMobility):
            return Weights(bind(model, grid, unknowns, seed), grid)
        if isinstance(model, LinearMobility):
            smooth, own = _SMOOTH if model.remainder else _NONE, Layers(*layers_of(model, unknowns), box)
        else:
            smooth, own = _SMOOTH, Jumps(box)
        return _Sum([series(smooth, box, margin, block.level, centred=block.centred), own], grid.shape)

    return _Joint(list(map(part, unknowns.blocks)), grid.shape)
