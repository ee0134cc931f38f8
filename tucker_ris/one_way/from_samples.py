"""The front door for one-way links: check the capture, filter the pilots, fit, and report."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._checks import IdentifiabilityError, check_option
from .._results import listing
from .._status import Status, Wording, warn_unconverged
from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    check_memory,
    from_host,
    generator,
    on_input_device,
    ops,
    threads_for,
    to_numpy,
)
from ..inference import DATA_SHEET_SLACK
from ..link import OneWayCapture, admit_patterns
from ..tenalg import (
    adjoint,
    blank,
    expand,
    flatten,
    map_chunks,
    normalize,
    put,
    split_batch,
    squared_norm,
    take,
)
from .channel.problem import OneWayModel
from .channel.repeats import Repeats
from .inputs import Pilots, admit_surface_shape, coding_of, problem_bytes
from .samples_result import OneWayEstimate
from .stages import OneWaySolution, solve
from .terms.definitions import TERMS, SampleGrid
from .verdict.noise import MEASURED_SLACK, Noise
from .verdict.spoilt_blocks import measured_blocks, measured_subcarriers

_STATED_SAMPLES = 1e6  # A stated variance counts as measured from so many.


class _Links(NamedTuple):
    """A batch of links, as they were received."""

    received: Array  # (B, F, R, T, K)
    blocks: Array  # (B, K) those that were measured
    stated_noise: Array | None


class _Solved(NamedTuple):
    solution: OneWaySolution  # For samples at unit power; its columns are (B, F, R, S, N + 1).
    scale: Array  # (B,) from those to physical units
    usable: Array  # (B,) whether the samples were finite, and not all zero


def _refuse_invalid(received: Array) -> None:
    """Say what is wrong with a single link's (F, R, T, K) samples."""
    if len(blocks := np.flatnonzero(to_numpy(~ops.isfinite(received)).any((0, 1, 2)))):
        raise ValueError(
            f"received has NaN or infinite entries in block {listing(blocks)}; mark lost blocks "
            "with valid_blocks, and unused subcarriers with valid_subcarriers."
        )
    raise ValueError("received is all zero, so there is nothing to estimate.")


def _solve_chunk(model: OneWayModel, pilots: Pilots, links: _Links) -> _Solved:
    used = links.blocks
    Y = tl.where(used[:, None, None, None], ops.to_double(links.received), 0.0)
    with ops.quiet():
        Y, peak = normalize(Y, 4)
        usable = ops.isfinite(energy := squared_norm(Y, 4)) & (energy > 0)
    if not bool(usable.all()):  # Harmless data, so that they cannot hold up the others.
        Y, used = tl.where(expand(usable, 4), Y, 1.0), used | ~usable[:, None]
    Z = Y if pilots.basis is None else pilots.basis @ Y
    _, F, R, S, _ = Z.shape
    count = ops.cast(used.sum(-1), peak.dtype) * F * R
    power = ops.at_least(squared_norm(Z, 4) / (count * S), ops.tiny(Z))
    if links.stated_noise is not None:
        level, count, slack = (
            links.stated_noise / peak**2,
            _STATED_SAMPLES * ops.ones_like(count),
            DATA_SHEET_SLACK,
        )
    else:  # The slots that no pilot spans hold noise alone.
        count, slack = count * (Y.shape[3] - S), MEASURED_SLACK
        level = (
            count if Y.shape == Z.shape else squared_norm(Y - adjoint(pilots.basis) @ Z, 4) / count
        )
    noise = Noise(level / power, count, slack * ops.ones_like(count))
    samples = ops.contiguous(flatten(Z.swapaxes(1, 4), 3)) * expand(power**-0.5, 2)
    solution = solve(model, samples, used, noise)
    columns = solution.channel.columns.reshape(len(Z), -1, R, S, F).swapaxes(1, 4)
    solution = solution._replace(channel=solution.channel._replace(columns=columns))
    return _Solved(solution, tl.where(usable, peak * power**0.5, 0.0), usable)


def _solve_on(
    subcarriers: Any, model: OneWayModel, pilots: Pilots, links: _Links, size: int
) -> _Solved:
    """Fit links that measured the same subcarriers. The others' columns are zero."""
    if subcarriers.all() or not subcarriers.any():
        return map_chunks(partial(_solve_chunk, model, pilots), links, size)
    index, frequencies = (
        from_host(np.flatnonzero(subcarriers), links.blocks),
        model.grid.frequencies,
    )
    grid = model.grid._replace(
        F=len(index), frequencies=None if frequencies is None else frequencies[subcarriers]
    )
    narrow = links._replace(received=links.received[:, index])
    solved = map_chunks(partial(_solve_chunk, model._replace(grid=grid), pilots), narrow, size)
    channel = solved.solution.channel
    columns = ops.zeros(
        (len(links.blocks), len(subcarriers), *channel.columns.shape[2:]), channel.columns
    )
    columns[:, index] = channel.columns
    return solved._replace(
        solution=solved.solution._replace(channel=channel._replace(columns=columns))
    )


def _solve(
    model: OneWayModel, pilots: Pilots, links: _Links, subcarriers: Array, size: int
) -> _Solved:
    """Fit together all links that have the same (B, F) subcarriers, which is usually all."""
    kinds, kind_of = np.unique(to_numpy(subcarriers), axis=0, return_inverse=True)
    if len(kinds) == 1:
        return _solve_on(kinds[0], model, pilots, links, size)
    solved = None
    for at, kind in enumerate(kinds):
        alike = from_host(kind_of.ravel() == at, links.blocks)
        part = _solve_on(kind, model, pilots, take(links, alike), size)
        solved = put(blank(part, len(alike)) if solved is None else solved, alike, part)
    assert solved is not None
    return solved


def _as_estimate(
    capture: OneWayCapture,
    model: OneWayModel,
    pilots: Pilots,
    solved: _Solved,
    blocks: Array,
    subcarriers: Array,
) -> OneWayEstimate:
    solution, scale, usable = solved
    channel, single = solution.channel, ops.is_single(capture.received)
    columns = ops.to_precision(channel.columns * expand(scale, 4), single=single)
    columns = columns.reshape(*capture.received.shape[:-3], *columns.shape[2:])
    power = tl.where(usable, scale**2, math.nan)
    ratios = {
        "held_out_error": tl.where(usable, solution.held_out_error, math.nan),
        "misfit": tl.where(usable, solution.misfit, math.nan),
        "expected_errors": tl.where(usable[:, None], channel.expected_errors, 1.0),
        "antenna_errors": tl.where(expand(usable, 3), channel.antenna_errors, 1.0),
        "block_misfit": channel.block_misfit,
        "shrinkage": channel.shrinkage,
        "mean_pattern": channel.mean_pattern,
        "blocks_needed": solution.blocks_needed,
    } | {term.name: channel.values[:, at] for at, term in enumerate(TERMS)}
    if solution.shape is not None:
        ratios |= {"shape_gain": solution.shape.gain, "curvature": solution.shape.curvature}
    fields = {name: ops.to_precision(x, single=single) for name, x in ratios.items()} | {
        "status": tl.where(usable, solution.status, int(Status.INVALID_DATA)),
        "nonlinear": solution.nonlinear,
        "slip_block": solution.slip_block,
        "noise_variance": channel.noise_variance * power,
        "mean_power": channel.mean_power * power,
        "element_errors": channel.element_errors * power[:, None],
        "measured_power": channel.measured_power * power[:, None],
        "held_out_power": channel.held_out_power * power[:, None],
        "has_direct": channel.has_direct & usable,
        "rank_one": channel.rank_one,
        "valid_blocks": channel.used & blocks,
        "corrupt_blocks": blocks & ~channel.used,
        "n_iter": channel.n_iter,
        "pilot_power": ops.full(usable.shape, pilots.power, scale),
    }
    fields |= {f"has_{term.name}": channel.active[:, at] for at, term in enumerate(TERMS)}
    if bool((channel.blind != 0).any()):
        fields["blind"] = channel.blind
    if capture.frequencies is not None:
        fields["valid_subcarriers"] = subcarriers
    return OneWayEstimate(
        cascade=columns[..., :-1],
        direct=columns[..., -1] if bool(fields["has_direct"].any()) else None,
        frequencies=capture.frequencies,
        surface_shape=model.surface_shape,
        spelling=capture.spelling,
        **{name: split_batch(x, capture.batch_shape) for name, x in fields.items()},
        **coding_of(ops.detach(capture.patterns)),
    )


def _require_identifiable(model: OneWayModel) -> None:
    """Refuse terms that were asked for, but that no such capture can show."""
    (K, N), (R, S, F, _) = model.patterns.shape, model.grid
    required = [term for term, option in zip(TERMS, model.terms, strict=True) if option]
    redundant = F * (K * R * S - N * (R + S - 1))
    for term in required:
        if model.surface_shape is not None and K <= N + 1:
            raise IdentifiabilityError(
                f"{term.name}=True cannot be combined with surface_shape and K = {K} blocks: the "
                f"terms of each block are fitted only from more blocks than the {N} elements."
            )
        if not term.is_visible(model.grid) or 2 * redundant <= K * len(required):
            raise IdentifiabilityError(
                f"A {term.name.removeprefix('block_')} for each block needs {term.needs}, and "
                "blocks beyond those that the channel takes. For subcarriers, give frequencies."
            )


def _capture_from(received: Array | OneWayCapture, **given: Any) -> OneWayCapture:
    """Join a capture, or bare samples, with the arguments that are not ``None``."""
    fields = vars(received) if isinstance(received, OneWayCapture) else {"received": received}
    fields = fields | {name: x for name, x in given.items() if x is not None}
    if "patterns" not in fields:
        raise ValueError(
            "estimate_one_way needs a OneWayCapture, or the received samples and their patterns."
        )
    return OneWayCapture(**fields)


def _measured(capture: OneWayCapture, Y: Array) -> tuple[Array, Array]:
    """Return the (B, K) blocks and the (B, F) subcarriers of (B, F, R, T, K) that hold samples."""
    B, F, _, _, K = Y.shape
    blocks, subcarriers = (
        ops.ones((B, size), Y, "bool") if stated is None else stated.reshape(B, size)
        for stated, size in ((capture.valid_blocks, K), (capture.valid_subcarriers, F))
    )
    by_subcarrier = Y.reshape(B, F, -1, K)
    if F > 1:
        found = measured_subcarriers(by_subcarrier, blocks, subcarriers)
        subcarriers = tl.where(found.any(-1)[:, None], found, subcarriers)
    return blocks & measured_blocks(by_subcarrier, subcarriers), subcarriers


@on_input_device
def estimate_one_way(
    received: ArrayLike | OneWayCapture,
    patterns: ArrayLike | None = None,
    pilots: ArrayLike | None = None,
    direct: bool | str = "auto",
    block_phase: bool | str = "auto",
    valid_blocks: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
    frequencies: Any = None,
    random_state: RandomState = 0,
    block_delay: bool | str = "auto",
    block_gain: bool | str = "auto",
    valid_subcarriers: ArrayLike | None = None,
    surface_shape: tuple[int, int] | None = None,
) -> OneWayEstimate:
    r"""Estimate a link that was measured in one direction.

    .. math:: Y_k(f) = a_k e^{j \phi_k - j 2 \pi f \tau_k}
              \Big( \big( D + \sum_n S[k, n]\, g_n h_n^T \big) X + W_k \Big)

    With one antenna at an end this is least squares, and needs K > N. With several at both, each
    element's matrix has rank one, and rich channels need fewer blocks. The fit has converged if it
    predicts blocks that it has not seen clearly better than a link with no surface does.

    Parameters
    ----------
    received : array of shape (..., R, T, K), or OneWayCapture
        Leading axes are independent problems. A capture also supplies whatever you leave out.
        A block that is all zero counts as lost.
    patterns, pilots, valid_blocks, noise_variance, valid_subcarriers
        As in :class:`OneWayCapture`. The noise variance serves to tell noise from misfit.
        Subcarriers that hold only zeros, NaN or a constant are left out without being named.
    direct, block_phase, block_delay, block_gain : "auto", True or False
        Whether the model has :math:`D`, :math:`\phi_k`, :math:`\tau_k` and :math:`a_k`. With
        ``"auto"`` each enters only if it explains more than chance would. Phases and gains need
        several antennas or subcarriers, and delays need the frequencies.
    frequencies : array of shape (F,), or "unknown", optional
        The last leading axis is then the subcarriers of one link, which share each block's terms
        and get one verdict. With numbers, in Hz, the band's delay profile is learned and used.
    random_state : int or numpy generator, optional
        For the starts.
    surface_shape : (rows, columns), optional
        Of a rectangular surface whose elements are numbered row by row. The directions from which
        it sees power are then learned and used, and K may be far below N. The terms of each block
        still need more blocks than elements.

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
    capture = _capture_from(
        received,
        patterns=patterns,
        pilots=pilots,
        noise_variance=noise_variance,
        valid_blocks=valid_blocks,
        frequencies=frequencies,
        valid_subcarriers=valid_subcarriers,
    )
    Y, batch = ops.detach(capture.received), capture.batch_shape
    Y = Y.reshape(math.prod(batch), -1, *Y.shape[-3:])
    (_, F, R, T, K), N = Y.shape, capture.patterns.shape[1]
    size = problem_bytes(F, R, T, K, N, with_shape=surface_shape is not None)
    check_memory(f"One estimate of {capture}", size, "Use fewer subcarriers at a time")
    filters = Pilots(capture.pilots, T)
    options = {"block_phase": block_phase, "block_delay": block_delay, "block_gain": block_gain}
    in_hertz = to_numpy(capture.frequencies) if hasattr(capture.frequencies, "shape") else None
    S = admit_patterns(capture.patterns, Y)
    model = OneWayModel(
        patterns=S,
        repeats=Repeats(S),
        grid=SampleGrid(R, filters.n_senders, F, in_hertz),
        direct=check_option("direct", direct),
        terms=tuple(check_option(term.name, options[term.name]) for term in TERMS),
        seed=int(generator(random_state, "start").integers(2**63)),
        unmix=filters.unmix,
        surface_shape=admit_surface_shape(surface_shape, N),
    )
    _require_identifiable(model)
    blocks, subcarriers = _measured(capture, Y)
    stated = capture.noise_variance
    links = _Links(Y, blocks, None if stated is None else ops.detach(stated).reshape(-1))
    with threads_for(K * N):
        solved = _solve(model, filters, links, subcarriers, size)
    if not batch and not bool(solved.usable):
        _refuse_invalid(tl.where(blocks[0] & expand(subcarriers[0], 3), Y[0], 0.0))
    result = _as_estimate(capture, model, filters, solved, blocks, subcarriers)
    warn_unconverged(result.status, " See the result's converged and reason.", Wording.ONE_WAY)
    return result
