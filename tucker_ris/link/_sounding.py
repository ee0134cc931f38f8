"""An ordinary uplink sounding: pilots from the terminal, through one setting of the surface."""

import math
from dataclasses import dataclass

from ..backend import (
    ArrayLike,
    RandomState,
    ResultArray,
    check_array,
    check_finite,
    from_host,
    generator,
    on_input_device,
    ops,
    random_like,
)
from ..tenalg import common_batch, expand, merge_batch, split_batch
from ._channels import Channels, admit_links
from ._noise import add_noise, admit_snr, admit_variance, rms
from ._patterns import dft


@dataclass(frozen=True, eq=False, repr=False)
class Sounding:
    """What the base station receives when the terminal sends pilots: ``Y = A_u X + noise``.

    Parameters
    ----------
    received : array, shape (..., M, T)
    pilots : array, shape (L, T)
        ``T = L`` orthogonal slots are enough.
    ris : array, shape (..., N)
        The surface's response during the sounding. For a batch of bands, whose samples are
        (..., F, M, T), give it and the noise an axis of length one for the subcarriers.
    noise_variance : float or array of shape (...), optional
        For each sample. With it, or with more than L slots, :func:`calibrate` can tell a
        sounding that does not fit from one that is noisy.

    Examples
    --------
    >>> tr.Sounding(received=np.ones((8, 4)), pilots=np.eye(4), ris=np.ones(16))
    Sounding(M=8, L=4, N=16, T=4)
    """

    received: ResultArray
    pilots: ResultArray
    ris: ResultArray
    noise_variance: ResultArray | None = None

    @on_input_device
    def __post_init__(self) -> None:
        for name, order in (("received", 2), ("pilots", 2), ("ris", 1)):
            x = check_array(f"The sounding's {name}", getattr(self, name), min_ndim=order)
            check_finite(f"The sounding's {name}", ops.detach(x))
            object.__setattr__(self, name, ops.to_complex(x))
        if self.pilots.ndim != 2 or self.pilots.shape[1] != self.received.shape[-1]:
            raise ValueError(
                "A sounding needs received of shape (..., M, T) and pilots of shape (L, T), got "
                f"{tuple(self.received.shape)} and {tuple(self.pilots.shape)}."
            )
        batch = common_batch({"received": self.received.shape[:-2], "ris": self.ris.shape[:-1]})
        if self.noise_variance is not None:
            variance = admit_variance(self.noise_variance, batch, self.received)
            object.__setattr__(self, "noise_variance", variance.reshape(batch))

    def __repr__(self) -> str:
        M, (L, T) = self.received.shape[-2], self.pilots.shape
        return f"Sounding(M={M}, L={L}, N={self.ris.shape[-1]}, T={T})"


@on_input_device
def simulate_sounding(
    channels: Channels,
    ris: ArrayLike | None = None,
    snr_db: float | None = None,
    random_state: RandomState = None,
    *,
    pilots: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
) -> Sounding:
    """Simulate an uplink sounding, for :func:`calibrate`.

    Parameters
    ----------
    channels : Channels
    ris : array, shape (..., N), optional
        By default ones. The ``ris_uplink`` of a first :func:`beamform` gives a stronger signal.
        A band has one setting, and is sounded on every subcarrier.
    snr_db : float, optional
        At the base station, as in :func:`simulate`. By default there is no noise.
    random_state : int or numpy generator, optional
    pilots : array, shape (L, T), optional
        By default L orthogonal slots, each of unit power.
    noise_variance : float or array of shape (...), optional
        At the base station, in place of ``snr_db``.

    Returns
    -------
    Sounding

    See Also
    --------
    calibrate

    Examples
    --------
    >>> tr.simulate_sounding(tr.rayleigh_channels(), snr_db=20)
    Sounding(M=8, L=4, N=16, T=4)
    """
    _, uplink = admit_links(channels)
    batch, (_, L, N) = channels.batch_shape, uplink.G.shape
    s = ops.zeros((N,), uplink.G) + 1 if ris is None else check_array("ris", ris, like=uplink.G)
    X = from_host(dft(L, L) / L**0.5, uplink.G) if pilots is None else pilots
    X = ops.to_complex(check_array("pilots", X, like=uplink.G))
    if tuple(s.shape[-1:]) != (N,) or X.ndim != 2 or X.shape[0] != L:
        raise ValueError(
            f"ris must have shape (..., N) = (..., {N}) and pilots (L, T) = ({L}, T), got "
            f"{tuple(s.shape)} and {tuple(X.shape)}."
        )
    if snr_db is not None and noise_variance is not None:
        raise ValueError("Give snr_db or noise_variance, not both.")
    s = s[..., None, :] if channels.frequencies is not None and s.ndim > 1 else s
    Y = uplink.through(merge_batch("ris", s, batch, 1)) @ X
    links = channels.link_shape
    Y = Y.reshape(math.prod(links), -1, *Y.shape[1:])  # A band has one noise level.
    if noise_variance is None:
        deviation = admit_snr("snr_db", snr_db)[1] * rms(Y)
    else:
        deviation = admit_variance(noise_variance, links, Y) ** 0.5
    Y = add_noise(Y, deviation, random_like(generator(random_state, "sounding"), Y.shape, Y))
    variance = expand(split_batch(ops.detach(deviation) ** 2, links), len(batch) - len(links))
    return Sounding(Y.reshape(*batch, *Y.shape[2:]), X, s, variance)
