"""Beams for a one-way link: from its estimate to a setting that the surface can take."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorly as tl

from .._checks import warn_caller
from .._results import NOISELESS_DB, layout, plot_settings, typical
from .._status import Status, Wording, warn_unconverged
from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    ResultArray,
    from_host,
    generator,
    on_input_device,
    ops,
    to_numpy,
)
from ..link import Spelling, admit_variance
from ..one_way import OneWayEstimate, PowerEstimate, caveats
from ..tenalg import expand, split_batch, squared_norm
from ._alphabet import Alphabet, StateTable, admit_alphabet
from ._beamform import admit_beam_options
from ._beams import Judged, Prediction
from ._design import at_power, design
from ._objective import Cascade
from ._rates import capacity
from ._schemes import Eigenmodes
from ._summary import beam_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fit = OneWayEstimate | PowerEstimate


@dataclass(frozen=True, eq=False, repr=False)
class OneWayBeams(Judged):
    """What :func:`beamform_one_way` found. Printing it gives a summary.

    Attributes
    ----------
    ris : array, shape (..., N)
        The setting, in the coding and the type of the patterns if they took few values.
    precoder : array, shape (..., S, S), or (..., F, S, S) with subcarriers
        One column for each stream. Its squared Frobenius norm, in the mean over the subcarriers,
        is the power.
    rate : array
        What the estimate predicts, in bit/s/Hz. NaN for a fit of powers, unless the noise is given.
    gain_db : array
        The power to expect under ``ris``, over the mean power of the measured patterns. It allows
        for the optimism of a setting that was chosen by the same fit. NaN for an estimate from a
        file of format 3 or earlier.
    status, n_iter, prediction, notes
        As in :class:`Beams`.
    surface_shape, spelling
        Those of the fit. :func:`save_beams` writes a table's setting as its log spelled patterns.
    """

    ris: ResultArray
    precoder: ResultArray
    rate: ResultArray
    status: ResultArray
    n_iter: ResultArray
    prediction: Prediction | None = None
    notes: tuple[str, ...] = ()
    surface_shape: tuple[int, int] | None = None
    spelling: Spelling | None = None
    gain_db: ResultArray | None = None

    _shared = ("notes", "surface_shape", "spelling")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return tuple(self.rate.shape)

    def plot(
        self, figure: "Figure | None" = None, shape: tuple[int, int] | None = None
    ) -> "Figure":
        """Draw one link's setting, as :meth:`Beams.plot` does; by default in the fit's shape."""
        grid = self.surface_shape if shape is None else shape
        return plot_settings(self, {"Setting": self.ris}, figure, grid)

    def __str__(self) -> str:
        sizes = {"S": self.precoder.shape[-1], "N": self.ris.shape[-1]}
        sizes |= {"F": self.precoder.shape[-3]} if self.precoder.ndim > self.ris.ndim + 1 else {}
        text = beam_summary(self, sizes, ("",))
        if self.gain_db is None or np.isnan(gain := typical(self.gain_db)):
            return text
        words = f"{gain:+.1f} dB over the mean of the measured patterns"
        return (
            text
            + "\n"
            + layout([("Gain", words + " (median)" * (math.prod(self.batch_shape) > 1))])
        )

    __repr__ = __str__


def has_named_states(fit: Fit) -> bool:
    """Whether the patterns took two numbers, such as 0 and 1, that are unlikely to be responses."""
    levels = np.zeros(0) if fit.levels is None else to_numpy(fit.levels)
    return len(levels) == 2 and levels.dtype.kind != "c" and levels.astype(float).sum() != 0


def _alphabet(fit: Fit, states: Any, bits: int | None) -> Alphabet | None:
    given = admit_alphabet(admit_beam_options(bits=bits).bits, states, fit.cascade)
    if fit.levels is None or len(fit.levels) < 2:
        return given
    if given is None or (bits == 1 and len(fit.levels) == 2):
        return StateTable(fit.levels)
    if isinstance(fit, PowerEstimate) and not fit.knows_phases:
        if isinstance(given, StateTable) and len(given.states) == len(fit.levels):
            return StateTable(fit.levels)
        raise ValueError(
            "Powers that were measured with two states cannot predict any others, since the "
            "conjugate channel fits them alike. Leave out states and bits."
        )
    if not has_named_states(fit):
        return given
    codes = " and ".join(f"{x:g}" for x in to_numpy(fit.levels).astype(float))
    if not isinstance(given, StateTable):
        warn_caller(
            f"The patterns were {codes}, which now count as the elements' responses. If they only "
            "name two states, estimate with those states' responses as the patterns."
        )
        return given
    if len(given.states) > 2:
        raise ValueError(
            f"The patterns were {codes}, which do not say which two of these {len(given.states)} "
            "states were measured. Estimate with the complex responses as the patterns; on the "
            "command line, give estimate --states a file with those two states."
        )
    return StateTable(fit.levels)  # The fit already holds what the two states really reflect.


def _noise(fit: Fit, given: Any, cascade: Cascade) -> Array:
    if given is None and isinstance(fit, PowerEstimate):  # Any noise gives the same setting.
        return tl.where(fit.mean_power > 0, fit.mean_power, 1.0).reshape(-1)
    if given is None and isinstance(fit, OneWayEstimate):
        level, failed = fit.noise_variance.reshape(-1), ~fit.converged.reshape(-1)
        signal = squared_norm(cascade.elements, 4) / math.prod(cascade.direct.shape[1:])
        shown = level > 10 ** (-NOISELESS_DB / 10) * signal * fit.pilot_power.reshape(-1)
        if not bool((shown | failed).all()):
            raise ValueError(
                "The estimate shows no noise. Give noise_variance, or on the command line "
                "--noise-variance."
            )
        return tl.where(shown, level, 1.0)  # A problem that failed is flagged anyway.
    noise = admit_variance(given, fit.batch_shape, fit.cascade)
    if not bool((noise > 0).all()):
        raise ValueError("noise_variance must be above zero: without noise a rate is infinite.")
    return noise


def _cascade(fit: Fit) -> Cascade:
    """Return a fit's channel. The four rows of a fit of powers count as receiving antennas."""
    antennas = (
        (fit.cascade.shape[-2], 1) if isinstance(fit, PowerEstimate) else fit.cascade.shape[-3:-1]
    )
    shape = (math.prod(fit.batch_shape), -1, *antennas)
    columns = ops.to_double(fit.cascade).reshape(*shape, fit.cascade.shape[-1])
    direct = ops.zeros_like(columns[..., 0]) if fit.direct is None else ops.to_double(fit.direct)
    return Cascade(ops.contiguous(tl.moveaxis(columns, -1, 1)), direct.reshape(columns.shape[:-1]))


def measured_noise(fit: Fit) -> Array:
    """Return the (B,) noise variances that beams are designed for by default."""
    return _noise(fit, None, _cascade(fit))


def _gain_db(fit: Fit, settings: Array) -> Array:
    power = fit.expected_power(settings)
    with ops.quiet():
        gain = ops.decibels(power / (math.nan if fit.mean_power is None else fit.mean_power))
    return ops.to_precision(gain, single=ops.is_single(fit.cascade))


def _in_groups(fit: Fit, cascade: Cascade) -> tuple[Cascade, Array, Array]:
    """Tie the elements that the patterns never told apart, and hold those that they never moved.

    Returns the groups' cascade, each element's group, and which elements are held.
    """
    N = len(fit.groups)
    groups = np.arange(N) if fit.blind is None else to_numpy(fit.groups)
    held, leaders = groups < 0, np.unique(np.maximum(groups, 0))
    members = from_host((leaders[:, None] == groups) + 0j, cascade.direct)
    first = from_host(to_numpy(fit.first_pattern) * held + 0j, cascade.direct)
    elements = (members @ cascade.elements.reshape(len(cascade.direct), N, -1)).reshape(
        len(cascade.direct), -1, *cascade.direct.shape[1:]
    )
    direct = cascade.through(ops.broadcast_to(first, (len(elements), 1, N)))[:, 0]
    group = from_host(leaders.searchsorted(groups), direct)
    return Cascade(elements, direct), group, from_host(held, direct)


@on_input_device
def beamform_one_way(
    fit: Fit,
    noise_variance: ArrayLike | None = None,
    power: ArrayLike = 1,
    states: ArrayLike | None = None,
    bits: int | None = None,
    random_state: RandomState = 0,
) -> OneWayBeams:
    """Choose the setting of the surface and the precoder for the highest rate of a one-way link.

    If the patterns took few values, the setting takes those, so it can be sent to the surface as
    it is. Otherwise it has phases. Elements that were only switched together stay together. With
    subcarriers there is one setting for all, and the power is shared among them.

    Parameters
    ----------
    fit : OneWayEstimate or PowerEstimate
        For a fit of powers, the setting is the one with the highest power.
    noise_variance : float or array of shape (...), optional
        At each receiving antenna. By default that of the fit's residual.
    power : float or array of shape (...)
        Over all sending antennas, in the pilots' units.
    states, bits, random_state
        As in :func:`beamform`. Use them for values that were not measured, which can be predicted
        only if the patterns gave the elements' responses. Patterns such as 0 and 1 merely name two
        states: two ``states`` are taken for those two, so the setting stays in 0 and 1, and more
        are refused.

    Returns
    -------
    OneWayBeams

    See Also
    --------
    estimate_one_way, beamform

    Examples
    --------
    >>> patterns = np.random.default_rng(0).integers(2, size=(64, 8))
    >>> channels = tr.rayleigh_channels(1, 1, 8, random_state=0, direct_db=0)
    >>> fit = tr.estimate_one_way(tr.simulate_one_way(channels, patterns, 30, 0))
    >>> sorted(set(tr.beamform_one_way(fit, noise_variance=0.1).ris.tolist()))
    [0, 1]
    """
    if not isinstance(fit, Fit):
        raise ValueError(
            "beamform_one_way takes what estimate_one_way or estimate_from_power returns, got "
            f"{type(fit).__name__}."
        )
    batch, alphabet, whole = fit.batch_shape, _alphabet(fit, states, bits), _cascade(fit)
    noise = _noise(fit, noise_variance, whole)
    watts = admit_variance(power, batch, whole.direct, "power")
    cascade, group, held = _in_groups(fit, whole)
    seed = int(generator(random_state, "beams").integers(2**63))
    ones = ops.ones((whole.direct.shape[3],), noise)
    found = design([Eigenmodes(downlink=False)], (cascade,), (watts / noise,), alphabet, ones, seed)

    ris = tl.where(held, ops.cast(fit.first_pattern, found.ris.dtype), found.ris[:, group])
    s = ops.to_complex(ops.to_double(ris))
    precoder = at_power(found.precoders[0], watts, fit.cascade)
    E = whole.through(s[:, None])[:, 0] @ ops.to_double(precoder) * expand(noise**-0.5, 3)
    single = ops.is_single(fit.cascade)
    rate = ops.to_precision(capacity(E).mean(-1) / math.log(2), single=single)
    snr_db = ops.decibels(squared_norm(E, 2).mean(-1) / E.shape[2])
    if not (isinstance(alphabet, StateTable) and alphabet.states is fit.levels):
        ris = ops.to_precision(ris, single=single)

    # Patterns that leave some elements open do no harm to a setting that they determine.
    partial = (fit.status == int(Status.INCOMPLETE_PATTERNS)) & (fit.held_out_error < 1)
    determined = fit.can_predict(split_batch(s, batch)[..., None, :])[..., 0]
    status = tl.where(determined, split_batch(found.status, batch), int(Status.INCOMPLETE_PATTERNS))
    status = tl.where(fit.converged | partial, status, int(Status.FAILED_ESTIMATE))
    warn_unconverged(status, " See the beams' converged and reason.", Wording.BEAMS)
    precoder = precoder[:, 0] if getattr(fit, "frequencies", None) is None else precoder
    has_rate = isinstance(fit, OneWayEstimate) or noise_variance is not None
    prediction = Prediction(*(ops.to_double(x)[:, None] for x in (rate, watts, noise, snr_db)))
    ris, precoder, rate, n_iter, prediction = split_batch(
        (ris, precoder, rate, found.n_iter, prediction), batch
    )
    notes = tuple(text for _, text in caveats(fit))
    return OneWayBeams(
        ris=ris,
        precoder=precoder,
        rate=rate if has_rate else rate * math.nan,
        status=status,
        n_iter=n_iter,
        prediction=prediction if has_rate else None,
        notes=notes,
        surface_shape=fit.surface_shape,
        spelling=fit.spelling,
        gain_db=_gain_db(fit, split_batch(s, batch)),
    )
