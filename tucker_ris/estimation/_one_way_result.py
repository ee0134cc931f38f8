"""What a one-way estimate holds."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorly as tl

from .._status import Status, in_words
from ..backend import Array, check_array, on_input_device, ops, to_numpy
from ..link import Batched, admit_frequencies, delay_profile, interpolate
from ..tenalg import expand
from ._plots import plot_one_way
from ._summary import name_blocks, one_way_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A pattern whose part outside the fitted ones is smaller, in energy, is taken to lie among them.
_OUTSIDE = 1e-8
_REASONS = {
    Status.POOR_FIT: "the residual is far above the noise, and the model predicts little: check "
    "the order and the coding of the patterns",
    Status.WEAK_SIGNAL: "the patterns explain little more than noise would: a very low SNR, the "
    "wrong patterns, or a phase for each block that one antenna and one subcarrier cannot show",
    Status.UNDETERMINED: "many different solutions fit these data equally well; use more blocks",
    Status.UNVERIFIABLE: "too few starts agree on this fit; use more blocks than elements",
    Status.INSEPARABLE_OFFSET: "the data show a direct path that these patterns cannot separate "
    "from the surface; switch every element, and use more blocks than elements",
    Status.AMBIGUOUS_PHASES: "the phase drifts between blocks, and with these patterns that "
    "lets elements trade places; measure again with random patterns",
    Status.CORRUPT_BLOCKS: "a few blocks are corrupt, and the others fit; mark them in "
    "valid_blocks",
    Status.OMITTED_OFFSET: "the data show a direct path that the model lacks; use direct=True",
    Status.OMITTED_PHASES: "the phase drifts between blocks, which the model lacks; use "
    "block_phase=True, with several antennas or subcarriers",
    Status.INCOMPLETE_PATTERNS: "the patterns do not determine every element, as when they are "
    "too few or switch elements in groups; only patterns that are combinations of them can be "
    "predicted",
}
_MISFIT = "the best linear fit; its residual is above the noise, so the surface is not quite linear"
_UNKNOWN = (
    "the best linear fit; nothing in these data tells whether its residual is noise or misfit"
)
_UNCHECKED = "the fit was not checked: it takes up every sample, and nothing shows the noise"


def describe(status: Status) -> str:
    return _REASONS.get(status, status.reason)


@dataclass(frozen=True, eq=False, repr=False)
class OneWayEstimate(Batched):
    """The channel that :func:`estimate_one_way` found, and how far to trust it.

    Printing it gives a summary. Each array has one entry for each link; with subcarriers,
    ``cascade`` and ``direct`` have their axis too.

    Attributes
    ----------
    cascade : array, shape (..., R, S, N)
        What each element adds to the channel matrix for each unit of its pattern's value.
    direct : array of shape (..., R, S), or None
        The channel for a pattern of zeros. With two states coded by any two numbers, it also holds
        what both states reflect alike.
    status : int array
        As a :class:`Status`. A surface that is not quite linear still converges.
    held_out_error : array
        The power of the prediction error on patterns that were not fitted, noise included, over
        the power by which the data vary between patterns. NaN if no block is left over.
    misfit : array
        The residual over the noise alone: about 1 if it is noise. NaN if nothing shows the noise.
    nonlinear : bool array
        Whether ``misfit`` is above 1 by more than chance.
    noise_variance : float64 array
        That of the residual, for each received sample.
    expected_errors : array, shape (..., 2)
        The error bars of ``cascade`` and ``direct``, which :func:`expected_nmse` names.
    has_direct, has_block_phase, block_phase, valid_blocks, corrupt_blocks, block_misfit, n_iter
        As in :class:`Estimate`.
    rank_one : bool array
        Whether each element's R x S matrix was fitted as the product of two vectors. It is not with
        one antenna at an end, or if the data refute that.
    pilot_power : float64 array
        What was transmitted in the mean slot.
    frequencies : array of shape (F,), "unknown" or None
    levels : array or None
        The values that the patterns took, in their own type, if they were few.
    groups : int array, shape (N,)
        For each element the first that had the same patterns, or -1 if it was never switched.
    first_pattern : array, shape (N,)
    blind : array of shape (..., N + 1, N + 1), or None
        Only patterns ``s`` with ``[s, 1] @ blind = 0`` can be predicted; all, if it is ``None``.
    """

    cascade: Array
    direct: Array | None
    status: Array
    held_out_error: Array
    misfit: Array
    nonlinear: Array
    noise_variance: Array
    expected_errors: Array
    has_direct: Array
    has_block_phase: Array
    block_phase: Array
    valid_blocks: Array
    corrupt_blocks: Array
    block_misfit: Array
    n_iter: Array
    rank_one: Array
    pilot_power: Array
    groups: Array
    first_pattern: Array
    frequencies: Any = None
    levels: Array | None = None
    blind: Array | None = None

    _shared = ("frequencies", "levels", "groups", "first_pattern")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return tuple(self.status.shape)

    @property
    def converged(self) -> Array:
        """Whether this is the best fit of a model that the data neither refute nor leave open."""
        return self.status == 0

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        status = to_numpy(self.status).ravel()
        reasons = in_words(self.status.reshape(-1), describe)
        for words, where in (
            (_UNKNOWN, np.isnan(to_numpy(self.misfit))),
            (_UNCHECKED, np.isnan(to_numpy(self.noise_variance))),
            (_MISFIT, to_numpy(self.nonlinear)),
        ):
            reasons[(status == 0) & where.ravel()] = words
        name_blocks(reasons, self.corrupt_blocks)
        return reasons.reshape(self.batch_shape)[()]

    def can_predict(self, patterns: Array) -> Array:
        """Return (..., K) flags: whether the fitted patterns determine these (..., K, N) ones."""
        patterns = check_array("patterns", patterns, like=ops.to_double(self.held_out_error))
        if self.blind is None:
            return ops.isfinite(patterns[..., 0])
        rows = ops.to_complex(tl.concatenate([patterns, 0 * patterns[..., :1] + 1], axis=-1))
        blind = ops.to_double(self.blind)
        largest = expand(ops.amax(ops.energy(blind)), 1)
        return ops.energy(rows @ blind) <= _OUTSIDE * largest * ops.energy(rows)

    @on_input_device
    def predict(self, patterns: Array) -> Array:
        """Return the (..., R, S, K) channel matrices for (K, N) patterns, coded as in the capture.

        A pattern that the fitted ones do not determine gives NaN, with a warning.
        """
        S, N = (
            check_array("patterns", patterns, like=ops.to_double(self.held_out_error)),
            self.cascade.shape[-1],
        )
        if S.ndim != 2 or S.shape[1] != N:
            raise ValueError(f"patterns must have shape (K, N) with N = {N}, got {tuple(S.shape)}.")
        channel = self.cascade @ ops.cast(ops.to_complex(S), self.cascade.dtype).T
        channel = channel if self.direct is None else channel + self.direct[..., None]
        if bool((known := self.can_predict(S)).all()):
            return channel
        warnings.warn(
            f"{int((~known).sum())} predictions are NaN: the fitted patterns do not determine "
            "them.",
            stacklevel=3,
        )
        known = known.reshape(*self.batch_shape, *[1] * (channel.ndim - known.ndim), -1)
        return tl.where(known, channel, float("nan"))

    def _band(self) -> Array:
        if not hasattr(self.frequencies, "shape"):
            raise ValueError("This needs an estimate that was given its frequencies, in Hz.")
        return self.frequencies

    @on_input_device
    def at(self, frequencies: Array) -> "OneWayEstimate":
        """Return a wideband estimate at other frequencies within its band."""
        band, D = self._band(), self.direct
        cascade = interpolate("cascade", self.cascade, 3, band, frequencies)
        return replace(
            self,
            cascade=cascade,
            direct=None if D is None else interpolate("direct", D, 2, band, frequencies),
            frequencies=admit_frequencies(frequencies, tuple(cascade.shape[:-3]), cascade),
        )

    @on_input_device
    def delay_profiles(self) -> dict[str, Array]:
        """Return ``"delays"`` in seconds, and the powers of ``"cascade"`` and ``"direct"``."""
        delays, power = delay_profile(self.cascade, 3, self._band())
        direct = (
            {}
            if self.direct is None
            else {"direct": delay_profile(self.direct, 2, self._band())[1]}
        )
        return {"delays": delays, "cascade": power} | direct

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw what :meth:`Estimate.plot` does, for one link. This needs the ``plot`` extra."""
        return plot_one_way(self, figure)

    def __str__(self) -> str:
        return one_way_summary(self)

    __repr__ = __str__
