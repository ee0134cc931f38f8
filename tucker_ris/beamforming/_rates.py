"""Scoring beams on channels."""

import math
from functools import partial
from typing import Any

import tensorly as tl

from .._results import NOISELESS_DB
from ..backend import Array, check_array, check_memory, ops
from ..closed_loop import Estimate
from ..link import Channels, Link, LinkBudget, Variances, admit_links, admit_variances
from ..tenalg import (
    adjoint,
    common_batch,
    expand,
    map_chunks,
    merge_batch,
    repeated,
    split_batch,
    squared_norm,
    tree_map,
)
from ._beams import BEAM_LAYOUTS, Beams, Prediction, admit_weights


def admit_noise(noise_variance: Variances, batch: tuple[int, ...], like: Array) -> Variances:
    variances = admit_variances(noise_variance, batch, like)
    if not all(bool((x > 0).all()) for x in variances):
        raise ValueError("noise_variance must be above zero: without noise a rate is infinite.")
    return variances


def _measured_noise(result: Estimate) -> Variances:
    if any(bool((result.converged & ~(x < NOISELESS_DB)).any()) for x in result.snr_db):
        raise ValueError(
            "The estimate shows no noise at one end. Give noise_variance, or on the command line "
            "--noise-variance DOWN UP."
        )
    # A problem that failed may have no level at all, and is flagged anyway.
    down, up = (tl.where(result.converged | (x > 0), x, 1.0) for x in result.noise_variance)
    return down, up


def operating_point(source: object, noise_variance: Any, power: Any) -> tuple[Any, Any]:
    """Return the noise variances and the powers, with defaults that are in the same units."""
    if isinstance(noise_variance, LinkBudget):
        return noise_variance.noise_variance, noise_variance.power if power is None else power
    if noise_variance is not None:
        return noise_variance, (1, 1) if power is None else power
    if not isinstance(source, Estimate):
        raise ValueError(
            "Channels have no noise level. Give noise_variance or a LinkBudget, or on the command "
            "line --noise-variance DOWN UP."
        )
    trained = tuple(map(ops.where_finite, source.training_power))
    return _measured_noise(source), trained if power is None else power


def _admit_beams(beams: Beams, channels: Channels) -> tuple[dict[str, Array], tuple[int, ...]]:
    """Return the four arrays with any axis of subcarriers, and the common leading axes."""
    (M, N), L = channels.H_d.shape[-2:], channels.G_d.shape[-2]
    sizes, arrays = {"M": M, "L": L, "N": N, "S": L if beams.multiuser else None}, {}
    like = ops.to_double(ops.zeros((), channels.H_d))
    if beams.frequencies is not None and channels.frequencies is None:
        raise ValueError("These beams are for a band, so the channels need their frequencies.")
    for name, layout in BEAM_LAYOUTS.items():
        x, order = check_array(f"beams.{name}", getattr(beams, name), like=like), len(layout)
        for letter, size in zip(layout, x.shape[-order:], strict=True):
            if sizes[letter] not in (size, None):
                need = (
                    "one column for each user" if letter == "S" else f"{letter} = {sizes[letter]}"
                )
                raise ValueError(
                    f"beams.{name} has shape {tuple(x.shape)}, but the channels need {need}."
                )
        if beams.frequencies is None:  # Only an axis beyond the links' is that of subcarriers.
            lacks_band = x.ndim - order <= len(channels.link_shape)
        else:
            lacks_band = order == 1
        if channels.frequencies is not None and lacks_band:
            x = x.reshape(*x.shape[:-order], 1, *x.shape[-order:])
        arrays[name] = x
    leading = {f"beams.{k}": tuple(x.shape[: -len(BEAM_LAYOUTS[k])]) for k, x in arrays.items()}
    return arrays, common_batch({"channels": channels.batch_shape} | leading)


def _plus_identity(E: Array) -> Array:
    return ops.eye(E.shape[-1], E) + adjoint(E) @ E


def _downlink_users(E: Array) -> Array:
    """Each user treats the others' streams as noise."""
    power = ops.abs2(E)
    interference = (power * (1 - ops.eye(E.shape[-1], power))).sum(-1)
    return tl.log(1 + ops.diagonal(power) / (1 + interference))


def _uplink_users(E: Array) -> Array:
    """The base station separates the users with the linear MMSE filter."""
    return -tl.log(ops.diagonal(ops.inv(_plus_identity(E))).real)


def capacity(E: Array) -> Array:
    """Return the nats that jointly decoded streams carry through a channel over its noise."""
    return ops.logdet(_plus_identity(E))


def _nats(multiuser: bool, part: tuple[Link, Link, tuple[Array, ...], Variances]) -> Any:
    """Return both directions' rates, (B,) or (B, L) for several users, and their SNRs."""
    down, up, (s_d, s_u, F_d, F_u), noise = tree_map(ops.to_double, part)
    E_d = down.through(s_d).swapaxes(1, 2) @ F_d * expand(noise[0] ** -0.5, 2)
    E_u = up.through(s_u) @ F_u * expand(noise[1] ** -0.5, 2)
    snr = tuple(squared_norm(ops.detach(E), 2) / E.shape[1] for E in (E_d, E_u))
    if multiuser:
        return (_downlink_users(E_d), _uplink_users(E_u)), snr
    return (capacity(E_d), capacity(E_u)), snr


def scores(channels: Channels, beams: Beams, noise_variance: Any) -> tuple[Any, Any, Any]:
    """Return the pairs of rates, of the users' rates, and of SNRs in dB."""
    arrays, batch = _admit_beams(beams, channels)
    links, F = (batch, 1) if channels.frequencies is None else (batch[:-1], batch[-1])
    down, up = admit_links(channels, batch=batch)
    noise = repeated(admit_noise(noise_variance, links, down.H), F)
    (M, N), L = down.H.shape[1:], down.G.shape[1]
    size = 16 * (4 * (M + L) * N + 6 * L * (M + L))
    check_memory(f"The rate of L = {L} streams", size, "Use fewer users")
    merged = tuple(merge_batch(k, x, batch, len(BEAM_LAYOUTS[k])) for k, x in arrays.items())
    found = map_chunks(partial(_nats, beams.multiuser), (down, up, merged, noise), size)
    nats, snr = tree_map(lambda x: x.reshape(-1, F, *x.shape[1:]).mean(1), found)
    rates, by_user = tree_map(lambda x: x / math.log(2), nats), None
    if beams.multiuser:
        weights = merge_batch(
            "beams.weights", admit_weights(beams.weights, True, L, down.G), links, 1
        )
        rates, by_user = tree_map(lambda x: (weights * x).sum(-1), rates), rates
    single = ops.is_single(channels.H_d)
    scores = split_batch((rates, by_user, tree_map(ops.decibels, snr)), links)
    return tree_map(lambda x: ops.to_precision(x, single=single), scores)


def predict(channels: Channels, beams: Beams, noise: Variances, power: Variances) -> Prediction:
    """Return what beams give on the channels that they were designed for; the pairs are (B,)."""
    noise, power = split_batch((noise, power), channels.link_shape)
    rates, by_user, snr_db = tree_map(ops.detach, scores(channels, beams, noise))
    axis = len(channels.link_shape)
    pairs = rates, power, noise, snr_db, *([] if by_user is None else [by_user])
    return Prediction(*(ops.to_double(tl.stack(list(pair), axis=axis)) for pair in pairs))
