"""The folder of ready executables. It is only ever a shortcut: nothing fails for want of it.

Loading an entry runs its code, so the folder is used only if nobody else can write to it.
"""

import contextlib
import hashlib
import os
import stat
import zlib
from collections.abc import Iterator
from pathlib import Path

from ..problem._files import atomically

MOST_BYTES = 200_000_000
_SUFFIX = ".program"
_OURS = f"*{_SUFFIX}", "*-cache"  # The second are JAX's own entries, which releases kept here. Nothing else is deleted.
_SWITCH = "MONOOP_NO_CACHE"


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    before = os.environ.get(_SWITCH)
    os.environ[_SWITCH] = "1"
    try:
        yield
    finally:
        os.environ.pop(_SWITCH, None)
        os.environ.update({} if before is None else {_SWITCH: before})


def wanted() -> bool:
    return not os.environ.get(_SWITCH)


def _guarded(status: os.stat_result, *, above: bool = False) -> bool:
    """A folder `above` may be root's, and open to all if it is sticky: others then cannot replace what is ours."""
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not (above and status.st_mode & stat.S_ISVTX)
    return os.name != "posix" or (status.st_uid in (os.geteuid(), *[0] * above) and not shared)


def _folder() -> Path:
    import platformdirs

    usual = Path(platformdirs.user_cache_dir("monoop", appauthor=False))
    folder = (Path(os.environ.get("MONOOP_CACHE_DIR") or usual) / "compiled").resolve()
    for each in reversed([each for each in (folder, *folder.parents) if not each.exists()]):
        each.mkdir(mode=0o700, exist_ok=True)
    # Windows has no modes to read, but keeps a user's profile private.
    private = os.name == "posix" or folder.is_relative_to(Path.home())
    if not (private and _guarded(folder.stat()) and all(_guarded(up.stat(), above=True) for up in folder.parents)):
        raise PermissionError(f"others can write to {folder}")
    return folder


def _seal(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def read(key: str) -> bytes | None:
    """What was written under this key, if it is whole."""
    with contextlib.suppress(OSError, RuntimeError):  # There may be no home folder.
        with (path := _folder() / f"{key}{_SUFFIX}").open("rb") as file:
            seal, packed = file.read(hashlib.sha256().digest_size), file.read()
            trusted = _guarded(os.fstat(file.fileno()))
        if trusted and seal == _seal(key, packed):
            with contextlib.suppress(OSError):
                os.utime(path)
            return zlib.decompress(packed)
    return None


def write(key: str, content: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        folder, packed = _folder(), zlib.compress(content, 1)
        with atomically(folder / f"{key}{_SUFFIX}", overwrite=True) as scratch:
            scratch.touch(mode=0o600)
            scratch.write_bytes(_seal(key, packed) + packed)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Delete the entries that were used longest ago, and so in time the scraps of a process that was killed."""
    entries, room = [], MOST_BYTES
    for path in (path for pattern in _OURS for path in folder.glob(pattern)):
        with contextlib.suppress(FileNotFoundError):  # Another process is trimming too.
            entries.append(((status := path.stat()).st_mtime, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            path.unlink(missing_ok=True)
