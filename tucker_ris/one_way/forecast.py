"""What a fit lets one expect under a setting that the fit itself has chosen.

A search lines up the fit's errors along with the channel, so a plain prediction promises too much.
The mean of the channel given the data has no such bias, whatever setting is chosen by it. Fits with
a prior are that mean already. Least squares is made one here by a Wiener filter.

With few spare blocks, nearly all the error of least squares lies in a few combinations of elements
that the patterns barely tried. So each singular vector of the patterns gets its own gain.
"""

import math
from typing import Any, NamedTuple

import tensorly as tl

from ..backend import Array, ops
from ..tenalg import adjoint, expand, flatten
from .channel.pattern_basis import PatternBasis, design_of

_ROUNDS = 6  # Of the fixed point for the channel's variance. It is within a percent by then.
_LEAST_SIGNAL = 0.1  # Of the smallest error. Even a fit that is all error keeps a direction.


class Forecast(NamedTuple):
    """The expected channel of B links with J entries each, and the variance of its error.

    Variances are sums over the entries, in the units of the channel's energy.
    """

    elements: Array  # (B, N, J)
    direct: Array  # (B, J)
    centre: Array  # (B, N) the mean pattern, under which the channel is known best
    by_element: Array  # (B, N) errors that are taken to be independent between elements
    directions: Array  # (B, N, m) orthonormal combinations of the elements
    by_direction: Array  # (B, m) and the errors along those
    at_centre: Array  # (B,) the error of the channel under the mean pattern
    misfit: Array  # (B,) what a linear model leaves of a pattern's channel, at most
    to_power: Array  # (B,) turns an energy into the fit's power

    def power(self, settings: Array) -> Array:
        """Return the (B,) power of the expected channel under (B, N) complex settings."""
        return self.to_power * ops.energy((settings[:, None] @ self.elements)[:, 0] + self.direct)

    def error_power(self, settings: Array) -> Array:
        """Return the (B,) power by which the true linear channel differs from that."""
        offset = settings - self.centre
        along = ops.abs2((offset[:, None] @ self.directions)[:, 0]) * self.by_direction
        independent = ops.abs2(offset) * self.by_element
        return self.to_power * (along.sum(-1) + independent.sum(-1) + self.at_centre)


def as_fitted(fit: Any) -> Forecast:
    """Return either kind of fit's channel as it is, with no error."""
    B, N = math.prod(fit.batch_shape), fit.cascade.shape[-1]
    elements = ops.contiguous(ops.to_double(fit.cascade).reshape(B, -1, N).swapaxes(1, 2))
    direct = ops.zeros_like(elements[:, 0]) if fit.direct is None else ops.to_double(fit.direct)
    zero = ops.zeros((B,), elements.real)
    return Forecast(
        elements=elements,
        direct=direct.reshape(B, -1),
        centre=ops.zeros((B, N), elements),
        by_element=ops.zeros((B, N), zero),
        directions=ops.zeros((B, N, 1), elements),
        by_direction=zero[:, None],
        at_centre=zero,
        misfit=zero,
        to_power=ops.ones_like(zero),
    )


def _wiener_gains(energies: Array, errors: Array, is_seen: Array) -> Array:
    """Return (B, m) gains for coordinates that each hold their error and one common variance.

    That variance is the likeliest one, in which the coordinates with small errors count most.
    """
    least = -ops.amax(tl.where(is_seen, -errors, -math.inf))[:, None]
    least = tl.where(ops.isfinite(least) & (least > 0), least, 1.0)
    energies, errors, variance = energies / least, errors / least, ops.ones_like(least)
    for _ in range(_ROUNDS):
        weights = is_seen * ((variance + 1) / (variance + errors)) ** 2
        mean = (weights * (energies - errors)).sum(-1) / (weights.sum(-1) + ops.tiny(weights))
        variance = ops.at_least(mean[:, None], _LEAST_SIGNAL)
    return variance / (variance + errors)


def _by_direction(plain: Forecast, design: PatternBasis, total_error: Array) -> Forecast:
    """Filter least squares, whose errors add up to (B,) ``total_error`` over the elements."""
    spread = design.noise_gains[:, :-1] ** 2
    errors = spread * (total_error / (spread.sum(-1) + ops.tiny(spread)))[:, None]
    directions = ops.to_complex(design.directions)
    coordinates = adjoint(directions) @ plain.elements
    gains = _wiener_gains(ops.energy(coordinates), errors, spread > 0)
    elements = plain.elements - directions @ (coordinates * (1 - gains)[..., None])
    return plain._replace(elements=elements, directions=directions, by_direction=gains * errors)


def _noise_and_misfit(fit: Any, B: int) -> tuple[Array, Array]:
    """Return the power of the residual in a block's channel, and the most of it that is misfit."""
    # This is exact without pilots. Pilots that are longer than they need be leave less.
    residual = ops.where_finite(fit.noise_variance / fit.pilot_power).reshape(B)
    over_noise = ops.to_double(fit.misfit).reshape(B)
    shown = (1 - 1 / ops.at_least(over_noise, 1.0)) * fit.nonlinear.reshape(B)
    return residual, residual * tl.where(ops.isfinite(over_noise), shown, 1.0)


def forecast_of_samples(fit: Any) -> Forecast:
    """Return what to expect of a :class:`OneWayEstimate`."""
    plain = as_fitted(fit)
    B, N, J = plain.elements.shape
    to_power = plain.to_power / J
    if fit.valid_subcarriers is not None:
        measured = ops.cast(fit.valid_subcarriers.reshape(B, -1), to_power.dtype)
        to_power = to_power / ops.at_least(measured.mean(-1), 1 / J)
    if fit.shrinkage is None:  # A file of format 3 or earlier.
        return plain._replace(to_power=to_power)

    shrinkage = ops.where_finite(ops.to_double(fit.shrinkage)).reshape(B)
    errors = ops.where_finite(fit.element_errors).reshape(B, N)
    used, found = fit.valid_blocks.reshape(B, -1), plain
    # Matrices of rank one and priors have already mended the directions that were barely tried.
    is_least_squares = (shrinkage < 1) & ~fit.rank_one.reshape(B) & (fit.patterns is not None)
    if bool(is_least_squares.any()):
        design = design_of(fit.responses(fit.patterns), used)
        found = _by_direction(plain, design, errors.sum(-1) * is_least_squares)
    scale = tl.where(is_least_squares, 1.0, shrinkage)
    elements = found.elements * expand(scale, 2)
    centre = ops.to_complex(ops.to_double(fit.mean_pattern)).reshape(B, N)
    residual, misfit = _noise_and_misfit(fit, B)
    return found._replace(
        elements=elements,
        direct=plain.direct + flatten(centre[:, None] @ (plain.elements - elements), 2),
        centre=centre,
        by_element=errors * (scale * ~is_least_squares)[:, None],
        at_centre=residual / to_power / ops.at_least(used.sum(-1), 1),
        misfit=misfit / to_power,
        to_power=to_power,
    )
