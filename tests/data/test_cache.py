"""The command's cache of compiled code."""

import os
import warnings

import jax
import numpy as np
import pytest

from monoop_mfg.cli._cache import compilation_cache, trim


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("MONOOP_NO_CACHE")
    monkeypatch.setenv("MONOOP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "compiled"


def compute(wanted=True):
    """Compile and run a program afresh, with no warning. Return how often the cache served."""
    hits = []

    def listen(event, **details):
        hits.append(event.endswith("cache_hits"))

    jax.monitoring.register_event_listener(listen)
    with warnings.catch_warnings(action="error"), compilation_cache(wanted=wanted):
        least = jax.config.jax_persistent_cache_min_compile_time_secs
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        assert jax.jit(lambda x: 3 * x + 1)(np.float64(2)) == 7
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)
    jax.monitoring.unregister_event_listener(listen)
    assert jax.config.jax_compilation_cache_dir is None
    return sum(hits)


def test_a_second_run_is_served_and_a_damaged_entry_is_replaced(folder):
    assert [compute(), compute()] == [0, 1]
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:40])
    assert [compute(), compute(), compute()] == [0, 0, 1]


def test_it_can_be_turned_off(folder, monkeypatch):
    compute(wanted=False)
    monkeypatch.setenv("MONOOP_NO_CACHE", "1")
    assert compute() == 0 and not folder.exists()


def test_a_folder_that_cannot_be_made_or_written_is_harmless(folder, monkeypatch):
    def read_only(*_):
        raise PermissionError("read-only file system")

    folder.parent.write_text("a file")
    assert compute() == 0
    folder.parent.unlink()
    monkeypatch.setattr(type(folder), "write_bytes", read_only)
    assert compute() == 0 and not list(folder.iterdir())


def test_the_oldest_entries_go_first_and_nothing_else(tmp_path):
    for age, name in enumerate(["c-cache", "a-cache", "b-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    trim(tmp_path, 25)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "c-cache", "notes.txt"]
