"""Choosing the scales that the data leave open, so that the factors are smooth across the band.

On each subcarrier, a column of H trades a scale with that of G, and a row of G one with the other
side. The scales are chosen to make H, and then G, likely under a delay profile that is learned in
turn. The rows of both sides are scaled freely, and a gain for each row restores their product.
"""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...inference import Band, Profile
from ...tenalg import conjugate_gradients, expand, flatten
from .._model.blocks import Pair
from .._model.model import Model
from .subcarriers import merged

_ROUNDS = 4  # Of profile and scales in turn. More gain under 0.2 dB.
_STEPS, _RESIDUAL = 25, 1e-4  # Of the conjugate gradients for the scales, in each round.


class Aligned(NamedTuple):
    """Fits whose scales make them smooth across the band."""

    theta: Array  # (B, F, size)
    gains: Array  # (B, F, L) by which its first fibres give the fits that were aligned
    filled: Array  # As theta, but predicted from the other subcarriers where trust is lacking.


def _transported(band: Band, x: Array) -> Array:
    """Return scales that give (B, F, V, C) vectors unit power, each in its neighbour's phase."""
    ordered = x[:, band.order]
    steps = ops.angle(ops.vecdot(ordered[:, 1:], ordered[:, :-1]))
    phases = tl.cumsum(
        tl.concatenate([ops.zeros_like(ordered[:, :1, :, 0].real), steps], axis=1), 1
    )
    power = ops.abs2(x).mean(-1) + ops.tiny(x)
    return tl.exp(1j * phases[:, tl.argsort(band.order, 0)]) * power**-0.5


def _likelier(profile: Profile, x: Array) -> Array:
    """Take one step towards the (B, F, V) scales of the highest likelihood.

    The cost is the scaled vectors' quadratic form, less the log-determinant of the scaling.
    """
    B, F, V, C = x.shape
    inside, outside = 1 / (profile.values + profile.white[:, None]), 1 / profile.white

    def by_vector(y: Array) -> Array:
        return y.swapaxes(1, 2).reshape(B * V, F)

    def apply(scales: Array) -> Array:
        y = flatten(x * scales.reshape(B, V, F).swapaxes(1, 2)[..., None], 2)
        y = profile.apply(y, inside[..., None], expand(outside, 2)).reshape(x.shape)
        return by_vector(ops.vecdot(x, y)) + C * scales

    diagonal, ones = by_vector(ops.energy(x) * expand(outside, 2)) + C, ops.ones((B * V, F), x)
    step, _ = conjugate_gradients(
        apply, lambda r: r / diagonal, 2 * C - apply(ones), reduction=_RESIDUAL, n_iter_max=_STEPS
    )
    return tl.exp(step.reshape(B, V, F).swapaxes(1, 2))


def _compact(band: Band, x: Array, trust: Array) -> tuple[Array, Array]:
    """Return the scales for (B, F, V, C) vectors, and the scaled vectors.

    In those, each subcarrier is replaced by what the others predict, as far as it lacks ``trust``.
    """
    scales = _transported(band, x)
    y = x * scales[..., None]
    for _ in range(_ROUNDS if band.size > 1 else 0):
        profile = band.learn(flatten(y, 2))
        smooth = profile.smooth(flatten(y, 2)).reshape(y.shape)
        y = y + (smooth - y) * expand(1 - trust, 2)
        change = _likelier(profile, y)
        change = change * (ops.abs2(y * change[..., None]).mean(-1).mean(1)[:, None]) ** -0.5
        scales, y = scales * change, y * change[..., None]
    return scales, y


def _align_side(band: Band, pair: Pair, rank: int, trust: Array) -> tuple[Pair, Array, Pair]:
    """Return one side's aligned factors, the (B, F, L) scales of its rows, and it filled in."""
    (B, F), ((H, G), D) = trust.shape, pair.split(rank)
    columns, filled_H = _compact(band, H.swapaxes(1, 2).reshape(B, F, rank, -1), trust)
    H, G = H * columns.reshape(B * F, 1, -1), G / columns.reshape(B * F, 1, -1)
    # Row l of G shares its scale with column l of an offset, which has the size of a whole H G.
    size = H.shape[1] ** 0.5
    rows = G if D is None else tl.concatenate([G, D.swapaxes(1, 2) / size], axis=-1)
    scales, filled_rows = _compact(band, rows.reshape(B, F, G.shape[1], -1), trust)

    def as_pair(H: Array, rows: Array) -> Pair:
        pair = Pair(H, rows[..., :rank])
        return pair if D is None else pair.with_offset(rows[..., rank:].swapaxes(1, 2) * size)

    aligned = as_pair(H, rows * scales.reshape(B * F, -1, 1))
    return aligned, scales, as_pair(merged(filled_H).swapaxes(1, 2), merged(filled_rows))


def align(model: Model, band: Band, theta: Array, trust: Array) -> Aligned:
    """Align (B, F, size) fits, each of which has a ``trust`` between zero and one."""
    (first, first_scales, first_filled), (second, second_scales, second_filled) = (
        _align_side(band, pair, side.rank, trust)
        for pair, side in zip(model.unpack(merged(theta)), model.sides, strict=True)
    )
    return Aligned(
        theta=model.pack(first, second).reshape(theta.shape),
        gains=1 / (first_scales * second_scales),
        filled=model.pack(first_filled, second_filled).reshape(theta.shape),
    )
