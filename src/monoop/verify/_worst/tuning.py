"""The step or relaxation with the best worst case."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.constants import as_count, require_positive
from .case import WorstCase, worst_case

_LOCATED = 1e-5  # The relative accuracy of the parameter. At a kink the value is as accurate, and elsewhere more.


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` found.

    Attributes:
        parameter: The best one.
        case: Its worst case.
        parameters: All that were tried, in rising order.
        values: Their worst cases. One is NaN where the solver failed.
    """

    parameter: float
    case: WorstCase
    parameters: np.ndarray = dataclasses.field(repr=False)
    values: np.ndarray = dataclasses.field(repr=False)
    _quantity: str = dataclasses.field(repr=False)

    def plot(self, name: str = "step") -> Any:
        """A matplotlib figure of the worst case against the parameter, which is called `name`."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(5.5, 3.5), layout="constrained")
        axes, wide = figure.subplots(), self.parameters[-1] > 20 * self.parameters[0]
        axes.plot(self.parameters, np.where(np.isfinite(self.values), self.values, np.nan))
        axes.plot(self.parameter, self.case.value, "o", label=f"{self.case.value:.4g} at {self.parameter:.4g}")
        axes.set(xlabel=name, ylabel=f"worst case: {self._quantity}", xscale="log" if wide else "linear")
        axes.legend()
        return figure


def tune(method: Callable[..., Any], *classes: Any, between: Any, points: int = 17, **options: Any) -> Tuning:
    """Find the parameter of a method that has the least worst case.

    It tries `points` values `between` two positive ends, in equal ratios, and refines the best of them.

    Args:
        method: Takes one member of each class, and then the parameter.
        *classes: As in `worst_case`.
        between: The least and the greatest parameter.
        points: More find a narrower dip.
        **options: Those of `worst_case`.

    >>> import monoop as mo
    >>> found = mo.verify.tune(mo.forward, mo.verify.Functions(strong_convexity=1, smoothness=3), between=(0.1, 1))
    >>> round(found.parameter, 3), round(found.case.value, 3)
    (0.5, 0.5)
    """
    import scipy.optimize

    require_positive("between", between)
    if np.shape(between) != (2,) or not between[0] < between[1]:
        raise ValueError(f"between must be a least and a greater parameter, not {between!r}")
    cases: dict[float, WorstCase | None] = {}

    def with_parameter(parameter: float, *members: Any) -> Any:
        return method(*members, parameter)

    def value(logarithm: float) -> float:
        parameter = float(np.clip(math.exp(logarithm), *between))
        try:
            case = worst_case(functools.partial(with_parameter, parameter), *classes, **options)
        except NotImplementedError:
            raise
        except RuntimeError:
            case = None
        cases[parameter] = case
        return math.pi / 2 if case is None else math.atan(case.value)  # Finite, in the same order.

    grid = np.linspace(math.log(between[0]), math.log(between[1]), as_count("points", points, 3))
    best = int(np.argmin([value(logarithm) for logarithm in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    scipy.optimize.minimize_scalar(value, bounds=bounds, method="bounded", options={"xatol": _LOCATED})
    parameters = np.array(sorted(cases))
    values = np.array([math.nan if (case := cases[each]) is None else case.value for each in parameters])
    if not np.isfinite(values).any():
        raise ValueError(f"no parameter between {between[0]:g} and {between[1]:g} has a finite bound")
    chosen: Any = cases[parameter := float(parameters[np.nanargmin(values)])]
    return Tuning(parameter, chosen, parameters, values, options.get("quantity", "lipschitz"))
