"""The subcarriers of a wideband link, and channels between them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import warn_caller
from ..backend import Array, from_host, ops, to_numpy
from ..inference import Band
from ..tenalg import flatten, map_chunks, normalize, split_batch, squared_norm
from ._delay_window import period_of, place_window

_SAME_TURN = 1e-2  # Radians. Frequencies at which aliases differ by less lie on the subcarriers.
_ROUGH = 0.1  # With more of its power outside any delay profile, a band cannot be interpolated.
_MOST_UNKNOWN = 0.01  # The share of the power, beyond the noise, that a gap may leave unknown.
_EARLY_OR_LATE = (
    "These subcarriers cannot tell a path that comes before time zero from one that comes {period} "
    "later. See delay_profiles() for the delays that were assumed, and shift the timing or use "
    "closer subcarriers."
)
_WHICH_IS_FIRST = (
    "Delays repeat after {period}, and the paths lie so far apart that the closed loop cannot tell "
    "which comes first. Calibrate the estimate with a sounding, or use closer subcarriers."
)


def host_frequencies(frequencies: Any, name: str = "frequencies") -> NDArray[Any]:
    """Admit a vector of finite numbers of Hz, from the host or from any backend."""
    try:
        host = to_numpy(frequencies)
    except (TypeError, ValueError):
        host = np.array(None)
    if host.dtype.kind not in "iuf" or host.ndim != 1 or not host.size:
        raise ValueError(
            f"{name} must be a vector of real numbers, in Hz; got {frequencies!r:.60}."
        )
    if not np.isfinite(host).all():
        raise ValueError(f"{name} must be finite, but entry {np.isfinite(host).argmin()} is not.")
    return host.astype(float)


def admit_frequencies(frequencies: Any, batch: tuple[int, ...], like: Array) -> Array:
    """Return the frequencies of the last batch axis in double precision, beside ``like``."""
    host = host_frequencies(frequencies)
    if not batch or batch[-1] != len(host):
        raise ValueError(
            f"There are {len(host)} frequencies, so the last leading axis must hold that many "
            f"subcarriers; but the leading axes are {batch}."
        )
    values, counts = np.unique(host, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"frequencies has {values[counts.argmax()]:.12g} Hz {counts.max()} times. Each "
            "subcarrier "
            "needs its own; in single precision, give them from the carrier."
        )
    return from_host(host, ops.to_double(ops.zeros((), like.real)))


def frequencies_after(frequencies: Any, index: tuple[Any, ...], n_axes: int) -> Any:
    """Return the frequencies that are left when ``n_axes`` leading axes are indexed."""
    if not hasattr(frequencies, "shape") or not index:
        return frequencies
    is_mask = [str(getattr(x, "dtype", "")).endswith("bool") for x in index]
    used = sum(x.ndim if mask else x is not None for x, mask in zip(index, is_mask, strict=True))
    if index[-1] is Ellipsis or (used < n_axes and not any(x is Ellipsis for x in index)):
        return frequencies
    alone = isinstance(index[-1], slice) or all(
        isinstance(x, slice | int | type(...)) for x in index[:-1]
    )
    one_axis = (
        index[-1] is not None
        and getattr(index[-1], "ndim", 1) == 1
        and not isinstance(index[-1], int)
    )
    return frequencies[index[-1]] if alone and one_axis else None


def _columns(x: Array, order: int) -> tuple[Array, Array]:
    """Turn (..., F, ...) with ``order`` last axes into (B, F, C) of unit size, and its scale."""
    columns = ops.to_double(ops.detach(flatten(x, order)))
    return normalize(columns.reshape(-1, *columns.shape[-2:]), 2)


def _size(band: Band, columns: Array) -> int:
    return 64 * (len(band.delays) + band.size) * (int(columns.shape[2]) + min(band.size, 320))


def interpolate(
    name: str,
    x: Array,
    order: int,
    frequencies: Array,
    wanted: Any,
    *,
    knows_time_zero: bool = True,
    warn: bool = True,
) -> Array:
    """Return an array with subcarriers before its last ``order`` axes, at other frequencies."""
    have, wanted = to_numpy(frequencies), host_frequencies(wanted)
    slack = 1e-9 * np.ptp(have)
    if wanted.min() < have.min() - slack or wanted.max() > have.max() + slack:
        raise ValueError(
            f"The frequencies must lie within the band, {have.min():.12g} to {have.max():.12g} Hz."
        )
    band, (columns, scale) = Band(have, x), _columns(x, order)

    # What a path gains at the wanted frequencies by coming one period later.
    turn = np.exp(-2j * np.pi * (wanted - have[0]) * period_of(band))
    aliases_differ = abs(turn - 1).max() > _SAME_TURN
    steering, turns = band.steering(wanted), from_host(turn ** np.c_[-1:2], columns)

    def between(columns: Array) -> tuple[Array, Array, Array, Array]:
        profile, energy = band.learn(columns), squared_norm(columns, 2)
        window = place_window(band, profile, knows_time_zero)
        periods = window.periods[ops.arange(len(columns), columns)[:, None], profile.index]
        responses = steering[profile.index] * turns[1 + periods]
        white_energy = profile.white * columns.shape[1] * columns.shape[2]
        rough = (white_energy > _ROUGH * energy) & (energy > 0)
        unknown = ops.amax(band.unknown_power(profile, responses)) - profile.white
        in_gap = unknown > _MOST_UNKNOWN * profile.power.sum(-1)
        found = responses.swapaxes(1, 2) @ band.paths(profile, columns)
        return found, rough, in_gap, window.ambiguous

    found, rough, in_gap, ambiguous = map_chunks(between, columns, _size(band, columns))
    if warn and bool(rough.any()):
        warn_caller(f"{name} is not smooth across the band, so it cannot be interpolated well.")
    elif warn and bool(in_gap.any()):
        warn_caller(
            f"Some frequencies lie in a gap that is too wide for the delay spread of {name}, so "
            "the result there may be wrong."
        )
    elif warn and aliases_differ and bool(ambiguous.any()):
        doubt = _EARLY_OR_LATE if knows_time_zero else _WHICH_IS_FIRST
        period = f"{1e9 * period_of(band):.4g} ns"
        warn_caller(
            f"The delays of {name} are ambiguous, so between the subcarriers the result may be "
            f"wrong. {doubt.format(period=period)}"
        )
    shape = (*x.shape[: -order - 1], len(wanted), *x.shape[-order:])
    return ops.cast(found * scale[:, None, None], x.dtype).reshape(shape)


def delay_profile(
    x: Array, order: int, frequencies: Array, knows_time_zero: bool = True
) -> tuple[Array, Array]:
    """Return the delays in seconds, and the (..., delays) mean power of an entry at each.

    The delays reach far enough for every window of ``place_window``, and so depend on the
    frequencies alone. Outside a problem's own window its power is zero. Where time zero is not
    known, the first path is put there.
    """
    band, (columns, scale) = Band(to_numpy(frequencies), x), _columns(x, order)
    n_aliases = len(band.delays) // 2 if band.is_periodic else 0
    delays = np.r_[band.delays, band.delays[:n_aliases] + period_of(band)]

    def in_window(columns: Array) -> Array:
        profile = band.learn(columns)
        place = place_window(band, profile, knows_time_zero).place
        power = ops.zeros((len(columns), len(delays)), profile.power)
        power[ops.arange(len(columns), columns)[:, None], place] = band.on_grid(profile)
        return power

    power = map_chunks(in_window, columns, _size(band, columns)) * scale[:, None] ** 2
    return from_host(delays, power), split_batch(power, x.shape[: -order - 1])


def baseband(frequencies: Any) -> Any:
    """Return host frequencies as offsets from the one at which a timing offset turns no phase.

    That is 0 Hz where the band contains it. Otherwise it is the band's centre, since a radio
    samples after it has removed the carrier.
    """
    lowest, highest = frequencies.min(), frequencies.max()
    return frequencies if lowest <= 0 <= highest else frequencies - (lowest + highest) / 2
