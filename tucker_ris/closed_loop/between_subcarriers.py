"""A closed-loop estimate between its subcarriers, and in delay.

H and G trade a scale on every subcarrier, a delay included, so neither has physical delays by
itself. Their cascade does, apart from one gain for each terminal antenna. So it is each antenna's
cascade that is interpolated, and split again.
"""

from typing import Any

import tensorly as tl

from ..backend import Array, ops
from ..link import Channels, Link, arrays_of, channels_from, delay_profile, interpolate, links_of
from ..tenalg import expand, normalize
from .cascade import split_cascade


def _link_at(name: str, link: Link, band: Array, wanted: Any, is_sounded: bool) -> Link:
    (H, G, D), (M, N) = link, link.H.shape[-2:]
    # The axes are (..., L, F, M, N). A direct path shares the antenna's gain, and so is one more
    # column. Both get unit size, so that the stronger does not hide the other's delays.
    parts = [tl.moveaxis(H[..., None, :, :] * G[..., None, :], -3, -4)]
    parts += [] if D is None else [tl.moveaxis(D, -1, -3)[..., None]]
    units, sizes = zip(*(normalize(x, 3) for x in parts), strict=True)
    columns = tl.concatenate(list(units), axis=-1)
    columns = interpolate(name, columns, 2, band, wanted, knows_time_zero=is_sounded)
    cascade = tl.moveaxis(columns[..., :N] * expand(sizes[0], 3), -4, -2)  # (..., F, M, L, N)
    if D is not None:
        D = tl.moveaxis(columns[..., N] * expand(sizes[1], 2), -3, -1)

    # Any scale between H and G is right. This one continues the estimate's own.
    new_H, new_G = split_cascade(cascade.reshape(*cascade.shape[:-3], -1, N), M)
    guide = interpolate(name, H, 2, band, wanted, knows_time_zero=False, warn=False)
    scale = (new_H.conj() * guide).sum(-2) / (ops.abs2(new_H).sum(-2) + ops.tiny(H))
    scale = tl.where(abs(scale) > ops.eps(H), scale, 1.0)[..., None, :]
    return Link(new_H * scale, new_G / scale, D)


def estimate_at(channels: Channels, wanted: Any, is_sounded: bool) -> Channels:
    """Interpolate estimated channels. A sounding has shown where their time zero is."""
    band = channels._band()
    down, up = (
        _link_at(name, link, band, wanted, is_sounded)
        for name, link in zip(("cascade_d", "cascade_u"), links_of(channels), strict=True)
    )
    return channels_from(down, up, wanted)


def estimated_profiles(channels: Channels) -> dict[str, Array]:
    """Return the delay profiles, with each matrix counted from its first path.

    In G and D, every terminal antenna has a delay of its own, and is counted from its own.
    """
    band, profiles = channels._band(), {}
    for name, x in arrays_of(channels).items():
        antenna_axis = {"G": -2, "D": -1}.get(name[0])
        parts = x[None] if antenna_axis is None else tl.moveaxis(x, antenna_axis, 0)[..., None]
        delays, power = delay_profile(parts, 2, band, knows_time_zero=False)
        profiles[name] = power.mean(0)
    return {"delays": delays} | profiles
