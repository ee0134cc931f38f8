"""A folder with a sweep for each pattern: which file goes with which, and their readings."""

import fnmatch
import re
from collections.abc import Callable, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..containers.variable import LIMIT_HINT, FileFormatError, over_limit
from . import columns as words
from .columns import chosen_columns, name_counter, natural, says
from .doubts import Doubt, Meaning
from .evidence import PREDICTED, Predictor
from .file_numbers import Series, lettered, series_of
from .kinds import TOUCHSTONE
from .leftovers import listed, plain_reason
from .pairing import key_values, match
from .pattern_text import Coding, read_patterns
from .readings import choose_reading
from .row_axes import check_thousands, frequencies_of, names_frequency
from .separate_patterns import PatternFile
from .table import Table
from .table_reader import read_table
from .touchstone import read_touchstone
from .units import read_values

_SAME_FREQUENCY = 1e-9  # Relative. Files round a frequency differently in different units.
_LEAST_TIME = 1e5  # Numbers from here on are clocks, whose steps are uneven.
_FEWEST_BITS = 8  # Shorter strings of digits number the patterns, and do not spell them.
_BYTES_FOR_A_BYTE = 32  # Of one file, split into its numbers. Only one is open at a time.
_BYTES_FOR_A_READING = 80  # With its copies on the way to a capture.
_LISTED = 5
_SPELLED = re.compile(
    rf"(?<![0-9a-z])(0x[0-9a-f]+|0b[01]+)(?![0-9a-z])|(?<!\d)[01]{{{_FEWEST_BITS},}}(?!\d)", re.I
)
_CALIBRATION = re.compile(
    r"(?<![a-z])(thru|through|open|short|load|cal(ib\w*)?|ref(erence)?|background|copy)(?![a-z])",
    re.I,
)


class Files(NamedTuple):
    """The files of a folder, each with its row in the file of patterns."""

    paths: list[Path]
    rows: NDArray[Any]
    how: str
    key: int | None = None


class Sweep(NamedTuple):
    frequencies: NDArray[Any]
    values: NDArray[Any]  # (F,), or for a folder (files, F).
    in_hertz: bool
    description: str
    left_out: list[str]


def file_names(files: list[Path]) -> str:
    more = f" and {len(files) - _LISTED} more" * (len(files) > _LISTED)
    return ", ".join(x.name for x in files[:_LISTED]) + more


def without(files: list[Path], ignored: str) -> list[Path]:
    """Return the files that a list of names, which may have ``*`` or ``?``, does not match."""
    names = [x.strip().lower().replace("[", "[[]") for x in ignored.split(",")]
    return [x for x in files if not any(fnmatch.fnmatchcase(x.name.lower(), y) for y in names)]


def patterns_in_names(
    folder: Path, files: list[Path], coding: Coding
) -> tuple[PatternFile, Files] | None:
    """Return the patterns that most of the files' names spell, as in ``state_0x8ff1.s2p``."""
    found = {x.name: [y[0] for y in _SPELLED.finditer(x.stem)] for x in files}
    names = sorted((name for name in found if len(found[name]) == 1), key=natural)
    if 2 * len(names) <= len(files):
        return None
    cells = [found[name][0] for name in names]
    numbers = sorted({int(x, 16 if "x" in x.lower() else 2) for x in cells})
    is_count = numbers[-1] - numbers[0] < 2 * len(numbers)  # Such as 0x01 to 0x40, with some lost.
    is_every_pattern = coding.n_ris is not None and len(numbers) == 2**coding.n_ris
    if is_count and not is_every_pattern:
        return None
    rows = range(1, len(names) + 1)
    table = Table(folder, ["pattern"], [cells], rows, ",", [], False, 0)
    patterns = read_patterns(table, [0], coding)
    description = patterns.description.replace(table.labels([0]), "the files' names")
    file = PatternFile(str(folder), patterns._replace(description=description))
    return file, Files([folder / x for x in names], np.arange(len(names)), "in their order")


def _by_name(files: list[Path], file: PatternFile) -> Files | None:
    """Pair by a column that holds the files' names, with or without folders and endings."""
    if (table := file.table) is None:
        return None
    for key in range(len(table.names)):
        cells = [PureWindowsPath(cell).name.lower() for cell in table.columns[key]]
        is_named = re.search("file|name", table.names[key], re.I)
        if not is_named and all(x.isdecimal() and len(x) < _FEWEST_BITS for x in cells):
            continue
        ways = [[x.name.lower() for x in files], [x.stem.lower() for x in files]]
        if key not in file.keys:  # A name may end in its pattern.
            cells = [cell.removeprefix("0x") for cell in cells]
            ways = [[re.split("[_ -]", x)[-1].removeprefix("0x") for x in ways[1]]]
        for given in ways:
            rows = match(given, cells)
            if rows is None and set(given) & set(cells) and key in file.keys:
                raise table.error(f"{table.label(key)} names a file twice.")
            if rows is not None and 2 * (rows >= 0).sum() > min(len(rows), len(cells)):
                order = [at for at in np.argsort(rows) if rows[at] >= 0]
                how = f"{table.label(key)} names their files"
                return Files([files[at] for at in order], rows[order], how, key)
    return None


def _by_key(series: Series, file: PatternFile) -> Files | None:
    """Pair by a column of numbers, such as an index or an angle, that has each file's number."""
    if (table := file.table) is None or series.numbers.shape[1] != 1:
        return None
    for key in file.keys:
        rows = match(series.numbers[:, 0].tolist(), key_values(table, key))
        is_whole = rows is not None and len(rows) == file.size
        # Part of a counter's values could as well be counted from another start.
        is_named = says(words.PATTERN, table.names[key]) or not words.is_counter(table, key)
        if rows is not None and rows.min() >= 0 and (is_whole or is_named):
            return Files(series.files, rows, f"{table.label(key)} has their files' numbers", key)
    return None


def _irregularity(series: Series) -> str:
    """Say why the numbers in the names do not show the order, if they do not."""
    files, numbers = series.files, series.numbers
    if len(files) < 2:
        return ""
    steps = np.diff(numbers, axis=0)
    if not (is_new := steps.any(1)).all():
        return f"{file_names(files[is_new.argmin() :][:2])} have the same number"
    if numbers.shape[1] > 1:
        is_own = np.array([len(set(x)) == len(x) for x in numbers.T.tolist()])
        counters = [x for x in numbers.T[is_own] if np.ptp(x) == len(x) - 1]
        if any((np.diff(x) < 0).any() for x in counters):
            return "the numbers in the names give different orders"
        return ""
    if len(gaps := series.gaps()) and numbers.min() < _LEAST_TIME:
        before, after = files[gaps[0] :][:2]
        return f"the numbers have a gap between {before.name} and {after.name}"
    return ""


def _counted_from(series: Series, file: PatternFile, first: int) -> NDArray[Any] | None:
    if series.numbers.shape[1] != 1:
        return None
    rows = series.numbers[:, 0] - first
    is_row = np.isin(rows, np.arange(file.size)).all() and len(set(rows.tolist())) == len(rows)
    return rows.astype(int) if is_row else None


def _ask_about_strays(folder: Path, files: list[Path], series: Series, file: PatternFile) -> Doubt:
    ignored = ",".join(re.sub("[,*]", "?", x.name) for x in series.strays)
    meanings = [Meaning("To leave out what does not belong", {"ignore": ignored})]
    if len(files) == file.size:
        in_order = Meaning("To pair all files in the order of their names", {"index": ""})
        may_lack_one = any(_counted_from(series, file, first) is not None for first in (0, 1))
        meanings = [*meanings * may_lack_one, in_order]
    return Doubt(
        f"{folder}: the name of {file_names(series.strays)} does not fit the series of "
        f"{series.files[0].name}. A column of file names in {file.name} would settle this.",
        meanings,
    )


def _without_numbers(
    files: list[Path], file: PatternFile, read: Callable[[tuple[Path, ...]], Sweep]
) -> Files | None:
    """Pair in the order of names that no number counts, if letters or the data bear that out."""
    rows = np.arange(file.size)
    if (paths := lettered(files)) is not None:
        return Files(paths, rows, "in the order of the letters that count the files")
    # One such file beside one lost sweep would shift only some, and the rest would still predict.
    if 0 < sum(bool(_CALIBRATION.search(x.stem)) for x in files) < len(files):
        return None
    paths = sorted(files, key=lambda x: natural(x.name))
    predictor = Predictor(file.patterns.values, file.patterns.ids, rows)
    if predictor.share_of_readings(read(tuple(paths)).values) < PREDICTED:
        return None
    return Files(
        paths,
        rows,
        "in the order of the files' names, since the patterns then predict the readings",
    )


def pair_files(
    folder: Path,
    files: list[Path],
    file: PatternFile,
    read: Callable[[tuple[Path, ...]], Sweep],
    in_order: bool,
    first_index: int | None,
) -> Files:
    """Return the one way of pairing that stands. The last two arguments are a user's answers."""
    is_answered = in_order or first_index is not None
    if not is_answered and (found := _by_name(files, file)) is not None:
        return found
    series = series_of(files)
    if series.strays and not in_order:
        has_no_series = len(series.strays) >= len(series.files) and len(files) == file.size
        if has_no_series and (found := _without_numbers(files, file, read)) is not None:
            return found
        raise _ask_about_strays(folder, files, series, file)
    if not is_answered and (found := _by_key(series, file)) is not None:
        return found
    if first_index is not None and (rows := _counted_from(series, file, first_index)) is not None:
        return Files(series.files, rows, f"the files' numbers give its rows from {first_index}")
    problem = "" if in_order else _irregularity(series)
    if first_index is not None:
        problem = f"the files' numbers are not the rows of {file.name}, counted from {first_index}"
    if len(files) == file.size and not problem:
        paths = sorted(files, key=lambda x: natural(x.name)) if series.strays else series.files
        return Files(paths, np.arange(file.size), "in the order of the numbers in the files' names")
    meanings = [
        Meaning(f"If they count the patterns from {first}", counts={"first_index": first})
        for first in (0, 1)
        if _counted_from(series, file, first) is not None
    ]
    if len(files) == file.size and first_index is None:
        meanings.append(Meaning("To pair the files in order all the same", {"index": ""}))
    raise Doubt(
        f"{folder} has {len(files)} sweeps, and {file.name} has {file.size} patterns"
        f"{', but ' * bool(problem)}{problem}. A column of file names there would pair them.",
        meanings,
    )


def _table_sweep(path: Path, names: Mapping[str, str], max_bytes: int) -> Sweep:
    """Read an analyser's table, which has a row for each frequency."""
    table = read_table(path, max_bytes, name_counter(names.values()))
    chosen, everything = chosen_columns(table, names), range(len(table.names))
    swept = chosen.get("frequency") or chosen.get("subcarrier")
    swept = swept or [c for c in everything if names_frequency(table, c)]
    first = table.quantities(0)
    if not swept and first is not None and words.are_hertz([first.min()]):
        swept = [0]
    if not swept and len(table) > 1:
        raise Doubt(
            str(table.error("no column of frequencies shows by its name.")),
            [Meaning("For the first column", {"frequency": words.refer(table, [0])})],
        )
    free = [c for c in everything if c not in swept]
    found, reasons = choose_reading(table, chosen, free, None)
    if len(found.first) > 1:
        each = [
            found._replace(first=[c], second=found.second[at : at + 1])
            for at, c in enumerate(found.first)
        ]
        meanings = [Meaning(f"For {x.label(table)}", x.names(table)) for x in each[:_LISTED]]
        raise Doubt(f"{path} has several traces.", meanings)
    values, form = read_values(table, found)
    frequencies, in_hertz = frequencies_of(table, swept[0]) if swept else (np.zeros(1), False)
    if swept and not {"frequency", "subcarrier"} & names.keys():
        check_thousands(table, swept[0], frequencies.min())
    spare = [c for c in everything if c not in found.all + swept[:1]]
    reasons = {c: reasons.get(c) or plain_reason(table, c) or "another quantity" for c in spare}
    left_out = [f"in each file like {path.name}, {x}" for x in table.notes + listed(table, reasons)]
    return Sweep(
        frequencies, values[:, 0], in_hertz, f"{form}, from {found.label(table)}", left_out
    )


def _sweep(path: Path, names: Mapping[str, str], max_bytes: int) -> Sweep:
    if not TOUCHSTONE.fullmatch(path.suffix):
        return _table_sweep(path, names, max_bytes)
    parameter = names.get("received", "")
    frequencies, values = read_touchstone(path, parameter)
    return Sweep(frequencies, values, True, parameter.upper() or "S21", [])


def _without_repeats(sweep: Sweep, path: Path, names: Mapping[str, str]) -> Sweep:
    """Keep the first reading of each frequency. Segments of a sweep may meet or overlap."""
    if "subcarrier" in names:
        return sweep._replace(frequencies=np.arange(len(sweep.frequencies)), in_hertz=False)
    distinct, first = np.unique(sweep.frequencies, return_index=True)
    repeats = len(sweep.frequencies) - len(distinct)
    n_adjacent = np.count_nonzero(np.diff(sweep.frequencies) == 0)
    if 2 * n_adjacent >= max(len(distinct), 1) and "frequency" not in names:
        raise Doubt(
            f"{path} has only {len(distinct)} frequencies in {len(sweep.frequencies)} rows, as it "
            "would if they had been rounded until they coincide.",
            [
                Meaning("To take each row as a subcarrier", {"subcarrier": ""}),
                Meaning("To keep the first row of each", {"frequency": ""}),
            ],
        )
    note = f"{repeats} repeated frequenc{'y' if repeats == 1 else 'ies'} of the sweep"
    left_out = sweep.left_out + [note] * bool(repeats)
    return sweep._replace(frequencies=distinct, values=sweep.values[:, first], left_out=left_out)


def _check_memory(files: list[Path], size: int, max_bytes: int) -> None:
    if size > max_bytes:
        excess = over_limit(size, max_bytes)
        raise FileFormatError(f"Reading {files[0].parent} could take {excess}. {LIMIT_HINT}")


def read_sweeps(files: list[Path], names: Mapping[str, str], max_bytes: int) -> Sweep:
    """Return one reading of every file. All must have the same frequencies."""
    _check_memory(files, _BYTES_FOR_A_BYTE * max(x.stat().st_size for x in files), max_bytes)
    first, rows = _sweep(files[0], names, max_bytes), []
    _check_memory(files, _BYTES_FOR_A_READING * len(files) * len(first.values), max_bytes)
    for path in files:
        sweep = _sweep(path, names, max_bytes)
        own, frequencies = sweep.frequencies, first.frequencies
        if own.shape != frequencies.shape or not np.allclose(own, frequencies, _SAME_FREQUENCY, 0):
            raise FileFormatError(
                f"{path} has {len(own)} frequencies from {own[0]:.9g} to {own[-1]:.9g} Hz, which "
                f"are not the {len(frequencies)} of {files[0].name}."
            )
        if sweep.values.dtype != first.values.dtype or (
            re.findall(r"S\d\d", sweep.description) != re.findall(r"S\d\d", first.description)
        ):
            raise FileFormatError(
                f"{path} holds {sweep.description}, but {files[0].name} {first.description}."
            )
        rows.append(sweep.values)
    description = f"{first.description} of {len(files)} files, {files[0].name} to {files[-1].name}"
    whole = first._replace(values=np.array(rows), description=description)
    return _without_repeats(whole, files[0], names)
