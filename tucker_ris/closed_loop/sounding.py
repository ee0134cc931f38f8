"""Removing the ambiguity of each terminal antenna with one uplink sounding."""

import math
from dataclasses import replace

import tensorly as tl
from scipy.special import chdtri

from .._quantiles import f_quantile
from .._status import Status, Wording, warn_unconverged
from ..backend import Array, check_array, on_input_device, ops
from ..inference import DATA_SHEET_SLACK
from ..likelihood import LARGEST_ERROR_BAR
from ..link import Link, Sounding, admit_links, admit_variance, channels_from, numerical_rank
from ..tenalg import (
    adjoint,
    expand,
    flatten,
    merge_batch,
    normalize,
    pinv,
    split_batch,
    squared_norm,
    tree_map,
)
from .motion import with_gains
from .result import Estimate

# A gain's standard error over its modulus. Beyond this its phase is hardly better than a guess.
_UNDETERMINED = 0.5
_RIDGE = 1e-13  # Over the diagonal. It turns a singular system into a huge standard error.
_LEAST_MISFIT = 1e-11  # Of the signal. So that even exact data show what the ridge hides.
_FALSE_ALARM = 1e-6
# The error bar is a quarter of both directions' errors together, and a fit that converged can be
# 10 dB over its bound.
_OWN_ERROR = 40
_LEAST_OWN_ERROR = 1e-9  # Above the rounding error of single precision.
_FADED = 0.05  # Subcarriers that hold less of an antenna's energy, together, may stay open.
_DB = 20 / math.log(10)  # Decibels for a small relative change of an amplitude.


def _admit(
    sounding: Sounding, uplink: Link, batch: tuple[int, ...], is_band: bool
) -> tuple[Array, Array, Array]:
    """Return the samples, the pilots and the surface, with one batch axis."""
    if not isinstance(sounding, Sounding):
        raise ValueError(f"sounding must be a Sounding, got {type(sounding).__name__}.")
    Y, X, s = (
        ops.detach(check_array(f"sounding.{name}", getattr(sounding, name), like=uplink.H))
        for name in ("received", "pilots", "ris")
    )
    (M, N), L = uplink.H.shape[1:], uplink.G.shape[1]
    if (Y.shape[-2], X.shape[0], s.shape[-1]) != (M, L, N):
        raise ValueError(
            f"The estimate has M={M}, L={L} and N={N}, but the sounding is {sounding}."
        )
    if is_band and tuple(Y.shape[-3:-2]) != batch[-1:]:
        raise ValueError(
            f"A band needs a sounding on each of its {batch[-1]} subcarriers, of shape "
            f"(..., F, M, T); got {tuple(Y.shape)}."
        )
    if not bool((ops.amax(abs(X)) > 0).all()):
        raise ValueError(
            "The sounding cannot determine the gains: a row of its pilots is zero, so that "
            "antenna sent nothing."
        )
    if M * X.shape[1] < L:
        raise ValueError(
            f"The sounding cannot determine {L} gains from {M * X.shape[1]} samples. Use L slots."
        )
    return (
        merge_batch("sounding.received", Y, batch, 2),
        X,
        merge_batch("sounding.ris", s, batch, 1),
    )


def _fit_gains(A: Array, X: Array, Y: Array) -> tuple[Array, Array, Array]:
    """Fit ``Y = A diag(gains) X``: the gains, their variances in unit noise, and the residual."""
    gram = (adjoint(A) @ A) * (X @ adjoint(X)).conj()
    ridge = _RIDGE * ops.diagonal(gram).real + ops.tiny(gram)
    inverse = ops.inv(gram + ridge[..., None] * ops.eye(len(X), gram))
    gains = (inverse @ ((adjoint(A) @ Y) * X.conj()).sum(-1)[..., None])[..., 0]
    return gains, abs(ops.diagonal(inverse)), Y - (A * gains[:, None]) @ X


def _fits(residual: Array, X: Array, stated: Array | None, own_error: Array) -> Array:
    """Whether noise and the estimate's own error, an energy, explain the residual.

    A misfit lies in the span of the pilots, however long they are. What lies outside is noise.
    """
    (_, M, T), L, rank = residual.shape, len(X), numerical_rank(X)
    inside = residual @ pinv(X) @ X
    count, spare = M * rank - L, M * (T - rank)
    if count <= 0 or (stated is None and not spare):  # Nothing could show a misfit.
        return own_error >= 0
    limit = ops.zeros_like(own_error) + math.inf
    if spare:
        measured = squared_norm(residual - inside, 2) / spare
        limit = measured * float(f_quantile(2 * count, 2 * spare, _FALSE_ALARM))
    if stated is not None:
        by_statement = (
            DATA_SHEET_SLACK * stated * float(chdtri(2 * count, _FALSE_ALARM)) / (2 * count)
        )
        limit = ops.at_least(ops.at_most(limit, by_statement), measured) if spare else by_statement
    return squared_norm(inside, 2) <= count * limit + own_error


def _on_each(result: Estimate, x: Array) -> Array:
    """Repeat a link's value for each of its subcarriers, as (B,) in double precision."""
    batch = result.channels.batch_shape
    return ops.broadcast_to(expand(ops.to_double(x), len(batch) - x.ndim), batch).reshape(-1)


def _own_error(result: Estimate) -> Array:
    """Return the most relative error that a right estimate may have, as (B,)."""
    bar = _on_each(result, ops.zeros(result.status.shape, result.misfit)) + LARGEST_ERROR_BAR
    if result.error_bar is not None:
        bar = ops.at_most(ops.where_finite(_on_each(result, result.error_bar)), bar)
    return ops.at_least(ops.at_most(_OWN_ERROR * bar, _UNDETERMINED**2), _LEAST_OWN_ERROR)


def _measure(result: Estimate, up: Link, sounding: Sounding) -> tuple[Array, Array]:
    """Return the (B, L) gains, and their relative standard errors: infinite for a misfit."""
    batch = result.channels.batch_shape
    Y, X, s = _admit(sounding, up, batch, result.channels.frequencies is not None)
    (A, A_scale), (Y, Y_scale) = normalize(up.through(s), 2), normalize(Y, 2)
    gains, spread, residual = _fit_gains(A, X, Y)
    stated = None
    if sounding.noise_variance is not None:
        stated = admit_variance(sounding.noise_variance, batch, Y) / Y_scale**2
    # Without redundancy the residual shows nothing, and the training's noise has to stand in.
    redundant = Y.shape[1] * Y.shape[2] - len(X)
    trained = ops.where_finite(_on_each(result, result.noise_variance[1])) / Y_scale**2
    variance = (
        squared_norm(residual, 2) / redundant
        if redundant
        else trained
        if stated is None
        else stated
    )
    variance = variance + _LEAST_MISFIT * squared_norm(Y, 2)
    # The elements' errors add in power, even where their signals cancel.
    paths = ((ops.abs2(up.H).sum(1) * ops.abs2(s))[:, None] * ops.abs2(up.G)).sum(-1)
    paths = paths if up.D is None else paths + ops.abs2(up.D).sum(1) / up.H.shape[2]
    energy = (paths * ops.abs2(gains) * ops.energy(X)).sum(-1) / A_scale**2
    fits = _fits(residual, X, stated, _own_error(result) * energy)
    error = tl.where(fits[:, None], (variance[:, None] * spread) ** 0.5 / abs(gains), math.inf)
    return gains * (Y_scale / A_scale)[:, None], error


def _with_gains(link: Link, gains: Array) -> Link:
    return Link(
        link.H, link.G * expand(gains, 1), None if link.D is None else link.D * gains[:, None]
    )


@on_input_device
def calibrate(result: Estimate, sounding: Sounding) -> Estimate:
    """Resolve the gain and phase of each terminal antenna, which the closed loop leaves open.

    The uplink precoder needs those phases. Gains that a stated noise variance had already
    resolved are averaged with the sounding's, each by its precision.

    Parameters
    ----------
    result : Estimate
    sounding : Sounding
        Taken while the channels were still the same. For a band it has every subcarrier, and
        each gets its own gains. If the terminal moves, take it right after the last block: the
        gains are then resolved for that moment, and drift away from it.

    Returns
    -------
    Estimate
        An antenna for which the sounding is too weak stays as it was. So do all, if the sounding
        differs from the estimate by more than noise and the estimate's own error explain. The
        problem is then flagged, with a :class:`ConvergenceWarning`.

    See Also
    --------
    simulate_sounding, beamform

    Examples
    --------
    >>> protocol, channels = tr.design_protocol(), tr.rayleigh_channels(random_state=0)
    >>> result = tr.estimate(tr.simulate(channels, protocol).received, protocol)
    >>> result = tr.calibrate(result, tr.simulate_sounding(channels))
    >>> np.allclose(result.channels.cascade_u, channels.cascade_u)
    True
    """
    if not isinstance(result, Estimate):
        raise ValueError(f"result must be an Estimate, got {type(result).__name__}.")
    batch, single = result.channels.batch_shape, ops.is_single(result.channels.H_d)
    down, up = tree_map(ops.to_double, admit_links(result.channels, "result.channels"))
    with ops.quiet():
        gains, error = _measure(result, up, sounding)
        found = error < _UNDETERMINED
        gains = tl.where(found, gains, 1.0)
        # Half of a complex error's variance is in its modulus.
        new = tl.where(found, 2 / (_DB * error + ops.tiny(error)) ** 2, 0.0)
        old = ops.to_double(result.gain_error_db).reshape(new.shape) ** -2
        old = ops.at_most(old, 1 / ops.tiny(old))
        gains = gains * abs(gains) ** -(old / (old + new + ops.tiny(old)))
        error_db = (old + new) ** -0.5
    by_link = (math.prod(result.batch_shape), -1, gains.shape[1])
    level = tl.exp(2 * flatten(tl.log(abs(gains)).reshape(by_link), 2).mean(-1))
    noise = result.noise_variance[0] / split_batch(level, result.batch_shape)
    energy = (ops.abs2(up.G) * ops.abs2(up.H).sum(1)[:, None]).sum(-1) + ops.tiny(gains) ** 2
    left = (energy * ~found).reshape(by_link).sum(1) > _FADED * energy.reshape(by_link).sum(1)
    links = _with_gains(down, 1 / gains), _with_gains(up, gains)
    links, error_db = tree_map(
        lambda x: split_batch(ops.to_precision(x, single=single), batch), (links, error_db)
    )
    failed = split_batch(left.sum(-1) > 0, result.batch_shape) & result.converged
    own = ops.to_index(failed) * int(Status.UNCALIBRATED)
    warn_unconverged(own, " See the result's converged and reason.", Wording.CLOSED_LOOP)
    return replace(
        result,
        channels=channels_from(*links, frequencies=result.channels.frequencies),
        converged=result.converged & ~failed,
        status=result.status + own,
        noise_variance=(noise, result.noise_variance[1]),
        gain_error_db=error_db,
        calibrated=True,
        path_amplitudes=None
        if result.path_amplitudes is None
        else with_gains(result.path_amplitudes, split_batch(gains, batch)),
        echo_power=None
        if result.echo_power is None
        else result.echo_power / split_batch(ops.abs2(gains), batch),
    )
