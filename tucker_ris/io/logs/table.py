"""Finding the table in a text file: its separator, its header and its rows of data.

The ``csv`` module splits the cells. Titles, comments, units, totals and a last row that was cut
off are recognised here. Any other row that does not fit is an error, so none is lost unseen.
"""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, SupportsIndex

from numpy.typing import NDArray

from ..._checks import check_size
from ..._files import PathLike, as_path, read_text
from ..containers.variable import LIMIT_HINT, FileFormatError, over_limit
from .cells import COMPLEX, NUMBER, BadCell, is_value, real_numbers

# Split into cells, a text takes about so many times its size. With the default limit a file may
# have 256 MiB, four times a log of 10,000 patterns on 242 subcarriers.
_GROWTH = 8
_BYTES_FOR_A_CELL = 64  # A table of single digits has so many cells that they count instead.
_SAMPLE = 40  # Rows from which the separator and the columns of data are judged.
_LISTED = 10
_SPACES = " "  # As a delimiter: any run of blanks.

_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]))\s*")  # But not a spreadsheet's #VALUE!.
_ONE_VALUE = re.compile(rf"{NUMBER}\s*[a-z°]*|!?(0x)?[0-9a-f]+|{COMPLEX.pattern}", re.I)
_UNIT = re.compile(
    r"[\[(]?(|-+|db[mw]?|[mun]?[wvs]|deg(rees?)?|°c?|rad(ians?)?|[kmg]?hz|hex|bits?|lin(ear)?)[\])]?",
    re.I,
)
_SUMMARY = re.compile(r"(totals?|sum|mean|average|median|min(imum)?|max(imum)?|std):?", re.I)


class _Row(NamedTuple):
    number: int  # As an editor or a spreadsheet counts, from 1.
    cells: list[str]
    is_comment: bool


@dataclass(frozen=True)
class Table:
    """Columns of text. Without a header, every name is empty. ``notes`` say what was left out."""

    path: PathLike
    names: list[str]
    columns: list[list[str]]
    row_numbers: list[int]
    delimiter: str
    notes: list[str]
    is_cut_off: bool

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

    def sample(self, column: int) -> list[str]:
        """Return some of a column's cells that are not empty, from all its length."""
        cells = self.columns[column]
        return [cell for cell in cells[:: 1 + len(cells) // _SAMPLE] if cell]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        return _most([bool(test(cell)) for cell in self.sample(column)])


def _most(flags: Sequence[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def _later(items: list[Any]) -> list[Any]:
    """Return a sample from the second half, which lies beyond any title."""
    return items[len(items) // 2 :][:_SAMPLE]


def _text(path: PathLike, max_bytes: float | str) -> str:
    size, limit = as_path(path).stat().st_size, check_size("max_bytes", max_bytes) // _GROWTH
    if size > limit:
        raise FileFormatError(
            f"{path} has {over_limit(size, limit)} for text, which is an eighth of that for "
            f"arrays. {LIMIT_HINT}"
        )
    # Excel on Windows saves in its code page, and a crash can leave zeros at a file's end.
    text = read_text(path, fallback="cp1252").rstrip("\0\x1a")
    if "\0\0" in text.partition("\n")[0]:
        raise FileFormatError(f"{path} is neither text, nor an .npz file or a MAT-file.")
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("\ufeff", "")


def _delimiter(text: str) -> str:
    """Return the first separator that splits most lines into cells, with a value among them."""
    lines = [x for x in text.split("\n") if re.search(r"\w", x) and not _COMMENT.match(x)]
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
        for number, line in enumerate(text.split("\n"), 1):
            mark = _COMMENT.match(line)
            if cells := re.findall(r"\S+(?: [(\[]\w+[)\]])?", line[mark.end() if mark else 0 :]):
                yield _Row(number, cells, bool(mark))
        return
    if delimiter != ";":
        text = text.replace(";\n", "\n").removesuffix(";")
    reader, number = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
    for raw in reader:
        if reader.line_num > number and any(
            line.count(delimiter) >= max(len(raw) - 2, 1)
            for cell in raw
            for line in cell.split("\n")[1:]
        ):
            raise FileFormatError(f"{path}: row {number} opens a quotation that it does not close.")
        if any(cells := [cell.strip() for cell in raw]):
            if mark := _COMMENT.match(cells[0]):
                cells[0] = cells[0][mark.end() :] or mark[1]
            yield _Row(number, cells, bool(mark))
        number = reader.line_num + 1


class _Shape:
    """What this file's rows of data look like: the columns in which most of them hold values."""

    def __init__(self, rows: list[_Row], count_names: Callable[[list[str]], int]) -> None:
        self.count_names = count_names
        sample = _later([x for x in rows if not x.is_comment and any(map(is_value, x.cells))])
        counts = Counter(c for row in sample for c, x in enumerate(row.cells) if is_value(x))
        self.columns = sorted(c for c, count in counts.items() if 2 * count >= len(sample))
        self.width = max(self.columns, default=-1) + 1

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


def _is_cut_off(rows: list[_Row], shape: _Shape, has_line_end: bool) -> bool:
    *others, last = rows
    if not others:
        return False
    if len(last.cells) < shape.width:
        return True
    if has_line_end or len(last.cells) > shape.width:
        return False
    column = [row.cells[shape.width - 1] for row in others if len(row.cells) >= shape.width]
    return _stops_short(last.cells[-1], column)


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


def read_table(
    path: PathLike, max_bytes: float | str, count_names: Callable[[list[str]], int]
) -> Table:
    """Read a table. ``count_names`` says how many of some cells are names that the caller knows."""
    text = _text(path, max_bytes)
    try:
        stated = re.match(r'"?sep=(.)"?\s*\n', text, re.I)  # Excel's own first line.
        delimiter = stated[1] if stated else _delimiter(text)
        most = check_size("max_bytes", max_bytes) // _BYTES_FOR_A_CELL
        if (count := text.count(delimiter) + text.count("\n")) > most:
            raise FileFormatError(
                f"{path} has {count} cells, but the limit is {most}. {LIMIT_HINT}"
            )
        rows = list(_rows(path, text, delimiter))
    except csv.Error as error:
        raise FileFormatError(f"{path} is not a table of text ({error}).") from None
    shape = _Shape(rows, count_names)
    at = _header(rows, shape)
    if at is None:
        names: list[str] = []
        start = next((n for n, x in enumerate(rows) if 2 * shape.n_values(x) >= shape.width), 0)
    else:
        names, start = _names(rows, at)
    repeated = [] if at is None else [row.cells for row in rows[at:start]]
    data = [row for row in rows[start:] if not row.is_comment and row.cells not in repeated]
    notes: list[str] = []
    while data and (
        _SUMMARY.fullmatch(data[-1].cells[0]) or not any(map(is_value, data[-1].cells))
    ):
        notes.insert(0, f"row {data.pop().number}, which is no measurement")
    if not data:
        held = "a header, but no rows of numbers under it" if rows else "nothing"
        raise FileFormatError(f"{path} holds {held}.")
    is_cut_off = not notes and _is_cut_off(data, shape, text.rstrip(" ").endswith("\n"))
    if is_cut_off:
        notes.append(f"row {data.pop().number}, which is cut off")
    # Where the separator can also stand inside a value, a column without a name is a split value.
    width = len(names) if names and delimiter in ", " else max(len(names), shape.width)
    for row in data:
        _check_width(path, row, shape.width, width, delimiter)
    padded = ((row.cells + [""] * width)[:width] for row in data)
    columns = [list(column) for column in zip(*padded, strict=True)]
    names += [""] * (width - len(names))
    return Table(path, names, columns, [row.number for row in data], delimiter, notes, is_cut_off)
