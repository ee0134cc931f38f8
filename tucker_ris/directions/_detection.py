"""Whether a front stands out from a channel that has no directions.

Under Rayleigh fading, or in noise, no combination of the elements is special. So the energy that a
given front finds in a residual is a mean of the residual's squared singular values, whose weights
are uniform on the simplex. That holds however the antennas and subcarriers are correlated, and
needs no noise level.
"""

import math

import numpy as np
import tensorly as tl

from ..backend import Array, from_host, ops

# A front is the best of a grid's cells, and refining each parameter multiplies those looks. Rice's
# formula for the peaks of a random field gives about 2, and surfaces of a few elements need more.
_LOOKS_BY_REFINING = 2.5
# Where to look for the saddle point, as shares of its upper limit. They crowd towards that.
_SADDLE_GRID = 1 - 2 ** (-np.arange(1, 121) / 6)


def log_chance(energies: Array, found: Array, n_dimensions: int) -> Array:
    """Return the logarithm of the chance that one given front finds so much energy or more.

    ``energies`` are the (B, r) squared singular values of a residual with ``n_dimensions``. With
    independent exponential ``e``, this is the chance of ``sum((energies - found) e) > 0``. It is
    Chernoff's bound times the factor of the saddle-point approximation.
    """
    excess = energies / ops.at_least(found, ops.tiny(found))[:, None] - 1
    largest, n_empty = ops.amax(excess), max(n_dimensions - energies.shape[1], 0)
    s = from_host(_SADDLE_GRID, excess) / ops.at_least(largest, ops.eps(excess))[:, None]
    terms = s[..., None] * excess[:, None]
    exponent = -ops.log1p(-terms).sum(-1) - n_empty * ops.log1p(s)
    spread = ((terms / (1 - terms)) ** 2).sum(-1) + n_empty * (s / (1 + s)) ** 2
    at = ops.arange(len(s), s), tl.argmax(-exponent, -1)
    return exponent[at] - ops.log1p((math.tau * spread[at]) ** 0.5)


def log_limit(false_alarm: float, n_cells: int, n_geometry: int, step: int) -> float:
    """Return the :func:`log_chance` under which the front of a step, counted from 1, is real.

    The steps' shares of the false alarms, 1 / (step (step + 1)), add up to less than one.
    """
    return math.log(false_alarm / (n_cells * _LOOKS_BY_REFINING**n_geometry * step * (step + 1)))
