"""What a check returns."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

NOT_REFUTED, REFUTED, NOT_APPLICABLE = "not refuted", "refuted", "not applicable"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The outcome of a check. It is true only if the claim was tested and not refuted.

    Attributes:
        claim: What was checked.
        status: `"not refuted"`, `"refuted"`, or `"not applicable"` if an assumption of the claim fails.
        worst: The worst margin found, relative to the size of the two sides. It is negative for a violation, and
            may be just below zero where that is rounding. An identity's margin is minus its relative error.
            NaN if there is none.
        counterexample: Where the claim fails, or `None`. Each check says what it consists of.
        detail: How the check searched, what it measured, or which assumption fails.
        parts: The reports from which this one was combined.
    """

    claim: str
    status: str
    worst: float = math.nan
    counterexample: Any = None
    detail: str = ""
    parts: tuple["Report", ...] = ()

    @property
    def holds(self) -> bool:
        """Whether the claim was tested and not refuted."""
        return self.status == NOT_REFUTED

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        margin = "" if math.isnan(self.worst) else f", worst margin {self.worst:.3g}"
        return f"{self.claim}: {self.status}{margin}" + (f" ({self.detail})" if self.detail else "")


def judged(claim: str, margin: Any, least: Any, counterexample: Any, detail: str = "") -> Report:
    """The claim stands if `margin` is at least `least`. A NaN does not."""
    if margin >= least:
        return Report(claim, NOT_REFUTED, float(margin), None, detail)
    return Report(claim, REFUTED, float(margin), counterexample, detail)


def inapplicable(claim: str, reason: str) -> Report:
    return Report(claim, NOT_APPLICABLE, detail=reason)


def combined(claim: str, parts: Sequence[Report]) -> Report:
    """All of `parts` together, with the figures of the worst."""
    order = [REFUTED, NOT_APPLICABLE, NOT_REFUTED]
    worst = min(parts, key=lambda part: (order.index(part.status), -math.inf if math.isnan(part.worst) else part.worst))
    detail = worst.claim + (f": {worst.detail}" if worst.detail else "")
    return Report(claim, worst.status, worst.worst, worst.counterexample, detail, tuple(parts))
