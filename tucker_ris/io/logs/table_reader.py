"""Finding the table in a text file.

Titles, comments, units, totals and a last row that was cut off are recognised here, and noted. Any
other row that does not fit is an error.
"""

import csv
import itertools
import re
from array import array
from collections import deque
from collections.abc import Callable, Iterator

from ..._checks import check_size
from ..._files import PathLike, as_path
from ..containers.variable import LIMIT_HINT, FileFormatError, over_limit
from .cells import is_value
from .header import Shape, find_header, header_names
from .named_values import named_rows, names_of_values
from .table import Table, most, spans
from .text_rows import HEAD, Row, find_delimiter, later, read_plain_text, split_rows

# What reading takes at its peak, with its arrays: see benchmarks/log_memory.py.
_BYTES_FOR_A_BYTE, _BYTES_FOR_A_CELL, _BYTES_FOR_A_ROW = 4, 72, 128
_TAIL = 50  # Rows that are held back, since they may be totals or cut off.
_MOST_SHARED = 4096  # Cells of a column that are stored once, however often they come.
_NOTE = re.compile("note|comment|remark|label|name|tag|desc|info", re.I)
_SUMMARY = re.compile(
    r"(totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|std(ev)?"
    r"|summe|mittelwert|gesamt|somme|moyenne|suma|somma|totale|m[eé]dia|promedio) ?:?",
    re.I,
)


def _check_memory(path: PathLike, needed: int, limit: int) -> None:
    if needed > limit:
        raise FileFormatError(
            f"Reading {path} could take {over_limit(needed, limit)}. {LIMIT_HINT}"
        )


def _outline(cell: str) -> str:
    """Return a value with its digits as zeros, and without signs."""
    is_hexadecimal = re.fullmatch(r"!?(0x)?[0-9a-f]+", cell, re.I)
    return re.sub(r"[-+]", "", re.sub(r"(?i)[0-9a-f]" if is_hexadecimal else r"\d", "0", cell))


def _stops_short(cell: str, others: list[str]) -> bool:
    """Whether a value is written as no other one is, but as the beginning of most."""
    if re.search(r"\d(e[-+]0?|[-+])$", cell, re.I):
        return True
    exact = [_outline(x) for x in (cell, *others)]
    for own, *rest in (exact, [re.sub("0+", "0", x) for x in exact]):
        if own not in rest and most([x.startswith(own) for x in rest]):
            return True
    return False


def _is_cut_off(rows: list[Row], earlier: list[str], shape: Shape, has_line_end: bool) -> bool:
    """Judge the last of some rows. ``earlier`` has more cells of the last column of values."""
    *others, last = rows
    if not others:
        return False
    if len(last.cells) < shape.width:
        return True
    if has_line_end or len(last.cells) > shape.width:
        return False
    column = [row.cells[shape.width - 1] for row in others if len(row.cells) >= shape.width]
    return _stops_short(last.cells[-1], earlier + column)


def _check_width(path: PathLike, row: Row, least: int, most: int, delimiter: str) -> None:
    if len(row.cells) < least:
        raise FileFormatError(
            f"{path}: row {row.number} ends before column {len(row.cells) + 1}, but the other rows "
            f"have {least} columns. Mend the row, or leave the cell of a lost reading empty."
        )
    for column, cell in enumerate(row.cells[most:], most):
        if is_value(cell):
            remedy = " Numbers with decimal commas need semicolons between them."
            raise FileFormatError(
                f"{path}: row {row.number}, column {column + 1}: {cell!r:.40} lies beyond the "
                f"table's {most} columns.{remedy * (delimiter == ',')}"
            )


def _is_marked_data(row: Row, shape: Shape, names: list[str]) -> bool:
    """Whether a row that begins like a comment is data, with a note in its first column."""
    has_notes = bool(names and _NOTE.search(names[0])) or shape.begins_empty
    return has_notes and 0 not in shape.columns and shape.is_data(row.unmarked())


class _Gatherer:
    """Puts rows of data into columns, and notes every other row with the reason."""

    def __init__(self, path: PathLike, delimiter: str, names: list[str], shape: Shape) -> None:
        self.path, self.delimiter, self.shape = path, delimiter, shape
        # Where the separator can also stand inside a value, a nameless column is a split value.
        self.width = len(names) if names and delimiter in ", " else max(len(names), shape.width)
        self.columns: list[list[str]] = [[] for _ in range(self.width)]
        self.shared: list[dict[str, str]] = [{} for _ in range(self.width)]
        self.numbers = array("q")
        self.skipped: dict[str, list[int]] = {}

    def skip(self, row: Row, reason: str) -> None:
        self.skipped.setdefault(reason, []).append(row.number)

    def add(self, row: Row) -> None:
        if len(cells := row.cells) != self.width:
            _check_width(self.path, row, self.shape.width, self.width, self.delimiter)
            if any(cells[self.width :]):
                self.skip(row, "only a note beyond the last column")
            cells = (cells + [""] * self.width)[: self.width]
        for column, cell in zip(self.columns, cells, strict=True):
            column.append(cell)
        self.numbers.append(row.number)
        if len(self.numbers) > HEAD:  # A long log repeats its patterns and its frequencies.
            for column, shared, cell in zip(self.columns, self.shared, cells, strict=True):
                if len(shared) * self.width >= _MOST_SHARED:
                    shared.clear()
                column[-1] = shared.setdefault(cell, cell)

    def notes(self) -> list[str]:
        return [
            f"row{'s' * (len(x) > 1)} {spans(sorted(x))}: {why}" for why, x in self.skipped.items()
        ]


def _is_footer(row: Row) -> bool:
    label = next(filter(None, row.cells), "")
    return bool(_SUMMARY.fullmatch(label)) or not any(map(is_value, row.cells))


def _n_set_apart(rows: list[Row], shape: Shape) -> int:
    """Count the last rows, if an empty one sets them apart and each is a label with few values."""
    for count, (row, before) in enumerate(itertools.pairwise(reversed(rows)), 1):
        if is_value(next(filter(None, row.cells), "")) or shape.n_values(row) == len(shape.columns):
            break
        if row.number > before.number + 1:
            return count
    return 0


def _gather(
    path: PathLike,
    rest: Iterator[Row],
    delimiter: str,
    has_line_end: bool,
    count_names: Callable[[list[str]], int],
    spare: int,
) -> Table:
    head = list(itertools.islice(rest, HEAD))
    if most([x.is_comment for x in later(head)]) and not any(
        is_value(cell) for x in later(head) if not x.is_comment for cell in x.cells
    ):  # Every row begins like a comment, as with the numbers #1, #2, #3.
        head, rest = [x.unmarked() for x in head], (x.unmarked() for x in rest)
    shape = Shape(head, count_names)
    if (at := find_header(head, shape)) is None:
        names: list[str] = []
        is_row = [2 * shape.n_values(x) >= shape.width for x in head]
        if 0 in shape.columns:  # A setting above the table has its name first.
            is_row = [x and is_value(row.cells[0]) for x, row in zip(is_row, head, strict=True)]
        start = is_row.index(True) if any(is_row) else 0
    else:
        names, start = header_names(head, at)
    header = [] if at is None else [row.cells for row in head[at:start]]
    table, tail = _Gatherer(path, delimiter, names, shape), deque[Row]()
    for row in head[: start if at is None else at]:
        if not any(name.startswith(f"{x} ") for x in row.cells if x for name in names):
            table.skip(row, "above the table")
    for row in itertools.chain(head[start:], rest):
        if row.cells in header:
            table.skip(row, "the header again")
        elif row.is_comment and not _is_marked_data(row, shape, names):
            table.skip(row, "a comment")
        else:
            tail.append(row.unmarked())
        if len(tail) > _TAIL:
            table.add(tail.popleft())
    count = len(tail)
    while tail and (n_last := _n_set_apart(list(tail), shape) or int(_is_footer(tail[-1]))):
        for _ in range(n_last):
            table.skip(tail.pop(), "no measurement")
    if not tail:
        held = "a header, but no rows of numbers under it" if head else "nothing"
        raise FileFormatError(f"{path} holds {held}.")
    earlier = (
        table.columns[shape.width - 1][-_MOST_SHARED:] if 0 < shape.width <= table.width else []
    )
    if is_cut_off := len(tail) == count and _is_cut_off(list(tail), earlier, shape, has_line_end):
        table.skip(tail.pop(), "cut off")
    for row in tail:
        table.add(row)
    names += [""] * (table.width - len(names))
    notes = table.notes()
    return Table(path, names, table.columns, table.numbers, delimiter, notes, is_cut_off, spare)


def read_table(
    path: PathLike, max_bytes: float | str, count_names: Callable[[list[str]], int]
) -> Table:
    """Read a table. ``count_names`` says how many of some cells are names that the caller knows."""
    limit = check_size("max_bytes", max_bytes)
    _check_memory(path, needed := _BYTES_FOR_A_BYTE * as_path(path).stat().st_size, limit)
    text = read_plain_text(path)
    if re.match(r'\s*\[?\s*\{\s*\n\s*"|\s*\[\s*\{.*\},\s*\{', text):
        raise FileFormatError(f"{path} is one JSON document. Write a line for each reading.")
    try:
        stated = re.match(r'"?sep=(.)"?\s*\n', text, re.I)  # Excel's own first line.
        names, n_rows = names_of_values(text), text.count("\n")
        delimiter = "," if names else stated[1] if stated else find_delimiter(text)
        n_cells = len(names) * n_rows or text.count(delimiter) + n_rows
        needed += _BYTES_FOR_A_CELL * n_cells + _BYTES_FOR_A_ROW * n_rows
        _check_memory(path, needed, limit)
        rows = named_rows(text, names) if names else split_rows(path, text, delimiter)
        has_line_end = text[-HEAD:].rstrip(" ").endswith(("\n", "}"))
        return _gather(path, rows, delimiter, has_line_end, count_names, limit - needed)
    except csv.Error as error:
        raise FileFormatError(f"{path} is not a table of text ({error}).") from None
