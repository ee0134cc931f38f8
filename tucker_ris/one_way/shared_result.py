"""What the fits of complex samples and of received powers share: verdict and predictions."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import tensorly as tl

from .._checks import warn_caller
from .._results import Line, failures, listing, name_blocks
from .._status import Status, Wording, in_words
from ..backend import (
    Array,
    ArrayLike,
    ResultArray,
    check_array,
    from_host,
    on_input_device,
    ops,
    to_numpy,
)
from ..link import Batched
from ..tenalg import expand
from .inputs import state_numbers
from .plots import plot_one_way
from .verdict.dead_elements import dead_flags, dead_lines
from .verdict.in_time import history_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DBM_OF_A_WATT = 30.0
# A pattern whose part outside the fitted ones is smaller, in energy, is taken to lie among them.
_OUTSIDE = 1e-8


class SurfaceFit(Batched):
    """A fit that predicts what a link does under other patterns."""

    cascade: ResultArray
    direct: ResultArray | None
    status: ResultArray
    held_out_error: ResultArray
    corrupt_blocks: ResultArray
    slip_block: ResultArray | None
    groups: ResultArray
    first_pattern: ResultArray
    blind: ResultArray | None
    change_block: ResultArray | None = None
    has_drift: ResultArray | None = None
    drift: ResultArray | None = None
    hides_drift: bool = False
    levels: ResultArray | None = None
    states: ResultArray | None = None
    _wording: ClassVar[Wording]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return tuple(self.status.shape)

    @property
    def converged(self) -> ResultArray:
        """Whether the fit predicts blocks that it has not seen, and nothing speaks against it."""
        return self.status == 0

    def _detail(self, reasons: Any, status: Any) -> None:
        """Add what a kind of fit has to say to a flat array of reasons."""

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        status, reasons = (
            to_numpy(self.status).ravel(),
            in_words(self.status.reshape(-1), self._wording),
        )
        name_blocks(
            reasons, self.corrupt_blocks & (self.status == int(Status.CORRUPT_BLOCKS))[..., None]
        )
        for at in np.flatnonzero(status == Status.SLIPPED_LOG):
            reasons[at] += f": near block {listing([to_numpy(self.slip_block).ravel()[at]])}"
        for at in np.flatnonzero(status == Status.CHANGED_BENCH):
            if (block := to_numpy(self.change_block).ravel()[at]) >= 0:
                reasons[at] += f": it changed near block {listing([block])}"
        self._detail(reasons, status)
        return reasons.reshape(self.batch_shape)[()]

    def responses(self, patterns: ArrayLike) -> ResultArray:
        """Return what the fit takes the elements to reflect under patterns of any shape.

        That is the patterns themselves, in double precision, unless the states were learnt. A value
        that names no state then gives NaN.
        """
        values = check_array("patterns", patterns, like=ops.to_double(self.held_out_error))
        if self.states is None or self.levels is None:
            return values
        numbers, is_state = state_numbers(values, self.levels)
        return tl.where(is_state, ops.to_double(self.states)[numbers], float("nan"))

    def _admit(self, patterns: ArrayLike) -> Array:
        S, N = (
            check_array("patterns", patterns, like=ops.to_double(self.held_out_error)),
            self.cascade.shape[-1],
        )
        if S.ndim != 2 or S.shape[1] != N:
            raise ValueError(f"patterns must have shape (K, N) with N = {N}, got {tuple(S.shape)}.")
        return S

    def can_predict(self, patterns: ArrayLike) -> ResultArray:
        """Return (..., K) flags: whether the fitted patterns determine these (..., K, N) ones."""
        return self._determines(self.responses(patterns))

    def _determines(self, patterns: Array) -> Array:
        if self.blind is None:
            return ops.isfinite(patterns).all(-1)
        rows = ops.to_complex(tl.concatenate([patterns, ops.ones_like(patterns[..., :1])], axis=-1))
        blind = ops.to_double(self.blind)
        largest = expand(ops.amax(ops.energy(blind[..., :-1, :])), 1)
        return ops.energy(rows @ blind) <= _OUTSIDE * largest * ops.energy(rows)

    def _response(self, patterns: Array) -> Array:
        """Return the cascade times (K, N) patterns, plus the direct path."""
        response: Array = (
            self.cascade @ ops.cast(ops.to_complex(self.responses(patterns)), self.cascade.dtype).T
        )
        direct: Array | None = self.direct
        return response if direct is None else response + direct[..., None]

    def _where_known(self, values: Array, patterns: Array) -> Array:
        """Put NaN, with a warning, along the last axis where a pattern is not determined."""
        if bool((known := self.can_predict(patterns)).all()):
            return values
        message = (
            f"{int((~known).sum())} predictions are NaN: the fitted patterns do not determine them."
        )
        warn_caller(message)
        known = ops.broadcast_to(known, (*self.batch_shape, len(patterns)))
        known = known.reshape(*self.batch_shape, *[1] * (values.ndim - known.ndim), -1)
        return tl.where(known, values, float("nan"))

    def _power(self, response: Array) -> Array:
        """Return the (..., K) powers, in watts and double precision, of :meth:`_response`."""
        raise NotImplementedError

    @on_input_device
    def predict_dbm(self, patterns: ArrayLike) -> ResultArray:
        """Return the (..., K) received powers in dBm for (K, N) patterns, coded as in the capture.

        For complex samples it is the mean over the antenna pairs and the measured subcarriers, with
        the squared modulus of a channel taken as watts. A pattern that the fitted ones do not
        determine gives NaN, with a warning.
        """
        S = self._admit(patterns)
        dbm = ops.decibels(self._power(self._response(S))) + DBM_OF_A_WATT
        return self._where_known(ops.cast(dbm, self.held_out_error.dtype), S)

    @property
    def determines_groups(self) -> ResultArray:
        """Whether all that the fit leaves open is how elements differ that were switched together.

        Its status is then ``INCOMPLETE_PATTERNS``, but it serves every setting that keeps those
        groups, as :func:`beamform_one_way`'s does.
        """
        groups = to_numpy(self.groups)
        # Values without any structure lie among the fitted patterns only if all such patterns do.
        values = np.random.default_rng(0).random(len(groups))[groups]
        values = np.where(groups < 0, to_numpy(self.responses(self.first_pattern)), values)
        pattern = from_host(values[None], ops.to_double(self.held_out_error))
        is_open = (self.status == int(Status.INCOMPLETE_PATTERNS)) & (self.held_out_error < 1)
        return is_open & self._determines(pattern)[..., 0]

    @property
    def dead_elements(self) -> ResultArray:
        """Flags, of shape (..., N), for the elements that are probably dead or stuck.

        An element is flagged if its effect cannot be told from zero while its neighbours' can, and
        if the other elements show that a fade would seldom be so deep. About one healthy element in
        1000 is flagged. On one frequency without a line of sight, deep fades are common, so few
        dead elements are found. A fit that failed flags none.
        """
        return from_host(dead_flags(self).reshape(*self.batch_shape, -1), self.held_out_error)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw what shows a bench's faults, for one link. This needs the ``plot`` extra.

        The panels are each block's residual, terms and drift, the predicted against the measured
        power of held-out patterns, a band's delay profile, and each element's strength. With a gain
        for each block the powers are left out, since those gains would make any prediction match.
        With a ``surface_shape``, the elements' strengths and phases are drawn on its grid.
        ``figure`` is as in :meth:`Study.plot`.
        """
        return plot_one_way(self, figure)

    def _verdict_lines(self) -> Iterator[Line]:
        converged, grouped = to_numpy(self.converged), to_numpy(self.determines_groups)
        counts = [f"{converged.sum()} of {converged.size} converged"]
        if grouped.any():
            counts = counts * bool(converged.any())
            counts.append(f"{grouped.sum()} of {grouped.size} found each group of elements")
        yield "Fit", "; ".join(counts)
        yield from caveats(self)
        yield from history_lines(self)
        yield from dead_lines(self)
        if self.blind is not None and len(fixed := np.flatnonzero(to_numpy(self.groups) < 0)):
            yield (
                "Never switched",
                f"element {listing(fixed)}, which cannot be told from a direct path; a setting "
                "leaves it as it is",
            )


def caveats(fit: SurfaceFit) -> list[Line]:
    """Return a summary's lines on the links that did not converge."""
    grouped = to_numpy(fit.determines_groups)
    if not grouped.any() or not (grouped | to_numpy(fit.converged)).all():
        return list(failures(fit))
    count = len(set(to_numpy(fit.groups).tolist()) - {-1})
    return [("", f"the elements were switched in {count} groups, so a setting keeps those")]
