"""What a fit would gain from something that it does not seek, by linear regression on its own Jacobian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..game._game import Game, in_float64, with_values
from ..problem._resample import cell_means
from ..unknowns._posing import Posing, Sought
from ._curvature import CHUNK, Jacobian
from ._likelihood import Likelihood, Point
from ._solving import Posed

_TOL = 1e-5  # Of the solves whose difference is taken.


@dataclasses.dataclass(frozen=True)
class Screen:
    """All vectors have the entries of the Jacobians' rows, for one instance after another. Only densities count."""

    likelihood: Likelihood
    point: Point
    jacobians: list[Jacobian]

    def _joined(self, work: Callable[[int, Jacobian], Any]) -> Any:
        parts = [work(*pair) for pair in enumerate(self.jacobians)]
        if any(part is None for part in parts):
            return None
        return np.concatenate([own.pooled(part) for own, part in zip(self.jacobians, parts, strict=True)], 1)

    @property
    def folds(self) -> float:
        """How many entries are pooled in one, and so how much hotter their noise is."""
        return max(np.count_nonzero(own.linearised.roots) / own.columns.shape[1] for own in self.jacobians)

    def columns(self) -> np.ndarray:
        return np.concatenate([own.columns for own in self.jacobians], 1)

    def residuals(self) -> np.ndarray:
        def work(index: int, own: Jacobian) -> np.ndarray:
            slope = self.likelihood.slopes(index, self.point)
            shape, roots = own.linearised.posed.game.grid.shape, own.linearised.roots
            sums = cell_means(slope, shape, 2).ravel() * slope.size / roots.size
            return (sums / np.where(roots > 0, roots, 1))[None]

        return self._joined(work)[0]

    def _predicted(self, values: dict[str, np.ndarray]) -> np.ndarray | None:
        """The predictions if the games have these values. `None` if a solve fails."""

        def work(_: int, own: Jacobian) -> np.ndarray | None:
            posed, ((view, camera),) = own.linearised.posed, own.linearised.sights
            posed = Posed(with_values(posed.game, values), posed.posing, posed.fields)
            if (motion := posed.solve(_TOL, self.point.detail, "density")) is None:
                return None
            seen = (camera or np.asarray)(view.moments.linear(np.asarray(motion.density)))
            return np.reshape(seen, (1, -1)) * own.linearised.roots

        return self._joined(work)

    @functools.cached_property
    def _unchanged(self) -> np.ndarray | None:
        return self._predicted({})

    def changes(self, name: str, values: list[float]) -> np.ndarray | None:
        """How the predictions change if the games have each of these values. `None` if a solve fails."""
        found = []
        for value in values:
            if self._unchanged is None or (seen := self._predicted({name: np.asarray(value)})) is None:
                return None
            found.append(seen - self._unchanged)
        return np.concatenate(found)

    def responses(self, sought: Sought, unit: float, maps: np.ndarray) -> np.ndarray:
        """The Jacobian along these maps of a parameter that the games lack, and that is added to."""

        def work(_: int, own: Jacobian) -> np.ndarray:
            posed = own.linearised.posed
            values, shape = posed.posing.values(posed.game, np.asarray(posed.fields)), posed.game.grid.shape
            mobility = np.asarray(values.pop("mobility"))
            game: Game = in_float64(with_values(posed.game, values | {sought.name: np.zeros(shape)}))
            posing = Posing((sought,), posed.posing.code, mobility, np.zeros(1), np.array([unit]), np.zeros(1))
            linearised = dataclasses.replace(own.linearised, posed=Posed(game, posing, np.zeros((1, *shape))))
            chunks = np.split(maps[:, None], range(CHUNK, len(maps), CHUNK))
            rows = self.likelihood.devices.together(
                lambda part: linearised.respond(part, own.depth), chunks, small=True
            )
            return np.concatenate(rows)

        return self._joined(work)
