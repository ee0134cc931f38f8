"""The times of a capture's blocks: one check for every call and file that takes them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backend import Array, from_host, ops, to_numpy

_SHORTEST_BLOCK = 1e-6  # In seconds. Times that are rounded by less lose no block's own time.


def _check_resolution(host: NDArray[Any], what: str) -> None:
    """Refuse times whose number type is too coarse to tell neighbours apart."""
    if host.dtype.kind != "f" or host.itemsize >= 8 or host.size < 2:
        return
    largest, mean_step = abs(host).max(), np.ptp(host) / (host.size - 1)
    if (resolution := np.spacing(largest)) > max(mean_step, _SHORTEST_BLOCK):
        raise ValueError(
            f"times of about {largest:.3g} s in {host.dtype} are rounded to {resolution:.3g} s, "
            f"which does not tell the {what} apart. Keep them in float64 from the start, or "
            "subtract the first time before they are rounded."
        )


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
    _check_resolution(host, what)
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
