"""Giving a direct path to channels that have none, as most published sets."""

from dataclasses import replace

from .._checks import check_count, check_number
from ..backend import RandomState, generator, on_input_device, ops, random_like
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
        Wideband ones get a path without delay, which is the same on every subcarrier.
    power_db : float
        :math:`\Vert D \Vert^2` over :math:`\Vert H \diamond G \Vert^2`, which is the mean power
        through the surface with random phases.
    rank : int, optional
        D is then the product of two Gaussian matrices. By default its entries are independent.
    random_state : int or numpy generator, optional

    Returns
    -------
    Channels

    See Also
    --------
    rayleigh_channels, design_protocol

    Examples
    --------
    >>> tr.with_direct_path(tr.rayleigh_channels(), power_db=6, rank=1)
    Channels(M=8, L=4, N=16, batch_shape=(), with a direct path)
    """
    amplitude = 10 ** (check_number("power_db", power_db) / 20)
    rng, paths = generator(random_state, "direct path"), []
    batch, order = channels.link_shape, 2 + (channels.frequencies is not None)
    for H, G, _ in links_of(channels):
        M, L = H.shape[-2], G.shape[-2]
        D = random_like(rng, (*batch, M, L if rank is None else check_count("rank", rank)), H)
        D = D if rank is None else D @ random_like(rng, (*batch, rank, L), H)
        D = D if order == 2 else ops.broadcast_to(D[..., None, :, :], (*H.shape[:-1], L))
        cascade, scale = normalize(khatri_rao([H, G]), order)
        level = amplitude * scale * (squared_norm(cascade, order) / squared_norm(D, order)) ** 0.5
        paths.append(D * expand(level, order))
    return replace(channels, D_d=paths[0], D_u=paths[1])
