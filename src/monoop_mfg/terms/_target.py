"""A density that attracts the crowd at the end, or binds it."""

import warnings
from typing import Any

import numpy as np

from ..problem._checks import Field, concrete, library, require
from ..problem._grid import Grid
from ..problem._resample import Regridding
from . import _reach
from ._base import AbstractKeyword
from ._form import Cost, Form
from ._parameters import MAP, NON_NEGATIVE, NUMBER, POSITIVE_OR_INFINITE, declared

_UNDERFLOW = 1e8  # Values within this factor of the smallest float, beside zeros, show that those zeros are rounded.


def _require_enough(room: np.ndarray, have: Any, want: Any, leaky: Any, tolerance: float | None) -> None:
    """A region with an exit may end with less than it has. `tolerance` is `None` unless the target binds."""
    wrong = ~leaky & (have > 0) & (want == 0)
    if tolerance is not None:
        wrong = np.where(leaky, want - have, abs(want - have)) > tolerance * have.sum()
    if wrong.any():
        worst = int(np.argmax(wrong))
        raise _reach.StrandedError(
            f"the target is unreachable: the region that holds cell {_reach.cell_in(room, worst)} has "
            f"{'an' if leaky[worst] else 'no'} exit, {have[worst]:.6g} of the crowd and {want[worst]:.6g} of the "
            "target (as sums of the density over the cells)"
        )


class Target(AbstractKeyword):
    """`terminal * KL(final density | target)`. An infinite weight makes it a constraint, which costs nothing."""

    target: Field | None = declared(
        shapes=(MAP,), range=NON_NEGATIVE, regrid=Regridding.density, positive=True, centred=True, shared=False
    )
    terminal: Field = declared(shapes=(NUMBER,), range=POSITIVE_OR_INFINITE, positive=True)

    def _adds(self, grid: Grid) -> Form:
        # The logarithm is taken before any cast to float32, in which a thin tail would become forbidden ground.
        xp, own = library(self), library(self.target)
        assert self.target is not None
        target, hard = own.asarray(self.target), xp.isinf(self.terminal)
        goal, weight = target / target.mean(), xp.where(hard, 0, self.terminal)
        final = Cost(logarithmic=weight, tilt=weight * own.log(own.where(goal > 0, goal, 1)))
        fee, held = -weight * own.log(target.mean()), hard | (goal == 0)
        return Form(grid, final=final, fee=fee, goal=goal, held=held, wanted=target.mean())

    def _restated(self, whole: Form) -> dict[str, Any]:
        return {"target": whole.aim} if np.isinf(self.terminal) else {}

    def _require_alone(self) -> None:
        if self.target is None:
            require("terminal", self.terminal, np.isfinite, "finite, since there is no target to bind the crowd")
        elif concrete(self.target) and not np.any(self.target):
            raise ValueError("target has no mass: it is zero in every cell")

    def _warn(self, crossing: float) -> None:
        if not concrete(self) or np.all(target := np.asarray(self.target)):
            return
        tiny = float(np.finfo(target.dtype).tiny)
        if target[target > 0].min() < _UNDERFLOW * tiny and -self.terminal * np.log(tiny) < crossing:
            warnings.warn(
                f"target seems to have underflowed in {target.dtype}. Its {np.sum(target == 0)} zeros forbid their "
                "cells, where so small a terminal weight would leave some mass. Compute it in NumPy's float64, "
                "which is kept whatever JAX's precision, or give it a background.",
                RuntimeWarning,
                stacklevel=4,
            )

    def _check(self, whole: Form) -> None:
        if not (concrete(self, whole.doors) and _reach.masses_known(whole)):
            return
        room, hard, target = _reach.rooms(whole.closed, whole.grid), np.isinf(self.terminal), np.asarray(self.target)
        tolerance = _reach.tolerance(whole.start, whole.gain, target)
        if hard:
            wanted = "zero in the walls, which make it unreachable there, since terminal is infinite"
            require("target", np.where(room == 0, target, 0), lambda mass: mass == 0, wanted)
        if whole.ease is not None:
            return
        masses, want = _reach.masses(whole, room), _reach.sums(room, target)
        have = np.where(masses[-1] > _reach.slack(whole, masses), masses[-1], 0)
        if not have.any():
            raise ValueError(
                "source leaves no mass at the end, so nothing can approach the target: remove a little less"
            )
        if whole.doors is not None:
            return _require_enough(
                room, have, want, _reach.sums(room, whole.doors.mask) > 0, tolerance if hard else None
            )
        if hard and abs(want.sum() / have.sum() - 1) > tolerance:
            mass, total = "initial", "initial.sum()"
            if whole.gain is not None:
                mass, total = "initial plus what source adds", "(initial.sum() + source.sum() * grid.time_step)"
            raise ValueError(
                f"with terminal=inf the target must have the mass of {mass}, but has {want.sum() / have.sum():.7g} "
                f"times as much: multiply it by {total} / target.sum()"
            )
        have, want = have[1:] / have.sum(), want[1:] / max(want[1:].sum(), 1e-300)
        # A finite terminal weight tolerates an imbalance, but not a crowd or a target that is shut in alone.
        alone = ((have > 0) & (want == 0)) | ((have == 0) & (want > 0.5))
        if (stranded := np.abs(have - want) > tolerance if hard else alone).any():
            worst = int(np.argmax(stranded * np.abs(have - want)))
            raise _reach.StrandedError(
                f"the walls make the target unreachable: the region that holds cell {_reach.cell_in(room, worst + 1)} "
                f"has {100 * have[worst]:.6g} % of the {'initial' if whole.gain is None else 'final'} mass and "
                f"{100 * want[worst]:.6g} % of the target's"
            )
