"""Elements whose switching has no effect, although their neighbours' has.

An element that is dead, or stuck in one state, adds the same to every reading. So its cascade is
zero, and its estimate is only the fit's error. A healthy element can look the same in a deep fade,
and how often that happens is judged from the other elements. This is a diagnostic on the host.
"""

import functools
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._results import Line
from ..._status import Status
from ...backend import to_numpy

# Of naming a healthy element, and also of taking a dead one's error for an effect.
FALSE_ALARM_RATE = 1e-3
# The law of the fades is fitted to these quantiles. Up to a tenth of the elements may be dead.
_DEEP, _TYPICAL = 0.15, 0.5
_ORDERS = np.geomspace(0.2, 60, 60)  # Of each hop. Real elements differ by a dB, as at order 60.
_TAIL, _POINTS = 1e-8, 400  # Of the grid on which that law is computed.
# A law that is fitted to N elements is uncertain, which adds false alarms in proportion to 1 / N.
# Widening it by this over N gives the stated rate in simulated Rayleigh fading, from N = 16.
_FEW = 10
_CLEAR = 2  # Neighbours with more than twice their error's power have an effect above that error.
_ROUNDING = 1e-10  # Of the neighbours' power: what a fit of noise-free data leaves of nothing.
_FEWEST_ELEMENTS = 8  # Fewer show nothing of how elements fade.


def _above_noise(cascade: NDArray[Any], errors: NDArray[Any]) -> NDArray[Any]:
    """Return each element's power in the principal components that stand out of the noise.

    A band's channel has few dimensions, and the noise in the others would hide a dead element.
    """
    _, dimensions, N = cascade.shape
    _, values, right = np.linalg.svd(cascade, full_matrices=False)
    # The largest eigenvalue that white errors would give, after Marchenko and Pastur.
    edge = np.mean(errors, 1, keepdims=True) / dimensions * (N**0.5 + dimensions**0.5) ** 2
    power = np.where(values**2 > edge, values**2, 0)
    return np.asarray((power[..., None] * abs(right) ** 2).sum(1))


def _evenness(relative: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each link's deep quantile, and its ratio to the typical one."""
    deep, typical = np.nanquantile(relative, (_DEEP, _TYPICAL), axis=1, keepdims=True)
    return deep, deep / typical


def _neighbours(strength: NDArray[Any], shape: tuple[int, int] | None) -> NDArray[Any]:
    """Return the strength to expect of each element.

    That is the median of those within two rows and columns, where the illumination varies enough
    for this to predict it better than the median of the whole surface.
    """
    overall = np.broadcast_to(np.nanmedian(strength, 1, keepdims=True), strength.shape)
    if shape is None:
        return overall
    grid = np.pad(strength.reshape(-1, *shape), ((0, 0), (2, 2), (2, 2)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(grid, (5, 5), (1, 2))
    near = np.nanmedian(np.delete(windows.reshape(*strength.shape, 25), 12, -1), -1)
    return np.where(_evenness(strength / near)[1] > _evenness(strength)[1], near, overall)


@functools.cache
def _fade_quantiles() -> NDArray[Any]:
    """Return the rare, the deep and the typical quantile of a cascade's power, for each order.

    Each of its two hops has Nakagami fading, so the logarithm of the power is the sum of the
    logarithms of two gamma variables.
    """
    from scipy.special import gammaincinv

    quantiles = []
    for order in _ORDERS:
        lowest, highest = np.log(gammaincinv(order, (_TAIL, 1 - _TAIL)))
        x = np.linspace(lowest, highest, _POINTS)
        density = np.exp(order * (x - np.log(order)) - np.exp(x) + order)
        both = np.convolve(density, density)
        share = (both.cumsum() - both / 2) / both.sum()
        logarithms = np.linspace(2 * x[0], 2 * x[-1], len(both))
        quantiles.append(np.exp(np.interp((FALSE_ALARM_RATE, _DEEP, _TYPICAL), share, logarithms)))
    return np.transpose(quantiles)


def _rare_fade(relative: NDArray[Any]) -> NDArray[Any]:
    """Return for each link the level under which healthy elements fade at the false-alarm rate."""
    (rare, deep, typical), (own_deep, evenness) = _fade_quantiles(), _evenness(relative)
    evenness = evenness ** (1 + _FEW / np.isfinite(relative).sum(1, keepdims=True))
    return np.asarray(own_deep * np.exp(np.interp(evenness, deep / typical, np.log(rare / deep))))


def find_dead(
    cascade: NDArray[Any], errors: NDArray[Any], is_tested: NDArray[Any], shape: Any
) -> NDArray[Any]:
    """Return (links, N) flags from a (links, dimensions, N) cascade and its expected errors."""
    cascade, errors = np.where(is_tested[:, None], cascade, 0), np.where(is_tested, errors, 0)
    strength = np.where(is_tested, _above_noise(cascade, errors), np.nan)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # Of a median of nothing.
        around = _neighbours(strength, shape)
        is_no_fade = strength / around < _rare_fade(strength / around)
        # An error's power exceeds this multiple of its mean at that rate, if it is one complex
        # Gaussian number. Errors that are spread over several subcarriers exceed it more rarely.
        has_no_effect = strength <= -np.log(FALSE_ALARM_RATE) * errors + _ROUNDING * around
    has_enough = is_tested.sum(1, keepdims=True) >= _FEWEST_ELEMENTS
    return np.asarray(has_no_effect & is_no_fade & (around > _CLEAR * errors) & has_enough)


def _errors_from_powers(fit: Any) -> NDArray[Any]:
    """Return roughly the (links, 1) error of an element in a fit of powers.

    A regression of the amplitudes finds its part along the received signal. The part across it
    shows only through the other elements' parts, so it is less certain beside a strong direct path.
    """
    measured, predicted = (to_numpy(x) ** 0.5 for x in (fit.measured_power, fit.held_out_power))
    used = to_numpy(fit.valid_blocks).sum(-1).clip(1)
    spread = 1.0 if fit.levels is None else np.var(to_numpy(fit.levels).astype(complex)) or 1.0
    variance = np.nansum((measured - predicted) ** 2, -1) / used
    across = spread * (abs(to_numpy(fit.cascade).astype(complex)) ** 2).sum((-2, -1)) / 2
    with np.errstate(all="ignore"):  # A link without readings has no power.
        error = variance / (used * spread) * (1 + to_numpy(fit.mean_power) / across)
    return np.reshape(error, (-1, 1))


def dead_flags(fit: Any) -> NDArray[Any]:
    """Return (links, N) flags. Only the switched elements of fits that predict well are tested."""
    status, N = to_numpy(fit.status).reshape(-1, 1), fit.cascade.shape[-1]
    if fit.held_out_power is None:  # A file of format 3 does not hold what the test needs.
        return np.zeros((len(status), N), bool)
    # A fit that uses the surface's shape fills in a dead element from its neighbours.
    is_smoothed = getattr(fit, "free_cascade", None) is not None
    if hasattr(fit, "element_errors"):
        errors = fit.free_element_errors if is_smoothed else fit.element_errors
        errors = to_numpy(errors).reshape(-1, N)
    else:
        errors = _errors_from_powers(fit)
    is_tested = np.isin(status, (Status.CONVERGED, Status.INCOMPLETE_PATTERNS))
    is_tested = is_tested & (to_numpy(fit.groups) >= 0) & np.isfinite(errors)
    cascade = to_numpy(fit.free_cascade if is_smoothed else fit.cascade)
    cascade = np.nan_to_num(cascade.astype(complex)).reshape(len(status), -1, N)
    return find_dead(cascade, errors, is_tested, fit.surface_shape)


def dead_lines(fit: Any) -> list[Line]:
    """Return a summary's line on dead elements, if there are any."""
    flags = dead_flags(fit)
    if not flags.any():
        return []
    where = f" in {flags.any(1).sum()} problems" * (len(flags) > 1)
    named = ", ".join(map(str, np.flatnonzero(flags.any(0))))
    return [
        ("Dead or stuck", f"element {named} (counted from 0){where}"),
        ("", f"the test names about one healthy element in {1 / FALSE_ALARM_RATE:.0f}"),
    ]
