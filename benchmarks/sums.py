"""Games as sums of terms: `python benchmarks/sums.py [section ...]`.

The metric's rules were chosen on the seeds below 2000, and all that is reported here has seeds from there on.
"""

import jax
import numpy as np

import monoop_mfg as mfg

import games
from common import apart, run
from oracles import tight_solution
from problems import relative_error

FIRST, KINDS, EACH = 2000, 30, 10


def solved(seed):
    """Ten games that share their compiled code. Every third kind is in float32."""
    kind, rows = games.Kind.drawn(seed), []
    with jax.enable_x64(bool(seed % 3)):
        for own in range(EACH * seed, EACH * (seed + 1)):
            game, mobility = games.random_game(kind, own)
            found = mfg.solve(game, mobility, throw=False)
            rows.append([own, bool(seed % 3), float(game.entropy), bool(found.converged), int(found.steps)])
    return rows


def report(name, converged, steps):
    print(
        f"{name}: {np.sum(converged == 0)} of {len(steps)} fail; {np.mean(steps < 1000):.1%} take under 1000 steps; "
        f"median {np.median(steps):.0f}, most {steps.max():.0f}"
    )


def arrival():
    """300 random games with all terms, both orders and one to three dimensions, at the defaults."""
    _, double, entropy, converged, steps = np.concatenate([apart(solved, FIRST + k) for k in range(KINDS)]).T
    groups = {"all": entropy >= 0, "with entropy": entropy > 0, "without": entropy == 0, "float32": double == 0}
    for name, own in groups.items():
        report(name, converged[own], steps[own])


def ordinary():
    """120 games with a bump or a disc as potential, on 24² x 12 at order 2."""
    found = [mfg.solve(*games.with_potential(FIRST + k), throw=False) for k in range(120)]
    report("with a potential", *np.array([[each.converged, each.steps] for each in found]).T)


def gaps(seed):
    game, mobility = games.random_game(games.Kind.drawn(seed), seed, games.SMALL, width=2.0)
    found, (density, cost) = mfg.solve(game, mobility), tight_solution(game, mobility)
    slopes = games.gradient_errors(game, mobility)
    return relative_error(found.density, density), abs(float(found.cost) / cost - 1), max(slopes.values())


def oracle():
    """20 random sums of terms on small grids, against CVXPY with Clarabel and against central differences."""
    density, cost, slope = np.max([apart(gaps, FIRST + k) for k in range(20)], axis=0)
    print(f"largest relative error: of the density {density:.1e}, of the cost {cost:.1e}, of a gradient {slope:.1e}")


def final_cost():
    """A Gaussian crowd drawn by a quadratic final cost, against the exact answer."""
    for ndim, sizes in ((1, (32, 64, 128, 256)), (2, (48, 96))):
        errors = np.array([games.homeward_errors(ndim, cells) for cells in sizes])
        for cells, row in zip(sizes, errors, strict=True):
            print(f"{ndim}D, {cells} cells: density {row[0]:.1e}, cost {row[1]:.1e}, paths {row[2]:.3f} of a cell")
        print("observed orders of the density and the cost:", np.log2(errors[:-1, :2] / errors[1:, :2]).T.round(2))


def local():
    """The two numbers of `weight * density^power`, from a film of the continuous game with noise of 0.5 %."""
    for mobility_known in (True, False):
        for seed in range(5):
            game, seen, truth, mobility = games.pressed_film(seed)
            given = dict(mobility=mobility) if mobility_known else {}
            fit = mfg.invert(game, seen, unknown=["local", *["mobility"] * (not given)], progress=False, **given)
            lines = []
            for name, true in truth.items():
                low, high = fit.interval(0.9, of=name)
                lines.append(
                    f"{name} {fit.estimate(name) / true - 1:+.2%}, {('outside', 'inside')[bool(low < true < high)]}"
                )
            print(f"mobility {('sought', 'known')[mobility_known]}, seed {seed}:", "; ".join(lines), flush=True)


if __name__ == "__main__":
    run(arrival, ordinary, oracle, final_cost, local)
