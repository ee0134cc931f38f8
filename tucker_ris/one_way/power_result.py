"""What a fit of received powers holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._results import decibels, layout, model_line, sizes_line, typical
from .._status import Status, Wording
from ..backend import Array, ArrayLike, ResultArray, check_array, on_input_device, ops, to_numpy
from ..link import Spelling
from .shared_result import SurfaceFit

_NOT_SHOWN = "the absolute phase, the channel on each subcarrier or antenna, or the noise"
_OTHER_STATES = "; nor what other states than the measured ones would give"
_SHAPE_HELPS = "; with surface_shape, far fewer can do"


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
    fold_fits : array, shape (..., 5, 4, N + 1)
        The cascade, and last the direct path, as fitted without each fifth of the readings.
    n_fronts : int array
        How many wavefronts make up the cascade, or 0 where each element was fitted by itself. This
        field and the next three are ``None`` without a ``surface_shape``.
    fronts : array, shape (..., 6, 4)
    front_amplitudes : array, shape (..., 6)
        Strongest first, and zero beyond ``n_fronts``. A front ``(u, v, a, b)`` adds its amplitude
        times ``exp(1j * (u * x + v * y + a * x**2 + b * y**2))`` to the first row of ``cascade``,
        where x and y count columns and rows from the centre.
    free_cascade : array, shape (..., 4, N)
        The fit of each element by itself, where the readings suffice for it, and else zero.
        It shows dead elements, which wavefronts smooth over.
    change_block, has_drift, drift, hides_drift
        As in :class:`OneWayEstimate`. Powers show only the gain of a drift. It has been taken out
        of ``measured_power`` and ``mean_power``, which are as at the last reading.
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
    fold_fits: ResultArray | None = None
    n_fronts: ResultArray | None = None
    fronts: ResultArray | None = None
    front_amplitudes: ResultArray | None = None
    free_cascade: ResultArray | None = None
    change_block: ResultArray | None = None
    has_drift: ResultArray | None = None
    drift: ResultArray | None = None
    hides_drift: bool = False

    _shared = ("levels", "groups", "first_pattern", "surface_shape", "spelling", "hides_drift")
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

    def _as_columns(self, settings: ArrayLike) -> Array:
        like = ops.to_double(self.held_out_error)
        return ops.to_complex(check_array("settings", settings, like=like, min_ndim=1)[..., None])

    @on_input_device
    def expected_power(self, settings: ArrayLike) -> ResultArray:
        """Return the power in watts under one (..., N) setting for each link.

        Choosing the setting by the fit adds little optimism: the ridge has already shrunk the fit,
        and wavefronts have few unknowns.
        """
        response = ops.to_double(self.cascade) @ self._as_columns(settings)
        return self._power(response + self.direct[..., None])[..., 0]

    @on_input_device
    def amplitude_error(self, settings: ArrayLike) -> ResultArray:
        """Return the standard error of the root of :meth:`expected_power`, in root watts.

        It joins the held-out error of one reading with the jackknife over ``fold_fits``, which
        grows with a setting's distance from the measured patterns.
        """
        errors = (self.held_out_power**0.5 - self.measured_power**0.5) ** 2
        variance = ops.where_finite(errors).sum(-1) / ops.at_least(self.valid_blocks.sum(-1), 1)
        if self.fold_fits is None:  # A file of format 4.
            return variance**0.5
        fits, s = ops.to_double(self.fold_fits), self._as_columns(settings)[..., None, :, :]
        by_fold = self._power(fits[..., :-1] @ s + fits[..., -1:])[..., 0] ** 0.5
        scatter = ((by_fold - by_fold.mean(-1)[..., None]) ** 2).mean(-1)
        return (variance + (by_fold.shape[-1] - 1) * scatter) ** 0.5

    def _model_words(self) -> list[str]:
        if self.n_fronts is None:
            return []
        counts = to_numpy(self.n_fronts).ravel()
        if not counts.any():
            return ["each element by itself, since wavefronts predict no better"]
        fewest, most = counts[counts > 0].min(), counts.max()
        words = f"{fewest} to " * bool(fewest < most) + f"{most} wavefront" + "s" * bool(most > 1)
        return [words if counts.all() else f"{words} (in {np.count_nonzero(counts)})"]

    def _detail(self, reasons: Any, status: Any) -> None:
        if self.surface_shape is None:
            reasons[status == Status.TOO_FEW_BLOCKS] += _SHAPE_HELPS

    def __str__(self) -> str:
        total = to_numpy(self.status).size
        sizes: dict[str, Any] = {"N": self.cascade.shape[-1], "K": self.valid_blocks.shape[-1]}
        error = decibels(typical(self.held_out_error)) + " (median)" * (total > 1)
        return layout(
            [
                sizes_line(sizes, total),
                model_line(self, "received power alone", *self._model_words()),
                *self._verdict_lines(),
                ("Held-out error", f"{error}, of the amplitudes' variance"),
                ("Not shown", _NOT_SHOWN + _OTHER_STATES * (not self.knows_phases)),
            ]
        )

    __repr__ = __str__
