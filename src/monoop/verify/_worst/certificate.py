"""The proof of a bound, and its check, which uses no solver."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .conditions import square, triangle

ACCURACY = 1e-6  # What a proof and an example may miss by, in a programme whose forms have size 1.


class Block(NamedTuple):
    """A `Condition` as rows of the programme."""

    cone: str
    rows: np.ndarray
    names: list[str]

    def into_cone(self, vector: np.ndarray, *, dual: bool) -> np.ndarray:
        if self.cone == "semidefinite":
            sizes, axes = np.linalg.eigh(square(vector))
            return triangle(axes * np.maximum(sizes, 0) @ axes.T)
        return np.maximum(vector, 0) if self.cone == "positive" else vector * dual


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A proof of a bound. `x` holds the `triangle` of a Gram matrix, and then the functions' values.

    For every run on every member of the classes, `multipliers @ conditions @ x` is not negative. The rest of
    `bound * budget - objective` is a semidefinite form, so `objective @ x <= bound * budget @ x`.

    Attributes:
        bound: On the ratio of the two forms. For a quantity that is a length, it is the square.
        objective: The form that is bounded.
        budget: The form by which it is bounded.
        conditions: One row for each condition that the classes imply.
        multipliers: Their weights.
        size: The side of the Gram matrix. Its lower triangle is listed by rows, with the entries off the diagonal
            multiplied by the root of 2.
    """

    bound: float
    objective: np.ndarray
    budget: np.ndarray
    conditions: np.ndarray
    multipliers: np.ndarray
    size: int
    _blocks: list[Block]

    def _each(self) -> list[tuple[Block, np.ndarray]]:
        cuts = np.cumsum([len(block.rows) for block in self._blocks], dtype=int)
        return list(zip(self._blocks, np.split(self.multipliers, cuts), strict=False))

    def error(self) -> float:
        """By how much the proof fails, relative to its two forms. It is computed anew, by dense algebra alone."""
        weights = np.concatenate([[], *(block.into_cone(own, dual=True) for block, own in self._each())])
        rest = self.bound * self.budget - self.objective - weights @ self.conditions
        gram, values = np.split(rest, [self.size * (self.size + 1) // 2])
        missed = max(-np.linalg.eigvalsh(square(gram))[0], abs(values).max(initial=0))
        return float(missed / (max(abs(self.objective).max(), self.bound * abs(self.budget).max()) or 1))

    def __repr__(self) -> str:
        """The conditions that the proof leans on."""
        terms = [
            (weight, name)
            for block, own in self._each()
            for weight, name in zip([abs(own).max()] if block.cone == "semidefinite" else own, block.names, strict=True)
        ]
        least = ACCURACY * max((abs(weight) for weight, _ in terms), default=0)
        lines = [f"{weight:10.4g}  {name}" for weight, name in terms if abs(weight) > least]
        return "\n".join([f"Certificate of {self.bound:.7g}, with the error {self.error():.1g}", *lines])
