"""One small game for each term, in any units, with what CVXPY needs to know of the terms that hold code."""

from typing import NamedTuple

import cvxpy as cp
import equinox as eqx
import jax.numpy as jnp
import numpy as np

import monoop_mfg as mfg
from monoop_mfg import terms

from games import Bell, Power, grain
from oracles import held, power_cost, tight_solution

SHAPE, STEPS = (6, 4), 4
X, Y = mfg.Grid(SHAPE, STEPS).centres
WALLS, TIMES = (np.abs(X - 0.08) < 0.05) & (Y > -0.1), (np.arange(STEPS)[:, None, None] + 0.5) / STEPS
START, GOAL, MOBILITY = np.exp(-2.5 * X + Y / 2), np.exp(2 * X - Y), 1 + np.sin(4 * X + 2 * Y) / 3


class Toll(eqx.Module):
    """A cost with a kink."""

    price: np.ndarray = eqx.field(converter=jnp.asarray)
    threshold: np.ndarray = eqx.field(converter=jnp.asarray)

    def __call__(self, density):
        return self.price * jnp.maximum(density - self.threshold, 0)


class Seats(terms.AbstractTerm):
    """A user's own term, with a number and a map, and with both costs."""

    stiffness: np.ndarray = terms.parameter(positive=True)
    wanted: np.ndarray = terms.parameter()
    duration: float = eqx.field(static=True, default=1.0)

    def running_cost(self, density):
        return self.stiffness * density**2

    def final_cost(self, density):
        return (density - self.wanted) ** 2 * self.stiffness * self.duration


class Units(NamedTuple):
    density: float = 1.0
    cost: float = 1.0
    length: float = 1.0
    time: float = 1.0

    @property
    def rate(self):
        return self.cost / self.time

    @property
    def speed(self):
        return self.length / self.time


# Each gives the keywords that it adds to the plain game, or changes.
PARTS = {
    "entropy": lambda u: dict(entropy=0.2 * u.rate),
    "target": lambda u: dict(target=GOAL * u.density, terminal=0.5 * u.cost),
    "binding target": lambda u: dict(target=GOAL * u.density * START.sum() / GOAL.sum(), terminal=np.inf),
    "potential": lambda u: dict(potential=0.3 * np.cos(5 * X + Y) * u.rate),
    "changing potential": lambda u: dict(potential=0.3 * np.cos(5 * X + 4 * TIMES) * u.rate),
    "congestion": lambda u: dict(congestion=0.1 * u.rate / u.density),
    "walls": lambda u: dict(walls=WALLS, initial=START * ~WALLS * u.density),
    "source": lambda u: dict(source=(X + TIMES - 0.5) * u.density / u.time),
    "diffusion": lambda u: dict(diffusion=0.03 * u.length**2 / u.time),
    "final cost": lambda u: dict(terms=[terms.FinalCost((1 + ((X - 0.2) ** 2 + Y**2) / 2) * u.cost)]),
    "local": lambda u: dict(terms=[terms.Local(Power(0.05 * u.rate / u.density**1.5, 2.5))]),
    "kink": lambda u: dict(terms=[terms.Local(Toll(0.1 * u.rate, 1.5 * u.density))]),
    "ceiling": lambda u: dict(
        initial=(1 - X) * u.density,
        potential=((X + 0.3) ** 2 + Y * Y) * u.rate,
        terms=[terms.Ceiling(np.where(Y > 0.3, np.inf, 1.8 + X / 2) * u.density)],
    ),
    "own": lambda u: dict(terms=[Seats(0.05 * u.rate / u.density, GOAL * u.density, duration=u.time)]),
    "drift": lambda u: dict(terms=[terms.Drift(np.stack([0.3 * np.cos(3 * Y + TIMES), X - TIMES / 3], 1) * u.speed)]),
    "anisotropy": lambda u: dict(terms=[terms.Anisotropy(grain(0.5 + 2 * X * Y + Y, 5.0, 2))], **PARTS["target"](u)),
    "crowding": lambda u: dict(terms=[terms.Crowding((2 + X) * u.density, 1.5)], **PARTS["target"](u)),
    "interaction": lambda u: dict(terms=[terms.Interaction(Bell(u.rate / u.density / u.length**2, 0.2 * u.length))]),
    # Where the mass may change, the entropy's price depends on the density's unit, unless a potential makes up for it.
    "growth": lambda u: dict(
        terms=[terms.Growth((2 + X) / u.time / u.cost)],
        target=2 * GOAL * u.density,
        terminal=0.5 * u.cost,
        potential=(Y / 9 - 0.05 * np.log(u.density)) * u.rate,
    ),
    "exits": lambda u: dict(
        terms=[terms.Exits((X > 0.4) & (Y > 0), (0.1 + Y / 5) * u.cost)],
        potential=(0.3 + X / 9 - 0.05 * np.log(u.density)) * u.rate,
    ),
}
SECOND_ORDER = {"anisotropy"}


def posed(name, order, u=Units()):  # noqa: B008
    """The game and its mobility."""
    grid = mfg.Grid(SHAPE, STEPS, bounds=[(0, u.length), (0, 0.8 * u.length)], horizon=u.time, order=order)
    given = dict(initial=START * u.density, entropy=0.05 * u.rate) | PARTS[name](u)
    return mfg.Game(grid, **given), MOBILITY * u.length**2 / u.time / u.cost


def _running(term, density):
    if isinstance(term, Seats):
        return float(term.stiffness) * cp.square(density)
    if isinstance(term.function, Toll):
        return float(term.function.price) * cp.pos(density - float(term.function.threshold))
    return power_cost(term, density)


def _final(term, density):
    return float(term.stiffness) * cp.square(density - term.wanted.ravel()) if isinstance(term, Seats) else 0


def oracle(game, mobility):
    frozen = mfg.solve(game, mobility, tol=1e-10).density if held(game, terms.Crowding) else None
    return tight_solution(game, mobility, running=_running, final=_final, frozen=frozen)
