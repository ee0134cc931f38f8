"""The times of a capture's blocks: one check for every call and file that takes them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backend import Array, from_host, ops, to_numpy


def host_times(times: Any, count: int | None, what: str = "blocks") -> NDArray[Any]:
    """Admit the seconds at which ``count`` blocks were taken, from the host or any backend.

    Neighbours may be equal, as a coarse clock makes them. ``None`` admits any count.
    """
    try:
        host = to_numpy(times)
    except (TypeError, ValueError):
        host = np.array(None)
    if host.dtype.kind not in "iuf":
        raise ValueError(f"times must be real numbers, in seconds; got {times!r:.60}.")
    if host.ndim != 1 or not host.size or count not in (None, host.size):
        each = what if count is None else f"{count} {what}"
        raise ValueError(
            f"times must be a vector with one entry for each of the {each}, got shape {host.shape}."
        )
    if not (finite := np.isfinite(host)).all():
        raise ValueError(f"times must be finite, but entry {finite.argmin()} is not.")
    host = host.astype(float)
    if (backwards := np.diff(host) < 0).any():
        k = int(backwards.argmax())
        raise ValueError(
            f"times must not run backwards, but entry {k + 1} is {host[k] - host[k + 1]:.3g} s "
            f"before entry {k}. Put the {what} in the order of time."
        )
    return host


def admit_times(times: Any, n_blocks: int, like: Array) -> Array:
    """Return :func:`host_times` in double precision, beside ``like``."""
    return from_host(host_times(times, n_blocks), ops.to_double(ops.zeros((), like.real)))
