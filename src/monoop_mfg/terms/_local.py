"""Any convex running cost of the density."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._base import AbstractTerm
from ._formula import as_function
from ._parameters import declared


class Local(AbstractTerm):
    """The crowd pays `function(density)` for each unit of volume and of time, so an agent pays its derivative.

    The function is written in JAX and is convex. It may have kinks, and may be infinite above some density.
    Gradients reach whatever it holds or closes over. If it is an equinox module, a fit seeks its floating fields
    as `"local.field"`, or all of them as `"local"`.

    Attributes:
        function: From one density to its cost. It may also take whole arrays, as it must if it holds a map.

    >>> import numpy as np, monoop_mfg as mfg
    >>> pressure = mfg.terms.Local(lambda density: 0.01 * density**3)
    >>> len(mfg.Game(mfg.Grid((8,), steps=4), np.arange(8.0), terms=[pressure]).terms)
    1
    """

    function: Callable[..., Any] = declared(named=False)

    def __init__(self, function: Any) -> None:
        if not callable(function):
            raise TypeError(f"Local takes a function of the density or a module, not {type(function).__name__}")
        self.function = as_function(function)

    def running_cost(self, density: Float[Array, "steps *shape"]) -> Any:
        def function(density: Array) -> Any:
            if (cost := self.function(density)) is None:
                raise TypeError("Local's function must return the cost, but returns None")
            return cost

        whole = jnp.shape(eqx.filter_eval_shape(function, density.ravel()[0]))
        return function(density) if whole else jnp.vectorize(function)(density)
