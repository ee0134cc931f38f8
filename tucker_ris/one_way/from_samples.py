"""The front door for one-way links: check the capture, filter the pilots, fit, and report."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._checks import IdentifiabilityError, check_flag, check_option
from .._results import listing
from .._status import Status, Wording, warn_unconverged
from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    check_array,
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
from .inputs import (
    Pilots,
    admit_surface_shape,
    coding_of,
    problem_bytes,
    states_to_doubt,
    states_to_learn,
)
from .report import LinkFields, describe
from .samples_result import OneWayEstimate
from .stages import solve
from .terms.definitions import TERMS, SampleGrid
from .unknown_states import with_learnt_states
from .verdict.in_time import Timeline
from .verdict.noise import MEASURED_SLACK, Noise
from .verdict.spoilt_blocks import measured_blocks, measured_subcarriers

_STATED_SAMPLES = 1e6  # A stated variance counts as measured from so many.
_ON_SUBCARRIERS = ("cascade", "direct", "free_cascade")
# Powers are not among these, since single precision cannot hold the square of every sample.
_IN_THE_SAMPLES_PRECISION = (
    *("cascade", "direct", "held_out_error", "misfit", "expected_errors", "antenna_errors"),
    *("block_misfit", "shrinkage", "mean_pattern", "blocks_needed", "shape_gain", "curvature"),
    *("drift", "free_cascade", "states_misfit"),
    *(term.name for term in TERMS),
)


class _Links(NamedTuple):
    """A batch of links, as they were received."""

    received: Array  # (B, F, R, T, K)
    blocks: Array  # (B, K) those that were measured
    stated_noise: Array | None


def _refuse_invalid(received: Array) -> None:
    """Say what is wrong with a single link's (F, R, T, K) samples."""
    if len(blocks := np.flatnonzero(to_numpy(~ops.isfinite(received)).any((0, 1, 2)))):
        raise ValueError(
            f"received has NaN or infinite entries in block {listing(blocks)}; mark lost blocks "
            "with valid_blocks, and unused subcarriers with valid_subcarriers."
        )
    raise ValueError("received is all zero, so there is nothing to estimate.")


def _solve_chunk(model: OneWayModel, pilots: Pilots, links: _Links) -> LinkFields:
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
        level = ops.zeros_like(count)
        if pilots.basis is not None and Y.shape != Z.shape:
            level = squared_norm(Y - adjoint(pilots.basis) @ Z, 4) / count
    noise = Noise(level / power, count, slack * ops.ones_like(count))
    samples = ops.contiguous(flatten(Z.swapaxes(1, 4), 3)) * expand(power**-0.5, 2)
    scale = tl.where(usable, peak * power**0.5, 0.0)
    return describe(model, *solve(model, samples, used, noise), links.blocks, scale)


def _solve_on(
    subcarriers: Any, model: OneWayModel, pilots: Pilots, links: _Links, size: int
) -> LinkFields:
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

    def on_whole_band(x: Array) -> Array:
        whole = ops.zeros((len(x), len(subcarriers), *x.shape[2:]), x)
        whole[:, index] = x
        return whole

    return solved._replace(**{x: on_whole_band(getattr(solved, x)) for x in _ON_SUBCARRIERS})


def _solve(
    model: OneWayModel, pilots: Pilots, links: _Links, subcarriers: Array, size: int
) -> LinkFields:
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
    links: LinkFields,
    measured: Array,
    coding: dict[str, Any],
) -> OneWayEstimate:
    """Give the fields the capture's axes and precision. ``measured`` are (B, F) subcarriers."""
    fields: dict[str, Any] = links._asdict()
    for name in _IN_THE_SAMPLES_PRECISION:
        fields[name] = ops.to_precision(fields[name], single=ops.is_single(capture.received))
    fields["pilot_power"] = ops.full(links.status.shape, pilots.power, links.mean_power)
    if capture.frequencies is None:
        fields |= {name: fields[name][:, 0] for name in _ON_SUBCARRIERS}
    else:
        fields["valid_subcarriers"] = measured
    if not bool(links.has_direct.any()):
        fields["direct"] = None
    if not bool((links.blind != 0).any()):
        fields["blind"] = None
    if model.surface_shape is None:
        fields |= dict.fromkeys(("shape_gain", "curvature", "free_cascade", "free_element_errors"))
    return OneWayEstimate(
        **{name: split_batch(x, capture.batch_shape) for name, x in fields.items()},
        **coding,
        frequencies=capture.frequencies,
        surface_shape=model.surface_shape,
        spelling=capture.spelling,
        hides_drift=model.timeline.hides_drift,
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


def _capture_from(received: ArrayLike | OneWayCapture, **arguments: Any) -> OneWayCapture:
    """Join a capture, or bare samples, with the arguments that are not ``None``."""
    given = {name: x for name, x in arguments.items() if x is not None}
    if isinstance(received, OneWayCapture):
        return replace(received, **given)
    if "patterns" not in given:
        raise ValueError(
            "estimate_one_way needs a OneWayCapture, or the received samples and their patterns."
        )
    return OneWayCapture(received, **given)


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
    learn_states: bool = False,
) -> OneWayEstimate:
    r"""Estimate a link that was measured in one direction.

    .. math:: Y_k(f) = a_k e^{j \phi_k - j 2 \pi f \tau_k}
              \Big( \big( D + \sum_n S[k, n]\, g_n h_n^T \big) X + W_k \Big)

    With one antenna at an end this is least squares, and needs K > N. With several at both, each
    element's matrix has rank one, and rich channels need fewer blocks. The fit has converged if it
    predicts blocks that it has not seen clearly better than a link with no surface does.

    The blocks are taken to be in the order of time, and the fit is for the last. A slow drift of
    gain and phase is taken out, and after a lasting change only the later blocks are fitted.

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
    learn_states : bool
        Take the patterns' values for the names of states, such as 0 to 3, and fit what each state
        reflects. All elements, and all links of a batch, share those responses. It needs more
        blocks than elements and states together. Predictions and settings use the same names.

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
    named = None
    if check_flag("learn_states", learn_states) and patterns is not None:
        # A capture refuses whole numbers, lest they be taken for responses.
        named = patterns if hasattr(patterns, "shape") else from_host(np.asarray(patterns))
        patterns = ops.to_complex(check_array("patterns", named))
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
    coded = tl.copy(ops.indexable(ops.detach(capture.patterns if named is None else named)))
    coding = coding_of(coded) | {"patterns": coded}
    repeats = Repeats(S)
    model = OneWayModel(
        patterns=S,
        repeats=repeats,
        timeline=Timeline(S, capture.times, repeats),
        grid=SampleGrid(R, filters.n_senders, F, in_hertz),
        direct=check_option("direct", direct),
        terms=tuple(check_option(term.name, options[term.name]) for term in TERMS),
        seed=int(generator(random_state, "start").integers(2**63)),
        unmix=filters.unmix,
        surface_shape=admit_surface_shape(surface_shape, N),
        stated=None if learn_states else states_to_doubt(S, coding["levels"]),
    )
    _require_identifiable(model)
    blocks, subcarriers = _measured(capture, Y)
    stated = capture.noise_variance
    links = _Links(Y, blocks, None if stated is None else ops.detach(stated).reshape(-1))
    solve_with = partial(_solve, pilots=filters, links=links, subcarriers=subcarriers, size=size)
    with threads_for(K * N):
        if learn_states:
            states = states_to_learn(S, coding, model.direct)
            samples = tl.where(subcarriers[..., None, None, None], Y, 0.0)
            solved, coding["states"] = with_learnt_states(
                solve_with, model, states, samples, blocks
            )
        else:
            solved = solve_with(model)
    if not batch and int(solved.status[0]) == Status.INVALID_DATA:
        _refuse_invalid(tl.where(blocks[0] & expand(subcarriers[0], 3), Y[0], 0.0))
    result = _as_estimate(capture, model, filters, solved, subcarriers, coding)
    warn_unconverged(result.status, " See the result's converged and reason.", Wording.ONE_WAY)
    return result
