"""`study_snapshots` on the films of `filmed.py`: `python benchmarks/films.py [section ...]`.

Results are kept in `benchmarks/results/`. With `--full` the games are the unseen ones, and else those that rules were
chosen on. A fit that is told the game gets its exact ends, weights and terms.
"""

import json
import warnings

import filmed
import numpy as np

import monoop_mfg as mfg

from common import FULL, RESULTS, clock, run

NAMES = filmed.UNSEEN if FULL else filmed.TUNING


def kept(function, *arguments):
    if not (path := RESULTS / ("-".join(["films", function.__name__, *arguments]) + ".json")).exists():
        RESULTS.mkdir(exist_ok=True)
        with warnings.catch_warnings(action="ignore"):
            path.write_text(json.dumps(function(*arguments)))
    return json.loads(path.read_text())


def told(name, condition):
    return filmed.judged(name, mfg.invert(*filmed.told(name, condition), progress=False))


def alone(name, condition):
    study, game = mfg.study_snapshots(filmed.film(name, condition), progress=False), filmed.GAMES[name]
    found, terms = filmed.judged(name, study.fit), [each for each in study.fit.unknown if each != "mobility"]
    scales = {"congestion": found["factor"], "diffusion": 1.0}  # A cost is relative to the map's common factor.
    numbers = [each for each in terms if each in scales and getattr(game, each)]
    strengths = {each: float(study.fit.estimate(each)) * scales[each] / getattr(game, each) for each in numbers}
    right = set(terms) == set(filmed.terms_of(name))
    return found | dict(terms=terms, right=right, strengths=strengths, doubts=study.doubts)


def table(condition, names):
    rows = []
    for name in names:
        ours, theirs = kept(alone, name, condition), kept(told, name, condition)
        rows.append((ours["error"] / theirs["error"], ours["covered"], ours["right"], bool(ours["doubts"])))
        strengths = ", ".join(f"{each} {ours['strengths'].get(each, np.nan):.2f}" for each in ours["terms"])
        print(
            f"{name}: error {ours['error']:.4f}, {ours['error'] / ours['constant']:.3f} of a constant's and "
            f"{rows[-1][0]:.2f} times that when told; covered {ours['covered']:.0%}; "
            f"{'right' if ours['right'] else 'WRONG'} terms ({strengths}); doubts: {'; '.join(ours['doubts'])}",
            flush=True,
        )
    ratios, covered, right, doubted = np.array(rows).T
    print(
        f"{condition}: {np.exp(np.log(ratios).mean()):.2f} times the told error; covered {covered.mean():.1%}; "
        f"right terms on {right.sum():.0f} and doubts on {doubted.sum():.0f} of {len(rows)}"
    )


def light():
    table("light", NAMES)


def harder():
    """On one smooth and one peaked game of each kind."""
    for condition in ("noisy", "five", "counts", "gaps"):
        table(condition, NAMES[:12])


def spoiled():
    """On a smooth and a peaked game without further terms."""
    for condition in ("hidden", "flicker"):
        table(condition, NAMES[:12:6])


def doubted(kind):
    return mfg.study_snapshots(filmed.impostor(kind), progress=False).doubts


def impostors():
    for kind in filmed.IMPOSTORS:
        print(f"{kind}: {'; '.join(kept(doubted, kind)) or 'NO DOUBT'}", flush=True)


def times():
    """Smooth games with no term and with each single one, and peaked ones with none and with congestion."""
    for name in (NAMES[k] for k in (0, 1, 2, 4, 6, 7)):
        film, pair = filmed.film(name), filmed.told(name)
        calls = (lambda f=film: mfg.study_snapshots(f, progress=False), lambda p=pair: mfg.invert(*p, progress=False))
        first, (ours, theirs) = ([clock(call)[0] for call in calls] for _ in range(2))
        print(
            f"{name}: {ours:.1f} s, {ours / theirs:.1f} times a told fit; first calls {np.round(first)} s", flush=True
        )


if __name__ == "__main__":
    run(light, harder, spoiled, impostors, times)
