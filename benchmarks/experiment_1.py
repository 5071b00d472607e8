"""Experiment 1, gradients and depth: `python benchmarks/experiment_1.py [section ...]`.

It resumes where it stopped, and always runs at the paper's size.
"""

import numpy as np
import optax

import monoop_mfg as mfg

import probes
from common import POOLED, apart, run
from protocol import SEEDS, pace, problem, row

METHODS = ("AD", "AD-ckpt", "ID", "JFB-10", "JFB-5")
DEPTHS = ("1", "5", "10", "20")


def recovery():
    for method in METHODS:
        row(1, 64, "clean", method)


def spread():
    row(1, 64, "clean", "JFB-10", range(12))


def default():
    row(1, 64, "clean", "default")


def ablation():
    for method in ("JFB-1", "JFB-1-slow"):  # The second has a learning rate of 1e-5.
        row(1, 64, "clean", method)


def checkpoints():
    return [checkpoint for seed in SEEDS for checkpoint in apart(probes.sweep, 1, seed, environment=POOLED)]


def alignment():
    everything = checkpoints()
    for title, chosen in (("descent phase", [c for c in everything if c["step"] <= 100]), ("all", everything)):
        for depth in DEPTHS:
            cosines, biases = (np.array([c[depth][key] for c in chosen]) for key in ("cosine", "bias"))
            print(
                f"{title:13} r = {depth:2}: median cosine {np.median(cosines):+.2f}, least {cosines.min():+.2f}, "
                f"positive at {np.sum(cosines > 0)}/{len(chosen)}, median bias {np.median(biases):.2f}"
            )
    print(f"warm AD against the implicit reference: least cosine {min(c['check'] for c in everything):.3f}")


def residuals():
    later = [c for c in checkpoints() if c["step"]]
    detach, incoming = [c[depth]["detach"] for c in later for depth in DEPTHS], [c["incoming"] for c in later]
    for name, values in (("detach", detach), ("incoming", incoming)):
        low, median, high, largest = np.percentile(values, [25, 50, 75, 100])
        print(f"{name} residual: median {median:.1e}, quartiles {low:.1e} and {high:.1e}, largest {largest:.1e}")
    print(f"most slots to change sides between two checkpoints: {max(c['changed'] for c in later)}")


def active_set():
    (game,), _, truth = problem(1, 64)
    point = mfg.paper_case(game, truth).point
    (flow, _), (inactive, strong, degenerate) = point.z, point.slots
    print(f"density from {flow.density.min():.2f} to {flow.density.max():.2f}")
    print(f"the state's norm: {point.metric.norm(point.z):.1f} in the metric, {optax.tree.norm(point.z):.1f} plain")
    for block in ("forward", "backward"):
        free, firm, loose, v, m = (getattr(x, block)[0] for x in (inactive, strong, degenerate, point.multiplier, flow))
        print(
            f"{block}: {firm.sum() + loose.sum()} of {free.sum() + firm.sum() + loose.sum()} slots on the boundary, "
            f"{loose.sum()} of them degenerate; multipliers' median {np.median(np.abs(v[firm])):.1e} and "
            f"largest {np.abs(v[firm]).max():.1e}; largest flux {np.abs(m).max():.1e}"
        )


def times():
    pace(1, 64, 30, *METHODS)


if __name__ == "__main__":
    run(recovery, spread, default, ablation, alignment, residuals, active_set, times)
