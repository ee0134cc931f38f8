"""What the filter carries from one frame to the next."""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...link import Link, Variances
from ...tenalg import expand, flatten
from ..error_energy import LinkErrors

# Every error and noise counts as at least this share of its signal's power, -60 dB. The filter's
# own approximations are about that large, and must pass for noise where there is no other.
LEAST_ERROR = 1e-6


class Regression(NamedTuple):
    """The sums from which ``held_H.py`` finds how wrong H is, in units of the noise."""

    score: Array  # (B, 2, M, N)
    information: Array  # (B, 2, N, N)
    energy: Array  # (B, 2)
    n_slices: Array  # (B, 2)


class TrackState(NamedTuple):
    """The filter's belief after a frame, in double precision. No array grows with the frames.

    An axis of two *sides* holds the uplink and then the downlink. A side has R *components*: the N
    elements, for columns of H of unit mean power, and then the M entries of any direct path.
    """

    time: Array  # (B,) of the last block, in seconds; NaN if it is not known.
    followed: Array  # (B,) the seconds since the full training, as far as they are known
    mean: Array  # (B, L, 2, 2, R): each antenna's channel and its change in a second, by side
    covariance: Array  # (B, L, 4R, 4R)
    rate: Array  # (B,) about the Doppler spread, in rad/s
    noise_variance: Array  # (B,) at the base station
    echo_noise: Array  # (B, L) at each terminal antenna, in the scale of its downlink in `mean`
    H_error: Array  # (B, 2) the relative variance with which the full training left H
    H_regression: Regression  # Of the recent frames.
    is_founded: Array  # (B,) whether the full training converged


def _column_sizes(H: Array) -> Array:
    size = ops.abs2(H).mean(1)[:, None] ** 0.5
    return size + (size == 0)


def components_of(link: Link) -> tuple[Array, Array]:
    """Return a link's (B, M, R) map from the components to its channel, and (B, L, R) of those."""
    size, (B, M, _) = _column_sizes(link.H), link.H.shape
    H, G = link.H / size, link.G * size
    if link.D is None:
        return H, G
    identity = ops.broadcast_to(ops.eye(M, H), (B, M, M))
    return tl.concatenate([H, identity], axis=-1), tl.concatenate(
        [G, link.D.swapaxes(1, 2)], axis=-1
    )


def link_of(H: Array, components: Array) -> Link:
    """Invert :func:`components_of`, for (B, M, N) and (B, ..., L, R)."""
    N, size = H.shape[-1], _column_sizes(H)
    G = components[..., :N] / size.reshape(len(H), *(1,) * (components.ndim - 2), N)
    return Link(H, G, components[..., N:].swapaxes(-1, -2) if components.shape[-1] > N else None)


def first_state(
    links: tuple[Link, Link],
    errors: tuple[LinkErrors, LinkErrors],
    noise_variance: Variances,
    time: float,
    converged: Array,
) -> TrackState:
    """Return the state after a full training; its pairs are (downlink, uplink).

    Its error is taken as white: the first frame's motion is larger in any direction.
    """
    (B, M, N), sides = links[0].H.shape, (1, 0)
    channel = tl.stack([components_of(links[i])[1] for i in sides], axis=2)
    error, H_error = (
        ops.at_least(ops.where_finite(tl.stack(x, axis=-1)), LEAST_ERROR)
        for x in (
            [errors[i].by_antenna for i in sides],
            [ops.at_most(errors[i].H, errors[i].cascade) for i in sides],
        )
    )
    of_entry = ops.abs2(channel[..., :N]).mean(-1) * error
    variance = ops.zeros(channel.shape, of_entry) + of_entry[..., None]
    variances = flatten(tl.stack([variance, ops.zeros_like(variance)], axis=2), 3)
    down, up = (ops.where_finite(x) for x in noise_variance)
    return TrackState(
        time=ops.full((B,), time, up),
        followed=ops.zeros_like(up),
        mean=tl.stack([channel, ops.zeros_like(channel)], axis=2),
        covariance=expand(variances, 1) * ops.eye(variances.shape[-1], channel),
        rate=ops.zeros_like(up),
        noise_variance=up,
        echo_noise=ops.zeros(channel.shape[:2], down) + down[:, None],
        H_error=H_error,
        H_regression=Regression(
            score=ops.zeros((B, 2, M, N), channel),
            information=ops.zeros((B, 2, N, N), channel),
            energy=ops.zeros_like(H_error),
            n_slices=ops.zeros_like(H_error),
        ),
        is_founded=converged,
    )
