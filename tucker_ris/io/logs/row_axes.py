"""Columns that step through frequencies, receivers or positions while the patterns repeat."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import columns as words
from .cells import WITH_UNIT, ungrouped
from .column_axes import Axis, count_repeats, no_axis
from .columns import HERTZ, REPETITION, Chosen, are_hertz, refer, says
from .doubts import Doubt, Meaning
from .table import Table

_SHORTEST_HOLD = 8  # Rows for which a setting stays, on average. A noisy column changes sooner.
_MOSTLY = 0.9


class RowAxes(NamedTuple):
    receivers: Axis
    band: Axis
    columns: list[int]
    description: str

    @property
    def series(self) -> NDArray[Any]:
        """For each row, a number that the rows of its receiver and its frequency share."""
        return joined([self.receivers.places, self.band.places])


def joined(keys: Iterable[NDArray[Any]]) -> NDArray[Any]:
    """Number the combinations of some keys from 0, in ascending order."""
    together, *others = keys
    for key in others:
        pairs = together.astype(np.int64) * (int(key.max()) + 1) + key
        together = np.unique(pairs, return_inverse=True)[1].astype(np.int32)
    return together


def passes_of(keys: NDArray[Any]) -> NDArray[Any]:
    """Number the passes, also if the list that was played holds some of its patterns twice."""
    turns, counts = count_repeats(keys), np.bincount(keys)
    n_passes = int(np.median(counts[counts > 0]))
    in_a_list = np.where(counts[keys] % n_passes, 1, counts[keys] // n_passes)
    is_in_a_row = 3 * np.count_nonzero(np.diff(keys) == 0) > len(keys)  # As a, a, b, b.
    passes = turns % n_passes if is_in_a_row else turns // in_a_list
    return np.asarray(np.where(in_a_list > 1, passes, turns))


def has_few_values(levels: NDArray[Any]) -> bool:
    return bool(1 < levels.max() + 1 <= len(levels) / 2)


def is_held(levels: NDArray[Any]) -> bool:
    """Whether a column keeps each value for a run of rows, as a setting does."""
    return bool((np.count_nonzero(np.diff(levels)) + 1) * _SHORTEST_HOLD <= len(levels))


def is_cyclic(levels: NDArray[Any]) -> bool:
    period = int(levels.max()) + 1
    return bool(np.mean(levels[period:] == levels[:-period]) >= _MOSTLY)


def follows(levels: NDArray[Any], keys: NDArray[Any]) -> bool:
    """Whether rows with equal keys have equal levels."""
    return bool(joined([keys, levels]).max() + 1 == len(np.unique(keys)))


def is_axis(levels: NDArray[Any], ids: NDArray[Any]) -> bool:
    """Whether most patterns come again under a column's other values, and by design."""
    if not has_few_values(levels):
        return False
    _, first, counts = np.unique(joined([ids, levels]), return_index=True, return_counts=True)
    n_patterns, own = len(np.unique(ids)), levels[first]
    usual = (np.bincount(own, counts) / np.bincount(own)).round()
    # A list of patterns may hold some of them twice, and then does so under every value.
    own_usual = np.bincount(ids)[ids[first]] / (levels.max() + 1)
    is_even = max(np.mean(counts == usual[own]), np.mean(counts == own_usual)) >= _MOSTLY
    is_repeated = 2 * (len(counts) - n_patterns) >= levels.max() * n_patterns
    return bool(is_repeated and (is_even or is_held(levels)))


def names_frequency(table: Table, column: int) -> bool:
    name = table.names[column]
    is_named = says(words.FREQUENCY, name) and "#" not in words.stem(name)
    return is_named or table.columns[column][0].lower().endswith("hz")


def names_receiver(name: str) -> bool:
    others = words.POWER, words.SETTING, words.TIME, words.REPEAT, words.CONDITION, words.CHECK
    is_other = any(says(x, name) for x in others)
    return not is_other and (says(words.RECEIVER, name) or says(words.PLACE, name))


def frequencies_of(table: Table, column: int) -> tuple[NDArray[Any], bool]:
    """Return a column's numbers, and whether they are frequencies in Hz."""
    cells = [x for cell in ungrouped(table.sample(column)) if (x := WITH_UNIT.fullmatch(cell))]
    own = {x[2].lower() for x in cells} & HERTZ.keys() - {""}
    unit = re.search(r"[kmgt]?hz", table.names[column], re.I)
    values = table.numbers(column, [*own] or [""])
    if np.isnan(values).any():
        raise table.cell_error(np.isnan(values).argmax(), column, "is no frequency")
    if own:
        values *= [HERTZ[re.sub(r"^.*[\d.\s]", "", x).lower()] for x in table.columns[column]]
    elif unit:
        values *= HERTZ[unit[0].lower()]
    return values, are_hertz([abs(values).max()], bool(own or unit))


def _receivers(table: Table, columns: list[int], ids: NDArray[Any], band: NDArray[Any]) -> Axis:
    real = [c for c in columns if c < len(table.names)]
    keys = [table.levels(c) for c in real]
    if real != columns:
        keys.append(passes_of(joined([ids, band, *keys])))
    places = joined(keys)
    labels = [
        ", ".join(f"{table.names[c] or c + 1} = {table.columns[c][row]}" for c in real)
        or f"{REPETITION} {at + 1}"
        for at, row in enumerate(np.unique(places, return_index=True)[1])
    ]
    return Axis(places, tuple(labels))


def _band(table: Table, column: int, is_only_numbered: bool) -> Axis:
    if is_only_numbered and table.quantities(column) is None:
        return Axis(table.levels(column))
    values, in_hertz = frequencies_of(table, column)
    numbers, places = np.unique(values, return_inverse=True)
    return Axis(places.astype(np.int32), (), numbers, in_hertz and not is_only_numbered)


def check_thousands(table: Table, column: int, lowest_hertz: float) -> None:
    """Ask about frequencies such as 5,180 MHz, which as decimals are too low for a carrier."""
    is_grouped = (re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}\D*", x) for x in table.columns[column])
    if lowest_hertz < words.LEAST_CARRIER <= 1000 * lowest_hertz and all(is_grouped):
        this = refer(table, [column])
        raise Doubt(
            str(table.cell_error(0, column, "has a mark that could part decimals or thousands")),
            [
                Meaning(
                    "To take them as mere numbers, whose frequencies you can state",
                    {"subcarrier": this},
                ),
                Meaning("For decimals", {"frequency": this}),
            ],
        )


def _check_distinct(table: Table, column: int, band: Axis, ids: NDArray[Any]) -> None:
    """Ask if some frequencies come more often than others in every sweep."""
    counts = np.bincount(band.places)
    if counts.max() - np.median(counts) >= len(np.unique(ids)) / 2 or (
        counts.min() >= len(np.unique(ids)) and np.ptp(counts) >= len(np.unique(ids))
    ):
        cell = table.columns[column][int((band.places == counts.argmax()).argmax())]
        raise Doubt(
            f"{table.path}: in {table.label(column)}, {cell!r} comes several times in each sweep, "
            "as it does if a spreadsheet has rounded the frequencies until they coincide.",
            [
                Meaning("To take each row of a sweep as a subcarrier", {"subcarrier": REPETITION}),
                Meaning("If the sweep does repeat it", {"frequency": refer(table, [column])}),
            ],
        )


def row_axes(table: Table, chosen: Chosen, free: Sequence[int], ids: NDArray[Any]) -> RowAxes:
    """Return the axes that the user or the names give. Any other is left over, and asked about."""
    own = {
        role: [c for c in chosen.get(role, ()) if c in free or c == len(table.names)]
        for role in ("frequency", "subcarrier", "receiver")
    }
    stated = {c for role in words.AXIS_ROLES for c in chosen.get(role, ())}
    free = [c for c in free if c not in stated]
    swept, receivers = own["subcarrier"] + own["frequency"], own["receiver"]
    is_found = not {"frequency", "subcarrier"} & chosen.keys()
    if is_found:
        swept = [c for c in free if names_frequency(table, c) and is_axis(table.levels(c), ids)]
        # Of a subcarrier's number and its frequency, the frequency says more.
        swept = [c for c in swept if table.quantities(c) is not None]
        swept.sort(key=lambda c: (-table.levels(c).max(), not frequencies_of(table, c)[1]))
    named = [c for c in free if c not in swept and names_receiver(table.names[c])]
    receivers += [c for c in named if is_axis(table.levels(c), ids)]
    swept, band, where = swept[:1], no_axis(len(table)), no_axis(len(table))
    if swept and swept[0] < len(table.names):
        band = _band(table, swept[0], bool(own["subcarrier"]))
        receivers = [
            c
            for c in receivers
            if c in stated or c == len(table.names) or not follows(table.levels(c), band.places)
        ]
    if receivers:
        where = _receivers(table, receivers, ids, band.places)
    if swept == [len(table.names)]:
        band = Axis(passes_of(joined([ids, where.places])))
    elif swept and is_found:
        check_thousands(table, swept[0], 0 if band.numbers is None else band.numbers[0])
        _check_distinct(table, swept[0], band, joined([ids, where.places]))
    columns = [c for c in swept + receivers if c < len(table.names)]
    description = f", in a row for each value of {table.labels(columns)}" if columns else ""
    return RowAxes(where, band, columns, description)
