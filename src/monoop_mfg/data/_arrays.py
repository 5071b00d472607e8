"""The arrays in a NumPy or MATLAB file."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ._files import require_size

_GROWTH = 8


def holds_arrays(path: Path) -> bool:
    if path.is_fifo():
        return False
    with path.open("rb") as file:
        return file.read(6) in (b"\x93NUMPY", b"MATLAB") or path.suffix.lower() in (".npy", ".npz", ".mat")


def _unpacked_size(path: Path, mark: bytes) -> int:
    import scipy.io

    if mark.startswith(b"\x93NUMPY"):
        return path.stat().st_size
    if mark.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            return sum(member.file_size for member in archive.infolist())
    return sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(path, appendmat=False))


def _load(path: Path, mark: bytes) -> dict[str, Any]:
    import scipy.io

    if not mark.startswith((b"\x93NUMPY", b"PK")):
        found = scipy.io.loadmat(path, appendmat=False, squeeze_me=True)
        return {name: np.asarray(value) for name, value in found.items() if not name.startswith("__")}
    with path.open("rb") as file:
        found = np.load(file, allow_pickle=False)
        return {"densities": found} if isinstance(found, np.ndarray) else {k: np.asarray(v) for k, v in found.items()}


def read_arrays(path: Path) -> tuple[dict[str, np.ndarray], bool]:
    """The arrays by name, and whether MATLAB wrote them."""
    with path.open("rb") as file:
        mark = file.read(10)
    if mark == b"MATLAB 7.3":
        raise ValueError(f"{path} is in MATLAB's HDF5 format: save it again with save(..., '-v7')")

    def attempt(read: Any) -> Any:
        try:
            return read(path, mark)
        except MemoryError:
            raise
        except Exception as error:  # Each reader answers damage with its own kinds of error.
            raise ValueError(f"{path} is damaged, or is not a .npy, .npz or .mat file of numbers: {error}") from error

    require_size(path, attempt(_unpacked_size), _GROWTH)
    return attempt(_load), not mark.startswith((b"\x93NUMPY", b"PK"))
