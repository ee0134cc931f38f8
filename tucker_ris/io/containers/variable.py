"""A variable of a file, known by its header before any of it is read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backend import format_bytes

DEFAULT_MAX_BYTES = 2 * 2**30
LIMIT_HINT = "Raise the limit with max_bytes, or --max-bytes."


class FileFormatError(ValueError):
    """A file is damaged, too large, in another format, or does not hold what was asked for."""


@dataclass(frozen=True)
class Variable:
    """``kind`` is ``"numeric"``, ``"text"``, or a word for anything that cannot be read."""

    kind: str
    shape: tuple[int, ...]
    read: Callable[[], NDArray[Any]] | None = None
    stored_bytes: int = 0
    cell_axes: int = 0  # Leading axes that run over the cells of a cell array.

    @property
    def size(self) -> int:
        """The bytes that it takes as stored, or as complex numbers in double precision."""
        return max(self.stored_bytes, 16 * math.prod(self.shape))

    def __str__(self) -> str:
        shape = "x".join(map(str, self.shape)) or "scalar"
        shape = f"cells, together {shape}" if self.cell_axes else shape
        return shape if self.kind == "numeric" else self.kind


UNREADABLE = Variable("unreadable", ())


def list_cells(
    name: str,
    shape: tuple[int, ...],
    contents: Sequence[tuple[int, ...] | None],
    read: Callable[[Sequence[int]], Sequence[NDArray[Any]]],
) -> dict[str, Variable]:
    """List a cell array. Numeric cells of one shape read as one array, with the cells first.

    Other cells are listed one by one, as ``name{1}`` and so on. ``contents`` has each cell's
    shape, or ``None`` if it is not numeric, in MATLAB's order; ``read`` takes such positions.
    """
    if not contents or contents[0] is None or len(set(contents)) > 1:
        singly = {
            f"{name}{{{at + 1}}}": Variable("numeric", inner, partial(lambda i: read([i])[0], at))
            for at, inner in enumerate(contents)
            if inner is not None
        }
        return {name: Variable("unequal cells", shape), **singly}
    outer = tuple(n for n in shape if n > 1) or (1,)

    def stack() -> NDArray[Any]:
        cells = np.stack(read(range(len(contents))))
        return cells[np.arange(len(cells)).reshape(outer, order="F")]

    return {name: Variable("numeric", (*outer, *contents[0]), stack, cell_axes=len(outer))}


def over_limit(size: int, limit: int) -> str:
    return f"{format_bytes(size)}, over the size limit of {format_bytes(limit)}"


def kind_of(dtype: Any) -> str:
    return "numeric" if dtype.kind in "biufc" else "text" if dtype.kind == "U" else "object"
