"""The discrete game written out independently, with sparse matrices and CVXPY."""

import contextlib
import functools
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import scipy.special

from monoop_mfg import terms


def along(grid, axis, block):
    factors = [block if k == axis else sp.identity(n) for k, n in enumerate((grid.steps, *grid.shape))]
    return sp.csr_array(functools.reduce(sp.kron, factors))


def difference(n, offset, closed, wraps=False):
    if wraps:
        return sp.csr_array(np.eye(n) - np.roll(np.eye(n), offset, 1))
    keep = np.ones(n)
    keep[closed] = 0
    return (sp.eye(n) - sp.eye(n, k=offset)) @ sp.diags(keep)


def continuity_blocks(grid):
    """The blocks of K, for the density and then for each flux in the order of a `Flow`."""
    axes = list(enumerate(zip(grid.shape, grid.spacing, grid.periodic, strict=True), 1))
    return [
        along(grid, 0, difference(grid.steps, -1, []) / grid.time_step),
        *[along(grid, axis, difference(n, -1, -1, wraps) / h) for axis, (n, h, wraps) in axes] * grid.order,
        *[along(grid, axis, -difference(n, 1, 0, wraps) / h) for axis, (n, h, wraps) in axes] * grid.order,
    ]


def incidence(grid, axis):
    """From a flux through each face of an axis to what leaves each cell."""
    n = grid.shape[axis - 1]
    ring = sp.csr_array(np.eye(n) - np.roll(np.eye(n), 1, 0))
    return along(grid, axis, ring if grid.periodic[axis - 1] else ring[:, :-1])


def open_incidence(grid, axis, walls):
    faces = incidence(grid, axis)
    return faces[:, np.flatnonzero((abs(faces).T @ walls == 0) & (abs(faces).sum(0) > 0))]


def diffusing(game, density, walls):
    """What diffusion takes from each cell in each step: by backward Euler at order 1, and Crank-Nicolson at order 2."""
    grid, cells = game.grid, game.initial.size
    faces = [open_incidence(grid, axis, walls) / h for axis, h in enumerate(grid.spacing, 1)]
    loss, early = game.diffusion * sum(each @ each.T for each in faces), np.full(grid.steps, (grid.order - 1) / 2)
    ends = [game.initial.ravel() / np.mean(masses(game))]
    ends += [] if game.target is None else [game.target.ravel() / game.target.mean()]
    drain = max(np.max(grid.time_step * (loss[:cells, :cells] @ end) / (end + 1e-3)) for end in ends)
    early[:2] = early[-2:] = min(early[0], 1 / max(drain, 1e-300))
    early, before = np.repeat(early, cells), cp.hstack([game.initial.ravel(), density])[:-cells]
    return loss @ (cp.multiply(early, before) + cp.multiply(1 - early, density))


def masses(game):
    gains = [0] if game.source is None else game.source.reshape(game.grid.steps, -1).mean(1) * game.grid.time_step
    return game.initial.mean() + np.r_[0, np.cumsum(gains)]


def kinetic(fluxes, room):
    """The sum of `|fluxes|² / (2 room)`, and the cones that define it."""
    cost = cp.Variable(room.shape)
    return cp.sum(cost), [cp.SOC(cost + room, cp.vstack([*(np.sqrt(2) * m for m in fluxes), cost - room]))]


def upwind(game, mobility, density, walls):
    """The divergence, the kinetic cost and the constraints of the paper's scheme: signed fluxes in each cell."""
    grid, blocks = game.grid, continuity_blocks(game.grid)[1:]
    fluxes, signs = [cp.Variable(density.size, nonneg=True) for _ in blocks], [1] * grid.ndim + [-1] * grid.ndim
    # A cell that must end empty prices its last flux as if a thousandth of the mean density were left in it.
    empty = np.zeros(game.initial.size) if game.target is None else game.target.ravel() == 0
    trace = np.pad(1e-3 * np.mean(masses(game)) * empty, (density.size - empty.size, 0))
    cost, constraints = kinetic(fluxes, cp.multiply(mobility, density + trace))
    constraints += [m[walls] == 0 for m in fluxes if walls.any()]  # Since nothing leaves a wall, nothing can enter.
    return sum(s * block @ m for s, block, m in zip(signs, blocks, fluxes, strict=True)), cost, constraints


def centred(game, mobility, density, walls):
    """The same for the centred scheme, with no slots: one flux a face, priced by the mean of its four neighbours."""
    grid, cells = game.grid, game.initial.size
    in_time = cp.multiply(mobility, density + cp.hstack([game.initial.ravel(), density])[:-cells]) / 2
    divergence, total, constraints = 0, 0, []
    for axis, h in enumerate(grid.spacing, 1):
        faces = open_incidence(grid, axis, walls)
        flux = cp.Variable(faces.shape[1])
        cost, cones = kinetic([flux], abs(faces).T @ in_time / 2)
        divergence, total, constraints = divergence + faces @ flux / h, total + cost, constraints + cones
    return divergence, total, constraints


def power_cost(term, density):
    """The CVXPY form of `Local(Power(...))`."""
    return float(term.function.weight) * cp.power(density, float(term.function.power), approx=False)


def cvxpy_solution(game, mobility, *, running=power_cost, final=None, **options):
    """The equilibrium's density and its cost, by Clarabel.

    `running(term, density)` and `final(term, density)` give the costs of terms that hold code, entry by entry.
    """
    grid, cells = game.grid, game.initial.size

    def each_step(field):
        return np.broadcast_to(field, (grid.steps, *grid.shape)).ravel()

    density, walls = (
        cp.Variable(grid.steps * cells, nonneg=True),
        each_step(False if game.walls is None else game.walls),
    )
    divergence, objective, constraints = {1: upwind, 2: centred}[grid.order](game, each_step(mobility), density, walls)
    divergence = divergence if game.diffusion is None else divergence + diffusing(game, density, walls)
    source = np.pad(game.initial.ravel(), (0, density.size - cells))
    source = source if game.source is None else source + grid.time_step * game.source.ravel()
    constraints.append((continuity_blocks(grid)[0] @ density + divergence) * grid.time_step == source)
    constraints += [density[walls] == 0] if walls.any() else []
    last, target = density[-cells:], None if game.target is None else game.target.ravel()
    if np.isinf(game.terminal):
        constraints.append(last == target)
    elif target is not None:
        objective += game.terminal / grid.time_step * cp.sum(cp.rel_entr(last[target > 0], target[target > 0]))
        constraints += [last[target == 0] == 0] if not target.all() else []
    # A step pays for the slice after it, and at order 2 by the trapezoid rule for that before it too.
    sides = [density, cp.hstack([game.initial.ravel(), density])[:-cells]][: grid.order]
    weights = np.r_[np.ones(density.size - cells), np.full(cells, 1 / grid.order)]
    opening = (grid.order - 1) / 2 * game.initial.ravel()
    if game.entropy:
        objective -= game.entropy * (
            weights @ cp.entr(density) - scipy.special.xlogy(opening, game.initial.ravel()).sum()
        )
    if game.congestion:
        objective += game.congestion / 2 * (weights @ cp.square(density) + opening @ game.initial.ravel())
    if game.potential is not None:
        objective += each_step(game.potential) @ sum(sides) / grid.order
    for term in game.terms:
        if isinstance(term, terms.FinalCost):
            objective += term.cost.ravel() @ last / grid.time_step
        elif isinstance(term, terms.Ceiling):
            bound = each_step(term.density)
            constraints.append(density[np.isfinite(bound)] <= bound[np.isfinite(bound)])
        else:
            # Walls are left out, where a cone would have no interior. So a cost must vanish with the density.
            objective += sum(cp.sum(running(term, side + 1.0 * walls)[~walls]) for side in sides) / grid.order
            objective += 0 if final is None else cp.sum(final(term, last)) / grid.time_step
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, **options)
    if problem.status == cp.USER_LIMIT:  # CVXPY hands over the last iterate, which need not even keep the mass.
        raise cp.SolverError("Clarabel ran out of iterations")
    found = np.concatenate([game.initial[None], density.value.reshape(grid.steps, *grid.shape)])
    return found, problem.solution.opt_val * grid.cell_volume * grid.time_step


def tight_solution(game, mobility, **costs):
    """The median of Clarabel's answers with several step lengths, since with any one it may stall or break down."""
    found, options = [], dict(tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    for share in (0.95, 0.9, 0.8, 0.7, 0.6):
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            found.append(cvxpy_solution(game, mobility, max_step_fraction=share, **costs, **options))
    if not found:
        raise cp.SolverError("Clarabel fails on this game")
    return tuple(np.median(each, axis=0) for each in zip(*found, strict=True))


def cvxpy_density(game, mobility, **options):
    return cvxpy_solution(game, mobility, **options)[0]
