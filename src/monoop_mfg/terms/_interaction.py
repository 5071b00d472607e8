"""A cost of the others' density, near and far."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..problem._checks import concrete
from ..problem._grid import Grid
from ._base import AbstractTerm
from ._form import Form
from ._formula import NOT_JAX, Formula, as_function
from ._kernels import SLIGHT, convolved, extreme_eigenvalues
from ._parameters import declared


def _offsets(grid: Grid, side: int) -> np.ndarray:
    """From each cell to any other, by the shorter way. Half round a circle, that is the way to this `side`."""
    axes = []
    for n, h, wraps in zip(grid.shape, grid.spacing, grid.periodic, strict=True):
        cells = np.arange(1 - n, n)
        axes.append(h * (side * ((side * cells + n // 2) % n - n // 2) if wraps else cells))
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


class Interaction(AbstractTerm):
    """An agent at `x` pays the integral of `kernel(x - y) * density(y)` for each unit of time.

    The kernel sees through walls, and takes the shorter way round a periodic side. Gradients reach whatever it holds
    or closes over. If it is an equinox module, a fit seeks its floating fields as `"interaction.field"`.

    Attributes:
        kernel: A JAX function from an offset of shape `(ndim,)` to a finite number.
        check: Whether a kernel that is not monotone, such as one that draws a crowd into clumps, is refused.
            With one, there may be several equilibria, and a solve may fail.

    >>> import jax.numpy as jnp, numpy as np, monoop_mfg as mfg
    >>> aversion = mfg.terms.Interaction(lambda offset: 0.1 * jnp.exp(-jnp.sum(offset**2) / 0.02))
    >>> len(mfg.Game(mfg.Grid((8,), steps=4), np.arange(8.0), terms=[aversion]).terms)
    1
    """

    kernel: Callable[..., Any] = declared(named=False)
    check: bool = eqx.field(static=True, default=True)

    _advice: ClassVar[str] = "A kernel that is not monotone, or far from even, may keep the iteration circling."

    def __init__(self, kernel: Any, *, check: bool = True) -> None:
        if not callable(kernel):
            raise TypeError(f"Interaction takes a function of the offset or a module, not {type(kernel).__name__}")
        self.kernel, self.check = as_function(kernel), bool(check)

    def _at(self, offset: Any) -> Any:
        try:
            found = self.kernel(offset)
        except NOT_JAX as error:
            advice = "Use jax.numpy, and jnp.where for a branch."
            raise TypeError(f"Interaction's kernel is not written in JAX. {advice}") from error
        if found is None or jnp.size(found) != 1 or jnp.iscomplexobj(found):
            shown = None if found is None else jax.typeof(jnp.asarray(found))
            raise ValueError(f"Interaction's kernel must return one real number for an offset, not {shown}")
        return jnp.reshape(found, ()).astype(offset.dtype)

    def _adds(self, grid: Grid) -> Form:
        offsets = np.stack([_offsets(grid, side) for side in (1, -1)[: 1 + any(grid.periodic)]])
        with jax.ensure_compile_time_eval():  # So that it can be checked under a caller's `jit` too.
            values = jax.vmap(self._at)(jnp.asarray(offsets.reshape(-1, grid.ndim)))
        values = np.asarray(values) if concrete(values) else values
        return Form(grid, kernel=values.reshape(offsets.shape[:-1]).mean(0) * grid.cell_volume)

    def _code(self, grid: Grid) -> tuple[Formula, ...]:
        found = Formula.trace("Interaction", lambda term, at: jnp.full_like(at, term._at(at)), self, (grid.ndim,))
        return () if found is None else (found,)

    def _check(self, whole: Form) -> None:
        if not concrete(table := self._adds(grid := whole.grid).kernel):
            return
        if (bad := ~np.isfinite(table)).any():
            offset = _offsets(grid, 1)[*np.argwhere(bad)[0]].tolist()
            raise ValueError(
                f"Interaction's kernel must be finite, but is {table[bad][0]} at the offset {offset}. Soften a pole "
                "over about a cell, as 1 / sqrt(|offset|² + h²) does."
            )
        if self.check and concrete(whole.closed):
            least, largest = extreme_eigenvalues([whole._replace(kernel=table)])
            if least < -SLIGHT * largest:
                raise ValueError(
                    "Interaction's kernel is not monotone: some change of the density lowers the cost where it adds "
                    f"mass (an eigenvalue is {least:.3g}, beside a largest size of {largest:.3g}), so there may be "
                    "several equilibria. A repulsive Gaussian or exponential is monotone, and a top hat is not. "
                    + "Where mass may change, adding mass everywhere counts too. " * whole.open
                    + "Interaction(kernel, check=False) runs it anyway."
                )

    def _prices(self, grid: Grid, density: float) -> np.ndarray:
        """Amid a crowd that is packed towards one corner."""
        crowd = np.prod(
            [3 * (1 - (k + 0.5) / n) ** 2 for k, n in zip(np.indices(grid.shape), grid.shape, strict=True)], 0
        )
        price = convolved(np.asarray(self._adds(grid).kernel), density * crowd) * grid.horizon
        return np.stack([price] * grid.steps + [0 * price])

    def _pull(self, whole: Form) -> float:
        return float(self._prices(whole.grid, float(whole.mean_density))[0].std())
