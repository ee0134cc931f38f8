"""From a fit to physical channels: the gain of each terminal antenna, and the noise levels.

Row ``l`` of G_d and of G_u trade a gain that the signal cannot show. The terminal's noise passes
through G_u alone, though, so its fitted variance ``nu[l]`` is that at the terminal over the
squared gain.
"""

import math
from typing import NamedTuple

import tensorly as tl

from ..backend import Array, Derived, ops
from ..likelihood import Model, Pair, Verdict
from ..link import Link, Variances
from ..tenalg import expand, flatten
from .receiver import Receiver

_GUARD = 1e-300


class NoiseLevels(NamedTuple):
    """What the scales need of a fit. A :class:`Verdict` has these fields too."""

    sigma2: Array
    nu: Array
    nu_error: Array
    exact: Array


class Calibrated(NamedTuple):
    links: tuple[Link, Link]  # With direct paths, of zeros if the model has none.
    noise_variance: Variances
    snr_db: tuple[Array, Array]
    gain_error_db: Array
    echo_power: Array
    gains: tuple[Array, Array]  # (B, L, 1) by which the rows of each direction were multiplied


def _pooled(x: Array, F: int) -> Array:
    """Give each of a link's F subcarriers, which follow each other, their mean."""
    if F == 1:
        return x
    by_link = x.reshape(-1, F, *x.shape[1:])
    return ops.broadcast_to(by_link.mean(1)[:, None], by_link.shape).reshape(x.shape)


def _row_energy(H: Array, G: Array) -> Derived:
    return (ops.abs2(G) * ops.abs2(H).sum(1)[:, None]).sum(-1) + math.sqrt(_GUARD)


def _as_link(pair: Pair, rank: int, known_H: Array | None, F: int) -> Link:
    """Share each column's scale so that H is the known one, or has the mean power of G."""
    pair, D = pair.split(rank)
    H, G = pair
    D = ops.zeros((*H.shape[:2], G.shape[1]), H) if D is None else D
    if known_H is not None:
        return Link(*pair.rebased(ops.to_double(known_H)), D)
    of_G, of_H = (_pooled(ops.abs2(x).mean(1), F) + _GUARD**0.5 for x in (G, H))
    ratio = (of_G / of_H) ** 0.25
    return Link(H * ratio[:, None], G / ratio[:, None], D)


def _decibels(signal: Array, noise: Array) -> Array:
    return 10 / math.log(10) * (tl.log(signal) - tl.log(noise))


def choose_scales(
    receiver: Receiver,
    model: Model,
    theta: Array,
    verdict: Verdict | NoiseLevels,
    scale: Array,
    stated: Variances | None,
    known_H: tuple[Array, Array] | None,
    F: int = 1,
) -> Calibrated:
    """Choose the remaining scales, in double precision; ``scale`` is that of the data.

    Each ``F`` problems in turn are the subcarriers of a link, and share every convention.
    """
    theta = ops.where_finite(theta)
    (H_d, G_d), (H_u, G_u) = receiver.to_pairs(model, theta)
    G_u = G_u * expand(scale, 2)
    nu, error, sigma2 = map(ops.to_double, (verdict.nu, verdict.nu_error, verdict.sigma2))
    seen = (nu > 3 * error) & ~verdict.exact[:, None]
    floored = ops.at_least(nu, error)  # A moment estimate can reach zero in a fade.

    # Without a stated variance, all antennas get one, such that the two links are equally strong.
    balanced = (_pooled(_row_energy(H_u, G_u), F) / _pooled(_row_energy(H_d, G_d), F)) ** 0.5
    logs = tl.where(seen, tl.log(floored * balanced), 0.0)
    nominal = tl.exp(
        _pooled(logs.sum(-1), F) / ops.at_least(_pooled(ops.cast(seen, nu.dtype).sum(-1), F), 1 / F)
    )
    gain2 = tl.where(seen, nominal[:, None] / floored, balanced)
    error_db = ops.full(nu.shape, math.inf, nu)
    if stated is not None:
        known = ((stated[0] > 0) & ~verdict.exact)[:, None]
        gain2 = tl.where(known, stated[0][:, None] / floored, gain2)
        error_db = tl.where(known & seen, 10 / math.log(10) * error / floored, error_db)
    gain2 = tl.where(ops.isfinite(gain2) & (gain2 > 0), gain2, 1.0)
    gain = expand(gain2**0.5, 1)

    a, b = model.fibres(theta)
    echo = model.correlation.gram(a, a) * model.correlation.outer(b, b).conj()
    up = ops.to_double(flatten(echo.real, 3).mean(-1)) * model.L * model.correlation.width
    heard = ops.to_double(ops.abs2(b).sum(2).mean(-1)) * gain2 / receiver.n_slots
    variance = (nu * gain2).mean(-1)
    N, (known_d, known_u) = model.sides[0].rank, known_H or (None, None)
    return Calibrated(
        (
            _as_link(Pair(H_d, G_d * gain), N, known_d, F),
            _as_link(Pair(H_u, G_u / gain), N, known_u, F),
        ),
        (variance, sigma2 * scale**2),
        (
            _decibels(heard.mean(-1), variance),
            _decibels(up / (model.I * receiver.n_slots * receiver.n_codes), sigma2),
        ),
        error_db,
        (heard + nu * gain2) * receiver.code_gains[:, 0] ** 2 / receiver.n_codes,
        (gain, expand(scale, 2) / gain),
    )
