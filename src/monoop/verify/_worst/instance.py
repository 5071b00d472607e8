"""A worst case as a problem that can be run."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..._core import state, tree
from ..._core.constants import unchecked
from ...maps._base import AbstractMap
from .interpreter import Interpreter, is_point
from .members import member
from .programme import Answer
from .question import BETWEEN_TWO, Posed, Question


@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """A problem on which a method does its worst. Its arrays are float64.

    Attributes:
        members: One of each class: operators, functions, maps and arrays like any others.
        map: The method on these.
        start: Its first state.
        other: For `"lipschitz"` and `"averagedness"` the second state of the pair, and else the fixed point.
    """

    members: tuple
    map: AbstractMap = dataclasses.field(repr=False)
    start: PyTree
    other: PyTree
    _question: Question = dataclasses.field(repr=False)
    _guessed: bool = dataclasses.field(repr=False)

    def run(self) -> float:
        """Run the method, and measure the quantity."""
        with jax.enable_x64(True), unchecked():
            top, bottom = map(float, self._forms())
        return self._question.root(top / bottom if bottom else 0.0)

    def _forms(self) -> tuple[Any, Any]:
        T, question, step = self.map, self._question, jax.jit(lambda z: self.map(z))

        def less(first: PyTree, second: PyTree) -> PyTree:
            return tree.sub(state.measured(first), state.measured(second))

        def product(first: PyTree, second: PyTree) -> Any:
            return tree.dot(first, second) if T.metric is None else T.metric.inner(first, second)

        def distance(z: PyTree) -> Any:
            if self._guessed:
                return tree.dot(gap := less(T.solution(z), T.solution(other)), gap)
            return product(gap := less(z, other), gap)

        start, other = jax.tree.map(jax.numpy.asarray, (self.start, self.other))
        before, last, image = start, start, other
        for _ in range(question.steps):
            before, last, image = last, step(last), step(image)
        if question.quantity in BETWEEN_TWO:
            apart, after = less(start, other), less(last, image)
            if question.quantity == "lipschitz":
                return product(after, after), product(apart, apart)
            return product(move := tree.sub(apart, after), move), 2 * product(apart, move)
        if question.quantity == "gap":
            objective = question.objective_of(self.members)
            return objective(T.solution(last)) - objective(T.solution(other)), distance(start)
        if question.quantity == "distance":
            return distance(last), distance(start)
        move = less(last, before if question.quantity == "move" else (T.equation or step)(last))
        return product(move, move), distance(start)


def instance_of(question: Question, posed: Posed, answer: Answer) -> Instance:
    vectors, ledger = np.pad(answer.vectors, ((0, 0), (0, 1))), posed.ledger
    members = tuple(member(ledger, index, vectors, answer.heights) for index in range(len(question.classes)))

    def concrete(leaf: Any) -> Any:
        return Interpreter(ledger).vectors(leaf) @ vectors if is_point(leaf) else leaf

    start, other = jax.tree.map(concrete, (posed.start, posed.other))
    return Instance(members, question.map_of(members), start, other, question, posed.guessed)
