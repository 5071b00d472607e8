"""`invert`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..compiled._sharding import require_slabs
from ..discrete._moments import locate
from ..game._game import Game
from ..likelihood._channels import without_repeats
from ..likelihood._devices import Devices, without_mesh
from ..likelihood._instances import Instance, pair_up
from ..likelihood._likelihood import Likelihood
from ..methods._gauss_newton import GaussNewton
from ..methods._method import AbstractMethod, Outcome, Task
from ..methods._progress import reporting
from ..problem._checks import as_count
from ..problem._grid import state_bytes
from ..problem._limits import require_memory
from ..problem._observations import Observations, numbers
from ..storage._checkpoint import Checkpoint, signature_of
from ..storage._terms import sample_of
from ..unknowns._ambiguity import untold
from ..unknowns._asked import Unknown
from ..unknowns._ends import ENDS
from ..unknowns._layers import PREFIX, LinearMobility
from ..unknowns._models import CosineMobility, PiecewiseMobility
from ..unknowns._spread import Spread
from ..unknowns._unknowns import Unknowns, make_unknowns
from ._fit import Fit, estimated

CANDIDATES = "congestion", "diffusion", "potential"  # The terms that a film may need, and a study tries.


def _held(unknowns: Unknowns, model: Any) -> list[str]:
    """What the fit fixed, since no data could tell it."""
    levels = dict.fromkeys(b.sought.name for b in unknowns.blocks if b.centred and b.key != "mobility")
    found = [f"The level of {' and of '.join(levels)} moves nobody, so it is held."] * bool(levels)
    if not unknowns.floating:
        return found
    fixed = isinstance(model, CosineMobility | PiecewiseMobility | LinearMobility)
    held = f"Its geometric mean is fixed at {unknowns.mobility:.3g}" if fixed else "The model sets it"
    held += ", and every cost that was sought is relative to that." if len(unknowns.names) > 1 else "."
    return ["Only ratios are known, since no known cost of the game sets the scale of the mobility.", held, *found]


def _doubts(outcome: Outcome) -> tuple[str, ...]:
    several = len(outcome.verdicts) > 1
    return tuple(f"in game {k} " * several + doubt for k, own in enumerate(outcome.verdicts) for doubt in own.doubts)


def _ending(outcome: Outcome, unknowns: Unknowns) -> str:
    """How the fit ended, and what limits the map or else why the game does not fit."""
    if not (doubts := _doubts(outcome)):
        return f"{outcome.message}. {outcome.limit}" if outcome.limit else outcome.message
    lacking = [name for name in CANDIDATES if name not in unknowns.names]
    causes = [f"{', '.join(lacking)} (study_snapshots tries these)"] * bool(lacking)
    causes += ["the right ends"] * (len(unknowns.filmed(0)) < len(ENDS))
    causes += ["order 2" if unknowns.games[0].grid.order == 1 else "a finer grid", "a drift"]
    advice = f"What may be missing: {'; '.join(causes)}."
    return f"{outcome.message.removesuffix('.')}. THE GAME DOES NOT FIT: {'; '.join(doubts)}. {advice}"


def _misfit_sample(instance: Instance) -> Any:
    """What a misfit gives at gaps of many sizes: a fingerprint, since a function's text cannot be compared."""
    if (channel := instance.channels.get("densities")) is None:
        return None
    observed = np.asarray(channel.observed)
    gaps = np.mean(instance.game.initial) * np.resize(np.geomspace(1e-4, 10, 7), observed.shape)
    return np.nansum(np.asarray(channel.misfit(*jax.numpy.array([np.abs(observed) + gaps, observed]))))


def _scatter(games: list[Game], seen: list[Observations], outcome: Outcome) -> float | None:
    """That of snapshots which were not fitted, about the prediction."""
    each = zip(games, seen, outcome.predictions, strict=False)  # Descent predicts nothing.
    gaps = [(locate(game.grid, own.times).of(found[0]) - own.densities)[own.mask] for game, own, found in each]
    return float(np.sqrt(np.mean(np.concatenate(gaps) ** 2))) if any(map(len, gaps)) else None


def invert(
    game: Any,
    observations: Any,
    *,
    unknown: Any = "mobility",
    mobility: Any = None,
    model: Any = None,
    method: Any = None,
    misfit: Callable[..., Any] | None = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: Any = None,
    mesh: Any = None,
) -> Fit:
    """Recover the mobility under which `game` reproduces `observations`. It computes in float64.

    A fit that did not converge, or whose game does not fit the data, warns and says why in `fit.message`.

    Args:
        game: A `Game`, or a list of games that share one map.
        observations: An `Observations`, or one for each game.
        unknown: What to seek, or a list: `"mobility"`, any keyword of `Game` but the walls, or a parameter of one of
            its terms, such as `"final_cost"`. An `Unknown` also sets its prior, and whether the games share it.
            The search starts from the game's own value, but ignores that of the potential, congestion and diffusion.
        mobility: The known map, if it is not among `unknown`.
        model: How the mobility is parameterised: `CosineMobility()` by default, `PiecewiseMobility()`,
            `LinearMobility(layers)`, `NeuralMobility()`,
            or any equinox module that maps a point of shape `(ndim,)` to a positive mobility.
        method: `GaussNewton()` by default, or `Descent()`.
        misfit: A JAX function `misfit(predicted, observed)` that returns one loss for each density. By default the
            squared difference relative to the mean density, and for counts that of the square roots.
        seed: For a network's first weights and the order of mini-batches.
        progress: Say what the fit is doing: by a bar in a terminal or notebook, and else by plain lines on stderr.
        checkpoint: A file in which to keep the state. If it exists, the fit resumes from it.
        mesh: A `jax.sharding.Mesh` over whose devices the games are spread. Along its axis `"space"`, if it has one,
            each game is split into slabs.
    """
    games, seen = pair_up(game, observations)
    model, method = CosineMobility() if model is None else model, GaussNewton() if method is None else method
    if not isinstance(method, AbstractMethod):
        raise TypeError(f"method must be an instance of GaussNewton or Descent, not {method!r}")
    with without_mesh():
        unknowns = make_unknowns(games, unknown, mobility, seen if method._has_priors else ())
        seed, devices = as_count("seed", seed, 0), Devices(mesh)
    require_slabs(games[0].grid, devices.slabs)
    if jax.default_backend() == "cpu":
        held = [(devices.share(index), game.grid) for index, game in enumerate(games)]
        needed = max(share * method._workspace(grid) for share, grid in held)
        needed += 3 * sum(share * state_bytes(grid) for share, grid in held)
        require_memory("this fit", needed, "use fewer cells, steps or instances")
    with without_mesh(), reporting(method._total_steps, shown=progress and devices.leads) as report:
        fitted = seen if misfit is not None or method._speaks_of_densities else list(map(without_repeats, seen))
        likelihood = Likelihood.of(unknowns, fitted, misfit, devices)

        def signature() -> dict[str, np.ndarray]:
            data = list(map(numbers, seen))
            parts = {"game": games, "observations": data, "unknown": unknowns.names, "mobility": mobility}
            parts |= {
                "model": model,
                "method": method._signature(),
                "seed": seed,
                "misfit": _misfit_sample(likelihood.instances[0]),
                "costs": [[sample_of(term, game) for term in game.terms] for game in games],
                "choices": {b.key: b.asked for b in unknowns.blocks if b.asked != Unknown(b.asked.name)},
            }
            return {key: value for name, part in parts.items() for key, value in signature_of(name, part).items()}

        outcome = method._run(
            Task(likelihood, fitted, misfit, model, seed, Checkpoint(checkpoint, signature, devices), report)
        )
    doubts, said = _doubts(outcome), _ending(outcome, unknowns)
    if doubts or not outcome.converged:
        warnings.warn(f"invert: {said}", RuntimeWarning, stacklevel=2)
    with without_mesh():
        values, final, best = map(unknowns.values, (outcome.kept, outcome.final, outcome.best))
    blocks = list(zip(unknowns.blocks, outcome.spreads, strict=False))  # Descent has no spreads.
    spreads = {block.key: spread.scaled(block.unit) for block, spread in blocks}
    notes = list(dict.fromkeys(note for verdict in outcome.verdicts for note in verdict.notes))
    notes += _held(unknowns, model) + untold({block.key: spread for block, spread in blocks if not block.centred})
    ends = {block.key: values.pop(block.key) for block in unknowns.blocks if block.end is not None}
    layers = {PREFIX + name: found for name, found in outcome.coefficients.items()}
    values |= {key: np.asarray(value) for key, (value, _) in layers.items()}
    spreads |= {key: Spread.of(errors[:, None], (False,)) for key, (_, errors) in layers.items() if len(errors)}
    return Fit(
        **estimated(values),
        _ends=ends,
        unknown=unknowns.names,
        converged=outcome.converged,
        message=" ".join([said.removesuffix(".") + ".", *notes]) if notes else said,
        doubts=doubts,
        history=outcome.history,
        final_mobility=np.asarray(final["mobility"]),
        best_mobility=np.asarray(best["mobility"]),
        noise=_scatter(games, seen, outcome) if outcome.noise is None else outcome.noise,
        model=outcome.model,
        games=games,
        observations=seen,
        _added=(*(block.key for block in unknowns.blocks if not (block.sought.multiplied or block.end)), *layers),
        _deviations={key: spread.deviation().reshape(values[key].shape) for key, spread in spreads.items()},
        _spreads=spreads,
        _densities={index: own[0] for index, own in enumerate(outcome.predictions)},
        _velocities={index: own[1] for index, own in enumerate(outcome.predictions) if len(own) > 1},
    )
