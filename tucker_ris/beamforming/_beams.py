"""What a design holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._status import Status
from ..backend import Array, check_array, check_finite, on_input_device, ops, to_numpy
from ..tenalg import common_batch

BEAM_LAYOUTS = {
    "ris_downlink": "N",
    "ris_uplink": "N",
    "precoder_downlink": "MS",
    "precoder_uplink": "LS",
}


def describe(status: Status) -> str:
    if status is Status.CONVERGED:
        return "no small change of the beams raises the rate"
    if status is Status.FAILED_ESTIMATE:
        return "the estimate did not converge, so its beams cannot be trusted; see its reason"
    return status.reason


def admit_weights(weights: Any, multiuser: bool, n_users: int, like: Array) -> Array:
    """Return the (..., L) weights in double precision; ones by default."""
    ones = ops.to_double(ops.zeros((n_users,), like.real)) + 1
    if weights is None:
        return ones
    if not multiuser:
        raise ValueError("weights are for multiuser=True: a single user has one rate.")
    values = check_array("weights", weights, like=ones)
    if tuple(values.shape[-1:]) != (n_users,):
        raise ValueError(
            f"weights must have one entry for each of the L = {n_users} users, got shape "
            f"{tuple(values.shape)}."
        )
    if ops.is_complex(values) or not bool((ops.isfinite(values) & (values >= 0)).all()):
        raise ValueError("weights must be real, finite and not negative.")
    if not bool((values.sum(-1) > 0).all()):
        raise ValueError("weights must not all be zero.")
    return values


@dataclass(frozen=True, eq=False, repr=False)
class Beams:
    """The surface's phases and both precoders. Make one yourself to score a design of your own.

    Parameters
    ----------
    ris_downlink, ris_uplink : array, shape (..., N)
        Each element's response, of unit modulus.
    precoder_downlink : array, shape (..., M, L)
    precoder_uplink : array, shape (..., L, L)
        One column for each stream. The squared Frobenius norm is the power.
    multiuser : bool
        Whether column ``l`` of each precoder belongs to the single-antenna user ``l``.
    weights : array, shape (..., L), optional
        Those of the users' rates.
    status : int array, optional
        From :func:`beamform`, as a :class:`Status`.
    n_iter : int array, optional
        The iterations of the search, both directions together.
    gains_resolved : bool
        False if the estimate left the terminal antennas' gains open. The power is then shared
        among the streams for a guessed SNR, and rates on that estimate are not physical.

    Examples
    --------
    >>> beams = tr.Beams(np.ones(16), np.ones(16), np.eye(8, 4) / 2, np.eye(4) / 2)
    >>> sorted(tr.achievable_rate(tr.rayleigh_channels(), beams, (1, 1)))
    ['downlink', 'uplink']
    """

    ris_downlink: Array
    ris_uplink: Array
    precoder_downlink: Array
    precoder_uplink: Array
    multiuser: bool = False
    weights: Array | None = None
    status: Array | None = None
    n_iter: Array | None = None
    gains_resolved: bool = True

    @on_input_device
    def __post_init__(self) -> None:
        for name, layout in BEAM_LAYOUTS.items():
            x = check_array(name, getattr(self, name), min_ndim=len(layout))
            check_finite(name, ops.detach(x))
            object.__setattr__(self, name, ops.to_complex(x))
        common_batch(self._leading_axes())

    def _leading_axes(self) -> dict[str, tuple[int, ...]]:
        return {k: tuple(getattr(self, k).shape[: -len(x)]) for k, x in BEAM_LAYOUTS.items()}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes."""
        return common_batch(self._leading_axes())

    @property
    def converged(self) -> Array | None:
        """Whether the search ended at an optimum, on channels or an estimate that converged."""
        return None if self.status is None else self.status == 0

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        if self.status is None:
            return None
        words = np.array([describe(code) for code in Status], dtype=object)
        return words[to_numpy(self.status).astype(int)]

    def __repr__(self) -> str:
        M, L = self.precoder_downlink.shape[-2], self.precoder_uplink.shape[-2]
        return (
            f"Beams(M={M}, L={L}, N={self.ris_downlink.shape[-1]}, batch_shape={self.batch_shape})"
        )
