"""MATLAB's .mat. A struct's fields count as arrays of their own."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._hdf5 import datasets, open_hdf5
from .._source import Source
from ._stack import GROWTH, Stack

_KIND = "a .mat file of version 4 to 7.3"
_HEADER, _COMPRESSED = 128, 15  # Of versions 5 to 7: the header's length, and the type of a compressed variable.
_CHUNK = 2**16  # It unpacks to at most a thousand times that.
_NUMERIC = ("double", "single", "logical", "int", "uint")
Found = Iterator[tuple[tuple[str, ...], np.ndarray | None]]


def _require_whole(source: Source) -> None:
    """Count what the variables unpack to, without keeping it. SciPy's own listing takes a struct for one entry."""
    size, order = 0, "<" if source.head[_HEADER - 2 : _HEADER] == b"IM" else ">"
    with source.open() as file:
        file.seek(_HEADER)
        while tag := file.read(8):
            kind, left = struct.unpack(f"{order}II", tag)
            if file.tell() + left > source.size:
                raise EOFError("it is cut short")
            stream = zlib.decompressobj()
            while kind == _COMPRESSED and left:
                left -= len(packed := file.read(min(left, _CHUNK)))
                size += len(stream.decompress(packed))
                source.require_size(size, GROWTH)
            file.seek(left, 1)
            size += left
    source.require_size(size, GROWTH)


def _fields(path: tuple[str, ...], value: Any) -> Found:
    if isinstance(value, dict):
        for name in (name for name in value if not name.startswith("__")):
            yield from _fields((*path, name), value[name])
    else:
        numeric = isinstance(value, int | float | complex) or (
            isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
        )
        yield path, np.asarray(value) if numeric else None


def _members(source: Source, path: tuple[str, ...], group: Any, sizes: list[int]) -> Found:
    import h5py

    own = datasets(source, group)
    for name in (name for name in group if not name.startswith("#")):
        if name in own:
            kind = own[name].attrs.get("MATLAB_class", b"double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            numeric = (
                kind.startswith(_NUMERIC) and own[name].dtype.kind in "biuf" and "MATLAB_empty" not in own[name].attrs
            )
            sizes.append(own[name].nbytes * numeric)
            source.require_size(sum(sizes), GROWTH)
            yield (*path, name), np.squeeze(np.transpose(own[name][()])) if numeric else None
        elif isinstance(group.get(name, getlink=True), h5py.HardLink) and "MATLAB_sparse" not in group[name].attrs:
            yield from _members(source, (*path, name), group[name], sizes)


def read_matlab(source: Source) -> Stack:
    import scipy.io

    if source.head.startswith(b"MATLAB 7.3"):
        with open_hdf5(source, f"{_KIND} (older programs need save -v7)") as root:
            found = dict(_members(source, (), root, []))
    else:
        with source.guarded(_KIND), source.open() as file, warnings.catch_warnings(action="ignore"):
            source.require_size(source.size, GROWTH)
            if source.head.startswith(b"MATLAB"):
                _require_whole(source)
            found = dict(_fields((), scipy.io.loadmat(file, simplify_cells=True)))
    lasts = [path[-1] for path in found]
    named = {path[-1] if lasts.count(path[-1]) == 1 else ".".join(path): array for path, array in found.items()}
    others = ["an object" if name == "None" else name for name, array in named.items() if array is None]
    notes = [f"Skipped, as they hold no numbers: {', '.join(others)}"] * bool(others)
    return Stack({name: array for name, array in named.items() if array is not None}, matlab=True, notes=notes)
