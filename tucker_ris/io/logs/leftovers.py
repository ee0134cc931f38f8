"""The columns that no stage has used. Each is shown to be harmless, or asked about."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import columns as words
from .columns import REPETITION, Chosen, is_constant, is_counter, refer, says
from .doubts import Doubt, Meaning
from .evidence import PREDICTED, UNPREDICTED, Predictor, scatter_of_repeats
from .passes import powers_differ
from .readings import Reasons
from .row_axes import (
    RowAxes,
    follows,
    has_few_values,
    is_axis,
    is_cyclic,
    is_held,
    joined,
    names_frequency,
    names_receiver,
    passes_of,
)
from .table import Table
from .units import Columns, level_db

_CLOCK = re.compile(r".*\d:\d\d.*|\d{1,4}([-/.])\d\d?\1\d{1,4}")
_STEADY = 1e-6  # Of a column's size: the jitter of a counter of frequency.


def plain_reason(table: Table, column: int) -> str | None:
    """Return why a column is harmless, if its own cells or its name show that."""
    if not any(table.columns[column]):
        return "empty"
    if is_constant(table, column) or len(table) == 1:
        return "constant"
    if is_counter(table, column) and not says(words.TIME, table.names[column]):
        return "a counter"
    if says(words.TIME, table.names[column]) or table.mostly(column, _CLOCK.fullmatch):
        return "a time"
    return None


class Audit:
    """Judges the columns that are left over, by what the readings do when those change."""

    def __init__(
        self, table: Table, found: Columns, values: NDArray[Any], axes: RowAxes, fit: Predictor
    ) -> None:
        self.table, self.found, self.values, self.axes, self.fit = table, found, values, axes, fit
        self.ids, self.series = fit.ids, axes.series

    @cached_property
    def level(self) -> NDArray[Any]:
        """Each row's amplitude, which is closer to linear in the patterns than its dB are."""
        return np.asarray(10 ** (level_db(self.values) / 20))

    @cached_property
    def signal(self) -> NDArray[Any]:
        """The samples themselves, if there is one in each row. A band may have a packet's phase."""
        is_one = self.found.is_complex and self.values.shape[1] == 1
        return self.values[:, 0] if is_one else self.level

    def _aligned(self, levels: NDArray[Any]) -> NDArray[Any]:
        """Return the samples without the phase by which each group of rows is turned as a whole."""
        rows, y = self.fit.rows, np.nan_to_num(self.signal)
        first = rows[levels[rows] == levels[rows[0]]]
        reference = np.zeros(len(self.fit.patterns), complex)
        reference[self.ids[first]] = y[first]
        overlaps = np.zeros(levels.max() + 1, complex)
        np.add.at(overlaps, levels[rows], y[rows] * reference[self.ids[rows]].conj())
        return np.asarray(self.signal * np.exp(-1j * np.angle(overlaps))[levels])

    def _differs(self, levels: NDArray[Any], by_phase: bool = True) -> bool:
        """Whether the link differs between groups of rows. Its common phase may not count."""
        columns = [self.level, self.level**2]
        if self.signal.dtype.kind == "c" and (by_phase or is_axis(levels, self.ids)):
            columns.append(self.signal if by_phase else self._aligned(levels))
        if any(self.fit.differs_between(levels, column) for column in columns):
            return True
        has_only_powers = self.signal.dtype.kind != "c" and is_axis(levels, self.ids)
        return has_only_powers and powers_differ(levels, self.level, self.fit)

    def _is_one_link(self, levels: NDArray[Any]) -> bool:
        """Whether the data show that one link gave the readings under all of a column's values."""
        first = self.series == self.series[0]
        scatter = scatter_of_repeats(self.ids[first], self.signal[first])
        if is_axis(levels, self.ids) and scatter < UNPREDICTED:
            return True
        is_predicted = max(map(self.fit.share, (self.level, self.signal))) >= PREDICTED
        return is_predicted and not self._differs(levels)

    def _ask_for_axis(self, column: int, problem: str) -> Doubt:
        this = refer(self.table, [column])
        meanings = [Meaning("For receivers or positions", {"receiver": this})]
        if column == len(self.table.names):
            meanings.append(Meaning("For the steps of a sweep of frequency", {"subcarrier": this}))
        elif self.axes.band.size == 1 and self.table.quantities(column) is not None:
            meanings.append(Meaning("For frequencies", {"frequency": this}))
        pooled = {"repeat" if column == len(self.table.names) else "ignore": this}
        meanings.append(Meaning("To pool all rows as one link", pooled))
        return Doubt(f"{self.table.path}: {problem}", meanings)

    def _few_valued(self, column: int) -> str:
        table, levels, name = self.table, self.table.levels(column), self.table.names[column]
        if self.axes.columns and follows(levels, self.series):
            return f"set by {table.labels(self.axes.columns)}"
        is_repeated = is_axis(levels, self.ids)
        is_counted = any(says(x, name) for x in (words.REPEAT, words.CONDITION, words.NOTE))
        is_counted |= bool(words.COUNTER.fullmatch(name))
        is_place = names_frequency(table, column) or (
            names_receiver(name) and says(words.RECEIVER, name)
        )
        is_place &= is_held(levels) or is_cyclic(levels)
        is_set = is_held(levels) and not says(words.CONDITION, name)
        # The more a column looks like an axis, the more the data must show in its favour.
        if (is_repeated and not is_counted) or is_place or (is_set and says(words.SETTING, name)):
            is_harmless = self._is_one_link(levels)
        elif is_repeated or is_set:  # A common phase may have drifted meanwhile.
            is_harmless = not self._differs(levels, by_phase=False)
        else:
            return self._many_valued(column)
        if not is_harmless:
            repeat = ", under which the patterns repeat" * is_repeated
            raise self._ask_for_axis(
                column,
                f"{table.label(column)} takes {levels.max() + 1} values{repeat}, and the readings "
                "do not show that they are all of one link.",
            )
        if table.quantities(column) is None and not is_repeated:
            return "a note"
        return "the readings show no difference between its values"

    def _many_valued(self, column: int) -> str:
        """A column that changes from row to row is no axis. ``rivals`` judges it as a reading."""
        if self.table.quantities(column) is None:
            return "a note"
        is_other = says(words.NOT_RECEIVED, self.table.names[column])
        return "not what was received" if is_other else "another quantity"

    def reason(self, column: int) -> str:
        if (reason := plain_reason(self.table, column)) is not None:
            return reason
        numbers = self.table.quantities(column)
        if numbers is not None and np.ptp(numbers) <= _STEADY * abs(numbers).max():
            return "constant, to within a millionth"
        if has_few_values(self.table.levels(column)):
            return self._few_valued(column)
        return self._many_valued(column)

    def check_repetitions(self) -> None:
        """Ask if the patterns all come again with other readings, and no column says why."""
        turns = passes_of(joined([self.ids, self.series]))
        # Between rows that follow each other, a phase has no time to drift.
        if is_axis(turns, self.ids) and self._differs(turns, by_phase=not is_held(turns)):
            names = (c for c in range(len(self.table.names)) if names_frequency(self.table, c))
            hint = " A spreadsheet may have rounded the frequencies until they coincide."
            changed = " If the bench has changed, they are repeats."
            raise self._ask_for_axis(
                len(self.table.names),
                f"the patterns come up to {turns.max() + 1} times, each {REPETITION} has other "
                f"readings, and no column says why.{hint if [*names] else changed}",
            )

    def reasons(self, columns: Sequence[int], chosen: Chosen) -> Reasons:
        reasons = {c: self.reason(c) for c in columns}
        pooled = [c for role in ("ignore", "repeat") for c in chosen.get(role, ())]
        is_answered = chosen.get("frequency") == [] or any(
            c == len(self.table.names) or is_axis(self.table.levels(c), self.ids) for c in pooled
        )
        if not is_answered:
            self.check_repetitions()
        return reasons


def listed(table: Table, reasons: Reasons, of: str = "") -> list[str]:
    """Return a line for each reason, with its columns."""
    lines: dict[str, list[int]] = {}
    for column, reason in sorted(reasons.items()):
        lines.setdefault(reason, []).append(column)
    return [f"{table.labels(columns)}{of}: {reason}" for reason, columns in lines.items()]
