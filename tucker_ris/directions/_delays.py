"""The delay of each path, from how its gain turns across a band."""

import math

import tensorly as tl

from ..backend import Array, ops
from ..link import delay_profile

# The profile's grid has half the resolution. Each round searches around the last best delay, on a
# grid that is so many times finer.
_ROUNDS, _ZOOM = 4, 8


def strongest_delays(gains: Array, frequencies: Array, knows_time_zero: bool) -> Array:
    """Return (B, P) seconds for (B, P, F, antenna pairs) gains, of which the first is strongest.

    Without time zero each subcarrier and antenna has an unknown phase. It cancels against the
    strongest path, from which the delays then count.
    """
    gains = gains if knows_time_zero else gains * gains[:, :1].conj()
    grid, profile = delay_profile(gains, 1, frequencies)
    delays, step = grid[tl.argmax(profile, -1)], grid[1] - grid[0]
    turn = 1j * math.tau * (ops.to_double(frequencies) - ops.to_double(frequencies).mean())
    for _ in range(_ROUNDS):
        step = step / _ZOOM
        shifts = step * (ops.arange(2 * _ZOOM + 1, grid) - _ZOOM)
        turned = gains * tl.exp(delays[..., None] * turn)[..., None]
        power = ops.energy(tl.exp(shifts[:, None] * turn) @ turned)
        delays = delays + shifts[tl.argmax(power, -1)]
    return delays
