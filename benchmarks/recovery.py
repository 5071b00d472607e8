"""`invert` on the continuous games of `suite.py`: `python benchmarks/recovery.py [section ...]`.

Each fit runs in a fresh process, so its time includes compilation. Results are kept in `benchmarks/results/`.
The release is taken from this repository's history. The paper's method is JFB-25 for 1000 steps at order 1.
"""

import warnings

import numpy as np

import monoop as mo
import monoop_mfg as mfg

import suite
from common import RESULTS, apart, clock, released, run
from problems import relative_error


def fitted(name, order, noisy=True, method="default"):
    game, seen, truth = suite.problem(name, order, noisy)
    paper = dict(model=mfg.NeuralMobility(64), method=mfg.Descent(mo.Truncated(25), 1000))
    with warnings.catch_warnings(action="ignore"):
        seconds, fit = clock(lambda: mfg.invert(game, seen, progress=False, **(paper if method == "paper" else {})))
    found = dict(error=100 * relative_error(fit.mobility, truth), seconds=seconds, map=fit.mobility.tolist())
    if method == "paper":
        return found
    low, high = fit.interval(0.9)
    return found | dict(covered=100 * np.mean((low <= truth) & (truth <= high)), message=fit.message)


def by_release(name):
    return apart(fitted, name, 1, True, "release", environment=released())


def text(found):
    return "{error:.2f} % in {seconds:.0f} s, covers {covered:.0f} %".format(**found)


def noisy():
    for name in suite.GAMES:
        old, new = by_release(name), apart(fitted, name, 2)
        print(
            f"{name}: release {text(old)}; order 2 {text(new)}: {old['error'] / new['error']:.1f} times less",
            flush=True,
        )


def paper():
    for name in suite.GAMES:
        print("{}: {error:.2f} % in {seconds:.0f} s".format(name, **apart(fitted, name, 1, True, "paper")), flush=True)


def picture():
    """The README's picture."""
    from matplotlib.figure import Figure

    game, seen, truth = suite.problem("pair", 2)
    fits = {"monoop": apart(fitted, "pair", 2), "The paper's method": apart(fitted, "pair", 1, True, "paper")}
    maps = {"True map": truth} | {f"{name}: {fit['error']:.1f} % off": fit["map"] for name, fit in fits.items()}
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    data, *axes = figure.subplots(1, 4, subplot_kw=dict(xticks=[], yticks=[]))
    data.imshow(np.maximum(game.initial, seen.densities[[7, 15]].max(0)).T, origin="lower", cmap="magma")
    data.set_title("The crowd at three times")
    for cell, (title, field) in zip(axes, maps.items(), strict=True):
        drawn = cell.imshow(np.transpose(field), origin="lower", vmin=truth.min(), vmax=truth.max())
        cell.set_title(title)
    figure.colorbar(drawn, ax=axes, label="mobility", extend="both")
    figure.savefig(RESULTS / "recovery.png", dpi=80)


if __name__ == "__main__":
    run(noisy, paper, picture)
