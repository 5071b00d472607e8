"""The best constant of one map or operator."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core import tree
from ._graph import graph_of, is_set_valued, quadratic
from ._inequalities import own_metric
from ._linear import weighing
from ._search import SAMPLES, Sides, Space, compiled, search, traceable

# Each constant comes from the least ratio of two forms in |d|², <d, e> and |e|², as in `quadratic`.
_RATIOS = {
    "lipschitz": ((0, 0, -1), (1, 0, 0), lambda least: math.sqrt(-least)),
    "strong_monotonicity": ((0, 1, 0), (1, 0, 0), float),
    "cocoercivity": ((0, 1, 0), (0, 0, 1), float),
    "averagedness": ((0, 1, 0), (0, 0, 1), lambda least: 0.5 / least if least > 0 else math.inf),
}
_PROBES = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Best:
    """What `best` found.

    Attributes:
        value: The constant that `pair` requires. The true one is this or worse.
        pair: Two points, as in the counterexample of `monotone`.
    """

    value: float
    pair: Any = dataclasses.field(repr=False)


def best(
    T: Any,
    like: PyTree,
    key: Any = 0,
    *,
    quantity: str = "lipschitz",
    metric: Any = None,
    within: Any = None,
    samples: int = SAMPLES,
) -> Best:
    """Estimate the best constant of one map or operator, by a search for the pair that needs the worst.

    `quantity` is `"lipschitz"`, `"averagedness"`, `"strong_monotonicity"` or `"cocoercivity"`. The last two are
    negative for what is not monotone, and an averagedness is above 1 for what expands. The rest is as in `monotone`.

    >>> import jax.numpy as jnp, monoop as mo
    >>> round(mo.verify.best(lambda x: jnp.array([0.5, 3.0]) * jnp.tanh(x), like=jnp.zeros(2)).value, 1)
    3.0
    """
    if quantity not in _RATIOS:
        raise ValueError(f"quantity must be one of {tuple(_RATIOS)}, not {quantity!r}")
    space, (top, bottom, constant) = Space(like, key), _RATIOS[quantity]
    own = graph_of(traceable(T, space.like), within)
    weigh, objection = weighing(quantity, own_metric(T, metric), space)
    if objection is not None:
        raise ValueError(objection.detail)

    def graph(z: PyTree) -> tuple[PyTree, PyTree]:
        x, value = own(z)
        return x, tree.sub(x, value) if quantity == "averagedness" else value

    forms = [quadratic(graph, space, coefficients, weigh) for coefficients in (top, bottom)]
    both = compiled(lambda x, y: jnp.stack([form(x, y).slack for form in forms]), space.like, space.like)

    def ratio(pair: Any) -> float:
        above, below = np.asarray(both(*pair), float)
        return above / below if below > 0 else math.inf

    # The search looks for violations, so it is given a claim that ordinary pairs already violate.
    probes = [tuple(map(space.point, space.pair(3.0))) for _ in range(_PROBES)]
    usual = [abs(found) for found in map(ratio, probes) if math.isfinite(found)]
    claimed = 0.0 if quantity == "lipschitz" else 2 * float(np.median(usual or [0])) or 1.0

    def inequality(x: PyTree, y: PyTree) -> Sides:
        above, below = (form(x, y) for form in forms)
        size, rounding = above.size + claimed * below.size, above.rounding + claimed * below.rounding
        weight = jnp.where(jnp.isnan(above.weight), jnp.nan, below.slack)
        return Sides(above.slack - claimed * below.slack, size, rounding, weight)

    report = search(quantity, inequality, space, samples)
    if report.counterexample is not None and math.isnan(report.worst):
        raise ValueError(report.detail)
    pair = report.counterexample or min(probes, key=ratio)
    shown = tuple(own(z) if is_set_valued(T) else own(z)[0] for z in pair)
    return Best(math.inf if (least := ratio(pair)) == math.inf and quantity == "lipschitz" else constant(least), shown)
