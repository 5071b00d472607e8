"""Checks of how an iteration approaches its fixed points."""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._core import lengths, tree
from .._core.constants import as_count, require
from ._graph import ROUNDING, graph_of, quadratic
from ._inequalities import own_metric
from ._linear import weighing
from ._report import Report, inapplicable, judged
from ._search import SAMPLES, Space, compiled, search

_STARTS = 12


def fejer(
    T: Any, point: PyTree, key: Any = 0, *, metric: Any = None, within: Any = None, samples: int = SAMPLES
) -> Report:
    """No step of `T` moves away from its fixed point `point`: `|Tz - point| <= |z - point|`.

    So every trajectory is Fejér monotone. The counterexample is `z`. The check does not apply unless `point` is fixed
    to about half the digits. The rest is as in `monotone`.
    """
    claim, space, graph = "Fejér monotone", Space(point, key), graph_of(T, within)
    weigh, objection = weighing(claim, own_metric(T, metric), space)
    if objection is not None:
        return objection
    move = float(lengths.norm(tree.sub(graph(space.like)[1], space.like)))
    if not move <= 10 * space.eps**0.5 * max(float(lengths.norm(space.like)), 1.0):
        return inapplicable(claim, f"point is not a fixed point: one step moves it by {move:.3g}")
    inequality = quadratic(graph, space, (1, 0, -1), weigh)
    return search(claim, inequality, space, samples, anchor=space.like, show=lambda z, _: graph(z)[0])


def rate(T: Any, bound: Any, like: PyTree, key: Any = 0, *, steps: int = 200, metric: Any = None) -> Report:
    """Along trajectories of `T`, the move of step `k` is at most `bound` times the first, which is step 0.

    A number `q` stands for the linear rate `q**k`, and a function gives the factor for each `k`. Trajectories start at
    `like` and at points of several sizes around it, and again from part-way along those. The counterexample is a
    start and a step, and `detail` gives the slowest linear rate observed.

    >>> import monoop as mo
    >>> mo.verify.rate(lambda z: 0.9 * z + 1, 0.8, like=0.0).detail
    'observed linear rate 0.9'
    """
    as_count("steps", steps, 2)
    if not callable(bound):
        require("bound", bound, lambda q: (q >= 0) & (q <= 1), "a rate from 0 to 1, or a function of the step")
    claim, space = "rate" if callable(bound) else f"linear rate {float(bound):g}", Space(like, key)
    weigh, objection = weighing(claim, own_metric(T, metric), space)
    if objection is not None:
        return objection

    def advance(z: PyTree) -> tuple[PyTree, list]:
        image = tree.cast(T(z), z)
        return image, [tree.root(tree.dot(x, x if weigh is None else weigh(x))) for x in (tree.sub(image, z), image)]

    step = compiled(advance, space.like)
    factors = np.array([bound(k) if callable(bound) else float(bound) ** k for k in range(steps)], float)
    worst, where, observed = np.inf, None, 0.0
    starts = [space.like, *(space.point(space.pair(100.0)[0]) for _ in range(_STARTS))]
    for index in range(2 * len(starts)):
        path, rows = [starts[index]], []
        for _ in range(steps):
            z, row = step(path[-1])
            path.append(z)
            rows.append(row)
        moves, sizes = np.array(rows, float).T
        rounding = ROUNDING * space.eps * np.maximum(sizes, sizes[0] + moves[0])
        telling = np.flatnonzero(~(moves <= 1e3 * rounding))  # A NaN is telling too.
        starts.append(path[len(telling) // 4])  # By then the slowest mode leads, so its rate shows at once.
        if len(telling) < 2:
            continue
        with np.errstate(invalid="ignore", over="ignore"):
            allowed = (factors * (moves[0] + rounding[0]) + rounding)[telling[1:]]
            margins = np.nan_to_num((allowed - moves[telling[1:]]) / (allowed + moves[telling[1:]]), nan=-1.0)
            middle, last = telling[(len(telling) - 1) // 2], telling[-1]
            observed = max(observed, (moves[last] / moves[middle]) ** (1 / (last - middle)))
        if margins.min() < worst:
            worst, where = margins.min(), (path[0], int(telling[1 + margins.argmin()]))
    return judged(claim, min(worst, 1.0), -(space.eps**0.6), where, f"observed linear rate {observed:.4g}")
