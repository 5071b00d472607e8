"""What each rule of the default `invert` is worth: `python benchmarks/heuristics.py [rule ...]`.

Each rule is taken out in turn. Of each fit it prints the error in per cent, and its steps and final coordinates.
The error is the map's for the continuous games, and the density's on held-out snapshots for the real tracks.
"""

import functools
import sys
import warnings
from unittest import mock

import monoop_mfg as mfg
from monoop_mfg.methods import _extrapolate, _stages, _state

import problems
import suite
from problems import relative_error

WITHOUT = {
    "nothing": (_stages, "_COOLING", _stages._COOLING),
    "margin": (_state, "_MARGINS", {2: 0.0}),
    "sure_map": (_extrapolate, "sure_fields", lambda state: state.point.fields),
    "remainder": (_extrapolate, "_REMAINDER", dict.fromkeys(_extrapolate._REMAINDER, 0.0)),
    "grid_stop": (_stages, "within_grid_error", lambda state: False),
    "cooling": (_stages, "_COOLING", 1e9),
    "correlation": (_stages, "_CORRELATION_POWER", 0.0),
    "partial_correlation": (_stages, "_CORRELATION_POWER", 1.0),
    "matters": (_stages, "_MATTERS", 0.0),
    "worthwhile": (_stages, "_WORTHWHILE", 0.0),
}
METHOD = mfg.GaussNewton(max_steps=200)


def verdict(fit, error):
    return f"{100 * error:.3g} ({len(fit.history) - len(set(fit.history.prior))}, {fit.history.modes[-1]})"


def continuous(name, noisy):
    game, seen, truth = suite.problem(name, 2, noisy)
    fit = mfg.invert(game, seen, progress=False, method=METHOD)
    return verdict(fit, relative_error(fit.mobility, truth))


def real(scene):
    seen, unseen = (scene.observations.select(slice(first, None, 2)) for first in (0, 1))
    fit = mfg.invert(scene.game, seen, unknown=["mobility", "potential"], progress=False, method=METHOD)
    return verdict(fit, relative_error(fit.predict(unseen.times), unseen.densities))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fits = {
        "valley, clean": functools.partial(continuous, "valley", False),
        "ridge, noisy": functools.partial(continuous, "ridge", True),
        "school": functools.partial(real, problems.school()),
    }
    print("without", *fits, sep=" | ")
    for rule in sys.argv[1:] or WITHOUT:
        with mock.patch.object(*WITHOUT[rule]):
            print(rule, *(fit() for fit in fits.values()), sep=" | ", flush=True)
