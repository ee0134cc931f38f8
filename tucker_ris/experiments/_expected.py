"""Error bars without the truth."""

from .._checks import check_flag
from ..backend import ResultArray, on_input_device, ops
from ..closed_loop import Estimate, by_quantity, link_errors
from ..fdd import FddEstimate
from ..link import Protocol
from ..one_way import OneWayEstimate


@on_input_device
def expected_nmse(
    result: Estimate | OneWayEstimate | FddEstimate,
    protocol: Protocol | None = None,
    per_antenna: bool = False,
) -> dict[str, ResultArray]:
    """Predict :func:`nmse` from the estimate alone.

    This is :func:`cramer_rao_bound` at the estimated channels and noise, for the model that was
    fitted. It holds for a fit that converged. For one that did not, the error can be far larger,
    and it leaves out any error of a ``known_H``. A terminal antenna that is not heard is taken
    to have no path: its own error is one, and it adds that of a mean antenna to the total.

    Parameters
    ----------
    result : Estimate, OneWayEstimate or FddEstimate
        From ``method="ml"``, which reaches the bound. A wideband or one-way estimate carries its
        error bars, which for a band allow for the learned delay profiles.
    protocol : Protocol, optional
        The one that it was estimated with, and by default the one that it holds. Only a narrowband
        closed-loop estimate from a file without a protocol needs it.
    per_antenna : bool
        Whether to give the two cascades for each terminal antenna, instead. For a one-way
        estimate, the errors are then those of each pair of antennas, of shape (..., R, S).

    Returns
    -------
    dict of str to arrays of shape (...), or (..., L) for each antenna
        Linear ratios, with the keys of :func:`nmse`. One, the error of no estimate at all, is
        the most, and stands for invalid data too. After short training with ``surface_shape``,
        the errors of H and G are NaN, since only their cascade was judged.
        A one-way estimate has ``"cascade"``, and ``"direct"`` if it has one. An
        :class:`FddEstimate` has the two cascades.

    See Also
    --------
    nmse, cramer_rao_bound

    Examples
    --------
    >>> protocol, channels = tr.design_protocol(), tr.rayleigh_channels(random_state=0)
    >>> result = tr.estimate(tr.simulate(channels, protocol, 20, 0).received, protocol)
    >>> expected, true = tr.expected_nmse(result), tr.nmse(channels, result)
    >>> bool(0.7 < expected["cascade_d"] / true["cascade_d"] < 1.4)
    True
    """
    check_flag("per_antenna", per_antenna)
    if isinstance(result, OneWayEstimate):
        errors = result.antenna_errors if per_antenna else result.expected_errors
        if errors is None:
            raise ValueError("This estimate is from a file that lacks the errors of each antenna.")
        names = ["cascade"] if result.direct is None else ["cascade", "direct"]
        return {name: ops.at_most(errors[..., at], 1.0) for at, name in enumerate(names)}
    if isinstance(result, FddEstimate):
        if per_antenna:
            raise ValueError("An FddEstimate does not hold the errors of each antenna.")
        if result.expected_errors is None:
            raise ValueError("This FddEstimate is not from estimate_fdd, and holds no errors.")
        return {f"cascade_{end}": result.expected_errors[..., at] for at, end in enumerate("du")}
    if not isinstance(result, Estimate):
        raise ValueError(
            "result must be an Estimate, a OneWayEstimate or an FddEstimate, got "
            f"{type(result).__name__}."
        )
    if result.method != "ml":
        raise ValueError(
            f"method={result.method!r} does not reach the bound, so its error cannot be "
            "predicted. Use method='ml'."
        )
    down, up = link_errors(result, protocol)
    if per_antenna:
        return {"cascade_d": down.by_antenna, "cascade_u": up.by_antenna}
    return by_quantity(down, up, result.channels)
