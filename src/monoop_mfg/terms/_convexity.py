"""Testing that a formula is what the solver takes it for: convex, and one cost for each cell by itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._form import Form
from ._formula import Formula, slope_of

_SAMPLES = 64
_THIN, _DENSE = 1e-4, 30.0  # The densities that are tried: from this share of the mean, to this many times the peak.
_SLACK = 1e3  # In rounding units, of the costs that are subtracted.


@jax.jit
def _probe(formula: Formula, levels: Array, marks: Array) -> tuple[Array, Array, Array]:
    """Whether the cost is finite at the first level, where it is not convex, and whether cells feel each other."""
    eps = _SLACK * jnp.finfo(levels.dtype).eps

    def at(level: Array) -> tuple[Array, Array, Array]:
        density = jnp.full(marks.shape, level)
        return level, formula(density), slope_of(formula, density)

    def compare(last: tuple, level: Array) -> tuple[tuple, Array]:
        (a, low, early), (b, high, late) = last, (new := at(level))
        slack = eps * (jnp.abs(low) + jnp.abs(high) + (b - a) * jnp.abs(early) + b * jnp.abs(late))
        bent = (high - low < early * (b - a) - slack) | (high - low > late * (b - a) + slack)
        return new, jnp.any(jnp.isfinite(high) & (bent | ~jnp.isfinite(low)))

    first = at(levels[0])
    mixed = formula(jnp.where(marks, levels[0], levels[1])) - first[1]
    coupled = jnp.any(marks & (jnp.abs(mixed) > eps * jnp.abs(first[1])))
    return jnp.isfinite(first[1] + first[2]).all(), jax.lax.scan(compare, first, levels[1:])[1], coupled


def require_convex(name: str, formula: Formula, shape: tuple[int, ...], form: Form) -> None:
    """On the densities that the game may plausibly reach. `solve` fails if it meets concavity beyond them."""
    densest = min(np.max(form.totals), _DENSE * max(np.max(form.start), form.mean_density))
    densest = densest if form.most is None else min(densest, np.max(form.most))
    levels, marks = np.geomspace(_THIN * form.mean_density, densest, _SAMPLES), np.random.default_rng(0).random(shape)
    with jax.ensure_compile_time_eval():
        finite, bent, coupled = map(np.asarray, _probe(formula, levels, marks < 0.5))
    if not finite:
        raise ValueError(f"{name} must be finite for thin crowds, but is not at the density {levels[0]:.3g}")
    if coupled:
        raise ValueError(f"{name} must act entry by entry, but one cell's cost depends on the density elsewhere")
    if bent.any():
        low, high = levels[bent.argmax() :][:2]
        raise ValueError(f"{name} must be convex in the density, but is not between {low:.3g} and {high:.3g}")
