"""First calls, beside release 8453c38: `python benchmarks/first.py [section ...]`.

Each measurement is a fresh process, and its clock starts after the imports. The game is the suite's Ford, on 32² x 16
at order 2. The release and the checkout take turns, and the median of their ratios is given.
"""

import subprocess
import sys
import tempfile

import numpy as np
import scipy.sparse

import monoop as mo
import monoop_mfg as mfg

import baseline
import suite
from common import apart, clock, released, run

RELEASE, TURNS = "8453c38", 3


def task(name):
    if name == "admm":
        random, count = np.random.default_rng(0), 1000
        root, rows = (scipy.sparse.random(n, count, 0.004, random_state=random) for n in (count, count // 2))
        K = scipy.sparse.vstack([rows, identity := scipy.sparse.eye(count)]).tocsr()
        inside, P = K @ random.normal(size=count), (root @ root.T + identity).tocsr()
        f, g = mo.functions.Quadratic(P, random.normal(size=count)), mo.functions.Box(inside - 1, inside + 1)
        start = (T := mo.admm(f, g, K, "auto")).start(np.zeros(count))
        return lambda: mo.fixed_point(T, start)
    if name == "baseline":  # Its own peaked game, at order 1, to an error of 1e-6.
        return lambda: baseline.forward(baseline.peaked_case(32, 16, 0.3), 1700)
    game, seen, truth = suite.problem("ford-wandering" if name.endswith("diffusion") else "ford", 2)
    return lambda: mfg.solve(game, truth) if name.startswith("solve") else mfg.invert(game, seen, progress=False)


def calls(name, *label):
    """The seconds of the first call, and the median of later ones."""
    work = task(name)
    first = clock(work)[0]
    later = 0 if name == "baseline" else 1 if name.startswith("invert") else 15
    return first, float(np.median([clock(work)[0] for _ in range(later)] or [0]))


def beside_release(name, turns=TURNS):
    versions = {"release": released(RELEASE), "now": {}}
    times = [[apart(calls, name, own, k, environment=versions[own]) for own in versions] for k in range(turns)]
    (old, new), gains = np.median(times, 0), np.median([np.divide(*pair) for pair in times], 0)
    each = zip(("first", "compiled"), old, new, gains, strict=True)
    print(f"{name}:", "; ".join(f"{k} {b:.3g} s against {a:.3g}, {gain:.2f} times faster" for k, a, b, gain in each))


def solve():
    beside_release("solve")
    print(f"baseline: first {np.median([apart(calls, 'baseline', k)[0] for k in range(TURNS)]):.3g} s")
    beside_release("solve-diffusion", 1)


def invert():
    beside_release("invert", 1)
    beside_release("invert-diffusion", 1)


def admm():
    beside_release("admm")


def warm():
    """A new process, once another has filled the cache."""
    with tempfile.TemporaryDirectory() as folder:
        environment = {"MONOOP_CACHE_DIR": folder, "MONOOP_NO_CACHE": ""}
        for name in ("solve", "invert"):
            _, (first, later) = (apart(calls, name, state, environment=environment) for state in ("cold", "warm"))
            print(f"{name}: first {first:.3g} s, which is {first - later:.2f} s more than a later call")


def demo():
    """The whole command, with its imports and pictures."""
    with tempfile.TemporaryDirectory() as folder:
        code = "import sys; from monoop_mfg.cli import main; sys.exit(main())"
        cache = ["env", f"MONOOP_CACHE_DIR={folder}", "MONOOP_NO_CACHE="]
        command = [*cache, sys.executable, "-c", code, "demo", "--out", f"{folder}/out", "--overwrite"]
        for state in ("empty", "warm"):
            print(f"{state} cache: {clock(lambda: subprocess.run(command, check=True, capture_output=True))[0]:.0f} s")


if __name__ == "__main__":
    run(solve, invert, admm, warm, demo)
