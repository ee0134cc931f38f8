"""What an estimate holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array, to_numpy
from ..decomposition import Status
from ..link import Channels


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The channels that :func:`estimate` found, and how far to trust them.

    Each array has the leading axes of the data.

    Attributes
    ----------
    channels : Channels
        In the data's physical scale, up to :attr:`ambiguities`. A problem that failed holds
        its best attempt, and one with invalid data holds zeros.
    converged : bool array
        Whether the solver stopped at a fit that is as good as the noise allows.
    status : int array
        The reason, as a :class:`Status`.
    n_iter, n_starts : int arrays
        Iterations over all starts, and the starts that were tried.
    misfit : array
        The residual over what noise explains; about 1 for a right fit, and 0 for an exact one.
    noise_variance : pair of float64 arrays
        Estimates for the downlink and the uplink. The downlink's is in the scale of
        ``channels``, so it is physical only where the gains are resolved.
    snr_db : pair of arrays
        Estimates for the downlink and the uplink, as :func:`simulate` defines them.
    gain_error_db : array, shape (..., L)
        The standard error of each terminal antenna's gain; infinite where it is unresolved.
    method : str
    """

    channels: Channels
    converged: Array
    status: Array
    n_iter: Array
    n_starts: Array
    misfit: Array
    noise_variance: tuple[Array, Array]
    snr_db: tuple[Array, Array]
    gain_error_db: Array
    method: str

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        reasons = np.array([status.reason for status in Status], dtype=object)
        return reasons[to_numpy(self.status)]

    @property
    def ambiguities(self) -> tuple[str, str]:
        """What the data leave open, in words. For a batch, the worst case of its problems."""
        resolved = np.isfinite(to_numpy(self.gain_error_db)).all()
        return (
            "a complex scale for each RIS element, between H and G of each link",
            f"a {'phase' if resolved else 'complex gain'} for each UT antenna, between G_d and G_u",
        )

    def __repr__(self) -> str:
        flags = to_numpy(self.converged)
        return f"Estimate({self.method!r}, {self.channels}, converged={flags.sum()}/{flags.size})"
