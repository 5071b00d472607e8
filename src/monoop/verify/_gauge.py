"""The norm of a power of a piecewise linear, positively homogeneous map."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core import tree
from ..metrics._base import AbstractMetric
from ._search import generator

_ROUNDS, _BASIS = 4, 40


class Gauge:
    """Maximises `|R^depth h| / |h|` in `metric`. `pieces` says that `R` is not linear.

    Half the gradient of `|R^depth h|²` is the Gram matrix of the piece that holds `h`, times `h`. So a subspace that
    grows by these gradients is Lanczos's if `R` is linear, and otherwise still contains good candidates.

    Attributes:
        step: `R` on flat vectors, compiled.
        weigh: Likewise the metric.
    """

    def __init__(self, R: Any, metric: AbstractMetric, like: PyTree, *, pieces: bool) -> None:
        _, unravel = tree.ravel(like)

        def flat(action: Callable[[PyTree], PyTree]) -> Callable[[Array], Array]:
            return lambda v: tree.ravel(action(unravel(v)))[0]

        self.step, self.weigh, self._unweigh = (jax.jit(flat(action)) for action in (R, metric.mv, metric.solve))
        self._pull, self._like, self._pieces = jax.jit(lambda h, g: jax.vjp(flat(R), h)[1](g)[0]), like, pieces

    def _gram(self, h: np.ndarray, depth: int) -> tuple[float, np.ndarray]:
        path = [jnp.asarray(h, tree.dtype(self._like))]
        for _ in range(depth):
            path.append(self.step(path[-1]))
        g = self.weigh(path[-1])
        square = float(g @ path[-1])
        for point in reversed(path[:-1]):
            g = self._pull(point, g)
        return square, np.asarray(self._unweigh(g), float)

    def _unit(self, h: np.ndarray) -> np.ndarray:
        return h / np.sqrt(h @ np.asarray(self.weigh(h), float))

    def _lanczos(self, h: np.ndarray, depth: int) -> np.ndarray:
        basis, images, rounding = [h], [], tree.epsilon(self._like) ** 0.6
        while True:
            images.append(self._gram(basis[-1], depth)[1])
            rows, new = np.array(basis), images[-1]
            for _ in range(2):
                new = new - rows.T @ (rows @ np.asarray(self.weigh(new), float))
            if len(basis) == _BASIS or np.linalg.norm(new) <= rounding * np.linalg.norm(images[-1]):
                small = rows @ np.array([self.weigh(image) for image in images], float).T
                return self._unit(rows.T @ np.linalg.eigh(small + small.T)[1][:, -1])
            basis.append(self._unit(new))

    def largest(self, depth: int, key: Any) -> float:
        h, best = self._unit(generator(key).normal(size=tree.size(self._like))), 0.0
        for _ in range(_ROUNDS):
            before, h = best, self._lanczos(h, depth)
            # Of a direction and its opposite only one may lie in the best piece. Power steps never lose ground.
            square, h = max(((self._gram(sign * h, depth)[0], sign * h) for sign in (1, -1)), key=lambda pair: pair[0])
            for _ in range(_BASIS // 2 if self._pieces and square > 0 else 0):
                h = self._unit(self._gram(h, depth)[1])
            best = max(best, self._gram(h, depth)[0])
            if best - before <= 1e-10:
                break
        return best**0.5
