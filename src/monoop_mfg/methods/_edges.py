"""The stages that only a map with edges needs."""

import dataclasses

import numpy as np

from ..likelihood._trust import with_trust
from ._state import Problem, State

_MOST_REGROUPINGS = 7  # So that the rounds must end.
_SHIFTED = 0.03  # The root mean square change of the fields after which the edges are elsewhere.
_RENEWALS = 4  # Of the prior in one round. More would outrun the linearisation.


def follow_edges(state: State, problem: Problem) -> State:
    """Regroup the cells around the edges as they now are, and trust the observations there less."""
    point, basis = state.point, state.basis
    shifted = problem.distance(point.fields - basis.field(state.built)) > _SHIFTED
    if not (basis.sharp and shifted and state.regroupings < _MOST_REGROUPINGS):
        return state
    theta = basis.regrouped(state.theta, point.fields[0])
    starts = with_trust(problem.likelihood, point) if problem.correct else point.solved
    if (found := problem.evaluate(basis.field(theta), starts, point.detail, state.tol)) is None:
        return state
    changes = dict(theta=theta, point=found, curvature=np.zeros((0, 0)), coarser_loss=np.inf, rounds_at_size=0)
    return state.but(**changes, regroupings=state.regroupings + 1)


def renew_prior(state: State, problem: Problem) -> State:
    """Fit the Gaussian that stands in for an edge's prior to the linearised posterior. The coordinates turn with it."""
    for _ in range(_RENEWALS * state.basis.sharp):
        heat = state.temperature * state.inflation
        posterior = state.posterior(heat)
        mean = posterior.solve((state.curvature @ state.coordinates - state.gradient) / heat)
        theta, turn = state.basis.reweighed(state.theta, mean, posterior.root())
        state = state.but(theta=theta, curvature=turn.T @ state.curvature @ turn)
        for index, own in (kept := problem.jacobians or {}).items():
            kept[index] = dataclasses.replace(own, columns=turn.T.astype(np.float32) @ own.columns)
    return state
