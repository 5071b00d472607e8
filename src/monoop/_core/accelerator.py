"""What an accelerator is. Each is also a solver for `optimistix.fixed_point`."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import PyTree, Scalar

from . import lengths, tree
from .linear import Action


class Move(NamedTuple):
    """One application of a map."""

    image: PyTree
    residual: PyTree  # The image minus the point.
    weighted: PyTree  # The metric applied to the residual.
    length: Scalar  # The residual's norm in that metric.

    @staticmethod
    def between(z: PyTree, image: PyTree, weigh: Action | None) -> "Move":
        residual = tree.sub(image, z)
        weighted = residual if weigh is None else weigh(residual)
        return Move(image, residual, weighted, lengths.length(residual, None if weigh is None else weighted))


class AbstractAccelerator(optx.AbstractFixedPointSolver):
    """Chooses the next point from the moves so far.

    `rtol`, `atol` and `norm` matter only under `optimistix.fixed_point`, which stops when the residual divided by
    `atol + rtol * |T(z)|` has a norm of at most 1.
    """

    rtol: float = eqx.field(default=1e-6, static=True, kw_only=True)
    atol: float = eqx.field(default=1e-8, static=True, kw_only=True)
    norm: Callable[..., Any] = eqx.field(default=optx.max_norm, static=True, kw_only=True)

    @abc.abstractmethod
    def _start(self, z: PyTree) -> PyTree:
        """The memory before any move."""

    @abc.abstractmethod
    def _propose(self, memory: PyTree, move: Move) -> tuple[PyTree, PyTree]:
        """The next point and the new memory."""

    def init(self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any) -> Any:
        return self._start(y), jnp.array(False)

    def step(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        image, aux = fn(y, args)
        move = Move.between(y, image, None)
        scaled = jax.tree.map(lambda r, v: jnp.abs(r) / (self.atol + self.rtol * jnp.abs(v)), move.residual, image)
        done = self.norm(scaled) <= 1
        proposal, memory = self._propose(state[0], move)
        return tree.where(done, image, proposal), (memory, done), aux

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        return state[1], optx.RESULTS.successful

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> Any:
        return y, aux, {}
