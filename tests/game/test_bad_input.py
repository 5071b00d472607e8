"""Bad input is named before anything is compiled."""

import numpy as np
import pytest

import monoop as mo
import monoop_mfg as mfg

GRID, ONES = mfg.Grid((4, 3), 2), np.ones((4, 3))
GAME, SEEN = mfg.Game(GRID, ONES, ONES), mfg.Observations([1.0], [ONES])


def spoiled(value):
    field = ONES.copy()
    field[2, 1] = value
    return field


CASES = {
    "shape must have 1, 2 or 3": lambda: mfg.Grid((2, 2, 2, 2), 2),
    "steps must be a whole number": lambda: mfg.Grid((2,), 0),
    "bounds must be finite with low < high": lambda: mfg.Grid((2,), 2, bounds=((1, 0),)),
    "bounds has shape": lambda: mfg.Grid((2, 2), 2, bounds=((0, 1),)),
    "horizon must be positive": lambda: mfg.Grid((2,), 2, horizon=0),
    r"initial has shape \(3, 4\)": lambda: mfg.Game(GRID, ONES.T, ONES),
    r"initial must be finite and non-negative, but is -1 at index \(2, 1\)": lambda: mfg.Game(GRID, spoiled(-1), ONES),
    "initial has no mass": lambda: mfg.Game(GRID, 0 * ONES, ONES),
    "target must be .* but is NaN": lambda: mfg.Game(GRID, ONES, spoiled(np.nan)),
    "entropy must be finite and non-negative": lambda: mfg.Game(GRID, ONES, ONES, entropy=-1),
    "mobility must be positive": lambda: mfg.solve(GAME, spoiled(0)),
    "mobility has shape": lambda: mfg.solve(GAME, np.ones(3)),
    "metric must be": lambda: mfg.solve(GAME, ONES, metric="fast"),
    "depth 9 is beyond the budget of max_steps": lambda: mfg.solve(GAME, 1, max_steps=5, adjoint=mo.Truncated(9)),
    "densities must be finite wherever mask": lambda: mfg.Observations([1.0], [spoiled(np.nan)]),
    "a snapshot for each of 2 times": lambda: mfg.Observations([0.5, 1.0], [ONES]),
    "mask is empty": lambda: mfg.Observations([1.0], [ONES], mask=0 * ONES),
    "mask has shape": lambda: mfg.Observations([1.0], [ONES], mask=ONES.T),
    "times must be within the horizon, 0 to 1": lambda: mfg.invert(GAME, mfg.Observations([1.5], [ONES])),
    r"observations.densities has shape \(3, 4\)": lambda: mfg.invert(GAME, mfg.Observations([1.0], [ONES.T])),
    "no observed value at times after 0": lambda: mfg.invert(GAME, mfg.Observations([0.0], [ONES])),
    "each game needs its observations": lambda: mfg.invert([GAME, GAME], [SEEN]),
    "depth 101 is beyond the budget of inner_steps": lambda: mfg.Descent(mo.Truncated(101)),
    "batch_size is 2, but there are only 1": lambda: mfg.invert(GAME, SEEN, method=mfg.Descent(batch_size=2)),
    "misfit must return one loss an entry": lambda: mfg.invert(GAME, SEEN, misfit=lambda p, o: (p - o).sum()),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_argument_and_the_cause(message, compilations):
    with pytest.raises(ValueError, match=message):
        CASES[message]()
    assert not compilations


def test_inputs_are_copied_in_full_precision():
    field = ONES / 3
    game, seen = mfg.Game(GRID, field, field), mfg.Observations([1.0], [-field])
    field[:] = 7
    assert game.initial[0, 0] == 1 / 3 == -seen.densities[0, 0, 0]
