"""Which of the patterns in a file of their own goes with each row of a log."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..containers.variable import FileFormatError
from . import columns as words
from .column_axes import count_repeats
from .columns import Chosen, refer, says
from .doubts import Doubt, Meaning
from .evidence import Predictor, best_pairing
from .leftovers import plain_reason
from .row_axes import has_few_values, joined, names_frequency
from .separate_patterns import PatternFile
from .table import Table


class Pairing(NamedTuple):
    """The row of the file of patterns for each row or file of a log."""

    rows: NDArray[Any]
    how: str
    column: int | None = None  # The log's.
    key: int | None = None  # The file's.
    first_index: int | None = None


def match(given: Sequence[Any], own: Sequence[Any]) -> NDArray[Any] | None:
    """Return where each given value stands among a key's own, or -1. A key has no value twice."""
    rows = {value: row for row, value in enumerate(own)}
    return np.array([rows.get(x, -1) for x in given]) if len(rows) == len(own) else None


def key_values(table: Table, column: int) -> list[Any]:
    numbers = table.quantities(column)
    return [x.lower() for x in table.columns[column]] if numbers is None else numbers.tolist()


def _whole_numbers(table: Table, column: int) -> NDArray[Any] | None:
    """Return a column's whole numbers, which may all follow one word, as in ``beam_7``."""
    cells = table.columns[column]
    word = re.split(r"\d", cells[0])[0] if cells[0][:1].isalpha() else ""
    number = re.compile(rf"{re.escape(word)}(\d{{1,9}})(?:[.,]0+)?")
    found = [int(x[1]) for cell in cells if (x := number.fullmatch(cell))]
    return np.array(found) if len(found) == len(cells) else None


def _rank(name: str) -> int:
    """Return how clearly a name says that its column numbers patterns, with 0 for the clearest."""
    if says(words.PATTERN, name) or says(words.BEAM, name):
        return 0
    return 1 if words.COUNTER.fullmatch(name) else 2


def _by_key(table: Table, column: int, file: PatternFile, is_stated: bool) -> Pairing | None:
    """Pair by a column of the file that has the same name or labels, or that also numbers them."""
    if (other := file.table) is None:
        return None
    name, given = table.names[column], key_values(table, column)
    # Patterns that stand in one column can label themselves.
    spelled = [c for c in range(len(other.names)) if c not in file.keys]
    keys = [*file.keys, *(spelled if len(spelled) == 1 and isinstance(given[0], str) else ())]
    for key in sorted(keys, key=lambda key: other.names[key].lower() != name.lower()):
        own_name = other.names[key]
        is_kin = isinstance(given[0], str) or (name and name.lower() == own_name.lower())
        is_kin = is_kin or ((is_stated or _rank(name) < 2) and _rank(own_name) < 2)
        rows = match(given, key_values(other, key)) if is_kin else None
        if rows is not None and 2 * (rows >= 0).sum() > len(rows):
            if rows.min() < 0:
                problem = f"is not among the {file.size} patterns of {file.name}"
                raise table.cell_error(rows.argmin(), column, f"{problem}, by {other.label(key)}")
            return Pairing(rows, f"{table.label(column)} gives its {other.label(key)}", column, key)
    return None


def _by_column(
    table: Table, column: int, file: PatternFile, first_index: int | None, is_stated: bool
) -> list[Pairing]:
    """Return the ways in which a column could choose among the file's patterns."""
    if not is_stated and table.levels(column).max() < 2:  # A flag, or a state.
        return []
    if first_index is None and (found := _by_key(table, column, file, is_stated)) is not None:
        return [found]
    if (given := _whole_numbers(table, column)) is None:
        return []
    rank = 0 if is_stated else _rank(table.names[column])
    if rank == 2 and (
        2 * len(np.unique(given)) <= file.size or plain_reason(table, column) == "a time"
    ):
        return []
    firsts = (0, 1) if first_index is None else (first_index,)
    ways = [
        Pairing(
            given - first, f"{table.label(column)} gives its rows from {first}", column, None, first
        )
        for first in firsts
        if first <= given.min() and given.max() < first + file.size
    ]
    if ways or rank == 2 or (rank and (np.diff(given) == 1).all()):
        return ways
    first = min(firsts) if given.min() == 0 else max(firsts)
    row = ((given < first) | (given >= first + file.size)).argmax()
    problem = f"is not among the {file.size} patterns of {file.name}, by its rows from {first}"
    error = table.cell_error(row, column, problem)
    if len(table) != file.size:
        raise error
    raise Doubt(str(error), [Meaning("To pair the rows in order", {"index": ""})])


def _in_order(table: Table, chosen: Chosen, free: Sequence[int], file: PatternFile) -> Pairing:
    """Pair the rows in order: all of them, or those of each frequency, receiver or repeat."""
    rows = np.arange(len(table))
    if len(table) > file.size:
        stated = [c for role in words.AXIS_ROLES for c in chosen.get(role, ())]
        few = [c for c in free if has_few_values(table.levels(c))]
        counts = {c: np.bincount(table.levels(c)) for c in few}
        steps = [
            table.levels(c)
            for c, n in counts.items()
            if np.ptp(n) <= 1 and (n.min() >= file.size or c in stated or names_frequency(table, c))
        ]
        rows = count_repeats(joined(steps)) if steps else rows
    counts_of_rows, count = np.bincount(rows), int(rows.max()) + 1
    is_whole = count == file.size and not np.ptp(counts_of_rows)
    if not is_whole and not (table.is_cut_off and count <= file.size):
        raise FileFormatError(
            f"{table.path} has {count if count != file.size else len(table)} readings, but "
            f"{file.name} has {file.size} patterns, so they cannot be paired in order. Nothing "
            "shows which are missing."
        )
    return Pairing(rows, "in the same order")


def _ask(table: Table, file: PatternFile, ways: list[Pairing], shares: Sequence[float]) -> Doubt:
    meanings = [
        Meaning(
            f"If {x.how}" if x.column is not None else "To pair the rows in order",
            {"index": "" if x.column is None else refer(table, [x.column])},
            counts={} if x.first_index is None else {"first_index": x.first_index},
        )
        for x in ways
    ]
    problem = f"its rows can be paired with the patterns of {file.name} in {len(ways)} ways."
    if len({x.column for x in ways}) == 1 and ways[0].column is not None:
        problem = (
            f"{table.label(ways[0].column)} does not show whether it counts the {file.size} rows "
            f"of {file.name} from 0 or from 1."
        )
    if any(shares):
        percents = ", ".join(f"{share:.0%}" for share in shares)
        problem += f" Of the readings' variance, the patterns then predict {percents}."
    return Doubt(f"{table.path}: {problem}", meanings)


def _by_own_number(table: Table, file: PatternFile, ways: list[Pairing]) -> Pairing | None:
    """If a log only counts its rows and the file's numbers are shuffled, pair by those numbers."""
    is_plain = all(x.key is None and (x.rows == np.arange(len(table))).all() for x in ways)
    if (other := file.table) is None or len(table) != file.size or not is_plain:
        return None
    for key in (key for key in file.keys if _rank(other.names[key]) < 2):
        own = _whole_numbers(other, key)
        if own is not None and (np.diff(own) < 0).any() and (np.diff(np.sort(own)) == 1).all():
            how = f"the rows follow its {other.label(key)}"
            return Pairing(np.argsort(own), how, None, key, int(own.min()))
    return None


def _judged(
    file: PatternFile, ways: list[Pairing], readings: NDArray[Any] | None
) -> tuple[int | None, list[float]]:
    """Return the place of the way that the data choose, if any, and what each way predicts."""
    if readings is None:
        return None, [0.0] * len(ways)
    # Each pattern's first row: its others may be of other frequencies or receivers.
    firsts = [np.unique(x.rows, return_index=True)[1] for x in ways]
    values, ids = file.patterns.values, file.patterns.ids
    shares = [
        Predictor(values, ids[x.rows], rows).share_of_readings(readings)
        for x, rows in zip(ways, firsts, strict=True)
    ]
    return best_pairing(shares, min(map(len, firsts))), shares


def _check_order(
    table: Table, file: PatternFile, by_number: Pairing, readings: NDArray[Any] | None
) -> None:
    """A file is played from its top, whatever its numbers. Ask if the data say otherwise."""
    if _judged(file, [Pairing(np.arange(file.size), ""), by_number], readings)[0] == 1:
        raise Doubt(
            f"{table.path}: the patterns of {file.name} predict the readings only in the order of "
            "their numbers, and not as they stand.",
            [
                Meaning(f"If {by_number.how}", counts={"first_index": by_number.first_index or 0}),
                Meaning("To pair the rows in order", {"index": ""}),
            ],
        )


def pair_rows(
    table: Table,
    chosen: Chosen,
    free: Sequence[int],
    file: PatternFile,
    first_index: int | None,
    readings: Callable[[], NDArray[Any] | None],
) -> Pairing:
    """Return the one way of pairing that stands."""
    is_stated = "index" in chosen
    columns = chosen["index"][:1] if is_stated else free
    ways = [x for c in columns for x in _by_column(table, c, file, first_index, is_stated)]
    if is_stated and columns and not ways:
        raise table.error(f"{table.label(columns[0])} neither numbers nor labels {file.name}.")

    def rank(way: Pairing) -> int:
        """Labels and the patterns' own names say most, and a mere count of the rows least."""
        if (column := way.column) is None or is_stated:
            return 0
        own = _rank(table.names[column])
        if way.key is not None:
            return 0 if table.quantities(column) is None else min(own, 1)
        return 3 if own and words.is_counter(table, column) else own

    if len(table) == file.size and all(rank(x) >= 2 for x in ways):
        shuffled = [x for x in ways if rank(x) == 2]
        ways = (
            [Pairing(np.arange(len(table)), "in the same order"), *shuffled] if shuffled else ways
        )
    else:
        ways = [x for x in ways if rank(x) == min(map(rank, ways))]
    ways = list({x.rows.tobytes(): x for x in reversed(ways)}.values())[::-1]
    if not is_stated and (by_number := _by_own_number(table, file, ways)) is not None:
        if first_index is not None:
            return by_number
        _check_order(table, file, by_number, readings())
    if len(ways) < 2:
        return ways[0] if ways else _in_order(table, chosen, free, file)
    at, shares = _judged(file, ways, readings())
    # Counted from 0, the log has lost its first row, and its user should know that.
    if at is None or (ways[at].first_index == 0 and ways[at].rows.min() > 0):
        raise _ask(table, file, ways, shares)
    return ways[at]._replace(how=f"{ways[at].how}, since only so do they predict the readings")
