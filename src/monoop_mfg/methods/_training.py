"""The paper's Algorithm 1."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, PyTree, Scalar

import monoop as mo

from ..compiled._programs import program
from ..discrete._continuity import cold_start
from ..forward._company import Scaling, flow_of, whole
from ..forward._detail import Detail, choose_detail
from ..forward._maps import pdhg
from ..game._game import form_of
from ..game._units import Units
from ..likelihood._instances import Instance
from ..problem._grid import longest_side
from ..storage._checkpoint import Arrays, flatten, gather_states, scatter_states, unflatten
from ..terms._form import Form
from ..unknowns._models import Parameters, first_parameters, fitted_coefficients, fitted_model
from ._method import Outcome, Task, table


@functools.cache  # One object for each budget, so that a second fit finds the compiled update.
def _paper_optimiser(outer_steps: int) -> optax.GradientTransformation:
    schedule = optax.cosine_decay_schedule(1e-2, outer_steps, 0.1)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b1=0.5))


def _units(form: Form) -> Units:
    """Units that leave the paper's problems as they are."""
    return Units(form, jnp.asarray((longest_side(form.grid) / form.grid.horizon) ** 2), level=0.0)


@program()
def _start(instance: Instance) -> PyTree:
    return whole([cold_start(_units(form_of(game)).plain()) for game in instance.posing.games(instance.game)])


def _loss(bound: Parameters, instance: Instance, rows: ArrayLike, z: PyTree, solver: tuple) -> tuple[Scalar, PyTree]:
    """One instance's summed misfit, and its new warm state."""
    adjoint, steps, detail, newton_steps = solver
    company = instance.posing.company(instance.game, bound()[rows])
    company = dataclasses.replace(company, mobilities=tuple(jnp.where(c > 0, c, jnp.nan) for c in company.mobilities))
    form, units = company.forms[0], Scaling(tuple(map(_units, company.forms)))
    if detail == Detail.NOTHING:
        T = pdhg(units.each[0].plain(), company.mobilities[0] / units.each[0].mobility, newton_steps=newton_steps)
    else:
        T = company.solver(units, detail, newton_steps)(z, jnp.asarray(0.1))
    z = mo.iterate(T, z, steps, adjoint=adjoint)
    return instance.loss(instance.predict(form, instance.motion(form, flow_of(units.physical(z))))), z


@program()
def _gradient(*arguments: Any) -> Any:
    return eqx.filter_value_and_grad(_loss, has_aux=True)(*arguments)


@program()
def _update(bound: Parameters, moments: PyTree, total: PyTree, count: ArrayLike, optimiser: Any) -> tuple[Any, PyTree]:
    parameters = eqx.filter(bound, eqx.is_inexact_array)
    gradient = jax.tree.structure(parameters).unflatten([leaf / count for leaf in total])
    change, moments = optimiser.update(gradient, moments, parameters)
    return eqx.apply_updates(bound, change), moments


@program()
def _search_update(
    bound: Parameters, moments: PyTree, batch: list[tuple[Instance, Any, PyTree]], solver: tuple, optimiser: Any
) -> tuple[Any, PyTree]:
    """An update by an optimiser that evaluates the loss itself, as a line search does."""
    parameters, rest = eqx.partition(bound, eqx.is_inexact_array)
    count = sum(instance.entries for instance, *_ in batch)

    def loss(parameters: PyTree) -> Scalar:
        moved = eqx.combine(parameters, rest)
        return jnp.stack([_loss(moved, *each, solver)[0] for each in batch]).sum() / count

    value, gradient = jax.value_and_grad(loss)(parameters)
    change, moments = optimiser.update(gradient, moments, parameters, value=value, grad=gradient, value_fn=loss)
    return eqx.apply_updates(bound, change), moments


@program()
def _evaluate(bound: Parameters) -> Array:
    return bound()


class Training:
    """The state of one fit."""

    def __init__(self, method: Any, task: Task) -> None:
        self.method, self.task, self.likelihood = method, task, task.likelihood
        games, instances, devices = task.likelihood.games, task.likelihood.instances, task.likelihood.devices
        self.optimiser = method.optimiser or _paper_optimiser(method.outer_steps)
        self.solver = (
            method.adjoint,
            int(method.inner_steps),
            max(choose_detail(method.metric, form_of(game)) for game in games),
            method.newton_steps,
        )
        self.bound = self.best = self.final = first_parameters(
            task.model, games[0].grid, task.likelihood.unknowns, task.seed
        )
        self.moments = jax.tree.map(_strong, self.optimiser.init(eqx.filter(self.bound, eqx.is_inexact_array)))
        self.searches = _needs_loss(self.optimiser, self.bound, self.moments)
        if self.searches and not devices.alone:
            raise ValueError("an optimiser with a line search cannot use a mesh: choose another, or the default method")
        self.counts = np.array([int(instance.entries) for instance in instances])
        self.first, self.losses, self.above = np.full(len(games), np.nan), [], 0
        self.random = np.random.default_rng(task.seed)
        if state := task.checkpoint.load():
            self.restore(state)
        else:
            self.states = list(map(self.cold_start, range(len(games))))

    def cold_start(self, index: int) -> PyTree:
        with (devices := self.likelihood.devices).using(index):
            return _start(self.likelihood.instances[index]) if devices.holds(index) else None

    def store(self) -> Arrays:
        progress = {"first": self.first, "losses": self.losses, "above": self.above}
        trained = flatten("trained", (self.bound, self.best, self.final, self.moments))
        return progress | trained | gather_states(self.likelihood.devices, self.states)

    def restore(self, state: Arrays) -> None:
        self.first, self.losses, self.above = state["first"].copy(), state["losses"].tolist(), int(state["above"])
        like = self.bound, self.best, self.final, self.moments
        self.bound, self.best, self.final, self.moments = unflatten("trained", state, like)
        shapes = [eqx.filter_eval_shape(_start, instance) for instance in self.likelihood.instances]
        self.states = scatter_states(self.likelihood.devices, state, shapes)
        for _ in self.losses:
            self.draw()

    def draw(self) -> np.ndarray:
        return np.sort(self.random.choice(len(self.first), self.method.batch_size or len(self.first), replace=False))

    def inputs(self, index: Any) -> tuple[Instance, np.ndarray, PyTree]:
        return (
            self.likelihood.instances[index],
            np.flatnonzero(self.likelihood.unknowns.rows(int(index))),
            self.states[index],
        )

    def work(self, index: int) -> list:
        (value, self.states[index]), part = _gradient(self.bound, *self.inputs(index), self.solver)
        return [value, *jax.tree.leaves(part)]

    def step(self, step: int) -> str:
        """Take the loss of one batch and, unless this is the last pass, update. Return the trouble, if any."""
        batch = self.draw()
        results = self.likelihood.devices.map(self.work, batch)
        sums, count = [float(result[0]) for result in results], self.counts[batch].sum()
        if not np.isfinite(sum(sums)):
            return f"the loss is not finite at step {step}"
        self.first[batch] = np.where(np.isnan(self.first[batch]), sums, self.first[batch])
        loss, last = sum(sums) / count, step == self.method.outer_steps
        self.best, self.final = self.bound if loss < min(self.losses, default=np.inf) else self.best, self.bound
        self.losses.append(loss)
        self.above = self.above + 1 if sum(sums) > self.first[batch].sum() else 0
        if self.above >= self.method.patience or (self.above and last):
            return f"the loss rose from {self.first[batch].sum() / count:.3g} to {loss:.3g} by step {step}"
        if last:
            return ""
        if self.searches:
            inputs = list(map(self.inputs, batch))
            self.bound, self.moments = _search_update(self.bound, self.moments, inputs, self.solver, self.optimiser)
        else:
            total = functools.reduce(_accumulate, [result[1:] for result in results])
            self.bound, self.moments = _update(self.bound, self.moments, total, np.asarray(count), self.optimiser)
        self.task.progress.step(step + 1, loss)
        return ""

    def run(self) -> Outcome:
        trouble = ""
        self.task.progress.doing("compiling, then descending")
        # One pass more than there are updates, so that the final iterate has a loss too.
        for step in range(len(self.losses), self.method.outer_steps + 1):
            self.task.checkpoint.offer(self.store)
            if trouble := self.step(step):
                break
        kept = self.best if trouble else self.final
        fields, final, best = (np.asarray(_evaluate(bound)) for bound in (kept, self.final, self.best))
        history = table([(loss,) for loss in self.losses], loss=float)
        models = fitted_model(kept.mobility), fitted_coefficients(kept.mobility)
        return Outcome(fields, final, best, *_verdict(self.losses, trouble), history, *models)


def trial_run(optimiser: Any) -> np.ndarray:
    """Where three steps take a small problem: a fingerprint of an optimiser, whose settings cannot be read."""
    optimiser, x = optax.with_extra_args_support(optimiser), jnp.array([1.0, -30.0])
    moments = optimiser.init(x)

    def loss(x: Array) -> Scalar:
        return jnp.sum(jnp.logaddexp(x, -2 * x))

    for _ in range(3):
        slope = jax.grad(loss)(x)
        change, moments = optimiser.update(slope, moments, x, value=loss(x), grad=slope, value_fn=loss)
        x = x + change
    return np.asarray(x)


@program()
def _accumulate(total: PyTree, part: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, total, part)


def _strong(leaf: Any) -> Any:
    """Drop a weak type, which the first update would change and so force a second compilation."""
    return leaf.astype(leaf.dtype) if isinstance(leaf, jax.Array) and eqx.is_inexact_array(leaf) else leaf


def _needs_loss(optimiser: Any, bound: Parameters, moments: PyTree) -> bool:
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
