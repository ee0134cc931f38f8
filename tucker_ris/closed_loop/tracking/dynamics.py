r"""How the channels go on between two frames: at a constant velocity, but for a random push.

With ``w`` the state's ``rate``, the velocity takes a random walk that adds ``w^3 Sigma`` to its
covariance in a second. ``Sigma`` has the power of the antenna's own channel, so neither the units
nor the gain that the two sides trade matter.
"""

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import choose, expand, kron
from .state import TrackState

# The paths that make G also make its change, so that lies mostly in the span of the antennas'
# channels. This share of Sigma is white, for paths that L antennas cannot show.
WHITE_SHARE = 0.3
# Until frames have shown the rate, it is guessed from the time to the frame: their product is this.
FIRST_TURN = 0.1
# A short time shows only that the rate is not huge. So a step that is so many times longer than all
# the time that was followed starts from a new guess, of the rate and of the velocity.
FAR_LONGER = 2


def spatial_covariance(channel: Array, n_ris: int) -> Array:
    """Return the (B, L, 2R, 2R) ``Sigma`` of (B, L, 2, R) channels.

    Each side's surface, and its direct path, has a block of its own.
    """
    B, L, _, R = channel.shape
    Sigma = ops.zeros((B, L, 2 * R, 2 * R), channel)
    for side in range(2):
        for start, stop in [(0, n_ris), (n_ris, R)][: 1 + (n_ris < R)]:
            g = channel[:, :, side, start:stop]
            power = ops.abs2(g).mean(-1) + ops.tiny(g)
            unit = g * expand(power**-0.5, 1)
            span = unit.swapaxes(1, 2) @ unit.conj() / L
            shape = WHITE_SHARE * ops.eye(stop - start, g) + (1 - WHITE_SHARE) * span
            block = slice(side * R + start, side * R + stop)
            Sigma[:, :, block, block] = expand(power, 2) * shape[:, None]
    return Sigma


def _two_by_two(a: Array, b: Array, c: Array, d: Array) -> Array:
    return ops.to_complex(tl.stack([a, b, c, d], axis=-1).reshape(-1, 1, 2, 2))


def _at_rest(state: TrackState) -> TrackState:
    """Forget the velocity."""
    n = state.covariance.shape[-1] // 2
    mean, covariance = tl.copy(state.mean), tl.copy(state.covariance)
    mean[:, :, 1], covariance[:, :, n:], covariance[..., n:] = 0, 0, 0
    return state._replace(mean=mean, covariance=covariance)


def _carried(state: TrackState, step: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance after (B,) seconds at a constant velocity."""
    B, L, _, _, R = state.mean.shape
    P, dt = state.covariance.reshape(B, L, 2, 2 * R, 2, 2 * R), expand(step, 4)
    P = tl.stack([P[:, :, 0] + dt * P[:, :, 1], P[:, :, 1]], axis=2)
    P = tl.stack([P[..., 0, :] + dt * P[..., 1, :], P[..., 1, :]], axis=-2)
    channel, velocity = state.mean[:, :, 0], state.mean[:, :, 1]
    mean = tl.stack([channel + expand(step, 3) * velocity, velocity], axis=2)
    return mean, P.reshape(B, L, 4 * R, 4 * R)


def predict(state: TrackState, first: float, last: float, n_ris: int) -> tuple[TrackState, Array]:
    """Carry the state to the end of a frame whose blocks reach from ``first`` to ``last``.

    Also returns where the covariance is a guess.
    """
    is_timed = ops.isfinite(state.time)
    step = tl.where(is_timed, last - state.time, 0.0)
    is_guess = step >= FAR_LONGER * state.followed
    state = choose(is_guess, _at_rest(state), state)
    reach = ops.at_least(step, last - first)
    rate = tl.where(is_guess, ops.where_finite(FIRST_TURN / reach), state.rate)

    # The variances of an unknown velocity, of the way since a training whose time is not known, and
    # of what the push adds to the velocity.
    speed = tl.where(is_guess, rate**2, 0.0)
    way = FIRST_TURN**2 * ops.cast(~is_timed, step.dtype)
    push = rate**3 * step
    cross = (speed + push / 2) * step
    added = _two_by_two(way + (speed + push / 3) * step**2, cross, cross, speed + push)
    mean, covariance = _carried(state, step)
    predicted = state._replace(
        time=ops.full(step.shape, last, step),
        followed=state.followed + step,
        mean=mean,
        covariance=covariance + kron(added, spatial_covariance(state.mean[:, :, 0], n_ris)),
        rate=rate,
    )
    return predicted, is_guess
