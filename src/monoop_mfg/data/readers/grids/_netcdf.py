"""NetCDF, classic and on HDF5."""

import warnings

from ....problem._extras import need
from .._hdf5 import datasets, open_hdf5
from .._source import RefusalError, Source
from ._stack import GROWTH, Stack
from ._xarray import from_xarray, select

_KIND = "a NetCDF file"


def read_netcdf(source: Source, variable: str | None, axes: str | None, still: bool) -> Stack:
    xarray, options = need("xarray", f"reading {source}, which is NetCDF,"), dict(engine="scipy")
    if source.head.startswith(b"CDF"):
        source.require_size(source.size, GROWTH)
    else:
        need("h5netcdf", f"reading {source}, which is NetCDF on HDF5,")
        options = dict(engine="h5netcdf", phony_dims="sort")
        with open_hdf5(source, _KIND) as root:  # Opening it would load the coordinates.
            if not (found := datasets(source, root)):
                raise RefusalError(f"{source} is HDF5 with no array at its top, only {list(root)[:20]}: pass one array")
            source.require_size(sum(each.nbytes for each in found.values() if each.ndim <= 1), GROWTH)
    with source.open() as file, warnings.catch_warnings(action="ignore"):
        with source.guarded(_KIND):
            data = xarray.open_dataset(file, **options)
        with data:
            name, array, settings = select(data, variable, source, still)
            source.require_size(sum(each.nbytes for each in (array, *settings.values())), GROWTH)
            with source.guarded(_KIND):
                array, settings = array.load(), {key: each.load() for key, each in settings.items()}
    return from_xarray(name, array, settings, axes)
