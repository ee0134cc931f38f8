"""When a fit is believed. This is the whole rule.

1. The candidate is the likeliest fit so far. It must pass the tests of its residual, and have an
   error bar under ``LARGEST_ERROR_BAR``.
2. It is believed at once if it passes them clearly, enough samples are left over to test it, and
   its problem is easy: the error bar is small, the patterns are anchored, or the problem is well
   conditioned.
3. Any other fit needs the other starts. No other optimum may be within ``RIVAL_LEAD`` nats of it,
   and ``VOTES`` starts must have ended within twice its error bar. A fit with a small error bar
   needs no votes if all ``RESTARTS`` were tried and found nothing better.

:func:`judge` applies the first two parts, and :func:`with_votes` the third.
"""

import math
from collections.abc import Callable
from functools import partial

import tensorly as tl

from ..._status import Status
from ...backend import Array, Derived, ops
from ...inference import Votes
from ...tenalg import apply_where, choose, effective_rank
from .. import _thresholds as t
from .._model.cost import Point, in_single_if_it_serves
from .._model.counts import counts_of
from .._model.model import Data, Model
from .._model.preconditioner import Blocks
from .._model.rank import flaw_of
from .._model.uncertainty import distance, error_bar
from .diagnosis import Verdict, diagnose


def _is_well_conditioned(model: Model, data: Data, theta: Array) -> Derived:
    """Whether both H have a high rank, all of many blocks are there, and there is no term."""
    answer = ops.isfinite(theta[:, 0]) & (model.has_ample_blocks and not any(model.terms))
    answer = answer & (data.prior is None) & (counts_of(model, data.weights).blocks == model.K)
    for pair in model.unpack(theta):
        answer = answer & (effective_rank(pair.H) > t.FULL_RANK)
    return answer


def _is_anchored(model: Model, data: Data) -> Array | bool:
    """Whether the patterns are anchored, and enough of each side's blocks were not lost."""
    if (groups := model.anchored_blocks) is None or data.weights is None:
        return groups is not None
    first, second = ((data.weights * group).sum(-1) for group in groups)
    return (first >= model.sides[0].span.width) & (second >= model.sides[1].span.width)


def judge(
    model: Model,
    data: Data,
    point: Point,
    settled: Array,
    *,
    leeway: float = 0,
    quick: bool = False,
    preconditioner: Blocks | None = None,
    bar_of_motion: Callable[[Verdict], tuple[Array, Array]] | None = None,
) -> Verdict:
    """Test a fit's residual, find its error bar, and say whether it is believed at once.

    The error bar of a ``quick`` attempt is found in single precision. A moving model brings
    ``bar_of_motion``, which returns its bar at the last block, and where that is reliable.
    """
    verdict, n = (
        diagnose(model, data, point, settled, leeway),
        counts_of(model, data.weights, data.prior),
    )
    passed = verdict.has(Status.CONVERGED)
    # In a well-conditioned problem the directions of the slices pin the factors. So these cannot
    # absorb a term, and each unknown takes its own unit of noise, which gives the error bar.
    well_conditioned = _is_well_conditioned(model, data, point.site.theta)
    bar = tl.where(passed, n.unknowns / (2 * verdict.explained.sum(-1)), math.inf)
    verdict = verdict._replace(
        suspect=verdict.suspect & ~well_conditioned,
        error_bar=bar,
        well_conditioned=well_conditioned,
        believed_at_once=ops.zeros_like(passed),
    )
    if bool(passed.any()) and (flaw := flaw_of(model)):
        return verdict.flagged({flaw: passed})

    # In any other, the error bar comes from the Fisher information.
    if bar_of_motion is None:
        probe = partial(in_single_if_it_serves, error_bar) if quick else error_bar
        bar, reliable = apply_where(
            passed & ~well_conditioned,
            partial(probe, model),
            point.site,
            verdict.shares,
            preconditioner,
            otherwise=(bar, passed),
        )
    else:
        bar, reliable = choose(passed, bar_of_motion(verdict), (bar, passed))
    small = reliable & (bar < t.SMALL_ERROR_BAR)
    # Without noise, any error bar that is not small shows a direction that the data hide.
    determined = tl.where(verdict.exact, small, bar < t.LARGEST_ERROR_BAR)
    testable = verdict.exact | (n.redundant > t.REDUNDANCY * n.unknowns)
    easy = small | well_conditioned | (reliable & _is_anchored(model, data))
    if quick:  # An l that only carries fibre noise is fitted slowly, so a few steps will not do.
        easy = easy & (verdict.exact | verdict.heard.all(-1))
    at_once = passed & ~verdict.suspect & determined & testable & easy
    verdict = verdict._replace(error_bar=bar, believed_at_once=at_once)
    return verdict.flagged({Status.UNDETERMINED: passed & ~determined})


def agrees(model: Model, theta: Array, verdict: Verdict, other: Array) -> Array:
    """Whether other parameters lie within twice a fit's error bar."""
    bar = ops.at_most(verdict.error_bar, t.LARGEST_ERROR_BAR)
    return distance(model, theta, other, verdict.shares) <= 2 * bar


def is_decided(verdict: Verdict, votes: Votes) -> Derived:
    """Whether more starts are needless: the fit is believed, they agree, or no fit could pass."""
    could_improve = verdict.has(Status.ITERATION_LIMIT) | verdict.has_inseparable_term
    hopeless = verdict.has(Status.NO_SIGNAL, Status.MODEL_MISMATCH)
    return verdict.believed_at_once | (votes.confirmed & ~could_improve) | hopeless


def with_votes(verdict: Verdict, votes: Votes, cost: Array, n_starts: Array) -> Verdict:
    """Flag the fits that needed other starts to confirm them, and did not get that."""
    doubtful = verdict.has(Status.CONVERGED) & ~verdict.believed_at_once
    unbeaten = (n_starts > t.RESTARTS) & (verdict.error_bar < t.SMALL_ERROR_BAR)
    return verdict.flagged(
        {
            Status.UNDETERMINED: doubtful & (votes.rival_cost < cost + t.RIVAL_LEAD),
            Status.UNVERIFIABLE: doubtful & ~(votes.confirmed | unbeaten),
        }
    )
