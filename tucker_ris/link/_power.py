"""A link of which only the received power was recorded."""

from dataclasses import dataclass

import numpy as np

from ..backend import ResultArray, check_array, from_host, on_input_device, ops
from ._one_way import admit_patterns
from ._records import Batched
from ._spelling import Spelling


@dataclass(frozen=True, eq=False, repr=False)
class PowerCapture(Batched):
    """The power that was received through each of K patterns.

    Parameters
    ----------
    power_dbm : array, shape (..., K)
        Of one frequency, or summed over a band. NaN is a lost reading.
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
        power = check_array("power_dbm", self.power_dbm, min_ndim=1)
        if ops.is_complex(power):
            raise ValueError(
                "power_dbm must be real. For complex samples, use estimate_one_way, which needs "
                "fewer patterns."
            )
        K, N = admit_patterns(self.patterns, power).shape
        if power.shape[-1] != K:
            hint = " Are the patterns transposed?" * (power.shape[-1] == N)
            raise ValueError(
                f"power_dbm has shape {tuple(power.shape)}, but the patterns need (..., K) with "
                f"K = {K}.{hint}"
            )
        vars(self)["power_dbm"] = power
        if not hasattr(self.patterns, "shape"):
            vars(self)["patterns"] = from_host(np.asarray(self.patterns), power)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes: one entry for each link."""
        return tuple(self.power_dbm.shape[:-1])

    def __repr__(self) -> str:
        K, N = self.patterns.shape
        return f"PowerCapture(N={N}, K={K}, batch_shape={self.batch_shape})"
