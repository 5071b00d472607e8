"""Two halves of the agents, as a test of each other."""

from collections.abc import Sequence

import numpy as np

from ..data.scenes._scene import Scene
from ..discrete._motion import motion_from_outflows
from ..game._game import form_of
from ..inverse._fit import Fit
from ..problem._observations import Vectors
from . import _ground, _verdict
from ._further import Trial
from ._guess import Guess
from ._scenes import Crowd

_WALKED = 0.02  # The share of the mean traffic from which a cell counts as walked.


def velocities_of(scenes: Sequence[Scene]) -> list[Vectors]:
    found = [scene.observations.velocities for scene in scenes]
    if any(each is None for each in found):
        raise ValueError("no agent is seen twice inside the window and the bounds, so there is no velocity to fit")
    return [each for each in found if each is not None]


def halve(crowds: list[Crowd]) -> list[list[Scene]]:
    """The scenes of each half of the agents. It is empty if some half shows no movement."""
    try:
        halves = [[half.scene() for half in pair] for pair in zip(*(crowd.halves() for crowd in crowds), strict=True)]
        return halves if all(_verdict.traffic_map(velocities_of(half)).any() for half in halves) else []
    except ValueError:  # The whole was accepted, so the cause is the lack of agents.
        return []


def _held_out_error(fits: Sequence[Fit], halves: list[list[Scene]], scatter: float) -> float:
    unseen = [velocities_of(half) for half in reversed(halves)]
    found = [
        fit.predict_velocities(own.times, k)
        for fit, half in zip(fits, unseen, strict=True)
        for k, own in enumerate(half)
    ]
    return _verdict.velocity_error(found, [own for half in unseen for own in half], scatter)


def _error_without_drift(fits: Sequence[Fit], halves: list[list[Scene]], scatter: float) -> float:
    """That of the velocities which diffusion alone gives the fitted densities."""

    def diffusing(fit: Fit, index: int) -> np.ndarray:
        form, grid = form_of(fit.games[index]), fit.games[index].grid
        still = np.zeros((grid.steps, grid.ndim, 2, *grid.shape))
        return motion_from_outflows(form, fit.predict(grid.times, index), still).velocity(form)

    found = [diffusing(fit, index) for fit in fits for index in range(len(fit.games))]
    return _verdict.velocity_error(found, [own for half in reversed(halves) for own in velocities_of(half)], scatter)


def chance_of(halves: list[list[Scene]], *, noisy: bool) -> float:
    """The sum of squares that no map could predict, since `noisy` agents stray."""
    return _verdict.scatter(*map(velocities_of, halves)) if noisy else 0.0


def judge(guess: Guess, fits: list[Fit], flat: list[Fit], halves: list[list[Scene]], *, noisy: bool) -> Trial:
    """Each half has its fit, and one of a constant map."""
    seen = [velocities_of(half) for half in halves]
    scatter = chance_of(halves, noisy=noisy)
    fields = [
        _verdict.mean_field([own], scene.game)
        for half in zip(seen, halves, strict=True)
        for own, scene in zip(*half, strict=True)
    ]
    traffic = [_verdict.traffic_map(half) for half in seen]
    walked = np.all([each > _WALKED * each.mean() for each in traffic], 0)
    if noisy:  # Strays pass everywhere, but a place tells of the map by the square of the crowd's speed there.
        speeds = [(own, flat[0].predict_velocities(own.times, k)) for k, own in enumerate(seen[0])]
        walked = walked * sum(np.sum(own.weights[:, None] * speed**2, (0, 1)) for own, speed in speeds)
    maps = [
        np.log(fit.mobility) if "mobility" in fit.unknown or fit.potential is None else fit.potential for fit in fits
    ]
    found = dict(
        error=_held_out_error(fits, halves, scatter),
        constant=_held_out_error(flat, halves, scatter),
        mean_field=_verdict.velocity_error(fields, [*seen[1], *seen[0]], scatter),
        agreement=_verdict.agreement(maps, walked),
    )
    # If terms explain the data, an even map is a result, and two such have nothing to agree on.
    even = guess.terms and all(_ground.spread(fit, own) <= _ground.EVEN for fit, own in zip(fits, traffic, strict=True))
    found["agreement"] = np.nan if even else found["agreement"]
    doubts = _verdict.doubts(found["error"], found["constant"], found["agreement"])
    doubts += _verdict.only_wandering(found["error"], _error_without_drift(flat, halves, scatter)) if noisy else []
    return Trial(guess, found["error"], fits, found, doubts)
