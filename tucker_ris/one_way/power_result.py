"""What a fit of received powers holds."""

from dataclasses import dataclass
from typing import Any

from .._results import decibels, layout, model_line, sizes_line, typical
from .._status import Wording
from ..backend import Array, ArrayLike, ResultArray, check_array, ops, to_numpy
from ..link import Spelling
from .shared_result import SurfaceFit

_NOT_SHOWN = "the absolute phase, the channel on each subcarrier or antenna, or the noise"
_OTHER_STATES = "; nor what other states than the measured ones would give"


@dataclass(frozen=True, eq=False, repr=False)
class PowerEstimate(SurfaceFit):
    """The model of received power that :func:`estimate_from_power` found, and how far to trust it.

    Printing it gives a summary. Each array has one entry for each link.

    Attributes
    ----------
    cascade : array, shape (..., 4, N)
    direct : array, shape (..., 4)
        The power under a pattern ``s`` is ``sum(abs(cascade @ s + direct) ** 2)``, in watts. These
        are no channels: any rotation of the four rows predicts alike, and with real patterns so
        does their conjugate.
    status : int array
        As a :class:`Status`.
    held_out_error : array
        The squared error with which the amplitudes of readings that were not fitted are predicted,
        over the variance of the amplitudes.
    valid_blocks : bool array, shape (..., K)
        The readings that were used.
    mean_power : float64 array
        The mean of the readings, in watts.
    measured_power, held_out_power : float64 array, shape (..., K)
        Each reading, and what the other folds predict for it, in watts. NaN where it was lost.
    corrupt_blocks, slip_block, n_iter, groups, first_pattern, levels, blind, surface_shape
        As in :class:`OneWayEstimate`.
    spelling : optional
        How a log wrote its patterns, so that a setting is written alike.
    """

    cascade: ResultArray
    direct: ResultArray
    status: ResultArray
    held_out_error: ResultArray
    valid_blocks: ResultArray
    corrupt_blocks: ResultArray
    slip_block: ResultArray
    mean_power: ResultArray
    measured_power: ResultArray
    held_out_power: ResultArray
    n_iter: ResultArray
    groups: ResultArray
    first_pattern: ResultArray
    levels: ResultArray | None = None
    blind: ResultArray | None = None
    surface_shape: tuple[int, int] | None = None
    spelling: Spelling | None = None

    _shared = ("levels", "groups", "first_pattern", "surface_shape", "spelling")
    _wording = Wording.POWER

    @property
    def knows_phases(self) -> bool:
        """Whether the patterns took states that show the sign of each element's phase."""
        if self.levels is None:
            return to_numpy(self.first_pattern).dtype.kind == "c"
        return len(self.levels) > 2 and to_numpy(self.levels).dtype.kind == "c"

    def can_predict(self, patterns: ArrayLike) -> ResultArray:
        """Return (..., K) flags: whether the fitted patterns determine these (..., K, N) ones.

        Two states do not determine any third, since the conjugate channel predicts them alike.
        """
        known = super().can_predict(patterns)
        if self.knows_phases or self.levels is None:
            return known
        like = ops.to_double(self.held_out_error)
        S, levels = (
            ops.to_complex(check_array("patterns", x, like=like)) for x in (patterns, self.levels)
        )
        is_state = abs(S[..., None] - levels) <= 1e-5 * abs(levels).max()  # As in single precision.
        return known & is_state.any(-1).all(-1)

    def _power(self, response: Array) -> Array:
        return ops.column_energy(ops.to_double(response))

    def expected_power(self, settings: ArrayLike) -> ResultArray:
        """Return the power in watts under one (..., N) setting for each link.

        The ridge has already shrunk the fit, so choosing the setting by it adds little optimism.
        """
        s = ops.to_complex(ops.to_double(settings))[..., None]
        return self._power(ops.to_double(self.cascade) @ s + self.direct[..., None])[..., 0]

    def __str__(self) -> str:
        total = to_numpy(self.status).size
        sizes: dict[str, Any] = {"N": self.cascade.shape[-1], "K": self.valid_blocks.shape[-1]}
        error = decibels(typical(self.held_out_error)) + " (median)" * (total > 1)
        return layout(
            [
                sizes_line(sizes, total),
                model_line(self, "received power alone"),
                *self._verdict_lines(),
                ("Held-out error", f"{error}, of the amplitudes' variance"),
                ("Not shown", _NOT_SHOWN + _OTHER_STATES * (not self.knows_phases)),
            ]
        )

    __repr__ = __str__
