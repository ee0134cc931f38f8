"""What a file's rows of data look like, and which row above them names their columns."""

import re
from collections import Counter
from collections.abc import Callable

from .cells import is_value
from .columns import PATTERN
from .table import most
from .text_rows import Row, later

_UNIT = re.compile(
    r"[\[(]?(|-+|db[mw]?|[afpnuμmk]?[wvs]|deg(rees?)?|°c?|rad(ians?)?|[kmg]?hz|hex|bits?|lin(ear)?)[\])]?",
    re.I,
)
_FEWEST_SETTINGS = 3


class Shape:
    """What this file's rows of data look like: the columns in which most of them hold values."""

    def __init__(self, rows: list[Row], count_names: Callable[[list[str]], int]) -> None:
        self.count_names = count_names
        sample = later([x for x in rows if not x.is_comment and any(map(is_value, x.cells))])
        counts = Counter(c for row in sample for c, x in enumerate(row.cells) if is_value(x))
        self.columns = sorted(c for c, count in counts.items() if 2 * count >= len(sample))
        self.width = max(self.columns, default=-1) + 1
        self.begins_empty = most([not row.cells[0] for row in sample])

    def cells(self, row: Row) -> list[str]:
        return [row.cells[c] for c in self.columns if c < len(row.cells) and row.cells[c]]

    def n_values(self, row: Row) -> int:
        return 0 if row.is_comment else sum(map(is_value, self.cells(row)))

    def is_data(self, row: Row) -> bool:
        return self.n_values(row) == len(self.columns) and not self.count_names(self.cells(row))

    def merit_as_header(self, row: Row) -> tuple[int, int] | None:
        cells = self.cells(row)
        known, words = self.count_names(cells), sum(not is_value(cell) for cell in cells)
        if len(cells) < min(2, len(self.columns)):
            return None
        is_words = 2 * words > len(self.columns) and not row.is_comment
        return (known, words) if known or is_words else None


def find_header(rows: list[Row], shape: Shape) -> int | None:
    """Return the place of the row above the data that best names their columns."""
    best, merit = None, (0, 0)
    for at, row in enumerate(rows):
        if all(map(shape.is_data, rows[at : at + 2])):
            break
        is_units = best is not None and all(map(_UNIT.fullmatch, row.cells))
        is_again = best is not None and row.cells == rows[best].cells
        if not is_units and not is_again and (shape.merit_as_header(row) or (-1, 0)) >= merit:
            best, merit = at, shape.merit_as_header(row) or merit
    return None if best is not None and _is_setting(rows, best, shape) else best


def _is_setting(rows: list[Row], at: int, shape: Shape) -> bool:
    """Whether a row is one of an instrument's settings, each a name with its value."""
    end = next((n for n in range(at + 1, len(rows)) if shape.is_data(rows[n])), at + 1)
    settings = [x for x in rows[:end] if not x.is_comment and not is_value(x.cells[0])]
    n_values = sum(any(map(is_value, x.cells[1:2])) for x in settings)
    below = [x for x in settings if x.number > rows[at].number and x.cells != rows[at].cells]
    has_more = any(not all(map(_UNIT.fullmatch, x.cells)) for x in below)
    # A row that names the patterns is a header, and rows of words under it are faulty data.
    is_header = any(map(PATTERN.search, rows[at].cells))
    return 0 in shape.columns and has_more and not is_header and n_values >= _FEWEST_SETTINGS


def header_names(rows: list[Row], at: int) -> tuple[list[str], int]:
    """Return the columns' names, with their units or groups, and the place of the next row."""
    names, below = list(rows[at].cells), rows[at + 1 : at + 2]
    while not names[-1]:
        names.pop()
    named = [name for name in names if name]
    if at and len(set(named)) < len(named):  # As re, im, re, im under their frequencies.
        group = ""
        for c, cell in enumerate((rows[at - 1].cells + [""] * len(names))[: len(names)]):
            group = cell or group
            names[c] = f"{group} {names[c]}" if named.count(names[c]) > 1 else names[c]
    if not below or not all(map(_UNIT.fullmatch, below[0].cells)):
        return names, at + 1
    for c, unit in enumerate(below[0].cells[: len(names)]):
        names[c] += f" ({unit.strip('[]()')})" if unit.strip("-") else ""
    return names, at + 2
