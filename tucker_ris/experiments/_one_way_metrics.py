"""Scoring a one-way estimate against the true channels."""

import math

import tensorly as tl

from ..backend import Array, check_array, ops
from ..link import Channels, one_way_channel
from ..one_way import OneWayEstimate
from ..tenalg import expand, flatten, merge_batch, normalize, squared_norm, unit_modulus


def _columns(cascade: Array, direct: Array | None) -> Array:
    """Append the direct path as one more element, in double precision."""
    direct = ops.zeros_like(cascade[..., 0]) if direct is None else direct
    return ops.to_double(tl.concatenate([cascade, direct[..., None]], axis=-1))


def _without_mean_terms(fit: OneWayEstimate, true: Array, found: Array) -> Array:
    """Align (B, F, R, S, N + 1) columns in what the mean of each block's terms leaves open."""

    def has(flags: Array | None) -> Array:
        never = ops.zeros((len(true), 1), true, "bool")
        return never if flags is None else flags.reshape(-1, 1)

    match = ops.vecdot(flatten(found, 3), flatten(true, 3))  # (B, F)
    turn = tl.where(has(fit.has_block_phase), unit_modulus(match.sum(1)[:, None]), 1.0)
    turn = tl.where(has(fit.has_block_delay), unit_modulus(match), turn)
    gain = (match * turn.conj()).real.sum(1) / (squared_norm(found, 4) + ops.tiny(found))
    return found * expand(turn * tl.where(has(fit.has_block_gain), gain[:, None], 1.0), 3)


def one_way_nmse(
    truth: Channels, fit: OneWayEstimate, alignment: str, direction: str | None
) -> dict[str, Array]:
    """Return what :func:`nmse` does for a one-way estimate."""
    guess = _columns(check_array("estimate.cascade", fit.cascade, like=truth.H_d), fit.direct)
    direction, cascade, direct = one_way_channel(truth, direction, fit.cascade.shape[-2])
    if cascade.shape[-3:] != fit.cascade.shape[-3:]:
        raise ValueError(
            f"The estimate's cascade has shape {tuple(fit.cascade.shape)}, but that of the true "
            f"{direction} has {tuple(cascade.shape)}."
        )
    true = merge_batch("truth", _columns(cascade, direct), guess.shape[:-3], 3)
    shape = (math.prod(fit.batch_shape), -1, *guess.shape[-3:])
    true, scale = normalize(true.reshape(shape), 4)
    if fit.valid_subcarriers is not None:
        true = true * expand(fit.valid_subcarriers.reshape(len(true), -1), 3)
    with ops.quiet():
        guess = guess.reshape(shape) / expand(scale, 4)
        guess = _without_mean_terms(fit, true, guess) if alignment == "best" else guess
        parts = {"cascade": slice(-1)} | ({} if direct is None else {"direct": slice(-1, None)})
        errors = {
            name: squared_norm((true - guess)[..., part], 4) / squared_norm(true[..., part], 4)
            for name, part in parts.items()
        }
    single = ops.is_single(truth.H_d)
    return {
        k: ops.to_precision(x, single=single).reshape(fit.batch_shape) for k, x in errors.items()
    }
