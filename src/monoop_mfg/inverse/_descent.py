"""The paper's Algorithm 1."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, PyTree, Scalar

import monoop as mo

from ..discrete._continuity import cold_start
from ..forward._maps import Detail, Matched, choose_detail, pdhg
from ..problem._checks import as_count
from ..problem._game import Game
from ..problem._units import Units, longest_side
from ._instances import Instance
from ._method import AbstractMethod, Outcome, Report, table
from ._models import AbstractMap, bind, fitted_model


@functools.cache  # One object for each budget, so that a second fit finds the compiled update.
def _paper_optimiser(outer_steps: int) -> optax.GradientTransformation:
    schedule = optax.cosine_decay_schedule(1e-2, outer_steps, 0.1)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b1=0.5))


def _units(game: Game) -> Units:
    """Units that leave the paper's problems as they are."""
    return Units(game, jnp.asarray((longest_side(game.grid) / game.grid.horizon) ** 2))


@eqx.filter_jit
def _start(game: Game) -> PyTree:
    return cold_start(_units(game).plain_game())


def _loss(bound: AbstractMap, instance: Instance, z: PyTree, solver: tuple) -> tuple[Scalar, PyTree]:
    """One instance's summed misfit, and its new warm state."""
    adjoint, steps, detail, newton_steps = solver
    units = _units(instance.game)
    mobility = bound() / units.mobility
    mobility = jnp.where(mobility > 0, mobility, jnp.nan)
    if detail == Detail.NOTHING:
        T = pdhg(units.plain_game(), mobility, newton_steps=newton_steps)
    else:
        T = Matched(units.plain_game(), mobility, detail, newton_steps)(z, jnp.asarray(0.1))
    z = mo.iterate(T, z, steps, adjoint=adjoint)
    return instance.loss(instance.predict(z[0].density * units.density)), z


_gradient = eqx.filter_jit(eqx.filter_value_and_grad(_loss, has_aux=True))


@eqx.filter_jit
def _update(bound: AbstractMap, moments: PyTree, total: PyTree, count: ArrayLike, optimiser: Any) -> tuple[Any, PyTree]:
    gradient = jax.tree.map(lambda leaf: leaf / count, total)
    change, moments = optimiser.update(gradient, moments, eqx.filter(bound, eqx.is_inexact_array))
    return eqx.apply_updates(bound, change), moments


@eqx.filter_jit
def _search_update(
    bound: AbstractMap, moments: PyTree, batch: list, solver: tuple, optimiser: Any
) -> tuple[Any, PyTree]:
    """An update by an optimiser that evaluates the loss itself, as a line search does."""
    parameters, rest = eqx.partition(bound, eqx.is_inexact_array)
    count = sum(instance.mask.sum() for instance, _ in batch)

    def loss(parameters: PyTree) -> Scalar:
        moved = eqx.combine(parameters, rest)
        return jnp.stack([_loss(moved, instance, z, solver)[0] for instance, z in batch]).sum() / count

    value, gradient = jax.value_and_grad(loss)(parameters)
    change, moments = optimiser.update(gradient, moments, parameters, value=value, grad=gradient, value_fn=loss)
    return eqx.apply_updates(bound, change), moments


@eqx.filter_jit
def _evaluate(bound: AbstractMap) -> Array:
    return bound()


class Descent(AbstractMethod):
    """The paper's training loop: a fixed number of warm-started solver steps, a gradient, an optimiser update.

    The defaults are the published protocol. The fit counts as converged if the loss has levelled off.

    Attributes:
        adjoint: How the solver steps are differentiated.
        outer_steps: The number of updates.
        inner_steps: The solver steps in each.
        optimiser: Any optax optimiser. By default Adam with `b1=0.5`, gradients clipped to norm 1, and a rate
            that falls from 0.01 to 0.001 along a cosine.
        batch_size: How many instances each update draws. By default all.
        metric: As in `solve`.
        newton_steps: As in `solve`.
        patience: The fit has diverged once the loss has exceeded its first value for this many updates in a row.
    """

    adjoint: mo.AbstractAdjoint = eqx.field(default_factory=lambda: mo.Truncated(10))
    outer_steps: int = 500
    inner_steps: int = eqx.field(default=100, kw_only=True)
    optimiser: Any = eqx.field(default=None, kw_only=True)
    batch_size: int | None = eqx.field(default=None, kw_only=True)
    metric: str = eqx.field(default="scalar", kw_only=True)
    newton_steps: int | None = eqx.field(default=None, kw_only=True)
    patience: int = eqx.field(default=100, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.adjoint, mo.AbstractAdjoint):
            raise TypeError(f"adjoint must be an instance such as monoop.Truncated(10), not {self.adjoint!r}")
        for name in ("outer_steps", "inner_steps", "batch_size", "newton_steps", "patience"):
            if getattr(self, name) is not None or name not in ("batch_size", "newton_steps"):
                as_count(name, getattr(self, name))
        if isinstance(self.adjoint, mo.Truncated) and self.adjoint.depth > self.inner_steps:
            raise ValueError(
                f"adjoint depth {self.adjoint.depth} is beyond the budget of inner_steps = {self.inner_steps}"
            )
        if self.optimiser is not None and not isinstance(self.optimiser, optax.GradientTransformation):
            raise TypeError(f"optimiser must be an optax optimiser such as optax.adam(0.01), not {self.optimiser!r}")
        choose_detail(self.metric, [])

    @property
    def _total_steps(self) -> int | None:
        return self.outer_steps

    def _run(self, games: list[Game], instances: list[Instance], model: Any, seed: int, report: Report) -> Outcome:
        if self.batch_size is not None and self.batch_size > len(games):
            raise ValueError(f"batch_size is {self.batch_size}, but there are only {len(games)} instances")
        optimiser = self.optimiser or _paper_optimiser(self.outer_steps)
        solver = self.adjoint, int(self.inner_steps), choose_detail(self.metric, games), self.newton_steps
        bound = best = final = bind(model, games, seed)
        moments = jax.tree.map(_strong, optimiser.init(eqx.filter(bound, eqx.is_inexact_array)))
        searches = _needs_loss(optimiser, bound, moments)
        states, counts = [_start(i.game) for i in instances], np.array([np.asarray(i.mask).sum() for i in instances])
        random, first = np.random.default_rng(seed), np.full(len(games), np.nan)
        losses, above, trouble = [], 0, ""
        # One pass more than there are updates, so that the final iterate has a loss too.
        for step in range(self.outer_steps + 1):
            batch = np.sort(random.choice(len(games), self.batch_size or len(games), replace=False))
            total, sums = None, []
            for index in batch:
                (value, states[index]), part = _gradient(bound, instances[index], states[index], solver)
                total = part if total is None else _accumulate(total, part)
                sums.append(float(value))
            if not np.isfinite(sum(sums)):
                trouble = f"the loss is not finite at step {step}"
                break
            first[batch] = np.where(np.isnan(first[batch]), sums, first[batch])
            loss = sum(sums) / counts[batch].sum()
            best, final = bound if loss < min(losses, default=np.inf) else best, bound
            losses.append(loss)
            above = above + 1 if sum(sums) > first[batch].sum() else 0
            if above >= self.patience or (above and step == self.outer_steps):
                trouble = f"the loss rose from {losses[0]:.3g} to {loss:.3g} by step {step}"
                break
            if step < self.outer_steps:
                if searches:
                    pairs = [(instances[index], states[index]) for index in batch]
                    bound, moments = _search_update(bound, moments, pairs, solver, optimiser)
                else:
                    bound, moments = _update(bound, moments, total, np.asarray(counts[batch].sum()), optimiser)
                report(loss)
        converged, message = _verdict(losses, trouble)
        kept = best if trouble else final
        mobility, last, least = (np.asarray(_evaluate(b)) for b in (kept, final, best))
        history = table([(loss,) for loss in losses], loss=float)
        return Outcome(mobility, last, least, converged, message, history, fitted_model(kept))


@eqx.filter_jit
def _accumulate(total: PyTree, part: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, total, part)


def _strong(leaf: Any) -> Any:
    """Drop a weak type, which the first update would change and so force a second compilation."""
    return leaf.astype(leaf.dtype) if isinstance(leaf, jax.Array) and eqx.is_inexact_array(leaf) else leaf


def _needs_loss(optimiser: Any, bound: AbstractMap, moments: PyTree) -> bool:
    parameters = eqx.filter(bound, eqx.is_inexact_array)
    try:
        eqx.filter_eval_shape(optimiser.update, parameters, moments, parameters)
    except TypeError as error:
        if "missing" not in str(error):
            raise
        return True
    return False


def _verdict(losses: list[float], trouble: str) -> tuple[bool, str]:
    if trouble:
        advice = "Use a deeper or adaptive adjoint, more inner_steps, a lower rate, or the default method."
        return False, f"diverged: {trouble}. The best iterate is kept. {advice}"
    tenth = max(len(losses) // 10, 10)
    if len(losses) > 2 * tenth:
        earlier, later = np.median(losses[-2 * tenth : -tenth]), np.median(losses[-tenth:])
        if abs(earlier - later) <= 0.005 * (losses[0] - later):
            return True, f"the loss levelled off within {len(losses) - 1} steps"
    return False, f"the loss had not levelled off after {len(losses) - 1} steps: raise outer_steps"
