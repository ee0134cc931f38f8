"""What a closed-loop estimate holds, and how it prints."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorly as tl

from .._checks import warn_caller
from .._results import (
    Line,
    decibels,
    failures,
    layout,
    model_line,
    name_blocks,
    plot_fit,
    sizes_line,
    snr_text,
    typical,
)
from .._status import Status, Wording, failures_muted, in_words
from ..backend import (
    Array,
    ArrayLike,
    MemoryBudgetError,
    ResultArray,
    on_input_device,
    ops,
    to_numpy,
)
from ..link import Batched, Channels, Protocol, admit_channels, admit_time, links_of, signals_of
from ..tenalg import flatten, put, split_batch, take, tree_map
from .between_subcarriers import estimate_at, estimated_profiles
from .bound import Cases, expected_errors
from .error_energy import LinkErrors, from_carried
from .motion import moved, times_or_indices, warn_of_guess
from .tracking.state import TrackState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FADED_SHARE = 0.1
_BARELY_ESTIMATED = 0.1  # With a larger NMSE, a beam to that antenna loses a tenth of its power.
_MOST_PRINTED = 32  # Problems of a batch that printing bounds. Each costs about an estimate.
_UNCHECKED = (
    "the solver stopped, but the fit was not checked: nothing in these data shows the noise"
)
_PREDICTS = "in each direction, the fit predicts blocks that it has not seen"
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
        After short training it is the uplink's, and includes what the prior cannot predict.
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
        (M, T, K, P). Like the last three and all that follow, it is ``None`` if a file lacks it.
    block_misfit : array, shape (..., K)
        Each block's residual, over that of the mean block.
    band_errors : array of shape (..., 2, 4 + L), or None
        The error bars of a fit with a prior, across a band, the surface or time, which
        :func:`expected_nmse` names. Zeros for a problem that stands still while others move.
    surface_shape : (rows, columns) or None
        As it was given to :func:`estimate`.
    protocol : Protocol or None
        The one that was used, from which the expected errors follow.
    times : float64 array of shape (K,), or None
        Of each block, in seconds, if they were given.
    tracking : optional
        The state from which :func:`track` goes on; ``None`` after a full training.
    has_motion : bool array
        Whether G and D move in the model. ``channels`` and the error bars are then those of the
        last block, and :meth:`at_time` gives the channels at other times.
    doppler, path_amplitudes : arrays of shapes (..., J) and (..., 2, J, L, N + M), or None
        The spectral lines that :meth:`at_time` sums: their shifts in Hz, or without ``times`` in
        cycles for each block, and their shares of ``[G, D.T]`` at the last block, downlink first.
        They are a fixed grid, and no physical paths.
    """

    channels: Channels
    converged: ResultArray
    status: ResultArray
    n_iter: ResultArray
    n_starts: ResultArray
    misfit: ResultArray
    noise_variance: tuple[ResultArray, ResultArray]
    snr_db: tuple[ResultArray, ResultArray]
    gain_error_db: ResultArray
    method: str
    has_direct: ResultArray = None
    has_block_phase: ResultArray = None
    block_phase: ResultArray = None
    valid_blocks: ResultArray = None
    corrupt_blocks: ResultArray = None
    has_known_H: bool = False
    calibrated: bool = False
    error_bar: ResultArray = None
    pilot_power: ResultArray = None
    echo_power: ResultArray = None
    capture_shape: tuple[int, ...] | None = None
    block_misfit: ResultArray = None
    band_errors: ResultArray = None
    surface_shape: tuple[int, int] | None = None
    protocol: Protocol | None = None
    times: ResultArray = None
    tracking: TrackState | None = None
    has_motion: ResultArray = None
    doppler: ResultArray = None
    path_amplitudes: ResultArray = None

    _shared = ("capture_shape", "surface_shape", "protocol", "times")

    def __post_init__(self) -> None:
        defaults = {
            "has_direct": self.channels.has_direct,
            "has_block_phase": False,
            "has_motion": False,
        }
        for name, flag in defaults.items():
            if getattr(self, name) is None:
                flags = ops.zeros(self.channels.link_shape, self.channels.H_d, "bool") | flag
                object.__setattr__(self, name, flags)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return self.channels.link_shape

    @property
    def _used_shape(self) -> bool:
        """Whether this is from short training."""
        carries_errors = self.band_errors is not None and self.surface_shape is not None
        return carries_errors and self.channels.frequencies is None and self.doppler is None

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        status = to_numpy(self.status)
        reasons = in_words(self.status.reshape(-1), Wording.CLOSED_LOOP)
        reasons[(status.ravel() == 0) & np.isnan(to_numpy(self.misfit).ravel())] = _UNCHECKED
        if self._used_shape:
            reasons[status.ravel() == 0] = _PREDICTS
        if self.corrupt_blocks is not None:
            name_blocks(reasons, self.corrupt_blocks)
        if swaps := _equal_axes(self.capture_shape or ()):
            misfit = np.isin(status.ravel(), _COULD_BE_SWAPPED_AXES)
            reasons[misfit] += f"; the axes {swaps} of received have equal lengths, so check that "
            reasons[misfit] += "they are not swapped"
        return reasons.reshape(status.shape)[()]

    @property
    def training_power(self) -> tuple[ResultArray, ResultArray]:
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
    def _is_sounded(self) -> bool:
        """Whether a sounding has resolved the terminal's antennas, in every problem."""
        return self.calibrated and not (to_numpy(self.status) == Status.UNCALIBRATED).any()

    @property
    def ambiguities(self) -> tuple[str, str]:
        """What the data leave open, in words. For a batch, the worst case of its problems."""
        what = "a phase" if self.gains_resolved else "a complex gain"
        if self._is_sounded:
            what = "nothing"
        each = " and subcarrier" * (self.channels.frequencies is not None)
        return (
            f"a complex scale for each RIS element{each}, between H and G of each link",
            f"{what} for each UT antenna{each}, between G_d and G_u",
        )

    @on_input_device
    def at(self, frequencies: ArrayLike) -> Channels:
        """Return a wideband estimate's channels at other frequencies within its band.

        Each terminal antenna's cascade is interpolated. Until :func:`calibrate` shows time zero,
        the first path is taken to be the one after the longest gap in delay, and there is a warning
        if it could as well be another.
        """
        return estimate_at(self.channels, frequencies, self._is_sounded)

    @on_input_device
    def at_time(self, time: float) -> Channels:
        """Return the channels at a time within the capture, or shortly after it.

        The time is on the scale of ``times``. Without those, block ``k`` is at time ``k``. The
        ``block_phase`` is no part of the channels. There is a warning where the answer is a guess:
        further from the blocks than a quarter of the capture, less for fast motion, or if the
        motion could not be followed.

        See Also
        --------
        estimate, track

        Examples
        --------
        >>> walk, times = tr.rayleigh_channels(speed=1.5, random_state=0), np.linspace(0, 0.005, 64)
        >>> result = tr.estimate(tr.simulate(walk, tr.design_protocol(), 20, 0, times=times))
        >>> bool(tr.nmse(walk.at_time(0.001), result.at_time(0.001))["cascade_d"] < 0.003)
        True
        """
        time = admit_time(time)
        if bool((self.status == int(Status.MOTION)).any()):
            warn_caller("These channels are a guess, since the fit did not follow their motion.")
        if self.times is None and self.capture_shape is None:  # An old file, so it stands still.
            return self.channels
        if self.times is None:
            times, unit = times_or_indices(None, (self.capture_shape or ())[2]), "blocks"
        else:
            times, unit = to_numpy(self.times), "s"
        warn_of_guess(time, times, self.doppler, unit, is_tracked=self.tracking is not None)
        if self.doppler is None:
            return self.channels
        return moved(self.channels, self.doppler, self.path_amplitudes, time - float(times[-1]))

    @on_input_device
    def delay_profiles(self) -> dict[str, ResultArray]:
        """Return a wideband estimate's :meth:`Channels.delay_profiles`.

        A delay can pass from one matrix to another, so each is counted from its own first path.
        Elements whose delays passed differently blur it a little.
        """
        return estimated_profiles(self.channels)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw what shows a testbed's faults, for one link. This needs the ``plot`` extra.

        The panels are each block's residual and phase, each element's strength, and for a band
        the delay profiles. ``figure`` is as in :meth:`Study.plot`.
        """
        cascades = {"Downlink": self.channels.cascade_d, "Uplink": self.channels.cascade_u}
        return plot_fit(self, cascades, self.channels.frequencies, figure)

    def __str__(self) -> str:
        return summary(self)

    __repr__ = __str__


@on_input_device
def link_errors(
    result: Estimate, protocol: Protocol | None = None, problems: Array | None = None
) -> tuple[LinkErrors, LinkErrors]:
    """Return the downlink's and the uplink's expected errors: those carried, or else the bound.

    With ``problems``, indices into the flattened batch, only those are returned.
    """
    chosen = slice(None) if problems is None else problems
    protocol = result.protocol if protocol is None else protocol

    def bound(where: Array | slice) -> tuple[LinkErrors, LinkErrors]:
        if protocol is None or result.channels.frequencies is not None:
            raise ValueError("expected_nmse needs the protocol, which this estimate does not hold.")
        cases = take(take(_cases(result, protocol), chosen), where)
        return expected_errors(protocol, cases, result.has_known_H)

    if result.band_errors is None:
        errors = bound(slice(None))
    else:
        carried = result.band_errors.reshape(-1, *result.band_errors.shape[-2:])[chosen]
        errors, still = from_carried(carried), ~result.has_motion.reshape(-1)[chosen]
        if _is_mixed(result) and bool(still.any()):
            errors = put(errors, still, bound(still))
    return split_batch(errors, result.batch_shape) if problems is None else errors


def _is_mixed(result: Estimate) -> bool:
    """Whether only the problems that move carry their errors, and some do not move."""
    fits_motion = result.doppler is not None and result.tracking is None
    return fits_motion and not bool(result.has_motion.all())


def _cases(result: Estimate, protocol: Protocol) -> Cases:
    """Return an estimate as the truth of a bound. Invalid data have a noise variance of NaN."""
    links, valid = admit_channels(result.channels, protocol, "result.channels"), result.valid_blocks
    signals_of(protocol, links[0].H)
    if valid is not None and valid.shape[-1] != protocol.n_blocks:
        raise ValueError(
            f"The estimate is from K = {valid.shape[-1]} blocks, but the protocol has "
            f"{protocol.n_blocks}."
        )
    invalid = result.status == int(Status.INVALID_DATA)
    down, up = (tl.where(invalid, float("nan"), x).reshape(-1) for x in result.noise_variance)
    return Cases(
        links,
        (down, up),
        None if valid is None or bool(valid.all()) else valid.reshape(-1, protocol.n_blocks),
        result.has_direct.reshape(-1),
        result.has_block_phase.reshape(-1),
    )


def _rough_error(result: Estimate, converged: Any) -> str:
    """Word the verdict's error bar, which is a quarter of both directions' errors together."""
    if result.error_bar is None:
        return "unknown; expected_nmse(result, protocol) gives it"
    both = decibels(4 * typical(to_numpy(result.error_bar).ravel()[converged]))
    return f"roughly {both}, downlink plus uplink; see expected_nmse for each"


def _expected_error(result: Estimate) -> Iterator[Line]:
    """Word the expected errors of the problems that converged. Only printing pays for them."""
    label, converged = "Expected NMSE", np.flatnonzero(to_numpy(result.converged))
    if not len(converged):
        yield label, "unknown, since no fit converged"
        return
    is_carried = result.band_errors is not None and not _is_mixed(result)
    stride = 1 if is_carried else -(-len(converged) // _MOST_PRINTED)
    shown = converged[::stride]
    try:
        with failures_muted():
            down, up = tree_map(to_numpy, link_errors(result, problems=shown.tolist()))
    except (ValueError, MemoryBudgetError):  # No protocol, no room, or another backend is active.
        yield label, _rough_error(result, converged)
        return
    text = f"downlink {decibels(typical(down.cascade))}, uplink {decibels(typical(up.cascade))}"
    if len(shown) > 1:
        text += " (median)" if stride == 1 else f" (median of {len(shown)} problems)"
    if result.doppler is not None:
        text += ", at the last block"
    if result.method != "ml":
        text += f"; this is the bound, which {result.method} does not reach"
    yield label, text
    worse = np.maximum(to_numpy(down.by_antenna), to_numpy(up.by_antenna))
    for antenna in np.flatnonzero((worse > _BARELY_ESTIMATED).any(0)):
        errors = worse[:, antenna]
        where = f" in {(errors > _BARELY_ESTIMATED).sum()} problems" if len(shown) > 1 else ""
        name = f"UT antenna {antenna} (counted from 0)"
        yield "", f"{name} is barely estimated{where}: {decibels(errors.max())}"


def _misfit(result: Estimate) -> str:
    ratio = typical(result.misfit)
    if np.isnan(ratio):
        return "the fit was not checked, since nothing in the data shows the noise"
    return f"residual over noise {ratio:.3g}" if ratio else "the residual is rounding error"


def summary(result: Estimate, _: object = None) -> str:
    """Describe a closed-loop estimate."""
    converged, channels = to_numpy(result.converged), result.channels
    total, median = converged.size, " (median)" if converged.size > 1 else ""
    (M, N), L = channels.H_d.shape[-2:], channels.G_d.shape[-2]
    sizes = {"M": M, "L": L, "N": N} | dict(zip("MTKP", result.capture_shape or (), strict=False))
    if channels.frequencies is not None:
        sizes["F"] = len(channels.frequencies)
    given = ["a known H"] if result.has_known_H else []
    if result.tracking is not None:
        given = ["G tracked from frame to frame"]
    elif (moving := to_numpy(result.has_motion)).any():
        given.append("a terminal that moves" + f" (in {moving.sum()})" * (not moving.all()))
    if result._used_shape and result.surface_shape is not None:
        given.append("the angular spectrum of {} x {} elements".format(*result.surface_shape))
    check = "judged by held-out blocks" if result._used_shape else _misfit(result) + median
    fit = f"{converged.sum()} of {total} converged with {result.method}; {check}"
    down, up = map(snr_text, result.snr_db)
    by_element, by_antenna = result.ambiguities
    return layout(
        [
            sizes_line(sizes, total),
            ("SNR", f"downlink {down}, uplink {up}{median}"),
            model_line(result, *given),
            ("Fit", fit),
            *failures(result),
            *_expected_error(result),
            ("Ambiguities", by_element),
            ("", by_antenna),
        ]
    )
