"""Executables that are kept for the next process."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import monoop_mfg as mfg
from monoop_mfg.compiled import _store
from monoop_mfg.compiled._programs import program

X = np.arange(3.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("MONOOP_NO_CACHE")
    monkeypatch.setenv("MONOOP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "compiled"


@pytest.fixture
def run(folder, compilations):
    """Calls a program that is new to this process. Returns its result, and whether it was traced and compiled."""

    def run(*arguments):
        traces = []

        def example(x, change):
            traces.append(True)
            return change(x) if callable(change) else x * getattr(change, "horizon", change)

        compilations.clear()
        return np.asarray(program()(example)(*arguments)), bool(traces), "jit(example)" in compilations

    return run


def test_a_second_run_neither_traces_nor_compiles_and_changes_no_setting(run):
    before = dict(jax.config.values)
    (first, *cold), (second, *warm) = run(X, 3), run(X + 1, 3)
    assert (cold, warm) == ([True, True], [False, False]) and before == dict(jax.config.values)
    np.testing.assert_array_equal([first, second], [3 * X, 3 * X + 3])


def test_every_static_argument_type_and_setting_has_its_own_entry(run, folder):
    whole = np.arange(3)
    grids = [(X, mfg.Grid((2,), 1, horizon=horizon)) for horizon in (1.0, 1.0 + 1e-15)]
    cases = [(X, 3), (X, 4), (X[:2], 3), (X.astype(np.float32), 3), (whole, 1), (whole, 1.0), (whole, True), *grids]
    for _ in range(2):
        for x, factor in cases:
            found, wanted = run(x, factor)[0], np.asarray(jnp.asarray(x) * getattr(factor, "horizon", factor))
            assert found.dtype == wanted.dtype and np.array_equal(found, wanted)
    assert len(list(folder.iterdir())) == len(cases)
    with jax.default_matmul_precision("bfloat16"):
        assert run(X, 3)[2]
    with jax.enable_x64(False):
        assert run(X, 3)[0].dtype == np.float32


def test_a_users_code_is_traced_and_never_stale(run):
    table = np.zeros(5000)

    class Lookup(eqx.Module):
        def __call__(self, x):
            return jnp.asarray(table)[x.astype(int) + 2500]

    for own in (Lookup(), lambda x: 2 * Lookup()(x) / 2):
        for value in (1.0, 2.0):
            table[2501] = value
            (first, *_), (second, *work) = run(X, own), run(X, own)
            assert first[1] == second[1] == value and work == [True, False]


def test_programs_that_differ_only_in_the_argument_that_they_read_are_told_apart(folder):
    def example(a, b, pick):
        return 2 * pick(a, b)

    found = [program()(example)(X, -X, pick)[1] for pick in (lambda a, b: a, lambda a, b: b)]
    assert found == [2, -2]


def test_a_program_that_calls_back_into_python_is_not_kept(run, folder):
    def shifted(by):
        return lambda x: jax.pure_callback(lambda x: x + by, x, x)

    assert [run(X, shifted(by))[0][0] for by in (1, 2)] == [1, 2] and not list(folder.iterdir())


@pytest.mark.parametrize("spoil", [lambda b: b[:40], lambda b: b"", lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]])
def test_a_damaged_entry_is_replaced(run, folder, spoil):
    run(X, 3)
    (entry,) = folder.iterdir()
    entry.write_bytes(spoil(entry.read_bytes()))
    assert [(found[2], compiled) for found, _, compiled in (run(X, 3), run(X, 3))] == [(6, True), (6, False)]


def test_an_entry_under_another_name_is_not_used(run, folder):
    run(X, 3), run(X, 4)
    shutil.copy(*folder.iterdir())
    assert [run(X, k)[0][1] for k in (3, 4)] == [3, 4]


def test_what_came_from_the_cache_of_jax_is_not_kept(run, folder, tmp_path):
    settings = {"jax_compilation_cache_dir": str(tmp_path / "jax"), "jax_persistent_cache_min_compile_time_secs": 0}
    before = {name: jax.config.values[name] for name in settings}

    def apply(values):
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    apply(settings)
    try:
        run(X, 3)
        shutil.rmtree(folder, ignore_errors=True)
        assert [run(X, 3)[0][1] for _ in range(2)] == [3, 3]
    finally:
        apply(before)


def test_it_can_be_turned_off(run, folder, monkeypatch):
    with _store.turned_off():
        run(X, 3)
    assert _store.wanted()
    monkeypatch.setenv("MONOOP_NO_CACHE", "1")
    assert run(X, 3)[2] and not folder.exists()


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
@pytest.mark.parametrize("opened", [lambda f: f, lambda f: f.parent, lambda f: next(f.iterdir())])
def test_what_others_can_write_is_not_used(run, folder, opened):
    run(X, 3)
    assert not run(X, 3)[2]
    opened(folder).chmod(0o770)
    assert run(X, 3)[2]


def test_a_full_disk_and_a_folder_that_cannot_be_made_are_harmless(run, folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "no space left")

    folder.parent.write_text("a file")
    assert run(X, 3)[0][1] == 3
    folder.parent.unlink()
    monkeypatch.setattr(Path, "write_bytes", full)
    assert run(X, 3)[0][1] == 3 and not list(folder.iterdir())


def test_the_entries_used_longest_ago_go_first_and_nothing_else(folder, monkeypatch):
    for age, key in enumerate("abc"):
        _store.write(key, b"")
        os.utime(folder / f"{key}.program", (1000 - age, 1000 - age))
    (folder / "notes.txt").write_bytes(bytes(1000))
    monkeypatch.setattr(_store, "MOST_BYTES", 3 * (folder / "a.program").stat().st_size)
    assert _store.read("c") == b""
    _store.write("d", b"")
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


SOLVE = """
import jax, monoop_mfg as mfg
traces = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **__: traces.append(fun_name))
grid = mfg.Grid((8,), 4)
(x,) = grid.centres
print(float(mfg.solve(mfg.Game(grid, 1 - x, 1 + x), 1.0, metric="cellwise").cost), "_solve" in traces)
"""


@pytest.mark.slow
def test_processes_share_a_solve_until_our_code_changes(folder, tmp_path):
    def solved(count=1):
        command, environment = [sys.executable, "-c", SOLVE], os.environ | {"PYTHONPATH": str(copy.parent)}
        running = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) for _ in range(count)]
        return [each.communicate()[0].split() for each in running]

    shutil.copytree(Path(mfg.__file__).parent, copy := tmp_path / "code" / "monoop_mfg")
    solved()  # Files that are as young as a process do not count as its code.
    shutil.rmtree(folder, ignore_errors=True)
    (cost, traced), other = solved(2)
    assert traced == "True" and other[0] == cost and solved() == [[cost, "False"]]
    source = copy / "forward" / "_equilibrium.py"
    source.write_text(source.read_text().replace("cost=least_cost(", "cost=2 * least_cost("))
    assert [float(solved()[0][0]) for _ in range(2)] == pytest.approx([2 * float(cost)] * 2)
