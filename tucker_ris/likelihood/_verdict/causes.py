"""Naming why a fit failed, as far as the data allow."""

import tensorly as tl

from ..._status import Status
from ...backend import Array, Derived, ops
from ...tenalg import expand, flatten
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.counts import larger, look_up, widen
from .._model.model import Data, Model
from .diagnosis import Null, Verdict
from .residual import Residual, residual_at, total


def _over_median(energy: Array, r: Residual) -> Array:
    """Return each block's (B, K) energy over the median of the valid ones."""
    return energy / expand(r.median(energy) + ops.tiny(energy), 1)


def outlying_blocks(model: Model, data: Data, theta: Array) -> Derived:
    """Return the (B, K) blocks whose residual stands out; none if too many do."""
    r = residual_at(model, data, theta)
    chance = look_up(model, data.weights, lambda n: Null(model, data, n, 0).f(model.L * model.J))
    limit = widen(larger(chance, t.OUTLIER), 1)
    rounding = expand(r.resolution, 1) * model.L * model.I * model.J
    outside = r.valid(r.outside.sum(1) + data.noise_energy + rounding)
    along = r.white_energy if r.spare is None else r.white_energy + r.spare * r.precision
    along = r.valid(along.sum(1) + ops.eps(along))
    # Where all blocks misfit, they differ more.
    inflation = ops.at_most(ops.at_least(r.first_misfit, 1.0), t.MOST_INFLATION)[:, None]
    outlying = (_over_median(outside, r) > limit) | (_over_median(along, r) > inflation * limit)
    return outlying & (outlying.sum(-1) <= t.MOST_OUTLIERS * r.counts.blocks)[:, None]


def modulus_score(model: Model, data: Data, theta: Array) -> Array:
    """Return the nats that a modulus for each block would gain, which is in no model."""
    return residual_at(model, data, theta).modulus_score()


def _distortion_score(r: Residual) -> Array:
    """Return the nats that ``S + c S^2`` in place of each S would gain, to first order.

    The square is the first trace of a response whose modulus depends on its phase.
    """
    slopes = (r.across / expand(r.level, 3), r.error * r.precision[:, :, None])
    weights = (r.across_spread / expand(r.level, 2), r.precision)
    gain = ops.zeros_like(r.level)
    for side, pair, slope, weight in zip(
        r.model.sides, r.model.unpack(r.site.theta), slopes, weights, strict=True
    ):
        change = pair.columns()[..., : side.rank] @ (side.S[:, : side.rank] ** 2).T
        curvature = total(ops.abs2(change).sum(2) * weight) + ops.tiny(gain)
        gain = gain + ops.abs2(ops.vecdot(flatten(change, 3), flatten(slope, 3))) / curvature
    return gain


def name_cause(
    model: Model, tried: Terms, data: Data, theta: Array, verdict: Verdict, agreed: Array
) -> Verdict:
    """Give a poor fit a more telling status, where its residual points to one cause.

    A term that was ``tried`` is not the cause. Unless several starts ``agreed``, a better fit
    could still be found, so the patterns are not blamed.
    """
    r = residual_at(model, data, theta)
    misfit = r.first_energy / r.level + total(r.white_energy)
    excess = ops.at_least(misfit - r.counts.redundant, 0.0)
    # What no fibre explains counts too: a signal in the wrong layout passes for strong noise.
    left = r.first_energy + r.second_energy + total(r.rest)
    slight = agreed & (left < t.SLIGHT_MISFIT * r.held.sum(-1))
    # If these tests pass, the slices have rank one and even noise: only the fibres are wrong.
    of_fibres = ~verdict.failed_any("rank one", "quiet block", "empty block")
    if any(model.is_fixed):  # Blocks are then few, and any term would explain much by chance.
        return verdict.flagged({Status.FIXED_FACTOR_MISFIT: of_fibres})

    # The nats that each cause would gain, to first order.
    scores = {Status.PATTERN_DISTORTION: tl.where(slight, _distortion_score(r), 0.0)}
    if not model.terms.offset and not tried.offset:
        scores[Status.OMITTED_OFFSET] = r.offset_score()
    if model.parts == 2:  # Errors of the patterns would change phases and moduli alike.
        phase, modulus = r.phase_score(), r.modulus_score()
        scores[Status.OMITTED_GAINS] = tl.where(modulus > t.CLEAR_LEAD * phase, modulus, 0.0)
        if not model.terms.phases and not tried.phases:
            scores[Status.OMITTED_PHASES] = tl.where(phase > t.CLEAR_LEAD * modulus, phase, 0.0)
    strongest = ops.amax(tl.stack(list(scores.values())), 0)
    is_named = of_fibres & (strongest > t.CAUSE_SHARE * excess)
    findings = {status: is_named & (score == strongest) for status, score in scores.items()}
    return verdict.flagged(findings | {Status.PATTERN_ERRORS: of_fibres & slight})
