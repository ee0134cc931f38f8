"""Short training in the closed loop: anchored patterns, with fewer blocks than elements need.

While the uplink keeps its anchor, all slices of one terminal antenna share their first fibre.
Projecting on it leaves the downlink as a one-way link, up to a gain for that antenna. The other
half of the blocks gives the uplink in the same way. :func:`estimate_one_way` fits and judges each
under the surface's angular spectrum, and a block with both anchors ties their gains together.
Two such blocks show a drift, and motion (``short_drift.py``).
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from .._status import Status, failures_muted
from ..backend import Array, Derived, from_host, ops, to_numpy
from ..decomposition import split_columns
from ..inference import gravest
from ..likelihood import Data, Pair, Terms
from ..link import FEWEST_ANCHORED, Protocol, remember
from ..one_way import OneWayEstimate, estimate_one_way
from ..tenalg import apply_where, choose, either, expand, flatten, gram, squared_norm, tree_map
from .motion import clock_of
from .problems import Problems, Request, Solved, invalid, magnitude_of, without_lost_blocks
from .scales import NoiseLevels, choose_scales
from .short_drift import common_drift, ends_of, staleness

# Without spare slots nothing shows the forwarded noise before the fit. To weigh the antennas, it is
# then taken to be this share of the signal, which is an SNR of 20 dB.
_USUAL_FORWARDED = 0.01
# Whole turns that a drift may hide, from the slowest drift. Each is one more fit of a link that
# failed, and one more chance for a wrong fit to pass, so they end at a turn and a half in all.
_HIDDEN_TURNS = (-1, 1)


def _held(patterns: Array) -> NDArray[Any]:
    """Return the (K,) flags of the blocks that have a direction's most frequent pattern."""
    _, kind, count = np.unique(to_numpy(patterns), axis=0, return_inverse=True, return_counts=True)
    return np.asarray(kind.ravel() == count.argmax())


def short_halves(protocol: Protocol) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """Return the blocks that show the uplink, and the downlink, if they are anchored and few.

    With as many patterns as elements in each half, maximum likelihood needs no prior.
    """

    def find() -> tuple[NDArray[Any], NDArray[Any]] | None:
        for_up, for_down = _held(protocol.ris_downlink), _held(protocol.ris_uplink)
        both = for_up & for_down
        runs = [int((half & ~both).sum()) + 1 for half in (for_up, for_down)]
        is_anchored = both.any() and (for_up | for_down).all() and min(runs) >= FEWEST_ANCHORED
        return (for_up, for_down) if is_anchored and min(runs) < protocol.n_ris else None

    return remember(protocol, "short halves", find)


class _Half(NamedTuple):
    """One direction as a one-way link."""

    shared: Array  # (B, L, M) the unit fibre that the slices of each antenna share
    samples: Array  # (B, L, M, K') their other fibres
    rest: Array  # (B, L) the mean energy of a sample across the shared fibre: additive noise


def _project(slices: Array, used: Array) -> _Half:
    """Split (B, L, M, M, K') slices that share the fibre along their first M."""
    shared = ops.eigh(gram(flatten(slices, 2)))[1][..., -1]
    samples = (slices * expand(shared.conj(), 2)).sum(2)
    M, count = slices.shape[2], ops.cast(used.sum(-1), samples.real.dtype)[:, None]
    across = ops.at_least(squared_norm(slices, 3) - squared_norm(samples, 2), 0.0)
    return _Half(shared, samples, across / ops.at_least(count * M * (M - 1), 1.0))


def _option(name: str, request: Request) -> bool | str:
    search = request.search
    return "auto" if getattr(search.optional, name) else getattr(search.model.terms, name)


class _Side(NamedTuple):
    """One direction's fit, in the scale of its half's samples."""

    fit: OneWayEstimate
    pair: Pair  # With the direct path as an offset.
    phases: Array  # (B, K') from the first block that has both anchors


def _fit_side(
    request: Request, samples: Array, noise: Array, patterns: Array, used: Array, tie: Array
) -> _Side:
    """Fit (B, L, M, K') samples whose antennas have (B, L) noise levels. ``tie`` marks a block."""
    deviation = expand(noise**0.5, 2)
    with failures_muted():
        fit = estimate_one_way(
            samples / deviation,
            patterns,
            direct=_option("offset", request),
            block_phase=_option("phases", request),
            block_gain=False,
            valid_blocks=used,
            random_state=request.search.seed,
            surface_shape=request.surface_shape,
        )
    turn = tl.exp(1j * fit.block_phase) * (1 if fit.drift is None else fit.drift)
    at_tie = (turn * tie).sum(-1) + ~tie.any(-1)
    gain = deviation * expand(at_tie, 3)
    (B, L, M, N), cascade = fit.cascade.shape, ops.where_finite(fit.cascade * gain)
    G, H = split_columns(cascade.reshape(B, L * M, N), (L, M))
    D = None if fit.direct is None else (fit.direct * gain[..., 0]).swapaxes(1, 2)
    phases = ops.angle(turn * at_tie.conj()[:, None]) * used
    return _Side(fit, Pair(H, G).with_offset(D), phases)


def _errors(fit: OneWayEstimate) -> Array:
    """Return the (B, 4 + L) errors of H, G, the cascade, D, and the cascade by antenna."""
    assert fit.antenna_errors is not None
    unknown = ops.full((len(fit.status), 2), math.nan, fit.expected_errors)
    by_antenna = fit.antenna_errors[..., 0].mean(-1)
    return ops.at_most(tl.concatenate([unknown, fit.expected_errors, by_antenna], axis=-1), 1.0)


def _has_changed(fit: OneWayEstimate) -> Derived:
    """Whether a half found a lasting change, after which it no longer matches the other half."""
    changed = fit.status == int(Status.CHANGED_BENCH)
    return changed if fit.change_block is None else changed | (fit.change_block >= 0)


def _downlink_noise(data: Data, half: _Half, blocks: Array, additive: Array) -> Array:
    """Return the (B, L) noise of the downlink's samples, the terminal's forwarded one included."""
    count = ops.cast(data.used[:, blocks].sum(-1), additive.dtype)[:, None] + ops.tiny(additive)
    if data.spare is None:
        power = squared_norm(half.samples, 2) / (count * half.samples.shape[2])
        return additive + _USUAL_FORWARDED * power
    spare = (data.spare[..., blocks] * expand(half.shared.conj(), 2)).sum(2)
    return ops.at_least(squared_norm(spare, 2) / (count * spare.shape[2]), additive)


def _solve(request: Request, turns: int, problems: Problems, magnitude: Array) -> Solved:
    protocol, receiver = request.protocol, request.receiver
    model = receiver.model_for(Terms(offset=True), known_H=False)
    data, scale = receiver.filter(problems.received, problems.noise_variance, magnitude)
    if problems.valid_blocks is not None:
        data = data._replace(weights=ops.cast(problems.valid_blocks, data.stated.dtype))
    halves = short_halves(protocol)
    assert halves is not None
    for_up, for_down = (from_host(np.flatnonzero(x), scale) for x in halves)
    up = _project(data.slices[..., for_up].swapaxes(2, 3), data.used[:, for_up])
    down = _project(data.slices[..., for_down], data.used[:, for_down])

    # With one base-station antenna there is no rest, and the floor only weighs the antennas.
    by_code = model.correlation.variance[:, 0, 0]
    sigma2 = ops.at_least((down.rest / by_code).mean(-1), ops.eps(down.rest))
    additive = sigma2[:, None] * by_code
    noise = _downlink_noise(data, down, for_down, additive)
    has_both = data.used & from_host(halves[0] & halves[1], scale)
    tie = has_both & (tl.cumsum(ops.to_index(has_both), 1) == 1)
    clock = clock_of(request.times, protocol.n_blocks, noise)
    clock = ops.zeros((protocol.n_blocks,), noise) if clock is None else clock
    ends = ends_of(down.samples, for_down, has_both, clock)
    drift = common_drift(ends, noise, turns) * data.used
    steady = tl.exp(-1j * drift)[:, None, None]
    # The last tie is spent on the drift. Its phase now agrees too well to show the noise.
    fitted = data.used & ~(has_both & (ends.progress == 1) & (drift != 0))
    first, second = (
        _fit_side(
            request,
            half.samples * steady[..., k],
            level,
            ops.detach(S)[k],
            fitted[:, k],
            tie[:, k],
        )
        for half, level, S, k in (
            (up, additive, protocol.ris_uplink, for_up),
            (down, noise, protocol.ris_downlink, for_down),
        )
    )

    # Each half holds the other's anchor as a gain. The block with both shows their product.
    product = ops.vecdot(up.shared, ends.first)
    pairs = Pair(first.pair.H, first.pair.G / (product + (product == 0))[..., None]), second.pair
    theta = model.pack(
        *(Pair(H * side.scale, G) for (H, G), side in zip(pairs, model.sides, strict=True))
    )
    stated = problems.noise_variance
    if data.spare is None:  # The fit's residual is then all that shows the forwarded noise.
        noise, stated = noise * ops.cast(second.fit.noise_variance, noise.dtype)[:, None], None
    nu = ops.at_least(ops.where_finite(noise - additive), 0.0)
    n_spare = 1 if data.spare is None else len(for_down) * data.spare.shape[3]
    levels = NoiseLevels(sigma2, nu, noise * n_spare**-0.5, ops.zeros_like(tie[:, 0]))
    found = choose_scales(receiver, model, theta, levels, scale, stated, None)

    def by_block(of_up: Array, of_down: Array) -> Array:
        whole = ops.zeros(data.used.shape, of_up)
        whole[:, for_up], whole[:, for_down] = of_up, of_down
        return whole

    one, two = first.fit, second.fit
    errors = tl.stack([_errors(two), _errors(one)], axis=1)
    stale = staleness(ends, noise)
    findings = {code: one.status == int(code) for code in Status}
    findings[Status.UNDETERMINED] = findings[Status.UNDETERMINED] | ~tie.any(-1)
    # Motion that would double the downlink's error is flagged, and any other widens the bar.
    findings[Status.MOTION] = _has_changed(one) | _has_changed(two) | (stale > errors[:, 0, 2])
    errors = ops.at_most(errors + expand(stale, 2), 1.0)
    phases = by_block(first.phases, second.phases) + drift
    links, snr_db, gain_error_db, misfit = tree_map(
        lambda x: ops.to_precision(x, single=ops.is_single(problems.received)),
        (found.links, found.snr_db, found.gain_error_db, one.noise_variance),
    )
    return Solved(
        links=links,
        status=gravest(findings, two.status),
        n_iter=one.n_iter + two.n_iter,
        n_starts=ops.ones_like(one.n_iter),
        misfit=misfit if model.I > 1 else misfit * math.nan,
        noise_variance=found.noise_variance,
        snr_db=snr_db,
        gain_error_db=gain_error_db,
        has_direct=one.has_direct | two.has_direct,
        has_block_phase=one.has_block_phase | two.has_block_phase | (phases != 0).any(-1),
        block_phase=ops.angle(tl.exp(1j * phases)),
        corrupt_blocks=by_block(one.corrupt_blocks, two.corrupt_blocks),
        echo_power=found.echo_power,
        error_bar=errors[:, :, 2].sum(1) / 4,  # As the verdict's: a mean over the four factors.
        block_misfit=by_block(one.block_misfit, two.block_misfit),
        band_errors=errors,
    )


def _solve_unwrapped(request: Request, problems: Problems, magnitude: Array) -> Solved:
    """Where a link drifts and its fit predicts nothing, try whether whole turns were missed."""

    def again(turns: int, problems: Problems, magnitude: Array, old: Solved) -> Solved:
        new = _solve(request, turns, problems, magnitude)
        best = choose(new.status == int(Status.CONVERGED), new, old)
        return best._replace(n_iter=old.n_iter + new.n_iter, n_starts=old.n_starts + 1)

    solved = _solve(request, 0, problems, magnitude)
    for turns in _HIDDEN_TURNS:
        failed = solved.has_block_phase & (solved.status == int(Status.TOO_FEW_BLOCKS))
        retry = partial(again, turns)
        solved = apply_where(failed, retry, problems, magnitude, solved, otherwise=solved)
    return solved


def solve_short(request: Request, problems: Problems) -> Solved:
    """Solve a chunk of anchored captures under the surface's shape."""
    received = without_lost_blocks(problems.received, problems.valid_blocks)
    magnitude = magnitude_of(received)

    def unusable(problems: Problems, _: Array) -> Solved:
        solved = invalid(request.protocol, problems.received)
        shape = (len(solved.status), 2, 4 + request.protocol.n_ut)
        return solved._replace(band_errors=ops.ones(shape, solved.misfit))

    with ops.quiet():
        return either(
            ops.isfinite(magnitude) & ops.isfinite(1 / magnitude),
            lambda part: _solve_unwrapped(request, *part),
            lambda part: unusable(*part),
            (problems._replace(received=received), magnitude),
        )
