"""One direction of a pair of channels, laid out as a one-way estimate is."""

from typing import NamedTuple

from .._checks import check_choice
from ..backend import Array
from ._channels import Channels, links_of
from ._one_way import DIRECTIONS


class OneWayChannel(NamedTuple):
    """The channel from S sending antennas to R receiving ones."""

    direction: str
    cascade: Array  # (..., R, S, N)
    direct: Array | None  # (..., R, S)


def one_way_channel(
    channels: Channels, direction: str | None, n_senders: int | None = None
) -> OneWayChannel:
    """Return one direction: by default the uplink, unless only the other has these senders."""
    down, up = links_of(channels)
    if direction is None:
        only_down = n_senders == down.H.shape[-2] != up.G.shape[-2]
        direction = "downlink" if only_down else "uplink"
    H, G, D = up if check_choice("direction", direction, DIRECTIONS) == "uplink" else down
    cascade = H[..., :, None, :] * G[..., None, :, :]
    if direction == "downlink":
        cascade, D = cascade.swapaxes(-3, -2), None if D is None else D.swapaxes(-2, -1)
    return OneWayChannel(direction, cascade, D)
