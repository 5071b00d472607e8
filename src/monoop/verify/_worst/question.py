"""A quantity of a method, as one form to make large while another stays below 1."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._core import state
from ...maps._base import AbstractMap, as_map
from .classes import AbstractClass, Functions, Matrices, Sets
from .conditions import Forms, function_values, inner, without_heights
from .interpreter import Combination, Interpreter, is_point
from .ledger import Ledger
from .symbols import WIDTH, NotLinear

BETWEEN_TWO, FROM_A_SOLUTION = ("lipschitz", "averagedness"), ("residual", "move", "distance", "gap")
_MOST_PARTS = 6  # Of a state that a method cannot make from one point.


@dataclasses.dataclass(frozen=True)
class Question:
    method: Callable[..., Any]
    classes: tuple[AbstractClass, ...]
    quantity: str
    steps: int
    objective: Callable[..., Any] | None

    def map_of(self, members: Any) -> AbstractMap:
        if not callable(T := self.method(*members)):
            raise TypeError(f"method must return a map or a function of the state, not {type(T).__name__}")
        return as_map(T)

    def objective_of(self, members: Any) -> Callable[..., Any]:
        if (objective := self.objective) is not None:
            return lambda x: objective(x, *members)
        if not all(isinstance(kind, Functions | Sets) for kind in self.classes):
            raise ValueError("the classes are not all functions, so pass objective, as in lambda x, f, g, K: ...")
        return lambda x: sum(f(x) for f in members)

    def root(self, value: float) -> float:
        """From the ratio of the two forms to the quantity."""
        return max(value, 0.0) ** (1.0 if self.quantity in ("averagedness", "gap") else 0.5)


class Posed(NamedTuple):
    """
    Attributes:
        start: The first state.
        other: The second state of a pair, or else a fixed point.
        guessed: Whether the start is made from a guess, whose own distance from the solution counts.
    """

    ledger: Ledger
    objective: Forms
    budget: Forms
    start: PyTree
    other: PyTree
    guessed: bool


def _is_carried(node: Any) -> bool:
    return isinstance(node, state.Carried)


def _sought(z: PyTree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(z, _is_carried) if not _is_carried(leaf) and is_point(leaf)]


def _with_points(z: PyTree, points: list[Any]) -> PyTree:
    new = iter(points)
    return jax.tree.map(lambda a: a if _is_carried(a) or not is_point(a) else next(new), z, is_leaf=_is_carried)


class Bench:
    """A method among its stand-ins, with the form of its state."""

    def __init__(self, question: Question) -> None:
        self.question, self.graded = question, False
        self.members = [kind._symbol(index) for index, kind in enumerate(question.classes)]
        self.map = T = question.map_of(self.members)
        self.start, self.solution, self.steady = T.start, T.solution, T.equation or T
        self.weigh = None if (metric := T.metric) is None else metric.mv
        self._traces: dict = {}
        self._parts, self._sizes = self._fitting_parts(), None
        self._sizes = self._natural_sizes()

    def clear(self) -> None:
        self.ledger = Ledger(self.question.classes, self.graded)
        self.run = Interpreter(self.ledger, self._traces)

    def _fitting_parts(self) -> int:
        """How many points a guess has. A plain function or a bare resolvent does not say."""
        errors = []
        for self._parts in range(1, _MOST_PARTS + 1):
            self.clear()
            try:
                z = self.run(self.start, self._guess())
                shapes = [jax.tree.map(lambda leaf: leaf.shape, each) for each in (z, self.run(self.map, z))]
                if shapes[0] != shapes[1]:
                    raise ValueError("the method must return a state like the one that it is given")
                return self._parts
            except NotLinear:
                raise
            except (TypeError, ValueError, IndexError) as error:
                errors.append(error)
        raise errors[0]

    def _guess(self, size: float = 1.0) -> PyTree:
        points = tuple(Combination.of(self.ledger.unknown(size)) for _ in range(self._parts))
        return points if self._parts > 1 else points[0]

    def _unknown(self, shape: tuple[int, ...], size: float) -> Combination:
        vectors = [self.ledger.unknown(size) for _ in np.ndindex(shape[:-1])]
        return Combination.of(np.reshape(list(map(self.ledger.now, vectors)), (*shape[:-1], -1)))

    def any_state(self) -> PyTree:
        """All its points are free. What it carries is as at the start, from a guess that is its first point."""
        guess = self._guess()
        z = self.run(self.start, guess)
        free, points = [self.run.vectors(leaf) for leaf in jax.tree.leaves(guess)], []
        for k, leaf in enumerate(_sought(z)):
            points.append(new := self._unknown(leaf.shape, 1.0 if self._sizes is None else self._sizes[k]))
            own = self.run.vectors(leaf)
            if leaf.shape == (WIDTH,) and free and self.ledger.same(own, free[0]):
                self.ledger.equate(free.pop(0), self.run.vectors(new))
        return _with_points(z, points)

    def _natural_sizes(self) -> list[float]:
        """For each part of the state, the size at which it counts in the metric as the first does."""
        self.clear()
        z = self.any_state()
        weighted = _sought(z if self.weigh is None else self.run(self.weigh, z))
        own = [np.vdot(*map(self.run.vectors, pair)) for pair in zip(_sought(z), weighted, strict=True)]
        return [float((own[0] / weight) ** 0.5) if min(own[0], weight) > 0 else 1.0 for weight in own]

    def less(self, first: PyTree, second: PyTree) -> PyTree:
        pairs = zip(_sought(first), _sought(second), strict=True)
        return _with_points(first, [Combination.of(self.run.vectors(a) - self.run.vectors(b)) for a, b in pairs])

    def product(self, first: PyTree, second: PyTree, *, in_metric: bool = True) -> Callable[[], np.ndarray]:
        """The matrix of an inner product, to be read once all unknowns exist."""
        second = self.run(self.weigh, second) if in_metric and self.weigh is not None else second

        def matrix() -> np.ndarray:
            count, pairs = self.ledger.count, zip(_sought(first), _sought(second), strict=True)
            rows = ([self.run.vectors(leaf).reshape(-1, count) for leaf in pair] for pair in pairs)
            return np.sum([inner(*pair).sum(0) for pair in rows], 0)

        return matrix

    def after(self, z: PyTree, steps: int) -> PyTree:
        return functools.reduce(lambda z, _: self.run(self.map, z), range(steps), z)

    def _equal(self, first: PyTree, second: PyTree) -> list[tuple[np.ndarray, np.ndarray]]:
        pairs = zip(_sought(first), _sought(second), strict=True)
        rows = ([self.run.vectors(leaf).reshape(-1, self.ledger.count) for leaf in pair] for pair in pairs)
        return [pair for ours, theirs in rows for pair in zip(ours, theirs, strict=True)]

    def at_rest(self) -> tuple[PyTree, bool]:
        """A fixed point at which each operator is met in one pair, and whether it is the start from its solution."""
        self.ledger.resting = True
        z = self.any_state()
        for pair in self._equal(self.run(self.steady, z), z):
            self.ledger.equate(*pair)
        self.ledger.resting = False
        if len(_sought(z)) == self._parts:
            return z, False
        again = self.run(self.start, self.run(self.solution, z))
        return z, all(self.ledger.same(*pair) for pair in self._equal(again, z))

    def centre(self) -> None:
        """Shift the graphs so that the run so far is zero, if the classes allow it: fewer unknowns, none idle."""
        pairs = zip(self.ledger.classes, self.ledger.graphs, strict=True)
        if all(isinstance(kind, Matrices) or (len(graph) <= 1 and not isinstance(kind, Sets)) for kind, graph in pairs):
            self.ledger.move_to_origin()

    def forms(self, matrix: np.ndarray) -> Forms:
        return without_heights(self.ledger, matrix[None])


def _between_two(bench: Bench) -> Posed:
    other = bench.any_state()
    image = bench.after(other, bench.question.steps)
    bench.centre()
    start = bench.any_state()
    before, after = bench.less(start, other), bench.less(bench.after(start, bench.question.steps), image)
    if bench.question.quantity == "lipschitz":
        top, bottom, factor = bench.product(after, after), bench.product(before, before), 1
    else:  # A map is a-averaged exactly if the identity less that map is 1 / (2 a)-cocoercive.
        move = bench.less(before, after)
        top, bottom, factor = bench.product(move, move), bench.product(before, move), 2
    return Posed(bench.ledger, bench.forms(top()), bench.forms(factor * bottom()), start, other, False)


def _gap(bench: Bench, z: PyTree, rest: PyTree) -> Forms:
    objective, ledger = bench.question.objective_of(bench.members), bench.ledger
    best, found = (bench.run(objective, bench.run(bench.solution, each)) for each in (rest, z))
    if not all(isinstance(value, Combination) and not value.shape for value in (best, found)):
        raise ValueError("objective must return one number, made from the values of the classes' functions")
    weights = ledger.now(found.rows[1:]) - ledger.now(best.rows[1:])
    if np.delete(weights, list(ledger.numbers)).any():
        raise NotLinear("has an objective that is no sum of its functions' values")
    terms = [
        [weights[unknown] * part[pair : pair + 1] for part in function_values(ledger, index)]
        for unknown, (index, pair) in ledger.numbers.items()
    ]
    return Forms(*(np.sum(parts, 0) for parts in zip(*terms, strict=True)))


def _from_a_solution(bench: Bench) -> Posed:
    quantity, steps = bench.question.quantity, bench.question.steps
    rest, guessed = bench.at_rest()
    if quantity != "gap":
        bench.after(rest, steps + 1)  # If it does not stay there, its operators get more pairs, and are not shifted.
        bench.centre()
    start = bench.run(bench.start, bench._guess()) if guessed else bench.any_state()

    def square(first: PyTree, second: PyTree, *, of_solutions: bool = False) -> Callable[[], np.ndarray]:
        gap = bench.less(*(bench.run(bench.solution, z) if of_solutions else z for z in (first, second)))
        return bench.product(gap, gap, in_metric=not of_solutions)

    budget, before = square(start, rest, of_solutions=guessed), bench.after(start, max(steps - 1, 0))
    last = bench.after(before, min(steps, 1))
    if quantity == "gap":
        objective = _gap(bench, last, rest)
    else:
        aim = bench.run(bench.steady, last) if quantity == "residual" else {"move": before, "distance": rest}[quantity]
        objective = bench.forms(square(last, aim, of_solutions=guessed and quantity == "distance")())
    return Posed(bench.ledger, objective, bench.forms(budget()), start, rest, guessed)


def pose(bench: Bench) -> Posed:
    bench.clear()
    return (_between_two if bench.question.quantity in BETWEEN_TWO else _from_a_solution)(bench)


def pose_metric(bench: Bench) -> Posed:
    """The most by which the metric makes the square of a state of length 1 negative."""
    bench.clear()
    z = bench.any_state()
    inside, plain = bench.product(z, z), bench.product(z, z, in_metric=False)
    unit = np.diag(np.diag(plain()) > 0) * abs(inside()).max()
    return Posed(bench.ledger, bench.forms(-inside()), bench.forms(unit), z, z, False)
