"""Noise levels: an SNR or a variance at each end of the link."""

import math
import numbers
from typing import Any, TypeAlias

import tensorly as tl

from ..backend import Array, ResultArray, check_array, ops
from ..tenalg import expand, merge_batch, normalize, squared_norm

Snr: TypeAlias = float | tuple[float, float] | None
# Downlink and uplink. Users pass these and get them back, as numbers or as arrays.
Variances: TypeAlias = tuple[ResultArray, ResultArray]


def admit_snr(name: str, snr_db: Any) -> tuple[float, float]:
    """Return the noise's amplitude over the signal's, for the downlink and the uplink."""
    pair = snr_db if isinstance(snr_db, tuple | list) else (snr_db, snr_db)
    values = [
        math.inf if x is None else x.item() if getattr(x, "ndim", 1) == 0 else x for x in pair
    ]
    if len(values) != 2 or not all(
        isinstance(x, numbers.Real) and not isinstance(x, bool) and float(x) >= -300 for x in values
    ):
        raise ValueError(
            f"{name} must be a number of dB, a (downlink, uplink) pair, or None or inf for no "
            f"noise; got {snr_db!r}."
        )
    return 10 ** (-float(values[0]) / 20), 10 ** (-float(values[1]) / 20)


def admit_variances(
    noise_variance: Any, batch: tuple[int, ...], like: Array, what: str = "noise_variance"
) -> Variances:
    """Return the downlink and uplink variances or powers in double precision, as (B,)."""
    if (
        not hasattr(noise_variance, "__len__")
        or getattr(noise_variance, "ndim", 1) == 0
        or len(noise_variance) != 2
    ):
        raise ValueError(
            f"{what} must be a (downlink, uplink) pair of numbers, or of arrays with one "
            "entry for each problem."
        )
    names = (f"The {link} {what}" for link in ("downlink", "uplink"))
    down, up = (
        admit_variance(x, batch, like, name) for x, name in zip(noise_variance, names, strict=True)
    )
    return down, up


def admit_variance(
    value: Any, batch: tuple[int, ...], like: Array, name: str = "noise_variance"
) -> Array:
    """Return one variance or power for each problem in double precision, as (B,)."""
    variance = check_array(name, value, like=ops.to_double(ops.zeros((), like)))
    if ops.is_complex(variance) or not bool((ops.isfinite(variance) & (variance >= 0)).all()):
        raise ValueError(f"{name} must be real, finite and not negative.")
    return merge_batch(name, variance, batch, 0)


def rms(x: Array) -> Array:
    """Return each problem's root mean square, in double precision, safe from underflow."""
    unit, scale = normalize(x, x.ndim - 1)
    power = squared_norm(unit, x.ndim - 1) / math.prod(x.shape[1:])
    # The inner choice keeps the gradient finite for a signal of zeros.
    root = tl.where(power > 0, tl.where(power > 0, power, 1.0) ** 0.5, 0.0)
    return ops.to_double(scale) * ops.to_double(root)


def add_noise(signal: Array, deviation: Array, unit_noise: Array) -> Array:
    """Add noise of unit variance, with the signal's number of entries, at each problem's level."""
    level = expand(ops.to_precision(deviation, single=ops.is_single(signal)), signal.ndim - 1)
    return signal + level * unit_noise.reshape(signal.shape)
