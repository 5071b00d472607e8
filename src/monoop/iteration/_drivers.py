"""`iterate` and `fixed_point`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._core import failure, state, tree
from .._core.accelerator import AbstractAccelerator
from .._core.constants import Count, Flag, as_count, as_flag, concrete, require_nonnegative, require_scalar
from .._core.derivative import reusing, untaped
from .._core.loop import Rule, Stepper, settle
from .._core.state import step_of
from .._core.stopping import RESULTS, Certificate, Optimality
from ..maps._base import AbstractMap, as_map
from ..maps._variable import VariableMetric
from ._adjoints import AbstractAdjoint, AbstractDetached, AbstractTaped, Implicit, Unrolled


class Solution(eqx.Module):
    """The outcome of `fixed_point`.

    Attributes:
        value: The last iterate.
        result: A member of `RESULTS`.
        residual: The length of the last move, relative to that of the iterate, in the map's metric. Or the largest of
            `optimality`, where there is that.
        steps: How often the map was applied.
        history: What `record` asked for after each stride, stacked and padded with NaN (whole numbers with 0).
        certificate: From `admm` or `pdhg` with the step `"auto"`, the proof behind `RESULTS.infeasible` or `unbounded`:
            a `direction` of endless descent and a Farkas `multiplier`. Each has length 1, or is NaN.
        optimality: From those two, the relative residuals of the optimality conditions: `primal` for each row, `dual`
            for each unknown, and the duality `gap`.
    """

    value: PyTree
    result: RESULTS
    residual: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    history: PyTree
    certificate: Certificate | None = None
    optimality: Optimality | None = None

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the tolerance was met."""
        return jnp.asarray(self.result == RESULTS.successful)


def _require(T: Any, adjoint: Any) -> None:
    if not callable(T):
        raise TypeError(f"T must be a map or a function of the state, not {type(T).__name__}")
    if not isinstance(adjoint, AbstractAdjoint):
        raise TypeError(f"adjoint must be an instance such as Implicit() or Truncated(10), not {adjoint!r}")


def _iterate(T: Callable[..., Any], z: PyTree, steps: ArrayLike, adjoint: AbstractAdjoint) -> PyTree:
    return adjoint._iterate(as_map(T), z, steps)


def iterate(T: Callable[..., Any], z0: PyTree, steps: ArrayLike, *, adjoint: AbstractAdjoint | None = None) -> PyTree:
    """Apply `T` to `z0` exactly `steps` times.

    `T` is a map or any function of the state. Gradients reach whatever it holds or closes over, in the way
    that `adjoint` says: `Unrolled()` by default.

    >>> import monoop as mo
    >>> float(mo.iterate(lambda z: z / 2 + 1, 0.0, 3))
    1.75
    """
    adjoint = Unrolled() if adjoint is None else adjoint
    _require(T, adjoint)
    if concrete(steps):
        steps = as_count("steps", steps, 0)
    if isinstance(adjoint, AbstractDetached):
        adjoint._require_budget("steps", steps)
    return failure.plainly(reusing, _iterate, T, as_map(T)._as_state(z0), steps, adjoint)


def _fixed_point(T: Callable[..., Any], z: PyTree, rule: Rule, adjoint: AbstractAdjoint, throw: bool) -> Solution:
    def current(z: PyTree, residual: Array) -> AbstractMap:
        return as_map(T.build(jax.lax.stop_gradient(z), residual) if isinstance(T, VariableMetric) else T)

    def source(z: PyTree, residual: Array) -> Stepper:
        now = current(z, residual)
        weigh, equation = None if now.metric is None else now.metric.mv, now.equation
        equation = None if equation is None else step_of(equation)
        return Stepper(step_of(now), weigh, equation, as_map(T)._error, now._verdict, now._lasts)

    if isinstance(adjoint, AbstractTaped):
        run = settle(source, z, rule, while_loop=adjoint._while_loop(rule.max_steps // rule.stride))
    else:
        options: Any = dict(rebuild=isinstance(T, VariableMetric), findings=as_map(T)._blank_findings(z))
        run = untaped(lambda z: settle(source, z, rule, **options), z)
    value, steps, result, failed = run.z, run.steps, run.result, jnp.asarray(run.result != RESULTS.successful)
    residual = run.progress.residual.astype(tree.dtype(state.measured(z)))
    if failure.may_raise(throw):  # The check vanishes from a compiled program unless what is used depends on it.
        numbers, steps, residual, result = result.error_if((state.measured(value), steps, residual, result), failed)
        value = state.carrying(numbers, value)
    elif throw:  # This solve is part of a step of one that must not raise.
        value = tree.spoil(value, failed)
    if isinstance(adjoint, AbstractDetached):
        value = adjoint._finish(current(value, residual), value)
        steps = steps + adjoint._extra_steps
    optimality, certificate = run.findings or (None, None)
    return Solution(value, result, residual, steps, run.history, certificate, optimality)


def fixed_point(
    T: Callable[..., Any],
    z0: PyTree,
    *,
    tol: ArrayLike | None = None,
    max_steps: Count = 10_000,
    accelerator: AbstractAccelerator | None = None,
    adjoint: AbstractAdjoint | None = None,
    throw: Flag = True,
    stride: Count = 1,
    error_in: Callable[..., Any] | None = None,
    record: Flag | Callable[..., Any] = False,
    stop: Callable[..., Any] | None = None,
    progress: Flag = False,
) -> Solution:
    """Iterate `T` from `z0` until `|T(z) - z| <= tol * |T(z)|`, in the metric of `T`.

    `tol` bounds this residual, not the error: a map that contracts by a factor q leaves an error of up to
    `tol * q / (1 - q)`. To bound an estimate of the error, pass `error_in`. Each leaf of the state must also settle
    by itself, and an iterate that runs away never passes. For `admm` and `pdhg` with the step `"auto"`, `tol` bounds
    the residuals of the optimality conditions instead.

    Args:
        T: A map, or any function of the state.
        z0: The starting state, any pytree. Whole numbers, flags, random keys and each `Carried` are only carried along.
        tol: By default 1e-8 in float64, 1e-5 in float32, and two rounding units in half precision.
        max_steps: The most applications of `T` in the search. `Truncated(depth)` adds its `depth`.
        accelerator: For example `Anderson()`. It is not applied to methods that extrapolate or adapt by themselves.
        adjoint: How to differentiate the solve. `Implicit()` by default.
        throw: Raise if the solve fails. With `False`, read `converged` and `result`: then nothing raises, and a
            failed inner solve or derivative gives NaN.
        stride: Treat this many steps as one, so that measuring and accelerating cost less.
        error_in: A function of the state. `tol` then bounds the relative error of its value, as estimated
            from how far that value moved while the residual fell.
        record: `True` keeps the residuals in `history`, and a function of the state keeps its values.
        stop: A function of the state. The solve also counts as converged once it is true. With `tol=0`, only then.
        progress: Show the steps and the residual on stderr.

    >>> import jax.numpy as jnp, monoop as mo
    >>> solution = mo.fixed_point(jnp.cos, 1.0)
    >>> round(float(solution.value), 4), bool(solution.converged)
    (0.7391, True)
    """
    adjoint = Implicit() if adjoint is None else adjoint
    _require(T, adjoint)
    require_nonnegative("tol", tol)
    max_steps, stride, throw = as_count("max_steps", max_steps), as_count("stride", stride), as_flag("throw", throw)
    record = record if callable(record) else as_flag("record, if it is no function,", record)
    for name, function in (("error_in", error_in), ("stop", stop)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function of the state, not {function!r}")
    if accelerator is not None and not isinstance(accelerator, AbstractAccelerator):
        raise TypeError(f"accelerator must be an instance such as Anderson(), not {accelerator!r}")
    if isinstance(adjoint, AbstractDetached):
        adjoint._require_budget("max_steps", max_steps)
    elif isinstance(T, VariableMetric):
        raise ValueError("a VariableMetric map cannot be taped from the start: use Implicit() or Truncated(depth)")
    accelerator = (None if as_map(T)._has_momentum else accelerator) or as_map(T)._accelerator
    with failure.raising(throw):
        numbers = state.measured(z0 := as_map(T)._as_state(z0))
        eps = tree.epsilon(numbers)
        require_scalar("tol", tol := (1e-8 if eps < 1e-10 else max(1e-5, 2 * eps)) if tol is None else tol)
        sized = record is not False or isinstance(adjoint, AbstractTaped)  # Else a new budget compiles nothing.
        budget = max_steps if sized else np.asarray(min(max_steps, np.iinfo(jnp.result_type(int)).max // 2))
        rule = Rule(jnp.asarray(tol, tree.wide(numbers)), budget, min(stride, max_steps), accelerator, error_in, record)
        rule = rule._replace(stop=stop, progress=as_flag("progress", progress))
        return failure.plainly(reusing, _fixed_point, T, z0, rule, adjoint, throw)
