"""What an estimate holds."""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._status import Status, in_words
from ..backend import Array, ops, to_numpy
from ..link import Batched, Channels, links_of
from ..tenalg import flatten, tree_map
from ._plots import plot_estimate
from ._summary import name_blocks, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The solver's reasons in the words of radio, with the remedy.
_ANCHOR = "; more blocks help, and design_protocol(patterns='anchored') needs no search"
_REASONS = {
    Status.UNDETERMINED: Status.UNDETERMINED.reason + _ANCHOR,
    Status.UNVERIFIABLE: Status.UNVERIFIABLE.reason + _ANCHOR,
    Status.INSEPARABLE_OFFSET: "the data show a direct path that these patterns cannot separate "
    "from the surface; measure again with design_protocol(direct=True)",
    Status.AMBIGUOUS_PHASES: "the phase drifts between blocks, and with these patterns that lets "
    "elements trade places; measure again with design_protocol's default patterns",
    Status.CORRUPT_BLOCKS: "a few blocks are corrupt, and the others fit; mark them in "
    "valid_blocks",
    Status.FIXED_FACTOR_MISFIT: "known_H no longer fits the data, or there are too few blocks for "
    "a direct path or drift; estimate H again, from more blocks",
    Status.PATTERN_ERRORS: "several starts agree on a near fit, so the link departs a little from "
    "the stated protocol; the data do not show whether by phase errors of the elements, a wrong "
    "code or something else",
    Status.PATTERN_DISTORTION: "the elements' response is not linear in the stated patterns, as "
    "when their amplitude depends on the phase; state the measured response, or use one-bit "
    "patterns",
    Status.OMITTED_OFFSET: "the data show a direct path that the model lacks; use direct=True, "
    "with enough blocks for it",
    Status.OMITTED_PHASES: "the phase drifts between blocks, which the model lacks; use "
    "block_phase=True, with enough blocks for it",
    Status.UNCALIBRATED: "the sounding cannot determine the gain of every antenna: it is too weak, "
    "or does not fit the estimate, as when its pilots or surface are not the stated ones",
}
_FADED_SHARE = 0.1
_UNCHECKED = (
    "the solver stopped, but the fit was not checked: nothing in these data shows the noise"
)
_COULD_BE_SWAPPED_AXES = (
    Status.POOR_FIT,
    Status.WEAK_SIGNAL,
    Status.MODEL_MISMATCH,
    Status.NOISE_ABOVE_STATED,
    Status.FIXED_FACTOR_MISFIT,
    Status.PATTERN_ERRORS,
    Status.PATTERN_DISTORTION,
)


def _equal_axes(shape: tuple[int, ...]) -> str:
    """Name the pairs of a capture's axes that its shape cannot tell apart."""
    pairs = itertools.combinations(zip("MTKP", shape, strict=False), 2)
    return ", ".join(f"{a} and {b}" for (a, m), (b, n) in pairs if m == n > 1)


def describe(status: Status) -> str:
    return _REASONS.get(status, status.reason)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Batched):
    """The channels that :func:`estimate` found, and how far to trust them.

    Printing it gives a summary. Each array has one entry for each link; with subcarriers,
    ``channels``, ``gain_error_db`` and ``echo_power`` have their axis too.

    Attributes
    ----------
    channels : Channels
        In the data's physical scale, up to :attr:`ambiguities`. A problem that failed holds
        its best attempt, and one with invalid data holds zeros.
    converged : bool array
        Whether the solver stopped at a fit that is as good as the noise allows.
    status : int array
        The reason, as a :class:`Status`.
    n_iter, n_starts : int arrays
        Iterations over all starts, and the starts that were tried.
    misfit : array
        The residual over what noise explains; about 1 for a right fit, and 0 for an exact one.
        It is NaN where nothing shows the noise, as with M = T = 1, so the fit was not checked.
    noise_variance : pair of float64 arrays
        Estimates for the downlink and the uplink. The downlink's is in the scale of
        ``channels``, so it is physical only where the gains are resolved.
    snr_db : pair of arrays
        Estimates for the downlink and the uplink, as :func:`simulate` defines them.
    gain_error_db : array, shape (..., L)
        The standard error of each terminal antenna's gain; infinite where it is unresolved.
    method : str
    has_direct, has_block_phase : bool arrays
        Whether the model has a direct path, and a phase for each block. If only some problems
        of a batch have a direct path, that of the others is zero.
    block_phase : array, shape (..., K)
        In radians, from the first block that was used. Zero where none was estimated.
    valid_blocks : bool array, shape (..., K)
        The blocks that were used.
    corrupt_blocks : bool array, shape (..., K)
        Those that nobody marked as lost, but that had to be left out. With ``block_phase`` and
        ``valid_blocks``, it is ``None`` in an estimate from a file of format 1.
    has_known_H : bool
        Whether H was given.
    calibrated : bool
        Whether :func:`calibrate` has removed the ambiguity of each terminal antenna.
    error_bar : array
        The relative variance that the verdict found, over both directions together.
        :func:`expected_nmse` gives each channel's.
    pilot_power, echo_power : float64 arrays of shapes (...) and (..., L)
        What the base station, and each terminal antenna, transmitted in the mean slot of the
        training. The second is in the scale of ``channels``, as the downlink's noise is.
    capture_shape : tuple of int
        (M, T, K, P). Like the last three and the next, it is ``None`` in a file that lacks it.
    block_misfit : array, shape (..., K)
        Each block's residual, over that of the mean block.
    band_errors : array of shape (..., 2, 4 + L), or None
        The error bars of a wideband fit, which :func:`expected_nmse` names.
    """

    channels: Channels
    converged: Array
    status: Array
    n_iter: Array
    n_starts: Array
    misfit: Array
    noise_variance: tuple[Array, Array]
    snr_db: tuple[Array, Array]
    gain_error_db: Array
    method: str
    has_direct: Array = None
    has_block_phase: Array = None
    block_phase: Array = None
    valid_blocks: Array = None
    corrupt_blocks: Array = None
    has_known_H: bool = False
    calibrated: bool = False
    error_bar: Array = None
    pilot_power: Array = None
    echo_power: Array = None
    capture_shape: tuple[int, ...] | None = None
    block_misfit: Array = None
    band_errors: Array = None

    _shared = ("capture_shape",)

    def __post_init__(self) -> None:
        for name, flag in (("has_direct", self.channels.has_direct), ("has_block_phase", False)):
            if getattr(self, name) is None:
                flags = ops.zeros(self.channels.link_shape, self.channels.H_d, "bool") | flag
                object.__setattr__(self, name, flags)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return self.channels.link_shape

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        status = to_numpy(self.status)
        reasons = in_words(self.status.reshape(-1), describe)
        reasons[(status.ravel() == 0) & np.isnan(to_numpy(self.misfit).ravel())] = _UNCHECKED
        if self.corrupt_blocks is not None:
            name_blocks(reasons, self.corrupt_blocks)
        if swaps := _equal_axes(self.capture_shape or ()):
            misfit = np.isin(status.ravel(), _COULD_BE_SWAPPED_AXES)
            reasons[misfit] += f"; the axes {swaps} of received have equal lengths, so check that "
            reasons[misfit] += "they are not swapped"
        return reasons.reshape(status.shape)[()]

    @property
    def training_power(self) -> tuple[Array, Array]:
        """What the base station and the terminal transmitted in training, over all antennas."""
        if self.echo_power is not None:
            return self.pilot_power, self.echo_power.sum(-1).reshape(*self.batch_shape, -1).mean(-1)
        # Without them, each follows from its SNR, for patterns that are like random phases.
        powers = []
        for link, noise, snr_db in zip(
            links_of(self.channels), self.noise_variance, self.snr_db, strict=True
        ):
            H, G, D = tree_map(ops.to_double, link)
            gain = (ops.abs2(H).mean(-2) * ops.abs2(G).mean(-2)).sum(-1)
            gain = gain if D is None else gain + flatten(ops.abs2(D), 2).mean(-1)
            with ops.quiet():
                powers.append(ops.where_finite(noise * 10 ** (ops.to_double(snr_db) / 10) / gain))
        return powers[0], powers[1]

    @property
    def gains_resolved(self) -> bool:
        """Whether the gain of every terminal antenna is physical, in every problem."""
        resolved = np.isfinite(to_numpy(self.gain_error_db))
        if self.channels.frequencies is not None:  # A few subcarriers may be in a fade.
            resolved = resolved.mean(-2) > 1 - _FADED_SHARE
        return bool(resolved.all())

    @property
    def ambiguities(self) -> tuple[str, str]:
        """What the data leave open, in words. For a batch, the worst case of its problems."""
        what = "a phase" if self.gains_resolved else "a complex gain"
        if self.calibrated and not (to_numpy(self.status) == Status.UNCALIBRATED).any():
            what = "nothing"
        each = " and subcarrier" * (self.channels.frequencies is not None)
        return (
            f"a complex scale for each RIS element{each}, between H and G of each link",
            f"{what} for each UT antenna{each}, between G_d and G_u",
        )

    def at(self, frequencies: Array) -> Channels:
        """Return a wideband estimate's channels at other frequencies within its band."""
        return self.channels.at(frequencies)

    def delay_profiles(self) -> dict[str, Array]:
        """Return a wideband estimate's :meth:`Channels.delay_profiles`."""
        return self.channels.delay_profiles()

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw what shows a testbed's faults, for one link. This needs the ``plot`` extra.

        The panels are each block's residual and phase, each element's strength, and for a band
        the delay profiles. ``figure`` is as in :meth:`Study.plot`.
        """
        return plot_estimate(self, figure)

    def __str__(self) -> str:
        return summary(self)

    __repr__ = __str__
