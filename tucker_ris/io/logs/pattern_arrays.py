"""Patterns as arrays: a row for each, or a grid of rows and columns for each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...link import Spelling
from .cells import BadCell
from .doubts import Doubt, Meaning
from .pattern_text import Coding, Patterns
from .symbols import as_angles, decode_symbols


def _check_grid(grid: tuple[int, ...], coding: Coding) -> None:
    if coding.shape not in (None, grid) or coding.n_ris not in (None, grid[0] * grid[1]):
        stated = " x ".join(map(str, coding.shape or [coding.n_ris]))
        raise ValueError(
            f"The patterns are grids of {grid[0]} x {grid[1]} elements, but {stated} were stated."
        )


def _by_element(spelling: Spelling | None, n_ris: int) -> Spelling | None:
    names = tuple(f"e{n}" for n in range(n_ris))
    if spelling is None or spelling.digits:
        return None
    return replace(spelling, names=names, template="", has_header=True)


def from_grids(lines: Patterns, n_rows: int, coding: Coding) -> Patterns:
    """Join each ``n_rows`` rows of a table to one pattern."""
    _check_grid((n_rows, lines.values.shape[1]), coding)
    values = lines.values[lines.ids].reshape(len(lines.ids) // n_rows, -1)
    spelling = _by_element(lines.spelling, values.shape[1])
    return Patterns(values, np.arange(len(values)), spelling, f"grids of {n_rows} rows")


def _flattened(grids: NDArray[Any], coding: Coding, counts: Sequence[int]) -> NDArray[Any]:
    """Return a row for each grid. The first axis may count them or, as in MATLAB, the last."""
    ways = {"KN": grids, "NK": np.moveaxis(grids, -1, 0)}
    ways = {word: x for word, x in ways.items() if coding.layout in ("", word)}
    ways = {word: x for word, x in ways.items() if len(x) in counts} or ways
    ways = {word: x for word, x in ways.items() if x[0].size == coding.n_ris} or ways
    if len(ways) > 1:
        raise Doubt(
            f"patterns has shape {grids.shape}, which does not show the axis that counts them.",
            [
                Meaning("For the first", axes={"patterns": "KN"}),
                Meaning("For the last", axes={"patterns": "NK"}),
            ],
        )
    (found,) = ways.values()
    _check_grid(found.shape[1:], coding)
    return found.reshape(len(found), -1)


def decode_array(array: NDArray[Any], name: str, coding: Coding, counts: Sequence[int]) -> Patterns:
    """Return an array's patterns: as they are, or the responses of their states or phases."""
    how = ""
    if array.ndim == 3 and array.size:
        array, how = _flattened(array, coding, counts), "grids, row by row, "
    elif array.ndim == 2 and coding.layout == "NK":
        array = array.T
    if array.ndim != 2 or coding.n_ris not in (None, array.shape[1]):
        raise ValueError(f"patterns must have shape (K, {coding.n_ris or 'N'}), got {array.shape}.")
    ids = np.arange(len(array))
    if array.dtype.kind == "c" or not array.size:
        return Patterns(array, ids, None, how)
    levels, inverse = np.unique(array.ravel(), return_inverse=True)
    # Other real numbers are the elements' responses, and the capture judges those.
    if coding.states is None and not coding.angle and not as_angles(levels):
        return Patterns(array, ids, None, how)
    texts = np.array([[f"{x:.9g}" for x in levels.tolist()]])
    try:
        values, spelling = decode_symbols(texts, coding.states, coding.angle, array.size)
    except BadCell as bad:
        raise ValueError(f"{name} holds {texts[0, bad.index]}, which {bad.reason}.") from None
    how += {"deg": "phases in degrees, ", "rad": "phases in radians, "}.get(spelling.angle, "")
    values = values[0][inverse].reshape(array.shape)
    return Patterns(values, ids, _by_element(spelling, array.shape[1]), how)
