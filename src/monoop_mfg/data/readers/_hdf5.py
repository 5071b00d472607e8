"""What the formats built on HDF5 share."""

import contextlib
from collections.abc import Iterator
from typing import Any

from ...problem._extras import need
from ._source import RefusalError, Source


@contextlib.contextmanager
def open_hdf5(source: Source, kind: str = "an HDF5 file") -> Iterator[Any]:
    h5py = need("h5py", f"reading {source}, which is HDF5,")
    with source.guarded(kind), source.open() as file, h5py.File(file, "r") as root:
        yield root


def datasets(source: Source, group: Any) -> dict[str, Any]:
    """Those directly in `group`. None may draw on another file."""
    import h5py

    found = {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}
    found = {name: member for name, member in found.items() if isinstance(member, h5py.Dataset)}
    if outside := [name for name, member in found.items() if member.external or member.is_virtual]:
        raise RefusalError(f"{source} keeps {outside[0]!r} in other files, which are not read: save it in one")
    return found


def hdf5_format(source: Source) -> str:
    with open_hdf5(source) as root:
        if "PYTABLES_FORMAT_VERSION" in root.attrs:
            return "pandas"
        table = datasets(source, root).get("trajectory")
        return "juelich" if table is not None and table.dtype.names else "netcdf"
