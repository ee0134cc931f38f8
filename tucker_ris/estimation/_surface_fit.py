"""What the fits of complex samples and of received powers share: verdict and predictions."""

import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import tensorly as tl

from .._status import Status, Wording, in_words
from ..backend import Array, check_array, on_input_device, ops, to_numpy
from ..link import Batched
from ..tenalg import expand
from ._summary import Line, failures, listing, name_blocks

DBM_OF_A_WATT = 30.0
# A pattern whose part outside the fitted ones is smaller, in energy, is taken to lie among them.
_OUTSIDE = 1e-8


class SurfaceFit(Batched):
    """A fit that predicts what a link does under other patterns."""

    cascade: Array
    direct: Array | None
    status: Array
    held_out_error: Array
    corrupt_blocks: Array
    slip_block: Array | None
    groups: Array
    blind: Array | None
    _wording: ClassVar[Wording]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return tuple(self.status.shape)

    @property
    def converged(self) -> Array:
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
        self._detail(reasons, status)
        return reasons.reshape(self.batch_shape)[()]

    def _admit(self, patterns: Array) -> Array:
        S, N = (
            check_array("patterns", patterns, like=ops.to_double(self.held_out_error)),
            self.cascade.shape[-1],
        )
        if S.ndim != 2 or S.shape[1] != N:
            raise ValueError(f"patterns must have shape (K, N) with N = {N}, got {tuple(S.shape)}.")
        return S

    def can_predict(self, patterns: Array) -> Array:
        """Return (..., K) flags: whether the fitted patterns determine these (..., K, N) ones."""
        patterns = check_array("patterns", patterns, like=ops.to_double(self.held_out_error))
        if self.blind is None:
            return ops.isfinite(patterns[..., 0])
        rows = ops.to_complex(tl.concatenate([patterns, ops.ones_like(patterns[..., :1])], axis=-1))
        blind = ops.to_double(self.blind)
        largest = expand(ops.amax(ops.energy(blind[..., :-1, :])), 1)
        return ops.energy(rows @ blind) <= _OUTSIDE * largest * ops.energy(rows)

    def _response(self, patterns: Array) -> Array:
        """Return the cascade times (K, N) patterns, plus the direct path."""
        response = self.cascade @ ops.cast(ops.to_complex(patterns), self.cascade.dtype).T
        return response if self.direct is None else response + self.direct[..., None]

    def _where_known(self, values: Array, patterns: Array) -> Array:
        """Put NaN, with a warning, along the last axis where a pattern is not determined."""
        if bool((known := self.can_predict(patterns)).all()):
            return values
        message = (
            f"{int((~known).sum())} predictions are NaN: the fitted patterns do not determine them."
        )
        warnings.warn(message, stacklevel=4)
        known = ops.broadcast_to(known, (*self.batch_shape, len(patterns)))
        known = known.reshape(*self.batch_shape, *[1] * (values.ndim - known.ndim), -1)
        return tl.where(known, values, float("nan"))

    def _power(self, response: Array) -> Array:
        """Return the (..., K) powers, in watts and double precision, of :meth:`_response`."""
        raise NotImplementedError

    @on_input_device
    def predict_dbm(self, patterns: Array) -> Array:
        """Return the (..., K) received powers in dBm for (K, N) patterns, coded as in the capture.

        For complex samples it is the mean over the antenna pairs and the measured subcarriers, with
        the squared modulus of a channel taken as watts. A pattern that the fitted ones do not
        determine gives NaN, with a warning.
        """
        S = self._admit(patterns)
        dbm = ops.decibels(self._power(self._response(S))) + DBM_OF_A_WATT
        return self._where_known(ops.cast(dbm, self.held_out_error.dtype), S)

    def _verdict_lines(self) -> Iterator[Line]:
        converged = to_numpy(self.converged)
        yield "Fit", f"{converged.sum()} of {converged.size} converged"
        yield from failures(self)
        if self.blind is not None and len(fixed := np.flatnonzero(to_numpy(self.groups) < 0)):
            yield (
                "Never switched",
                f"element {listing(fixed)}, which cannot be told from a direct path; a setting "
                "leaves it as it is",
            )
