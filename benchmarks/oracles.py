"""The discrete game written out independently, with sparse matrices and CVXPY."""

import contextlib
import dataclasses
import functools
import warnings

import cvxpy as cp
import jax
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


def held(game, kind):
    return [term for term in game.terms if isinstance(term, kind)]


def each_step(grid, field):
    return np.broadcast_to(field, (grid.steps, *grid.shape)).ravel()


def drift_of(game):
    """For each axis, in each cell and step."""
    grid, total = game.grid, np.zeros((game.grid.ndim, game.grid.steps * game.initial.size))
    for term in held(game, terms.Drift):
        total += [
            each_step(grid, own) for own in np.moveaxis(term.velocity, int(term.velocity.ndim > grid.ndim + 1), 0)
        ]
    return total


def upwind(game, mobilities, sides, walls):
    """The divergence, the kinetic cost and the constraints of the paper's scheme: signed fluxes in each cell."""
    grid, blocks, (mobility,), (density,) = game.grid, continuity_blocks(game.grid)[1:], mobilities, sides
    fluxes, signs = [cp.Variable(density.size, nonneg=True) for _ in blocks], [1] * grid.ndim + [-1] * grid.ndim
    # A cell that must end empty prices its last flux as if a thousandth of the mean density were left in it.
    empty = np.zeros(game.initial.size) if game.target is None else game.target.ravel() == 0
    trace = np.pad(1e-3 * np.mean(masses(game)) * empty, (density.size - empty.size, 0))
    cost, constraints = kinetic(fluxes, cp.multiply(mobility, density + trace))
    for axis, wind in enumerate(drift_of(game) if held(game, terms.Drift) else ()):
        cost += (wind**2 / 2 / mobility) @ (density) - (wind / mobility) @ (fluxes[axis] - fluxes[axis + grid.ndim])
        for m, side in ((fluxes[axis], 1), (fluxes[axis + grid.ndim], -1)):
            constraints.append(m[np.flatnonzero(~beside(grid, axis + 1, side, walls))] == 0)
    constraints += [m[walls] == 0 for m in fluxes if walls.any()]  # Since nothing leaves a wall, nothing can enter.
    return sum(s * block @ m for s, block, m in zip(signs, blocks, fluxes, strict=True)), cost, constraints


def beside(grid, axis, side, walls):
    """Whether each cell's face on this side is open."""
    return abs(open_incidence(grid, axis, walls).multiply(open_incidence(grid, axis, walls) * side > 0)).sum(1) > 0


def centred(game, mobilities, sides, walls):
    """The same for the centred scheme, with no slots: one flux a face, priced by the mean of its four neighbours."""
    grid, in_time = game.grid, sum(map(cp.multiply, mobilities, sides)) / 2
    divergence, total, constraints = 0, 0, []
    for (axis, h), wind in zip(enumerate(grid.spacing, 1), drift_of(game), strict=True):
        faces = open_incidence(grid, axis, walls)
        flux = cp.Variable(faces.shape[1])
        cost, cones = kinetic([flux - abs(faces).T @ cp.multiply(wind, sum(sides)) / 4], abs(faces).T @ in_time / 2)
        stemmed = (2 - abs(faces).sum(1)) * wind**2 / 8  # At a closed face, agents hold against the drift.
        cost += sum((stemmed / mobility) @ side for mobility, side in zip(mobilities, sides, strict=True))
        divergence, total, constraints = divergence + faces @ flux / h, total + cost, constraints + cones
    return divergence, total, constraints


def grained(game, mobilities, sides, walls):
    """With a tensor, each cell has two fluxes an axis on each slice. Their mean is priced by its inverse."""
    grid, axes, (term,) = game.grid, range(game.grid.ndim), held(game, terms.Anisotropy)
    tensor = np.moveaxis([[each_step(grid, entry) for entry in row] for row in term.tensor], -1, 0)
    root, blocks = np.linalg.inv(np.linalg.cholesky(tensor)), continuity_blocks(grid)[1:]
    divergence, total, constraints = 0, 0, []
    for mobility, side in zip(mobilities, sides, strict=True):
        up, down = (
            [cp.multiply(beside(grid, k + 1, sign, walls), cp.Variable(side.size)) for k in axes] for sign in (1, -1)
        )
        means = [up[k] + down[k] - cp.multiply(wind, side) / 2 for k, wind in enumerate(drift_of(game))]
        parts = [sum(cp.multiply(root[:, j, k], means[k]) for k in axes) for j in axes]
        parts += [cp.multiply(tensor[:, k, k] ** -0.5, up[k] - down[k]) for k in axes]
        cost, cones = kinetic([part[~walls] for part in parts], cp.multiply(mobility, side)[~walls] / 2)
        divergence += sum(blocks[k] @ up[k] + blocks[2 * grid.ndim + k] @ down[k] for k in axes)
        total, constraints = total + cost, constraints + cones
    return divergence, total, constraints


def kernel_matrix(game):
    """What an agent in each cell pays for the density in each. Half round a circle, it is the mean of both ways."""
    grid, points = game.grid, game.grid.centres.reshape(game.grid.ndim, -1).T
    offsets, sides, total = (points[:, None] - points).reshape(-1, grid.ndim), np.ptp(grid.bounds, 1), 0
    for nudge in (1e-9, -1e-9):
        own = offsets - np.array(grid.periodic) * sides * np.round(offsets / sides + nudge)
        total += sum(np.asarray(jax.vmap(term.kernel)(own), float) for term in held(game, terms.Interaction)) / 2
    return np.reshape(total, (len(points),) * 2) * grid.cell_volume


def is_open(game):
    return bool(held(game, terms.Growth | terms.Exits))


def pairwise(matrix, rows, means):
    """Half the form of `matrix` at each row. It need be convex only in what differs from the `means`, if there are."""
    centring = np.eye(len(matrix)) if means is None else np.eye(len(matrix)) - means[1]
    values, vectors = np.linalg.eigh(centring @ matrix @ centring)
    kept = values > 1e-13 * values.max()
    square = cp.sum(cp.square(rows @ (centring @ vectors[:, kept] * np.sqrt(values[kept]))), axis=1) / 2
    if means is None:
        return square
    return square + cp.sum(cp.multiply(rows - means[0] / 2, means[0] @ matrix), axis=1)


def power_cost(term, density):
    """The CVXPY form of `Local(Power(...))`."""
    return float(term.function.weight) * cp.power(density, float(term.function.power), approx=False)


def programme(game, mobility, running, final, frozen):
    """The density, the objective and the constraints. `frozen` is the density on all slices that slows the agents."""
    grid, cells = game.grid, game.initial.size
    density = cp.Variable(grid.steps * cells, nonneg=True)
    walls = each_step(grid, False if game.walls is None else game.walls)
    # A step pays for the slice after it, and at order 2 by the trapezoid rule for that before it too.
    sides = [density, cp.hstack([game.initial.ravel(), density])[:-cells]][: grid.order]
    mobilities = [each_step(grid, mobility)] * grid.order
    for term in held(game, terms.Crowding):
        slowness = (1 + np.asarray(frozen) / term.scale) ** term.power
        mobilities = [mobilities[0] / own.ravel() for own in (slowness[1:], slowness[:-1])[: grid.order]]
    scheme = grained if held(game, terms.Anisotropy) else {1: upwind, 2: centred}[grid.order]
    divergence, objective, constraints = scheme(game, mobilities, sides, walls)
    for term in held(game, terms.Growth):
        grown, inside = cp.Variable(density.size), np.flatnonzero(~walls)
        cost, cones = kinetic([grown[inside]], cp.multiply(each_step(grid, term.ease), sum(sides))[inside] / grid.order)
        divergence, objective, constraints = (
            divergence - cp.multiply(~walls, grown),
            objective + cost,
            constraints + cones,
        )
    for term in held(game, terms.Exits):
        doors = sp.eye(density.size, format="csc")[:, each_step(grid, term.mask)]
        left = doors @ cp.Variable(doors.shape[1], nonneg=True)
        divergence, objective = divergence + left, objective + each_step(grid, term.cost) @ left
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
        objective += game.terminal / grid.time_step * (target.sum() - cp.sum(last)) if is_open(game) else 0
        constraints += [last[target == 0] == 0] if not target.all() else []
    weights = np.r_[np.ones(density.size - cells), np.full(cells, 1 / grid.order)]
    opening = (grid.order - 1) / 2 * game.initial.ravel()
    if game.entropy:
        objective -= game.entropy * (
            weights @ cp.entr(density) - scipy.special.xlogy(opening, game.initial.ravel()).sum()
        )
    if game.congestion:
        objective += game.congestion / 2 * (weights @ cp.square(density) + opening @ game.initial.ravel())
    if game.potential is not None:
        objective += each_step(grid, game.potential) @ sum(sides) / grid.order
    for term in game.terms:
        if isinstance(term, terms.FinalCost):
            objective += term.cost.ravel() @ last / grid.time_step
        elif isinstance(term, terms.Ceiling):
            bound = each_step(grid, term.density)
            constraints.append(density[np.isfinite(bound)] <= bound[np.isfinite(bound)])
        elif isinstance(term, terms.Local) or not hasattr(terms, type(term).__name__):
            # Walls are left out, where a cone would have no interior. So a cost must vanish with the density.
            objective += sum(cp.sum(running(term, side + 1.0 * walls)[~walls]) for side in sides) / grid.order
            objective += 0 if final is None else cp.sum(final(term, last)) / grid.time_step
    if held(game, terms.Interaction):
        room, quadrature = ~walls[:cells], np.r_[(grid.order - 1) / 2, weights[::cells]]
        rows = cp.reshape(cp.hstack([game.initial.ravel(), density]), (grid.steps + 1, cells), "C")[:, room]
        levels = np.resize(masses(game), grid.steps + 1)[:, None] * np.ones(room.sum()) / room.mean()
        means = None if is_open(game) else (levels, 1 / room.sum())
        objective += quadrature @ pairwise(kernel_matrix(game)[room][:, room], rows, means)
    return density, objective, constraints


def cvxpy_solution(game, mobility, *, running=power_cost, final=None, frozen=None, **options):
    """The equilibrium's density and its cost, by Clarabel. Several games must mind one another alike.

    `running(term, density)` and `final(term, density)` give the costs of terms that hold code, entry by entry.
    With `Crowding` it is the crowd's best response to the density `frozen`, which at the equilibrium is that itself.
    """
    games, mobilities = (game, mobility) if isinstance(game, list) else ([game], [mobility])
    grid, cells, frozen = games[0].grid, games[0].initial.size, frozen if isinstance(game, list) else [frozen]
    # Their congestion is convex only together with their meetings.
    alone = [dataclasses.replace(own, congestion=0.0) for own in games] if len(games) > 1 else games
    each = zip(alone, mobilities, frozen or [None] * len(games), strict=True)
    densities, objectives, constraints = zip(*(programme(g, c, running, final, f) for g, c, f in each), strict=True)
    objective = sum(objectives)
    if len(games) > 1:
        costs = [np.broadcast_to(held(own, terms.Meeting)[0].cost, len(games) - 1) for own in games]
        matrix = np.array([np.insert(row, k, games[k].congestion) for k, row in enumerate(costs)])
        rows = cp.vstack(
            [cp.hstack([own.initial.ravel(), density]) for own, density in zip(games, densities, strict=True)]
        )
        weights = np.repeat(np.r_[(grid.order - 1) / 2, np.ones(grid.steps - 1), 1 / grid.order], cells)
        objective += weights @ pairwise(matrix, rows.T, None)
    problem = cp.Problem(cp.Minimize(objective), [each for own in constraints for each in own])
    problem.solve(cp.CLARABEL, **options)
    if problem.status == cp.USER_LIMIT:  # CVXPY hands over the last iterate, which need not even keep the mass.
        raise cp.SolverError("Clarabel ran out of iterations")
    pairs = zip(games, densities, strict=True)
    found = np.array([np.concatenate([own.initial[None], v.value.reshape(-1, *grid.shape)]) for own, v in pairs])
    return found if isinstance(game, list) else found[0], problem.solution.opt_val * grid.cell_volume * grid.time_step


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
