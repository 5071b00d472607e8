"""Points in a box whose opposite sides may be joined."""

from typing import NamedTuple

import numpy as np

from ..problem._grid import Grid


class Torus(NamedTuple):
    low: np.ndarray
    sides: np.ndarray
    periodic: np.ndarray

    @staticmethod
    def of(grid: Grid) -> "Torus":
        low, high = np.transpose(grid.bounds)
        return Torus(low, high - low, np.array(grid.periodic))

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        return points - self.sides * np.floor((points - self.low) / self.sides) * self.periodic

    def shortest(self, moves: np.ndarray) -> np.ndarray:
        return moves - self.sides * np.round(moves / self.sides) * self.periodic

    def unwound(self, points: np.ndarray, path: np.ndarray) -> np.ndarray:
        """Each path from its first point on, as if every move took the shortest way."""
        moves = np.diff(points, axis=0, prepend=points[:1])
        turns = np.cumsum(np.round(moves / self.sides) * self.periodic, 0)
        return points - self.sides * (turns - turns[np.searchsorted(path, path)])


def limits(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest coordinates inside the box. A periodic axis has no outside."""
    low, high = np.transpose(grid.bounds)
    return np.where(grid.periodic, -np.inf, low), np.where(grid.periodic, np.inf, high)
