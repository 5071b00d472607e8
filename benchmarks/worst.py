"""`verify.worst_case` beside PEPit: `python benchmarks/worst.py [values | extremes | speed]`."""

import collections

import numpy as np

import pep
from common import clock, run


def values():
    for name, case in pep.CASES.items():
        found = case.ours()
        attained = f"attained to {abs(found.instance.run() - found.value):.0e}" if found.tight else "an upper bound"
        off = abs(found.value - case.pepit(solver="CLARABEL"))
        print(f"{name}: {found.value:.6f}, off PEPit's by {off:.0e}, {attained}", flush=True)


def extremes():
    """Closed forms with values from 1e-10 to 1e10."""
    counts, worst = collections.Counter(), 0.0
    for name, find, exact in pep.closed_forms():
        try:
            found = find()
        except RuntimeError:
            counts["refused"] += 1
            continue
        off = found.value / exact - 1
        outcome = ("tight" if abs(off) <= 1e-4 else "WRONG") if found.tight else "bounded" if off > -1e-4 else "TOO LOW"
        counts[outcome], worst = counts[outcome] + 1, max(worst, abs(off) * (outcome == "tight"))
        if outcome != "tight":
            print(f"{name}: {exact:.3g}; {outcome}: {found.value:.3g}", flush=True)
    print(f"{dict(counts)}; the tight ones are within {worst:.0e}")


def speed():
    """Twenty steps, with PEPit on its default solver and on ours. Each time includes building the programme."""
    for name in ("gradient, gap", "proximal, move", "halpern", "proximal gradient, gap", "fista"):
        case = pep.CASES[name]._replace(steps=20)
        seconds, found = clock(lambda case=case: case.ours().value)
        print(f"{name}: {seconds:.2f} s", end="")
        for label, options in (("its default", {}), ("Clarabel", {"solver": "CLARABEL"})):
            theirs, value = clock(lambda case=case, options=options: case.pepit(**options))
            print(f"; PEPit with {label} {theirs:.2f} s, off by {np.abs(value / found - 1):.0e}", end="")
        print(flush=True)


if __name__ == "__main__":
    run(values, extremes, speed)
