"""Error bars without the truth."""

import tensorly as tl

from .._checks import check_flag
from .._status import Status
from ..backend import Array, on_input_device, ops
from ..likelihood import SMALL_MODEL
from ..link import Protocol, admit_channels, signals_of
from ..tenalg import choose, split_batch, tree_map
from ._bound import Cases, bound_cases, by_quantity
from ._error_energy import LinkErrors
from ._one_way_result import OneWayEstimate
from ._result import Estimate


@on_input_device
def expected_nmse(
    result: Estimate | OneWayEstimate, protocol: Protocol | None = None, per_antenna: bool = False
) -> dict[str, Array]:
    """Predict :func:`nmse` from the estimate alone.

    This is :func:`cramer_rao_bound` at the estimated channels and noise, for the model that was
    fitted. It holds for a fit that converged. For one that did not, the error can be far larger,
    and it leaves out any error of a ``known_H``. A terminal antenna that is not heard is taken
    to have no path: its own error is one, and it adds that of a mean antenna to the total.

    Parameters
    ----------
    result : Estimate or OneWayEstimate
        From ``method="ml"``, which reaches the bound. A wideband or one-way estimate carries its
        error bars, which for a band allow for the learned delay profiles.
    protocol : Protocol, optional
        The one that it was estimated with. Only a narrowband closed-loop estimate needs it.
    per_antenna : bool
        Whether to give the two cascades for each terminal antenna, instead.

    Returns
    -------
    dict of str to arrays of shape (...), or (..., L) for each antenna
        Linear ratios, with the keys of :func:`nmse`. One, the error of no estimate at all, is
        the most, and stands for invalid data too. A one-way estimate has ``"cascade"``, and
        ``"direct"`` if it has one.

    See Also
    --------
    nmse, cramer_rao_bound

    Examples
    --------
    >>> protocol, channels = tr.design_protocol(), tr.rayleigh_channels(random_state=0)
    >>> result = tr.estimate(tr.simulate(channels, protocol, 20, 0).received, protocol)
    >>> expected, true = tr.expected_nmse(result, protocol), tr.nmse(channels, result)
    >>> bool(0.7 < expected["cascade_d"] / true["cascade_d"] < 1.4)
    True
    """
    if isinstance(result, OneWayEstimate):
        names = ("cascade", "direct")[: 1 + (result.direct is not None)]
        return {k: ops.at_most(result.expected_errors[..., at], 1.0) for at, k in enumerate(names)}
    if not isinstance(result, Estimate):
        raise ValueError(f"result must be an Estimate, got {type(result).__name__}.")
    if result.method != "ml":
        raise ValueError(
            f"method={result.method!r} does not reach the bound, so its error cannot be "
            "predicted. Use method='ml'."
        )
    check_flag("per_antenna", per_antenna)
    if (errors := result.band_errors) is not None:
        down, up = (
            LinkErrors._make([*(errors[..., end, at] for at in range(4)), errors[..., end, 4:]])
            for end in range(2)
        )
    elif protocol is None or result.channels.frequencies is not None:
        raise ValueError("expected_nmse needs the protocol of a narrowband estimate.")
    else:
        down, up = _at_the_bound(result, protocol)
    if per_antenna:
        return {"cascade_d": down.by_antenna, "cascade_u": up.by_antenna}
    return by_quantity(down, up, result.channels)


def _at_the_bound(result: Estimate, protocol: Protocol) -> tuple[LinkErrors, LinkErrors]:
    links, valid = admit_channels(result.channels, protocol, "result.channels"), result.valid_blocks
    signals_of(protocol, links[0].H)
    if valid is not None and valid.shape[-1] != protocol.n_blocks:
        raise ValueError(
            f"The estimate is from K = {valid.shape[-1]} blocks, but the protocol has "
            f"{protocol.n_blocks}."
        )
    down, up = (x.reshape(-1) for x in result.noise_variance)
    usable = (result.status.reshape(-1) != int(Status.INVALID_DATA)) & ops.isfinite(down + up)
    # The others get harmless values, so that they cannot hold up the solver.
    links = choose(usable, links, tree_map(lambda x: 0 * x + 1, links))
    cases = Cases(
        links,
        (tl.where(usable, down, 0.0), tl.where(usable, up, 0.0)),
        None if valid is None or bool(valid.all()) else valid.reshape(-1, protocol.n_blocks),
        result.has_direct.reshape(-1),
        result.has_block_phase.reshape(-1),
    )
    (found,) = bound_cases(protocol, cases, result.has_known_H, ("expected",), SMALL_MODEL)
    found = choose(usable, found, tree_map(lambda x: ops.zeros(x.shape, x) + 1, found))
    return split_batch(tree_map(lambda x: ops.at_most(x, 1.0), found), result.batch_shape)
