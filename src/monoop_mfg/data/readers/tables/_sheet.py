"""A table as its format gave it, and the same once its columns have roles."""

import dataclasses
from typing import Any

import numpy as np

from ._columns import candidates, split_unit


@dataclasses.dataclass
class Sheet:
    """
    Attributes:
        source: How messages name it.
        columns: A pandas Series for each of `names`.
        lines: Where each row stands, and `place` the word for that.
        roles: The columns that the format itself gives a role.
        units: Those of the columns whose names do not tell.
        frame_rate: As the file states it.
        warnings: Notes that the user should not miss.
    """

    source: str
    names: list[str]
    columns: list[Any]
    lines: np.ndarray
    place: str = "row"
    notes: list[str] = dataclasses.field(default_factory=list)
    roles: dict[str, int | None] = dataclasses.field(default_factory=dict)
    units: dict[int, str] = dataclasses.field(default_factory=dict)
    frame_rate: float | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)

    @staticmethod
    def of(source: object, frame: Any, lines: Any = None, place: str = "row", **details: Any) -> "Sheet":
        """From a DataFrame, whose named index counts among its columns."""
        frame = frame.reset_index(drop=all(name is None or name in frame.columns for name in frame.index.names))
        if frame.empty:
            raise ValueError(f"{source} has no rows")
        columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
        lines = np.arange(len(frame)) if lines is None else np.asarray(lines)
        return Sheet(str(source), [str(name) for name in frame.columns], columns, lines, place, **details)

    def find(self, *stems: str) -> list[int] | None:
        """The columns of these plain names, if all are there."""
        own = [split_unit(name)[0] for name in self.names]
        return [own.index(stem) for stem in stems] if set(stems) <= set(own) else None

    def add(self, name: str, values: Any, unit: str = "") -> int:
        import pandas as pd

        self.units[len(self.names)] = unit
        self.names.append(name)
        self.columns.append(pd.Series(np.asarray(values), self.columns[0].index if self.columns else None))
        return len(self.names) - 1

    def add_points(self, points: np.ndarray, *, degrees: bool, unit: str = "") -> None:
        """A geometry's coordinates, unless columns of that kind are there already."""
        names = ("lon", "lat") if degrees else ("x", "y")
        if not set(names) <= set(candidates(self.names, {})):
            self.notes.append(f"{' and '.join(names)} are those of the geometry")
            for name, values in zip(names, points.T, strict=True):
                self.add(name, values, "" if degrees else unit)

    def unit(self, column: int) -> str:
        return self.units.get(column) or split_unit(self.names[column])[1]

    def keep(self, rows: np.ndarray) -> None:
        self.columns, self.lines = [column[rows] for column in self.columns], self.lines[rows]


def as_text(column: Any) -> Any:
    """A Series of stripped strings, in which a missing value is empty."""
    import pandas as pd

    codes, names = as_names(column)
    return pd.Series(np.array(names, object)[codes], column.index, object)


def codes_of(column: Any) -> tuple[np.ndarray, Any]:
    """For each row an index into the distinct values, or -1 if it has none."""
    try:
        return column.factorize()
    except TypeError:  # It holds lists.
        return column.map(str).factorize()


def as_names(column: Any) -> tuple[np.ndarray, list[str]]:
    """For each row an index into the spellings, which need not differ."""
    codes, values = codes_of(column)
    return codes, [*(str(value).strip() for value in values.tolist()), ""]


@dataclasses.dataclass
class Table:
    """The columns of `sheet` that have a role."""

    sheet: Sheet
    roles: dict[str, int]

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __getitem__(self, role: str) -> Any:
        return self.sheet.columns[self.roles[role]]

    def name(self, role: str) -> str:
        return self.sheet.names[self.roles[role]].strip()

    def unit(self, role: str) -> str:
        return self.sheet.unit(self.roles[role])

    def complain(self, role: str, bad: Any, problem: str) -> None:
        """Refuse the first cell of a column that is `bad`."""
        if np.any(bad):
            row, others, sheet = int(np.argmax(bad)), int(np.sum(bad)) - 1, self.sheet
            cell = f"column {self.name(role)!r} holds {as_text(self[role].iloc[[row]]).iloc[0][:60]!r}"
            more = f" ({others} more rows are alike)" if others else ""
            raise ValueError(f"{sheet.source}, {sheet.place} {sheet.lines[row]}: {cell}, {problem}{more}")
