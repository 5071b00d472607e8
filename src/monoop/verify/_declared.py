"""Checking every constant that an object declares."""

import math
from typing import Any

from jaxtyping import PyTree

from ..functions._base import AbstractFunction
from ..maps._base import AbstractMap
from ..metrics._base import AbstractMetric
from ..operators._base import AbstractOperator
from ..operators._subdifferential import as_operator
from ._inclusion import resolvent_inclusion
from ._inequalities import averaged, cocoercive, lipschitz, monotone
from ._linear import positive_definite
from ._report import Report, combined, inapplicable
from ._search import SAMPLES


def declared(thing: Any, like: PyTree, key: Any = 0, *, samples: int = SAMPLES) -> Report:
    """Check all that a function, an operator, a map or a metric says of itself. `parts` holds each claim's report.

    A function claims convexity, its constants, and that its prox belongs to its values. A map that knows no
    constant claims nothing, so the check does not apply.

    >>> import jax.numpy as jnp, monoop as mo
    >>> report = mo.verify.declared(mo.Monotone(lambda x: 2 * jnp.tanh(x), lipschitz=1.5), like=jnp.zeros(2))
    >>> [(part.claim, part.status) for part in report.parts]
    [('monotone', 'not refuted'), ('1.5-Lipschitz', 'refuted')]
    """
    parts, constants = [], []
    if isinstance(thing, AbstractFunction | AbstractOperator):
        A = as_operator(thing, "thing")
        parts.append(monotone(A, like, key, modulus=A.strong_monotonicity, samples=samples))
        constants = [(lipschitz, A.lipschitz), (cocoercive, A.cocoercivity or None)]
        if isinstance(thing, AbstractFunction) and (thing.smoothness is not None or not A._single_valued):
            parts.append(resolvent_inclusion(lambda z: thing.prox(z, 1.0), thing, like, key, samples=samples // 6 + 1))
    elif isinstance(thing, AbstractMap):
        constants = [(averaged, thing.averagedness), (lipschitz, thing.lipschitz)]
    elif isinstance(thing, AbstractMetric):
        parts.append(positive_definite(thing, like, key))
    else:
        raise TypeError(f"expected a monoop function, operator, map or metric, not a {type(thing).__name__}")
    known = [(check, value) for check, value in constants if value is not None and math.isfinite(value)]
    parts += [check(thing, value, like, key, samples=samples) for check, value in known]
    claim = "declared constants"
    return combined(claim, parts) if parts else inapplicable(claim, "this map declares no constant")
