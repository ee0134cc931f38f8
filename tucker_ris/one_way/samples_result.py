"""What a one-way estimate holds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._results import Line, decibels, layout, listing, model_line, sizes_line, typical
from .._status import Status, Wording
from ..backend import Array, ArrayLike, ResultArray, on_input_device, ops, to_numpy
from ..link import Spelling, admit_frequencies, delay_profile, interpolate
from ..tenalg import merge_batch
from .forecast import forecast_of_samples
from .shared_result import SurfaceFit

_AXES = {"cascade": 3, "direct": 2}  # That follow the subcarriers'.
_MISFIT = (
    "it predicts unseen blocks, but its residual is above the noise: the surface is not quite "
    "linear, which the error bar allows for"
)
_NO_TERMS = "; or the radios are not synchronised, which takes more blocks than elements"
_NO_DELAYS = "; if the timing changes between blocks, give the frequencies"
_UNKNOWN = (
    "it predicts unseen blocks; nothing in these data tells whether its residual is noise or misfit"
)
_PLAINLY_NOISE = 1.5  # A larger ratio passes only where the noise is roughly known.
_WORTH_LEARNING = 0.2  # Of the residual, which is then a decibel lower.


def _state_names(levels: Any) -> list[str]:
    """Name states by their numbers, or by the angles that their nominal responses have."""
    values = to_numpy(levels)
    if values.dtype.kind != "c":
        return [f"state {x:g}" for x in values.astype(float)]
    return [f"stated as {abs(x):.2g} at {round(np.angle(x, deg=True)) % 360}" for x in values]


@dataclass(frozen=True, eq=False, repr=False)
class OneWayEstimate(SurfaceFit):
    """The channel that :func:`estimate_one_way` found, and how far to trust it.

    Printing it gives a summary. Each array has one entry for each link; with subcarriers,
    ``cascade`` and ``direct`` have their axis too.

    Attributes
    ----------
    cascade : array, shape (..., R, S, N)
        What each element adds to the channel matrix for each unit of its pattern's value.
    direct : array of shape (..., R, S), or None
        The channel for a pattern of zeros. With two states coded by any two numbers, it also holds
        what both states reflect alike. An element that was never switched cannot be told from it.
        Their sum is reported here if it is far stronger than any element.
    status : int array
        As a :class:`Status`. A surface that is not quite linear still converges.
    held_out_error : array
        The power of the error with which blocks that were not fitted are predicted, noise included,
        over the same error of a link with no surface. NaN if no block is left over.
    misfit : array
        The residual over the noise alone: about 1 if it is noise. NaN if nothing shows the noise,
        as a stated variance, repeated patterns, spare pilot slots or close subcarriers do.
    nonlinear : bool array
        Whether ``misfit`` is above 1 by more than chance.
    noise_variance : float64 array
        That of the residual, for each received sample.
    expected_errors : array, shape (..., 2)
        The error bars of ``cascade`` and ``direct``, which :func:`expected_nmse` names.
    has_direct, has_block_phase, block_phase, valid_blocks, corrupt_blocks, block_misfit, n_iter
        As in :class:`Estimate`.
    has_block_delay, has_block_gain : bool array
        Whether the model has a timing offset, and a gain, for each block.
    block_delay, block_gain : array, shape (..., K)
        In seconds, and as a factor on the amplitude. The channel holds their mean, so the delays
        of the used blocks average to 0, and the logarithms of their gains too.
    valid_subcarriers : bool array of shape (..., F), or None
        Those that were used. On the others ``cascade`` and ``direct`` are zero.
    slip_block : int array
        The block from which the readings sit beside the wrong patterns, or -1.
    change_block : int array
        Near this block the bench changed for good, or -1. The fit is then that of the blocks from
        there on. If those are too few, it is that of all blocks, and is flagged.
    has_drift, drift : bool array, complex array of shape (..., K)
        Whether gain and phase drifted slowly, and that factor on each block. It is 1 at the last
        block, which the channel and its error bars are for.
    hides_drift : bool
        Whether the patterns came in an order that hides a drift or a change, so none was sought.
    blocks_needed : array
        Roughly how many blocks would give an NMSE of -10 dB. NaN if no surface shows.
    antenna_errors : array, shape (..., R, S, 2)
        ``expected_errors`` for each pair of antennas.
    element_errors : float64 array, shape (..., N)
        The expected energy of each element's error, over all antennas and subcarriers.
    measured_power, held_out_power : float64 array, shape (..., K)
        Each block's mean power without its terms, and what the other blocks predict for it.
    mean_pattern, mean_power : array of shape (..., N), float64 array
        The mean of the used patterns, and of the powers that they give without noise.
    shrinkage : array
        The share of the cascade's energy that is not error. :meth:`expected_power` uses it.
    surface_shape : (rows, columns) or None
    shape_gain : array or None
        The held-out error of ridge regression over that with a spectrum or wavefronts. It is
        1 where the shape did not help, and the fit is then ridge regression.
    free_cascade, free_element_errors : array or None
        ``cascade`` and ``element_errors`` without the shape, if the blocks suffice for that. Dead
        elements show in these.
    curvature : array or None
        Of the wavefront that was chosen: the surface's longer side over the distance of a source
        at a spacing of half a wavelength. Zero is the far field.
    spelling : optional
        How a log wrote its patterns, so that a setting is written alike.
    rank_one : bool array
        Whether each element's R x S matrix was fitted as the product of two vectors. It is not with
        one antenna at an end, or if the data refute that.
    pilot_power : float64 array
        What was transmitted in the mean slot.
    frequencies : array of shape (F,), "unknown" or None
    levels : array or None
        The values that the patterns took, in their own type, if they were few.
    states : complex array or None
        With ``learn_states``, the response of each of ``levels``. Only their differences show, up
        to one factor, so they have a mean of zero and unit power. ``cascade`` and ``direct`` are
        for those responses.
    states_misfit : array
        Without it, the share of the residual that learnt states would explain. It is zero if
        chance could do that, and for two states or more than eight.
    groups : int array, shape (N,)
        For each element the first that had the same patterns, or -1 if it was never switched.
    patterns, first_pattern : array, shapes (K, N) and (N,)
        Those of the capture, in their own type and coding.
    blind : array of shape (..., N + 1, n), or None
        Only patterns ``s`` with ``[s, 1] @ blind = 0`` can be predicted; all, if it is ``None``.

    Notes
    -----
    Files of format 3 and earlier lack the attributes from ``has_block_delay`` to ``spelling``,
    and those of format 4 the later ones. They are then ``None``.
    """

    cascade: ResultArray
    direct: ResultArray | None
    status: ResultArray
    held_out_error: ResultArray
    misfit: ResultArray
    nonlinear: ResultArray
    noise_variance: ResultArray
    expected_errors: ResultArray
    has_direct: ResultArray
    has_block_phase: ResultArray
    block_phase: ResultArray
    valid_blocks: ResultArray
    corrupt_blocks: ResultArray
    block_misfit: ResultArray
    n_iter: ResultArray
    rank_one: ResultArray
    pilot_power: ResultArray
    groups: ResultArray
    first_pattern: ResultArray
    frequencies: Any = None
    levels: ResultArray | None = None
    blind: ResultArray | None = None
    has_block_delay: ResultArray | None = None
    has_block_gain: ResultArray | None = None
    block_delay: ResultArray | None = None
    block_gain: ResultArray | None = None
    valid_subcarriers: ResultArray | None = None
    slip_block: ResultArray | None = None
    blocks_needed: ResultArray | None = None
    antenna_errors: ResultArray | None = None
    element_errors: ResultArray | None = None
    shrinkage: ResultArray | None = None
    mean_pattern: ResultArray | None = None
    mean_power: ResultArray | None = None
    measured_power: ResultArray | None = None
    held_out_power: ResultArray | None = None
    surface_shape: tuple[int, int] | None = None
    shape_gain: ResultArray | None = None
    curvature: ResultArray | None = None
    spelling: Spelling | None = None
    patterns: ResultArray | None = None
    change_block: ResultArray | None = None
    has_drift: ResultArray | None = None
    drift: ResultArray | None = None
    hides_drift: bool = False
    free_cascade: ResultArray | None = None
    free_element_errors: ResultArray | None = None
    states: ResultArray | None = None
    states_misfit: ResultArray | None = None

    _shared = (
        *("frequencies", "levels", "groups", "first_pattern", "surface_shape", "spelling"),
        *("patterns", "hides_drift", "states"),
    )
    _wording = Wording.ONE_WAY

    def _detail(self, reasons: Any, status: Any) -> None:
        reasons[(status == 0) & np.isnan(to_numpy(self.misfit)).ravel()] = _UNKNOWN
        reasons[(status == 0) & to_numpy(self.nonlinear).ravel()] = _MISFIT
        if self.blocks_needed is not None:
            needed = to_numpy(self.blocks_needed).ravel()
            for at in np.flatnonzero((status == Status.TOO_FEW_BLOCKS) & np.isfinite(needed)):
                reasons[at] += f"; measure about {float(f'{needed[at]:.2g}'):.0f}"
        if isinstance(self.frequencies, str):
            reasons[np.isin(status, (Status.POOR_FIT, Status.WEAK_SIGNAL))] += _NO_DELAYS
        has_room_for_terms = self.valid_blocks.shape[-1] > self.cascade.shape[-1] + 1
        if self.surface_shape is not None and not has_room_for_terms:
            reasons[status == Status.TOO_FEW_BLOCKS] += _NO_TERMS

    @on_input_device
    def predict(self, patterns: ArrayLike) -> ResultArray:
        """Return the (..., R, S, K) channel matrices for (K, N) patterns, coded as in the capture.

        A pattern that the fitted ones do not determine gives NaN, with a warning.
        """
        S = self._admit(patterns)
        return self._where_known(self._response(S), S)

    def _power(self, response: Array) -> Array:
        samples = ops.to_double(response).reshape(*self.batch_shape, -1, response.shape[-1])
        power = ops.column_energy(samples) / samples.shape[-2]
        if self.valid_subcarriers is None:
            return power
        valid: Array = self.valid_subcarriers
        return power * valid.shape[-1] / valid.sum(-1)[..., None]

    def expected_power(self, settings: ArrayLike) -> ResultArray:
        """Return the power to expect under one (..., N) setting for each link, chosen by this fit.

        A setting that is chosen by the fit also lines up the fit's errors, so :meth:`predict_dbm`
        is optimistic for it. Here each combination of the elements counts only as far as the
        patterns have shown it.
        """
        s = ops.to_complex(self.responses(settings))
        s = merge_batch("settings", s, self.batch_shape, 1)
        return forecast_of_samples(self).power(s).reshape(self.batch_shape)

    def _on_measured_subcarriers(self) -> tuple[Array, dict[str, Array]]:
        """Return the frequencies that every link has measured, and the channel on them."""
        if not hasattr(self.frequencies, "shape"):
            raise ValueError("This needs an estimate that was given its frequencies, in Hz.")
        kept: Any = slice(None)
        if self.valid_subcarriers is not None:
            kept = self.valid_subcarriers.reshape(-1, len(self.frequencies)).all(0)
        parts = {"cascade": self.cascade[..., kept, :, :, :]}
        if self.direct is not None:
            parts["direct"] = self.direct[..., kept, :, :]
        return self.frequencies[kept], parts

    @on_input_device
    def at(self, frequencies: ArrayLike) -> "OneWayEstimate":
        """Return a wideband estimate at other frequencies within its band."""
        band, parts = self._on_measured_subcarriers()
        parts = {
            name: interpolate(name, x, _AXES[name], band, frequencies) for name, x in parts.items()
        }
        cascade = parts["cascade"]
        wanted = admit_frequencies(frequencies, tuple(cascade.shape[:-3]), cascade)
        direct = parts.get("direct")
        return replace(
            self, cascade=cascade, direct=direct, frequencies=wanted, valid_subcarriers=None
        )

    @on_input_device
    def delay_profiles(self) -> dict[str, ResultArray]:
        """Return ``"delays"`` in seconds, and the powers of ``"cascade"`` and ``"direct"``."""
        band, parts = self._on_measured_subcarriers()
        profiles = {name: delay_profile(x, _AXES[name], band) for name, x in parts.items()}
        return {"delays": profiles["cascade"][0]} | {name: x[1] for name, x in profiles.items()}

    def _model_line(self) -> Line:
        label, text = model_line(self, *["the surface's shape"] * (self.shape_gain is not None))
        if self.valid_subcarriers is not None:
            valid = to_numpy(self.valid_subcarriers)
            if len(unused := np.flatnonzero(~valid.reshape(-1, valid.shape[-1]).all(0))):
                text += f"; without subcarrier {listing(unused)}"
        return label, text

    def _residual(self) -> str:
        """Say whether the residual is noise or misfit."""
        ratio, nonlinear = typical(self.misfit), to_numpy(self.nonlinear)
        if np.isnan(ratio):
            return "the data cannot tell noise from misfit"
        kind = "misfit: the surface is not quite linear" if nonlinear.any() else "noise"
        kind += f" (in {nonlinear.sum()})" * bool(nonlinear.any() and not nonlinear.all())
        link = (
            "but few samples show the noise, so it may be"
            if ratio > _PLAINLY_NOISE and kind == "noise"
            else "so it is"
        )
        return f"residual over noise {ratio:.3g}, {link} {kind}" if ratio else "an exact fit"

    def _shape_lines(self) -> Iterator[Line]:
        if self.shape_gain is None or self.curvature is None:
            return
        gain, curvature = typical(self.shape_gain), typical(abs(self.curvature))
        text = f"it predicts {decibels(gain)} better than ridge regression"
        text += (
            f", with a source about {1 / curvature:.2g} apertures away"
            if curvature and self.converged.any()
            else ""
        )
        no_help = "it did not help: the channel is not sparse, or the elements are in another order"
        yield "Shape", text if gain > 1 else no_help

    def _state_lines(self) -> Iterator[Line]:
        if self.states is not None:
            for at, (name, x) in enumerate(
                zip(_state_names(self.levels), to_numpy(self.states), strict=True)
            ):
                yield (
                    "States" * (at == 0),
                    f"{name}: {abs(x):.2f} at {round(np.angle(x, deg=True)) % 360} degrees",
                )
            yield "", "these are relative to their mean, and up to a common factor"
        elif (
            self.states_misfit is not None
            and (share := typical(self.states_misfit)) > _WORTH_LEARNING
        ):
            words = f"other responses than the stated ones explain {share:.0%} of the residual"
            yield "States", f"{words}; use learn_states=True"

    def __str__(self) -> str:
        total, shape = to_numpy(self.status).size, self.cascade.shape
        median = " (median)" * (total > 1)
        sizes = dict(zip("RSN", shape[-3:], strict=True)) | {"K": self.valid_blocks.shape[-1]}
        sizes |= {} if self.frequencies is None else {"F": shape[-4]}
        errors = f"cascade {decibels(typical(self.expected_errors[..., 0]))}"
        if self.direct is not None:
            errors += f", direct path {decibels(typical(self.expected_errors[..., 1]))}"
        held_out = decibels(typical(self.held_out_error)) + median
        return layout(
            [
                sizes_line(sizes, total),
                self._model_line(),
                *self._verdict_lines(),
                *self._shape_lines(),
                *self._state_lines(),
                ("Held-out error", f"{held_out}; {self._residual()}"),
                ("Expected NMSE", errors + median),
            ]
        )

    __repr__ = __str__
