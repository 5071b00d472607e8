"""Keeping compiled programs between commands. The cache is only ever a shortcut: nothing fails for want of it."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

MOST_BYTES = 200_000_000  # About thirty grids' programs.
_SETTINGS = ("jax_enable_compilation_cache", "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
_ENTRIES = "*-cache"  # As JAX names them. Nothing else in the folder is ever deleted.


def cache_folder() -> Path:
    import platformdirs

    return (
        Path(os.environ.get("MONOOP_CACHE_DIR") or platformdirs.user_cache_dir("monoop", appauthor=False)) / "compiled"
    )


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the entries that were used longest ago."""
    with contextlib.suppress(OSError):
        entries = [(max((s := path.stat()).st_atime, s.st_mtime), s.st_size, path) for path in folder.glob(_ENTRIES)]
        for _, size, path in sorted(entries, reverse=True):
            if (most_bytes := most_bytes - size) < 0:
                path.unlink(missing_ok=True)


@contextlib.contextmanager
def compilation_cache(*, wanted: bool) -> Iterator[None]:
    """Within the block, JAX uses the user's cache folder, unless it was told of another."""
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    settings: dict[str, Any] = {"jax_enable_compilation_cache": False}
    folder = None
    if wanted and not os.environ.get("MONOOP_NO_CACHE"):
        settings = {}
        with contextlib.suppress(OSError, RuntimeError):  # There may be no home folder, or no right to write in it.
            if not jax.config.values["jax_compilation_cache_dir"]:
                cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
                folder = cache_folder()
                settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.1}
    before, show, damaged = {name: jax.config.values[name] for name in _SETTINGS}, warnings.showwarning, []

    def quietly(message: Any, *details: Any) -> None:
        if "persistent compilation cache" not in str(message):
            show(message, *details)
        damaged.extend(["reading persistent compilation cache" in str(message)])

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    apply(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", ".*persistent compilation cache")
            warnings.showwarning = quietly
            yield
    finally:
        apply(before)
        if folder is not None:  # JAX never replaces an entry that it cannot read.
            trim(folder, 0 if any(damaged) else MOST_BYTES)
