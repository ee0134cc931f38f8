"""The front door for one-way links: check the capture, filter the pilots, fit, and report."""

import math
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl

from .._checks import check_flag
from .._status import Status, warn_unconverged
from ..backend import (
    Array,
    RandomState,
    check_array,
    check_mask,
    check_memory,
    from_host,
    generator,
    on_input_device,
    ops,
    threads_for,
    to_numpy,
)
from ..inference import Band
from ..likelihood import (
    Form,
    Known,
    OneSidedData,
    OneSidedSolution,
    Request,
    admit_terms,
    bound_one_sided,
    fit_one_sided,
)
from ..link import OneWayCapture, admit_patterns, admit_variance, numerical_rank
from ..tenalg import (
    adjoint,
    expand,
    map_chunks,
    normalize,
    split_batch,
    squared_norm,
)
from ._identifiability import IdentifiabilityError
from ._one_way_result import OneWayEstimate, describe
from ._summary import listing

_MOST_LEVELS = 64  # Six bits. Patterns with more values are taken for continuous ones.
_LEVEL_DIGITS = 6  # Of the largest. Values that agree to so many are one level.
_STATED_SAMPLES = 10**6  # A stated variance counts as measured from so many.


class _Pilots:
    """Pilots are removed by an orthonormal basis of their rows, which keeps the noise white."""

    def __init__(self, pilots: Array | None, n_slots: int, like: Array) -> None:
        self.basis, self.power = None, 1.0
        self.mix = self.unmix = ops.eye(n_slots, ops.to_double(ops.zeros((), like)))
        if pilots is None:
            return
        X = ops.to_double(ops.detach(pilots))
        if (rank := numerical_rank(X)) < len(X):
            raise IdentifiabilityError(
                f"The pilots have rank {rank}, below the S = {len(X)} antennas that send. Use at "
                "least S slots, and make their rows independent."
            )
        left, values, right = ops.svd(X)
        self.basis, self.power = (left @ right).conj(), float(squared_norm(X, 2)) / n_slots
        self.mix, self.unmix = (((left * x) @ adjoint(left)).T for x in (values, 1 / values))


def _problem_bytes(F: int, R: int, T: int, K: int, N: int) -> int:
    return 16 * (10 * F * R * T * (K + 2 * N) + 5 * K * N + (8 + 4 * F * (min(R, T) > 1)) * N * N)


def _coding(patterns: Array) -> dict[str, Any]:
    """Find the values that the patterns took, and the elements that were switched together."""
    S = to_numpy(patterns)
    keys = S if S.dtype.kind in "biu" else (S / max(abs(S).max(), 1e-300)).round(_LEVEL_DIGITS) + 0
    few = len(np.unique(keys[:_MOST_LEVELS])) <= _MOST_LEVELS  # A cheap look at the first rows.
    values, first = np.unique(keys, return_index=True) if few else (keys.ravel(), 0)
    few = len(values) <= max(2, min(_MOST_LEVELS, S.size // 4))
    seen: dict[bytes, int] = {}
    groups = np.array([seen.setdefault(x.tobytes(), n) for n, x in enumerate(keys.T.copy())])
    return {
        "levels": patterns.reshape(-1)[from_host(first, patterns)] if few else None,
        "groups": from_host(np.where((keys == keys[0]).all(0), -1, groups), patterns),
        "first_pattern": tl.copy(patterns[0]),
    }


def _refuse_invalid(received: Array) -> None:
    """Say what is wrong with a single link's (F, R, T, K) samples, if anything is."""
    if len(blocks := np.flatnonzero(to_numpy(~ops.isfinite(received)).any((0, 1, 2)))):
        raise ValueError(
            f"received has NaN or infinite entries in block {listing(blocks)}; mark lost blocks "
            "with valid_blocks."
        )
    raise ValueError("received is all zero, so there is nothing to estimate.")


def _solve(
    request: Request, band: Band | None, pilots: _Pilots, part: tuple[Array, Array, Array | None]
) -> tuple[OneSidedSolution, Array]:
    """Fit (B, F, R, T, K) samples. The solution is in physical units; also say which were valid."""
    received, valid, stated = part
    Y = tl.where(valid[:, None, None, None], ops.to_double(received), 0.0)
    with ops.quiet():
        Y, peak = normalize(Y, 4)
        usable = ops.isfinite(energy := squared_norm(Y, 4)) & (energy > 0)
    if not bool(usable.all()):  # Harmless data, so that they cannot hold up the others.
        Y, valid = tl.where(expand(usable, 4), Y, 1.0), valid | ~usable[:, None]
    weights = ops.cast(valid, peak.dtype)
    Z = Y if pilots.basis is None else pilots.basis @ Y
    count = weights.sum(-1) * math.prod(Y.shape[1:3])
    power = ops.at_least(squared_norm(Z, 4) / (count * Z.shape[3]), ops.tiny(Z))
    spare = count * (Y.shape[3] - Z.shape[3])  # Samples in the slots that no pilot spans.
    noise = squared_norm(Y - adjoint(pilots.basis) @ Z, 4) / spare if Y.shape != Z.shape else spare
    if stated is not None:
        noise, spare = stated / peak**2, 0 * spare + _STATED_SAMPLES
    data = OneSidedData(
        ops.contiguous(Z.swapaxes(2, 3)) * expand(power**-0.5, 4), weights, (noise / power, spare)
    )
    fit, scale = (
        fit_one_sided(request, band, pilots.unmix, data),
        tl.where(usable, peak * power**0.5, 0.0),
    )
    return fit._replace(
        columns=fit.columns.swapaxes(2, 3) * expand(scale, 4), level=fit.level * scale**2
    ), usable


def _as_estimate(
    capture: OneWayCapture, pilots: _Pilots, fit: OneSidedSolution, usable: Array, valid: Array
) -> OneWayEstimate:
    batch, single = capture.batch_shape, ops.is_single(capture.received)
    columns = ops.to_precision(fit.columns, single=single).reshape(
        *capture.received.shape[:-3], *fit.columns.shape[2:]
    )
    unknown = tl.where(usable, ops.zeros(usable.shape, fit.level), math.nan)
    levels = {
        "held_out_error": fit.held_out + unknown,
        "misfit": fit.misfit + unknown,
        "expected_errors": tl.where(usable[:, None], fit.errors, 1.0),
        "block_phase": fit.phases,
        "block_misfit": fit.block_misfit,
    }
    fields = {name: ops.to_precision(x, single=single) for name, x in levels.items()} | {
        "status": tl.where(usable, fit.status, int(Status.INVALID_DATA)),
        "nonlinear": fit.misfits,
        "noise_variance": fit.level + unknown,
        "has_direct": fit.form[0] & usable,
        "has_block_phase": fit.form[1],
        "rank_one": fit.form[2],
        "valid_blocks": fit.used & valid,
        "corrupt_blocks": valid & ~fit.used,
        "n_iter": fit.n_iter,
        "pilot_power": ops.zeros(usable.shape, fit.level) + pilots.power,
    }
    if bool((fit.blind != 0).any()):
        fields["blind"] = fit.blind
    return OneWayEstimate(
        cascade=columns[..., :-1],
        direct=columns[..., -1] if bool(fields["has_direct"].any()) else None,
        frequencies=capture.frequencies,
        **{name: split_batch(x, batch) for name, x in fields.items()},
        **_coding(ops.detach(capture.patterns)),
    )


def _require_phases_identifiable(F: int, R: int, S: int, K: int, N: int) -> None:
    redundant = F * (K * R * S - N * (R + S - 1))
    if F * R * S == 1 or 2 * redundant <= K:
        raise IdentifiabilityError(
            "A phase for each block needs several antennas or subcarriers, and blocks beyond those "
            "that the channel takes. For subcarriers, give frequencies, or frequencies='unknown'."
        )


@on_input_device
def estimate_one_way(
    received: Array | OneWayCapture,
    patterns: Array | None = None,
    pilots: Array | None = None,
    direct: bool | str = "auto",
    block_phase: bool | str = "auto",
    valid_blocks: Array | None = None,
    noise_variance: Array | None = None,
    frequencies: Any = None,
    random_state: RandomState = 0,
) -> OneWayEstimate:
    r"""Estimate a link that was measured in one direction, by maximum likelihood.

    .. math:: Y_k = e^{j \phi_k} \Big( D + \sum_n S[k, n]\, g_n h_n^T \Big) X + W_k

    With one antenna at an end this is least squares, and needs K > N. With several at both, each
    element's matrix has rank one, and rich channels need fewer blocks.

    Parameters
    ----------
    received : array of shape (..., R, T, K), or OneWayCapture
        Leading axes are independent problems. A capture also supplies whatever you leave out.
    patterns, pilots, valid_blocks, noise_variance
        As in :class:`OneWayCapture`. The noise variance serves to tell noise from misfit.
    direct, block_phase : "auto", True or False
        Whether the model has :math:`D` and :math:`\phi_k`. With ``"auto"`` each enters only if a
        likelihood-ratio test asks for it. The phases need several antennas or subcarriers.
    frequencies : array of shape (F,), or "unknown", optional
        The last leading axis is then the subcarriers of one link, which share their phases and
        get one verdict. With numbers, in Hz, the band's delay profile is learned and used.
    random_state : int or numpy generator, optional
        For the starts.

    Returns
    -------
    OneWayEstimate
        Problems that fail are flagged, with a :class:`ConvergenceWarning`.

    See Also
    --------
    beamform_one_way, simulate_one_way, cramer_rao_bound_one_way, estimate

    Examples
    --------
    >>> patterns = np.random.default_rng(0).integers(2, size=(200, 16))
    >>> channels = tr.rayleigh_channels(1, 1, 16, random_state=0, direct_db=10)
    >>> capture = tr.simulate_one_way(channels, patterns, snr_db=40, random_state=0)
    >>> fit = tr.estimate_one_way(capture.received, patterns)
    >>> bool(fit.converged), fit.predict(patterns[:5]).shape, bool(fit.held_out_error < 0.01)
    (True, (1, 1, 5), True)
    """
    given = {
        "patterns": patterns,
        "pilots": pilots,
        "noise_variance": noise_variance,
        "valid_blocks": valid_blocks,
        "frequencies": frequencies,
    }
    known_of_capture = (
        vars(received) if isinstance(received, OneWayCapture) else {"received": received}
    )
    fields = known_of_capture | {name: x for name, x in given.items() if x is not None}
    if "patterns" not in fields:
        raise ValueError(
            "estimate_one_way needs a OneWayCapture, or the received samples and their patterns."
        )
    capture, (required, optional) = (
        OneWayCapture(**fields),
        admit_terms(direct=direct, block_phase=block_phase),
    )
    Y, batch = ops.detach(capture.received), capture.batch_shape
    Y = Y.reshape(math.prod(batch), -1, *Y.shape[-3:])
    (_, F, R, T, K), N = Y.shape, capture.patterns.shape[1]
    size = _problem_bytes(F, R, T, K, N)
    check_memory(f"One estimate of {capture}", size, "Use fewer subcarriers at a time")
    filters = _Pilots(capture.pilots, T, Y)
    if required.phases:
        _require_phases_identifiable(F, R, len(filters.mix), K, N)
    valid = check_mask(
        "valid_blocks",
        True if capture.valid_blocks is None else capture.valid_blocks,
        (*batch, K),
        Y,
    ).reshape(-1, K)
    stated = (
        None if capture.noise_variance is None else ops.detach(capture.noise_variance).reshape(-1)
    )
    band = Band(to_numpy(capture.frequencies), Y) if hasattr(capture.frequencies, "shape") else None
    seed = int(generator(random_state, "start").integers(2**63))
    with threads_for(K * N):
        request = Request(Known(admit_patterns(capture.patterns, Y)), required, optional, seed)
        fit, usable = map_chunks(partial(_solve, request, band, filters), (Y, valid, stated), size)
    if not batch and not bool(usable):
        _refuse_invalid(tl.where(valid[0], Y[0], 0.0))
    result = _as_estimate(capture, filters, fit, usable, valid)
    warn_unconverged(result.status, " See the result's converged and reason.", describe)
    return result


@on_input_device
def cramer_rao_bound_one_way(
    cascade: Array,
    patterns: Array,
    noise_variance: Array,
    pilots: Array | None = None,
    direct: Array | None = None,
    *,
    block_phase: bool = False,
    valid_blocks: Array | None = None,
    subcarriers: bool = False,
) -> dict[str, Array]:
    """Return the least NMSE that an unbiased estimator of a one-way link can reach.

    With one antenna at an end and no block phases it is exact. Otherwise it is the mean of seeded
    random quadratic forms, within about 0.1 dB. It knows of no delay profile.

    Parameters
    ----------
    cascade : array, shape (..., R, S, N)
        The true one. Each element's matrix has rank one.
    patterns, noise_variance, pilots, valid_blocks
        As in :class:`OneWayCapture`.
    direct : array, shape (..., R, S), optional
        If it is given, it is among the unknowns.
    block_phase : bool
        Whether each block has an unknown phase. The errors are then after the best common phase.
    subcarriers : bool
        Whether the last leading axis is the subcarriers of one link.

    Returns
    -------
    dict of str to arrays
        Linear ratios under ``"cascade"``, and ``"direct"`` if there is one.

    See Also
    --------
    estimate_one_way, expected_nmse

    Examples
    --------
    >>> patterns = np.fft.fft(np.eye(8))  # Eight orthogonal patterns gain a factor of eight.
    >>> float(tr.cramer_rao_bound_one_way(np.ones((1, 1, 8)), patterns, 1.0)["cascade"].round(6))
    0.125
    """
    true = ops.detach(
        ops.to_complex(
            check_array("cascade", cascade, min_ndim=3 + check_flag("subcarriers", subcarriers))
        )
    )
    D = (
        0 * true[..., 0]
        if direct is None
        else ops.to_complex(check_array("direct", direct, like=true))
    )
    known, (R, S, N) = Known(admit_patterns(patterns, true)), true.shape[-3:]
    X = (
        None
        if pilots is None
        else ops.to_complex(check_array("pilots", pilots, like=true, min_ndim=2))
    )
    if known.N != N or D.shape != true.shape[:-1] or (X is not None and len(X) != S):
        raise ValueError(
            f"A cascade of shape {tuple(true.shape)} needs patterns (K, {N}), pilots ({S}, T) and "
            f"a direct path of shape {tuple(true.shape[:-1])}."
        )
    batch, filters = (
        tuple(true.shape[: -3 - subcarriers]),
        _Pilots(X, S if X is None else X.shape[1], true),
    )
    columns = ops.to_double(tl.concatenate([true, ops.detach(D)[..., None]], axis=-1))
    columns, scale = normalize(columns.reshape(math.prod(batch), -1, R, S, N + 1), 4)
    valid = check_mask(
        "valid_blocks", True if valid_blocks is None else valid_blocks, (*batch, known.K), true
    )
    form = Form(direct is not None, check_flag("block_phase", block_phase), min(R, S) > 1)
    errors = map_chunks(
        lambda x: bound_one_sided(
            known, form, filters.unmix, (filters.mix @ x[0]).swapaxes(2, 3), x[1]
        ),
        (columns, ops.cast(valid.reshape(-1, known.K), scale.dtype)),
        _problem_bytes(columns.shape[1], R, S, known.K, N),
    )
    level = admit_variance(noise_variance, batch, true) / scale**2
    parts = {"cascade": columns[..., :-1]} | (
        {} if direct is None else {"direct": columns[..., -1:]}
    )
    return {
        name: ops.to_precision(
            level * errors[:, at] / squared_norm(x, 4), single=ops.is_single(true)
        ).reshape(batch)
        for at, (name, x) in enumerate(parts.items())
    }
