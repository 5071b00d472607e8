"""What an equilibrium tells: its cost, its velocity, its paths and its pictures."""

import dataclasses

import jax
import numpy as np
import pytest
from PIL import Image

import monoop as mo
import monoop_mfg as mfg

import games
from game.parts import WALLS, posed

GAME, DENSITY, COST, PATHS = games.homeward(1, 64)


@pytest.fixture(scope="module")
def found():
    return mfg.solve(GAME, 1.0)


def test_a_final_cost_draws_each_agent_along_its_exact_line(found):
    starts = np.linspace(-0.25, 0.05, 13)[:, None]
    assert found.cost == pytest.approx(COST, rel=2e-3) and np.abs(found.paths(starts) - PATHS(starts)).max() < 0.1 / 64
    # An agent who is at x at time t has the speed k (home - x) / (1 + k (1 - t)).
    exact = 0.5 * (0.4 - GAME.grid.centres[0]) / (1 + 0.5 * (1 - (GAME.grid.times[1:, None] - 1 / 32)))
    assert found.velocity.shape == (16, 1, 64)
    assert np.abs(found.velocity[:, 0] - exact)[DENSITY[1:] > 0.5].max() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(("ndim", "sizes"), [(1, (64, 128, 256))])
def test_a_final_cost_is_of_second_order(ndim, sizes):
    errors = np.array([games.homeward_errors(ndim, cells) for cells in sizes])
    assert np.log2(errors[:-1, :2] / errors[1:, :2]).min() > 1.8 and errors[-1, 2] < 0.1


@pytest.mark.slow
def test_the_cost_of_transport_gives_the_distance_between_two_gaussians():
    grid = mfg.Grid((96,), 24, bounds=((-6, 6),), horizon=3.0, order=2)
    ends = [
        np.exp(-((grid.centres[0] - m) ** 2) / (2 * s * s)) / s / np.sqrt(2 * np.pi) for m, s in ((-1, 0.6), (1, 0.9))
    ]
    cost = mfg.solve(mfg.Game(grid, *ends, 0.0, np.inf), 1.0, tol=1e-5).cost
    assert np.sqrt(2 * grid.horizon * cost) == pytest.approx(np.hypot(2, 0.3), rel=2e-3)


def scattered(game, agents):
    random, grid = np.random.default_rng(0), game.grid
    cells = random.choice(game.initial.size, agents, p=game.initial.ravel() / game.initial.sum())
    return grid.centres.reshape(grid.ndim, -1).T[cells] + random.uniform(-0.5, 0.5, (agents, grid.ndim)) * grid.spacing


@pytest.mark.slow
@pytest.mark.parametrize(("order", "periodic", "diffusion"), [(2, False, 0), (2, True, 0.03), (1, "y", 0)])
def test_many_paths_make_up_the_density_and_stay_out_of_walls(order, periodic, diffusion):
    small, walls = posed("walls", order)[0], np.kron(WALLS, np.ones((4, 4), bool))
    grid = dataclasses.replace(small.grid, shape=walls.shape, steps=12, periodic=periodic)
    x, y = 2 * np.pi * grid.centres
    game = mfg.Game(grid, (1.2 + np.sin(x + 1)) * ~walls, 1.2 + np.cos(x + 1.25 * y), 0.02, 1.0, walls=walls)
    found = mfg.solve(game := dataclasses.replace(game, diffusion=diffusion), 1.0)
    paths = found.paths(scattered(game, 40_000), jax.random.key(0))
    counts = np.stack([np.histogramdd(np.asarray(now), grid.shape, grid.bounds)[0] for now in paths])
    assert (counts.sum((1, 2)) == 40_000).all() and not counts[:, walls].any()
    seen, first, last = (mfg.restrict(a / a.mean(), (6, 4)) for a in (counts[-1], *np.asarray(found.density)[::12]))
    assert np.linalg.norm(seen - last) < (0.06 if order == 2 else 0.15) * np.linalg.norm(first - last)
    if diffusion:
        with pytest.raises(ValueError, match=r"pass key=jax\.random\.key"):
            found.paths(paths[0, :1])
        with pytest.raises(ValueError, match="outside the walls"):
            found.paths(grid.centres[:, walls].T, jax.random.key(0))


def test_bad_starts_are_named(found):
    with pytest.raises(ValueError, match=r"a row for each agent, so shape \(n, 1\)"):
        found.paths([0.1, 0.2])
    with pytest.raises(ValueError, match="within the bounds"):
        found.paths([[0.6]])


def test_a_batch_answers_for_each_member(found):
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), found)
    np.testing.assert_allclose(batch.paths([[0.0]])[1], found.paths([[0.0]]), atol=1e-12)
    np.testing.assert_allclose(batch.velocity[1], found.velocity, atol=1e-12)
    with pytest.raises(ValueError, match="pick one"):
        batch.plot()


def test_the_picture_and_the_film_show_the_crowd_and_own_up_to_a_failure(found, tmp_path):
    drawn = [line.get_ydata() for axes in found.plot().axes for line in axes.lines]
    assert any(np.allclose(line, found.density[-1]) for line in drawn)
    found.animate(tmp_path / "film.gif")
    assert Image.open(tmp_path / "film.gif").n_frames > 10
    with pytest.raises(FileExistsError):
        found.animate(tmp_path / "film.gif")
    unfinished = dataclasses.replace(found, result=mo.RESULTS.max_steps_reached)
    assert "not converge" in unfinished.plot().get_suptitle()
