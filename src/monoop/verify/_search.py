"""The search for two points that violate an inequality.

It samples pairs over six decades of size and separation. From the worst of them it halves the pair, which closes in
on a jump or a narrow dip, and then ascends on the violation, which finds one bad direction among many.
"""

import inspect
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core import tree
from .._core.constants import as_count, concrete, require_finite
from ._report import NOT_REFUTED, REFUTED, Report, inapplicable

SAMPLES = 3000
_STARTS, _ASCENTS, _ASCENT_STEPS = 24, 6, 150
_REACH = 1e4  # No point lies further out than this, in units of `like`.
# What JAX raises when it traces a function that is written in NumPy or branches on its input.
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class Sides(NamedTuple):
    """An inequality at one pair of points."""

    slack: Any  # The side that should be greater, minus the other.
    size: Any  # The sum of the terms' magnitudes.
    rounding: Any  # How much of the slack rounding could explain.
    weight: Any  # The search minimises slack / weight, so this should scale as the slack does.


Inequality = Callable[[PyTree, PyTree], Sides]


def generator(key: Any) -> np.random.Generator:
    """NumPy's generator, from a JAX key or a whole number."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if np.asarray(key).dtype.kind not in "iu":
        raise TypeError(f"key must be a JAX random key or a whole number, not {key!r}")
    return np.random.default_rng(np.asarray(key).ravel().tolist())


def compiled(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """`function` under `jit`, unless it cannot be traced."""
    fast = jax.jit(lambda *arguments: function(*arguments))
    try:
        fast.trace(*example)
    except _UNTRACEABLE:
        return function
    return fast


def traceable(function: Any, like: PyTree) -> Any:
    """A function that JAX cannot trace, wrapped in a callback, so that the work around it can still be compiled."""
    if not inspect.isfunction(function) or compiled(function, like) is not function:
        return function
    value = jax.tree.map(np.asarray, tree.as_point(function(like)))

    def call(x: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, form: np.asarray(leaf, form.dtype), function(x), value)

    def wrapped(x: PyTree) -> PyTree:
        return jax.pure_callback(call, value, x)

    # A callback can run on another thread, which does not see a precision that was set for this one alone.
    with ThreadPoolExecutor(1) as pool:
        everywhere = pool.submit(jnp.result_type, float).result() == jnp.result_type(float)
    return wrapped if everywhere else function


class Space:
    """The points that have the form of `like`, as flat NumPy vectors."""

    def __init__(self, like: PyTree, key: Any) -> None:
        if not concrete(like):
            raise ValueError("checks need concrete values: call them outside jit, vmap and grad")
        if not jax.tree.leaves(like) or not tree.size(tree.as_point(like)):
            raise ValueError("like has no entries: pass a point of the form that the checked object acts on")
        require_finite("like", like)
        self.like, self.random = tree.as_point(like), generator(key)
        flat, self._unravel = tree.ravel(self.like)
        self.centre, self.dtype, self.eps = np.asarray(flat, float), flat.dtype, tree.epsilon(self.like)
        self.unit = rms(self.centre) or 1.0

    def point(self, vector: Any) -> PyTree:
        return self._unravel(jnp.asarray(vector, self.dtype))

    def direction(self) -> np.ndarray:
        """Dense, along one axis, on a few, or of one sign. Its entries are about 1 or zero."""
        size, kind = len(self.centre), self.random.integers(6)
        vector = self.random.normal(size=size)
        if kind < 3:
            keep = self.random.integers(size, size=1 if kind < 2 else 3)
            return np.bincount(keep, vector[keep], size)
        return np.abs(vector) * self.random.choice([-1, 1]) if kind == 3 else vector

    def pair(self, largest: float = 1e3) -> tuple[np.ndarray, np.ndarray]:
        decades = (-1, 1) if self.random.random() < 0.5 and largest > 10 else (-3, math.log10(largest))
        size = 10 ** self.random.uniform(*decades) * (self.unit if self.random.random() < 0.75 else 1.0)
        offset = self.direction() if self.random.random() < 0.4 else self.random.normal(size=len(self.centre))
        x = self.centre * self.random.integers(2) + size * offset
        gap = size * 10 ** min(self.random.uniform(math.log10(self.eps) / 4, 1.5), 0.3)
        return x, x + gap * (self.direction() if self.random.random() < 0.7 else np.sign(offset) * self.direction())


def rms(vector: np.ndarray) -> float:
    return float(np.sqrt(np.mean(vector**2)))


class _Trial(NamedTuple):
    score: float  # Below zero, the violation exceeds the tolerance.
    margin: float
    x: np.ndarray
    y: np.ndarray


class _NotANumber(Exception):
    pass


class _Search:
    def __init__(self, inequality: Inequality, space: Space, anchor: np.ndarray | None, rtol: float) -> None:
        def flat(x: Any, y: Any) -> Array:
            return jnp.stack(inequality(space.point(x), space.point(y)))

        def ratio(x: Array, y: Array) -> Array:
            slack, _, _, weight = flat(x, y)
            return slack / weight

        self.space, self.anchor, self.rtol = space, anchor, rtol
        self.sides = compiled(flat, space.centre, space.centre)
        self.slope: Any = jax.jit(jax.grad(ratio, (0, 1)))
        try:
            self.slope.trace(space.centre, space.centre)
        except (*_UNTRACEABLE, ValueError, NotImplementedError):  # The latter two: no reverse-mode derivative.
            self.slope = None
        self.worst: _Trial | None = None
        self.rank = (True, math.inf)

    def measure(self, x: np.ndarray, y: np.ndarray) -> Sides:
        return Sides(*np.asarray(self.sides(x, y), float).tolist())

    def confirmed(self, x: np.ndarray, y: np.ndarray, slack: float) -> bool:
        """Whether a violation stands clear of how much it changes with the last digits of the points."""
        nudges = 1 + 8 * self.space.eps * self.space.random.normal(size=(6, 2, len(x)))
        return bool(-slack > 4 * np.median([abs(self.measure(x * a, y * b).slack - slack) for a, b in nudges]))

    def attempt(self, x: np.ndarray, y: np.ndarray) -> _Trial:
        y = y if self.anchor is None else self.anchor
        void = _Trial(math.inf, math.nan, x, y)
        if not np.abs([x, y]).max() < _REACH * max(self.space.unit, 1.0, np.abs(self.space.centre).max()):
            return void
        slack, size, rounding, weight = self.measure(x, y)
        if math.isnan(weight):
            raise _NotANumber(x, y)
        if not (math.isfinite(slack + size + rounding) and 0 < weight < math.inf):
            return void  # An overflow, or two equal points.
        score = (slack + rounding + self.rtol * size) / weight
        trial = _Trial(score, slack / (size + rounding) if size + rounding else 0.0, x, y)
        best = self.worst
        if score < 0 and (best is None or score < best.score):
            if not self.confirmed(x, y, slack):
                return void
            self.worst = trial
        elif score >= 0 and (best is None or best.score >= 0):
            # A pair whose difference is mostly rounding says nothing about the margin.
            rank = (rounding > 1e3 * self.rtol * size, trial.margin)
            self.worst, self.rank = (trial, rank) if rank < self.rank else (best, self.rank)
        return trial

    def halved(self, trial: _Trial) -> _Trial:
        """The worst pair met by repeatedly keeping the worse half of the segment."""
        best = trial
        while self.anchor is None and rms(trial.x - trial.y) > self.space.eps**0.4 * rms(trial.x) + 1e-9:
            middle = (trial.x + trial.y) / 2
            trial = min(self.attempt(trial.x, middle), self.attempt(middle, trial.y), key=_score)
            best = trial if trial.score < best.score else best
        return best

    def ascend(self, start: _Trial) -> None:
        """L-BFGS on the pair's position and difference, each in the units of its starting size."""
        import scipy.optimize

        size, gap = rms(start.y) or self.space.unit, rms(start.x - start.y)
        _, level, _, weight = self.measure(start.x, start.y)
        level = level / weight or 1.0

        def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
            position, difference = np.split(vector, 2)
            y = position * size if self.anchor is None else self.anchor
            x = y + difference * gap
            score = self.attempt(x, y).score
            if score == math.inf:
                return start.score / level + 1, np.zeros_like(vector)
            along_x, along_y = np.nan_to_num(np.asarray(self.slope(x, y), float), posinf=0, neginf=0)
            slope = np.concatenate([(along_x + along_y) * size * (self.anchor is None), along_x * gap])
            return score / level, slope / level

        vector = np.concatenate([start.y / size, (start.x - start.y) / gap])
        options = {"maxfun": _ASCENT_STEPS, "ftol": 1e-14, "gtol": 0, "maxls": 8}
        scipy.optimize.minimize(cost, vector, jac=True, method="L-BFGS-B", options=options)

    def wander(self, trial: _Trial) -> None:
        """Ascent without derivatives: keep each random change that worsens the margin."""
        for _ in range(2 * _ASCENT_STEPS):
            change = self.space.direction() * 10 ** self.space.random.uniform(-2, 0)
            gap, both = rms(trial.x - trial.y), self.space.random.random() < 0.3
            change *= rms(trial.x) + gap if both else gap
            trial = min(trial, self.attempt(trial.x + change, trial.y + both * change), key=_score)

    def sample(self, count: int) -> Iterator[_Trial]:
        for _ in range(count):
            x, y = self.space.pair()
            yield self.attempt(x if self.anchor is None or self.space.random.random() < 0.5 else self.anchor + x - y, y)

    def run(self, samples: int) -> None:
        starts: list[_Trial] = []
        for index, trial in enumerate(self.sample(samples)):
            if trial.score < math.inf:
                starts = sorted([*starts, trial], key=_score)[:_STARTS]
                if index % (samples // _STARTS + 1) == 0:  # A fault may also hide inside a pair that looks harmless.
                    starts = sorted([*starts, self.halved(trial)], key=_score)[:_STARTS]
        closest = sorted(map(self.halved, starts), key=_score)[: _ASCENTS // 3]
        # Where the checked map is flat or tight, the worst pairs have no slope: so start from arbitrary ones too.
        fresh = [self.attempt(*self.space.pair(3.0)) for _ in range(_ASCENTS // 3)]
        for trial in closest + starts[: _ASCENTS // 3] + fresh:
            if trial.score < math.inf:
                (self.wander if self.slope is None else self.ascend)(trial)


def _score(trial: _Trial) -> float:
    return trial.score


def search(
    claim: str,
    inequality: Inequality,
    space: Space,
    samples: int,
    *,
    anchor: PyTree = None,
    show: Callable[[PyTree, PyTree], Any] = lambda x, y: (x, y),
) -> Report:
    """Try to refute `inequality`. With an `anchor`, that is always the second point.

    An inequality gives a NaN weight where the checked object returns NaN. `show` makes the counterexample.
    """
    as_count("samples", samples)
    flat = None if anchor is None else np.asarray(tree.ravel(anchor)[0], float)
    state = _Search(inequality, space, flat, rtol=space.eps**0.6)
    try:
        state.run(samples)
    except _NotANumber as found:
        advice = "the value is NaN at a finite point; if the domain is smaller, pass its projection as `within`"
        return Report(claim, REFUTED, math.nan, show(*map(space.point, found.args)), advice)
    if state.worst is None:
        return inapplicable(claim, "no two distinct points with finite values were found")
    score, margin, x, y = state.worst
    detail = f"{samples} samples, then ascent" + (" without derivatives" if state.slope is None else "")
    if score < 0:
        return Report(claim, REFUTED, margin, show(space.point(x), space.point(y)), detail)
    return Report(claim, NOT_REFUTED, margin, None, detail)
