"""Saved fits, checkpoints and scores."""

import dataclasses
import json
import shutil
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import monoop_mfg as mfg
from monoop_mfg.storage import _checkpoint

from files.samples import GAMES, GRID, HERE, METHODS, MIXED, MOVING, SEEN, SUMS, Power, Ramp, X, invert
from problems import relative_error

pytestmark = pytest.mark.filterwarnings("ignore:invert. (the loss had not levelled off|diverged)")


@pytest.fixture(scope="module")
def fit():
    return invert(game=MIXED)


def contents(value):
    if dataclasses.is_dataclass(value):
        return {field.name: contents(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, dict | list):
        return {key: contents(part) for key, part in (value.items() if isinstance(value, dict) else enumerate(value))}
    return (value.dtype.descr, value.tolist()) if isinstance(value, np.ndarray) else value


def test_a_fit_loads_whole_in_a_new_process_without_x64(fit, tmp_path):
    fit.save(tmp_path / "first")
    code = "import jax, monoop_mfg as mfg; assert not jax.config.jax_enable_x64; mfg.load('first').save('second')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert contents(mfg.load(tmp_path / "second", like=Ramp(np.ones(2)))) == contents(fit)
    assert list(mfg.load(tmp_path / "first").model) == ["weights"]
    with pytest.raises(ValueError, match="like must have the saved model's arrays"):
        mfg.load(tmp_path / "first", like=Ramp(np.ones(3)))


def test_walls_and_a_hard_terminal_are_saved(fit, tmp_path):
    game = mfg.Game(GRID, X, X, 0.0, np.inf, walls=X == 0, potential=X**2)
    (changed := dataclasses.replace(fit, games=[game, game], model=None)).save(tmp_path / "fit")
    assert contents(mfg.load(tmp_path / "fit")) == contents(changed)


@pytest.mark.parametrize(("version", "games", "seen"), [(1, GAMES, SEEN), (2, MIXED, MOVING)])
def test_the_fit_of_each_format_opens(version, games, seen):
    old = mfg.load(HERE / f"fit-{version}.npz")
    assert contents(old.games) == contents(games) and contents(old.observations) == contents(seen)
    assert old.converged and np.allclose(old.mobility, np.exp(np.polyval(old.model["weights"][::-1], GRID.centres[0])))
    assert (old.interval(0.9, of="potential")[1] > old.potential).all() and old.history.loss[-1] < old.history.loss[0]
    np.testing.assert_allclose(dataclasses.replace(old, _densities={}).predict([2.0], 0), old.predict([2.0], 0), 1e-4)


def test_a_fit_with_terms_opens_with_or_without_their_code(tmp_path):
    bare, whole = (
        mfg.load(HERE / "fit-3.npz", terms=own) for own in ([], [mfg.terms.Local(Power(np.array(1.0), np.array(2.0)))])
    )
    assert eqx.tree_equal(whole.games, SUMS) and contents(bare.observations) == contents(MOVING)
    low, high = bare.interval(of="local.weight", instance=1)
    assert 0 < low < bare.estimate("local.weight", instance=1) < high
    assert bare.sample(2, of="final_cost").shape == (2, 8) and bare.predict([2.0], 1).shape == (1, 8)
    with pytest.raises(ValueError, match=r"term Local, whose code a file cannot hold: pass one to load"):
        mfg.solve(bare.fitted_game(1), bare.mobility)
    with pytest.raises(ValueError, match="does not have the fields and the costs of any saved term"):
        mfg.load(HERE / "fit-3.npz", terms=[mfg.terms.Local(lambda density: density**2)])
    bare.save(tmp_path / "again")
    assert contents(mfg.load(tmp_path / "again", terms=whole.games[1].terms)) == contents(whole)


def test_format_1_holds_no_whole_maps_and_later_draws_belong_together():
    with pytest.raises(ValueError, match=r"saved in format 1.*fit it again"):
        mfg.load(HERE / "fit-1.npz").sample(1)
    fit = mfg.load(HERE / "fit-2.npz")
    mobility, potential, congestion = (fit.sample(1000, 1, of=name) for name in fit.unknown)
    assert (mobility.shape, potential.shape, congestion.shape) == ((1000, 8), (1000, 8), (1000,))
    for name, draws in zip(fit.unknown, (mobility, potential, congestion), strict=True):
        low, high = fit.interval(0.9, of=name)
        assert abs(np.mean((low < draws) & (draws < high)) - 0.9) < 0.03
    assert np.abs(np.corrcoef(np.log(mobility.T), potential.T)[:8, 8:]).max() > 0.2  # Chance gives 0.1.


def test_nothing_is_overwritten_unasked_or_left_half_written(fit, tmp_path, monkeypatch):
    (path := tmp_path / "fit.npz").write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.save(path)

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(np, "savez", full_disk)
        fit.save(path, overwrite=True)
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]
    fit.save(path, overwrite=True)
    assert mfg.load(path).message == fit.message


def test_damage_is_reported_or_harmless(tmp_path):
    whole, path, refused = (HERE / "fit-1.npz").read_bytes(), tmp_path / "fit.npz", 0
    expected = contents(mfg.load(HERE / "fit-1.npz"))
    for place in range(0, len(whole), 97):
        for spoiled in (whole[:place], whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :]):
            path.write_bytes(spoiled)
            try:
                assert contents(mfg.load(path)) == expected
            except ValueError as error:
                refused += 1
                assert "is damaged" in str(error)
    assert refused > len(whole) / 97


def test_a_newer_file_or_a_checkpoint_is_named(tmp_path):
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "monoop fit", "version": 99}).encode())
    with pytest.raises(ValueError, match=r"format version 99.*upgrade monoop"):
        mfg.load(tmp_path / "new.npz")
    with pytest.raises(ValueError, match="is a monoop checkpoint file, not a monoop fit"):
        mfg.load(HERE / "checkpoint-1-search.npz")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_an_interrupted_fit_resumes_to_the_same_result(method, tmp_path, monkeypatch):
    offer, offers = _checkpoint.Checkpoint.offer, []

    def interrupted(checkpoint, state):
        offer(checkpoint, state)
        offers.append(state)
        if len(offers) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(_checkpoint, "_PATIENCE", 0)
    monkeypatch.setattr(_checkpoint.Checkpoint, "offer", interrupted)
    with pytest.raises(KeyboardInterrupt):
        invert(method, game=MIXED, observations=MOVING, checkpoint=tmp_path / "state")
    resumed, count = invert(method, game=MIXED, observations=MOVING, checkpoint=tmp_path / "state"), len(offers) - 3
    assert (
        contents(resumed) == contents(invert(method, game=MIXED, observations=MOVING))
        and len(offers) - 3 - count == count + 2
    )


@pytest.mark.parametrize(
    ("version", "games", "rows"), [(1, GAMES, "rows"), (2, MIXED, "history"), (3, MIXED, "history")]
)
@pytest.mark.parametrize("method", METHODS)
def test_the_checkpoints_of_each_format_resume_from_their_maps(method, version, games, rows, tmp_path):
    path = shutil.copy(HERE / f"checkpoint-{version}-{method}.npz", tmp_path)
    with np.load(path) as stored:
        losses = stored[f"state/{rows}"][:, 0] if method == "search" else stored["state/losses"]
    resumed = invert(method, game=games, observations=(SEEN, MOVING)[version > 1], checkpoint=path).history.loss
    assert len(losses) and resumed[: len(losses)].tolist() == losses.tolist()
    assert method == "descent" or resumed[len(losses)] == pytest.approx(losses[-1], rel=0.05)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        (dict(game=[GAMES[0], dataclasses.replace(GAMES[1], terminal=0.51)]), "game.1.terminal"),
        (dict(observations=SEEN[::-1]), "observations.0.times"),
        (dict(unknown="mobility"), "unknown"),
        (dict(model=Ramp(np.ones(2))), "model.weights"),
        (dict(misfit=optax.huber_loss), "misfit"),
        (dict(seed=1), "seed"),
        (dict(game=[GAMES[0], dataclasses.replace(MIXED[1], source=None)]), "game.1.grid.order"),
        (dict(method="search"), "method"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused_and_kept(options, name, tmp_path):
    path = tmp_path / "state"
    path.write_bytes(before := (HERE / "checkpoint-1-descent.npz").read_bytes())
    with pytest.raises(ValueError, match=f"checkpoint of another problem: {name}"):
        invert(**{"method": "descent"} | options, checkpoint=path)
    assert path.read_bytes() == before


def test_another_learning_rate_is_another_problem(tmp_path):
    def run(rate):
        method = mfg.Descent(outer_steps=1, inner_steps=20, optimiser=optax.sgd(rate))
        return mfg.invert(GAMES[0], SEEN[0], method=method, checkpoint=tmp_path / "state", progress=False)

    assert np.array_equal(run(0.1).mobility, run(0.1).mobility)
    with pytest.raises(ValueError, match=r"method\.optimiser differs"):
        run(0.2)


@pytest.mark.slow
def test_scores_are_those_of_the_plain_baselines(fit):
    game, slices = GAMES[0], np.asarray(mfg.solve(GAMES[0], 0.3).density)
    seen, held_out = mfg.Observations([2.0], slices[2:3], X < 0.5), mfg.Observations([1.0, 3.0], slices[1::2])
    scores = dataclasses.replace(fit, observations=[seen, seen]).score(held_out)
    blended = np.where(X < 0.5, [(slices[0] + slices[2]) / 2, slices[2]], game.initial)
    assert scores.blend == pytest.approx(relative_error(blended, slices[1::2])) and scores.constant < 1e-3
    assert scores.fit == pytest.approx(relative_error(fit.predict([1.0, 3.0]), slices[1::2]))
    assert "NO BETTER than a constant map" in str(scores) and "beats both" in str(
        mfg.Scores(fit=1.0, constant=2.0, blend=2.0)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invert. ")
def test_an_optimiser_with_a_random_key_resumes(tmp_path):
    method = mfg.Descent(outer_steps=5, inner_steps=20, optimiser=optax.noisy_sgd(1e-2, key=jax.random.key(0)))
    first, resumed = (
        mfg.invert(GAMES, SEEN, method=method, checkpoint=tmp_path / "state", progress=False) for _ in range(2)
    )
    np.testing.assert_array_equal(first.mobility, resumed.mobility)
