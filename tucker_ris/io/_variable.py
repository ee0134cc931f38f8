"""A variable of a file, known by its header before any of it is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ..backend import format_bytes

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

    @property
    def size(self) -> int:
        """The bytes that it takes as stored, or as complex numbers in double precision."""
        return max(self.stored_bytes, 16 * math.prod(self.shape))

    def __str__(self) -> str:
        shape = "x".join(map(str, self.shape)) or "scalar"
        return shape if self.kind == "numeric" else self.kind


def over_limit(size: int, limit: int) -> str:
    return f"{format_bytes(size)}, over the size limit of {format_bytes(limit)}"


def kind_of(dtype: Any) -> str:
    return "numeric" if dtype.kind in "biufc" else "text" if dtype.kind == "U" else "object"
