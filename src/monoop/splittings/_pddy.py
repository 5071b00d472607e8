"""PDHG in any primal-dual metric, with a forward step."""

from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from .._core import linear, spectrum, tree
from .._core.constants import largest, require_below
from ..maps._base import AbstractMap, Bounds
from ..maps._resolvent import PrimalDualResolvent
from ..metrics._base import AbstractMetric
from ..operators._base import AbstractOperator
from ..operators._kkt import as_pair
from ._steps import forward_backward_averagedness, optional


class _Blocks(AbstractMetric):
    blocks: tuple[AbstractMetric, ...]

    def mv(self, x: PyTree) -> PyTree:
        return tuple(M.mv(own) for M, own in zip(self.blocks, x, strict=True))

    def _diagonal(self, like: PyTree) -> PyTree:
        return tuple(M._diagonal(own) for M, own in zip(self.blocks, like, strict=True))


class _PDDY(AbstractMap):
    plain: tuple[PrimalDualResolvent, ...]
    B: AbstractOperator
    several: bool = eqx.field(static=True)

    def _each(self, z: PyTree) -> tuple:
        if self.several and not (isinstance(z, tuple) and len(z) == len(self.plain)):
            raise ValueError(f"the state must be a tuple of {len(self.plain)} pairs (x, phi), one for each map")
        return tuple(map(as_pair, z if self.several else (z,)))

    def _packed(self, parts: Any) -> PyTree:
        return tuple(parts) if self.several else next(iter(parts))

    def __call__(self, z: PyTree) -> PyTree:
        rows = [
            (T, x, phi, *T._ascend(x, phi))
            for T, (x, phi) in zip(self.plain, self._each(tree.as_point(z)), strict=True)
        ]
        middles = (T._moved(x, linear.apply_transpose(T.operator.K, tree.sub(new, phi))) for T, x, phi, new, _ in rows)
        forces = self.B(self._packed(middles))
        return self._packed(
            (T._descend(x, tree.add(linear.apply_transpose(T.operator.K, ahead), force)), new)
            for (T, x, _, new, ahead), force in zip(rows, forces if self.several else (forces,), strict=True)
        )

    def solution(self, z: PyTree) -> PyTree:
        return self._packed(x for x, _ in self._each(z))

    def multiplier(self, z: PyTree) -> PyTree:
        return self._packed(phi for _, phi in self._each(z))

    @property
    def metric(self) -> AbstractMetric | None:
        return _Blocks(tuple(T.block for T in self.plain)) if self.several else self.plain[0].block

    def _longest_step(self) -> Any:
        steps = [T.block._primal.diagonal for T in self.plain]
        return None if any(step is None for step in steps) else largest(steps)

    def _bounds(self) -> Bounds:
        step = self._longest_step()
        return Bounds(None if step is None else forward_backward_averagedness(step, self.B.cocoercivity))


def pddy(T: Any, B: Any, *, check: bool = True) -> AbstractMap:
    """Add the cocoercive `B` to the primal side of the PDHG map `T`, after Salim, Condat, Mishchenko and Richtárik.

    `T` is `resolvent(KKT(...), metric=PrimalDualMetric(...))`. Unlike `condat_vu` it keeps its steps, if the primal one
    is below `2 * cocoercivity`. `T` may be a tuple of such maps: `B` then couples them, and the state is a tuple too.

    >>> import jax.numpy as jnp, monoop as mo, monoop.functions as F
    >>> K = jnp.ones((1, 2))  # Minimise |x - (1, -1)|² / 2 over x >= 0 with x_0 + x_1 = 3.
    >>> T = mo.resolvent(mo.KKT(F.Box(0.0), K, 3.0), metric=mo.PrimalDualMetric(K, 1.0, 0.49))
    >>> T = mo.pddy(T, F.Translated(F.SquaredL2Norm(), jnp.array([1.0, -1.0])))
    >>> T.solution(mo.fixed_point(T, (jnp.zeros(2), jnp.zeros(1))).value).round(3).tolist()
    [2.5, 0.5]
    """
    plain = tuple(T) if (several := isinstance(T, tuple | list)) else (T,)
    if not plain or not all(isinstance(each, PrimalDualResolvent) and each.step is None for each in plain):
        raise TypeError("T must be resolvent(KKT(f, K, b), metric=PrimalDualMetric(K, ...)), or a tuple of such maps")
    found = _PDDY(plain, B := optional(B, "B"), several)
    if check and (step := found._longest_step()) is not None:
        with spectrum.without_margin():
            beta = B.cocoercivity
        if beta is not None:
            require_below("primal_step < 2 * cocoercivity", step, 2 * beta, "Shorten primal_step.")
    return found
