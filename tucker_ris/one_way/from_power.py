"""The front door for logs of received power: check them, fit, and report."""

import math
from functools import partial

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
from .inputs import admit_surface_shape, coding_of
from .power.ridge import fit_power, power_bytes
from .power_result import PowerEstimate
from .shared_result import DBM_OF_A_WATT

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

    Parameters
    ----------
    power_dbm : array of shape (..., K), or PowerCapture
        Leading axes are independent problems. NaN is a lost reading, and so is a 0, -127 or -128
        that lies over 10 dB from all other readings.
    patterns : array, shape (K, N)
        As in :class:`OneWayCapture`.
    random_state : int or numpy generator, optional
        For the start.
    surface_shape : (rows, columns), optional
        For the pictures. The fit does not use it.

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
    if isinstance(power_dbm, PowerCapture):
        capture = power_dbm if patterns is None else PowerCapture(power_dbm.power_dbm, patterns)
    elif patterns is None:
        raise ValueError(
            "estimate_from_power needs a PowerCapture, or the powers and their patterns."
        )
    else:
        capture = PowerCapture(power_dbm, patterns)
    batch, single = capture.batch_shape, ops.is_single(capture.power_dbm)
    S = admit_patterns(capture.patterns, capture.power_dbm)
    (K, N), shape = S.shape, admit_surface_shape(surface_shape, S.shape[1])
    dbm = ops.to_double(ops.detach(capture.power_dbm)).reshape(-1, K)
    used = _used(dbm)
    _refuse_linear_units(dbm, used)
    usable = used.any(-1)
    if not batch and not bool(usable):
        raise ValueError("power_dbm holds no reading, so there is nothing to estimate.")
    check_memory(f"One estimate of {capture}", power_bytes(K, N), "Use fewer patterns")

    strongest = tl.where(usable, ops.amax(tl.where(used, dbm, -math.inf)), 0.0)
    amplitudes = 10 ** (tl.where(used, dbm - strongest[:, None], 0.0) / 20)
    seed = int(generator(random_state, "start").integers(2**63))
    with threads_for(K * N):
        fit = map_chunks(
            partial(fit_power, S, seed), (amplitudes, used | ~usable[:, None]), power_bytes(K, N)
        )

    _warn_of_units(dbm, used, fit.held_out_error)
    watts = usable * 10 ** ((strongest - DBM_OF_A_WATT) / 10)
    columns = ops.to_precision(fit.columns.swapaxes(1, 2) * expand(watts**0.5, 2), single=single)
    measured = amplitudes**2 * watts[:, None]
    fields = {
        "cascade": columns[..., :-1],
        "direct": columns[..., -1],
        "status": tl.where(usable, fit.status, int(Status.INVALID_DATA)),
        "held_out_error": ops.to_precision(
            tl.where(usable, fit.held_out_error, math.nan), single=single
        ),
        "valid_blocks": used,
        "corrupt_blocks": ops.zeros_like(used),
        "slip_block": fit.slip_block,
        "mean_power": (measured * used).sum(-1) / ops.at_least(used.sum(-1), 1),
        "measured_power": tl.where(used, measured, math.nan),
        "held_out_power": tl.where(used, fit.held_out**2 * watts[:, None], math.nan),
        "n_iter": fit.n_iter,
    }
    if bool((fit.blind != 0).any()):
        fields["blind"] = fit.blind
    result = PowerEstimate(
        **{name: split_batch(x, batch) for name, x in fields.items()},
        **coding_of(ops.detach(capture.patterns)),
        surface_shape=shape,
        spelling=capture.spelling,
    )
    warn_unconverged(result.status, " See the result's converged and reason.", Wording.POWER)
    return result
