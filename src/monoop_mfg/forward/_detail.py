"""How finely the matched metric must follow a game."""

import enum
from typing import Any

import numpy as np

from ..problem._checks import concrete
from ..problem._grid import longest_side
from ..terms._form import Form

_EVEN, _EVEN_MOBILITY = 8.0, 20.0  # The greatest contrasts of the ends and of the mobility for one step a slice.
_BARE_MOBILITY = 2.0  # The same for a crowd without repulsion, which fast lanes draw out of the other cells.
_BARE = 1e-3  # Of the cost of crossing the box. Less repulsion than this softens no edge.
_SHALLOW, _DEEP = 2.0, 5.0  # The thinning by costs, as a logarithm, up to which a slice or a cell needs but one step.
_FILLED = 1e5  # The contrast of the ends beyond which there is a vacuum.


class Detail(enum.IntEnum):
    """What has a step of its own. More detail costs more a step and compiles more slowly."""

    NOTHING = 0  # The paper's scalar steps.
    SLICE = 1
    CELL = 2
    SLOT = 3


def require_metric(metric: Any) -> None:
    if metric not in ("matched", "cellwise", "scalar"):
        raise ValueError(f"metric must be 'matched', 'cellwise' or 'scalar', not {metric!r}")


def _within(contrast: float, fields: list[Any]) -> bool:
    return all(np.max(np.asarray(field)) <= contrast * np.min(np.asarray(field)) for field in fields)


def _repulsion(form: Form) -> float:
    """What an agent would save, over the horizon, if the crowd were thinner by the factor e. It is NaN if traced.

    A traced density is taken to be 1, which is right at least for a game that has no quadratic cost.
    """
    crowding = form.running.quadratic * form.mean_density if concrete(form.start, form.gain) else form.running.quadratic
    total = form.running.logarithmic + crowding if concrete(form.running.logarithmic, crowding) else np.nan
    return float(total) * form.grid.horizon


def _may_empty(form: Form, depth: float) -> bool:
    """Whether its costs could thin a crowd by more than this, as a logarithm. A goal's show in the ends instead."""
    steered = form.drift, form.tensor, form.slowing, form.kernel, form.meeting, form.ease, form.doors
    if any(part is not None for part in steered):
        return True
    if form.most is not None or form.formulas or not concrete(form.running.linear, form.final.linear):
        return True
    uneven = np.ptp(form.running.linear) * form.grid.horizon + np.ptp(form.final.linear)
    return not uneven <= depth * np.nan_to_num(_repulsion(form))


def choose_detail(metric: Any, form: Form, mobility: Any = None) -> Detail:
    """The least detail that copes with the game, as far as tracing lets it be seen. `mobility` may be unknown."""
    require_metric(metric)
    if metric == "scalar":
        return Detail.NOTHING
    grid, known = form.grid, mobility is not None and concrete(mobility)
    crossing = longest_side(grid) ** 2 / grid.horizon / float(np.asarray(mobility).mean()) if known else 0.0
    bare, filled = _repulsion(form) <= _BARE * crossing, concrete(form.ends) and form.closed is None
    lanes = known and not _within(_BARE_MOBILITY if bare else _EVEN_MOBILITY, [mobility])
    even = filled and form.gain is None and _within(_EVEN, form.ends)
    if even and metric == "matched" and not (lanes or _may_empty(form, _SHALLOW)):
        return Detail.SLICE
    if grid.order == 2:  # Its faces are priced from both sides, so only an edge that nothing softens needs more.
        return Detail.SLOT if bare or form.most is not None or form.doors is not None else Detail.CELL
    vacuum = not (filled and _within(_FILLED, form.ends)) or _may_empty(form, _DEEP) or bare
    return Detail.SLOT if vacuum else Detail.CELL
