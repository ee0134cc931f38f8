"""What a setting promises a one-way link, and how sure that is."""

import math
from typing import NamedTuple

import tensorly as tl

from ..backend import Array, ops
from ..one_way import Forecast, OneWayEstimate, PowerEstimate, as_fitted, forecast_of_samples
from ..tenalg import effective_rank, normalize, split_batch, squared_norm, squarest
from ._alphabet import Alphabet

Fit = OneWayEstimate | PowerEstimate

# With a larger standard error, over one setting in twenty gives 2 dB less than it promises.
MOST_GAIN_ERROR_DB = 1.2
_DB_OF_A_NEPER = 10 / math.log(10)  # Turns a small relative change of a power into decibels.


class Promise(NamedTuple):
    """Each is (B,)."""

    gain_db: Array
    error_db: Array


def _error_of_powers(fit: PowerEstimate, settings: Array) -> Array:
    """An amplitude shows the error that is in phase with it. As much again is in quadrature."""
    in_phase: Array = fit.amplitude_error(split_batch(settings, fit.batch_shape))
    return 2 * in_phase.reshape(-1) ** 2


def forecast_of(fit: Fit) -> Forecast:
    """Return the channel to design for. A fit of powers is shrunk by its ridge already."""
    return forecast_of_samples(fit) if isinstance(fit, OneWayEstimate) else as_fitted(fit)


def typical_floor(fit: Fit, forecast: Forecast, alphabet: Alphabet | None) -> Array:
    """Return the (B,) power of the fit's error under a random setting."""
    if isinstance(fit, PowerEstimate):
        pattern = ops.to_complex(ops.to_double(fit.first_pattern)) + forecast.centre
        return ops.where_finite(_error_of_powers(fit, pattern))
    radius = 1.0 if alphabet is None else alphabet.radius
    variance = forecast.by_element.sum(-1) + forecast.by_direction.sum(-1)
    return forecast.to_power * (radius**2 * variance + forecast.at_centre + forecast.misfit)


def _excess_of_coupling(fit: Fit, forecast: Forecast, relative: Array) -> Array:
    """Return how much more a setting can gain from coupling than a random pattern does, or one.

    A wave that enters at one element and leaves at its neighbour is about the element's own channel
    times both responses. Under a random pattern those terms cancel, and are the fit's misfit. Under
    the stripes of a beam they can add up, and fill a null.
    """
    c, N = normalize(forecast.elements, 2)[0], relative.shape[1]
    lags = {1, (fit.surface_shape or squarest(N))[1]} - {N}  # To the next column, and row.
    power = ops.zeros_like(forecast.to_power)
    for lag in lags:  # Neighbours that were switched together have their term in the fit.
        products = relative[:, lag:] * relative[:, :-lag] * (fit.groups[lag:] != fit.groups[:-lag])
        power = power + ops.energy((products[:, None] @ c[:, lag:])[:, 0]) / len(lags)
    together = ops.cast(fit.groups == ops.arange(N, c)[:, None], c.dtype)
    return ops.at_least(power / (squared_norm(together @ c, 2) + ops.tiny(c)), 1.0)


def promise(
    fit: Fit, forecast: Forecast, settings: Array, alphabet: Alphabet | None, is_served: Array
) -> Promise:
    """Return the gains of (B, N) settings over the mean power of the measured patterns.

    A link that is not served may lie in a null. What the fit cannot predict fills that.
    """
    power, n_independent = forecast.power(settings), ops.ones_like(forecast.to_power)
    relative = settings if alphabet is None else (settings - alphabet.centre) / alphabet.radius
    coupling = _excess_of_coupling(fit, forecast, relative)
    if isinstance(fit, PowerEstimate):
        error = _error_of_powers(fit, settings) * tl.where(is_served, 1.0, coupling)
    else:
        misfit = forecast.to_power * forecast.misfit * coupling
        error = forecast.error_power(settings) + misfit * ~is_served
        n_independent = ops.at_least(_n_independent(forecast.elements), 1.0)
    mean = math.nan if fit.mean_power is None else fit.mean_power.reshape(-1)
    with ops.quiet():
        expected = tl.where(is_served, power, power + error)
        share = error / expected
        deviation = (share * (2 * power / expected + share) / n_independent) ** 0.5
        gain_db = ops.decibels(expected / mean)
    return Promise(gain_db, tl.where(ops.isfinite(gain_db), _DB_OF_A_NEPER * deviation, math.nan))


def _n_independent(elements: Array) -> Array:
    """Count the antennas and subcarriers whose errors average out in the power."""
    unit = normalize(elements, 2)[0]
    return effective_rank(unit if unit.shape[1] <= unit.shape[2] else unit.swapaxes(1, 2))
