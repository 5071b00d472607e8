"""Restarts from the average, which end the slow spirals of a primal-dual method and otherwise change nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

from . import tree
from .accelerator import AbstractAccelerator, Move

_TRIAL_EVERY = 16  # A trial that fails wastes one move.
_GAIN = 0.5  # Of the residual. For less, the average's lag outweighs it.


class _Memory(NamedTuple):
    mean: PyTree
    moves: Scalar
    image: PyTree  # To return to after a trial that fails.
    length: Scalar
    on_trial: Scalar


class Averaging(AbstractAccelerator):
    def _start(self, z: PyTree) -> PyTree:
        return _Memory(tree.zeros(z), jnp.array(0), tree.zeros(z), jnp.zeros((), tree.wide(z)), jnp.array(False))

    def _propose(self, memory: PyTree, move: Move) -> tuple[PyTree, PyTree]:
        better = move.length <= _GAIN * memory.length
        image = tree.where(memory.on_trial & ~better, memory.image, move.image)
        count = jnp.where(memory.on_trial & better, 1, memory.moves + 1)
        mean = tree.axpy(1 / count.astype(move.length.dtype), tree.sub(image, memory.mean), memory.mean)
        due = count % _TRIAL_EVERY == 0
        return tree.where(due, mean, image), _Memory(mean, count, image, move.length, due)
