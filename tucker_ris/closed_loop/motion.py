"""An estimate whose terminal moves: from the fit's path to physical channels at any time.

G and the transposed direct path of each direction stand side by side, as (L, N + M). Each is a sum
of spectral lines, ``sum(amplitude exp(j 2 pi doppler (t - t_last)))``, whose amplitudes add up to
the channels at the last block.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from .._checks import warn_caller
from ..backend import Array, Derived, from_host, ops, to_numpy
from ..likelihood import N_LINES, Model, Motion, Pair
from ..link import Channels, Link, Protocol, channels_from, links_of
from ..tenalg import expand, split_batch, tree_map
from .bound import errors_of_changes
from .error_energy import as_carried
from .receiver import Receiver
from .scales import Calibrated

# Channels are a guess if the nearest block is further than this share of the capture, or than
# this many cycles of the fastest path beside the common shift.
# The error there is already several times that of the last block.
_FAR_IN_CAPTURES, _FAR_IN_CYCLES = 0.25, 0.1
_TRACKED_CYCLES = 0.025  # The same for a tracker, whose frames are too short to set the scale.


class Movement(NamedTuple):
    """What an estimate holds of its motion. A problem that stands still has zeros."""

    has_motion: Array  # (B,)
    doppler: Array  # (B, lines)
    amplitudes: Array  # (B, 2, lines, L, N + M), downlink first
    errors: Array  # (B, 2, 4 + L) at the last block, as ``Estimate.band_errors``


def times_or_indices(times: NDArray[Any] | None, n_blocks: int) -> NDArray[Any]:
    """Return the blocks' times. Where none were given, block ``k`` is at time ``k``."""
    return np.arange(float(n_blocks)) if times is None else times


def clock_of(times: NDArray[Any] | None, n_blocks: int, like: Array) -> Array | None:
    """Return the (K,) times on a scale from -1 to 1; ``None`` if no time passes."""
    elapsed = times_or_indices(times, n_blocks)
    elapsed = elapsed - elapsed[0]
    return from_host(2 * elapsed / elapsed[-1] - 1, like.real) if elapsed[-1] > 0 else None


def standing_still(protocol: Protocol, received: Array) -> Movement:
    B, L, width = received.shape[0], protocol.n_ut, protocol.n_ris + protocol.n_bs
    return Movement(
        ops.zeros((B,), received, "bool"),
        ops.zeros((B, N_LINES), received.real),
        ops.zeros((B, 2, N_LINES, L, width), received),
        ops.zeros((B, 2, 4 + L), received.real),
    )


def _amplitudes(end: Pair, lines: Pair, link: Link, gain: Array) -> Array:
    """Scale one direction's (B, lines, ...) path as its value at the ``end`` was, into ``link``."""
    N, (B, J, M, _) = link.H.shape[-1], lines.H.shape
    G, _ = Pair(end.H[:, None], lines.G * gain[:, None]).rebased(link.H[:, None]).split(N)
    # H and the offset's ones stand still, so the offset moves in H alone.
    _, D = Pair(lines.H, (end.G * gain)[:, None]).split(N)
    D = ops.zeros((B, J, M, end.G.shape[1]), G.G) if D is None else D
    return tl.concatenate([G.G, D.swapaxes(-1, -2)], axis=-1)


def movement_of(
    receiver: Receiver, model: Model, theta: Array, motion: Motion, found: Calibrated, span: float
) -> Movement:
    """Put a fit's motion in the scale of the channels that were ``found``, and in physical time."""
    theta, path, changes = tree_map(ops.where_finite, (theta, motion.path, motion.errors))
    lines = split_batch(receiver.to_pairs(model, path.reshape(-1, model.size)), path.shape[:2])
    each = zip(receiver.to_pairs(model, theta), lines, found.links, found.gains, strict=True)
    amplitudes = tl.stack([_amplitudes(*direction) for direction in each], axis=1)
    with ops.quiet():
        (errors,) = errors_of_changes(receiver, model, theta, changes, ("expected",))
        carried = tl.where(expand(motion.found, 2), ops.at_most(as_carried(errors), 1.0), 0.0)
    # The loop shows only the sum of both directions' common shifts. Their carriers are close.
    doppler = (motion.doppler + motion.common_doppler[:, None] / 2) / span
    rounded = (ops.to_precision(x, single=ops.is_single(theta)) for x in (amplitudes, carried))
    return Movement(motion.found, doppler, *rounded)


def with_gains(amplitudes: Array, gains: Array) -> Derived:
    """Multiply the uplink by a (..., L) gain for each antenna, and divide the downlink by it."""
    both = tl.stack([1 / gains, gains], axis=-2)[..., None, :, None]
    return ops.cast(amplitudes * both, amplitudes.dtype)


def moved(channels: Channels, doppler: Array, amplitudes: Array, lag: float) -> Channels:
    """Return the channels so long after the last block."""
    # The change is added, so that problems which stand still keep their channels.
    turn = ops.cast(tl.exp(2j * math.pi * lag * ops.to_double(doppler)) - 1, amplitudes.dtype)
    change = (amplitudes * turn[..., None, :, None, None]).sum(-3)
    links = []
    for index, (H, G, D) in enumerate(links_of(channels)):
        of_G, of_D = (
            change[..., index, :, x] for x in (slice(G.shape[-1]), slice(G.shape[-1], None))
        )
        links.append(Link(H, G + of_G, None if D is None else D + of_D.swapaxes(-1, -2)))
    return channels_from(links[0], links[1])


def warn_of_guess(
    time: float, times: NDArray[Any], doppler: Array | None, unit: str, *, is_tracked: bool
) -> None:
    """Warn if no block is near enough to tell the channels at this time."""
    reach = _FAR_IN_CAPTURES * (times[-1] - times[0])
    distance = max(times[0] - time, time - times[-1])
    if doppler is not None and (fastest := np.ptp(to_numpy(doppler), axis=-1).max() / 2):
        distance = abs(times - time).min()  # The capture may have a gap.
        if is_tracked:
            reach = _TRACKED_CYCLES / fastest
        else:
            reach = max(min(reach, _FAR_IN_CYCLES / fastest), np.median(np.diff(times)))
    if distance > reach:
        warn_caller(
            f"The channels at time {time:.12g} are a guess: the nearest block is {distance:.3g} "
            f"{unit} away, and the estimate reaches about {reach:.3g} {unit}."
        )
