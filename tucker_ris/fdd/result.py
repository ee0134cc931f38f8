"""What an estimate in frequency-division duplex holds, and how it prints."""

import math
from dataclasses import dataclass
from typing import Any

from .._results import decibels, failures, layout, sizes_line, typical
from .._status import Wording, in_words
from ..backend import ResultArray, to_numpy
from ..link import Batched, Channels


@dataclass(frozen=True, eq=False, repr=False)
class FddEstimate(Batched):
    """The benchmarks' estimates, as they arrive at the other end of the feedback.

    Printing it gives a summary, and :func:`nmse` and :func:`expected_nmse` take it. To design
    beams, interpolate or save, use its ``channels``.

    Attributes
    ----------
    cascade_d, cascade_u : array, shape (..., M L, N)
        Laid out as in :class:`Channels`.
    channels : Channels or None
        The factors, for every method but ``"ls"``.
    D_d, D_u : array of shape (..., M, L), or None
        The direct paths, if they were estimated.
    converged : bool array or None
        For ``"ml"``, whether both directions did.
    status : int array or None
        For ``"ml"``, the graver of the two directions', as a :class:`Status`. The other methods are
        plain formulas, which check nothing, and so have no ``reason`` either.
    frequencies : array of shape (F,), or None
    expected_errors : array of shape (..., 2), or None
        The NMSE to expect of the downlink's and the uplink's cascade, with the feedback's noise.
        For least squares it follows from the capture's noise variance. It is NaN for ``"omp"``.
    """

    cascade_d: ResultArray
    cascade_u: ResultArray
    channels: Channels | None
    D_d: ResultArray | None = None
    D_u: ResultArray | None = None
    converged: ResultArray | None = None
    status: ResultArray | None = None
    frequencies: ResultArray | None = None
    expected_errors: ResultArray | None = None

    _shared = ("frequencies",)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return tuple(self.cascade_d.shape[: -2 if self.frequencies is None else -3])

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        return None if self.status is None else in_words(self.status, Wording.ONE_WAY)

    def __str__(self) -> str:
        total, (pairs, N) = math.prod(self.batch_shape), self.cascade_d.shape[-2:]
        sizes = {"ML": pairs, "N": N}
        sizes |= {} if self.frequencies is None else {"F": len(self.frequencies)}
        lines = [sizes_line(sizes, total)]
        if self.status is None:
            lines.append(("Fit", "not checked"))
        else:
            lines.append(("Fit", f"{to_numpy(self.converged).sum()} of {total} converged"))
            lines += failures(self)
        if self.expected_errors is not None:
            down, up = (decibels(typical(self.expected_errors[..., end])) for end in range(2))
            median = " (median)" if total > 1 else ""
            lines.append(("Expected NMSE", f"downlink {down}, uplink {up}{median}"))
        return layout(lines)

    __repr__ = __str__
