"""The paper's benchmarks: least squares in frequency-division duplex, with feedback."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import tensorly as tl

from .._checks import IdentifiabilityError, check_choice, check_flag
from .._quantiles import f_quantile
from .._status import Status, Wording, warn_unconverged
from ..backend import Array, RandomState, check_finite, generator, on_input_device, ops, random_like
from ..closed_loop import split_cascade
from ..inference import gravest
from ..link import (
    Channels,
    FddCapture,
    Link,
    Protocol,
    Snr,
    add_noise,
    admit_signal,
    admit_snr,
    admit_variances,
    channels_from,
    numerical_rank,
    remember,
    rms,
    signals_of,
    uplink_pilots,
)
from ..one_way import OneWayEstimate, admit_surface_shape, estimate_one_way
from ..tenalg import khatri_rao, normalize, pinv, repeated, split_batch, squared_norm
from .matching_pursuit import matching_pursuit
from .result import FddEstimate

_FALSE_ALARM = 1e-6
_UNEVEN_NOISE = 2  # Pilots that are not orthogonal leave the entries unequal noise.


def fdd_filters(protocol: Protocol, like: Array, direct: bool = False) -> list[Array]:
    """Return the pseudo-inverses of both links' pilots and patterns, or refuse the protocol."""

    def build() -> list[Array]:
        X, _, S_d, S_u = (ops.detach(x) for x in signals_of(protocol, like))
        M, L, N = protocol.n_bs, protocol.n_ut, protocol.n_ris
        if direct:  # One more element, which is always on.
            S_d, S_u = (tl.concatenate([S, ops.ones_like(S[:, :1])], axis=1) for S in (S_d, S_u))
        elements = ("N + 1", N + 1) if direct else ("N", N)
        needs = {
            "downlink pilots": (X, "M", M),
            "uplink pilots": (uplink_pilots(protocol, X), "L", L),
            "ris_downlink": (S_d, *elements),
            "ris_uplink": (S_u, *elements),
        }
        for name, (matrix, letter, need) in needs.items():
            if (rank := numerical_rank(matrix)) < need:
                raise IdentifiabilityError(
                    f"FDD least squares needs {name} of rank {letter} = {need}, but the rank is "
                    f"{rank}. It needs T >= M, T >= L and K >= {elements[0]}."
                    + " For a direct path, use design_protocol(direct=True)."
                    * direct
                )
        return [pinv(matrix) for matrix, _, _ in needs.values()]

    return remember(protocol, ("fdd", direct, ops.is_single(like)), build)


def factorized(result: FddEstimate, M: int) -> Channels:
    """Return the channels that are nearest to cascades."""
    down, up = (split_cascade(ops.where_finite(x), M) for x in (result.cascade_d, result.cascade_u))
    return Channels(*down, *up, result.D_d, result.D_u)


def _columns(fit: OneWayEstimate) -> Array:
    """Return a one-way cascade with its direct path as one more element."""
    direct = ops.zeros_like(fit.cascade[..., 0]) if fit.direct is None else fit.direct
    return tl.concatenate([fit.cascade, direct[..., None]], axis=-1)


@on_input_device
def channels_from_one_way(downlink: OneWayEstimate, uplink: OneWayEstimate) -> Channels:
    """Join one-way estimates of both directions into the channels of a non-reciprocal link.

    Parameters
    ----------
    downlink, uplink : OneWayEstimate
        In the first the terminal receives, so R = L and S = M. In the second R = M and S = L. Their
        patterns should be the elements' responses, since those are what :func:`beamform` sets.

    Returns
    -------
    Channels
        Each element's matrix is split into columns of H and G that have equal norms.

    See Also
    --------
    estimate_one_way, estimate_fdd

    Examples
    --------
    >>> truth = tr.rayleigh_channels(random_state=0)
    >>> patterns = np.random.default_rng(0).choice([-1, 1], size=(32, 16))
    >>> down, up = (
    ...     tr.estimate_one_way(tr.simulate_one_way(truth, patterns, direction=direction))
    ...     for direction in ("downlink", "uplink")
    ... )
    >>> np.allclose(tr.channels_from_one_way(down, up).cascade_d, truth.cascade_d)
    True
    """
    if not isinstance(downlink, OneWayEstimate) or not isinstance(uplink, OneWayEstimate):
        raise ValueError("downlink and uplink must both come from estimate_one_way.")
    both = _columns(downlink).swapaxes(-3, -2), _columns(uplink)
    if both[0].shape != both[1].shape:
        raise ValueError(
            "The downlink's cascade must be (..., L, M, N) and the uplink's (..., M, L, N), got "
            f"{tuple(downlink.cascade.shape)} and {tuple(uplink.cascade.shape)}."
        )
    failed = ops.to_index(~(downlink.converged & uplink.converged)) * int(Status.FAILED_ESTIMATE)
    warn_unconverged(failed, " See the two estimates' converged and reason.")
    (*batch, M, L, width), links = both[0].shape, []
    for columns, fit in zip(both, (downlink, uplink), strict=True):
        H, G = split_cascade(columns[..., :-1].reshape(*batch, M * L, width - 1), M)
        links.append(Link(H, G, None if fit.direct is None else columns[..., -1]))
    frequencies = uplink.frequencies if hasattr(uplink.frequencies, "shape") else None
    return channels_from(links[0], links[1], frequencies)


def _shows_direct_path(A: Array, S: Array, inverse: Array) -> Array:
    """Test (B, R, S, K) channel matrices for a constant that their patterns cannot imitate."""
    (K, N), count, A = S.shape, A.shape[1] * A.shape[2], normalize(ops.detach(A), 3)[0]
    S = ops.detach(S)
    outside = 1 - S @ inverse.sum(-1)
    if K < N + 2 or float(ops.energy(outside)) < ops.eps(S) ** 0.5:
        return squared_norm(A, 3) < 0
    residual = A - (A @ inverse.T) @ S.T
    along = squared_norm(residual @ outside.conj(), 2) / ops.energy(outside)
    rest = squared_norm(residual, 3) - along + ops.eps(S) * squared_norm(A, 3)
    limit = f_quantile(2 * count, 2 * count * (K - N - 1), _FALSE_ALARM) / (K - N - 1)
    return along > _UNEVEN_NOISE * float(limit) * rest


def _pursue(
    Y: Array, X: Array, patterns: Array, noise: Array, shape: tuple[int, int], direct: bool
) -> Array:
    """Return the (B, R, S, elements) columns of (..., R, T, K) samples; subcarriers go alone."""
    if numerical_rank(X) < len(X):
        raise IdentifiabilityError("Matching pursuit needs T >= M and T >= L, with full rank.")
    inverse = pinv(X)
    A = inverse.T @ Y.reshape(-1, *Y.shape[-3:])
    B, R, S, K = A.shape
    noise = repeated(noise, B // len(noise)) * ops.to_double(squared_norm(inverse, 2)) / S
    columns = matching_pursuit(A.reshape(B, R * S, K), patterns, noise, shape, direct)
    return columns.reshape(B, R, S, -1)


def _least_squares_error(
    cascade: Array, noise: Array, inverses: tuple[Array, Array], kept: float
) -> Array:
    """Return the NMSE to expect of (B, R, S, N) least-squares cascades, for (links,) variances.

    ``inverses`` are those of the pilots and the patterns. A later step keeps the share ``kept`` of
    the error.
    """
    by_link = ops.detach(cascade).reshape(len(noise), -1)
    of_pilots, of_patterns = (ops.to_double(squared_norm(x, 2)) for x in inverses)
    _, _, S, N = cascade.shape
    error = noise * (of_pilots / S) * (of_patterns / N)  # The variance of the mean entry.
    signal = ops.at_least(rms(by_link) ** 2 - error, 0.0)
    return tl.where(kept * error < signal, kept * error / tl.where(signal > 0, signal, 1.0), 1.0)


@on_input_device
def estimate_fdd(
    capture: FddCapture,
    protocol: Protocol,
    method: str = "ls_krf",
    feedback_snr_db: Snr = None,
    random_state: RandomState = None,
    *,
    direct: bool = False,
    surface_shape: tuple[int, int] | None = None,
) -> FddEstimate:
    r"""Estimate each link at its receiver, and feed the estimates back.

    Least squares gives each cascade, :math:`\hat\Theta = \mathcal{Y} \times_2 (X^\dagger)^T
    \times_3 S^\dagger`. LS-KRF then replaces it by the nearest :math:`H \diamond G`.

    Parameters
    ----------
    capture : FddCapture
        From :func:`simulate_fdd`.
    protocol : Protocol
    method : {"ls_krf", "ls", "ml", "omp"}
        ``"ml"`` is :func:`estimate_one_way` on each direction, which also finds block phases.
        ``"omp"`` is orthogonal matching pursuit over twice oversampled directions, which all
        antennas share, and then KRF. It is told the capture's noise variance, and stops there.
    feedback_snr_db : float or (downlink, uplink) pair, optional
        Each estimated matrix, cascade or factor, gets white Gaussian noise at this SNR. By
        default the feedback is ideal.
    random_state : int or numpy generator, optional
        For the feedback's noise.
    direct : bool
        Whether to estimate a direct path too, as one more element that is always on. If the data
        show one that is left out, there is a :class:`ConvergenceWarning`.
    surface_shape : (rows, columns), optional
        ``"omp"`` needs it, and ``"ml"`` may have it. Both then work with fewer blocks than
        elements.

    Returns
    -------
    FddEstimate

    See Also
    --------
    simulate_fdd, estimate_one_way

    Examples
    --------
    >>> protocol = tr.design_protocol()
    >>> channels = tr.rayleigh_channels(batch_shape=50, random_state=0)
    >>> capture = tr.simulate_fdd(channels, protocol, snr_db=20, random_state=0)
    >>> error = tr.nmse(channels, tr.estimate_fdd(capture, protocol, "ls"))["cascade_d"]
    >>> round(10 * np.log10(error.mean()))
    -29
    """
    ratios = admit_snr("feedback_snr_db", feedback_snr_db)
    return fdd_with_feedback(capture, protocol, method, ratios, random_state, direct, surface_shape)


def fdd_with_feedback(
    capture: FddCapture,
    protocol: Protocol,
    method: str,
    ratios: tuple[Array | float, Array | float],
    random_state: RandomState,
    direct: bool,
    surface_shape: tuple[int, int] | None,
) -> FddEstimate:
    """``ratios`` are the feedback's noise over its signal, in amplitude: for all links, or (B,)."""
    check_choice("method", method, ("ls_krf", "ls", "ml", "omp"))
    if not isinstance(capture, FddCapture):
        raise ValueError(f"capture must come from simulate_fdd, got {type(capture).__name__}.")
    rng = generator(random_state, "feedback")
    Y_d = admit_signal("capture.downlink", capture.downlink, protocol, "LTK")
    Y_u = admit_signal("capture.uplink", capture.uplink, protocol, "MTK")
    check_finite("capture.downlink", Y_d)
    check_finite("capture.uplink", Y_u)
    batch, M, L, N = tuple(Y_d.shape[:-3]), protocol.n_bs, protocol.n_ut, protocol.n_ris
    X, _, patterns_d, patterns_u = signals_of(protocol, Y_d)
    status, direct = None, check_flag("direct", direct)
    shape, is_band = admit_surface_shape(surface_shape, N), capture.frequencies is not None
    if method != "ml" and (shape is None) == (method == "omp"):
        raise ValueError("surface_shape is needed by method='omp', and otherwise only for 'ml'.")
    links = batch[: len(batch) - is_band]
    errors = [ops.full((math.prod(links),), math.nan, Y_d.real)] * 2
    if method == "omp":
        assert shape is not None
        noise = admit_variances(capture.noise_variance, links, Y_d)
        down = _pursue(Y_d, X, patterns_d, noise[0], shape, direct).swapaxes(1, 2)
        up = _pursue(Y_u, uplink_pilots(protocol, X), patterns_u, noise[1], shape, direct)
    elif method == "ml":
        options: dict[str, Any] = {"direct": direct or "auto", "frequencies": capture.frequencies}
        options["surface_shape"] = shape
        fits = (
            estimate_one_way(Y_d, patterns_d, X, **options),
            estimate_one_way(Y_u, patterns_u, uplink_pilots(protocol, X), **options),
        )
        status = gravest({code: fits[0].status == int(code) for code in Status}, fits[1].status)
        direct = any(x.direct is not None for x in fits)
        down, up = (_columns(fit).reshape(-1, *fit.cascade.shape[-3:-1], N + 1) for fit in fits)
        down = down.swapaxes(1, 2)
        errors = [fit.expected_errors[..., 0].reshape(-1) for fit in fits]
    else:
        X_d, X_u, S_d, S_u = fdd_filters(protocol, Y_d, direct)
        A_d, A_u = (x.T @ Y.reshape(-1, *Y.shape[-3:]) for x, Y in ((X_d, Y_d), (X_u, Y_u)))
        if not direct:
            shown = _shows_direct_path(A_d, patterns_d, S_d) | _shows_direct_path(
                A_u, patterns_u, S_u
            )
            warn_unconverged(
                ops.to_index(shown) * int(Status.OMITTED_OFFSET), describe=Wording.ONE_WAY
            )
        down, up = A_d @ S_d.T, A_u @ S_u.T
        with suppress(ValueError):  # Least squares needs no variance, so a capture may lack one.
            noise = admit_variances(capture.noise_variance, links, Y_d)
            kept = 1 if method == "ls" else (M + L - 1) / (M * L)  # The unknowns of rank one.
            errors = [
                _least_squares_error(down[..., :N], noise[0], (X_d, S_d[:N]), kept),
                _least_squares_error(up[..., :N], noise[1], (X_u, S_u[:N]), kept),
            ]
        down = down.swapaxes(1, 2)

    def feed_back(x: Array, ratio: Array | float) -> Array:
        arrived = x
        if not isinstance(ratio, float):
            ratio = repeated(ratio, len(x) // len(ratio))  # For each subcarrier.
        if not isinstance(ratio, float) or ratio:
            arrived = add_noise(x, ratio * rms(x), random_like(rng, x.shape, x))
        return split_batch(arrived, batch)

    cascades, factors, paths = [], [], []
    for columns, ratio in zip((down, up), ratios, strict=True):
        cascade = columns[..., :N].reshape(-1, M * L, N)
        pair = split_cascade(cascade, M) if method != "ls" else ()
        cascades.append(feed_back(khatri_rao(pair) if pair else cascade, ratio))
        factors += [feed_back(factor, ratio) for factor in pair]
        paths.append(feed_back(columns[..., N], ratio) if direct else None)
    channels = (
        replace(Channels(*factors, *paths), frequencies=capture.frequencies) if factors else None
    )
    converged = None if status is None else status == int(Status.CONVERGED)
    arrived = [error + ratio**2 * (1 + error) for error, ratio in zip(errors, ratios, strict=True)]
    expected = ops.cast(ops.at_most(tl.stack(arrived, axis=-1), 1.0), Y_d.real.dtype)
    return FddEstimate(
        cascades[0],
        cascades[1],
        channels,
        paths[0],
        paths[1],
        converged,
        status,
        capture.frequencies,
        split_batch(ops.detach(expected), links),
    )
