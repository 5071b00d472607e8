"""The start of a default fit, for testing its stages one by one."""

import functools

import monoop_mfg as mfg
from monoop_mfg.likelihood._devices import Devices
from monoop_mfg.likelihood._likelihood import Likelihood
from monoop_mfg.methods._progress import Progress
from monoop_mfg.methods._state import Problem, first_state
from monoop_mfg.unknowns._joint_basis import make_basis
from monoop_mfg.unknowns._unknowns import make_unknowns


def begin(game, seen, model=None):
    unknowns, devices = make_unknowns([game], "mobility", None), Devices(None)
    likelihood = Likelihood.of(unknowns, [seen], None, devices)
    basis = functools.partial(make_basis, model or mfg.CosineMobility(), game.grid, unknowns, 0)
    problem = Problem(likelihood, basis, Progress(), None, 2e-4, 500, None, True)
    return first_state(problem), problem
