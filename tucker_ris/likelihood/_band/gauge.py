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

_ROUNDS = 4  # Of profile and scales in turn. More gain under 0.2 dB.
_STEPS, _RESIDUAL = 25, 1e-4  # Of the conjugate gradients for the scales, in each round.


class Aligned(NamedTuple):
    theta: Array  # (B, F, size) smooth
    gains: Array  # (B, F, L) by which its first fibres give the fits that were aligned


def _transported(band: Band, x: Array) -> Array:
    """Return scales that give (B, F, V, C) vectors unit power, each in its neighbour's phase."""
    ordered = x[:, band.order]
    steps = ops.angle(ops.vecdot(ordered[:, 1:], ordered[:, :-1]))
    phases = tl.cumsum(tl.concatenate([0 * ordered[:, :1, :, 0].real, steps], axis=1), 1)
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

    diagonal, ones = by_vector(ops.energy(x) * expand(outside, 2)) + C, 0 * by_vector(x[..., 0]) + 1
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


def align(model: Model, band: Band, theta: Array, trust: Array) -> tuple[Aligned, Array]:
    """Align (B, F, size) fits. Also return them with the gaps filled that ``trust`` leaves."""
    B, F = trust.shape
    exact: list[Pair] = []
    filled: list[Pair] = []
    rows = []
    for pair, side in zip(model.unpack(theta.reshape(B * F, -1)), model.sides, strict=True):
        (H, G), D = pair.split(side.rank)
        columns, smooth_H = _compact(band, H.swapaxes(1, 2).reshape(B, F, side.rank, -1), trust)
        H, G = H * columns.reshape(B * F, 1, -1), G / columns.reshape(B * F, 1, -1)
        both = (
            G if D is None else tl.concatenate([G, D.swapaxes(1, 2) * H.shape[1] ** -0.5], axis=-1)
        )
        gain, smooth = _compact(band, both.reshape(B, F, model.L, -1), trust)
        rows.append(gain)
        scaled = both * gain.reshape(B * F, -1, 1)
        smooth_H = smooth_H.reshape(B * F, side.rank, -1).swapaxes(1, 2)
        for found, left, right in (
            (exact, H, scaled),
            (filled, smooth_H, smooth.reshape(both.shape)),
        ):
            new = Pair(left, right[..., : side.rank])
            offset = right[..., side.rank :].swapaxes(1, 2) * H.shape[1] ** 0.5
            found.append(new if D is None else new.with_offset(offset))
    aligned = Aligned(model.pack(*exact).reshape(B, F, -1), 1 / (rows[0] * rows[1]))
    return aligned, model.pack(*filled).reshape(B, F, -1)
