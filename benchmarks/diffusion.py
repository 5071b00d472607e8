"""Games with diffusion and periodic sides: `python benchmarks/diffusion.py [section ...]`.

Results are kept in `benchmarks/results/`. The games of `recovery` and `tracks` are `suite.WANDERING`.
"""

import dataclasses
import warnings

import agents
import numpy as np

import monoop_mfg as mfg

import baseline
import newton
import problems
import suite
from common import apart, clock, run

RATES = (0.0, 1e-4, 1e-2, 0.1, 1.0)


def exact():
    """Relative L2 errors over all slices."""
    makers = {
        f"Gaussian, {rate}": lambda n, rate=rate: problems.wandering_gaussian(2 * n, n // 2, rate)
        for rate in (0.005, 0.02)
    }
    for name, make in (makers | {"bridge": lambda n: problems.bridge(n, n // 2)}).items():
        pairs = [make(cells) for cells in (32, 64, 128)]
        errors = np.array(
            [problems.relative_error(mfg.solve(game, 1.0, tol=1e-7).density, true) for game, true in pairs]
        )
        print(f"{name}: {', '.join(f'{e:.1e}' for e in errors)}; orders {np.log2(errors[:-1] / errors[1:]).round(2)}")


def counted(kind, cells, order):
    case = (
        baseline.smooth_case((cells, cells), cells // 2)
        if kind == "smooth"
        else baseline.peaked_case(cells, cells // 2, 0.05)
    )
    games = [dataclasses.replace(problems.game_of(case, order), diffusion=rate) for rate in RATES]
    return [int(mfg.solve(game, case.mobility, tol=1e-6, max_steps=400).steps) for game in games]


def steps():
    for cells, order in ((32, 1), (32, 2), (64, 1), (64, 2), (128, 2)):
        for kind in ("smooth", "peaked"):
            print(f"{kind}, {cells}², order {order}: {apart(counted, kind, cells, order)} for {RATES}", flush=True)


def cost():
    for case in (baseline.smooth_case((32, 32), 16), baseline.peaked_case(32, 16, 0.05)):
        for rate in (0.0, 0.01):
            game = dataclasses.replace(problems.game_of(case, 2), diffusion=rate)
            first, *later = (
                clock(lambda game=game, c=case.mobility: mfg.solve(game, c, tol=1e-6))[0] for _ in range(4)
            )
            print(f"diffusion {rate}: first call {first:.1f} s, then {1e3 * min(later):.0f} ms", flush=True)


def recovered(name):
    game, seen, truth = suite.problem(name, 2)
    known, free = (
        mfg.invert(game, seen, unknown=names, progress=False) for names in ("mobility", ["mobility", "diffusion"])
    )
    errors = [100 * problems.relative_error(fit.mobility, truth) for fit in (known, free)]
    return (
        errors,
        [float(rate / game.diffusion) for rate in (free.diffusion, *free.interval(of="diffusion"))],
        free.converged,
    )


def recovery():
    for name in suite.WANDERING:
        (known, free), (rate, low, high), converged = apart(recovered, name)
        print(f"{name}: {rate:.3f} ({low:.3f} to {high:.3f}) of the diffusion; ", end="")
        print(f"map {free:.2f} %, and {known:.2f} % with it known{'' if converged else ', NOT CONVERGED'}", flush=True)


def studied(name):
    with warnings.catch_warnings(action="ignore"):
        study = mfg.study_tracks(agents.simulate(name, 3000, noise=1 / 128, cells=64), progress=False)
    return agents.judge(study.fit, name, 64), study.diffusion / suite.WANDERING[name].diffusion, str(study)


def tracks():
    """3000 agents, with position noise of a quarter of a cell."""
    for name in suite.WANDERING:
        found, rate, verdict = apart(studied, name)
        print(f"{name}: {rate:.3f} of the diffusion; map {found['error']:.3f}, constant {found['constant']:.3f}")
        print(verdict, flush=True)


def _waves(density):
    """The low Fourier coefficients halfway and at the end, which do not depend on where a grid has its points."""
    n, k = density.shape[1], np.arange(-3, 4)
    waves = np.exp(-2j * np.pi * np.outer(k, np.arange(n) + 0.5) / n) / n
    return waves @ np.asarray(density)[[len(density) // 2, -1]] @ waves.T


def peer():
    """A game on a torus, beside Newton's method on the coupled equations. The limit is extrapolated from our solves."""

    def ours(cells, tol=1e-5):
        game, mobility = newton.game_on(cells)
        return lambda: mfg.solve(game, mobility, tol=tol).density

    limit = (4 * _waves(ours(64, 1e-8)()) - _waves(ours(32, 1e-8)())) / 3
    for cells in (8, 12, 16, 20):
        first, _ = clock(ours(cells))
        for name, call in (("ours", ours(cells)), ("Newton", lambda cells=cells: newton.solve(*newton.game_on(cells)))):
            seconds, density = clock(call)
            print(f"{cells}², {name}: error {np.linalg.norm(_waves(density) - limit):.2e} in {seconds:.3f} s", end="; ")
        print(f"our first call {first:.1f} s", flush=True)


if __name__ == "__main__":
    run(exact, steps, cost, recovery, tracks, peer)
