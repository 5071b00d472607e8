"""Recognising a format by its content."""

import re

from ._apart import apart
from ._archives import is_zip, members, zipped_format
from ._hdf5 import hdf5_format
from ._source import RefusalError, Source

GRIDS = {"numpy": "NumPy arrays", "matlab": "MATLAB arrays", "netcdf": "NetCDF arrays", "tiff": "a TIFF image"}
_MARKS = {
    rb"\x93NUMPY": "numpy",
    rb"MATLAB \d\.\d MAT-file": "matlab",
    rb"CDF[\x01\x02]": "netcdf",
    rb"II[*+]\x00|MM\x00[*+]": "tiff",
    rb"PAR1": "parquet",
    rb"SQLite format 3\x00": "sqlite",
    rb"\x89HDF": "hdf5",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM....\x00{4}|RIFF....WEBP": "image",
    rb"CDF\x05": "cdf5",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"ARROW1|FEA1": "arrow",
    rb"%PDF-": "pdf",
    rb"\x00\x00\x27\x0a": "shapefile",
    rb"\x80[\x02-\x05]": "pickle",
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "r",
    rb".{8}\.FIT": "fit",
    rb"\x0e\x03\x13\x01": "hdf4",
    rb"GRIB...[\x01\x02]": "grib",
    rb"....ftyp|RIFF....AVI |\x1aE\xdf\xa3": "video",
    rb".{257}ustar|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "archive",
}
_TEXTS = {
    r"(?=<).*?<(\w+:)?gpx[\s>]": "gpx",
    r"(<\?.*?\?>\s*)?<kml\b": "kml",
    r"(?i:<!doctype html|<html)": "html",
    r"<\?xml": "xml",
    r'\{\s*["}]|\[\s*\{': "json",
    r"version https://git-lfs": "pointer",
}
_AS_TABLE = "read it with its own library and pass the DataFrame, or save it as CSV"
_UNREAD = {
    "xls": "an old Excel spreadsheet or another Office file: save it as .xlsx or CSV",
    "xlsb": "a binary Excel spreadsheet: save it as .xlsx or CSV",
    "opendocument": "an OpenDocument spreadsheet: save it as .xlsx or CSV",
    "word": "a Word document: copy its table into a CSV file",
    "pdf": "a PDF document: copy its table into a CSV file",
    "shapefile": "a shapefile: pass geopandas.read_file(path), or save it as GeoJSON",
    "kml": "a KML map: convert it to GPX or GeoJSON",
    "fit": "a Garmin FIT recording: convert it to GPX",
    "arrow": f"an Arrow or Feather file: {_AS_TABLE}",
    "pickle": f"a Python pickle, which could run code: {_AS_TABLE}",
    "pandas": f"a pandas HDF5 store: {_AS_TABLE}",
    "r": "an R data file: save it by write.csv",
    "cdf5": "a NetCDF file of the CDF-5 kind: pass xarray.open_dataset(path)",
    "hdf4": "an HDF4 file: convert it to NetCDF",
    "grib": "a GRIB file: convert it to NetCDF",
    "video": "a video: track it first",
    "archive": "a tar, 7z, RAR or Zstandard archive: unpack it",
    "html": "a web page: download the file itself",
    "xml": "XML, but not GPX: export its tracks as CSV",
    "pointer": "only a Git LFS pointer: fetch the file by git lfs pull",
}
_BY_NAME = {".npy": "numpy", ".npz": "numpy", ".mat": "matlab"}  # MATLAB's version 4 has no mark.


def format_of(source: Source) -> str:
    """The name of a format that is read. Any other is refused for what it is."""
    found = next((kind for mark, kind in _MARKS.items() if re.match(mark, source.head, re.DOTALL)), None)
    if is_zip(source):
        found = zipped_format(members(source))
    elif found == "hdf5":
        found = apart(hdf5_format, source)
    elif found is None:
        top = source.head[:4000].decode(source.marked_encoding or "utf-8", "replace").lstrip("\ufeff\x1e \t\r\n")
        found = next((kind for mark, kind in _TEXTS.items() if re.match(mark, top, re.DOTALL)), None)
        if found is None and (b"\0" in source.head or source.size < 20):
            found = _BY_NAME.get(source.path.suffix.lower())
    if found in _UNREAD:
        raise RefusalError(f"{source} is in a format that is not read. It is {_UNREAD[found]}.")
    return found or "text"
