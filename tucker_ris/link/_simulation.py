"""The signals that a link produces: in the closed loop, and in frequency-division duplex."""

from dataclasses import dataclass
from typing import Any

import tensorly as tl

from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    ResultArray,
    check_array,
    check_mask,
    from_host,
    generator,
    on_input_device,
    ops,
    random_like,
)
from ..tenalg import khatri_rao, map_chunks, split_batch
from ._band import admit_frequencies
from ._budget import LinkBudget, at_full_power
from ._channels import Channels, Link, admit_channels
from ._hardware import Faults, Hardware, admit_hardware, draw_faults, response
from ._moving import MovingChannels, links_in_blocks, start_of
from ._noise import Snr, Variances, add_noise, admit_snr, admit_variances, rms
from ._patterns import dft
from ._protocol import PROTOCOL_LAYOUTS, Protocol, signals_of, sizes_of
from ._records import Batched
from ._times import admit_times


def _transposition_hint(actual: dict[str, int], sizes: dict[str, int]) -> str:
    """Name the protocol's arrays that would fit the signal if they were transposed."""
    transposed = [
        f" Is {name} transposed? It must be {rows} x {columns}."
        for name, (rows, columns) in ((k, list(word)) for k, word in PROTOCOL_LAYOUTS.items())
        if sizes[rows] != sizes[columns] == actual.get(rows)
    ]
    return "".join(transposed)


def admit_signal(name: str, signal: Any, protocol: Protocol, layout: str) -> Array:
    """Return a complex array whose last axes are the protocol's sizes named in ``layout``."""
    sizes, x = sizes_of(protocol), check_array(name, signal)
    expected, actual = tuple(sizes[letter] for letter in layout), tuple(x.shape[-len(layout) :])
    if actual != expected:
        hint = ""
        if sorted(actual) == sorted(expected):
            hint = " Its axes seem to be in another order."
        elif len(actual) == len(expected):
            wrong = zip(layout, actual, expected, strict=True)
            hint = "".join(f" It has {k} = {a}, not {e}." for k, a, e in wrong if a != e)
            hint += _transposition_hint(dict(zip(layout, actual, strict=True)), sizes)
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, but the protocol needs (..., {', '.join(layout)}) "
            f"= (..., {', '.join(map(str, expected))}).{hint}"
        )
    return ops.to_complex(x)


@dataclass(frozen=True, eq=False, repr=False)
class Capture(Batched):
    """What the base station receives, with what is known about it.

    Parameters
    ----------
    received : array, shape (..., M, T, K, P)
        Leading axes are independent problems.
    protocol : Protocol
    noise_variance : pair of float64 arrays of shape (...), optional
        For each sample received at the terminal (downlink) and at the base station (uplink).
        They stay in double precision, because at physical scale they would underflow in single.
    valid_blocks : bool array, shape (..., K), optional
        False for each block that was lost. Its samples may be NaN.
    frequencies : array, shape (F,), optional
        In Hz. The last leading axis of ``received`` is then the subcarriers of one link. They share
        their noise variances and lost blocks, which do not have that axis.
    times : array, shape (K,), optional
        Of each block, in seconds. All problems share them.

    Examples
    --------
    >>> tr.Capture(np.ones((3, 8, 16, 64, 8)), tr.design_protocol())
    Capture(Protocol(M=8, L=4, N=16, T=16, K=64, P=8), batch_shape=(3,))
    """

    received: ResultArray
    protocol: Protocol
    noise_variance: Variances | None = None
    valid_blocks: ResultArray | None = None
    frequencies: ResultArray | None = None
    times: ResultArray | None = None

    _shared = ("protocol", "frequencies", "times")

    @on_input_device
    def __post_init__(self) -> None:
        received = admit_signal("received", self.received, self.protocol, "MTKP")
        object.__setattr__(self, "received", received)
        if self.frequencies is not None:
            frequencies = admit_frequencies(self.frequencies, tuple(received.shape[:-4]), received)
            object.__setattr__(self, "frequencies", frequencies)
        if self.times is not None:
            times = admit_times(self.times, self.protocol.n_blocks, received)
            object.__setattr__(self, "times", times)
        batch = self.batch_shape
        if self.valid_blocks is not None:
            shape = (*batch, self.protocol.n_blocks)
            valid = check_mask("valid_blocks", self.valid_blocks, shape, received)
            object.__setattr__(self, "valid_blocks", valid)
        if self.noise_variance is not None:
            pair = admit_variances(self.noise_variance, batch, received)
            object.__setattr__(self, "noise_variance", split_batch(pair, batch))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return tuple(self.received.shape[: -4 if self.frequencies is None else -5])

    def __repr__(self) -> str:
        band = "" if self.frequencies is None else f"F={len(self.frequencies)}, "
        return f"Capture({self.protocol}, {band}batch_shape={self.batch_shape})"


@dataclass(frozen=True, eq=False)
class FddCapture:
    """What each end receives in frequency-division duplex.

    Attributes
    ----------
    downlink : array, shape (..., L, T, K)
        At the terminal.
    uplink : array, shape (..., M, T, K)
        At the base station.
    noise_variance : pair of float64 arrays of shape (...)
    frequencies : array of shape (F,), or None
    times : array of shape (K,), or None
    """

    downlink: ResultArray
    uplink: ResultArray
    noise_variance: Variances
    frequencies: ResultArray | None = None
    times: ResultArray | None = None


def through_surface(link: Link, S: Array, turn: Array | None) -> Array:
    """Return ``turn[k] (D + H diag(S[k]) G^T)`` for every k and subcarrier, as (B, F, M, L, K).

    G and D may differ from block to block, as :func:`links_in_blocks` gives them.
    """
    (B, F, M, N), L = link.H.shape, link.G.shape[-2]
    if link.G.ndim == link.H.ndim:
        A = khatri_rao([link.H, link.G]).reshape(B, -1, N) @ S.swapaxes(-1, -2)
    else:
        reflected = tl.moveaxis(link.G * S[..., None, :, None, :], 2, 3)  # (B, F, L, K, N)
        A = link.H @ reflected.reshape(B, F, -1, N).swapaxes(2, 3)
    A = A.reshape(B, F, M, L, -1)
    if link.D is not None:
        A = A + (link.D[..., None] if link.D.ndim == link.H.ndim else tl.moveaxis(link.D, 2, -1))
    return A if turn is None else A * turn[:, :, None, None]


def uplink_pilots(protocol: Protocol, like: Array) -> Array:
    """Return the (L, T) pilots that the terminal sends in frequency-division duplex."""
    return from_host(dft(protocol.n_ut, protocol.n_slots) / protocol.n_slots**0.5, like)


def _fixed_noise(pair: Variances, snr_db: Snr, batch: tuple[int, ...], like: Array) -> Variances:
    if snr_db is not None:
        raise ValueError("Give snr_db or noise_variance, not both.")
    return admit_variances(pair, batch, like)


@on_input_device
def simulate(
    channels: Channels | MovingChannels,
    protocol: Protocol,
    snr_db: Snr = None,
    random_state: RandomState = None,
    *,
    noise_variance: Variances | None = None,
    hardware: Hardware | None = None,
    budget: LinkBudget | None = None,
    times: ArrayLike | None = None,
) -> Capture:
    r"""Run the three-phase protocol.

    In block :math:`k` the terminal hears :math:`Y_k`, and returns it once with each row of the
    code:

    .. math:: Y_k = A_{d,k}^T X + V_{d,k}, \qquad
       \bar Q_{kp} = e^{j \phi_k} A_{u,k} \operatorname{diag}(C[p]) Y_k + V_{u,kp},

    where each direction's channel is :math:`A_k = D + H \operatorname{diag}(S[k]) G^T`.
    Under torch, the result is differentiable in the channels and the protocol.

    Parameters
    ----------
    channels : Channels or MovingChannels
        Wideband ones get one noise level, and one phase a block, for the whole band.
    protocol : Protocol
    snr_db : float or (downlink, uplink) pair, optional
        The mean noise-free power of a received sample over the noise variance, for each
        realisation. ``None`` or ``inf`` means no noise at that end.
    random_state : int or numpy generator, optional
    noise_variance : (downlink, uplink) pair, optional
        Fixed variances, in place of ``snr_db``.
    hardware : Hardware, optional
        The phases :math:`\phi_k`, and errors of the surface. By default there are none.
    budget : LinkBudget, optional
        In place of ``snr_db``. The pilots are scaled to the base station's power. The terminal
        amplifies its echo by one fixed gain, which gives it its power in the mean over the
        realisations. The capture's ``protocol`` holds those pilots, and the code times that
        gain, so estimate with it.
    times : array, shape (K,), optional
        Of each block, in seconds. Channels that move need them, and stand still within a block.

    Returns
    -------
    Capture
        In the channels' precision.

    See Also
    --------
    estimate, simulate_one_way, LinkBudget, Hardware

    Examples
    --------
    >>> channels = tr.rayleigh_channels(batch_shape=3, random_state=0)
    >>> tr.simulate(channels, tr.design_protocol(), snr_db=20, random_state=0).received.shape
    (3, 8, 16, 64, 8)
    """
    first, hardware = admit_channels(start_of(channels), protocol)[0], admit_hardware(hardware)
    links = links_in_blocks(channels, times, protocol.n_blocks)
    if budget is not None:
        if not isinstance(budget, LinkBudget):
            raise ValueError(f"budget must be a LinkBudget, got {type(budget).__name__}.")
        if snr_db is not None or noise_variance is not None:
            raise ValueError("A budget sets the noise, so give neither snr_db nor noise_variance.")
        protocol, noise_variance = at_full_power(protocol, first, budget), budget.noise_variance
    X, C, S_d, S_u = signals_of(protocol, links[0].H)
    faults = draw_faults(hardware, links[0].H.shape[0], S_d, random_state, channels.frequencies)
    (M, L, _, T, K, P), F = sizes_of(protocol).values(), links[0].H.shape[1]
    ratios, rng = admit_snr("snr_db", snr_db), generator(random_state, "noise")
    batch = channels.link_shape
    fixed = None if noise_variance is None else _fixed_noise(noise_variance, snr_db, batch, X)

    def send(part: tuple[tuple[Link, Link], Faults, Variances | None]) -> tuple[Array, Variances]:
        (downlink, uplink), faults, variances = part
        A_d = through_surface(downlink, response(hardware, S_d, faults.down), None)
        A_u = through_surface(uplink, response(hardware, S_u, faults.up), faults.turn)
        Y, a = X.T @ A_d.swapaxes(2, 3), tl.moveaxis(A_u, 3, -1)  # (B, F, L, T, K), (B, F, M, K, L)

        def echo(heard: Array) -> Array:
            returned = a[:, :, :, None] * tl.moveaxis(heard, 2, -1)[:, :, None]
            return (returned.reshape(-1, L) @ C.T).reshape(-1, F, M, T, K, P)

        if variances is None:
            down, up = ratios[0] * rms(Y), ratios[1] * rms(echo(Y))
        else:
            down, up = variances[0] ** 0.5, variances[1] ** 0.5
        if variances is None and not any(ratios):
            return echo(Y), (down, up)
        noise = random_like(rng, (Y.shape[0], F * (L + M * P) * T * K), Y)
        heard = add_noise(Y, down, noise[:, : F * L * T * K])
        return add_noise(echo(heard), up, noise[:, F * L * T * K :]), (down**2, up**2)

    size = 8 * F * M * T * K * max(P, L) * X.dtype.itemsize
    received, variances = map_chunks(send, (links, faults, fixed), size)
    received = received.reshape(*channels.batch_shape, M, T, K, P)
    variances = split_batch(variances, batch)
    return Capture(received, protocol, variances, None, channels.frequencies, times)


@on_input_device
def simulate_fdd(
    channels: Channels | MovingChannels,
    protocol: Protocol,
    snr_db: Snr = None,
    random_state: RandomState = None,
    *,
    hardware: Hardware | None = None,
    times: ArrayLike | None = None,
    noise_variance: Variances | None = None,
) -> FddCapture:
    r"""Send pilots in each direction separately, as the paper's benchmarks do.

    .. math:: Y_{d,k} = A_{d,k}^T X + V_{d,k}, \qquad Y_{u,k} = A_{u,k} X_u + V_{u,k}

    :math:`X_u` holds orthonormal DFT pilots of shape (L, T). This takes :math:`2KT` slots and
    feedback, where the closed loop takes :math:`KT(1 + P)`.

    Parameters
    ----------
    channels, protocol, snr_db, random_state, hardware, times, noise_variance
        As in :func:`simulate`. The code is not used, and both directions get the blocks' phases.

    Returns
    -------
    FddCapture

    See Also
    --------
    estimate_fdd, simulate_one_way

    Examples
    --------
    >>> tr.simulate_fdd(tr.rayleigh_channels(), tr.design_protocol(), 20).downlink.shape
    (4, 16, 64)
    """
    admit_channels(start_of(channels), protocol)
    downlink, uplink = links_in_blocks(channels, times, protocol.n_blocks)
    hardware = admit_hardware(hardware)
    X, _, S_d, S_u = signals_of(protocol, downlink.H)
    faults = draw_faults(hardware, downlink.H.shape[0], S_d, random_state, channels.frequencies)
    ratios, rng = admit_snr("snr_db", snr_db), generator(random_state, "FDD noise")
    A_d = through_surface(downlink, response(hardware, S_d, faults.down), faults.turn)
    A_u = through_surface(uplink, response(hardware, S_u, faults.up), faults.turn)
    clean = X.T @ A_d.swapaxes(2, 3), uplink_pilots(protocol, X).T @ A_u
    down, up = (ratio * rms(Y) for ratio, Y in zip(ratios, clean, strict=True))
    if noise_variance is not None:
        down, up = (x**0.5 for x in _fixed_noise(noise_variance, snr_db, channels.link_shape, X))
    noisy = tuple(
        add_noise(Y, deviation, random_like(rng, Y.shape, Y)).reshape(
            *channels.batch_shape, *Y.shape[2:]
        )
        for Y, deviation in zip(clean, (down, up), strict=True)
    )
    variances = split_batch((down**2, up**2), channels.link_shape)
    seconds = None if times is None else admit_times(times, protocol.n_blocks, X)
    return FddCapture(noisy[0], noisy[1], variances, channels.frequencies, seconds)
