"""What the two blocks with both anchors, at the ends of a short training, show of its time.

They would be equal on a link that stands still. A common phase between them is a drift, of the
oscillators or of a Doppler shift, and can be removed. Whatever else differs is motion, which so few
blocks cannot fit. Nor does their residual show it, since there are more unknowns than samples.
"""

import math
from typing import NamedTuple

import tensorly as tl

from ..backend import Array, ops
from ..tenalg import expand, flatten, squared_norm

_CHANCE = 4  # Standard deviations by which the two blocks must differ, in phase or in energy.
# The downlink's half is centred on a quarter of the capture. So by the last block it has gone stale
# by three quarters of the change between the ends, which is this share of its energy.
_STALE_SHARE = (3 / 4) ** 2


class Ends(NamedTuple):
    """The first and the last block that have both anchors and were not lost."""

    first: Array  # (B, L, M) samples
    last: Array
    progress: Array  # (B, K) each block's time: 0 at the first, and 1 at the last


def ends_of(samples: Array, blocks: Array, has_both: Array, clock: Array) -> Ends:
    """Find them among (B, L, M, K') samples of these ``blocks``, from (B, K) flags."""
    count = tl.cumsum(ops.to_index(has_both), 1)
    marks = has_both & (count == 1), has_both & (count == count[:, -1:])
    first, last = ((samples * x[:, None, None, blocks]).sum(-1) for x in marks)
    start, end = ((clock * x).sum(-1)[:, None] for x in marks)
    return Ends(first, last, ops.where_finite((clock - start) / (end - start)))


def _compared(ends: Ends, noise: Array) -> tuple[Array, Array, Array]:
    """Return the phase between the ends, their mean energy, and that of their other differences.

    The energies are in units of the (B, L) noise.
    """
    first, last = (flatten(x * expand(noise**-0.5, 1), 2) for x in (ends.first, ends.last))
    phase = ops.angle(ops.vecdot(first, last))
    rest = squared_norm(last - first * tl.exp(1j * phase)[:, None], 1)
    return phase, (squared_norm(first, 1) + squared_norm(last, 1)) / 2, rest


def _n_left(ends: Ends) -> float:
    """Return the complex numbers that the phase leaves of the difference."""
    return ends.first.shape[1] * ends.first.shape[2] - 0.5


def common_drift(ends: Ends, noise: Array, turns: int) -> Array:
    """Return the (B, K) phases of a steady drift, or zeros where noise explains it.

    The noise may be a guess, so it counts as at least what the ends themselves show. They show
    the phase only up to whole ``turns``, which are added in the sense of its shortest way round.
    """
    phase, energy, rest = _compared(ends, noise)
    level = ops.at_least(rest / (2 * _n_left(ends)), 1.0)
    is_clear = phase**2 * energy > _CHANCE**2 * level
    whole = phase + 2 * math.pi * turns * tl.sign(phase)
    return tl.where(is_clear, whole, 0.0)[:, None] * ends.progress


def staleness(ends: Ends, noise: Array) -> Array:
    """Return the (B,) relative error that motion adds at the last block; zero if none shows."""
    _, energy, rest = _compared(ends, noise)
    n = _n_left(ends)
    # Wilson and Hilferty's cube root makes a mean of few exponential variables normal.
    limit = 2 * n * (1 - 1 / (9 * n) + _CHANCE / (9 * n) ** 0.5) ** 3
    return tl.where(rest > limit, _STALE_SHARE * (rest - 2 * n) / energy, 0.0)
