"""A link of which only the received power was recorded."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backend import Array, ResultArray, check_array, from_host, on_input_device, ops
from ._one_way import admit_patterns
from ._records import Batched
from ._spelling import Spelling


def _is_table(x: Any) -> bool:
    """Whether this is a series or a frame of pandas, which need not be installed."""
    return hasattr(x, "isna") and hasattr(x, "to_numpy")


def _may_have_gaps(x: Any) -> bool:
    return _is_table(x) or isinstance(x, np.ma.MaskedArray | list | tuple)


def _values_and_gaps(name: str, x: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the numbers of a table, a masked array or nested lists, and where they are missing."""
    try:
        masked = np.ma.array(np.asarray(x), mask=x.isna()) if _is_table(x) else np.ma.array(x)
        values = np.asarray(masked.filled(0))
        if values.dtype.kind == "O":  # A frame whose columns have several types.
            values = np.array(values.tolist())
        if values.dtype.kind not in "biufc":
            values = values.astype(float)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a rectangular array of numbers.") from None
    return values, np.ma.getmaskarray(masked)


def _with_gaps_as_nan(power: Any) -> Array:
    values, gaps = _values_and_gaps("power_dbm", power)
    return from_host(np.where(gaps, np.nan, values))


def _whole_patterns(patterns: Any) -> NDArray[Any]:
    values, gaps = _values_and_gaps("patterns", patterns)
    if gaps.any():
        raise ValueError(
            "patterns has missing entries. Leave out those rows and their readings, or fill the "
            "rows with any states and set their readings to NaN."
        )
    return values


@dataclass(frozen=True, eq=False, repr=False)
class PowerCapture(Batched):
    """The power that was received through each of K patterns.

    Parameters
    ----------
    power_dbm : array, shape (..., K)
        Of one frequency, or summed over a band. NaN or a masked entry is a lost reading. This and
        the patterns may be pandas objects, whose rows are taken in their order.
    patterns : array, shape (K, N)
        As in :class:`OneWayCapture`.
    spelling : optional
        How a log wrote the patterns. :func:`load_one_way_capture` sets it.

    Examples
    --------
    >>> tr.PowerCapture(np.full(600, -50.0), tr.design_patterns(64, 600))
    PowerCapture(N=64, K=600, batch_shape=())
    """

    power_dbm: ResultArray
    patterns: ResultArray
    spelling: Spelling | None = None

    _shared = ("patterns", "spelling")

    @on_input_device
    def __post_init__(self) -> None:
        power, patterns = self.power_dbm, self.patterns
        power = _with_gaps_as_nan(power) if _may_have_gaps(power) else power
        power = check_array("power_dbm", power, min_ndim=1)
        if ops.is_complex(power):
            raise ValueError(
                "power_dbm must be real. For complex samples, use estimate_one_way, which needs "
                "fewer patterns."
            )
        if _may_have_gaps(patterns):
            patterns = from_host(_whole_patterns(patterns), power)
        K, N = admit_patterns(patterns, power).shape
        if power.shape[-1] != K:
            hint = " Are the patterns transposed?" * (power.shape[-1] == N)
            raise ValueError(
                f"power_dbm has shape {tuple(power.shape)}, but the patterns need (..., K) with "
                f"K = {K}.{hint}"
            )
        object.__setattr__(self, "power_dbm", power)
        object.__setattr__(self, "patterns", patterns)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes: one entry for each link."""
        return tuple(self.power_dbm.shape[:-1])

    def __repr__(self) -> str:
        K, N = self.patterns.shape
        return f"PowerCapture(N={N}, K={K}, batch_shape={self.batch_shape})"
