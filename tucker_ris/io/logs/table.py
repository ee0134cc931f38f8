"""Finding the table in a text file: its separator, its header and its rows of data.

The ``csv`` module splits the cells. Titles, comments, units, totals and a last row that was cut
off are recognised here, and noted. Any other row that does not fit is an error.
"""

import csv
import itertools
import re
import unicodedata
from array import array
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from ..._checks import check_size
from ..._files import PathLike, as_path, read_text
from ..containers.variable import LIMIT_HINT, FileFormatError, over_limit
from .cells import COMPLEX, NUMBER, SPREADSHEET_ERROR, WITH_UNIT, BadCell, is_value, real_numbers

# What reading takes at its peak, with its arrays: see benchmarks/log_memory.py.
_BYTES_FOR_A_BYTE, _BYTES_FOR_A_CELL, _BYTES_FOR_A_ROW = 4, 72, 128
_HEAD = 1000  # Rows in which the header is sought. Later ones go straight to their columns.
_TAIL = 50  # Rows that are held back, since they may be totals or cut off.
_MOST_SHARED = 4096  # Cells of a column that are stored once, however often they come.
_SAMPLE = 40  # Rows from which the separator and the columns of data are judged.
_LISTED = 10
_SPACES = " "  # As a delimiter: any run of blanks.

_COMMENT = re.compile(rf"\s*(%|//|!(?!0[xX])|(?!{SPREADSHEET_ERROR})#)\s*")
_NOTE = re.compile("note|comment|remark|label|name|tag|desc|info", re.I)
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])')
_ONE_VALUE = re.compile(rf"{NUMBER}\s*[a-z°]*|!?(0x)?[0-9a-f]+|{COMPLEX.pattern}", re.I)
_UNIT = re.compile(
    r"[\[(]?(|-+|db[mw]?|[afpnuμmk]?[wvs]|deg(rees?)?|°c?|rad(ians?)?|[kmg]?hz|hex|bits?|lin(ear)?)[\])]?",
    re.I,
)
_SUMMARY = re.compile(r"(totals?|sum|mean|average|median|min(imum)?|max(imum)?|std):?", re.I)


class _Row(NamedTuple):
    number: int  # As an editor or a spreadsheet counts, from 1.
    cells: list[str]
    marked: str = ""  # If the row begins with a comment's mark, its first cell with that mark.

    @property
    def is_comment(self) -> bool:
        return bool(self.marked)

    def unmarked(self) -> "_Row":
        """Return the row as data, whose first cell merely begins like a comment."""
        return _Row(self.number, [self.marked, *self.cells[1:]]) if self.marked else self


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
        names = ", ".join(f"{name!r:.40}" for name in self.names[:_LISTED])
        more = f" and {len(self.names) - _LISTED} more" * (len(self.names) > _LISTED)
        held = f"Its columns are {names}{more}."
        if not any(self.names):
            held = f"It has {len(self.names)} columns, and no row that names them."
        return FileFormatError(f"{self.path}: {problem} {held} {remedy}".strip())

    def cell_error(self, row: SupportsIndex, column: int, problem: str) -> FileFormatError:
        place = f"row {self.row_numbers[row]}, {self.label(column)}"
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
        units = {found[2] for x in self.sample(column) if (found := WITH_UNIT.fullmatch(x))}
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
        return [cell for cell in cells[:: 1 + len(cells) // _SAMPLE] if cell]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        return _most([bool(test(cell)) for cell in self.sample(column)])


def number_distinct(items: Iterable[Any]) -> NDArray[Any]:
    """Give equal items one number, from 0 in the order in which they first come."""
    seen: dict[Any, int] = {}
    return np.fromiter((seen.setdefault(item, len(seen)) for item in items), np.int32)


def spans(numbers: Sequence[int]) -> str:
    """List ascending numbers briefly, as in ``1 to 3, 7``."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_LISTED]]
    return ", ".join(words) + f", ... ({len(numbers)} in all)" * (len(runs) > _LISTED)


def _most(flags: Sequence[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def _later(items: list[Any]) -> list[Any]:
    """Return a sample from the second half, which lies beyond any title."""
    return items[len(items) // 2 :][:_SAMPLE]


def _check_memory(path: PathLike, needed: int, limit: int) -> None:
    if needed > limit:
        raise FileFormatError(
            f"Reading {path} could take {over_limit(needed, limit)}. {LIMIT_HINT}"
        )


def _lines(text: str) -> Iterator[str]:
    """Yield the lines with their ends, without a second copy of the whole text."""
    return (found[0] for found in re.finditer(r".*\n|.+", text))


def _text(path: PathLike) -> str:
    # Excel on Windows saves in its code page, and a crash can leave zeros at a file's end.
    text = read_text(path, fallback="cp1252").rstrip("\0\x1a")
    if "\0\0" in text.partition("\n")[0]:
        raise FileFormatError(f"{path} is neither text, nor an .npz file or a MAT-file.")
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("\ufeff", "")


def _delimiter(text: str) -> str:
    """Return the first separator that splits most lines into cells, with a value among them."""
    head = "".join(itertools.islice(_lines(text), _HEAD))
    head = _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), head)
    lines = [x for x in head.split("\n") if re.search(r"\w", x) and not _COMMENT.match(x)]
    sample = _later(lines)
    is_one_column = _most([bool(re.fullmatch(r"-\d+,\d+\s*(dbm)?", x, re.I)) for x in sample])
    if is_one_column and not any("," in x and x[0].isalpha() for x in lines[:_SAMPLE]):
        return ";"  # Powers with decimal commas.
    for delimiter in "\t;,|":
        splits = []
        for line in sample:
            line = re.sub(r"([,;])\t", r"\1", line) if delimiter == "\t" else line
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            cells = [cell.strip() for cell in cells if cell.strip()]
            splits.append(len(cells) > 1 and any(map(_ONE_VALUE.fullmatch, cells)))
        if _most(splits):
            return delimiter
    if _most([len(x.split()) > 1 and not re.search(r'[",;\[]', x) for x in sample]):
        return _SPACES
    return next((x for x in "\t;" if _most([x in line for line in sample])), ",")


def _rows(path: PathLike, text: str, delimiter: str) -> Iterator[_Row]:
    """Yield the rows that are not empty. A comment may be the header, so it loses its mark."""
    if delimiter == _SPACES:
        for number, line in enumerate(_lines(text), 1):
            mark = _COMMENT.match(line)
            if cells := re.findall(r"\S+(?: [(\[]\w+[)\]])?", line[mark.end() if mark else 0 :]):
                yield _Row(number, cells, mark[1] if mark else "")
        return
    lines = _lines(text)
    if delimiter != ";":
        lines = (x[:-2] + "\n" if x.endswith(";\n") else x.removesuffix(";") for x in lines)
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    for raw in reader:
        if reader.line_num > number and _swallows_a_row(raw, delimiter):
            raise FileFormatError(f"{path}: row {number} opens a quotation that it does not close.")
        if any(cells := [cell.strip() for cell in raw]):
            first = cells[0]
            if mark := _COMMENT.match(first):
                cells[0] = first[mark.end() :] or mark[1]
            yield _Row(number, cells, first if mark else "")
        number = reader.line_num + 1


def _swallows_a_row(cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell's later lines hold a row of data, and not just more of a note."""
    lines = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(
        len(parts) > max(len(cells) - 2, 1) and sum(is_value(x) for x in parts) > 1
        for parts in lines
    )


class _Shape:
    """What this file's rows of data look like: the columns in which most of them hold values."""

    def __init__(self, rows: list[_Row], count_names: Callable[[list[str]], int]) -> None:
        self.count_names = count_names
        sample = _later([x for x in rows if not x.is_comment and any(map(is_value, x.cells))])
        counts = Counter(c for row in sample for c, x in enumerate(row.cells) if is_value(x))
        self.columns = sorted(c for c, count in counts.items() if 2 * count >= len(sample))
        self.width = max(self.columns, default=-1) + 1
        self.begins_empty = _most([not row.cells[0] for row in sample])

    def cells(self, row: _Row) -> list[str]:
        return [row.cells[c] for c in self.columns if c < len(row.cells) and row.cells[c]]

    def n_values(self, row: _Row) -> int:
        return 0 if row.is_comment else sum(map(is_value, self.cells(row)))

    def is_data(self, row: _Row) -> bool:
        return self.n_values(row) == len(self.columns) and not self.count_names(self.cells(row))

    def merit_as_header(self, row: _Row) -> tuple[int, int] | None:
        cells = self.cells(row)
        known, words = self.count_names(cells), sum(not is_value(cell) for cell in cells)
        if len(cells) < min(2, len(self.columns)):
            return None
        is_words = 2 * words > len(self.columns) and not row.is_comment
        return (known, words) if known or is_words else None


def _header(rows: list[_Row], shape: _Shape) -> int | None:
    """Return the place of the row above the data that best names their columns."""
    best, merit = None, (0, 0)
    for at, row in enumerate(rows):
        if all(map(shape.is_data, rows[at : at + 2])):
            break
        is_units = best is not None and all(map(_UNIT.fullmatch, row.cells))
        is_again = best is not None and row.cells == rows[best].cells
        if not is_units and not is_again and (shape.merit_as_header(row) or (-1, 0)) >= merit:
            best, merit = at, shape.merit_as_header(row) or merit
    return best


def _names(rows: list[_Row], at: int) -> tuple[list[str], int]:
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
        if own not in rest and _most([x.startswith(own) for x in rest]):
            return True
    return False


def _is_cut_off(rows: list[_Row], earlier: list[str], shape: _Shape, has_line_end: bool) -> bool:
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


def _check_width(path: PathLike, row: _Row, least: int, most: int, delimiter: str) -> None:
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


def _is_marked_data(row: _Row, shape: _Shape, names: list[str]) -> bool:
    """Whether a row that begins like a comment is data, with a note in its first column."""
    has_notes = bool(names and _NOTE.search(names[0])) or shape.begins_empty
    return has_notes and 0 not in shape.columns and shape.is_data(row.unmarked())


class _Gatherer:
    """Puts rows of data into columns, and notes every other row with the reason."""

    def __init__(self, path: PathLike, delimiter: str, names: list[str], shape: _Shape) -> None:
        self.path, self.delimiter, self.shape = path, delimiter, shape
        # Where the separator can also stand inside a value, a nameless column is a split value.
        self.width = len(names) if names and delimiter in ", " else max(len(names), shape.width)
        self.columns: list[list[str]] = [[] for _ in range(self.width)]
        self.shared: list[dict[str, str]] = [{} for _ in range(self.width)]
        self.numbers = array("q")
        self.skipped: dict[str, list[int]] = {}

    def skip(self, row: _Row, reason: str) -> None:
        self.skipped.setdefault(reason, []).append(row.number)

    def add(self, row: _Row) -> None:
        if len(cells := row.cells) != self.width:
            _check_width(self.path, row, self.shape.width, self.width, self.delimiter)
            if any(cells[self.width :]):
                self.skip(row, "only a note beyond the last column")
            cells = (cells + [""] * self.width)[: self.width]
        for column, cell in zip(self.columns, cells, strict=True):
            column.append(cell)
        self.numbers.append(row.number)
        if len(self.numbers) > _HEAD:  # A long log repeats its patterns and its frequencies.
            for column, shared, cell in zip(self.columns, self.shared, cells, strict=True):
                if len(shared) * self.width >= _MOST_SHARED:
                    shared.clear()
                column[-1] = shared.setdefault(cell, cell)

    def notes(self) -> list[str]:
        return [
            f"row{'s' * (len(x) > 1)} {spans(sorted(x))}: {why}" for why, x in self.skipped.items()
        ]


def _is_footer(row: _Row) -> bool:
    return bool(_SUMMARY.fullmatch(row.cells[0])) or not any(map(is_value, row.cells))


def _gather(
    path: PathLike, text: str, delimiter: str, count_names: Callable[[list[str]], int], spare: int
) -> Table:
    rest = _rows(path, text, delimiter)
    head = list(itertools.islice(rest, _HEAD))
    shape = _Shape(head, count_names)
    if (at := _header(head, shape)) is None:
        names: list[str] = []
        start = next((n for n, x in enumerate(head) if 2 * shape.n_values(x) >= shape.width), 0)
    else:
        names, start = _names(head, at)
    header = [] if at is None else [row.cells for row in head[at:start]]
    table, tail = _Gatherer(path, delimiter, names, shape), deque[_Row]()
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
    while tail and _is_footer(tail[-1]):
        table.skip(tail.pop(), "no measurement")
    if not tail:
        held = "a header, but no rows of numbers under it" if head else "nothing"
        raise FileFormatError(f"{path} holds {held}.")
    has_line_end = text[-_HEAD:].rstrip(" ").endswith("\n")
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
    text = _text(path)
    try:
        stated = re.match(r'"?sep=(.)"?\s*\n', text, re.I)  # Excel's own first line.
        delimiter, n_rows = stated[1] if stated else _delimiter(text), text.count("\n")
        needed += _BYTES_FOR_A_CELL * (text.count(delimiter) + n_rows) + _BYTES_FOR_A_ROW * n_rows
        _check_memory(path, needed, limit)
        return _gather(path, text, delimiter, count_names, limit - needed)
    except csv.Error as error:
        raise FileFormatError(f"{path} is not a table of text ({error}).") from None
