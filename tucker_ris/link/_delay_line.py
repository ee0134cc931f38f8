"""Wideband channels: from the gains and delays of paths, and from a random delay line."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from .._checks import check_count, check_number, check_pair
from ..backend import (
    ArrayLike,
    RandomState,
    ResultArray,
    check_array,
    check_finite,
    check_machine_memory,
    complex_normal,
    from_host,
    generator,
    on_input_device,
    ops,
)
from ..tenalg import common_batch
from ._band import host_frequencies
from ._channels import Channels
from ._doppler import Doppler, HopPaths, largest_shifts, set_in_motion
from ._propagation import DrawnChannels, Shape, check_sizes, direct_power


@on_input_device
def frequency_response(gains: ArrayLike, delays: ArrayLike, frequencies: ArrayLike) -> ResultArray:
    r"""Sum paths into a channel matrix on each subcarrier.

    .. math:: H(f) = \sum_q g_q\, e^{-j 2 \pi f \tau_q}

    Parameters
    ----------
    gains : array, shape (..., rows, columns, paths)
        Complex, as they are at a frequency of zero.
    delays : array, broadcast against ``gains``
        In seconds: (paths,) if all pairs of antennas share them, or (..., 1, 1, paths).
    frequencies : array, shape (F,)
        In Hz, from the frequency at which the gains hold.

    Returns
    -------
    array, shape (..., F, rows, columns)
        One of the matrices of a :class:`Channels` with these frequencies.

    See Also
    --------
    delay_line_channels, load_channels

    Examples
    --------
    >>> echo = tr.frequency_response([[[1, 1]]], [0, 50e-9], [0, 10e6])
    >>> abs(echo).round(6).ravel()
    array([2., 0.])
    """
    g = ops.to_complex(check_array("gains", gains, min_ndim=3))
    tau = check_array("delays", delays, like=ops.to_double(ops.zeros((), g)), min_ndim=1)
    for name, x in (("gains", g), ("delays", tau)):
        check_finite(name, ops.detach(x))
    if ops.is_complex(tau):
        raise ValueError("delays must be real, in seconds. Are gains and delays swapped?")
    shape = common_batch({"gains": tuple(g.shape), "delays": tuple(tau.shape)})
    f = from_host(host_frequencies(frequencies), tau)
    size = 32 * len(f) * (math.prod(tau.shape) + math.prod(shape[:-1]))
    check_machine_memory(f"The response on {len(f)} subcarriers", size)
    turns = ops.cast(tl.exp(-2j * math.pi * tau[..., None] * f), g.dtype)
    return tl.moveaxis((ops.broadcast_to(g, shape)[..., None, :] @ turns)[..., 0, :], -1, -3)


class _DelayLine(NamedTuple):
    """One hop in both directions, on the host."""

    gains: NDArray[Any]  # (2, ..., rows, columns, paths)
    delays: NDArray[Any]  # (..., 1, 1, paths)

    def response(self, frequencies: NDArray[Any]) -> ResultArray:
        taps = from_host(self.gains)
        delays = from_host(self.delays, ops.to_double(ops.zeros((), taps)))
        return frequency_response(taps, delays, frequencies)

    def paths(self, rng: np.random.Generator, frequencies: NDArray[Any]) -> HopPaths:
        """Return each path on each subcarrier, with a random angle at the terminal."""
        delays = self.delays[..., 0, :, :]
        turns = np.exp(-2j * np.pi * frequencies[:, None] * delays)  # (..., F, paths)
        terms = np.moveaxis(self.gains, -1, -3)[..., None, :, :, :] * turns[..., None, None]
        return HopPaths(terms, np.cos(np.pi * rng.random(delays.shape)))


def delay_line_channels(
    n_bs: int = 8,
    n_ut: int = 4,
    n_ris: int = 16,
    batch_shape: Shape = (),
    *,
    frequencies: Any,
    delay_spread: float | tuple[float, float] = 30e-9,
    n_paths: int = 20,
    path_loss_db: float = 0.0,
    direct_db: float | None = None,
    random_state: RandomState = None,
    speed: float | None = None,
    doppler: Doppler = None,
) -> DrawnChannels:
    r"""Draw wideband channels in which each hop is a delay line with Rayleigh taps.

    A hop has ``n_paths`` paths of equal mean power at exponentially distributed delays, which both
    directions share. Each path has an independent Gaussian matrix in each direction. So on one
    subcarrier the channels are those of :func:`rayleigh_channels`.

    Parameters
    ----------
    n_bs, n_ut, n_ris, batch_shape, path_loss_db, direct_db, random_state
        As in :func:`rayleigh_channels`. A direct path has the first hop's delay spread.
    frequencies : array, shape (F,)
        In Hz. They become one more leading axis, after ``batch_shape``.
    delay_spread : float, or a pair for the base station's hop and the terminal's
        The mean and the standard deviation of the delays, in seconds.
    n_paths : int
    speed, doppler
        As in :func:`rayleigh_channels`. Each path has one Doppler shift for the whole band.

    Returns
    -------
    Channels, or MovingChannels with a speed or a Doppler shift

    See Also
    --------
    frequency_response, rayleigh_channels

    Examples
    --------
    >>> tr.delay_line_channels(frequencies=312.5e3 * np.arange(64))
    Channels(M=8, L=4, N=16, batch_shape=(64,), wideband)
    """
    f, count = host_frequencies(frequencies), check_count("n_paths", n_paths)
    shifts, rng = largest_shifts(speed, doppler), generator(random_state, "channels")
    copies = len(f) + count if shifts is None else len(f) * count
    batch = check_sizes(n_bs, n_ut, n_ris, batch_shape, copies)
    pair = delay_spread if isinstance(delay_spread, tuple | list) else (delay_spread,) * 2
    spreads = [check_number("delay_spread", x, 0) for x in check_pair("delay_spread", pair)]
    gain = 10 ** (-check_number("path_loss_db", path_loss_db) / 20)

    def hop(rows: int, columns: int, spread: float, level: float) -> _DelayLine:
        delays = spread * rng.exponential(size=(*batch, 1, 1, count))
        gains = complex_normal(rng, (2, *batch, rows, columns, count)) * level / count**0.5
        return _DelayLine(gains, delays)

    lines = [hop(n_bs, n_ris, spreads[0], gain), hop(n_ut, n_ris, spreads[1], gain)]
    if direct_db is not None:
        lines.append(hop(n_bs, n_ut, spreads[0], gain**2 * direct_power(direct_db, n_ris) ** 0.5))
    H, G, *direct = (line.response(f) for line in lines)
    D_d, D_u = direct[0] if direct else (None, None)
    channels = Channels(H[0], G[0], H[1], G[1], D_d, D_u, f)
    if shifts is None:
        return channels
    return set_in_motion(channels, shifts, *(line.paths(rng, f) for line in lines[1:]))
