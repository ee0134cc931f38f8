"""Which columns of a table hold the patterns."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..containers.variable import FileFormatError
from . import columns as words
from .cells import COMPLEX, is_value
from .columns import families, is_constant, is_counter, refer, says
from .doubts import Doubt, Meaning
from .evidence import UNPREDICTED, Predictor, only_one
from .pattern_text import PUNCTUATION, Coding, Patterns, are_packed, read_patterns
from .readings import Reasons
from .table import Table, number_distinct

_MOST_STATES = 8  # Columns that take more values are not an element's, unless their name says so.
_UNMISTAKABLE = re.compile(r"!?0x\w+|0b[01]+|[01]{8,}", re.I)  # Fewer bits could be any number.
_PATTERN_LIKE = re.compile(rf"""[0-9a-fx.+\-='"{PUNCTUATION}]{{2,}}""", re.I)


class _Candidate(NamedTuple):
    columns: list[int]
    is_named: bool


def _n_levels(table: Table, columns: Sequence[int]) -> int:
    return len({cell for c in columns for cell in table.sample(c)})


def _numbered(table: Table, free: Sequence[int]) -> list[list[int]]:
    """Return the families of numbered columns that are not named as readings or conditions."""
    found = []
    others = (words.REAL, words.IMAGINARY, words.POWER, words.DECIBELS, words.CONDITION)
    for stem, columns in families({c: table.names[c] for c in free}).items():
        names = [table.names[c] for c in columns]
        if "#" in stem and len(columns) > 1 and not any(x.search(names[0]) for x in others):
            found += [columns] * (not words.states_frequency(names[0]))
    return found


def _switches(table: Table, free: Sequence[int]) -> list[int]:
    """Return the columns of a table without names that share the same two values."""
    levels = {c: set(table.sample(c)) for c in free}
    two = [c for c in free if 0 < len(levels[c]) <= 2]
    two = [c for c in two if not table.mostly(c, _UNMISTAKABLE.fullmatch)]
    pairs = [levels[c] for c in two if len(levels[c]) == 2]
    usual = max(pairs, key=pairs.count, default=set[str]())
    return [c for c in two if not usual or levels[c] & usual]


def _candidates(table: Table, free: Sequence[int], coding: Coding) -> list[_Candidate]:
    found = []
    if not any(table.names) and len(switches := _switches(table, free)) > 1:
        found.append(_Candidate(switches, False))
    most = max(_MOST_STATES, 0 if coding.states is None else len(coding.states))
    for columns in _numbered(table, free):
        name = table.names[columns[0]]
        is_named = bool(words.ELEMENT.search(name) or words.PATTERN.search(name))
        is_few = _n_levels(table, columns) <= min(most, max(2, len(table) // 2))
        if words.ELEMENT.search(name) or is_few or are_packed(table, columns):
            found.append(_Candidate(columns, is_named))
    in_families = {c for x in found for c in x.columns}
    for c in (c for c in free if c not in in_families):
        name = table.names[c]
        is_named = bool(words.PATTERN.search(name)) and table.mostly(c, _PATTERN_LIKE.fullmatch)
        is_alike = is_named or table.mostly(c, _UNMISTAKABLE.fullmatch)
        if name.lower() in ("pattern", "patterns") or (is_alike and not is_constant(table, c)):
            found.append(_Candidate([c], is_named or not is_alike))
    if found:
        return found
    # With nothing else to hold the patterns, numbered columns of real numbers are free phases.
    real = [x for x in _numbered(table, free) if not table.mostly(x[0], COMPLEX.fullmatch)]
    return [_Candidate(x, False) for x in real if not words.MAGNITUDE.search(table.names[x[0]])]


def _narrow(table: Table, found: list[_Candidate], reasons: Reasons) -> list[_Candidate]:
    """Set aside the candidates that another one outranks by its name or its cells."""

    def named(name: re.Pattern[str]) -> Callable[[_Candidate], bool]:
        return lambda x: says(name, table.names[x.columns[0]])

    def is_number(x: _Candidate) -> bool:
        cells = table.sample(x.columns[0])
        is_decimal = all(re.fullmatch(r"[-+]?\d{1,9}([.,]\d*)?", cell) for cell in cells)
        return len(x.columns) == 1 and is_decimal and bool(set("".join(cells)) - set("01"))

    def n_distinct(x: _Candidate) -> int:
        return (
            int(number_distinct(zip(*(table.columns[c] for c in x.columns), strict=True)).max()) + 1
        )

    tests: dict[str, Callable[[_Candidate], bool]] = {
        "a checksum, an address or a status": named(words.CHECK),
        "a pattern of another row": named(words.SUMMARY),
        "": lambda x: is_number(x) or n_distinct(x) <= _MOST_STATES,  # Judged as any leftover.
    }
    for reason, is_outranked in tests.items():
        if len(found) > 1 and (kept := [x for x in found if not is_outranked(x)]):
            reasons |= {c: reason for x in found if reason and x not in kept for c in x.columns}
            found = kept
    return found


def are_same(first: Patterns, second: Patterns) -> bool:
    """Whether two spellings give the same elements, perhaps in other codes."""
    pairs = np.unique(np.stack([first.ids, second.ids]), axis=1)
    own, other = first.values[pairs[0]], second.values[pairs[1]]
    return np.array_equal(own == own.flat[0], other == other.flat[0])


def _adds_to(
    table: Table,
    named: _Candidate,
    other: _Candidate,
    coding: Coding,
    level: Callable[[], NDArray[Any] | None],
) -> bool:
    """Whether more columns help to predict the readings, as a further part of the pattern would."""
    try:
        parts = [
            read_patterns(table, x.columns, coding._replace(n_ris=None)) for x in (named, other)
        ]
    except FileFormatError:
        return False
    if (readings := level()) is None:
        return False
    rows = np.arange(len(readings))
    _, first, ids = np.unique([x.ids for x in parts], True, True, axis=1)
    both = np.hstack([x.values[x.ids[first]] for x in parts])
    alone = Predictor(parts[0].values, parts[0].ids, rows).share(readings)
    return Predictor(both, ids.ravel(), rows).share(readings) > alone + UNPREDICTED


def _check_adjacent(table: Table, columns: list[int]) -> None:
    """Ask if nameless columns of two values stand apart, as a flag does from the elements."""
    runs = np.split(columns, np.flatnonzero(np.diff(columns) != 1) + 1)
    if len(runs) > 1:
        ways = max(runs, key=len).tolist(), columns
        raise Doubt(
            f"{table.path}: the columns that look like elements do not stand together.",
            [Meaning(f"For {table.labels(x)}", {"pattern": refer(table, x)}) for x in ways],
        )


def choose_patterns(
    table: Table, free: Sequence[int], coding: Coding, level: Callable[[], NDArray[Any] | None]
) -> tuple[list[int], Reasons]:
    """Return the patterns' columns, if any, and why others are not. ``level`` reads powers."""
    reasons: Reasons = {}
    found = _narrow(table, _candidates(table, free, coding), reasons)
    if named := [x for x in found if x.is_named]:
        others = [
            x for x in found if x not in named and not _adds_to(table, named[0], x, coding, level)
        ]
        reasons |= {c: "not named as the patterns are" for x in others for c in x.columns}
        found = [x for x in found if x not in others]
    if len(found) == 1 and not any(table.names):
        _check_adjacent(table, found[0].columns)
    if len(found) < 2:
        return found[0].columns if found else [], reasons
    found.sort(key=lambda x: table.names[x.columns[0]].lower() != "pattern")
    read: list[Patterns] = []
    with suppress(FileFormatError):  # Whichever is chosen will show its own fault.
        read = [read_patterns(table, x.columns, coding._replace(n_ris=None)) for x in found]
    at: int | None
    if read and all(are_same(read[0], x) for x in read[1:]):
        at, reason = 0, "the same patterns again"
    else:
        at, reason = _decided(found, read, coding, level() if read else None)
    if at is not None:
        best = found.pop(at)
        return best.columns, reasons | {c: reason for x in found for c in x.columns}
    together = [c for x in found for c in x.columns]
    meanings = [
        Meaning(f"For {table.labels(x.columns)}", {"pattern": refer(table, x.columns)})
        for x in found
    ]
    if len({len(x.columns) > 1 for x in found}) == 1:
        meanings.insert(
            0, Meaning("To join them in this order", {"pattern": refer(table, together)})
        )
    places = " or in ".join(table.labels(x.columns) for x in found)
    raise Doubt(f"{table.path}: the patterns could be in {places}.", meanings)


def _decided(
    found: list[_Candidate], read: list[Patterns], coding: Coding, level: NDArray[Any] | None
) -> tuple[int | None, str]:
    """Let the stated number of elements or the data choose. Parts of one pattern must not lose."""
    fits = [x.values.shape[1] == coding.n_ris for x in read]
    if sum(fits) == 1:
        return fits.index(True), f"not of {coding.n_ris} elements"
    if level is None or any(x.is_named for x in found):
        return None, ""
    shares = [Predictor(x.values, x.ids, np.arange(len(level))).share(level) for x in read]
    return only_one(shares), "it does not predict the readings, but the patterns do"


def all_but_labels(table: Table) -> list[int]:
    """Return the columns of a file that holds nothing but patterns, their numbers and labels."""
    filled = [c for c in range(len(table.names)) if table.sample(c) and not is_counter(table, c)]
    columns = [c for c in filled if table.mostly(c, is_value)] or filled
    first = table.quantities(columns[0]) if len(columns) > 1 and len(table) > _MOST_STATES else None
    if first is None or not (np.diff(first) > 0).all():
        return columns
    # A first column that only rises is a time or a beam's angle, or else one of free phases.
    if len(columns) == 2 or _n_levels(table, columns[1:]) <= _MOST_STATES:
        return columns[1:]
    raise Doubt(
        f"{table.path}: {table.label(columns[0])} only rises, as a label would.",
        [
            Meaning(f"For {table.labels(x)}", {"pattern": refer(table, x)})
            for x in (columns[1:], columns)
        ],
    )
