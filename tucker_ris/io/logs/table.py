"""A table as columns of text, with the words that name its rows and columns in a message."""

import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from ..._files import PathLike
from ..containers.variable import FileFormatError
from .cells import WITH_UNIT, BadCell, real_numbers, ungrouped

SAMPLE = 40  # Rows from which the separator and the columns of data are judged.
_LISTED = 10


@dataclass(frozen=True)
class Table:
    """Columns of text. Without a header, every name is empty. ``notes`` say what was left out."""

    path: PathLike
    names: list[str]
    columns: list[list[str]]
    row_numbers: Sequence[int]
    delimiter: str
    notes: list[str]
    is_cut_off: bool
    spare_bytes: int  # What is left of the limit on memory.
    _levels: dict[int, NDArray[Any]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.row_numbers)

    def label(self, column: int) -> str:
        name = self.names[column]
        return f"column {column + 1}" + f" ({name!r:.40})" * bool(name)

    def labels(self, columns: Sequence[int]) -> str:
        """Name some columns, and of many only the first and the last."""
        words = [f"{self.names[c]!r:.40}" if self.names[c] else str(c + 1) for c in columns]
        if len(words) > 3:
            return f"the {len(words)} columns {words[0]} to {words[-1]}"
        return "column" + "s" * (len(words) > 1) + " " + ", ".join(words)

    def error(self, problem: str, remedy: str = "") -> FileFormatError:
        """Return an error about the table as a whole, which lists its columns."""
        runs = [list(x) for _, x in groupby(self.names, lambda name: re.sub(r"\d+", "0", name))]
        words = [
            f"{x[0]!r:.40} to {x[-1]!r:.40}" if len(x) > 3 else ", ".join(f"{y!r:.40}" for y in x)
            for x in runs[:_LISTED]
        ]
        more = f" and {sum(map(len, runs[_LISTED:]))} more" * (len(runs) > _LISTED)
        held = f"Its columns are {', '.join(words)}{more}."
        if not any(self.names):
            held = f"It has {len(self.names)} columns, and no row that names them."
        return FileFormatError(f"{self.path}: {problem} {held} {remedy}".strip())

    def cell_error(self, row: SupportsIndex, column: int, problem: str) -> FileFormatError:
        place = f"row {self.row_numbers[operator.index(row)]}, {self.label(column)}"
        cell = self.columns[column][row]
        shown = repr(cell if len(cell) <= 40 else f"{cell[:37]}...") if cell else "the empty cell"
        return FileFormatError(f"{self.path}: {place}: {shown} {problem}.")

    @contextmanager
    def reading(self, column: int) -> Iterator[list[str]]:
        """Give a column's cells, and name the row and the column if one proves to be bad."""
        try:
            yield self.columns[column]
        except BadCell as bad:
            raise self.cell_error(bad.index, column, bad.reason) from None

    def numbers(self, column: int, units: Sequence[str] = ()) -> NDArray[Any]:
        with self.reading(column) as cells:
            return real_numbers(cells, units)

    def quantities(self, column: int) -> NDArray[Any] | None:
        """Return a column's numbers, whatever their one unit, or ``None`` if it has other cells."""
        units = {
            found[2] for x in ungrouped(self.sample(column)) if (found := WITH_UNIT.fullmatch(x))
        }
        try:
            return real_numbers(self.columns[column], [max(units)]) if units else None
        except BadCell:
            return None

    def levels(self, column: int) -> NDArray[Any]:
        """Number a column's values from 0: numbers in ascending order, and texts as they come."""
        if column not in self._levels:
            values = self.quantities(column)
            self._levels[column] = (
                number_distinct(self.columns[column])
                if values is None
                else np.unique(values, return_inverse=True)[1].astype(np.int32)
            )
        return self._levels[column]

    def only(self, rows: Sequence[int], columns: Sequence[int]) -> "Table":
        """Return the table with only these rows, and with cells in only these columns."""
        cells: list[list[str]] = [[] for _ in self.columns]
        for c in columns:
            cells[c] = [self.columns[c][row] for row in rows]
        return replace(self, columns=cells, row_numbers=[self.row_numbers[row] for row in rows])

    def sample(self, column: int) -> list[str]:
        """Return some of a column's cells that are not empty, from all its length."""
        cells = self.columns[column]
        return [cell for cell in cells[:: 1 + len(cells) // SAMPLE] if cell]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        return most([bool(test(cell)) for cell in self.sample(column)])


def number_distinct(items: Iterable[Any]) -> NDArray[Any]:
    """Give equal items one number, from 0 in the order in which they first come."""
    seen: dict[Any, int] = {}
    return np.fromiter((seen.setdefault(item, len(seen)) for item in items), np.int32)


def spans(numbers: Sequence[int]) -> str:
    """List ascending numbers briefly, as in ``1 to 3, 7``."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_LISTED]]
    return ", ".join(words) + f", ... ({len(numbers)} in all)" * (len(runs) > _LISTED)


def most(flags: Sequence[bool]) -> bool:
    return 2 * sum(flags) > len(flags)
