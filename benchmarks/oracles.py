"""The discrete game written out independently, with sparse matrices and CVXPY."""

import functools

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def continuity_blocks(grid):
    """The blocks of K, for the density and then for each flux in the order of a `Flow`."""

    def along(axis, block):
        factors = [block if k == axis else sp.identity(n) for k, n in enumerate((grid.steps, *grid.shape))]
        return sp.csr_array(functools.reduce(sp.kron, factors))

    def difference(n, offset, closed):
        keep = np.ones(n)
        keep[closed] = 0
        return (sp.eye(n) - sp.eye(n, k=offset)) @ sp.diags(keep)

    axes = list(enumerate(zip(grid.shape, grid.spacing, strict=True), 1))
    return [
        along(0, difference(grid.steps, -1, []) / grid.time_step),
        *(along(axis, difference(n, -1, -1) / h) for axis, (n, h) in axes),
        *(along(axis, -difference(n, 1, 0) / h) for axis, (n, h) in axes),
    ]


def cvxpy_density(game, mobility, **options):
    """The equilibrium by Clarabel: one second-order cone and one entropy term a cell."""
    grid, cells = game.grid, game.initial.size
    blocks, size = continuity_blocks(grid), grid.steps * cells
    density, cost = cp.Variable(size), cp.Variable(size)
    fluxes = [cp.Variable(size, nonneg=True) for _ in blocks[1:]]
    signs = [1] * grid.ndim + [-1] * grid.ndim
    change = blocks[0] @ density + sum(s * block @ m for s, block, m in zip(signs, blocks[1:], fluxes, strict=True))
    source = np.pad(game.initial.ravel(), (0, size - cells))
    # A cell that must end empty prices its last flux as if a thousandth of the mean density were left in it.
    trace = np.pad(1e-3 * game.initial.mean() * (game.target.ravel() == 0), (size - cells, 0))
    room = cp.multiply(np.tile(np.ravel(mobility), grid.steps), density + trace)
    cone = cp.SOC(cost + room, cp.vstack([*(np.sqrt(2) * m for m in fluxes), cost - room]))
    objective, constraints = cp.sum(cost), [change * grid.time_step == source, cone]
    last, target = density[-cells:], game.target.ravel()
    if np.isinf(game.terminal):
        constraints.append(last == target)
    else:
        objective += game.terminal / grid.time_step * cp.sum(cp.rel_entr(last[target > 0], target[target > 0]))
        constraints += [last[target == 0] == 0] if not target.all() else []
    if game.entropy:
        objective -= game.entropy * cp.sum(cp.entr(density))
    if game.congestion:
        objective += game.congestion / 2 * cp.sum_squares(density)
    if game.potential is not None:
        objective += np.tile(game.potential.ravel(), grid.steps) @ density
    if game.walls is not None:  # With nothing in a wall and nothing leaving it, nothing can enter.
        constraints += [v[np.tile(game.walls.ravel(), grid.steps)] == 0 for v in (density, *fluxes)]
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **options)
    return np.concatenate([game.initial[None], density.value.reshape(grid.steps, *grid.shape)])
