"""A file's bytes, wherever they lie, and the limits on what they may grow into."""

import codecs
import contextlib
import dataclasses
import functools
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...problem._limits import require_memory

MOST_BYTES = 16 * 10**9
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class RefusalError(ValueError):
    """A reader's own verdict, which `Source.guarded` does not take for damage."""


@dataclasses.dataclass(frozen=True)
class Source:
    """The file at `path`, or the `data` that came from it, through a pipe or out of an archive."""

    path: Path
    data: bytes | None = dataclasses.field(default=None, repr=False)
    member: str = ""
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.member} in {self.path}" if self.member else str(self.path)

    def open(self) -> Any:
        return self.path.open("rb") if self.data is None else io.BytesIO(self.data)

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.data is None else len(self.data)

    @functools.cached_property
    def head(self) -> bytes:
        with self.open() as file:
            return file.read(2**20)

    def require_size(self, size: int | float, growth: int | float) -> None:
        """Refuse `size` bytes of contents that are too many, or would not fit in memory at `growth` times that."""
        if size > MOST_BYTES:
            raise RefusalError(
                f"{self} holds {size / 1e9:,.1f} GB, beyond the limit of {MOST_BYTES / 1e9:g} GB. Reading it would "
                f"need about {growth * size / 1e9:,.0f} GB of memory: thin it or cut it first."
            )
        require_memory(f"reading {self}", growth * size, "thin it or cut it first")

    @contextlib.contextmanager
    def guarded(self, kind: str) -> Iterator[None]:
        """Each library answers damage with its own kinds of error. Within the block, all become one."""
        try:
            yield
        except (RefusalError, ImportError, PermissionError):
            raise
        except Exception as error:
            if isinstance(error, MemoryError) and str(error).startswith("reading "):  # Our own estimate.
                raise
            raise RefusalError(
                f"{self} is damaged, or is not {kind}: {str(error)[:200] or type(error).__name__}"
            ) from error

    @property
    def marked_encoding(self) -> str | None:
        marked, top = next((name for mark, name in _MARKS.items() if self.head.startswith(mark)), None), self.head[:200]
        if marked is None and top.count(0) > len(top) // 4:
            return "utf-16-be" if top[0] == 0 else "utf-16-le"
        return marked

    def utf8(self, encoding: str | None = None, growth: int | float = 6) -> tuple[bytes, str]:
        """The text in UTF-8, and the name of the encoding that it had."""
        self.require_size(self.size, growth)
        with self.open() as file:
            raw, known = file.read(), encoding or self.marked_encoding
        if not known and raw.isascii() and b"\0" not in raw:
            return raw, "utf-8"
        # A wrong code page misspells names, but it keeps them apart and changes no number.
        for name in [known] if known else ["utf-8", "cp1252", "latin-1"]:
            try:
                text = raw.decode(name)
            except (UnicodeError, LookupError) as error:
                if encoding:
                    raise RefusalError(f"{self} cannot be read in the encoding {name}: {error}") from error
                continue
            if "\0" not in text:
                return text.replace("\ufeff", "").encode(), f"{name}{'' if known or name == 'utf-8' else ' (a guess)'}"
        raise RefusalError(f"{self} is not a text file, or is damaged, and is in no other format that is read")


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike | Source)
