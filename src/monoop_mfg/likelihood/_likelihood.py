"""The misfit of all instances as a function of the fields: its value and its gradient.

A device visits its instances in turn, so memory holds their data and warm states and the workspace of just one.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import monoop as mo

from ..compiled._programs import program
from ..compiled._sharding import on_host
from ..discrete._moments import without_dips
from ..discrete._motion import Motion
from ..discrete._scheme import scheme_of
from ..forward._company import flow_of, whole
from ..forward._detail import Detail, choose_detail
from ..game._game import Game, form_of
from ..problem._checks import Field
from ..problem._observations import KINDS, Observations
from ..terms._parameters import MAP, MAPS
from ..unknowns._posing import Posing
from ..unknowns._unknowns import Unknowns
from ._adequacy import Verdict, judge
from ._channels import Channel
from ._devices import Devices
from ._instances import Instance, make_instances
from ._noise import Pooled, Residuals
from ._solving import MAX_STEPS, Posed, cold_state, setting, settled


class Solved(NamedTuple):
    """What is kept of one instance, on its device.

    Attributes:
        z: The solver's state.
        correction: What is added to its `Motion` for the grid's error.
        balance: The factor of each kind's misfit: a number, or one for each entry.
        weights: For each kind, the misfit's curvature in each entry.
    """

    z: PyTree
    correction: Any
    balance: dict[str, Any]
    weights: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Point:
    """The solved instances at one map. Those of other processes are `None`."""

    fields: np.ndarray
    loss: float
    gradient: np.ndarray
    residuals: Pooled
    detail: Detail
    solved: list[Any]


@program(hasty_up_to=2**15)
def _evaluate(instance: Instance, fields: Field, start: Solved, tol: Field, detail: Detail, adjoint: Any) -> tuple:
    build, units, z = setting(instance.game, instance.posing, fields, start.z, detail)

    def loss(fields: Field) -> tuple[Array, tuple]:
        found, solved = settled(build(fields), z, tol, adjoint)
        found = units.physical(found)
        motion = instance.motion(form := instance.posing.pose(instance.game, fields)[0], flow_of(found))
        predicted = instance.predict(form, jax.tree.map(jnp.add, motion, start.correction))
        return instance.loss(predicted, start.balance), (found, solved, predicted, instance.predict(form, motion))

    (value, (found, solved, predicted, plain)), gradient = jax.value_and_grad(loss, has_aux=True)(fields)
    entries = {}
    for kind, channel in instance.channels.items():
        slope, bend = channel.weighed(start.balance[kind]).sensitivity(predicted[kind])
        entries[kind] = predicted[kind], slope, bend, predicted[kind] - plain[kind]
    return found, value, gradient, solved, entries


@program(hasty_up_to=0)
def _motion(instance: Instance, fields: Field, z: PyTree) -> Motion:
    return instance.motion(instance.posing.pose(instance.game, fields)[0], flow_of(z))


@program(hasty_up_to=0)
def _slopes(instance: Instance, plain: Field, balance: Field) -> Array:
    channel = instance.channels["densities"].weighed(balance)
    return jax.grad(channel.loss)(plain if channel.camera is None else channel.camera(plain))


def _residuals(channel: Channel, entries: tuple) -> Residuals:
    arrays = np.broadcast_arrays(*map(np.asarray, (np.asarray(channel.weights) > 0, channel.accuracy, *entries)))
    with np.errstate(all="ignore"):  # A failed solve is reported by its loss.
        if channel.view.kind == "densities":
            return Residuals.of(*arrays)
        return Residuals.total([Residuals.of(*(a[:, axis] for a in arrays)) for axis in range(arrays[0].shape[1])])


@dataclasses.dataclass(frozen=True)
class Likelihood:
    instances: list[Instance]
    unknowns: Unknowns
    devices: Devices

    @staticmethod
    def of(unknowns: Unknowns, observations: list[Observations], misfit: Any, devices: Devices) -> "Likelihood":
        return Likelihood(make_instances(unknowns, observations, misfit, devices), unknowns, devices)

    @property
    def games(self) -> list[Game]:
        return self.unknowns.games

    def posed(self, index: int, fields: np.ndarray) -> Posed:
        return Posed(self.games[index], self.unknowns.posings[index], fields[self.unknowns.rows(index)])

    def motion(self, index: int, point: Point) -> Motion:
        return on_host(_motion(self.instances[index], point.fields[self.unknowns.rows(index)], point.solved[index].z))

    @property
    def kinds(self) -> list[str]:
        """Those that are observed, in the order of a point's residuals."""
        return [kind for kind in KINDS if any(kind in instance.channels for instance in self.instances)]

    def each(self, work: Any) -> list[Any]:
        """The arrays that `work` returns from the number of each instance."""
        return self.devices.map(work, range(len(self.games)))

    def detail(self, fields: np.ndarray) -> Detail:
        each = (self.posed(index, fields) for index in range(len(self.games)))
        # Another map may soon make a crowd uneven, and a change of detail compiles everything again.
        maps = any(block.sought.kind in (MAP, MAPS) and block.key != "mobility" for block in self.unknowns.blocks)
        return max(
            choose_detail("cellwise" if maps else "matched", *own.posing.pose(own.game, own.fields)) for own in each
        )

    def cold_start(self, index: int) -> Solved:
        """One at which nobody moves."""
        instance, grid = self.instances[index], self.games[index].grid
        flux = np.zeros((grid.steps, grid.ndim, *grid.shape)) if instance.moving else None
        correction = Motion(np.zeros((grid.steps + 1, *grid.shape)), flux)
        z, balance = (
            cold_state(self.games[index], self.unknowns.posings[index]),
            dict.fromkeys(instance.channels, np.ones(())),
        )
        weights = {kind: np.zeros(channel.weights.shape) for kind, channel in instance.channels.items()}
        return self.devices.place(index, Solved(z, correction, balance, weights))

    def cold(self) -> list[Any]:
        return [self.cold_start(k) if self.devices.holds(k) else None for k in range(len(self.games))]

    def structures(self) -> list[Solved]:
        """Of each instance's `Solved`, on every process."""

        def structure(instance: Instance, game: Game, posing: Posing) -> Solved:
            z = whole([(scheme_of(own.grid).each_slot(form_of(own), 0), 0) for own in posing.games(game)])
            kinds = dict.fromkeys(instance.channels, 0)
            return Solved(z, Motion(0, 0 if instance.moving else None), kinds, kinds)

        return list(map(structure, self.instances, self.games, self.unknowns.posings))

    def rebalanced(self, point: Point, weights: Callable[[int, str, np.ndarray], Any]) -> list[Any]:
        """Starts at `point`, with new `weights` of each instance's misfit of each kind, given the old ones."""

        def start(index: int, own: Solved) -> Solved:
            balance = {kind: np.asarray(weights(index, kind, np.asarray(old))) for kind, old in own.balance.items()}
            return own._replace(balance=self.devices.place(index, balance))

        return [own and start(index, own) for index, own in enumerate(point.solved)]

    def evaluate(
        self, fields: np.ndarray, starts: list[Any], detail: Detail, tol: float, adjoint: mo.AbstractAdjoint | float
    ) -> Point | None:
        """Solve every instance to `tol`, in at least this `detail`. `None` if a solve or its gradient fails.

        A number as the `adjoint` is the gradient's relative error.
        """
        if not np.isfinite(fields).all():
            return None
        if not isinstance(adjoint, mo.AbstractAdjoint):
            adjoint = mo.AdaptiveTruncated(adjoint, max_steps=MAX_STEPS, throw=False)
        detail, kept = max(detail, self.detail(fields)), list(starts)

        def work(index: int) -> tuple:
            instance, rows, gradient = self.instances[index], self.unknowns.rows(index), np.zeros(fields.shape)
            z, *rest = _evaluate(instance, fields[rows], starts[index], np.asarray(tol), detail, adjoint)
            *sums, solved, entries = on_host(rest)
            kept[index] = starts[index]._replace(z=z, weights={kind: bend for kind, (_, _, bend, _) in entries.items()})
            loss, gradient[rows] = (np.where(solved, part, np.nan) for part in sums)
            found = {kind: _residuals(channel, entries[kind]) for kind, channel in instance.channels.items()}
            residuals = [found.get(kind, Residuals.none(fields.ndim)) for kind in self.kinds]
            return loss, gradient, *jax.tree.leaves(residuals)

        loss, gradient, *residuals = (np.sum(parts, 0) for parts in zip(*self.each(work), strict=True))
        finite = np.isfinite(loss) and np.isfinite(gradient).all()
        return Point(fields, float(loss), gradient, Pooled.from_leaves(residuals), detail, kept) if finite else None

    def seen(self, index: int, point: Point) -> list[dict[str, np.ndarray]]:
        """Each kind's prediction before any camera: with the correction for the grid, and without it."""
        plain, form = jax.tree.map(np.asarray, self.motion(index, point)), form_of(self.games[index])
        views = {kind: jax.device_get(own.view) for kind, own in self.instances[index].channels.items()}
        motions = jax.tree.map(np.add, plain, point.solved[index].correction), plain
        return [{kind: np.asarray(view.of(motion, form)) for kind, view in views.items()} for motion in motions]

    def slopes(self, index: int, point: Point) -> np.ndarray:
        """Of the densities' misfit, in each of their predictions."""
        plain, balance = self.seen(index, point)[0], point.solved[index].balance
        return np.asarray(_slopes(self.instances[index], plain["densities"], balance["densities"]))

    def verdicts(self, point: Point, counted: Sequence[bool]) -> list[Verdict]:
        """On each instance's residuals, but for those that an edge spoils."""

        def work(index: int) -> list[np.ndarray]:
            found, plain = self.seen(index, point)
            channels, balance = jax.device_get((self.instances[index].channels, point.solved[index].balance))
            channels = {kind: own.weighed(balance[kind] > np.max(balance[kind]) / 2) for kind, own in channels.items()}
            each = [judge(own, found[k], found[k] - plain[k], counted[index]) for k, own in channels.items()]
            return [np.array([text for own in part for text in own], str) for part in zip(*each, strict=True)]

        return [Verdict(doubts.tolist(), notes.tolist()) for doubts, notes in self.each(work)]

    def predictions(self, point: Point) -> list[Any]:
        """Each instance's densities, and its velocities if any movement was observed."""

        def work(index: int) -> list[np.ndarray]:
            own = point.solved[index]
            density, flux = jax.tree.map(np.add, self.motion(index, point), own.correction)
            density = np.concatenate([density[:1], without_dips(density[1:], density.ndim - 1)])
            return [density] if flux is None else [density, Motion(density, flux).velocity(form_of(self.games[index]))]

        return self.each(work)
