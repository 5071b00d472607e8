"""How a fixed point moves with the parameters of its map."""

from collections.abc import Callable
from typing import Any

import jax
import lineax as lx
from jaxtyping import ArrayLike, PyTree

from .._core import failure, state, tree
from .._core.constants import as_count, concrete
from .._core.derivative import steady_state
from .._core.linear import Action
from .._core.loop import repeat
from .._core.state import step_of
from ..maps._base import as_map
from ._adjoints import Implicit


def linearise(
    build: Callable[..., Any],
    parameters: PyTree,
    z: PyTree,
    *,
    depth: ArrayLike | None = None,
    rtol: float | None = None,
    throw: bool = True,
) -> lx.AbstractLinearOperator:
    """The Jacobian of the fixed point `z` of `T = build(parameters)`, as a lineax operator on the parameters.

    `J.mv(change)` is the change of the fixed point, and `J.T.mv(cotangent)` a gradient. `T` is linearised once,
    so no product solves for the fixed point again. Nothing checks that `z` is one.

    Args:
        build: Returns a map, or any function of the state, from the parameters.
        parameters: A pytree of real arrays.
        z: The fixed point. What it only carries has the change 0.
        depth: Give the Jacobian of only the last `depth` steps, as `Truncated(depth)` does. `J.T` is its exact
            transpose. Memory does not grow with the depth, which may be traced.
        rtol: Without a depth, each product is solved to this relative residual, as by `Implicit(rtol)`.
        throw: Raise if such a solve fails. With `False`, the product is NaN.

    >>> import jax.numpy as jnp, monoop as mo
    >>> build, one = lambda t: lambda z: z / 2 + t, jnp.ones(())
    >>> [round(float(mo.linearise(build, 1.0, 2.0, depth=depth).mv(one)), 3) for depth in (1, 3, None)]
    [1.0, 1.75, 2.0]
    """
    if not callable(build):
        raise TypeError(f"build must be a function from the parameters to a map, not {type(build).__name__}")
    if depth is not None and rtol is not None:
        raise ValueError("give either depth or rtol: a truncated Jacobian has no tolerance")
    parameters = tree.as_point(parameters)
    z = jax.lax.stop_gradient(state.as_state(lambda z: build(parameters)(z), z))

    def at_tolerance(parameters: PyTree) -> PyTree:
        T = as_map(build(parameters))
        return state.measured(Implicit(rtol)._finish(T, z))

    with failure.raising(throw):
        push = jax.linearize(at_tolerance, parameters)[1] if depth is None else _truncated(build, parameters, z, depth)
    return lx.FunctionLinearOperator(push, jax.eval_shape(lambda: parameters))


def _truncated(build: Callable[..., Any], parameters: PyTree, z: PyTree, depth: Any) -> Action:
    if concrete(depth):
        as_count("depth", depth)
    _, tangent = jax.linearize(lambda p, x: state.frozen(step_of(build(p)), z)(x), parameters, state.measured(z))
    # Linearising the linear map again drops the work on a part that is zero, which XLA would not.
    still, fixed = tree.zeros(parameters), tree.zeros(state.measured(z))
    _, by_parameters = jax.linearize(lambda change: tangent(change, fixed), still)
    _, by_state = jax.linearize(lambda change: tangent(still, change), fixed)

    def sum_series(gap: Action, b: PyTree) -> PyTree:
        return repeat(lambda x: tree.add(x, tree.sub(b, gap(x))), b, depth - 1)

    return lambda change: steady_state(by_state, by_parameters(change), sum_series)
