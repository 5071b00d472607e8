"""Whether a fit leaves only noise, and if not, what the rest looks like.

Residuals are judged by their size beside the noise that the finest detail shows, and by their structure: noise adds
up over a block of cells and times as independent numbers do, and a wrong game adds up to more.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..problem._grain import RARE, grain, typical_size
from ._channels import Channel

UNEXPLAINED = 0.2  # On narrow peaks a correction leaves up to this share of itself, where no map can explain it.
_SURE = 5.0  # In standard errors. Many statistics are tried on every fit.
_CHANCE = 1e-5  # The same as a probability, where there are too few terms for a normal law.
_LARGER = 1.2  # The factor of the noise from which residuals count as larger, however surely they are.
_STRUCTURED = 1.5  # The same for the variance of their sums over blocks.
_NEGLIGIBLE = 2e-3  # Of the data's size. A fit does not pursue exact data much further.
_EXACT = 2e-4  # The same for the noise of data that count as exact. Others are pursued down to their noise.
_OF_MASS = 0.125  # The share of the unexplained that must lie in the snapshots' means, for the mass to be blamed.
_LASTING = 0.25  # The least correlation from one snapshot to the next that a missing term leaves.
_CLOSE = 8  # Fewer snapshots than this are too far apart for that.
_STEADY = 0.6  # Gains' squared steps over their squared deviations. Independent ones have 2, and a drift next to 0.
_FEWEST_GAINS = 5  # With fewer, a drift cannot be told from a flicker.
_SLIGHT = 0.02  # A range of the gains below which nothing is said of them.


class Verdict(NamedTuple):
    doubts: list[str]
    notes: list[str]


def _block_sums(values: np.ndarray, side: int) -> np.ndarray:
    for axis, length in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, length, side), axis)
    return values


def _structure(errors: np.ndarray, seen: np.ndarray) -> float:
    """The largest variance for each entry that sums over blocks of any size show beyond doubt.

    Each block is compared with its own squares, so uneven noise and outliers raise no alarm.
    """
    found, total = 0.0, np.sum(errors**2)
    for side in (2**k for k in range(1, (max(errors.shape) - 1).bit_length())):
        sums, squares, fourths, counts = (_block_sums(a, side) for a in (errors, errors**2, errors**4, 1.0 * seen))
        if (products := np.sum(squares**2 - fourths)) > 0 and counts.max() > 1:
            freedom, excess = total**2 / products, np.sum(sums**2) - total  # For noise the sum is chi-squared.
            if excess > (max(scipy.special.chdtri(freedom, _CHANCE) / freedom, _STRUCTURED) - 1) * total:
                found = max(found, excess / np.sum(counts * (counts - 1)))
    return float(found)


def _cause(errors: np.ndarray, seen: np.ndarray, unexplained: float) -> str:
    """Of the residuals of densities, of whose variance this much is `unexplained`."""
    space, both = tuple(range(1, errors.ndim)), seen[1:] & seen[:-1]
    of_means = np.sum(errors.sum(space) ** 2 / np.maximum(seen.sum(space), 1))
    if of_means - len(errors) * np.mean(errors[seen] ** 2) > _OF_MASS * unexplained * seen.sum():
        return "The mass differs from the game's: a source, or the camera's gain, may be missing"
    if len(errors) > _CLOSE and both.any() and np.mean((errors[1:] * errors[:-1])[both]) < _LASTING * unexplained:
        return "They do not last from one snapshot to the next: check the times, and whether the noise is blurred"
    return ""


def _residuals(kind: str, channel: Channel, predicted: np.ndarray, correction: np.ndarray, counted: bool) -> list[str]:
    weights, observed, scale = np.asarray(channel.weights), np.asarray(channel.observed), float(channel.scale)
    if counted:
        weights = weights / (np.abs(predicted) / scale + RARE)
    if kind != "densities":  # Each component counts as a film of its own.
        parts = (np.concatenate(np.moveaxis(a, 1, 0)) for a in (weights, observed, predicted, correction))
        weights, observed, predicted, correction = parts
    seen, roots = weights > 0, np.sqrt(weights)
    errors = roots * np.where(seen, observed - predicted, 0)
    noise = min(grain(errors, 1.0 * seen), grain(observed, weights))
    size, slack = typical_size(errors[seen]), _LARGER + _SURE / np.sqrt(max(noise.samples, 1))
    larger = size**2 - noise.level**2 if noise.samples and size > slack * noise.level else 0.0
    signal = float(np.sqrt(np.mean((roots * observed)[seen] ** 2)))
    pardoned = min(_NEGLIGIBLE * signal, noise.level if noise.level > _EXACT * signal else np.inf)
    allowed = [UNEXPLAINED * roots * correction, np.hypot(pardoned, channel.accuracy) + 0 * roots]
    unexplained = max(larger, _structure(errors, seen))
    if not unexplained > sum(np.mean(each[seen] ** 2) for each in allowed):
        return []
    total = np.sqrt(np.mean(errors[seen] ** 2))
    ratio = (
        f"are {total / noise.level:.2g} times the noise" if larger and noise.level else "have a pattern, unlike noise"
    )
    cause = _cause(errors, seen, unexplained) if kind == "densities" else ""
    return [f"the residuals of the {kind} {ratio}" + f". {cause}" * bool(cause)]


def _gains(channel: Channel, plain: np.ndarray, predicted: np.ndarray) -> Verdict:
    """A gain that flickers is a camera's. One that drifts may as well be agents who come or go."""
    if channel.camera is None:
        return Verdict([], [])
    lit, seen, space = (
        np.asarray(channel.camera.means) > 0,
        np.asarray(channel.weights) > 0,
        tuple(range(1, plain.ndim)),
    )
    gains, squares = np.log(np.asarray(channel.camera.gains(plain))[lit]), seen * (channel.observed - predicted) ** 2
    chance = np.sqrt(np.sum(squares, space))[lit] / (seen.sum(space) * np.asarray(channel.camera.means))[lit]
    if np.ptp(gains) < _SLIGHT or np.mean(((gains - gains.mean()) / np.maximum(chance, 1e-12)) ** 2) < _SURE:
        return Verdict([], [])
    if len(gains) >= _FEWEST_GAINS and np.sum(np.diff(gains) ** 2) > _STEADY * len(gains) * np.var(gains):
        return Verdict(
            [], [f"The gain varies by {np.std(gains):.1%} from one snapshot to the next, and is allowed for."]
        )
    change = f"the mass drifts by a factor of {np.exp(np.ptp(gains)):.3g}"
    return Verdict([f"{change}. That was taken for the camera's gain, which is wrong if agents come or go"], [])


def judge(channel: Channel, plain: np.ndarray, correction: np.ndarray, counted: bool) -> Verdict:
    """`plain` is the prediction before any camera, and `correction` the part of it that is for the grid's error."""
    kind, predicted = channel.view.kind, plain if channel.camera is None else np.asarray(channel.camera(plain))
    if counted and kind != "densities":  # An agent's own speed lasts over many cells, so such noise is not white.
        return Verdict([], [])
    doubts, notes = _gains(channel, plain, predicted)
    return Verdict(doubts + _residuals(kind, channel, predicted, correction, counted), notes)
