"""Reading patterns that are kept apart from the readings: a table, an array file or an array."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...backend import to_numpy
from ..containers.container import open_container
from .columns import PATTERN_ROLES, Chosen, chosen_columns, name_counter
from .kinds import is_log
from .leftovers import listed, plain_reason
from .pattern_arrays import decode_array, from_grids
from .pattern_columns import all_but_labels, choose_patterns
from .pattern_text import Coding, Patterns, read_patterns
from .table import Table
from .table_reader import read_table

NEEDS_PATTERNS = "Give the file that holds them with --patterns (in Python, patterns)."


class PatternFile(NamedTuple):
    """``patterns`` has a row for each of the file's. Other columns of a table may be ``keys``."""

    name: str
    patterns: Patterns
    table: Table | None = None
    keys: Sequence[int] = ()

    @property
    def size(self) -> int:
        return len(self.patterns.ids)

    def left_out(self, used: int | None = None) -> list[str]:
        if (table := self.table) is None:
            return []
        reasons = {c: plain_reason(table, c) or "a label" for c in self.keys if c != used}
        return [f"in {self.name}, {x}" for x in table.notes + listed(table, reasons)]


def stated_patterns(chosen: Chosen, coding: Coding) -> tuple[list[int], Coding]:
    """Return the columns that the user named for the patterns, and the coding with their unit."""
    role = next((role for role in reversed(PATTERN_ROLES) if chosen.get(role)), "pattern")
    coding = coding._replace(angle=PATTERN_ROLES[role], is_decimal=role == "pattern_decimal")
    return chosen.get(role, []), coding


def _lines_of_grids(table: Table, counts: Sequence[int]) -> int:
    """Return how many rows make a pattern, if empty lines part the table into so many blocks."""
    starts = np.flatnonzero(np.diff(table.row_numbers, prepend=-1) > 1)
    sizes = np.diff(starts, append=len(table))
    is_blocks = len(starts) in counts and len(table) not in counts and not np.ptp(sizes)
    return int(sizes[0]) if is_blocks else 1


def _read_pattern_table(
    source: Any, names: Mapping[str, str], coding: Coding, counts: Sequence[int]
) -> PatternFile:
    table = read_table(source, coding.max_bytes, name_counter(names.values()))
    everything = range(len(table.names))
    columns, coding = stated_patterns(chosen_columns(table, names), coding)
    if not columns and any(table.names):
        columns, _ = choose_patterns(table, everything, coding, lambda: None)
    if not (columns := columns or all_but_labels(table)):
        raise table.error("found no patterns.")
    lines = _lines_of_grids(table, counts)
    if coding.shape and len(columns) == coding.shape[1] and not len(table) % coding.shape[0]:
        lines = coding.shape[0]
    if lines == 1:
        found = read_patterns(table, columns, coding)
        found = found._replace(description=f"{found.description} of {source}")
        return PatternFile(str(source), found, table, [c for c in everything if c not in columns])
    found = from_grids(read_patterns(table, columns, coding._replace(n_ris=None)), lines, coding)
    return PatternFile(str(source), found._replace(description=f"{found.description} of {source}"))


def read_pattern_file(
    source: Any, names: Mapping[str, str], coding: Coding, counts: Sequence[int]
) -> PatternFile:
    """Read a table, an array file or an array. ``counts`` are the likely numbers of patterns."""
    names = {role: name for role, name in names.items() if role in PATTERN_ROLES and name}
    is_path = isinstance(source, str | Path) or hasattr(source, "__fspath__")
    if is_path and is_log(source):
        return _read_pattern_table(source, names, coding, counts)
    role, name = [("pattern", ""), *sorted(names.items())][-1]
    if is_path:
        with open_container(source, coding.max_bytes) as file:
            found = file.locate("patterns", ["patterns"], (), {"patterns": name} if name else None)
            array = file.read(found)["patterns"]
    else:
        array = to_numpy(source)
    coding = coding._replace(angle=PATTERN_ROLES[role])
    patterns = decode_array(array, name or "patterns", coding, counts)
    where = f"from {source}" if is_path else "as given"
    patterns = patterns._replace(description=patterns.description + where)
    return PatternFile(str(source) if is_path else "patterns", patterns)
