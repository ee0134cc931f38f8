"""The ways to transmit over a given channel: each one's rate, its derivative, and its precoder.

A channel ``A`` is (..., F, M, L) in both directions, for F subcarriers. It is scaled to unit noise,
and to unit power in the mean over them. Rates are in nats, and are means over them too. A scheme
may have real parameters ``z``, one for each subcarrier and antenna, which are optimised with the
surface.
"""

import math
from typing import NamedTuple

import tensorly as tl

from ..backend import Array, ops
from ..tenalg import adjoint, expand, flatten, squared_norm

# Of a smooth maximum of the logarithms of powers. A receiver that is 1 dB from the worst one then
# counts a fortieth as much. A sharper one slows the climb, and gains under 0.1 dB.
_SHARPNESS = 16
_DEEPEST_NULL = 1e-6  # Of the mean power. No surface holds its states well enough for more.


class Slope(NamedTuple):
    rate: Array
    by_channel: Array  # The derivative with respect to conj(A).
    by_z: Array
    z_curvature: Array  # Roughly minus the second derivative, for each entry of z.


def water_filling(gains: Array) -> Array:
    """Share power among (..., F, L) parallel channels, so that the mean subcarrier has one."""
    floors = flatten(1 / ops.at_least(gains, ops.tiny(gains)), 2)
    floors = floors + ops.amax(-floors)[..., None]  # At a low SNR, the power would be lost in them.
    filled = gains.shape[-2] + tl.cumsum(tl.sort(floors, -1), -1)
    level = -ops.amax(-filled / (ops.arange(floors.shape[-1], gains) + 1))
    return ops.at_least(level[..., None] - floors, 0.0).reshape(gains.shape)


class Eigenmodes:
    """One user, whose channel is known: water-filling over its eigenmodes gives the capacity."""

    width = 0  # Its parameters for each subcarrier.

    def __init__(self, *, downlink: bool) -> None:
        self.downlink = downlink

    def _modes(self, A: Array) -> tuple[Array, Array, Array]:
        values, vectors = ops.eigh(-(adjoint(A) @ A))
        gains = ops.at_least(-values, 0.0)
        return gains, vectors, water_filling(gains)

    def rate(self, A: Array, z: Array, weights: Array) -> Array:
        if 1 in A.shape[-2:]:
            gains = squared_norm(A, 2)[..., None]
        else:
            gains = ops.at_least(ops.eigvalsh(adjoint(A) @ A), 0.0)
        return ops.log1p(gains * water_filling(gains)).sum(-1).mean(-1)

    def slope(self, A: Array, z: Array, weights: Array) -> Slope:
        gains, V, powers = self._modes(A)
        # The precoder is optimal, so its own change adds nothing to first order.
        Y = (V * (powers / (1 + gains * powers) / A.shape[-3])[..., None, :]) @ adjoint(V)
        return Slope(ops.log1p(gains * powers).sum(-1).mean(-1), A @ Y, z, z)

    def precoder(self, A: Array, z: Array) -> Array:
        _, V, powers = self._modes(A)
        return (_unit_columns((A @ V).conj()) if self.downlink else V) * powers[..., None, :] ** 0.5


def _unit_columns(x: Array) -> Array:
    return x * (ops.abs2(x).sum(-2) + ops.tiny(x) ** 2)[..., None, :] ** -0.5


class Antennas:
    """Each terminal antenna sends a stream of its own, and all are decoded jointly.

    This is the best uplink for one user whose antennas have unknown phases. The antennas share
    the power, with amplitudes in proportion to ``z``.
    """

    def __init__(self, n_antennas: int) -> None:
        self.width = n_antennas

    def amplitudes(self, z: Array) -> Array:
        return z * expand(squared_norm(z, 2) / z.shape[-2], 2) ** -0.5

    def pull_back(self, z: Array, slope: Array) -> Array:
        """Turn a derivative with respect to the amplitudes into that for ``z``."""
        along = expand(flatten(z * slope, 2).sum(-1) / squared_norm(z, 2), 2)
        return (slope - z * along) * expand(squared_norm(z, 2) / z.shape[-2], 2) ** -0.5

    def decode(self, gram: Array, weights: Array) -> tuple[Array, Array]:
        """Return the rate for ``gram = B^H B``, and its derivative with respect to that."""
        matrix = ops.eye(self.width, gram) + gram
        # The determinant rounds to one at a very low SNR, where the trace is the rate.
        trace = ops.diagonal(gram).real.sum(-1)
        return tl.where(trace < ops.eps(gram) ** 0.5, trace, ops.logdet(matrix)), ops.inv(matrix)

    def rate(self, A: Array, z: Array, weights: Array) -> Array:
        B = A * self.amplitudes(z)[..., None, :]
        return self.decode(adjoint(B) @ B, weights)[0].mean(-1)

    def slope(self, A: Array, z: Array, weights: Array) -> Slope:
        x = self.amplitudes(z)
        B = A * x[..., None, :]
        rate, Y = self.decode(adjoint(B) @ B, weights)
        by_B = B @ Y / A.shape[-3]
        by_x = 2 * (by_B.conj() * A).real.sum(-2)
        curvature = 2 * expand(flatten(abs(by_x * x), 2).mean(-1), 2) + ops.zeros_like(z)
        return Slope(rate.mean(-1), by_B * x[..., None, :], self.pull_back(z, by_x), curvature)

    def precoder(self, A: Array, z: Array) -> Array:
        return ops.eye(self.width, A) * abs(self.amplitudes(z))[..., None, :]


def _errors_and_sinrs(gram: Array) -> tuple[Array, Array]:
    """Return the linear MMSE receiver's error covariance, and each stream's SINR."""
    T = ops.inv(ops.eye(gram.shape[-1], gram) + gram)
    captured = (gram * T.conj()).real.sum(-1)  # 1 - diag(T), without its cancellation.
    return T, ops.at_least(captured, 0.0) / ops.diagonal(T).real


class _Users(Antennas):
    """Single-antenna users, whom a linear MMSE receiver separates."""

    def decode(self, gram: Array, weights: Array) -> tuple[Array, Array]:
        T, sinr = _errors_and_sinrs(gram)
        Y = (T * (weights / ops.diagonal(T).real)[..., None, :]) @ T
        return (weights * ops.log1p(sinr)).sum(-1), Y


class UplinkUsers(_Users):
    """Each user has an equal share of the power, and may use less.

    Its amplitudes are in proportion to ``z``, and their rms is the sine of that of ``z``.
    """

    def _size(self, z: Array) -> Array:
        return ((z * z).mean(-2)[..., None, :] + ops.tiny(z)) ** 0.5

    def amplitudes(self, z: Array) -> Array:
        size = self._size(z)
        return z * tl.sin(size) / size / math.sqrt(self.width)

    def pull_back(self, z: Array, slope: Array) -> Array:
        size = self._size(z)
        along = z * (z * slope).mean(-2)[..., None, :] / size**2
        pulled = along * tl.cos(size) + (slope - along) * tl.sin(size) / size
        return pulled / math.sqrt(self.width)


class DownlinkUsers(_Users):
    """Linear precoding, by duality: it reaches the SINRs of an uplink that shares the power."""

    def precoder(self, A: Array, z: Array) -> Array:
        B = A * self.amplitudes(z)[..., None, :]
        T, sinr = _errors_and_sinrs(adjoint(B) @ B)
        beams = _unit_columns((B @ T).conj())
        gain = ops.abs2(A.swapaxes(-1, -2) @ beams)  # From each stream to each user.
        # Each user's signal equals its SINR times noise and interference.
        own, identity = ops.diagonal(gain), ops.eye(self.width, gain)
        need = (sinr / (own + (own == 0)))[..., None]
        powers = ops.at_least(ops.solve(identity - need * gain * (1 - identity), need)[..., 0], 0.0)
        powers = powers / expand(ops.at_least(powers.sum(-1).mean(-1), 1.0), 2)
        return beams * powers[..., None, :] ** 0.5


def _soft_maximum(levels: Array) -> tuple[Array, Array]:
    """Return a smooth maximum along the last axis, and its derivative."""
    top = ops.amax(levels)
    weights = tl.exp(_SHARPNESS * (levels - top[..., None]))
    return top + tl.log(weights.sum(-1)) / _SHARPNESS, weights / weights.sum(-1)[..., None]


class Contrast:
    """The power of the weakest receiver that is served, over that of the strongest that is not.

    Here the axis F counts receivers, the served ones first. Where either kind is missing, a power
    of one stands for it. The "rate" is that of this ratio, so it is positive like any other.
    """

    width = 0

    def __init__(self, n_served: int, floor: float = _DEEPEST_NULL) -> None:
        self.n_served, self.floor = n_served, floor

    def _ratio(self, powers: Array) -> tuple[Array, Array]:
        """Return the ratio, and the derivative of its logarithm by those of the powers."""
        levels, slopes = tl.log(powers), []
        margin = ops.zeros_like(levels[..., 0])
        for sign, part in ((-1, levels[..., : self.n_served]), (1, levels[..., self.n_served :])):
            if part.shape[-1]:
                worst, weights = _soft_maximum(sign * part)
                margin = margin - worst
                slopes.append(-sign * weights)
        return tl.exp(margin), tl.concatenate(slopes, axis=-1)

    def rate(self, A: Array, z: Array, weights: Array) -> Array:
        return ops.log1p(self._ratio(squared_norm(A, 2) + self.floor)[0])

    def slope(self, A: Array, z: Array, weights: Array) -> Slope:
        powers = squared_norm(A, 2) + self.floor
        ratio, by_level = self._ratio(powers)
        by_power = by_level / powers * (ratio / (1 + ratio))[..., None]
        return Slope(ops.log1p(ratio), A * expand(by_power, 2), z, z)

    def precoder(self, A: Array, z: Array) -> Array:
        return ops.ones_like(A[..., :1, :])


Scheme = Eigenmodes | Antennas | Contrast
