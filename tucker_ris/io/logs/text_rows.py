"""Splitting a text into rows of cells, with the ``csv`` module, once its separator is found."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..._files import PathLike, read_text
from ..containers.variable import FileFormatError
from .cells import COMPLEX, NUMBER, SPREADSHEET_ERROR, is_value
from .table import SAMPLE, most

HEAD = 1000  # Rows in which the header is sought. Later ones go straight to their columns.
_SPACES = " "  # As a delimiter: any run of blanks.
_COMMENT = re.compile(rf"\s*(%|//|!(?!0[xX])|(?!{SPREADSHEET_ERROR})#)\s*")
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])')
_ONE_VALUE = re.compile(rf"{NUMBER}\s*[a-z°]*|!?(0x)?[0-9a-f]+|{COMPLEX.pattern}", re.I)


class Row(NamedTuple):
    number: int  # As an editor or a spreadsheet counts, from 1.
    cells: list[str]
    marked: str = ""  # If the row begins with a comment's mark, its first cell with that mark.

    @property
    def is_comment(self) -> bool:
        return bool(self.marked)

    def unmarked(self) -> "Row":
        """Return the row as data, whose first cell merely begins like a comment."""
        return Row(self.number, [self.marked, *self.cells[1:]]) if self.marked else self


def later(items: list[Any]) -> list[Any]:
    """Return a sample from the second half, which lies beyond any title."""
    return items[len(items) // 2 :][:SAMPLE]


def lines_of(text: str) -> Iterator[str]:
    """Yield the lines with their ends, without a second copy of the whole text."""
    return (found[0] for found in re.finditer(r".*\n|.+", text))


def read_plain_text(path: PathLike) -> str:
    # Excel on Windows saves in its code page, and a crash can leave zeros at a file's end.
    text = read_text(path, fallback="cp1252").rstrip("\0\x1a")
    if "\0\0" in text.partition("\n")[0]:
        raise FileFormatError(f"{path} is neither text, nor an .npz file or a MAT-file.")
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("\ufeff", "")


def find_delimiter(text: str) -> str:
    """Return the first separator that splits most lines into cells, with a value among them."""
    head = "".join(itertools.islice(lines_of(text), HEAD))
    head = _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), head)
    lines = [x for x in head.split("\n") if re.search(r"\w", x) and not _COMMENT.match(x)]
    sample = later(lines)
    is_one_column = most([bool(re.fullmatch(r"-\d+,\d+\s*(dbm)?", x, re.I)) for x in sample])
    if is_one_column and not any("," in x and x[0].isalpha() for x in lines[:SAMPLE]):
        return ";"  # Powers with decimal commas.
    for delimiter in "\t;,|":
        splits = []
        for line in sample:
            line = re.sub(r"([,;])\t", r"\1", line) if delimiter == "\t" else line
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            cells = [cell.strip() for cell in cells if cell.strip()]
            splits.append(len(cells) > 1 and any(map(_ONE_VALUE.fullmatch, cells)))
        if most(splits):
            return delimiter
    if most([len(x.split()) > 1 and not re.search(r'[",;\[]', x) for x in sample]):
        return _SPACES
    return next((x for x in "\t;" if most([x in line for line in sample])), ",")


def split_rows(path: PathLike, text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not empty. A comment may be the header, so it loses its mark."""
    if delimiter == _SPACES:
        for number, line in enumerate(lines_of(text), 1):
            mark = _COMMENT.match(line)
            if cells := re.findall(r"\S+(?: [(\[]\w+[)\]])?", line[mark.end() if mark else 0 :]):
                yield Row(number, cells, mark[1] if mark else "")
        return
    lines = lines_of(text)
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
            yield Row(number, cells, first if mark else "")
        number = reader.line_num + 1


def _swallows_a_row(cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell's later lines hold a row of data, and not just more of a note."""
    lines = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(
        len(parts) > max(len(cells) - 2, 1) and sum(is_value(x) for x in parts) > 1
        for parts in lines
    )
