"""Unpacking, with the limits checked first."""

import bz2
import dataclasses
import gzip
import lzma
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from ._source import RefusalError, Source

_STREAMS = {rb"\x1f\x8b": ("gzip", gzip), rb"BZh\d1AY&SY": ("bzip2", bz2), rb"\xfd7zXZ\x00": ("xz", lzma)}
_DEEPEST = 3  # Archives within archives. One can hold itself.
_GROWTH = 6  # The least that any reader needs.
_CHUNK = 2**24
_ASIDE = re.compile(r"(?i)(readme|licen[cs]e|citation).*|\..*|thumbs\.db")


def members(source: Source) -> dict[str, int]:
    """The files of a zip archive, and their unpacked sizes, beyond which `zipfile` reads nothing."""
    with source.guarded("a zip archive or a spreadsheet"), source.open() as file, zipfile.ZipFile(file) as archive:
        return {member.filename: member.file_size for member in archive.infolist() if not member.is_dir()}


def is_zip(source: Source) -> bool:
    return source.head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def zipped_format(names: Any) -> str | None:
    """The format that is itself a zip archive of these files."""
    suffixes = {PurePosixPath(name).suffix.lower() for name in names}
    if suffixes == {".npy"}:
        return "numpy"
    by_name = {"xl/workbook.xml": "excel", "xl/workbook.bin": "xlsb", "content.xml": "opendocument", "doc.kml": "kml"}
    found = [kind for name, kind in (by_name | {"word/document.xml": "word"}).items() if name in names]
    return found[0] if found else "shapefile" if ".shp" in suffixes else None


def _from_stream(source: Source, name: str, library: Any) -> Source:
    with source.guarded(f"a {name} file"), source.open() as file, library.open(file) as stream:
        size = 0
        while chunk := len(stream.read(_CHUNK)):  # It states no size that could be believed, so count without keeping.
            source.require_size(size := size + chunk, _GROWTH)
        stream.seek(0)
        return dataclasses.replace(source, data=stream.read(), notes=(*source.notes, f"Unpacked from {name}"))


def _from_zip(source: Source, sizes: dict[str, int]) -> Source:
    names = [name for name in sizes if not _ASIDE.fullmatch(PurePosixPath(name).name)]
    if len(names) != 1:
        shown = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
        raise RefusalError(f"{source} is a zip archive of {len(names)} files, but must hold one: unpack it ({shown})")
    source.require_size(sizes[names[0]], _GROWTH)
    with source.guarded("a zip archive without a password"), source.open() as file, zipfile.ZipFile(file) as archive:
        with archive.open(names[0]) as member:
            data = member.read(sizes[names[0]] + 1)  # A bound, so that a false size cannot make it unpack more.
        return Source(source.path, data, names[0], (*source.notes, f"Unpacked {names[0]} from a zip archive"))


def open_source(path: Any) -> Source:
    """The file at `path`, unpacked."""
    if isinstance(path, Source):
        return path
    path = Path(path)
    source = Source(path, None if path.is_file() else path.read_bytes())  # A pipe cannot be read twice.
    for _ in range(_DEEPEST + 1):
        if stream := next((found for mark, found in _STREAMS.items() if re.match(mark, source.head)), None):
            source = _from_stream(source, *stream)
        elif is_zip(source) and zipped_format(sizes := members(source)) is None:
            source = _from_zip(source, sizes)
        else:
            return source
    raise RefusalError(f"{path} holds archives within archives, more than {_DEEPEST} deep: unpack it")
