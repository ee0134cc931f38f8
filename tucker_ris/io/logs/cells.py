"""The numbers in a table's cells, as loggers, spreadsheets and people write them."""

import re
from collections.abc import Sequence
from typing import Any, SupportsInt

import numpy as np
from numpy.typing import NDArray

# What loggers and spreadsheets write where there is no reading.
_LOST = frozenset(("", "-", "--", "---", "nan", "-nan", "na", "n/a", "null", "none", "inf", "-inf"))
# What a meter shows beyond its range. A column may have such a name, so these do not count as data.
_OUT_OF_RANGE = re.compile(
    r"[-+]?(ov?\.?l|ovld|ovf|ovr|(over|under)[ _-]?(load|flow|range)?)", re.I
)
SPREADSHEET_ERROR = r"#(?:N/[AD]|NV|¡?[A-Z/0]+ ?[!?])"  # As #NUM!, in any language.
NO_READING = 9.8e37  # SCPI instruments send 9.9E+37 for an overload, and 9.91E+37 for no value.
SWITCH_WORDS = {"false": 0, "true": 1, "off": 0, "on": 1}

_UNSIGNED = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"
NUMBER = rf"[-+]?{_UNSIGNED}"
COMPLEX = re.compile(
    rf"\(?\s*(?:{NUMBER}\s*(?:\+\s*-|[-+])\s*|[-+])?{_UNSIGNED}\s*[ij]\s*\)?", re.I
)
WITH_UNIT = re.compile(rf"({NUMBER})\s*([a-zμ°%]*)", re.I)
_VALUE = re.compile(r"""[\[("'=+\-.!\s]*(\d|[0-9a-f][0-9a-f\s:_]*$)""", re.I)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# As 5 180, 5,180,000 or 5,180.5, whose first marks cannot be decimal ones.
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?:([ '])\d{3}(?:\1\d{3})*|([.,])\d{3}(?:\2\d{3})+|([.,])\d{3}(?=[.,]))"
    r"(?:[.,]\d+)?\s*[a-z]*",
    re.I,
)
_JUDGED = 100  # Cells at the top of a column.


class BadCell(Exception):
    """The cell at an index among those given cannot be read, for a reason."""

    def __init__(self, index: SupportsInt, reason: str) -> None:
        self.index, self.reason = int(index), reason


def _is_no_value(cell: str) -> bool:
    return cell.lower() in _LOST or (
        cell[0] == "#" and bool(re.fullmatch(SPREADSHEET_ERROR, cell, re.I))
    )


def is_lost(cell: str) -> bool:
    return _is_no_value(cell) or bool(_OUT_OF_RANGE.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether a cell looks like data, and not like a name. It may still fail to be read."""
    word = cell.strip().lower()
    return bool(word) and (_is_no_value(word) or word in SWITCH_WORDS or bool(_VALUE.match(word)))


def _check_decimal_marks(cells: Sequence[str], may_be_large: bool) -> None:
    whole = "".join(cells)
    if "," not in whole:
        return
    commas = [at for at, cell in enumerate(cells) if "," in cell]
    if "." in whole:
        rarer = min(commas, [at for at, cell in enumerate(cells) if "." in cell], key=len)
        raise BadCell(rarer[0], "mixes decimal points and commas with the rest of its column")
    if (
        may_be_large
        and all(_THOUSANDS.fullmatch(cells[at]) for at in commas)
        and any(re.fullmatch(r"[-+]?\d{3}", cell) for cell in cells)
    ):
        raise BadCell(commas[0], "has a comma that could mark decimals or thousands")


def ungrouped(cells: Sequence[str]) -> Sequence[str]:
    """Remove the marks between thousands, if some cell shows that they are no decimal marks."""
    if not (found := next(filter(None, map(_GROUPED.fullmatch, cells[:_JUDGED])), None)):
        return cells
    mark = re.escape(found[1] or found[2] or found[3])
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}({mark}\d{{3}})+(?![\d{mark}]).*")
    return [x.replace(mark[-1], "") if grouped.fullmatch(x) else x for x in cells]


def real_numbers(cells: Sequence[str], units: Sequence[str] = ()) -> NDArray[Any]:
    """Read a column, with NaN for a lost reading. A cell may end in one of the ``units``."""
    cells = ungrouped(cells)
    # Quantities with a unit are decibels, angles or frequencies, whose commas mark decimals.
    _check_decimal_marks(cells, may_be_large=not units)
    try:
        if "_" in "".join(cells):  # Python would read 1_0 as ten.
            raise ValueError
        values = np.fromiter((float(cell.replace(",", ".")) for cell in cells), float, len(cells))
    except ValueError:
        values = np.full(len(cells), np.nan)
        for at, cell in enumerate(x.replace(",", ".") for x in cells):
            if (found := WITH_UNIT.fullmatch(cell)) and found[2].lower() in (
                "",
                *map(str.lower, units),
            ):
                values[at] = float(found[1])
            elif not is_lost(cell):
                unit = f" in {units[0]}" if found and units else ""
                raise BadCell(at, f"is not a number{unit}") from None
    return np.where(abs(values) < NO_READING, values, np.nan)


def complex_numbers(cells: Sequence[str]) -> NDArray[Any]:
    """Read a column of ``1+2j``, ``1 + 2i`` and real numbers, with NaN for a lost reading."""
    _check_decimal_marks(cells, may_be_large=False)
    values = np.full(len(cells), np.nan, complex)
    for at, cell in enumerate(cells):
        if is_lost(word := cell.lower()):
            continue
        word = re.sub(r"\s*([-+])\s*", r"\1", word) if " " in word else word
        word = word.replace(",", ".").replace("+-", "-").replace("i", "j").replace("jnf", "inf")
        try:
            if "_" in word or (word[0] == "(" and "j" not in word):  # Accountants negate so.
                raise ValueError
            values[at] = complex(word.replace(" j", "j"))
        except ValueError:
            raise BadCell(at, "is not a complex number such as 1+2j") from None
    return np.where(abs(values) < NO_READING, values, np.nan)
