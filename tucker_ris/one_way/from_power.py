"""The front door for logs of received power: check them, fit, and report."""

import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from .._checks import warn_caller
from .._status import Status, Wording, warn_unconverged
from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    check_memory,
    generator,
    on_input_device,
    ops,
    threads_for,
)
from ..link import PowerCapture, admit_patterns
from ..tenalg import expand, map_chunks, split_batch
from .channel.repeats import Repeats
from .inputs import admit_surface_shape, coding_of
from .power.changes import find_weak_change
from .power.choice import PowerBench, TestedFit, fit_best_model
from .power.front_search import front_bytes
from .power.fronts import FoundFronts
from .power.ridge import ridge_bytes
from .power.verdict import PowerVerdict, judge_powers
from .power_result import PowerEstimate
from .shared_result import DBM_OF_A_WATT
from .verdict.in_time import HeldOutBlocks, History, Timeline, follow_bench

# Loggers write these for a lost reading. One counts as lost if it is this far from all others.
_MARKS, _FAR_FROM_THE_OTHERS_DB = (0, -127, -128), 10.0
# Powers have a long tail above their mean, and their decibels one below it.
_SKEW_OF_POWERS = 0.7
_POORLY_PREDICTED = 0.5  # With the wrong sign, the deepest fades rule the amplitudes' variance.
_CONVERT = (
    "Convert milliwatts with 10 * log10(power), and watts with 10 * log10(power) + 30; in a log, "
    "name the column power_mW or power_W."
)


def _used(dbm: Array) -> Array:
    """Return (B, K) flags of the readings that were not lost."""
    used = ops.isfinite(dbm)
    for mark in _MARKS:
        others = used & (dbm != mark)
        nearest = -ops.amax(tl.where(others, -abs(dbm - mark), -math.inf))
        used = tl.where(
            (others.any(-1) & (nearest > _FAR_FROM_THE_OTHERS_DB))[:, None], others, used
        )
    return used


def _are_positive(dbm: Array, used: Array) -> Array:
    x = tl.where(used, dbm, 0.0)
    return (x >= 0).all(-1) & (x > 0).any(-1)


def _refuse_linear_units(dbm: Array, used: Array) -> None:
    if bool((_are_positive(dbm, used) & (ops.amax(tl.where(used, dbm, 0.0)) < 1)).any()):
        raise ValueError(
            f"The powers lie between 0 and 1, so they look like milliwatts or watts. {_CONVERT}"
        )


def _warn_of_units(dbm: Array, used: Array, held_out_error: Array) -> None:
    """Warn of readings that are all positive, and are spread or predicted unlike dBm."""
    x, count = tl.where(used, dbm, 0.0), ops.at_least(used.sum(-1), 1)
    deviation = (x - (x.sum(-1) / count)[:, None]) * used
    second, third = ((deviation**n).sum(-1) / count for n in (2, 3))
    unlike_dbm = (third > _SKEW_OF_POWERS * second**1.5) | (held_out_error > _POORLY_PREDICTED)
    if bool((_are_positive(dbm, used) & unlike_dbm).any()):
        warn_caller(
            "The powers are all positive, and behave like milliwatts, or like a loss or dBm "
            f"without their minus sign, which you must negate. {_CONVERT}"
        )


def _capture_of(power_dbm: ArrayLike | PowerCapture, patterns: ArrayLike | None) -> PowerCapture:
    if isinstance(power_dbm, PowerCapture):
        return power_dbm if patterns is None else PowerCapture(power_dbm.power_dbm, patterns)
    if patterns is None:
        raise ValueError(
            "estimate_from_power needs a PowerCapture, or the powers and their patterns."
        )
    return PowerCapture(power_dbm, patterns)


class _PowerSolution(NamedTuple):
    """What is reported of a batch of links, in the units of their amplitudes."""

    tested: TestedFit
    verdict: PowerVerdict
    fronts: FoundFronts | None
    free_columns: Array | None


def _fit_still(
    bench: PowerBench, timeline: Timeline, amplitudes: Array, used: Array, drift: Array
) -> tuple[_PowerSolution, HeldOutBlocks]:
    """Fit the readings as they would have been without a drift of the gain."""
    chosen = fit_best_model(bench, amplitudes / abs(drift), used)
    verdict, predicted = judge_powers(bench, chosen), chosen.tested.fit.held_out
    errors, weights = chosen.readings.amplitudes - predicted, ops.cast(used, predicted.dtype)
    blocks = HeldOutBlocks(errors[..., None], predicted[..., None], weights, verdict.status)
    return (
        _PowerSolution(chosen.tested, verdict, chosen.fronts, chosen.free_columns),
        blocks._replace(change_block=find_weak_change(bench, timeline, chosen, blocks)),
    )


def _result(
    capture: PowerCapture,
    shape: tuple[int, int] | None,
    hides_drift: bool,
    solution: _PowerSolution,
    history: History,
    amplitudes: Array,
    unit: Array,
) -> PowerEstimate:
    """Report in the caller's batch shape and precision. ``unit`` is in root watts, or zero."""
    (fit, error, _), verdict, fronts, free = solution
    usable, gain = unit > 0, abs(history.drift)
    used = history.used & usable[:, None]

    def shaped(x: Array) -> Array:
        return split_batch(x, capture.batch_shape)

    def as_given(x: Array) -> Array:
        return shaped(ops.to_precision(x, single=ops.is_single(capture.power_dbm)))

    def in_root_watts(x: Array) -> Array:
        return as_given(x * expand(unit, x.ndim - 1))

    def in_watts(x: Array) -> Array:
        return tl.where(used, (x * unit[:, None]) ** 2, math.nan)

    rows, measured = fit.columns.swapaxes(2, 3), in_watts(amplitudes / gain)
    return PowerEstimate(
        cascade=in_root_watts(rows[:, -1, :, :-1]),
        direct=in_root_watts(rows[:, -1, :, -1]),
        status=shaped(tl.where(usable, history.status, int(Status.INVALID_DATA))),
        held_out_error=as_given(tl.where(usable, error, math.nan)),
        valid_blocks=shaped(used),
        corrupt_blocks=shaped(history.disturbed),
        slip_block=shaped(verdict.slip_block),
        mean_power=shaped(ops.where_finite(measured).sum(-1) / ops.at_least(used.sum(-1), 1)),
        measured_power=shaped(measured),
        held_out_power=shaped(in_watts(fit.held_out)),
        n_iter=shaped(fit.n_iter),
        **coding_of(ops.detach(capture.patterns)),
        blind=shaped(verdict.blind) if bool((verdict.blind != 0).any()) else None,
        surface_shape=shape,
        spelling=capture.spelling,
        fold_fits=in_root_watts(rows[:, :-1]),
        n_fronts=None if fronts is None else shaped(fronts.n_fronts * usable),
        fronts=None if fronts is None else as_given(fronts.geometry),
        front_amplitudes=None if fronts is None else in_root_watts(fronts.gains),
        free_cascade=None if free is None else in_root_watts(free[:, :-1].swapaxes(1, 2)),
        change_block=shaped(history.change_block),
        has_drift=shaped(history.has_drift),
        drift=as_given(gain),
        hides_drift=hides_drift,
    )


@on_input_device
def estimate_from_power(
    power_dbm: ArrayLike | PowerCapture,
    patterns: ArrayLike | None = None,
    random_state: RandomState = 0,
    surface_shape: tuple[int, int] | None = None,
) -> PowerEstimate:
    r"""Learn from received powers alone what a surface does to a link.

    .. math:: p_k = \Big\lVert d + \sum_n S[k, n]\, c_n \Big\rVert^2

    The vectors have four complex entries, which is enough for one frequency, for a band, and for a
    noise floor. The amplitudes are fitted by least squares with a ridge, whose size held-out
    readings choose. The fit has converged if it predicts them clearly better than their mean does.
    About eight readings for each element give a setting within half a decibel of the best.

    With ``surface_shape``, the elements are also fitted as a few curved wavefronts, and held-out
    readings choose between the two fits. With a line of sight, 64 readings are then enough.

    Give the readings in the order in which they were taken. The fit is for the bench as it was at
    the end: a slow drift of the gain is removed, and after a lasting change only the later readings
    count. A passing disturbance is left out, and flagged.

    Parameters
    ----------
    power_dbm : array of shape (..., K), or PowerCapture
        Leading axes are independent problems. NaN or a masked entry is a lost reading, and so is a
        0, -127 or -128 that lies over 10 dB from all other readings.
    patterns : array, shape (K, N)
        As in :class:`OneWayCapture`.
    random_state : int or numpy generator, optional
        For the start.
    surface_shape : (rows, columns), optional
        Of a regular grid whose elements are numbered row by row. A line is ``(1, N)``. The spacing
        and the carrier do not matter.

    Returns
    -------
    PowerEstimate
        Problems that fail are flagged, with a :class:`ConvergenceWarning`.

    See Also
    --------
    beamform_one_way, design_patterns, estimate_one_way

    Examples
    --------
    >>> patterns = tr.design_patterns(16, 200)
    >>> channels = tr.rayleigh_channels(1, 1, 16, random_state=0, direct_db=0)
    >>> received = tr.simulate_one_way(channels, 2.0 * patterns - 1, 30, 0).received[0, 0]
    >>> fit = tr.estimate_from_power(20 * np.log10(abs(received)) - 60, patterns)
    >>> bool(fit.converged), bool(tr.beamform_one_way(fit).gain_db > 5)
    (True, True)
    """
    capture = _capture_of(power_dbm, patterns)
    S = admit_patterns(capture.patterns, capture.power_dbm)
    (K, N), shape = S.shape, admit_surface_shape(surface_shape, S.shape[1])
    dbm = ops.to_double(ops.detach(capture.power_dbm)).reshape(-1, K)
    used = _used(dbm)
    _refuse_linear_units(dbm, used)
    usable = used.any(-1)
    if not capture.batch_shape and not bool(usable):
        raise ValueError("power_dbm holds no reading, so there is nothing to estimate.")
    size = ridge_bytes(K, N) + (0 if shape is None else front_bytes(K, N))
    check_memory(f"One estimate of {capture}", size, "Use fewer patterns")

    strongest = tl.where(usable, ops.amax(tl.where(used, dbm, -math.inf)), 0.0)
    amplitudes = 10 ** (tl.where(used, dbm - strongest[:, None], 0.0) / 20)
    seed = int(generator(random_state, "start").integers(2**63))
    timeline = Timeline(S)
    fit_still = partial(_fit_still, PowerBench(S, Repeats(S), shape, seed), timeline)
    with threads_for(K * N):
        solution, history = map_chunks(
            lambda links: follow_bench(timeline, fit_still, *links),
            (amplitudes, used | ~usable[:, None]),
            size,
        )

    _warn_of_units(dbm, used, solution.tested.error)
    unit = usable * 10 ** ((strongest - DBM_OF_A_WATT) / 20)
    result = _result(capture, shape, timeline.hides_drift, solution, history, amplitudes, unit)
    warn_unconverged(result.status, " See the result's converged and reason.", Wording.POWER)
    return result
