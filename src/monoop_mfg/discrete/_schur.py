"""The Schur complement `K T K^T` of a diagonal primal step `T`, and the metrics built on its inverse."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.fft
import lineax as lx
import numpy as np
import scipy.fft
from jaxtyping import Array, Float

import monoop as mo

from ..game._game import Game, form_of
from ..problem._checks import as_field, concrete, require_positive
from ..problem._grid import Grid
from ..terms._form import Form
from ._continuity import divergence
from ._flow import Flow, field_structure, ground
from ._lines import Coupling, TimeLines
from ._multigrid import Multigrid
from ._parabolic import Parabolic
from ._scheme import scheme_of
from ._spreading import Spreading
from ._stencil import following
from ._waves import half_waves, hartley

_MATRIX_CELLS = 256  # Along a longer axis the cosine transform uses the FFT; a shorter one is faster as a product.


def _to_modes(a: Array, wraps: bool, inverse: bool) -> Array:
    """Along the last axis, the orthonormal cosine transform, or round a circle Hartley's."""
    n = a.shape[-1]
    if n > _MATRIX_CELLS:
        return hartley(a, -1) if wraps else (jax.scipy.fft.idct if inverse else jax.scipy.fft.dct)(a, norm="ortho")
    matrix = jnp.asarray(hartley(np.eye(n), 0) if wraps else scipy.fft.dct(np.eye(n), axis=0, norm="ortho"), a.dtype)
    return jnp.matmul(a, matrix if inverse else matrix.T, precision="highest")


class _Spectral(eqx.Module):
    """The exact inverse, for steps that are constant in space: waves in space, a tridiagonal solve in time."""

    lines: TimeLines
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, grid: Grid, steps: Flow, spreading: Spreading | None) -> None:
        over_time = jnp.ones((grid.steps, *[1] * grid.ndim), steps.density.dtype)
        laplacian, squares, scheme, self.periodic = 0 * over_time, 0, scheme_of(grid), grid.periodic
        for axis, (n, h, (up, down)) in enumerate(zip(grid.shape, grid.spacing, scheme.sides(steps), strict=True)):
            waves = (2 * np.sin(np.pi * half_waves(n, grid.periodic[axis]) / (2 * n)) / h) ** 2
            behind = -axis % grid.ndim  # The number of axes that follow this one in the order of the modes.
            waves = jnp.asarray(waves, over_time.dtype).reshape(-1, *[1] * behind)
            laplacian, squares = laplacian + (up + down) * waves, squares + waves
        laplacian = laplacian if (own := ground(steps)) is None else laplacian + own
        weight = coupling = over_time * steps.density / grid.time_step**2
        if spreading is not None:
            decay = spreading.rate * grid.time_step * squares
            late, early = 1 + (1 - spreading.early) * decay, 1 - following(spreading.early, 0) * decay
            coupling = Coupling(weight * late**2, weight * late * early, weight * early**2, weight, 0 * weight)
        self.lines = TimeLines(coupling, laplacian)

    def __call__(self, b: Float[Array, "steps *shape"]) -> Float[Array, "steps *shape"]:
        # Each axis takes its turn as the last, and the modes stay in that order until they are transformed back.
        for turn, wraps in enumerate(reversed(self.periodic)):
            b = _to_modes(jnp.moveaxis(b, -1, 1) if turn else b, wraps, inverse=False)
        b = self.lines(b)
        for turn, wraps in enumerate(self.periodic):
            b = _to_modes(jnp.moveaxis(b, 1, -1) if turn else b, wraps, inverse=True)
        return b


@jax.jit
def _applied(solver: Callable[[Array], Array], b: Array) -> Array:
    """Each use of a step asks for this twice, and so it is traced only once."""
    return solver(b)


class _DualStep(eqx.Module):
    """`factor * solver`, whose transpose is known to be itself, so that no derivative tapes its insides."""

    solver: Callable[[Array], Array]
    factor: Array

    def __call__(self, b: Array) -> Array:
        solver = jax.lax.stop_gradient(self.solver)
        with jax.default_matmul_precision("highest"):
            solved = jax.lax.custom_linear_solve(lambda v: v, b, lambda _, v: _applied(solver, v), symmetric=True)
        return self.factor * solved


class _Complement(eqx.Module):
    """`K T K^T / factor`."""

    K: lx.AbstractLinearOperator
    steps: Flow
    factor: Array

    def __call__(self, phi: Array) -> Array:
        return self.K.mv(jax.tree.map(jnp.multiply, self.steps, self.K.T.mv(phi))) / self.factor


def schur_metric(grid: Grid | Game | Form, primal_step: Any, coupling: Any = 0.99) -> mo.PrimalDualMetric:
    """The primal-dual metric with a diagonal primal step `T` and the dual step `coupling * (K T K^T)^-1`.

    It is positive definite exactly when `coupling < 1`. `primal_step` is one number, or a `Flow` of steps that
    broadcast against `(steps, *shape)`. If they do not vary in space, the inverse is exact. Otherwise it is one
    multigrid cycle, which never exceeds the inverse, so the same condition suffices; norms then use `K T K^T`
    in place of the cycle's inverse. No derivative flows into the steps: an equilibrium does not depend on them.

    The paper's metric is `schur_metric(grid, 0.99, 0.99**2)`. Diffusion, growth and exits are part of `K`, so for
    a game that has them, pass the game in place of its grid.
    """
    form, grid = (Form(grid), grid) if isinstance(grid, Grid) else (form_of(grid), grid.grid)
    if not isinstance(primal_step, Flow):
        primal_step = as_field("primal_step", primal_step)
    for step in jax.tree.leaves(primal_step):
        require_positive("primal_step", step)
    require_positive("coupling", coupling)
    if concrete(coupling) and not coupling < 1:
        raise ValueError(f"unsafe step: coupling < 1 must hold for the metric to be positive definite, not {coupling}")
    dtype = jnp.result_type(float, *jax.tree.leaves(primal_step))
    # One array for each distinct step, so that the prox can tell which fluxes share theirs.
    distinct = {id(step): jax.lax.stop_gradient(jnp.asarray(step, dtype)) for step in jax.tree.leaves(primal_step)}
    primal_step = jax.tree.map(lambda step: distinct[id(step)], primal_step)
    steps = scheme_of(grid).each_slot(form, primal_step)
    primal_step = steps if isinstance(primal_step, Flow) else primal_step
    spreading = Spreading.of(jax.lax.stop_gradient(form), dtype)
    field, K, coupling = field_structure(grid, dtype), divergence(form, spreading, dtype), jnp.asarray(coupling, dtype)
    uniform = all(n == 1 for step in distinct.values() for n in step.shape[-grid.ndim :])
    if uniform and (spreading is None or spreading.uniform):
        solver = _Spectral(grid, steps, spreading)
    else:
        solver = Multigrid(grid, steps) if spreading is None else Parabolic(spreading, steps)

    def operator(action: Callable[[Array], Array]) -> lx.AbstractLinearOperator:
        return lx.FunctionLinearOperator(action, field, lx.positive_semidefinite_tag, closure_convert=False)

    dual_step, dual_inverse = operator(_DualStep(solver, coupling)), operator(_Complement(K, steps, coupling))
    return mo.PrimalDualMetric(K, primal_step, dual_step, dual_inverse=dual_inverse, check=False)
