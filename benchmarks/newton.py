"""A game on a torus as most of the field solves it: by Newton's method on the two coupled equations.

Both are centred in space and by Crank-Nicolson in time, with the value on the slices, so this is of second order too.
Each Newton step is a sparse direct solve.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import monoop_mfg as mfg

from oracles import open_incidence


def game_on(cells):
    grid = mfg.Grid((cells, cells), cells // 2, order=2, periodic=True)
    x, y = 2 * np.pi * grid.centres
    ends = np.exp(0.5 * np.cos(x + 1) + 0.4 * np.sin(y)), np.exp(0.6 * np.cos(x - y - 1))
    terms = dict(potential=0.1 * np.sin(x) * np.cos(y), congestion=0.1, diffusion=0.03)
    return mfg.Game(grid, *ends, 0.05, 0.2, **terms), 1 + 0.3 * np.sin(x + 2 * y)


def solve(game, mobility, tol=1e-4):
    """The density on every slice, once the residual has fallen by the factor `tol`."""
    sizes = []
    (n, _), steps, dt, h = game.grid.shape, game.grid.steps, game.grid.time_step, game.grid.spacing[0]
    shift, cells, slices = sp.csr_array(np.roll(np.eye(n), 1, 1)), n * n, sp.eye(steps + 1, format="csr")
    ahead = [sp.kron(slices, each) for each in (sp.kron(shift, sp.eye(n)), sp.kron(sp.eye(n), shift))]
    rises, means = ([(a + sign * sp.eye(a.shape[0])) / size for a in ahead] for sign, size in ((-1, h), (1, 2)))
    before, after, first, last = (
        sp.kron(rows, sp.eye(cells)) for rows in (slices[:-1], slices[1:], slices[:1], slices[-1:])
    )
    change, middle, loss = (after - before) / dt, (after + before) / 2, game.diffusion * sum(D.T @ D for D in rises)
    c, potential = (np.tile(field.ravel(), steps + 1) for field in (mobility, game.potential))
    u, rho, D = np.zeros(len(c)), np.tile(game.initial.ravel(), steps + 1), sp.diags
    for _ in range(30):
        faces = [(G, A, G @ u, A @ c) for G, A in zip(rises, means, strict=True)]
        cost = game.entropy * (np.log(rho) + 1) + potential + game.congestion * rho
        transport = sum(G.T @ D(own * slope) @ A for G, A, slope, own in faces)
        kinetic = sum(A.T @ (own * slope**2) for _, A, slope, own in faces) / 2
        residual = [
            -change @ u + middle @ (loss @ u + kinetic - cost),
            last @ u - game.terminal * (np.log(last @ rho / game.target.ravel()) + 1),
            first @ rho - game.initial.ravel(),
            change @ rho + middle @ ((loss + transport) @ rho),
        ]
        sizes.append(np.linalg.norm(np.concatenate(residual)))
        if sizes[-1] < tol * sizes[0]:
            return rho.reshape(steps + 1, n, n)
        jacobian = [
            [-change + middle @ (loss + transport.T), -middle @ D(game.entropy / rho + game.congestion)],
            [last, -game.terminal * last @ D(1 / rho)],
            [None, first],
            [
                middle @ sum(G.T @ D(own * (A @ rho)) @ G for G, A, _, own in faces),
                change + middle @ (loss + transport),
            ],
        ]
        factor = splu(sp.bmat(jacobian, "csc"), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        du, drho = np.split(factor.solve(-np.concatenate(residual)), 2)
        share = min(1, 0.9 / max(np.max(-drho / rho), 1e-9))
        u, rho = u + share * du, rho + share * drho
    raise RuntimeError("Newton's method did not converge")


def crowded(game, mobility):
    """The density and the value of a small game with `Crowding` and a target, on the centred scheme's own equations."""
    grid, (term,), shape = game.grid, game.terms, (game.grid.steps, game.initial.size)
    faces = [(open_incidence(grid, k, np.zeros(np.prod(shape))).toarray(), h) for k, h in enumerate(grid.spacing, 1)]

    def equations(unknowns):
        (logarithm, u), first = unknowns.reshape(2, *shape), game.initial.reshape(1, -1)
        rho = jnp.concatenate([first, jnp.exp(logarithm)])
        eased = mobility.ravel() / (1 + rho / term.scale) ** term.power
        carried, outflow, squares = ((eased * rho)[1:] + (eased * rho)[:-1]).ravel() / 4, 0, 0
        for D, h in faces:
            fall = D.T @ u.ravel() / h
            outflow, squares = outflow + D @ (abs(D).T @ carried * fall) / h, squares + abs(D) @ fall**2 / 2
        squares, weights = (
            jnp.pad(squares.reshape(shape), [(0, 1), (0, 0)]),
            np.r_[np.ones(grid.steps - 1), 0.5][:, None],
        )
        later = jnp.concatenate([u[1:], game.terminal * (logarithm[-1:] - np.log(game.target.ravel()) + 1)])
        hamiltonian = eased[1:] * (squares[:-1] + squares[1:]) / 4 - weights * game.entropy * (logarithm + 1)
        return jnp.stack(
            [
                jnp.diff(rho, axis=0) / grid.time_step + outflow.reshape(shape),
                (u - later) / grid.time_step + hamiltonian,
            ]
        ).ravel()

    unknowns, slopes = (
        np.r_[np.tile(np.log(game.initial.ravel()), grid.steps), np.zeros(np.prod(shape))],
        jax.jit(jax.jacfwd(equations)),
    )
    for _ in range(50):
        move = np.linalg.solve(slopes(unknowns), -equations(unknowns))
        if abs(move).max() < 1e-12:
            logarithm, u = unknowns.reshape(2, grid.steps, *grid.shape)
            return np.concatenate([game.initial[None], np.exp(logarithm)]), u
        unknowns = unknowns + move * min(1, 0.5 / abs(move).max())
    raise RuntimeError("Newton's method did not converge")
