"""The rate of any beams on any channels."""

import math
from typing import Any

from .._checks import check_choice, check_flag
from ..backend import Array, ArrayLike, ResultArray, check_array, on_input_device, ops
from ..closed_loop import Estimate
from ..link import DIRECTIONS, Channels, LinkBudget, Variances, one_way_channel
from ..one_way import OneWayEstimate
from ..tenalg import common_batch, expand
from ._beams import Beams
from ._one_way import measured_noise
from ._one_way_beams import OneWayBeams
from ._rates import admit_noise, capacity, operating_point, scores


def _one_way_rate(
    source: Channels | OneWayEstimate, beams: OneWayBeams, noise: Any, direction: str | None
) -> dict[str, Array]:
    if isinstance(source, OneWayEstimate):
        direction = check_choice("direction", direction or "uplink", DIRECTIONS)
        cascade, direct, links = source.cascade, source.direct, source.batch_shape
        noise = measured_noise(source).reshape(links) if noise is None else noise
    else:
        direction, cascade, direct = one_way_channel(source, direction, beams.precoder.shape[-1])
        links = source.link_shape
    noise, _ = operating_point(source, noise, None)
    noise = noise[direction == "uplink"] if isinstance(noise, tuple) else noise
    like, is_band = ops.to_double(ops.zeros((), cascade)), cascade.ndim > len(links) + 3
    s, F = (
        ops.to_complex(check_array(f"beams.{name}", getattr(beams, name), like=like))
        for name in ("ris", "precoder")
    )
    if isinstance(source, OneWayEstimate):
        s = ops.to_complex(source.responses(beams.ris))
    if (F.shape[-2], s.shape[-1]) != tuple(cascade.shape[-2:]):
        raise ValueError(
            f"The beams are for S = {F.shape[-2]} and N = {s.shape[-1]}, but the {direction} has "
            f"S = {cascade.shape[-2]} and N = {cascade.shape[-1]}."
        )
    if F.ndim > s.ndim + 1 and not is_band:
        raise ValueError("These beams are for a band, so the channels need their frequencies.")
    # From here on, every array has an axis of subcarriers.
    F = F if F.ndim > s.ndim + 1 else F[..., None, :, :]
    if beams.has_aims and len(links) > len(beams.batch_shape):  # One setting for all receivers.
        s, F = s[..., None, :], F[..., None, :, :, :]
    batch = common_batch({"channels": links, "beams": tuple(s.shape[:-1])})
    cascade = ops.to_double(cascade).reshape(*links, -1, *cascade.shape[-3:])
    A = (cascade * s[..., None, None, None, :]).sum(-1)
    A = A if direct is None else A + direct.reshape(cascade.shape[:-1])
    variance = admit_noise((noise, noise), batch, A)[0].reshape(batch)
    rate = capacity(A @ F * expand(variance**-0.5, 3)).mean(-1) / math.log(2)
    return {direction: ops.to_precision(rate, single=ops.is_single(beams.precoder))}


@on_input_device
def achievable_rate(
    channels: Channels | Estimate | OneWayEstimate,
    beams: Beams | OneWayBeams,
    noise_variance: Variances | LinkBudget | ArrayLike | None = None,
    per_user: bool = False,
    direction: str | None = None,
) -> dict[str, ResultArray]:
    r"""Return the rate that beams achieve on channels, in bit/s/Hz.

    With :math:`A = D + H \operatorname{diag}(s) G^T`, the effective channel is
    :math:`E = A_d^T F` on the downlink and :math:`E = A_u F` on the uplink, and

    .. math:: R = \log_2 \det(I + E E^H / \sigma^2).

    The receiver is taken to know :math:`E`. For multi-user beams it is instead
    :math:`\sum_l w_l \log_2(1 + \mathrm{SINR}_l)`, with a linear MMSE receiver on the uplink.
    That of a band is the mean over its subcarriers. Under torch it is differentiable.

    Parameters
    ----------
    channels : Channels, Estimate or OneWayEstimate
        An estimate gives the rate that it predicts.
    beams : Beams or OneWayBeams
        On ``Channels``, a one-way setting counts as the elements' responses, as the patterns of
        :func:`simulate_one_way` do.
    noise_variance : (downlink, uplink) pair of floats or arrays of shape (...), or LinkBudget
        By default that which the estimate measured. The powers are those of the precoders.
        One-way beams also take a single variance, or an array of them.
    per_user : bool
        Whether to give each user's rate, without its weight, for multi-user beams.
    direction : {"uplink", "downlink"}, optional
        The one that one-way beams serve. By default the uplink, unless only the downlink has
        their sizes.

    Returns
    -------
    dict of str to arrays of shape (...), or (..., L) for each user
        Under ``"downlink"`` and ``"uplink"``; for one-way beams, under their direction alone.

    See Also
    --------
    beamform, Beams

    Examples
    --------
    >>> channels = tr.rayleigh_channels(random_state=0)
    >>> beams = tr.beamform(channels, (16, 16), multiuser=True)
    >>> tr.achievable_rate(channels, beams, (16, 16), per_user=True)["downlink"].shape
    (4,)
    """
    source, channels = channels, channels.channels if isinstance(channels, Estimate) else channels
    if check_flag("per_user", per_user) and not getattr(beams, "multiuser", False):
        raise ValueError("per_user is for beams with multiuser=True.")
    if isinstance(beams, OneWayBeams) and isinstance(channels, Channels | OneWayEstimate):
        if isinstance(source, Estimate):
            noise_variance, _ = operating_point(source, noise_variance, None)
        return _one_way_rate(channels, beams, noise_variance, direction)
    if not isinstance(channels, Channels) or not isinstance(beams, Beams):
        raise ValueError(
            "achievable_rate takes a Channels or an Estimate, and a Beams; or for a one-way link "
            f"a OneWayBeams. Got {type(channels).__name__} and {type(beams).__name__}."
        )
    if direction is not None:
        raise ValueError("direction is for one-way beams; these serve both directions.")
    rates, by_user, _ = scores(channels, beams, operating_point(source, noise_variance, None)[0])
    return dict(zip(("downlink", "uplink"), by_user if per_user else rates, strict=True))
