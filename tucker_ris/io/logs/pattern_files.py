"""Writing patterns for a controller to play, and settings as the log spelled its patterns."""

import csv
import io
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import check_choice
from ..._files import PathLike, as_path, as_text_cell, atomic_write
from ...backend import Array, ArrayLike, to_numpy
from ...link import MOST_BITS, SYMBOL, Spelling, phase_states
from ..containers.container import variable_names, write_container
from ..containers.variable import DEFAULT_MAX_BYTES, FileFormatError
from .columns import name_counter
from .pattern_columns import choose_patterns
from .pattern_text import (
    BINARY,
    DECIMAL,
    HEXADECIMAL,
    NEXT_COLUMN,
    Coding,
    element_order,
    read_patterns,
)
from .symbols import TURNS
from .table_reader import read_table

PATTERN_FORMATS = ("hex", "bits", "columns")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_FORMAT_OF_PATTERNS = 4
_SAME_STATE = 1e-4  # Of the largest response. Single precision and six printed digits stay within.


def is_text_name(path: PathLike) -> bool:
    return as_path(path).suffix.lower() in TEXT_SUFFIXES


def is_patterns(path: PathLike, most: float = np.inf) -> bool:
    """Whether a file holds patterns and nothing else; as a table, at most so many."""
    if not is_text_name(path):
        names = variable_names(path, DEFAULT_MAX_BYTES)
        return names == {"patterns", "tucker_ris_format_version", "tucker_ris_version"}
    table = read_table(path, DEFAULT_MAX_BYTES, name_counter(()))
    coding, everything = Coding(None, None, DEFAULT_MAX_BYTES), range(len(table.names))
    try:
        if len(everything) == 1:
            return len(read_patterns(table, [0], coding).ids) <= most
        columns, _ = choose_patterns(table, everything, coding, lambda: None)
        return len(columns) == len(everything) and len(table) <= most
    except FileFormatError:
        return False


def load_pattern_table(path: PathLike, bits: int) -> NDArray[Any]:
    """Return the numbers of the states in a table that holds nothing but patterns."""
    table = read_table(path, DEFAULT_MAX_BYTES, name_counter(()))
    coding = Coding(None, np.arange(2**bits), DEFAULT_MAX_BYTES)
    found = read_patterns(table, list(range(len(table.names))), coding)
    return np.asarray(found.values[found.ids])


def _states_of(patterns: NDArray[Any], values: NDArray[Any]) -> NDArray[Any] | None:
    """Return which of the values each entry is, or ``None`` if some entry is none of them."""
    levels, inverse = np.unique(patterns.ravel(), return_inverse=True)
    distance = abs(levels.astype(complex)[:, None] - values)
    if (distance.min(1) > _SAME_STATE * abs(values.astype(complex)).max()).any():
        return None
    return np.asarray(distance.argmin(1)[inverse].reshape(patterns.shape))


def _number(x: Any) -> str:
    return f"{x.real:.9g}{x.imag:+.9g}j" if isinstance(x, complex) else f"{x:.9g}"


def _by_element(n_ris: int) -> Spelling:
    return Spelling(names=tuple(f"e{n}" for n in range(n_ris)))


def _symbols(patterns: NDArray[Any], spelling: Spelling) -> list[list[str]] | None:
    """Return each pattern's symbols, or ``None`` if this spelling has none for some value."""
    if spelling.values is None and spelling.angle:
        if not np.allclose(abs(patterns), 1, atol=_SAME_STATE):
            return None
        angles = np.angle(patterns) * TURNS[spelling.angle] / TURNS["rad"]
        return [[f"{x:.6g}" for x in row] for row in angles.tolist()]
    if spelling.values is None:
        return [[_number(x) for x in row] for row in patterns.tolist()]
    values = to_numpy(spelling.values)
    if (states := _states_of(patterns, values)) is None:
        return None
    if not spelling.digits:
        return list(np.array(spelling.codes)[states].tolist())
    bits, width = ((len(x) - 1).bit_length() for x in (values, spelling.digits))
    stream = (states[..., None] >> np.arange(bits)[::-1] & 1).reshape(len(states), -1)
    if spelling.digits == DECIMAL:
        return [[str(int("".join(map(str, row)), 2))] for row in stream.tolist()]
    spare = spelling.template.count(SYMBOL) * width - stream.shape[1]
    stream = np.pad(stream, ((0, 0), (spare, 0) if spelling.padded_left else (0, spare)))
    numbers = stream.reshape(len(states), -1, width) @ (1 << np.arange(width)[::-1])
    return list(np.array(list(spelling.digits))[numbers].tolist())


def spell(patterns: Array, spelling: Spelling | None) -> tuple[list[list[str]], Spelling]:
    """Return the cells of (K, N) patterns, and their spelling: plain numbers, if no other fits."""
    host = to_numpy(patterns)
    if spelling is None or (rows := _symbols(host, spelling)) is None:
        if spelling is not None and spelling.angle and spelling.values is not None:
            return spell(host, replace(spelling, codes=(), values=None))
        return spell(host, _by_element(host.shape[1]))
    if spelling.template:
        form = spelling.template.replace("%", "%%").replace(SYMBOL, "%s")
        return [(form % tuple(row)).split(NEXT_COLUMN) for row in rows], spelling
    places = np.argsort(element_order(spelling.names))
    return [[row[at] for at in places] for row in rows], spelling


def write_spelled(path: PathLike, patterns: Array, spelling: Spelling | None) -> None:
    """Write a table with a row for each of (K, N) patterns, atomically."""
    rows, spelling = spell(patterns, spelling)
    delimiter = "\t" if as_path(path).suffix.lower() == ".tsv" else spelling.delimiter
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    if spelling.has_header:
        writer.writerow(map(as_text_cell, spelling.names))
    writer.writerows(rows)
    with atomic_write(path) as stream:
        stream.write(text.getvalue().encode())


def _designed_spelling(patterns: NDArray[Any], form: str | None) -> Spelling:
    """Spell 0 and 1, or evenly spaced phases, by the numbers of their states."""
    N = patterns.shape[1]
    alphabets = [np.arange(2)] + [phase_states(bits) for bits in range(2, MOST_BITS + 1)]
    if patterns.dtype.kind != "c":
        alphabets = alphabets[:1]
    values = next((x for x in alphabets if _states_of(patterns, x) is not None), None)
    if form is None:
        # Digits alone would not show where the elements end, or how many bits each has.
        form = "hex" if values is not None and len(values) == 2 and N % 4 == 0 else "columns"
    if check_choice("format", form, PATTERN_FORMATS) == "columns":
        codes = () if values is None else tuple(map(str, range(len(values))))
        return replace(_by_element(N), codes=codes, values=values)
    if values is None:
        raise ValueError(
            f"The format {form!r} needs 0 and 1, or evenly spaced phases. Use 'columns'."
        )
    n_bits = N * (len(values) - 1).bit_length()
    if form == "bits":
        return Spelling(template=SYMBOL * n_bits, digits=BINARY, values=values)
    return Spelling(template="0x" + SYMBOL * -(-n_bits // 4), digits=HEXADECIMAL, values=values)


def save_patterns(path: PathLike, patterns: ArrayLike, format: str | None = None) -> None:
    """Write patterns for a controller to play, atomically.

    A table has a header and a row for each pattern, so a log can be that table with the readings
    added. It gives evenly spaced phases by their states' numbers: with two bits, 0 to 3 for 0 to
    270 degrees. An array file holds the variable ``patterns``, with the values as they are.

    Parameters
    ----------
    path : str or path-like
        Its name ends in ``.csv``, ``.tsv`` or ``.txt`` for a table, or in ``.npz`` or ``.mat``.
    patterns : array, shape (K, N)
    format : {"hex", "bits", "columns"}, optional
        For a table. In hexadecimal and in a string of bits the first element is the leftmost bit,
        and zeros fill the last digit. The default is ``"hex"`` for one-bit patterns that fill their
        digits, and otherwise ``"columns"``: one for each element.

    See Also
    --------
    design_patterns, load_one_way_capture

    Examples
    --------
    >>> tr.save_patterns(folder / "patterns.csv", [[1, 0, 0, 0, 1, 1, 1, 1], [0] * 7 + [1]])
    >>> (folder / "patterns.csv").read_text().split()
    ['pattern', '0x8f', '0x01']
    """
    host = to_numpy(patterns)
    if host.ndim != 2 or not host.size or host.dtype.kind not in "biufc":
        raise ValueError(f"patterns must be numbers of shape (K, N), got shape {host.shape}.")
    if not np.isfinite(host).all():
        raise ValueError("patterns must be finite.")
    if is_text_name(path):
        return write_spelled(path, host, _designed_spelling(host, format))
    if format is not None:
        raise ValueError(f"A format is for a table of text, but {path} is an array file.")
    if as_path(path).suffix.lower() == ".mat" and host.dtype.kind == "i":
        host = host.astype(float)  # MATLAB will not multiply integers by complex numbers.
    write_container(path, {"patterns": host}, _FORMAT_OF_PATTERNS)
