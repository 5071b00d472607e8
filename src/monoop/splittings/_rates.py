"""Douglas-Rachford's tight contraction factors, where one operator is strongly monotone and the other is regular.

They are those of Ryu, Taylor, Bergeling and Giselsson, "Operator splitting performance estimation", with no relaxation.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.constants import Constant, concrete, largest, number, smallest
from ..operators._base import Moduli

_RANGE = 1e-9, 1e9  # Beyond these, the formulas cancel or overflow, and the factor hardly changes.


def _beside_cocoercive(mu: Any, beta: Any, xp: Any) -> Any:
    def one_sided(mu: Any, beta: Any) -> Any:
        gap = mu - beta - mu * beta
        return (gap > 0) & (2 * (beta + 1) * gap >= mu + mu * beta - beta - beta**2 - 2 * mu * beta**2)

    both, shared = mu * beta, mu**2 + beta**2 + mu + beta
    real = (both > mu + beta) & (2 * (shared + both - both**2) <= shared + both * (mu + beta - 2 * both))
    turning = (mu + beta) / (2 * xp.sqrt(both * (mu + beta + 1)))
    cases = [one_sided(mu, beta), one_sided(beta, mu), real]
    return xp.select(cases, [1 / (beta + 1), 1 / (mu + 1), (mu + beta) / ((mu + 1) * (beta + 1))], turning)


def _beside_lipschitz(mu: Any, L: Any, xp: Any) -> Any:
    """The worst is a rotation `b` of size `L`. The factor is concave in `u = 1 / |1 + b|²`."""
    c, s = 0.5 / (1 + mu), 1 + L**2
    p, q = c * (1 - c), (1 - 2 * c) * ((1 - c) * L**2 - c)
    peak = (4 * (c * s) ** 2 * p + q**2) / xp.where(q < 0, 2 * s * q * (q - 2 * c**2 * s), 1)
    u = xp.where(q < 0, xp.clip(peak, 1 / (1 + L) ** 2, 1 / s), 1 / s)
    return xp.sqrt(p + q * u) + c * xp.sqrt(abs(2 * s * u - 1))


def douglas_rachford_rate(first: Moduli, second: Moduli, step: PyTree) -> Constant:
    """The least that the constants imply in either role. One step for each entry is a change of metric."""
    first, second, rates = first.sharpened(), second.sharpened(), []
    xp = np if concrete(first, second, step) else jnp
    for strong, (_, lipschitz, cocoercive, _) in ((first.strong, second), (second.strong, first)):
        if lipschitz is None or cocoercive is None:
            continue
        mu, beta = smallest(step) * strong, cocoercive / largest(step)
        own = xp.clip(xp.asarray([mu, beta, largest(step) * lipschitz]), *_RANGE)
        rates.append(xp.where((mu >= _RANGE[0]) & (beta >= _RANGE[0]), _beside_cocoercive(own[0], own[1], xp), 1.0))
        rates.append(xp.where((mu >= _RANGE[0]) & (own[2] < _RANGE[1]), _beside_lipschitz(own[0], own[2], xp), 1.0))
    return number(smallest(rates)) if rates else None
