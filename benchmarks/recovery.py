"""`invert` on the continuous games of `suite.py`: `python benchmarks/recovery.py [section ...]`.

Results are kept in `benchmarks/results/`. The release is taken from this repository's history. The paper's method
is JFB-25 for 1000 steps at order 1. Only the times of `benchmarks/speed.py` include compilation alike.
"""

import json
import warnings

import numpy as np

import monoop as mo
import monoop_mfg as mfg

import suite
from common import RESULTS, apart, clock, released, run
from problems import relative_error


def fitted(name, order, noisy=True, method="default"):
    """With the method "own", the data are instead those of the scheme itself, and the fit makes no correction."""
    game, seen, truth = suite.problem(name, order, noisy)
    options = {}
    if method == "paper":
        options = dict(model=mfg.NeuralMobility(64), method=mfg.Descent(mo.Truncated(25), 1000))
    if method == "own":
        seen = suite.observe(np.asarray(mfg.solve(game, truth).density), (suite.GAMES | suite.UNSEEN)[name].noise)
        options = dict(method=mfg.GaussNewton(correct=False))
    with warnings.catch_warnings(action="ignore"):
        seconds, fit = clock(lambda: mfg.invert(game, seen, progress=False, **options))
    found = dict(error=100 * relative_error(fit.mobility, truth), seconds=seconds, map=fit.mobility.tolist())
    if method == "paper":
        return found
    low, high = fit.interval(0.9)
    return found | dict(covered=100 * np.mean((low <= truth) & (truth <= high)), message=fit.message)


def ours(name, noisy=True, method="default"):
    """At order 2, and in this process, so that the fits share their compiled code."""
    if not (path := RESULTS / f"recovery-{name}-{noisy}-{method}.json").exists():
        RESULTS.mkdir(exist_ok=True)
        path.write_text(json.dumps(fitted(name, 2, noisy, method)))
    return json.loads(path.read_text())


def errors():
    for name in suite.GAMES | suite.UNSEEN:
        own, noisy, clean = ours(name, True, "own"), ours(name), ours(name, False)
        print(
            f"{name}: noisy {noisy['error']:.2f} %, {noisy['error'] / own['error']:.2f} times that on own data "
            f"({own['error']:.2f} %); clean {clean['error']:.2f} %; "
            f"covered {noisy['covered']:.0f} and {clean['covered']:.0f} %",
            flush=True,
        )


def coverage():
    for label, names in (("chosen on", suite.GAMES), ("unseen", suite.UNSEEN), ("all", suite.GAMES | suite.UNSEEN)):
        shares = np.array([[ours(name, noisy)["covered"] for name in names] for noisy in (True, False)])
        print(
            f"{label}: {shares.mean():.1f} %; noisy and clean {shares.mean(1).round(1)}, least {shares.min(1).round()}"
        )


def clean_time():
    for name in suite.SMOOTH:
        _, noisy, clean = (fitted(name, 2, noisy)["seconds"] for noisy in (True, True, False))
        print(f"{name}: {noisy:.1f} s with noise, and {clean / noisy:.2f} times that without", flush=True)


def others():
    for name in suite.GAMES:
        old, paper = (
            apart(fitted, name, 1, True, "release", environment=released()),
            apart(fitted, name, 1, True, "paper"),
        )
        print(
            f"{name}: the paper's method {paper['error']:.2f} %; release {old['error']:.2f} %, "
            f"covered {old['covered']:.0f} %: {old['error'] / ours(name)['error']:.1f} times our error"
        )


def picture(name="split"):
    """The README's picture."""
    from matplotlib.figure import Figure

    game, seen, truth = suite.problem(name, 2)
    fits = {"monoop": ours(name), "The paper's method": apart(fitted, name, 1, True, "paper")}
    maps = {"True map": truth} | {f"{title}: {fit['error']:.1f} % off": fit["map"] for title, fit in fits.items()}
    figure = Figure(figsize=(11.5, 2.9), layout="constrained")
    data, *axes = figure.subplots(1, 4, subplot_kw=dict(xticks=[], yticks=[]))
    data.imshow(np.maximum(game.initial, seen.densities[-1]).T, origin="lower", cmap="magma")
    data.set_title("The crowd, first and last")
    for cell, (title, field) in zip(axes, maps.items(), strict=True):
        drawn = cell.imshow(np.transpose(field), origin="lower", vmin=truth.min(), vmax=truth.max())
        cell.set_title(title)
    figure.colorbar(drawn, ax=axes, label="mobility", extend="both")
    figure.savefig(RESULTS / "recovery.png", dpi=80)


if __name__ == "__main__":
    run(errors, coverage, clean_time, others, picture)
