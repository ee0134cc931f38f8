"""Removing the ambiguity of each terminal antenna with one uplink sounding."""

import math
from dataclasses import replace

import tensorly as tl

from ..backend import Array, check_array, on_input_device, ops
from ..decomposition import Status, warn_unconverged
from ..link import Link, Sounding, admit_links, channels_from
from ..tenalg import adjoint, expand, merge_batch, normalize, split_batch, squared_norm, tree_map
from ._result import Estimate, describe

# A gain's standard error over its modulus. Beyond this its phase is hardly better than a guess.
_UNDETERMINED = 0.5
_RIDGE = 1e-13  # Over the diagonal. It turns a singular system into a huge standard error.
_LEAST_MISFIT = 1e-11  # Of the signal. So that even exact data show what the ridge hides.
_DB = 20 / math.log(10)  # Decibels for a small relative change of an amplitude.


def _admit(sounding: Sounding, uplink: Link, batch: tuple[int, ...]) -> tuple[Array, Array, Array]:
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


def _fit_gains(A: Array, X: Array, Y: Array, noise: Array) -> tuple[Array, Array]:
    """Fit ``Y = A diag(gains) X``. Return the (B, L) gains and their relative standard errors."""
    (A, A_scale), (Y, Y_scale), L = normalize(A, 2), normalize(Y, 2), X.shape[0]
    gram = (adjoint(A) @ A) * (X @ adjoint(X)).conj()
    ridge = _RIDGE * ops.diagonal(gram).real + ops.tiny(gram)
    inverse = ops.inv(gram + ridge[..., None] * ops.eye(L, gram))
    gains = (inverse @ ((adjoint(A) @ Y) * X.conj()).sum(-1)[..., None])[..., 0]
    # The residual holds the estimate's own errors too. Without redundancy it shows nothing.
    redundant = Y.shape[1] * Y.shape[2] - L
    left = squared_norm(Y - (A * gains[:, None]) @ X, 2)
    variance = left / redundant if redundant else ops.where_finite(noise) / Y_scale**2
    variance = variance + _LEAST_MISFIT * squared_norm(Y, 2)
    error = (variance[:, None] * abs(ops.diagonal(inverse))) ** 0.5 / abs(gains)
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
        Taken while the channels were still the same.

    Returns
    -------
    Estimate
        Where the sounding is too weak for an antenna, or does not fit the estimate, that
        antenna stays as it was. The problem is then flagged, with a :class:`ConvergenceWarning`.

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
    Y, X, s = _admit(sounding, up, batch)
    with ops.quiet():
        gains, error = _fit_gains(up.through(s), X, Y, result.noise_variance[1].reshape(-1))
        found = error < _UNDETERMINED
        gains = tl.where(found, gains, 1.0)
        # Half of a complex error's variance is in its modulus.
        new = tl.where(found, 2 / (_DB * error + ops.tiny(error)) ** 2, 0.0)
        old = ops.to_double(result.gain_error_db).reshape(new.shape) ** -2
        old = ops.at_most(old, 1 / ops.tiny(old))
        gains = gains * abs(gains) ** -(old / (old + new + ops.tiny(old)))
        error_db = (old + new) ** -0.5
    noise = result.noise_variance[0] / split_batch(tl.exp(2 * tl.log(abs(gains)).mean(-1)), batch)
    links = _with_gains(down, 1 / gains), _with_gains(up, gains)
    links, error_db = tree_map(
        lambda x: split_batch(ops.to_precision(x, single=single), batch), (links, error_db)
    )
    failed = split_batch((~found).sum(-1) > 0, batch) & result.converged
    own = ops.to_index(failed) * int(Status.UNCALIBRATED)
    warn_unconverged(own, " See the result's converged and reason.", describe)
    return replace(
        result,
        channels=channels_from(*links),
        converged=result.converged & ~failed,
        status=result.status + own,
        noise_variance=(noise, result.noise_variance[1]),
        gain_error_db=error_db,
        calibrated=True,
    )
