"""A bench's log: a table with a row for each pattern, or a folder with a file for each."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._files import as_path
from ...backend import format_bytes
from ...link import Spelling
from ..containers.variable import LIMIT_HINT, FileFormatError
from . import columns as words
from .column_axes import Axis, ColumnAxes, column_axes, count_repeats
from .columns import AXIS_ROLES, PATTERN_ROLES, Chosen, admit_names, chosen_columns, name_counter
from .doubts import Doubt, Meaning
from .evidence import Predictor
from .folder import Sweep, file_names, pair_files, patterns_in_names, read_sweeps, without
from .kinds import sweep_files, visible_files
from .leftovers import Audit, listed, plain_reason
from .pairing import pair_rows
from .pattern_columns import are_same, choose_patterns
from .pattern_text import Coding, Patterns, read_patterns
from .readings import Reasons, choose_reading, possible_readings, rough_values
from .rivals import check_rivals
from .row_axes import RowAxes, joined, row_axes
from .separate_patterns import NEEDS_PATTERNS, PatternFile, read_pattern_file, stated_patterns
from .table import Table, number_distinct, spans
from .table_reader import read_table
from .units import Columns, level_db, read_values

_READING_ROLES = ("received", *words.FIRST_ROLES, *words.SECOND_ROLES)
_COPIES_OF_THE_READINGS = 4  # While they are laid out, checked and made a capture.


class Request(NamedTuple):
    """What a user says of a log."""

    names: Mapping[str, str | None] | None
    apart: Any  # The patterns, if the log itself does not hold them.
    coding: Coding
    first_index: int | None
    has_frequencies: bool


class Log(NamedTuple):
    values: NDArray[Any]  # (receivers, F, K): complex samples, or powers in dBm. NaN is lost.
    receivers: tuple[str, ...]
    band: Axis
    patterns: NDArray[Any]
    spelling: Spelling | None
    pattern_source: str
    reading_source: str
    left_out: list[str]
    renumbering: dict[str, str]  # The names with which the log's frequencies count as mere numbers.


class _Played(NamedTuple):
    """Each row's pattern, the columns that give it, and what was left out in finding it."""

    patterns: Patterns
    columns: list[int]
    reasons: Reasons
    left_out: list[str]


def _unplayed(file: PatternFile, rows: NDArray[Any]) -> list[str]:
    if not len(unused := np.setdiff1d(np.arange(file.size), rows)):
        return []
    return [f"pattern {spans(unused.tolist())} (counted from 0) of {file.name}: no reading"]


def _own_patterns(table: Table, free: list[int], apart: Patterns, coding: Coding) -> list[int]:
    """Return the columns in which a log repeats the given patterns. Ask if they differ."""
    try:
        columns, _ = choose_patterns(table, free, coding, lambda: None)
        own = read_patterns(table, columns, coding) if columns else None
    except FileFormatError:  # Then they are no patterns, and are judged as any other columns.
        return []
    if own is None or own.values.shape[1] != apart.values.shape[1]:
        return []
    if not are_same(own, apart):
        raise Doubt(
            f"{table.path} has other patterns in {table.labels(columns)} than those given. To use "
            "its own, give none.",
            [Meaning("To use those given", {"ignore": words.refer(table, columns)})],
        )
    return columns


def _played(
    table: Table, chosen: Chosen, free: list[int], file: PatternFile | None, request: Request
) -> _Played:
    @cache
    def readings() -> NDArray[Any] | None:
        stated = [c for role in _READING_ROLES for c in chosen.get(role, ())]
        found = possible_readings(table, stated or free)
        numeric = [c for c in stated or free if words.is_numeric(table, c)]
        found = found or [Columns("power", [c]) for c in numeric[-1:]]
        return rough_values(table, found[0]) if found else None

    def level() -> NDArray[Any] | None:
        return None if (values := readings()) is None else level_db(values)

    coding = request.coding._replace(max_bytes=table.spare_bytes)
    if file is not None:
        way = pair_rows(table, chosen, free, file, request.first_index, readings)
        description = f"{file.patterns.description}; {way.how}"
        patterns = file.patterns._replace(ids=file.patterns.ids[way.rows], description=description)
        left_out = file.left_out(way.key) + _unplayed(file, way.rows)
        index = [] if way.column is None else [way.column]
        again = _own_patterns(table, [c for c in free if c not in index], patterns, coding)
        return _Played(patterns, index, dict.fromkeys(again, "the same patterns again"), left_out)
    (columns, coding), reasons = stated_patterns(chosen, coding), Reasons()
    if not columns:
        columns, reasons = choose_patterns(table, free, coding, level)
    if not columns:
        remedy = "Name their column with --var pattern=NAME (in Python, names)."
        raise table.error("found no patterns.", f"{remedy} Or: {NEEDS_PATTERNS}")
    return _Played(read_patterns(table, columns, coding), columns, reasons, [])


def _lay_out(
    table: Table, values: NDArray[Any], patterns: Patterns, by_row: RowAxes, by_column: ColumnAxes
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return (receivers, F, K) readings, with NaN where the log has none, and (K, N) patterns."""
    if by_row.band.size > 1 and by_column.band.size > 1:
        raise table.error("it has frequencies both in its rows and in its columns.")
    # A block is one playing of a pattern: its n-th row at each receiver and frequency.
    turns = count_repeats(joined([patterns.ids, by_row.series]))
    blocks = number_distinct(joined([patterns.ids, turns]).tolist())
    pairs = [
        (by_row.receivers, by_column.receivers),
        (by_row.band, by_column.band),
        (Axis(blocks), by_column.repeats),
    ]
    shape = [rows.size * columns.size for rows, columns in pairs]
    size = shape[2] * patterns.values[0].nbytes
    size += 16 * _COPIES_OF_THE_READINGS * (shape[0] * shape[1] * shape[2] - values.size)
    if size > table.spare_bytes:
        excess = format_bytes(size - table.spare_bytes)
        raise FileFormatError(f"Reading {table.path} needs {excess} over the limit. {LIMIT_HINT}")
    laid_out = np.full(shape, np.nan, values.dtype)
    for at, column in enumerate(values.T):
        laid_out[tuple(x.places * y.size + y.places[at] for x, y in pairs)] = column
    first_rows = np.unique(blocks, return_index=True)[1]
    return laid_out, patterns.values[np.repeat(patterns.ids[first_rows], by_column.repeats.size)]


def _read_table(path: Path, names: dict[str, str], request: Request) -> Log:
    table, file = read_table(path, request.coding.max_bytes, name_counter(names.values())), None
    if request.apart is not None:
        # The user's name for the patterns is that of the log's column of numbers, if it has one.
        if names.get("pattern", "").lower() in [name.lower() for name in table.names if name]:
            names["index"] = names.pop("pattern")
        file = read_pattern_file(request.apart, names, request.coding, [len(table)])
        names = {role: name for role, name in names.items() if role not in PATTERN_ROLES}
    chosen, everything = chosen_columns(table, names), range(len(table.names))
    named = {c for role, columns in chosen.items() if role not in AXIS_ROLES for c in columns}
    free = [c for c in everything if c not in named]
    played = _played(table, chosen, free, file, request)
    free = [c for c in free if c not in played.columns and c not in played.reasons]
    patterns, on_axes = played.patterns, {c for role in AXIS_ROLES for c in chosen.get(role, ())}
    # An axis's role names either a column that steps, or the several columns of a reading.
    wide = (
        {c for x in possible_readings(table, free) if len(x.first) > 1 for c in x.all}
        if on_axes
        else set()
    )
    by_row = row_axes(table, chosen, [c for c in free if c not in wide], patterns.ids)
    free = [c for c in free if c not in by_row.columns]
    series = by_row.series
    predictor = Predictor(patterns.values, patterns.ids, np.flatnonzero(series == series[0]))
    found, reasons = choose_reading(table, chosen, free, predictor)
    values, form = read_values(table, found)
    if np.isnan(values).all():
        raise table.error(f"{table.labels(found.first)} holds no reading, or none within 300 dB.")
    by_column = column_axes(table, found, chosen, values, predictor, request.has_frequencies)
    used = {*played.columns, *by_row.columns, *found.all}
    reasons |= played.reasons
    reasons |= {c: "as you asked" for c in everything if c in named | on_axes and c not in used}
    spare = [c for c in everything if c not in used and c not in reasons]
    reasons |= Audit(table, found, values, by_row, predictor).reasons(spare, chosen)
    if not chosen.get("received"):
        others = [c for c in free if c not in used | on_axes and not plain_reason(table, c)]
        check_rivals(table, found, values, others, predictor)
    values, played_patterns = _lay_out(table, values, patterns, by_row, by_column)
    receivers = tuple(
        ", ".join(filter(None, (x, y)))
        for x in by_row.receivers.labels or [""]
        for y in by_column.receivers.labels or [""]
    )
    is_long = by_row.band.size > 1
    swept = (by_row.columns[:1] or [len(table.names)]) if is_long else found.first
    return Log(
        values,
        receivers,
        by_row.band if is_long else by_column.band,
        played_patterns,
        patterns.spelling,
        patterns.description,
        f"{form}, from {found.label(table)}{by_column.description}{by_row.description}",
        table.notes + listed(table, reasons) + played.left_out,
        {"subcarrier": words.refer(table, swept)},
    )


def _read_folder(folder: Path, names: dict[str, str], request: Request) -> Log:
    everything, apart = visible_files(folder), request.apart
    if apart is None and (folder / "patterns.csv").is_file():
        apart = folder / "patterns.csv"
    if isinstance(apart, str) or hasattr(apart, "__fspath__"):
        everything = [x for x in everything if x.resolve() != as_path(apart).resolve()]
    wanted = without(everything, names.get("ignore", ""))
    if not (sweeps := sweep_files(wanted)):
        raise FileFormatError(f"{folder} holds no sweep.")
    of_files = ("index", "ignore", *PATTERN_ROLES)
    own = {role: name for role, name in names.items() if role not in of_files}

    @cache
    def read(paths: tuple[Path, ...]) -> Sweep:
        return read_sweeps(list(paths), own, request.coding.max_bytes)

    if apart is not None:
        file = read_pattern_file(apart, names, request.coding, [len(sweeps)])
        in_order = names.get("index") == ""
        files = pair_files(folder, sweeps, file, read, in_order, request.first_index)
        unpaired = f"not named in {file.name}"
    elif (spelled := patterns_in_names(folder, sweeps, request.coding)) is not None:
        (file, files), unpaired = spelled, "its name spells no pattern"
    else:
        raise FileFormatError(f"The sweeps in {folder} lack patterns. {NEEDS_PATTERNS}")
    sweep = read(tuple(files.paths))
    left_out = sweep.left_out + file.left_out(files.key) + _unplayed(file, files.rows)
    for whole, kept, reason in (
        (everything, wanted, "as you asked"),
        (wanted, sweeps, "no sweep"),
        (sweeps, files.paths, unpaired),
    ):
        if spare := sorted(set(whole) - set(kept)):
            left_out.append(f"file {file_names(spare)}: {reason}")
    band = Axis(np.arange(len(sweep.frequencies)), (), sweep.frequencies, sweep.in_hertz)
    patterns = file.patterns
    return Log(
        sweep.values.T[None],
        (),
        band,
        patterns.values[patterns.ids[files.rows]],
        patterns.spelling,
        f"{patterns.description}; {files.how}",
        sweep.description,
        left_out,
        {"subcarrier": ""},
    )


def read_log(source: Any, request: Request) -> Log:
    path, names = as_path(source), admit_names(request.names)
    try:
        return (_read_folder if path.is_dir() else _read_table)(path, dict(names), request)
    except Doubt as doubt:
        raise doubt.after(names) from None
