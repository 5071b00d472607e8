"""Getting at a file's text, whatever saved it."""

import codecs
from pathlib import Path

from ..problem._limits import require_memory

MOST_BYTES = 16 * 10**9
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet: unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet: save it as CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it",
    b"\x89HDF": "an HDF5 file: pass its table as a DataFrame, or save it as CSV",
    b"PAR1": "a Parquet file: pass its table as a DataFrame, or save it as CSV",
}


def require_size(path: Path, size: int, growth: int) -> None:
    """Refuse `size` bytes of contents that are too many, or that would not fit in memory at `growth` times that."""
    if size > MOST_BYTES:
        raise ValueError(
            f"{path} holds {size / 1e9:,.1f} GB, beyond the limit of {MOST_BYTES / 1e9:g} GB. Reading it would need "
            f"about {growth * size / 1e9:,.0f} GB of memory: thin it or cut it first."
        )
    require_memory(f"reading {path}", growth * size, "thin it or cut it first")


def read_text(path: Path, encoding: str | None) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    if path.is_file():  # A pipe has no size, and cannot be read twice.
        with path.open("rb") as file:
            sample = file.read(2**20)
        rows_a_byte = max(sample.count(b"\n"), sample.count(b"\r")) / max(len(sample), 1)
        require_size(path, path.stat().st_size, 6 + round(500 * rows_a_byte))
    raw = path.read_bytes()
    for mark, what in _NOT_TEXT.items():
        if raw.startswith(mark):
            raise ValueError(f"{path} is not a text file. It is {what}.")
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if marked is None and raw[:200].count(0) > len(raw[:200]) // 4:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # A wrong code page misspells names, but it keeps them apart and changes no number.
    for name in [encoding or marked] if encoding or marked else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(str(name))
        except (UnicodeError, LookupError) as error:
            if encoding or marked:
                raise ValueError(f"{path} cannot be read in the encoding {name}: {error}") from error
            continue
        if "\0" in text:
            break
        return text.replace("\ufeff", ""), f"{name}{'' if encoding or marked or name == 'utf-8' else ' (a guess)'}"
    raise ValueError(f"{path} is not a text file: it holds zero bytes")
