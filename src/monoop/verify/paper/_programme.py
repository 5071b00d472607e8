"""A random quadratic programme with a known solution."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from ..._core.constants import as_count
from ...functions._base import AbstractFunction
from ...functions._shared import indicator
from ...metrics._primal_dual import PrimalDualMetric
from .._linearisation import Linearisation
from .._search import generator
from ._case import Case

_STEP = 0.9
_CURVATURE = 0.3, 2.0


class _Energy(eqx.Module):
    """A quadratic whose diagonal and linear term depend on the parameters."""

    Q: Any
    c: Any
    stiffen: Any
    tilt: Any

    def terms(self, theta: Any) -> tuple[Array, Array]:
        return self.Q + jnp.diag(0.1 * jnp.tanh(self.stiffen @ theta)), self.c + self.tilt @ jnp.asarray(theta)

    def __call__(self, x: Any, theta: Any) -> Scalar:
        Q, c = self.terms(theta)
        return x @ Q @ x / 2 + c @ x


class _OnOrthant(AbstractFunction):
    """That quadratic where `x >= 0`. Its prox finds the active set by projected gradients, then solves for the rest."""

    energy: _Energy
    theta: Any

    def __call__(self, x: PyTree) -> Scalar:
        return self.energy(x, self.theta) + indicator(-jnp.min(x), jnp.max(jnp.abs(x)))

    def prox(self, x: PyTree, step: PyTree = 1.0) -> PyTree:
        Q, c = self.energy.terms(self.theta)
        A, b = Q + jnp.eye(len(x)) / step, x / step - c
        fixed, pull = jax.lax.stop_gradient((A, b))
        short = 1 / (_CURVATURE[1] + 0.1 + jax.lax.stop_gradient(jnp.max(1 / jnp.asarray(step))))
        free = jax.lax.fori_loop(0, 300, lambda _, p: jnp.maximum(p - short * (fixed @ p - pull), 0), 0 * pull) > 0
        return jnp.linalg.solve(jnp.where(free & free[:, None], A, jnp.eye(len(x))), jnp.where(free, b, 0))


class _Misfit(eqx.Module):
    observed: Any

    def __call__(self, z: PyTree) -> Scalar:
        return jnp.sum((z[0] - self.observed) ** 2) / 2


def random_programme(key: Any = 0, *, degenerate: int = 0) -> Case:
    """A strongly convex quadratic programme in the orthant, with 4 equalities and 3 parameters, in the paper's metric.

    At its solution 7 slots are inactive, 3 are strongly active, and `degenerate` more are degenerate.
    """
    as_count("degenerate", degenerate, 0)
    random, size, rows = generator(key), 10 + degenerate, 4

    def orthogonal(n: int) -> np.ndarray:
        return np.linalg.qr(random.normal(size=(n, n)))[0]

    basis, singular = orthogonal(size), random.uniform(0.5, 3, rows)
    Q, K = basis * np.linspace(*_CURVATURE, size) @ basis.T, orthogonal(rows) * singular @ orthogonal(size)[:rows]
    kind, amount, phi = np.arange(size), random.uniform(0.3, 1.5, size), random.normal(size=rows)
    x, multiplier = amount * (kind < 7), -amount * ((kind >= 7) & (kind < 10))
    energy = _Energy(Q, -multiplier - Q @ x - K.T @ phi, *random.normal(size=(2, size, 3)))
    W = K @ K.T
    metric = PrimalDualMetric(K, _STEP, _STEP * np.linalg.inv(W), dual_inverse=W / _STEP)
    point = Linearisation(energy, np.zeros(3), K @ x, metric, (x, phi), lower=0.0)
    claims: Any = dict(spectrum=singular**2, coupling=_STEP**2, curvature=_CURVATURE, radius=1.0)
    return Case(point, eqx.Partial(_OnOrthant, energy), _Misfit(random.normal(size=size)), **claims)
