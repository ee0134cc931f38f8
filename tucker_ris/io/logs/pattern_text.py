"""Patterns as text: reading their columns, and noting how they were spelled."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backend import format_bytes
from ...link import MOST_BITS, SYMBOL, Spelling
from ..containers.variable import LIMIT_HINT, FileFormatError
from . import columns as words
from .cells import NUMBER, BadCell
from .columns import natural, numberings, refer
from .doubts import Doubt, Meaning
from .symbols import NO_ANGLE, UnknownStates, decode_symbols
from .table import Table, number_distinct

BINARY, DECIMAL, HEXADECIMAL = "01", "0123456789", "0123456789abcdef"
_SPREADSHEET_DIGITS = 15  # A spreadsheet keeps so many digits of a number, and writes zeros after.
_MOST_STATES = 1024  # Larger whole numbers are hardly the numbers of states.
_BYTES_FOR_A_STATE, _BYTES_FOR_A_LETTER = 48, 32  # While the patterns are decoded.
NEXT_COLUMN = "\n"  # In the template of a pattern whose parts stand in several columns.

_SCIENTIFIC = re.compile(r"\d([.,]\d+)?e[-+]\d+|\d[.,]\d+e\d+", re.I)
PUNCTUATION = r"\s_:,;\[\](){}!"
_LIST_ITEM = re.compile(rf"[^{PUNCTUATION}]+")
_ONE_STATE = re.compile(r"[-+]?\d|[-+]?\d+\.\d*|true|false|on|off", re.I)
_BIAS = re.compile(r"volt|bias|dac|(?<![a-z])m?v(?![a-z])", re.I)
_AS_TEXT = "Keep the column as text, or write each pattern with 0x or 0b before it"


class Coding(NamedTuple):
    """What a user says of the patterns: the number of elements, and the states' responses."""

    n_ris: int | None
    states: NDArray[Any] | None
    max_bytes: int
    shape: tuple[int, ...] | None = None  # The surface's rows and columns.
    layout: str = ""  # Of an array: KN or NK.
    angle: str = ""  # The unit, if they are phases.
    is_decimal: bool = False  # Whether a pattern's bits are written as one whole number.


class Patterns(NamedTuple):
    values: NDArray[Any]  # The distinct patterns, or all of them, each in a row of N.
    ids: NDArray[Any]  # For each row of the table, its pattern's place in values.
    spelling: Spelling | None
    description: str


class _Decoded(NamedTuple):
    values: NDArray[Any]
    spelling: Spelling
    form: str


class _UnknownBase(BadCell):
    """Patterns have only decimal digits, and nothing says what those stand for."""


def _ask_for_states(
    table: Table, columns: list[int], error: Exception, bad: UnknownStates
) -> Doubt:
    meanings, levels = [], bad.levels
    if (levels == levels.round()).all() and levels[0] >= 0 and levels[-1] < _MOST_STATES:
        count = int(levels[-1]) + int(levels[0] != 1)
        bits = (count - 1).bit_length()
        meanings = [Meaning(f"For {count} evenly spaced phases", counts={"states": count})]
        if bits <= MOST_BITS:
            meanings = meanings[: count != 2**bits]
            meanings.append(Meaning(f"For phases of {bits} bits", counts={"bits": bits}))
    these = refer(table, columns)
    if np.ptp(levels) > 4 * np.pi or not meanings:
        meanings.append(Meaning("For degrees", {"pattern_deg": these}))
    if (levels != levels.round()).any():
        meanings.append(Meaning("For radians", {"pattern_rad": these}))
    remedy = "If the elements have more than two, say what they are with --bits or --states."
    problem = (
        f"{table.path}: the patterns in {table.labels(columns)} have {len(levels)} states, from "
        f"{levels[0]:g} to {levels[-1]:g}. Say what they are, with --bits or --states."
    )
    return Doubt(f"{error} {remedy}" if bad.is_stray else problem, meanings)


def _check_memory(size: int, coding: Coding) -> None:
    if size > coding.max_bytes:
        excess = format_bytes(size - coding.max_bytes)
        raise BadCell(0, f"begins patterns that need {excess} over the limit. {LIMIT_HINT[:-1]}")


def _unit(name: str, coding: Coding) -> str:
    named = "deg" if words.DEGREES.search(name) else "rad" if words.RADIANS.search(name) else ""
    return coding.angle or named or NO_ANGLE * bool(_BIAS.search(name))


def _from_columns(table: Table, columns: list[int], coding: Coding) -> _Decoded:
    names = tuple(table.names[c] for c in columns)
    ordered = [columns[at] for at in element_order(names)]
    _check_numbers(table, ordered)
    longest = max(max(map(len, table.columns[c])) for c in columns)
    try:
        _check_memory(_BYTES_FOR_A_LETTER * (longest - 1) * len(table) * len(columns), coding)
        symbols = np.array([table.columns[c] for c in ordered]).T
        values, spelling = decode_symbols(symbols, coding.states, _unit(names[0], coding))
    except BadCell as bad:
        row, element = divmod(bad.index, len(columns))
        error = table.cell_error(row, ordered[element], bad.reason)
        if isinstance(bad, UnknownStates):
            raise _ask_for_states(table, columns, error, bad) from None
        raise error from None
    return _Decoded(values, replace(spelling, names=names), "a column for each element")


def _check_numbers(table: Table, ordered: list[int]) -> None:
    """Refuse a family of columns of which one is missing."""
    names = [table.names[c] for c in ordered]
    found = numberings(names) if len({words.stem(name) for name in names}) == 1 else []
    if len(found) == 1 and (steps := np.flatnonzero(np.diff(found[0].values) != 1)).size:
        pair = " and ".join(table.label(c) for c in ordered[steps[0] : steps[0] + 2])
        raise table.error(f"the elements' numbers do not run on between {pair}.")


def element_order(names: Sequence[str]) -> list[int]:
    """Return the places of the elements' columns: by their numbers, or else as they stand."""
    if len({words.stem(name) for name in names}) > 1:
        return list(range(len(names)))
    return sorted(range(len(names)), key=lambda at: natural(names[at]))


def _equal_lengths(cells: Sequence[Any], unit: str, remedy: str = "") -> None:
    usual = max(map(len, cells)) if remedy else Counter(map(len, cells)).most_common(1)[0][0]
    if sum(len(x) == usual for x in cells) == 1 < len(cells) - 1:  # One is too long.
        usual, remedy = Counter(map(len, cells)).most_common(1)[0][0], ""
    for at, cell in enumerate(cells):
        if len(cell) != usual:
            raise BadCell(at, f"has {len(cell)} {unit}, but other patterns have {usual}{remedy}")


def _from_lists(cells: list[str], coding: Coding) -> _Decoded:
    """Read cells such as ``[1, -1, 1]``, or strings with a digit for each element."""
    item = _LIST_ITEM if len(_LIST_ITEM.findall(cells[0])) > 1 else re.compile(r"\w")
    first = item.findall(cells[0])
    each = _BYTES_FOR_A_STATE + _BYTES_FOR_A_LETTER * max(map(len, first))
    _check_memory(each * len(cells) * len(first), coding)
    items = [item.findall(cell) for cell in cells]
    _equal_lengths(items, "elements")
    try:
        values, spelling = decode_symbols(np.array(items), coding.states, coding.angle)
    except BadCell as bad:
        row, element = divmod(bad.index, len(items[0]))
        bad.index, bad.reason = row, f"has {items[row][element]!r}, which {bad.reason}"
        raise
    template = item.sub(SYMBOL, cells[0])
    return _Decoded(values, replace(spelling, template=template), "a list of the elements' states")


def _refuse_rounded(cells: list[str]) -> None:
    """Refuse strings of digits that a spreadsheet has taken for numbers, and rounded."""
    tails = [cell.lstrip("0")[_SPREADSHEET_DIGITS:] for cell in cells]
    is_numbers = all(cell.isdecimal() and cell[0] != "0" for cell in cells if cell != "0")
    if is_numbers and any(tails) and not "".join(tails).strip("0"):
        raise BadCell(
            next(at for at, tail in enumerate(tails) if tail),
            f"has only zeros after its {_SPREADSHEET_DIGITS}th digit, as every row has, so a "
            f"spreadsheet has probably rounded it. {_AS_TEXT}",
        )


def _unpack(rows: list[str], digits: str, coding: Coding, bits: int) -> tuple[NDArray[Any], bool]:
    """Return the (K, N) states that rows of digits hold, and whether spare bits stood first."""
    width = len(digits).bit_length() - 1
    numbers = np.zeros(128, np.uint8)
    numbers[[ord(digit) for digit in digits]] = np.arange(len(digits))
    packed = numbers[np.frombuffer("".join(rows).encode(), np.uint8)].reshape(len(rows), -1, 1)
    stream = np.unpackbits(packed, axis=-1)[..., -width:].reshape(len(rows), -1)
    N = coding.n_ris or stream.shape[1] // bits
    spare = stream.shape[1] - N * bits
    padded_left = bool(stream[:, N * bits :].any())
    if not 0 <= spare < max(width, 8 * (width > 1)) or (padded_left and stream[:, :spare].any()):
        each = f" of {bits} bits" * (bits > 1)
        raise BadCell(0, f"has {stream.shape[1]} bits, which are not {N} elements{each}")
    stream = stream[:, spare:] if padded_left else stream[:, : N * bits]
    return stream.reshape(len(rows), N, bits) @ (1 << np.arange(bits)[::-1]), padded_left


def _from_digits(cells: list[str], name: str, coding: Coding) -> _Decoded:
    """Read strings of bits or of hexadecimal digits, which may have a prefix and separators."""

    def most(pattern: str, texts: list[str]) -> bool:
        return 2 * sum(bool(re.fullmatch(pattern, x, re.I)) for x in texts) > len(texts)

    has_0b = most(rf"\W*0b[01{PUNCTUATION}]+", cells)
    prefix = re.compile(r"(?<![0-9a-f])0b" if has_0b else r"(?<![0-9a-f])0x", re.I)
    rows = [re.sub(f"[{PUNCTUATION}]", "", prefix.sub("", cell)).lower() for cell in cells]
    is_stated = most(r".*0x.*", cells) or "hex" in name.lower()
    digits = BINARY if has_0b or (most("[01]+", rows) and not is_stated) else HEXADECIMAL
    for at, row in enumerate(rows):
        if wrong := set(row) - set(digits):
            kind = "a bit" if digits == BINARY else "a hexadecimal digit"
            raise BadCell(at, f"has {min(wrong)!r}, which is not {kind}")
    _refuse_rounded(cells)
    if digits == HEXADECIMAL and not is_stated and "".join(rows).isdecimal():
        if coding.states is not None:
            return _from_lists(cells, coding)
        raise _UnknownBase(
            next(at for at, row in enumerate(rows) if row.strip("01")),
            "is neither bits nor clearly hexadecimal. If it is a row of a file of patterns, give "
            "that file with --patterns. If each digit is an element's state, give --bits or "
            "--states. If it is hexadecimal, put 'hex' in the column's name",
        )
    n_states = 2 if coding.states is None else len(coding.states)
    bits, width = (n_states - 1).bit_length(), len(digits).bit_length() - 1
    length, note = -(-(coding.n_ris or 0) * bits // width), ""
    short = [row for row in rows if len(row) < length]
    # A spreadsheet drops zeros only from the cells that it takes for numbers, and hex() from all.
    only_numbers = all(map(str.isdecimal, short))
    exposed = [row for row in rows if row.isdecimal()] if only_numbers else rows
    keeps_zeros = any(x[0] == "0" and x != "0" for x in exposed)
    if short and len(set(map(len, rows))) > 1 and not keeps_zeros:
        rows = [row.zfill(length) for row in rows]
        note = f", with leading zeros restored in {len(short)} rows"
    remedy = (
        ". If leading zeros were dropped, as spreadsheets and hex() do, state the number of "
        "elements with --elements (in Python, n_ris)"
    )
    _equal_lengths(rows, "digits", "" if keeps_zeros else remedy)
    _check_memory(_BYTES_FOR_A_STATE * len(rows) * len(rows[0]) * width // bits, coding)
    numbers, padded_left = _unpack(rows, digits, coding, bits)
    if (numbers >= n_states).any():
        raise BadCell((numbers >= n_states).any(1).argmax(), f"has more than {n_states} states")
    longest = max(cells, key=len)
    template = re.sub(rf"(?i)({prefix.pattern})|[0-9a-f]", lambda x: x[1] or SYMBOL, longest)
    template += SYMBOL * (len(rows[0]) - template.count(SYMBOL))
    is_upper = bool(re.search("[A-F]", prefix.sub("", "".join(cells))))
    values = np.arange(2) if coding.states is None else coding.states
    spelling = Spelling(
        (), template, digits.upper() if is_upper else digits, padded_left, (), values
    )
    form = "strings of bits" if digits == BINARY else "hexadecimal"
    return _Decoded(values[numbers], spelling, form + note)


def _from_decimals(cells: list[str], coding: Coding) -> _Decoded:
    """Read whole numbers whose bits are the pattern, with the first element in the highest."""
    for at, cell in enumerate(cells):
        if not cell.isdecimal():
            raise BadCell(at, "is not a whole number without a sign")
    _refuse_rounded(cells)
    bits = 1 if coding.states is None else (len(coding.states) - 1).bit_length()
    rows = [f"{int(cell):b}" for cell in cells]
    N = coding.n_ris or -(-len(max(rows, key=len)) // bits)
    for at, row in enumerate(rows):
        if len(row) > N * bits:
            raise BadCell(at, f"has {len(row)} bits, which are more than {N} elements have")
    found = _from_digits([f"0b{row.zfill(N * bits)}" for row in rows], "", coding)
    spelling = replace(found.spelling, template=SYMBOL, digits=DECIMAL)
    return _Decoded(found.values, spelling, "the bits of whole numbers")


def _checked_cells(table: Table, column: int) -> list[str]:
    with table.reading(column) as raw:
        # A spreadsheet is told that digits are text by '0011 or by ="0011".
        cells = [cell.strip("='\"").replace(NEXT_COLUMN, " ") for cell in raw]
        for at, cell in enumerate(cells):
            if not _LIST_ITEM.search(cell.lower().removeprefix("0x")):
                raise BadCell(at, "holds no pattern")
            if _SCIENTIFIC.fullmatch(cell) or re.fullmatch(r"\d+\.\d*", cell):
                raise BadCell(
                    at,
                    "is a pattern that a spreadsheet or a script has turned into a number, so its "
                    f"digits are lost. Go back to the original log. {_AS_TEXT}",
                )
    return cells


def _are_lists(cells: list[str], name: str) -> bool:
    """Whether cells list the elements' states or phases, and are no groups of digits."""
    if len(items := _LIST_ITEM.findall(cells[0])) < 2:
        return False
    if all(map(_ONE_STATE.fullmatch, items)):
        return True
    items = [item for cell in cells for item in _LIST_ITEM.findall(cell)]
    is_numbers = all(re.fullmatch(NUMBER, item) for item in items) and "hex" not in name.lower()
    return is_numbers and bool(set("".join(items)) - set("01"))


def are_packed(table: Table, columns: Sequence[int]) -> bool:
    """Whether each of several columns holds a part of the pattern, such as a row of the surface."""
    cells = [cell.strip("='\"") for c in columns for cell in table.sample(c)]
    if all(re.fullmatch(r"!?0x[0-9a-f]+|0b[01]+", cell, re.I) for cell in cells):
        return bool(cells)
    is_digits = all(re.fullmatch(r"[0-9a-f]{2,}", cell, re.I) for cell in cells)
    is_even = all(len(set(map(len, table.sample(c)))) == 1 for c in columns)
    whole = "".join(cells)
    is_bits = not set(whole) - set("01") and len(cells[0]) > 2
    return is_digits and is_even and (is_bits or not whole.isdecimal())


def _from_cells(table: Table, columns: list[int], coding: Coding) -> _Decoded:
    """Read a column of whole patterns, or several that hold their parts."""
    columns = [columns[at] for at in element_order([table.names[c] for c in columns])]
    _check_numbers(table, columns)
    names, parts = (
        tuple(table.names[c] for c in columns),
        [_checked_cells(table, c) for c in columns],
    )
    for column, part in zip(columns, parts, strict=True):
        with table.reading(column):
            _equal_lengths(part if len(columns) > 1 else [""], "characters")
    cells = [NEXT_COLUMN.join(row) for row in zip(*parts, strict=True)]
    try:
        if coding.is_decimal:
            found = _from_decimals(cells, coding)
        elif _are_lists(cells, names[0]):
            found = _from_lists(cells, coding._replace(angle=_unit(names[0], coding)))
        else:
            found = _from_digits(cells, names[0], coding)
    except BadCell as bad:
        error = table.cell_error(bad.index, columns[0], bad.reason)
        if isinstance(bad, UnknownStates):
            raise _ask_for_states(table, columns, error, bad) from None
        if isinstance(bad, _UnknownBase) and all(map(str.isdecimal, cells)):
            role = {"pattern_decimal": refer(table, columns)}
            raise Doubt(str(error), [Meaning("If its bits are the pattern", role)]) from None
        raise error from None
    return found._replace(spelling=replace(found.spelling, names=names))


def read_patterns(table: Table, columns: list[int], coding: Coding) -> Patterns:
    """Decode each distinct pattern once, since a long log repeats it at every frequency."""
    cells = [table.columns[c] for c in columns]
    ids = number_distinct(cells[0] if len(cells) == 1 else zip(*cells, strict=True))
    distinct = table.only(np.unique(ids, return_index=True)[1].tolist(), columns)
    is_by_element = len(columns) > 1 and not are_packed(table, columns)
    values, spelling, form = (_from_columns if is_by_element else _from_cells)(
        distinct, columns, coding
    )
    if coding.n_ris not in (None, values.shape[1]):
        raise FileFormatError(
            f"{table.path}: {table.labels(columns)} hold {values.shape[1]} elements, but "
            f"{coding.n_ris} were stated."
        )
    form += {"deg": ", in degrees", "rad": ", in radians"}.get(spelling.angle, "")
    spelling = replace(spelling, delimiter=table.delimiter, has_header=any(table.names))
    return Patterns(values, ids, spelling, f"{form}, from {table.labels(columns)}")
