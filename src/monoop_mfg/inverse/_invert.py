"""`invert`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax

from ..problem._checks import as_count
from ._fit import Fit
from ._gauss_newton import GaussNewton
from ._instances import make_instances, pair_up
from ._method import AbstractMethod
from ._models import CosineMobility


def invert(
    game: Any,
    observations: Any,
    *,
    model: Any = None,
    method: Any = None,
    misfit: Callable[..., Any] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Recover the mobility under which `game` reproduces `observations`. It computes in float64.

    A fit that did not converge warns, and says why in `fit.message`.

    Args:
        game: A `Game`, or a list of games that share one map.
        observations: An `Observations`, or one for each game.
        model: `CosineMobility()` by default, `NeuralMobility()`, or any equinox module that maps a point of
            shape `(ndim,)` to a positive mobility.
        method: `GaussNewton()` by default, or `Descent()`.
        misfit: A JAX function `misfit(predicted, observed)` that returns one loss an entry. By default the
            squared difference, relative to the mean density.
        seed: For a network's first weights and the order of mini-batches.
        progress: Show a progress bar.
    """
    from tqdm.auto import tqdm

    games, seen = pair_up(game, observations)
    model, method = CosineMobility() if model is None else model, GaussNewton() if method is None else method
    if not isinstance(method, AbstractMethod):
        raise TypeError(f"method must be an instance of GaussNewton or Descent, not {method!r}")
    with jax.enable_x64(True), tqdm(total=method._total_steps, desc="invert", disable=not progress) as bar:

        def report(loss: float) -> None:
            bar.set_postfix_str(f"loss {loss:.3g}", refresh=False)
            bar.update()

        outcome = method._run(games, make_instances(games, seen, misfit), model, as_count("seed", seed, 0), report)
    if not outcome.converged:
        warnings.warn(f"invert: {outcome.message}", RuntimeWarning, stacklevel=2)
    return Fit(
        mobility=outcome.mobility,
        converged=outcome.converged,
        message=outcome.message,
        history=outcome.history,
        final_mobility=outcome.final,
        best_mobility=outcome.best,
        noise=outcome.noise,
        model=outcome.model,
        games=games,
        observations=seen,
        _log_deviation=outcome.log_deviation,
        _densities=dict(enumerate(outcome.densities or [])),
    )
