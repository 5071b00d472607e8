"""The container of saved fits and checkpoints: a NumPy `.npz` file with a JSON header, written atomically."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..problem._files import atomically

VERSIONS = {"monoop fit": 3, "monoop checkpoint": 3}


def write_archive(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any], *, overwrite: bool) -> None:
    text = json.dumps({"format": kind, "version": VERSIONS[kind], "arrays": list(arrays), **header})
    entries: Any = {"header": np.array(text.encode())} | {name: np.asarray(array) for name, array in arrays.items()}
    with atomically(path, overwrite=overwrite) as scratch, scratch.open("wb") as file:
        np.savez(file, **entries)


def read_archive(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (spoiled := archive.testzip()) is not None:
                    raise ValueError(f"the checksum of {spoiled} is wrong")
            file.seek(0)
            stored = np.load(file, allow_pickle=False)
            header = json.loads(stored["header"].item())
            found, version = header["format"], int(header["version"])
            readable = found == kind and version <= VERSIONS[kind]
            arrays = {name: stored[name] for name in header["arrays"]} if readable else {}
        except MemoryError:
            raise
        except Exception as error:  # The zip and NumPy readers answer damage with a dozen kinds of error.
            raise ValueError(f"{path} is damaged, or is not a {kind} file: {error}") from error
    if found != kind:
        raise ValueError(f"{path} is a {found} file, not a {kind} file")
    if not readable:
        raise ValueError(
            f"{path} has format version {version}, but this monoop reads up to version {VERSIONS[kind]}: upgrade monoop"
        )
    return header, arrays
