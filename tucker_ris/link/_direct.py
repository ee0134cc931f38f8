"""Giving a direct path to channels that have none, as most published sets."""

from dataclasses import replace

from .._checks import check_count, check_number
from ..backend import RandomState, generator, on_input_device, random_like
from ..tenalg import expand, khatri_rao, normalize, squared_norm
from ._channels import Channels, links_of


@on_input_device
def with_direct_path(
    channels: Channels, power_db: float, rank: int | None = None, random_state: RandomState = None
) -> Channels:
    r"""Return the channels with a random direct path, drawn for each link and realisation.

    Parameters
    ----------
    channels : Channels
    power_db : float
        :math:`\Vert D \Vert^2` over :math:`\Vert H \diamond G \Vert^2`, which is the mean power
        through the surface with random phases.
    rank : int, optional
        D is then the product of two Gaussian matrices. By default its entries are independent.
    random_state : int or numpy generator, optional

    Returns
    -------
    Channels

    Examples
    --------
    >>> tr.with_direct_path(tr.rayleigh_channels(), power_db=6, rank=1)
    Channels(M=8, L=4, N=16, batch_shape=(), with a direct path)
    """
    amplitude = 10 ** (check_number("power_db", power_db) / 20)
    rng, paths = generator(random_state, "direct path"), []
    for H, G, _ in links_of(channels):
        batch, M, L = channels.batch_shape, H.shape[-2], G.shape[-2]
        D = random_like(rng, (*batch, M, L if rank is None else check_count("rank", rank)), H)
        D = D if rank is None else D @ random_like(rng, (*batch, rank, L), H)
        cascade, scale = normalize(khatri_rao([H, G]), 2)
        level = amplitude * scale * (squared_norm(cascade, 2) / squared_norm(D, 2)) ** 0.5
        paths.append(D * expand(level, 2))
    return replace(channels, D_d=paths[0], D_u=paths[1])
