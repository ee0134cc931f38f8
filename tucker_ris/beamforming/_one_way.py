"""Beams for a one-way link: from its estimate to a setting that the surface can take."""

import math
from typing import Any

import numpy as np
import tensorly as tl

from .._checks import warn_caller
from .._results import NOISELESS_DB, typical
from .._status import Status, Wording, warn_unconverged
from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    from_host,
    generator,
    on_input_device,
    ops,
    to_numpy,
)
from ..link import admit_variance
from ..one_way import OneWayEstimate, PowerEstimate, caveats
from ..tenalg import expand, repeated, split_batch, squared_norm, take
from ._aims import Aims, admit_aims, design_for_aims
from ._alphabet import Alphabet, StateTable, admit_alphabet
from ._beamform import admit_beam_options
from ._beams import Prediction
from ._design import at_power, design
from ._gain import MOST_GAIN_ERROR_DB, Fit, forecast_of, promise, typical_floor
from ._objective import Cascade
from ._one_way_beams import OneWayBeams
from ._rates import capacity
from ._schemes import Eigenmodes


def has_named_states(fit: Fit) -> bool:
    """Whether the patterns took two numbers, such as 0 and 1, that are unlikely to be responses."""
    levels = np.zeros(0) if fit.levels is None else to_numpy(fit.levels)
    return len(levels) == 2 and levels.dtype.kind != "c" and levels.astype(float).sum() != 0


def _alphabet(fit: Fit, states: Any, bits: int | None) -> Alphabet | None:
    given = admit_alphabet(admit_beam_options(bits=bits).bits, states, fit.cascade)
    if fit.states is not None:
        if given is not None:
            raise ValueError(
                "The fit has learnt what its states reflect, and cannot predict others. Leave out "
                "states and bits."
            )
        return StateTable(ops.to_double(fit.states))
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


def _mean_power(fit: Fit, like: Array) -> Array:
    power = ops.ones_like(like) if fit.mean_power is None else fit.mean_power.reshape(-1)
    return tl.where(power > 0, power, 1.0)


def _cascade(fit: Fit) -> Cascade:
    """Return a fit's channel. The four rows of a fit of powers count as receiving antennas."""
    antennas = (
        (fit.cascade.shape[-2], 1) if isinstance(fit, PowerEstimate) else fit.cascade.shape[-3:-1]
    )
    shape = (math.prod(fit.batch_shape), -1, *antennas)
    columns = ops.to_double(fit.cascade).reshape(*shape, fit.cascade.shape[-1])
    direct = ops.zeros_like(columns[..., 0]) if fit.direct is None else ops.to_double(fit.direct)
    return Cascade(ops.contiguous(tl.moveaxis(columns, -1, 1)), direct.reshape(columns.shape[:-1]))


def measured_noise(fit: OneWayEstimate) -> Array:
    """Return the (B,) noise variances that beams are designed for by default."""
    return _noise(fit, None, _cascade(fit))


def _in_groups(fit: Fit, cascade: Cascade) -> tuple[Cascade, Array, Array]:
    """Tie the elements that the patterns never told apart, and hold those that they never moved.

    Returns the groups' cascade, each element's group, and which elements are held.
    """
    N = len(fit.groups)
    groups = np.arange(N) if fit.blind is None else to_numpy(fit.groups)
    held, leaders = groups < 0, np.unique(np.maximum(groups, 0))
    members = from_host((leaders[:, None] == groups) + 0j, cascade.direct)
    first = from_host(to_numpy(fit.responses(fit.first_pattern)) * held + 0j, cascade.direct)
    elements = (members @ cascade.elements.reshape(len(cascade.direct), N, -1)).reshape(
        len(cascade.direct), -1, *cascade.direct.shape[1:]
    )
    direct = cascade.through(ops.broadcast_to(first, (len(elements), 1, N)))[:, 0]
    group = from_host(leaders.searchsorted(groups), direct)
    return Cascade(elements, direct), group, from_host(held, direct)


def _as_coded(fit: Fit, responses: Array) -> Array:
    """Turn learnt states' responses back into the numbers that the patterns gave those states."""
    if fit.states is None or fit.levels is None:
        return responses
    numbers: Array = fit.levels
    return numbers[tl.argmax(-abs(responses[..., None] - ops.to_double(fit.states)), -1)]


def _predict(cascade: Cascade, s: Array, precoder: Array, watts: Array, noise: Array) -> Prediction:
    E = cascade.through(s[:, None])[:, 0] @ ops.to_double(precoder) * expand(noise**-0.5, 3)
    rate = capacity(E).mean(-1) / math.log(2)
    snr_db = ops.decibels(squared_norm(E, 2).mean(-1) / E.shape[2])
    return Prediction(*(x[:, None] for x in (rate, watts, noise, snr_db)))


def _assumption(fit: Fit, has_power: bool, has_noise: bool) -> str:
    """Say what a rate rests on, where the caller did not state it."""
    # Without pilots, and for powers, the fit holds whatever was transmitted as a factor.
    sent = typical(fit.pilot_power) if isinstance(fit, OneWayEstimate) else 1.0
    if math.isclose(sent, 1, rel_tol=1e-6):
        words = ["a transmit power of 1 (30 dBm) in" if has_power else "the transmit power of"]
        words[0] += " the measurement"
    else:
        words = [f"a transmit power of 1, where the pilots had {sent:.3g}"] * (not has_power)
    return ", and ".join(words + ["that the fit's residual is the noise"] * (not has_noise))


def _status(fit: Fit, ris: Array, searched: Array, is_uncertain: Array, aims: Aims | None) -> Array:
    """Return each setting's status. One for several receivers needs all that were named."""

    def of_any(flags: Array) -> Array:
        flags = flags.reshape(-1)
        if aims is None:
            return flags
        named = flags & aims.flags(aims.serve + aims.avoid, flags)
        return named.reshape(-1, aims.n_receivers).any(-1)

    # Patterns that leave some elements open do no harm to a setting that they determine.
    partial = (fit.status == int(Status.INCOMPLETE_PATTERNS)) & (fit.held_out_error < 1)
    determined = fit.can_predict(split_batch(ris, fit.batch_shape)[..., None, :])[..., 0]
    status = searched if aims is None else searched[:: aims.n_receivers]
    for code, flags in (  # The gravest comes last.
        (Status.UNCERTAIN_GAIN, is_uncertain),
        (Status.INCOMPLETE_PATTERNS, ~determined),
        (Status.FAILED_ESTIMATE, ~(fit.converged | partial)),
    ):
        status = tl.where(of_any(flags), int(code), status)
    return status


@on_input_device
def beamform_one_way(
    fit: Fit,
    noise_variance: ArrayLike | None = None,
    power: ArrayLike | None = None,
    states: ArrayLike | None = None,
    bits: int | None = None,
    random_state: RandomState = 0,
    serve: ArrayLike | None = None,
    avoid: ArrayLike | None = None,
) -> OneWayBeams:
    """Choose the setting of the surface and the precoder for the highest rate of a one-way link.

    If the patterns took few values, the setting takes those, so it can be sent to the surface as
    it is. Otherwise it has phases. Elements that were only switched together stay together. With
    subcarriers there is one setting for all, and the power is shared among them. The search trusts
    each combination of the elements only as far as the patterns have shown it.

    Parameters
    ----------
    fit : OneWayEstimate or PowerEstimate
        For a fit of powers, the setting is the one with the highest power.
    noise_variance : float or array of shape (...), optional
        At each receiving antenna. By default that of the fit's residual.
    power : float or array of shape (...), optional
        Over all sending antennas, in the pilots' units. By default 1, which without pilots is the
        power of the measurement.
    states, bits, random_state
        As in :func:`beamform`. Use them for values that were not measured, which can be predicted
        only if the patterns gave the elements' responses. Patterns such as 0 and 1 merely name two
        states: two ``states`` are taken for those two, so the setting stays in 0 and 1, and more
        are refused. So is either option for a fit that learnt its states, whose setting is in
        their numbers.
    serve, avoid : sequence of int, optional
        Receivers that saw the same patterns, as indices into the fit's last batch axis. They get
        one setting, which raises the power of the weakest that is served over that of the strongest
        that is avoided. Either may be left out, so ``avoid`` alone asks for a null. A power is the
        mean over the antennas and subcarriers, and the precoder forms no beam.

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

    Serve one of two receivers, and keep the other dark:

    >>> channels = tr.rayleigh_channels(1, 1, 8, batch_shape=2, random_state=0)
    >>> fit = tr.estimate_one_way(tr.simulate_one_way(channels, patterns, 30, 0))
    >>> beams = tr.beamform_one_way(fit, serve=[0], avoid=[1])
    >>> beams.ris.shape, bool(beams.gain_db[0] > beams.gain_db[1] + 10)
    ((8,), True)
    """
    if not isinstance(fit, Fit):
        raise ValueError(
            "beamform_one_way takes what estimate_one_way or estimate_from_power returns, got "
            f"{type(fit).__name__}."
        )
    batch, alphabet, whole = fit.batch_shape, _alphabet(fit, states, bits), _cascade(fit)
    aims, single = admit_aims(serve, avoid, batch), ops.is_single(fit.cascade)
    outer, count = (batch, 1) if aims is None else (batch[:-1], aims.n_receivers)
    has_rate = noise_variance is not None or (isinstance(fit, OneWayEstimate) and aims is None)
    watts = admit_variance(1 if power is None else power, outer, whole.direct, "power")
    watts = repeated(watts, count)
    # Neither the highest power nor any aim depends on the noise, so any will do without a rate.
    noise = _noise(fit, noise_variance, whole) if has_rate else _mean_power(fit, watts)
    seed = int(generator(random_state, "beams").integers(2**63))

    forecast = forecast_of(fit)
    expected = Cascade(
        forecast.elements.reshape(whole.elements.shape), forecast.direct.reshape(whole.direct.shape)
    )
    cascade, group, held = _in_groups(fit, expected)
    if aims is None:
        schemes, ones = [Eigenmodes(downlink=False)], ops.ones((whole.direct.shape[3],), noise)
        found = design(schemes, (cascade,), (watts / noise,), alphabet, ones, seed)
        is_served = ops.ones(noise.shape, noise, "bool")
    else:
        floor = typical_floor(fit, forecast, alphabet)
        found = design_for_aims(aims, cascade, forecast.to_power, floor, alphabet, seed)
        is_served = aims.flags(aims.serve, noise)

    ris = _as_coded(fit, found.ris[:, group])
    ris = tl.where(held, ops.cast(fit.first_pattern, ris.dtype), ris)
    s = ops.to_complex(fit.responses(ris))
    takes_levels = isinstance(alphabet, StateTable) and alphabet.states is fit.levels
    if not takes_levels and fit.states is None:
        ris = ops.to_precision(ris, single=single)
    precoder = at_power(found.precoders[0], watts, fit.cascade)
    prediction = _predict(whole, s, precoder, watts, noise)
    precoder = precoder[:, 0] if getattr(fit, "frequencies", None) is None else precoder
    gain = promise(fit, forecast, s, alphabet, is_served)
    status = _status(fit, ris, found.status, is_served & (gain.error_db > MOST_GAIN_ERROR_DB), aims)
    warn_unconverged(status, " See the beams' converged and reason.", Wording.BEAMS)

    by_receiver = batch if aims is None else (*outer, count)
    rate = prediction.rate[:, 0] * (1 if has_rate else math.nan)
    rate, gain_db, gain_error_db = (
        ops.to_precision(x, single=single).reshape(by_receiver) for x in (rate, *gain)
    )
    shared = take((ris, precoder, found.n_iter), slice(None, None, count))
    ris, precoder, n_iter = split_batch(shared, outer)
    stated = {"power": power is not None, "noise_variance": noise_variance is not None}
    return OneWayBeams(
        ris=ris,
        precoder=precoder,
        rate=rate,
        status=status.reshape(outer),
        n_iter=n_iter,
        prediction=split_batch(prediction, by_receiver) if has_rate else None,
        notes=tuple(text for _, text in caveats(fit)),
        surface_shape=fit.surface_shape,
        spelling=fit.spelling,
        gain_db=gain_db,
        gain_error_db=gain_error_db,
        serve=() if aims is None else aims.serve,
        avoid=() if aims is None else aims.avoid,
        stated=tuple(name for name, is_stated in stated.items() if is_stated),
        assumption=_assumption(fit, *stated.values()) if has_rate else "",
    )
