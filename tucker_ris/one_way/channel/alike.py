"""Which blocks had the same pattern, and which elements were switched together."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backend import Array, to_numpy

_DIGITS = 6  # Of the largest. Values that agree to so many are one, even in single precision.


def rounded(values: NDArray[Any]) -> NDArray[Any]:
    """Return values that are equal wherever these differ only by rounding."""
    if values.dtype.kind in "biu":
        return values
    return np.asarray((values / max(abs(values).max(), 1e-300)).round(_DIGITS))


def first_alike(rows: NDArray[Any]) -> NDArray[Any]:
    """Return for each row the index of the first that equals it."""
    seen: dict[bytes, int] = {}
    rows = np.ascontiguousarray(rows) + 0  # A negative zero has other bytes than zero.
    return np.array([seen.setdefault(row.tobytes(), at) for at, row in enumerate(rows)], int)


def has_twins(patterns: Array) -> bool:
    """Whether two elements have the same (K, N) patterns, up to a factor."""
    columns = to_numpy(patterns).T
    columns = columns[columns.any(1)]
    if len(columns) < 2:
        return False
    first = columns[np.arange(len(columns)), (rounded(columns) != 0).argmax(1)]
    scaled = rounded(columns / np.where(first == 0, 1, first)[:, None])
    return len(set(first_alike(scaled))) < len(columns)
