"""Patterns as text: finding them in a table, reading them, and noting how they were spelled."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...link import SYMBOL, Spelling
from ..containers.container import option
from ..containers.variable import LIMIT_HINT, FileFormatError, over_limit
from . import columns as words
from .cells import SWITCH_WORDS, BadCell, complex_numbers
from .columns import families, natural, numbering
from .readings import is_counter
from .table import Table

BINARY, HEXADECIMAL = "01", "0123456789abcdef"
_SPREADSHEET_DIGITS = 15  # A spreadsheet keeps so many digits of a number, and writes zeros after.
_MOST_STATES = 8  # Columns that take more values are not an element's, unless their name says so.
_ANGLE_TOLERANCE = 0.01  # Of a state's number, where a log gives its phase with few digits.

_UNMISTAKABLE = re.compile(r"!?0x\w+|0b[01]+|[01]{8,}", re.I)  # Fewer bits could be any number.
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?e[-+]\d+|\d[.,]\d+e\d+", re.I)
_PUNCTUATION = r"\s_:,;\[\](){}!"
_PATTERN_LIKE = re.compile(rf"""[0-9a-fx.+\-='"{_PUNCTUATION}]{{2,}}""", re.I)
_LIST_ITEM = re.compile(rf"[^{_PUNCTUATION}]+")
_ONE_STATE = re.compile(r"[-+]?\d|[-+]?\d+\.\d*|true|false|on|off", re.I)
_AS_TEXT = "Keep the column as text, or write each pattern with 0x or 0b before it"


class Coding(NamedTuple):
    """What a user says of the patterns: the number of elements, and the states' responses."""

    n_ris: int | None
    states: NDArray[Any] | None
    max_bytes: int


class Patterns(NamedTuple):
    values: NDArray[Any]  # (K, N)
    spelling: Spelling
    description: str


def _element_families(table: Table, free: Sequence[int]) -> list[list[int]]:
    """Return the families of numbered columns that could be the elements."""

    def n_levels(columns: list[int]) -> int:
        return len({cell for c in columns for cell in table.sample(c)})

    if not any(table.names):
        switches = [
            c
            for c in free
            if 0 < n_levels([c]) <= 2 and not table.mostly(c, _UNMISTAKABLE.fullmatch)
        ]
        return [switches] if len(switches) > 1 else []
    found = []
    for stem, columns in families({c: table.names[c] for c in free}).items():
        name = table.names[columns[0]]
        is_reading = any(x.search(name) for x in (words.REAL, words.IMAGINARY, words.POWER))
        is_few = n_levels(columns) <= min(_MOST_STATES, max(2, len(table) // 2))
        if "#" in stem and len(columns) > 1 and not is_reading:
            found += [columns] if words.ELEMENT.search(name) or is_few else []
    return found


def find_patterns(table: Table, taken: Sequence[int] = ()) -> list[int]:
    """Return the columns that best look like patterns: of several, those that spell the most."""

    free = sorted(set(range(len(table.names))) - set(taken))
    candidates = [(len(x), False, x) for x in _element_families(table, free)]
    in_families = {c for *_, columns in candidates for c in columns}
    for c in (c for c in free if c not in in_families):
        name, cells = table.names[c], table.sample(c)
        is_named = words.PATTERN.search(name) and table.mostly(c, _PATTERN_LIKE.fullmatch)
        is_exact = name.lower() in ("pattern", "patterns")
        if is_exact or (
            (is_named or table.mostly(c, _UNMISTAKABLE.fullmatch)) and len(set(cells)) > 1
        ):
            candidates.append((max(map(len, cells), default=0), is_exact, [c]))
    best = [x[2] for x in candidates if x[:2] == max(candidates)[:2]]
    if len(best) > 1:
        raise table.error(
            f"the patterns could be in {' or in '.join(map(table.labels, best))}.",
            f"Choose with {option('names', 'pattern', table.names[best[0][0]] or 'NUMBER')}.",
        )
    return best[0] if best else []


def all_but_counters(table: Table) -> list[int]:
    """Return the columns of a file that holds nothing but patterns, and perhaps their numbers."""
    return [c for c in range(len(table.names)) if table.sample(c) and not is_counter(table, c)]


def _state_numbers(levels: NDArray[Any], n_states: int) -> tuple[NDArray[Any], float, int]:
    """Return each level's state, or -1, with the step and the first value of that numbering.

    A log may count states from 0 or from 1, or give their phases in degrees or in radians.
    """
    readings = []
    for step, first in ((1, 0), (1, 1), (360 / n_states, 0), (2 * np.pi / n_states, 0)):
        exact = (levels - first) / step
        numbers = exact.real.round() if step == 1 else exact.real.round() % n_states
        is_state = abs(exact - exact.real.round()) < _ANGLE_TOLERANCE
        is_state &= (numbers >= 0) & (numbers < n_states)
        readings.append((np.where(is_state, numbers, -1).astype(int), step, first))
    return max(readings, key=lambda x: (x[0] >= 0).sum())


def decode_symbols(symbols: NDArray[Any], states: NDArray[Any] | None) -> tuple[Any, Spelling]:
    """Return the values of (K, N) symbols, and their codes. Errors count row by row."""
    codes, first, inverse, counts = np.unique(symbols.ravel(), True, True, True)
    texts = [str(x) for x in codes]
    try:
        levels = complex_numbers([str(SWITCH_WORDS.get(x.lower(), x)) for x in texts])
    except BadCell as bad:
        raise BadCell(first[bad.index], "is not an element's state") from None
    if np.isnan(levels).any():
        raise BadCell(first[np.isnan(levels)].min(), "leaves an element without its state")
    if states is not None:
        numbers, step, base = _state_numbers(levels, len(states))
        if (numbers < 0).any():
            raise BadCell(first[numbers < 0].min(), f"is none of the {len(states)} states")
        spelled = {n: f"{base + n * step:.6g}" for n in range(len(states))}
        spelled |= dict(zip(numbers.tolist(), texts, strict=True))
        spelling = Spelling(codes=tuple(spelled.values()), values=states)
        return states[numbers][inverse].reshape(symbols.shape), spelling
    if not levels.imag.any():
        levels = levels.real.astype(int) if (levels == levels.round()).all() else levels.real
        if len(distinct := np.unique(levels)) > 2:
            rarest = min(distinct, key=lambda x: counts[levels == x].sum())
            raise BadCell(
                first[levels == rarest].min(),
                f"is one of {len(distinct)} different states. If the elements have more than two, "
                "say what they are with --bits or --states (in Python, bits or states)",
            )
    commonest = np.argsort(-counts, kind="stable")  # A state may be spelled in several ways.
    spelling = Spelling(codes=tuple(texts[n] for n in commonest), values=levels[commonest])
    is_few = len(texts) <= symbols.size // 4 or len(texts) <= 2
    return levels[inverse].reshape(symbols.shape), spelling if is_few else Spelling()


def _from_columns(table: Table, columns: list[int], coding: Coding) -> Patterns:
    names = tuple(table.names[c] for c in columns)
    ordered = [columns[at] for at in element_order(names)]
    numbered = numbering([table.names[c] for c in ordered])
    if numbered is not None and (steps := np.flatnonzero(np.diff(numbered[0]) != 1)).size:
        pair = " and ".join(table.label(c) for c in ordered[steps[0] : steps[0] + 2])
        raise table.error(f"the elements' numbers do not run on between {pair}.")
    try:
        values, spelling = decode_symbols(
            np.array([table.columns[c] for c in ordered]).T, coding.states
        )
    except BadCell as bad:
        row, element = divmod(bad.index, len(columns))
        raise table.cell_error(row, ordered[element], bad.reason) from None
    return Patterns(values, replace(spelling, names=names), "a column for each element")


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


def _from_lists(cells: list[str], coding: Coding) -> Patterns:
    """Read cells such as ``[1, -1, 1]``, or strings with a digit for each element."""
    item = _LIST_ITEM if len(_LIST_ITEM.findall(cells[0])) > 1 else re.compile(r"\w")
    items = [item.findall(cell) for cell in cells]
    _equal_lengths(items, "elements")
    try:
        values, spelling = decode_symbols(np.array(items), coding.states)
    except BadCell as bad:
        row, element = divmod(bad.index, len(items[0]))
        raise BadCell(row, f"has {items[row][element]!r}, which {bad.reason}") from None
    template = item.sub(SYMBOL, cells[0])
    return Patterns(values, replace(spelling, template=template), "a list of the elements' states")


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


def _from_digits(cells: list[str], name: str, coding: Coding) -> Patterns:
    """Read strings of bits or of hexadecimal digits, which may have a prefix and separators."""

    def most(pattern: str, texts: list[str]) -> bool:
        return 2 * sum(bool(re.fullmatch(pattern, x, re.I)) for x in texts) > len(texts)

    has_0b = most(rf"\W*0b[01{_PUNCTUATION}]+", cells)
    prefix = re.compile(r"(?<![0-9a-f])0b" if has_0b else r"(?<![0-9a-f])0x", re.I)
    rows = [re.sub(f"[{_PUNCTUATION}]", "", prefix.sub("", cell)).lower() for cell in cells]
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
        raise BadCell(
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
    if (size := 16 * len(rows) * len(rows[0]) * width // bits) > coding.max_bytes:
        raise BadCell(
            0, f"begins patterns of {over_limit(size, coding.max_bytes)}. {LIMIT_HINT[:-1]}"
        )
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
    return Patterns(values[numbers], spelling, form + note)


def _from_one_column(table: Table, column: int, coding: Coding) -> Patterns:
    with table.reading(column) as raw:
        # A spreadsheet is told that digits are text by '0011 or by ="0011".
        cells = [cell.strip("='\"") for cell in raw]
        for at, cell in enumerate(cells):
            if not _LIST_ITEM.search(cell.lower().removeprefix("0x")):
                raise BadCell(at, "holds no pattern")
            if _SCIENTIFIC.fullmatch(cell) or re.fullmatch(r"\d+\.\d*", cell):
                raise BadCell(
                    at,
                    "is a pattern that a spreadsheet or a script has turned into a number, so its "
                    f"digits are lost. Go back to the original log. {_AS_TEXT}",
                )
        items = _LIST_ITEM.findall(cells[0])
        is_list = len(items) > 1 and all(map(_ONE_STATE.fullmatch, items))
        name = table.names[column]
        found = _from_lists(cells, coding) if is_list else _from_digits(cells, name, coding)
    return found._replace(spelling=replace(found.spelling, names=(name,)))


def read_patterns(table: Table, columns: list[int], coding: Coding) -> Patterns:
    if len(columns) > 1:
        values, spelling, form = _from_columns(table, columns, coding)
    else:
        values, spelling, form = _from_one_column(table, columns[0], coding)
    if coding.n_ris not in (None, values.shape[1]):
        raise FileFormatError(
            f"{table.path}: {table.labels(columns)} hold {values.shape[1]} elements, but "
            f"{coding.n_ris} were stated."
        )
    spelling = replace(spelling, delimiter=table.delimiter, has_header=any(table.names))
    return Patterns(values, spelling, f"{form}, from {table.labels(columns)}")
