"""A link that is measured in one direction, as testbeds do: its capture, and its simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_choice
from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    ResultArray,
    check_array,
    check_finite,
    check_mask,
    from_host,
    generator,
    on_input_device,
    ops,
    random_like,
)
from ..tenalg import map_chunks
from ._band import admit_frequencies
from ._channels import Channels, admit_links
from ._hardware import Hardware, admit_hardware, draw_faults, response
from ._moving import MovingChannels, links_in_blocks, start_of
from ._noise import add_noise, admit_snr, admit_variance, rms
from ._records import Batched
from ._simulation import through_surface
from ._spelling import Spelling
from ._times import admit_times

UNKNOWN = "unknown"  # For frequencies: the last leading axis holds subcarriers, but not which.
DIRECTIONS = ("downlink", "uplink")


def admit_patterns(patterns: Any, like: Array) -> Array:
    """Return (K, N) patterns as floating-point numbers in double precision, real if they are."""
    S = ops.detach(check_array("patterns", patterns, like=ops.to_double(ops.zeros((), like))))
    if S.ndim != 2:
        raise ValueError(
            f"patterns must have shape (K, N), one row for each block; got {tuple(S.shape)}."
        )
    check_finite("patterns", S)
    if not ops.is_complex(S) and bool(((ops.nearest(S) == S) & (S >= 0)).all()):
        lowest, highest = S.min(), S.max()
        if bool(((lowest < S) & (highest > S)).any()):
            raise ValueError(
                "patterns holds more than two whole numbers, which look like the numbers of states "
                "or their angles. Give each state's complex response, as in exp(2j pi state / "
                "count); or for complex samples, use learn_states=True."
            )
    return S


def admit_subcarriers(frequencies: Any, batch: tuple[int, ...], like: Array) -> Any:
    """Return ``None``, the frequencies, or the word that says they are unknown."""
    if not isinstance(frequencies, str):
        return None if frequencies is None else admit_frequencies(frequencies, batch, like)
    if check_choice("frequencies", frequencies, [UNKNOWN]) and not batch:
        raise ValueError("With frequencies, received must have shape (..., F, R, T, K).")
    return frequencies


@dataclass(frozen=True, eq=False, repr=False)
class OneWayCapture(Batched):
    """What R antennas receive from S antennas, through a surface that steps through K patterns.

    Parameters
    ----------
    received : array, shape (..., R, T, K)
        With ``frequencies``, the last leading axis is the subcarriers of one link.
    patterns : array, shape (K, N)
        Coded as 0 and 1, as any two other numbers, or as complex responses.
    pilots : array, shape (S, T), optional
        ``None`` is the identity: ``received`` is then the channel matrix itself.
    noise_variance : float or array, optional
        For each received sample, with one entry for each link.
    valid_blocks : bool array, shape (..., K), optional
        False for each block that was lost, on all of a link's subcarriers. Its samples may be NaN.
    frequencies : array of shape (F,), or "unknown", optional
        In Hz.
    valid_subcarriers : bool array, shape (..., F), optional
        False for each subcarrier that holds no measurement. Its samples may be NaN.
    spelling : optional
        How a log wrote the patterns. :func:`load_one_way_capture` sets it.
    times : array of shape (K,), optional
        Of each block, in seconds. By default they are evenly spaced. A drift is smooth in them.

    Examples
    --------
    >>> tr.OneWayCapture(np.ones((242, 1, 1, 600)), np.ones((600, 256)), frequencies="unknown")
    OneWayCapture(R=1, S=1, N=256, T=1, K=600, F=242, batch_shape=())
    """

    received: ResultArray
    patterns: ResultArray
    pilots: ResultArray | None = None
    noise_variance: ResultArray | None = None
    valid_blocks: ResultArray | None = None
    frequencies: Any = None
    valid_subcarriers: ResultArray | None = None
    spelling: Spelling | None = None
    times: ResultArray | None = None

    _shared = ("patterns", "pilots", "frequencies", "spelling", "times")

    @on_input_device
    def __post_init__(self) -> None:
        received = ops.to_complex(check_array("received", self.received))
        K, N = admit_patterns(self.patterns, received).shape
        if received.ndim < 3 or received.shape[-1] != K:
            hint = " Are the patterns transposed?" * (tuple(received.shape[-1:]) == (N,))
            raise ValueError(
                f"received has shape {tuple(received.shape)}, but the patterns need (..., R, T, K) "
                f"with K = {K}; one antenna at each end is (1, 1, K).{hint}"
            )
        fields = {"received": received}
        if not hasattr(self.patterns, "shape"):
            fields["patterns"] = from_host(np.asarray(self.patterns), received)
        if self.pilots is not None:
            fields["pilots"] = X = ops.to_complex(check_array("pilots", self.pilots, like=received))
            check_finite("pilots", ops.detach(X))
            if X.ndim != 2 or X.shape[1] != received.shape[-2]:
                raise ValueError(
                    f"pilots must have shape (S, T) with T = {received.shape[-2]}, got "
                    f"{tuple(X.shape)}."
                )
        fields["frequencies"] = admit_subcarriers(
            self.frequencies, tuple(received.shape[:-3]), received
        )
        batch = tuple(received.shape[: -3 if self.frequencies is None else -4])
        if self.valid_blocks is not None:
            fields["valid_blocks"] = check_mask(
                "valid_blocks", self.valid_blocks, (*batch, K), received
            )
        if self.valid_subcarriers is not None:
            if self.frequencies is None:
                raise ValueError("valid_subcarriers needs frequencies, or frequencies='unknown'.")
            fields["valid_subcarriers"] = check_mask(
                "valid_subcarriers", self.valid_subcarriers, tuple(received.shape[:-3]), received
            )
        if self.noise_variance is not None:
            fields["noise_variance"] = admit_variance(self.noise_variance, batch, received).reshape(
                batch
            )
        if self.times is not None:
            fields["times"] = admit_times(self.times, K, received)
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return tuple(self.received.shape[: -3 if self.frequencies is None else -4])

    def __repr__(self) -> str:
        (R, T, K), N = self.received.shape[-3:], self.patterns.shape[1]
        S = T if self.pilots is None else self.pilots.shape[0]
        band = "" if self.frequencies is None else f"F={self.received.shape[-4]}, "
        sizes = f"R={R}, S={S}, N={N}, T={T}, K={K}"
        return f"OneWayCapture({sizes}, {band}batch_shape={self.batch_shape})"


@on_input_device
def simulate_one_way(
    channels: Channels | MovingChannels,
    patterns: ArrayLike,
    snr_db: float | None = None,
    random_state: RandomState = None,
    *,
    pilots: ArrayLike | None = None,
    direction: str = "uplink",
    noise_variance: ArrayLike | None = None,
    hardware: Hardware | None = None,
    times: ArrayLike | None = None,
) -> OneWayCapture:
    r"""Send pilots in one direction, through each pattern in turn.

    .. math:: Y_k = e^{j \phi_k} \Big( D + \sum_n S[k, n]\, g_n h_n^T \Big) X + W_k

    Parameters
    ----------
    channels : Channels or MovingChannels
        Wideband ones get one noise level and one phase a block for the whole band.
    patterns : array, shape (K, N)
        The elements' responses, so 0 is an element that reflects nothing.
    snr_db, random_state, hardware, times
        As in :func:`simulate`.
    pilots : array, shape (S, T), optional
        By default the identity.
    direction : {"uplink", "downlink"}
        On the uplink the base station receives, so R = M and S = L. The downlink is the reverse.
    noise_variance : float or array, optional
        In place of ``snr_db``.

    Returns
    -------
    OneWayCapture

    See Also
    --------
    estimate_one_way

    Examples
    --------
    >>> patterns = np.random.default_rng(0).integers(2, size=(48, 16))
    >>> tr.simulate_one_way(tr.rayleigh_channels(), patterns, snr_db=20)
    OneWayCapture(R=8, S=4, N=16, T=4, K=48, batch_shape=())
    """
    uplink = check_choice("direction", direction, DIRECTIONS) == "uplink"
    link, hardware = admit_links(start_of(channels))[uplink], admit_hardware(hardware)
    S = ops.cast(ops.to_complex(admit_patterns(patterns, link.H)), link.H.dtype)
    n_senders = (link.G if uplink else link.H).shape[1]
    X = (
        ops.eye(n_senders, S)
        if pilots is None
        else ops.to_complex(check_array("pilots", pilots, like=S))
    )
    if S.shape[1] != link.H.shape[2] or X.ndim != 2 or X.shape[0] != n_senders:
        raise ValueError(
            f"On the {direction}, these channels need patterns of shape (K, {link.H.shape[2]}) and "
            f"pilots of shape ({n_senders}, T); got {tuple(S.shape)} and {tuple(X.shape)}."
        )
    if snr_db is not None and noise_variance is not None:
        raise ValueError("Give snr_db or noise_variance, not both.")
    batch, links = channels.link_shape, links_in_blocks(channels, times, len(S))[uplink]
    faults, rng = (
        draw_faults(hardware, len(links.H), S, random_state, channels.frequencies),
        generator(random_state, "one-way noise"),
    )
    ratio = admit_snr("snr_db", snr_db)[0]
    fixed = None if noise_variance is None else admit_variance(noise_variance, batch, S)

    def send(part: tuple[Any, ...]) -> tuple[Array, Array]:
        link, errors, turn, variance = part
        A = through_surface(link, response(hardware, S, errors), turn)
        Y = X.T @ (A if uplink else A.swapaxes(2, 3))
        gain = abs(turn[:, :1, None, None]) if hardware.gain_jitter_db else 1.0
        deviation = ratio * rms(Y / gain) if variance is None else variance**0.5
        if ratio or variance is not None:
            Y = add_noise(Y, deviation, gain * random_like(rng, Y.shape, Y))
        return Y, deviation**2

    size = (
        64 * links.H.shape[1] * link.H.shape[1] * link.G.shape[1] * len(S) * X.shape[1] / n_senders
    )
    received, variance = map_chunks(
        send, (links, faults.up if uplink else faults.down, faults.turn, fixed), size
    )
    received = received.reshape(*channels.batch_shape, *received.shape[2:])
    return OneWayCapture(
        received, patterns, pilots, variance.reshape(batch), None, channels.frequencies, times=times
    )
