"""The paper's game in the paper's metric, with the constants that the paper claims for it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, Scalar

import monoop as mo

from ..discrete._continuity import continuity
from ..discrete._energy import Energy
from ..discrete._flow import Flow
from ..forward._maps import PAPER_STEP, pdhg
from ..forward._solve import solve
from ..forward._start import state_of
from ..game._game import Game, as_mobility, form_of
from ..problem._grid import Grid


class _Formula(eqx.Module):
    """The objective without its bounds. It shares no code with `Energy`, against which it is checked."""

    game: Game

    def __call__(self, x: Flow, mobility: Any) -> Scalar:
        game, rho = self.game, x.density
        kinetic = sum(m**2 for m in x.forward + x.backward) / (2 * mobility * rho)
        running = kinetic + game.entropy * rho * jnp.log(rho) + game.congestion * rho**2 / 2
        running += 0 if game.potential is None else game.potential * rho
        return running.sum() + game.terminal / game.grid.time_step * jnp.sum(rho[-1] * jnp.log(rho[-1] / game.target))


class _Misfit(eqx.Module):
    observed: Any

    def __call__(self, z: PyTree) -> Scalar:
        return jnp.sum((z[0].density - self.observed) ** 2) / 2


def _bounds(grid: Grid) -> tuple[Flow, Flow]:
    """The orthant. A slot that would leave the box has two equal bounds."""
    shape = (grid.steps, *grid.shape)
    zero, places = np.zeros(shape), np.indices(shape)[1:]
    forward = tuple(np.where(place < n - 1, np.inf, 0) for place, n in zip(places, grid.shape, strict=True))
    backward, zeros = tuple(np.where(place > 0, -np.inf, 0) for place in places), (zero,) * grid.ndim
    return Flow(zero, zeros, backward), Flow(zero + np.inf, forward, zeros)


def _spectrum(grid: Grid) -> np.ndarray:
    time = 2 * (1 - np.cos((2 * np.arange(grid.steps) + 1) * np.pi / (2 * grid.steps + 1))) / grid.time_step**2
    space = [2 * (1 - np.cos(np.pi * np.arange(n) / n)) / h**2 for n, h in zip(grid.shape, grid.spacing, strict=True)]
    return np.asarray(sum(np.ix_(time, *(2 * values for values in space))))


def _curvature(game: Game, mobility: np.ndarray, x: Flow, radius: float) -> tuple[float, float]:
    """The paper's `mu` and `L_f`, with the congestion added to the density's curvature."""
    least, most, slots = float(x.density.min()) - radius, float(x.density.max()) + radius, 2 * game.grid.ndim
    speed = slots * (max(float(jnp.abs(m).max()) for m in x.forward + x.backward) + radius) ** 2 / least**2
    alpha, beta = 1 / (mobility.max() * most), game.entropy / most + game.congestion
    steepest = (game.entropy + game.terminal / game.grid.time_step) / least + game.congestion
    smoothness = (slots + speed) / (mobility.min() * least) + steepest
    return float(alpha * beta / (alpha * (1 + speed) + beta)), float(smoothness)


def _require_papers(game: Game, mobility: np.ndarray) -> None:
    if game.grid.order != 1:
        raise ValueError(
            "the paper's statements concern its upwind scheme, but this game's grid has order=2, which has no upwind "
            "slots and so no active sets: build the grid with order=1"
        )
    if game.diffusion is not None or any(game.grid.periodic):
        raise ValueError("the paper's statements concern a game with closed sides and no diffusion")
    if game.terms or game.target is None or max(mobility.ndim, np.ndim(form_of(game).running.linear)) > game.grid.ndim:
        raise ValueError(
            "the paper's statements concern a game with a target, no further terms, and no map that changes"
        )
    if game.walls is not None or np.isinf(game.terminal) or not (np.all(game.target) and np.all(game.initial)):
        raise ValueError("the paper's theory needs positive densities, a finite terminal weight and no walls")


def paper_case(game: Game, mobility: Any) -> Any:
    """Solve `game` to rounding, and return it as a `monoop.verify.paper.Case`. It needs `jax_enable_x64`,
    and a grid of order 1.

    The parameters are the mobility's values. The loss is half the squared distance from the initial density. The
    case's `point` has the slots, the critical cone and the reduced matrices, at any size.
    """
    mobility = np.array(as_mobility(game, mobility), float)
    _require_papers(game, mobility)
    if not jax.config.read("jax_enable_x64"):
        raise ValueError("the paper's statements are checked in float64: set jax_enable_x64 first")
    game = jax.tree.map(lambda leaf: np.asarray(leaf, float), game)
    T, start = pdhg(game, mobility), state_of(form_of(game), mobility, solve(game, mobility, tol=1e-14, throw=False))
    z = mo.iterate(T, start, 500)  # These unrelaxed steps put the active slots exactly on their bounds.
    lower, upper = _bounds(game.grid)
    point = mo.verify.Linearisation(
        _Formula(game), mobility, continuity(game)[1], T.metric, z, lower=lower, upper=upper
    )
    radius = 0.1 * float(z[0].density.min())
    claims: Any = dict(spectrum=_spectrum(game.grid), coupling=PAPER_STEP**2, radius=radius)
    claims["curvature"] = _curvature(game, mobility, z[0], radius)
    return mo.verify.paper.Case(point, eqx.Partial(Energy, game), _Misfit(game.initial), **claims)
