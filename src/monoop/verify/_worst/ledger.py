"""What a method has learnt of its operators: points of their graphs, as combinations of unknown vectors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .classes import AbstractClass

ROUNDING = 1e-11  # The share of the largest coefficient below which two combinations are the same.
_MOST_VECTORS = 128  # The memory of their programme grows with the fourth power of their number.
_PIVOT = 0.1  # The least share of the largest coefficient with which an unknown may be eliminated.


class Pair(NamedTuple):
    """A point, and the operator's value there. It came from a resolvent if it has a `step`."""

    point: np.ndarray
    value: np.ndarray
    step: float | None = None
    visited: bool = True  # False if only the objective is asked for there, so that it may lie outside the domain.


class Ledger:
    """A vector is the array of its coefficients, which may lack those of later unknowns.

    Attributes:
        graphs: The pairs of each class. Those of a matrix's transpose are in `transposes`.
        numbers: For each unknown that is a function's value and no vector, its class and pair.
        resting: While true, all calls to one operator are taken to meet one pair, as they do at a solution.
        graded: Whether each unknown is only what the nearest pair and the class leave open. That keeps them all
            near 1 while the iterates shrink or grow at their worst rate, but not under momentum.
    """

    def __init__(self, classes: Sequence[AbstractClass], graded: bool = False) -> None:
        self.classes, self.count, self.resting, self.graded = classes, 0, False, graded
        self.graphs: list[list[Pair]] = [[] for _ in classes]
        self.transposes: list[list[Pair]] = [[] for _ in classes]
        self.numbers: dict[int, tuple[int, int]] = {}
        self._eliminated: list[tuple[int, np.ndarray]] = []
        self._sizes: dict[tuple[int, bool], float] = {}

    def unknown(self, size: float = 1.0) -> np.ndarray:
        """A new vector. Its expected `size` keeps all unknowns near 1, whatever the problem's units."""
        if self.count - len(self._eliminated) - len(self.numbers) >= _MOST_VECTORS:
            raise ValueError(f"these steps make more than {_MOST_VECTORS} unknown vectors, one a call: take fewer")
        self.count += 1
        return np.r_[np.zeros(self.count - 1), size]

    def now(self, vector: np.ndarray) -> np.ndarray:
        """In terms of all the unknowns that are left. It acts on the last axis."""
        found = np.zeros((*vector.shape[:-1], self.count))
        found[..., : vector.shape[-1]] = vector
        for pivot, zero in self._eliminated:
            found[..., : len(zero)] -= found[..., pivot, None] * zero
        return found

    def _gap(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gap, size = self.now(first) - self.now(second), max(abs(each).max(initial=0) for each in (first, second))
        return np.where(abs(gap) > ROUNDING * size, gap, 0)

    def same(self, first: np.ndarray, second: np.ndarray) -> bool:
        return not self._gap(first, second).any()

    def equate(self, first: np.ndarray, second: np.ndarray) -> None:
        if (gap := self._gap(first, second)).any():
            pivot = np.flatnonzero(abs(gap) >= _PIVOT * abs(gap).max())[-1]
            self._eliminated.append((pivot, gap / gap[pivot]))

    def move_to_origin(self) -> None:
        """Make every vector so far zero."""
        self._eliminated = list(enumerate(np.eye(self.count)))

    def _size(self, index: int, vector: np.ndarray, transposed: bool = False) -> float:
        return self._sizes.setdefault((index, transposed), abs(vector).max(initial=0) or 1.0)

    def _add(self, index: int, pair: Pair) -> Pair:
        kind, graph = self.classes[index], self.graphs[index]
        if graph and self.resting:
            self.equate(pair.point, graph[0].point)
            self.equate(pair.value, graph[0].value)
            return graph[0]
        if graph and kind._rigid:
            moved = self.now(pair.point) - self.now(graph[0].point)
            self.equate(pair.value, self.now(graph[0].value) + kind._slopes[1] * moved)
        graph.append(pair)
        return pair

    def _from_nearest(
        self, x: np.ndarray, known: list[tuple[np.ndarray, np.ndarray]], least: float, most: float
    ) -> np.ndarray:
        """The image of `x` under a map with slopes in this range, of which some points and images are `known`."""
        gaps = [self._gap(x, point) for point, _ in known]
        nearest = int(np.argmin([abs(gap).sum() for gap in gaps]))
        new = self.unknown(((most - least) / 2 or 1.0) * (abs(gaps[nearest]).sum() or 1.0))
        return self.now(known[nearest][1]) + (least + most) / 2 * self.now(gaps[nearest]) + new

    def _at(self, index: int, x: np.ndarray, *, visited: bool = True) -> Pair:
        for pair in self.graphs[index]:
            if self.same(pair.point, x):
                return pair
        if self.graded and self.graphs[index] and self.classes[index]._slopes[1] < math.inf:
            known = [(pair.point, pair.value) for pair in self.graphs[index]]
            return self._add(
                index, Pair(x, self._from_nearest(x, known, *self.classes[index]._slopes), visited=visited)
            )
        steps = [1 / pair.step for pair in self.graphs[index] if pair.step]
        gain = most if (most := self.classes[index]._slopes[1]) < math.inf else max(steps, default=1.0)
        return self._add(index, Pair(x, self.unknown(gain * self._size(index, x)), visited=visited))

    def apply(self, index: int, x: np.ndarray) -> np.ndarray:
        return self._at(index, x).value

    def value(self, index: int, x: np.ndarray) -> np.ndarray:
        pair = self._at(index, x, visited=False)
        self.numbers[self.count] = index, [own is pair for own in self.graphs[index]].index(True)
        return self.unknown()

    def resolve(self, index: int, z: np.ndarray, step: float) -> np.ndarray:
        if not 0 < step < math.inf:
            raise ValueError(f"the step of a resolvent of class {index} must be positive and finite, not {step:g}")
        for pair in self.graphs[index]:
            if self.same(self.now(pair.point) + step * self.now(pair.value), z):
                return pair.point
        (least, most), size = self.classes[index]._slopes, self._size(index, z)
        if self.graded and self.graphs[index]:
            known = [(self.now(pair.point) + step * self.now(pair.value), pair.point) for pair in self.graphs[index]]
            point = self._from_nearest(z, known, 1 / (1 + step * most), 1 / (1 + step * least))
        else:
            new = self.unknown(size * min(step * most, 1 / (1 + step * least)))
            # The smaller of the move and the answer is the unknown, so that neither is a difference of large ones.
            point = self.now(z) - new if step * most < 1 else new
        return self._add(index, Pair(point, (self.now(z) - point) / step, step)).point

    def multiply(self, index: int, x: np.ndarray, transposed: bool) -> np.ndarray:
        graph = (self.transposes if transposed else self.graphs)[index]
        points, values = self.stacked(graph)
        weights = np.linalg.lstsq(points.T, self.now(x), ROUNDING)[0]
        if self.same(weights @ points, x):
            return weights @ values
        graph.append(Pair(x, self.unknown(self.classes[index]._slopes[1] * self._size(index, x, transposed))))
        return graph[-1].value

    def stacked(self, graph: list[Pair]) -> np.ndarray:
        """The points and then the values, one a row."""
        rows = [[self.now(pair.point) for pair in graph], [self.now(pair.value) for pair in graph]]
        return np.array(rows).reshape(2, len(graph), self.count)
