"""`invert`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..problem._checks import as_count
from ..problem._grid import state_bytes
from ..problem._limits import require_memory
from ._checkpoint import Checkpoint, signature_of
from ._crew import Crew
from ._fit import Fit
from ._gauss_newton import GaussNewton
from ._instances import Instance, make_instances, pair_up
from ._method import AbstractMethod, Task
from ._models import CosineMobility
from ._observations import NUMBERS
from ._unknowns import make_unknowns

_FLOATING = ". Only ratios are known, since no cost of the game sets the scale of the mobility."


def _misfit_sample(instance: Instance) -> Any:
    """What a misfit gives at gaps of many sizes: a fingerprint, since a function's text cannot be compared."""
    observed = np.asarray(instance.observed)
    gaps = np.mean(instance.game.initial) * np.resize(np.geomspace(1e-4, 10, 7), observed.shape)
    return np.nansum(np.asarray(instance.misfit(*jax.numpy.array([np.abs(observed) + gaps, observed]))))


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

    A fit that did not converge warns, and says why in `fit.message`.

    Args:
        game: A `Game`, or a list of games that share one map.
        observations: An `Observations`, or one for each game.
        unknown: One or a list of `"mobility"`, `"potential"` and `"congestion"`. All games share them, and
            the games' own values of these are ignored.
        mobility: The known map, if it is not among `unknown`.
        model: How the mobility is parameterised: `CosineMobility()` by default, `NeuralMobility()`,
            or any equinox module that maps a point of shape `(ndim,)` to a positive mobility.
        method: `GaussNewton()` by default, or `Descent()`.
        misfit: A JAX function `misfit(predicted, observed)` that returns one loss an entry. By default the
            squared difference, relative to the mean density.
        seed: For a network's first weights and the order of mini-batches.
        progress: Show a progress bar.
        checkpoint: A file in which to keep the state. If it exists, the fit resumes from it.
        mesh: A `jax.sharding.Mesh` over whose devices the games are spread.
    """
    from tqdm.auto import tqdm

    games, seen = pair_up(game, observations)
    model, method = CosineMobility() if model is None else model, GaussNewton() if method is None else method
    if not isinstance(method, AbstractMethod):
        raise TypeError(f"method must be an instance of GaussNewton or Descent, not {method!r}")
    unknowns, seed, crew = make_unknowns(games, unknown, mobility), as_count("seed", seed, 0), Crew(mesh)
    if jax.default_backend() == "cpu":
        grids = [game.grid for index, game in enumerate(games) if crew.holds(index)]
        needed = max(map(method._workspace, grids), default=0) + 3 * sum(map(state_bytes, grids))
        require_memory("this fit", needed, "use fewer cells, steps or instances")
    quiet = not (progress and crew.leads)
    with jax.enable_x64(True), tqdm(total=method._total_steps, desc="invert", disable=quiet) as bar:
        instances = make_instances(games, seen, misfit, unknowns, crew)

        def signature() -> dict[str, np.ndarray]:
            data = [{name: getattr(each, name) for name in NUMBERS} for each in seen]
            parts = {"game": games, "observations": data, "unknown": unknowns.names, "mobility": mobility}
            parts |= {
                "model": model,
                "method": method._signature(),
                "seed": seed,
                "misfit": _misfit_sample(instances[0]),
            }
            return {key: value for name, part in parts.items() for key, value in signature_of(name, part).items()}

        def report(steps: int, loss: float) -> None:
            bar.set_postfix_str(f"loss {loss:.3g}", refresh=False)
            bar.update(steps - bar.n)

        task = Task(games, instances, unknowns, model, seed, crew, Checkpoint(checkpoint, signature, crew), report)
        outcome = method._run(task)
    if not outcome.converged:
        warnings.warn(f"invert: {outcome.message}", RuntimeWarning, stacklevel=2)
    values, final, best = (unknowns.values(fields) for fields in (outcome.kept, outcome.final, outcome.best))
    return Fit(
        unknown=unknowns.names,
        mobility=np.asarray(values["mobility"]),
        potential=np.asarray(values["potential"]) if "potential" in values else None,
        congestion=float(values["congestion"]) if "congestion" in values else None,
        converged=outcome.converged,
        message=outcome.message.removesuffix(".") + _FLOATING if unknowns.floating else outcome.message,
        history=outcome.history,
        final_mobility=np.asarray(final["mobility"]),
        best_mobility=np.asarray(best["mobility"]),
        noise=outcome.noise,
        model=outcome.model,
        games=games,
        observations=seen,
        _deviations={} if outcome.deviations is None else unknowns.deviations(outcome.deviations),
        _densities=dict(enumerate(outcome.densities or [])),
    )
