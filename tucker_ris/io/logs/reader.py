"""A bench's log: a table with a row for each pattern, or a folder with a file for each."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._files import PathLike, as_path
from ...backend import to_numpy
from ...link import Spelling
from ..containers.container import open_container, option
from ..containers.variable import FileFormatError
from . import columns as words
from .cells import BadCell
from .columns import HERTZ, Chosen, admit_names, chosen_columns, name_counter
from .pattern_text import Coding, all_but_counters, decode_symbols, find_patterns, read_patterns
from .readings import Readings, read_readings, subcarrier_numbers
from .table import Table, read_table
from .touchstone import read_touchstone, touchstone_files

_ARRAY_FILES = (b"PK", b"MATLAB", b"\x93NUMPY", b"# Created by Octave", b"\x89HDF")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_NEEDS_PATTERNS = "Give the file that holds them with --patterns (in Python, patterns)."


class Log(NamedTuple):
    readings: Readings
    patterns: NDArray[Any]
    spelling: Spelling | None
    pattern_source: str
    left_out: list[str]


class PatternFile(NamedTuple):
    """Patterns that are kept apart from the readings, with their numbers if the file has any."""

    name: str
    values: NDArray[Any]
    spelling: Spelling | None
    description: str
    numbers: NDArray[Any] | None = None


def is_log(source: Any) -> bool:
    """Whether a source is a table of text or a folder of Touchstone files, and holds no arrays."""
    if isinstance(source, Mapping):
        return False
    if (path := as_path(source)).is_dir():
        return bool(touchstone_files(path))
    if path.suffix.lower() in _WORKBOOKS:
        raise FileFormatError(f"{source} is a workbook. Save its sheet as CSV, and give that.")
    if re.fullmatch(r"\.s\d+p", path.suffix, re.I):
        raise FileFormatError(f"{source} is one pattern's sweep. Give the folder that holds all.")
    with path.open("rb") as stream:
        head = stream.read(128)
    is_arrays = head.startswith(_ARRAY_FILES) or head[124:] in (b"\0\1IM", b"\1\0MI")
    return path.suffix.lower() in (".csv", ".tsv") or not (
        is_arrays or path.suffix.lower() in (".mat", ".npz")
    )


def decode_array(patterns: NDArray[Any], coding: Coding) -> tuple[NDArray[Any], Spelling | None]:
    """Return an array's patterns: as they are, or the responses of the states that they number."""
    if patterns.ndim != 2 or coding.n_ris not in (None, patterns.shape[1]):
        raise ValueError(
            f"patterns must have shape (K, {coding.n_ris or 'N'}), got {patterns.shape}."
        )
    if coding.states is None or patterns.dtype.kind == "c":
        return patterns, None
    try:
        levels, inverse = np.unique(patterns.ravel(), return_inverse=True)
        texts = np.array([[f"{x:.6g}" for x in levels.tolist()]])
        values, spelling = decode_symbols(texts, coding.states)
    except BadCell as bad:
        raise ValueError(f"patterns holds {texts[0, bad.index]}, which {bad.reason}.") from None
    names = tuple(f"e{n}" for n in range(patterns.shape[1]))
    spelling = Spelling(names, codes=spelling.codes, values=spelling.values)
    return values[0][inverse].reshape(patterns.shape), spelling


def _whole_numbers(table: Table, column: int) -> NDArray[Any] | None:
    cells = table.columns[column]
    if not all(re.fullmatch(r"\d{1,9}([.,]0+)?", cell) for cell in cells):
        return None
    return table.numbers(column, ("",)).astype(int)


def _index_columns(table: Table, taken: list[int]) -> list[int]:
    """Return the columns whose names say that they number patterns, the clearest first."""
    free = [c for c in range(len(table.names)) if c not in taken]
    named = [c for c in free if words.PATTERN.search(table.names[c])]
    counters = [c for c in free if words.COUNTER.fullmatch(table.names[c])]
    found = [c for c in named + counters if _whole_numbers(table, c) is not None]
    return [c for c in found if len(set(table.columns[c])) > 2]  # Fewer make a flag, or a state.


def read_pattern_file(source: Any, name: str, coding: Coding) -> PatternFile:
    """Read patterns from a table, an array file or an array. ``name`` is the user's for them."""
    if not isinstance(source, str | Path) and not hasattr(source, "__fspath__"):
        return PatternFile("patterns", *decode_array(to_numpy(source), coding), "as given")
    if not is_log(source):
        with open_container(source, coding.max_bytes) as file:
            found = file.locate("patterns", ["patterns"], (), {"patterns": name} if name else None)
            patterns = file.read(found)["patterns"]
        return PatternFile(str(source), *decode_array(patterns, coding), f"from {source}")
    table = read_table(source, coding.max_bytes, name_counter([name]))
    if name:
        columns = chosen_columns(table, {"pattern": name})["pattern"]
    else:
        columns = (find_patterns(table) if any(table.names) else []) or all_but_counters(table)
    if not columns:
        raise table.error("found no patterns.")
    values, spelling, description = read_patterns(table, columns, coding)
    numbers = next((_whole_numbers(table, c) for c in _index_columns(table, columns)), None)
    return PatternFile(str(source), values, spelling, f"{description} of {source}", numbers)


def _rows_by_number(table: Table, column: int, file: PatternFile) -> tuple[NDArray[Any], str]:
    """Return the rows of a file of patterns that a column numbers."""
    given = table.numbers(column, ("",))
    own, how = file.numbers, "its own numbers"
    if own is None or len(set(own.tolist())) < len(own):
        first = 0 if (given == 0).any() else 1
        own, how = first + np.arange(len(file.values)), f"its rows from {first}"
        if given.min() > 1 and given.max() < len(own):
            raise table.error(
                f"{table.label(column)} does not show whether it counts the rows of {file.name} "
                "from 0 or from 1.",
                "Give that file a column 'index' with the same numbers.",
            )
    if not (known := np.isin(given, own)).all():
        problem = f"is not among the {len(own)} patterns of {file.name}, by {how}"
        raise table.cell_error(known.argmin(), column, problem)
    order = np.argsort(own)
    return order[own[order].searchsorted(given)], f"; {table.label(column)} gives {how}"


def _sweeps(table: Table, chosen: Chosen) -> tuple[NDArray[Any], int] | None:
    """If a log has a row for each pattern and frequency, return the (K, F) rows, and the column."""
    named = [c for c, name in enumerate(table.names) if words.FREQUENCY.search(name)]
    named = [c for c in named if "#" not in words.stem(table.names[c])]
    for column in chosen.get("frequency", named):
        _, inverse, counts = np.unique(table.columns[column], False, True, True)
        F = len(counts)
        if not 1 < F <= len(table) / 2:
            continue
        if np.ptp(counts) <= 1:  # The last sweep may be unfinished.
            rows = [np.flatnonzero(inverse == at)[: counts.min()] for at in range(F)]
            return np.stack(rows, axis=1), column
        if len(set(inverse[:F])) == F or "frequency" in chosen:
            row = (inverse != np.resize(inverse[:F], len(table))).argmax()
            raise table.cell_error(row, column, "breaks the order of the sweep's frequencies")
    return None


def _swept(table: Table, readings: Readings, rows: NDArray[Any], column: int) -> Readings:
    unit = re.search(r"[kmgt]?hz", table.names[column] + table.columns[column][0], re.I)
    unit_name = unit[0].lower() if unit else ""
    numbers = table.numbers(column, (unit_name,))[rows[0]] * HERTZ[unit_name]
    numbers, in_hertz = subcarrier_numbers(numbers, bool(unit))
    order = np.argsort(numbers)
    description = f"{readings.description}, in a row for each value of {table.label(column)}"
    return Readings(readings.values[rows[:, order], 0], numbers[order], in_hertz, description)


def _in_order(file: PatternFile, count: int, what: str, may_end_early: bool) -> NDArray[Any]:
    if count == len(file.values) or (may_end_early and count < len(file.values)):
        return file.values[:count]
    raise FileFormatError(
        f"{what}, but {file.name} has {len(file.values)} patterns, so they cannot be paired in "
        "order. Nothing shows which are missing."
    )


def _patterns_by_row(
    table: Table, chosen: Chosen, file: PatternFile | None, coding: Coding
) -> tuple[PatternFile, list[int]]:
    """Return each row's pattern, and the columns that give it. Without any, return the file's."""
    named = [c for columns in chosen.values() for c in columns]
    if file is None:
        if not (taken := chosen.get("pattern") or find_patterns(table, named)):
            remedy = f"Name their column with {option('names', 'pattern', 'NAME')}."
            raise table.error("found no patterns.", f"{remedy} Or: {_NEEDS_PATTERNS}")
        return PatternFile(str(table.path), *read_patterns(table, taken, coding)), taken
    if not (taken := chosen.get("index", _index_columns(table, named))[:1]):
        return file._replace(description=f"{file.description}, in the same order"), []
    rows, how = _rows_by_number(table, taken[0], file)
    return file._replace(values=file.values[rows], description=file.description + how), taken


def _read_table(path: PathLike, names: dict[str, str], apart: Any, coding: Coding) -> Log:
    table, file = read_table(path, coding.max_bytes, name_counter(names.values())), None
    if apart is not None:
        # The user's name for the patterns is that of the log's column of numbers, if it has one.
        if names.get("pattern", "").lower() in [name.lower() for name in table.names if name]:
            names["index"] = names.pop("pattern")
        file = read_pattern_file(apart, names.pop("pattern", ""), coding)
    chosen, left_out = chosen_columns(table, names), list(table.notes)
    found, taken = _patterns_by_row(table, chosen, file, coding)
    readings, patterns = read_readings(table, chosen, taken), found.values
    if readings.values.shape[1] == 1 and (sweeps := _sweeps(table, chosen)) is not None:
        rows, column = sweeps
        readings = _swept(table, readings, rows, column)
        left_out += ["the last sweep, which is unfinished"] * (rows.size < len(table))
        if taken and (differs := (patterns[rows] != patterns[rows[:, :1]]).any(-1)).any():
            raise table.cell_error(
                rows[differs].min(),
                taken[0],
                f"changes within a sweep of {table.label(column)}. If that column is no sweep, "
                f"ignore it with {option('names', 'frequency', '')}",
            )
        patterns = patterns[rows[:, 0]] if taken else patterns
    if not taken:
        count = len(readings.values)
        patterns = _in_order(found, count, f"{path} has {count} readings", table.is_cut_off)
    return Log(readings, patterns, found.spelling, found.description, left_out)


def _read_folder(folder: Path, names: dict[str, str], apart: Any, coding: Coding) -> Log:
    if apart is None and not (apart := folder / "patterns.csv").is_file():
        raise FileFormatError(f"The Touchstone files in {folder} lack patterns. {_NEEDS_PATTERNS}")
    file, files = (
        read_pattern_file(apart, names.get("pattern", ""), coding),
        touchstone_files(folder),
    )
    patterns = _in_order(file, len(files), f"{folder} has {len(files)} Touchstone files", False)
    readings, left_out = read_touchstone(files, names.get("received") or "S21", coding.max_bytes)
    return Log(readings, patterns, file.spelling, file.description, left_out)


def read_log(
    source: Any, names: Mapping[str, str | None] | None, apart: Any, coding: Coding
) -> Log:
    """Read a log. ``apart`` holds its patterns, if the log itself does not."""
    path, own = as_path(source), admit_names(names)
    return (_read_folder if path.is_dir() else _read_table)(path, own, apart, coding)
