"""`worst_case`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax

from ..._core import inner
from ..._core.constants import as_count, unchecked
from .certificate import ACCURACY, Certificate
from .classes import AbstractClass
from .conditions import conditions
from .instance import Instance, instance_of
from .members import has_member
from .programme import Answer, solve
from .question import BETWEEN_TWO, FROM_A_SOLUTION, Bench, Posed, Question, pose, pose_metric
from .symbols import exact_fixed_point

_SHARP = 5e-5  # The relative doubt in a value that is called tight.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WorstCase:
    """What `worst_case` found.

    Attributes:
        value: No member of the classes does worse. It is infinite if no finite bound was found.
        tight: Whether some member does as badly, within 1e-4 of the value. If not, `value` is only an upper bound.
        certificate: The proof of a finite `value`, which has been checked without the solver. Else `None`.
        detail: What the value means, in words.
    """

    value: float
    tight: bool
    certificate: Certificate | None
    detail: str
    _instance: Callable[[], Instance] | None

    @functools.cached_property
    def instance(self) -> Instance | None:
        """A problem that attains the value, if that is tight, finite and not zero throughout."""
        with jax.enable_x64(True), unchecked():
            return None if self._instance is None else self._instance()

    def __repr__(self) -> str:
        return self.detail


def _solved(posed: Posed) -> Answer:
    return solve(posed.objective, posed.budget, conditions(posed.ledger), posed.ledger.graded)


def _is_sharp(question: Question, answer: Answer) -> bool:
    value = question.root(answer.value)
    return value < math.inf and question.root(answer.value + answer.doubt) <= value * (1 + _SHARP)


def _best(bench: Bench) -> tuple[Posed, Answer, bool]:
    """And whether the value can be trusted. One that is tiny or huge beside the unknowns needs those to be graded."""
    found, failure = [], None
    for bench.graded in (False, True):
        try:
            answer = _solved(posed := pose(bench))
        except NotImplementedError:
            raise
        except RuntimeError as error:
            failure = error
            continue
        if _is_sharp(bench.question, answer):
            return posed, answer, True
        found.append((posed, answer._replace(value=max(answer.value, 0.0) + answer.doubt)))
    if failure is not None and not found:
        raise failure
    endless = [each for each in found if each[1].value == math.inf]
    return *(endless[0] if endless else min(found, key=lambda each: each[1].value)), len(endless) == 2


def _described(question: Question, value: float, loose: list[int], trusted: bool) -> str:
    what = f"{question.quantity} after {question.steps} step{'s' * (question.steps != 1)}"
    cause = f"class {', '.join(map(str, loose))} combines two inequalities and is called at more than two points"
    cause = cause if trusted else "the solver cannot resolve the value beside the size of the iterates"
    if value == math.inf:
        ending = " exists" if not loose else f" follows from pairs of points, and {cause}"
        return f"{what}: no finite bound" + (ending if trusted else f" was found, but {cause}")
    return f"{what}: " + (
        f"{value:.6g}, tight" if trusted and not loose else f"at most {value:.6g}, an upper bound only, since {cause}"
    )


def worst_case(
    method: Callable[..., Any],
    *classes: Any,
    quantity: str = "lipschitz",
    steps: int = 1,
    objective: Callable[..., Any] | None = None,
) -> WorstCase:
    """The least bound on a quantity of a method that holds for all problems of some classes, in any dimension.

    The method runs on stand-ins that record its calls, and no step is refused as unsafe. Lengths are in its own metric.
    A solve that fails raises a `RuntimeError`. It needs the extra `verify`.

    Args:
        method: Takes one member of each class, and returns a map or a function of the state.
        *classes: Each is `Operators`, `Functions`, `Sets`, `Maps` or `Matrices`.
        quantity: `"lipschitz"` or `"averagedness"` of the steps together. Or, after them and from a start at distance 1
            from a solution: the `"residual"`, the last `"move"`, the `"distance"`, or the objective's `"gap"`.
        steps: How many steps are taken.
        objective: For the gap, a function of a point and then the members. By default the sum of the functions.

    >>> import monoop as mo
    >>> classes = mo.verify.Operators(strong_monotonicity=1.0), mo.verify.Operators(cocoercivity=1.0)
    >>> mo.verify.worst_case(lambda A, B: mo.douglas_rachford(A, B, 1.0), *classes)
    lipschitz after 1 step: 0.57735, tight
    """
    if not callable(method) or hasattr(method, "averagedness"):
        raise TypeError("method must be a function that builds the map, as lambda A, B: douglas_rachford(A, B) is")
    if not classes or not all(isinstance(kind, AbstractClass) for kind in classes):
        raise TypeError(f"give a class for each argument of method, such as Operators() or Functions(), not {classes}")
    if quantity not in BETWEEN_TWO + FROM_A_SOLUTION:
        raise ValueError(f"quantity must be one of {BETWEEN_TWO + FROM_A_SOLUTION}, not {quantity!r}")
    if objective is not None and (quantity != "gap" or not callable(objective)):
        raise ValueError("objective must be a function, and is used only with quantity='gap'")
    steps = as_count("steps", steps, int(quantity in (*BETWEEN_TWO, "move")))
    question = Question(method, classes, quantity, steps, objective)
    with jax.enable_x64(True), unchecked(), inner.replaced(exact_fixed_point):
        bench = Bench(question)
        if bench.weigh is not None and _solved(pose_metric(bench)).value > ACCURACY:
            raise ValueError("the method's metric is not positive semidefinite on these classes: shorten its steps")
        posed, answer, trusted = _best(bench)
    loose = [k for k, graph in enumerate(posed.ledger.graphs) if not has_member(classes[k], len(graph))]
    tight = trusted and not loose
    make = None if not tight or answer.vectors is None else functools.partial(instance_of, question, posed, answer)
    value = question.root(answer.value)
    return WorstCase(value, tight, answer.certificate, _described(question, value, loose, trusted), make)
