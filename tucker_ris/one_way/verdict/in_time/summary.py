"""What a summary says of a bench that drifted or changed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._results import Line, listing
from ...._status import Status
from ....backend import to_numpy

_HIDDEN = (
    "these patterns change slowly, as Hadamard rows in their natural order do, so a drift would "
    "pass for part of the elements and none was sought; play them in a random order"
)


def _where(flags: NDArray[Any]) -> str:
    return f" (in {flags.sum()} of {flags.size} problems)" * (flags.size > 1)


def history_lines(fit: Any) -> Iterator[Line]:
    """Describe either kind of fit. Of a batch, give the latest change and the largest drift."""
    if fit.hides_drift:
        yield "Order", _HIDDEN
    if fit.change_block is not None:
        blocks = to_numpy(fit.change_block).ravel()
        followed = (blocks >= 0) & (to_numpy(fit.status).ravel() != Status.CHANGED_BENCH)
        if followed.any():
            near = f"near block {listing([blocks[followed].max()])}{_where(followed)}"
            yield "Change", f"the link changed {near}; this is the fit of the blocks since"
    if fit.has_drift is not None and (drifts := to_numpy(fit.has_drift).ravel()).any():
        drift = to_numpy(fit.drift).reshape(len(drifts), -1)
        size = f"{np.ptp(20 * np.log10(abs(drift)), axis=1).max():.2f} dB"
        if degrees := np.degrees(np.ptp(np.unwrap(np.angle(drift)), axis=1).max()):
            size += f" and {degrees:.1f} degrees"
        yield "Drift", f"{size}{_where(drifts)}; the fit is for the last block"
