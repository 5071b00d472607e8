"""Writing a file so that it appears whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomically(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """A scratch path that becomes `path` once the block has written it in full."""
    taken = FileExistsError(f"{path} already exists: choose another path, or pass overwrite=True")
    if not overwrite and os.path.lexists(path):
        raise taken
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if not overwrite:
            with contextlib.suppress(OSError):  # A link never replaces a file, but not all file systems have links.
                os.link(scratch, path)
                return
            if os.path.lexists(path):
                raise taken
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
