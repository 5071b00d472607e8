"""How finely the matched metric must follow a game."""

import enum
from typing import Any

import numpy as np

from ..problem._checks import concrete
from ..terms._form import Form

_EVEN, _EVEN_MOBILITY = 8.0, 20.0  # The greatest contrasts of the ends and of the mobility for one step a slice.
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


def choose_detail(metric: Any, form: Form, mobility: Any = 1.0) -> Detail:
    """The least detail that copes with the contrast of the inputs, as far as tracing lets it be seen."""
    require_metric(metric)
    if metric == "scalar":
        return Detail.NOTHING
    if not concrete(form.ends) or not _within(_FILLED, form.ends) or form.closed is not None:
        return Detail.SLOT
    even = form.gain is None and _within(_EVEN, form.ends) and (not concrete(mobility) or _within(_EVEN_MOBILITY, [mobility]))
    return Detail.SLICE if even and metric == "matched" else Detail.CELL
