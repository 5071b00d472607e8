"""The checkout beside an earlier commit, in one process: `python benchmarks/versions.py COMMIT [case ...]`.

The cases are those of `forward.py`, `orders.py` and `peers.py`. Compiled, they are timed in turns.
"""

import dataclasses
import functools
import importlib
import sys

import jax

import baseline
from common import clock, race, released


def cases(chosen):
    """Made with whichever monoop is first on the path."""
    for name in [name for name in sys.modules if name.startswith(("monoop", "problems"))]:
        del sys.modules[name]
    mfg, peers, problems = map(importlib.import_module, ("monoop_mfg", "peers", "problems"))

    def solve(case, tol, order=1, gradient=False, **keywords):
        game = dataclasses.replace(problems.game_of(case, order), **keywords)

        def loss(mobility):
            found = mfg.solve(game, mobility, tol=tol)
            return (found.density**2).mean(), found.steps

        run = jax.jit(jax.grad(loss, has_aux=True) if gradient else loss)
        return lambda: run(case.mobility)[::-1]

    def composed(problem, method):
        run = peers.monoop(problem)[method]
        return lambda: (200, run(200))

    smooth, peaked = baseline.smooth_case((32, 32), 16), baseline.peaked_case(32, 16, 0.05)
    makers = {
        "smooth": functools.partial(solve, smooth, 1e-9),
        "peaked": functools.partial(solve, peaked, 1e-6),
        "order-2": functools.partial(solve, peaked, 1e-6, 2),
        "smooth-2": functools.partial(solve, smooth, 1e-8, 2),
        "potential": functools.partial(solve, peaked, 1e-8, 2, potential=0.1 * peaked.mobility),
        "diffusion": functools.partial(solve, peaked, 1e-8, 2, diffusion=0.01),
        "transport": functools.partial(solve, peaked, 1e-4, 2, entropy=0.0),
        "gradient": functools.partial(solve, peaked, 1e-6, 2, True),
        "lasso": functools.partial(composed, "lasso", "fista"),
        "nnls": functools.partial(composed, "nnls", "fista"),
        "denoising": functools.partial(composed, "denoising", "pdhg"),
        "dual": functools.partial(composed, "denoising", "fista on the dual"),
    }
    return {name: (run := makers[name](), *clock(run)) for name in chosen or makers}


if __name__ == "__main__":
    now = cases(sys.argv[2:])
    sys.path.insert(0, released(sys.argv[1])["PYTHONPATH"])
    for name, (old, old_first, (old_steps, _)) in cases(sys.argv[2:]).items():
        new, first, (steps, _) = now[name]
        before, after = race(old, new, rounds=31)
        print(
            f"{name}: {after / before:.3f} times as long ({1e3 * after:.0f} ms, {steps} steps against {old_steps}); "
            f"first call {first:.1f} against {old_first:.1f} s",
            flush=True,
        )
