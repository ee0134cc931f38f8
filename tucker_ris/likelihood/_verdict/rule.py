"""When a fit is believed. This is the whole rule.

1. The candidate is the likeliest fit so far. It must pass the tests of its residual, and have an
   error bar under ``LARGEST_ERROR_BAR``.
2. It is believed at once if it passes them clearly, with enough samples left over, and either its
   error bar is small or its problem is of a kind that has no wrong optima: anchored, or plain.
3. Otherwise no other optimum may be within ``RIVAL_LEAD`` nats of it. And ``VOTES`` starts must end
   within twice its error bar, unless that is small and all ``RESTARTS`` found nothing better.
"""

import math
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...tenalg import effective_rank, update
from .. import _thresholds as t
from .._model.cost import Point, Site, in_single_if_it_serves
from .._model.counts import counts_of
from .._model.model import Data, Model
from .._model.preconditioner import Blocks
from .._model.rank import flaw_of
from .._model.uncertainty import distance, error_bar
from .diagnosis import Verdict, diagnose


class Judgement(NamedTuple):
    """What one fit shows by itself: the first two parts of the rule."""

    verdict: Verdict
    error_bar: Array  # Infinite for a fit that fails the tests.
    plain: Array
    at_once: Array

    def has(self, *codes: Status) -> Array:
        return sum(self.verdict.status == int(code) for code in codes) > 0

    @property
    def is_flawed(self) -> Array:
        """Whether it has a term that the known factors cannot separate."""
        return self.has(Status.INSEPARABLE_OFFSET, Status.AMBIGUOUS_PHASES)

    def with_status(self, status: Array) -> "Judgement":
        return self._replace(verdict=self.verdict._replace(status=status))

    def flagged(self, where: Array, code: Status) -> "Judgement":
        return self.with_status(tl.where(where, int(code), self.verdict.status))


class Evidence(NamedTuple):
    """What the other starts say of a fit: the third part."""

    votes: Array  # The starts that led to it.
    rival: Array  # The least cost of any other optimum.


def _shares(verdict: Verdict) -> Array:
    """An ``l`` that is not heard has no factors to determine, and does not count."""
    heard = ops.cast(verdict.heard, verdict.sigma2.dtype)
    return heard / (heard.mean(-1)[:, None] + ops.tiny(heard))


def _is_plain(model: Model, data: Data, theta: Array) -> Array:
    """Whether both H have a high rank, all of many blocks are there, and there is no term."""
    plain = ops.isfinite(theta[:, 0]) & (model.ample_blocks <= model.K and not any(model.terms))
    plain = plain & (counts_of(model, data.weights).blocks == model.K)
    for H, _ in model.unpack(theta):
        plain = plain & (effective_rank(H) > t.FULL_RANK)
    return plain


def _is_anchored(model: Model, data: Data) -> Array | bool:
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
    rough: bool = False,
    kept: Blocks | None = None,
) -> Judgement:
    """Test a fit's residual, and find its error bar; if ``rough``, in single precision."""
    verdict, n = diagnose(model, data, point, settled, leeway), counts_of(model, data.weights)
    passed, plain = (
        verdict.status == int(Status.CONVERGED),
        _is_plain(model, data, point.site.theta),
    )
    # The directions of a plain problem's slices pin its factors. So they cannot absorb a term,
    # and each unknown takes its own unit of noise, which makes a probe needless.
    verdict = verdict._replace(hints=verdict.hints & ~plain)
    bar = tl.where(passed, n.unknowns / (2 * verdict.explained.sum(-1)), math.inf)
    if bool(passed.any()) and (flaw := flaw_of(model)):
        return Judgement(verdict, bar, plain, passed & False).flagged(passed, flaw)

    def probe(part: tuple[Site, tuple[Array, Blocks | None]]) -> tuple[Array, Array]:
        if rough:
            return in_single_if_it_serves(error_bar, model, *part)
        return error_bar(model, *part)

    problems = point.site, (_shares(verdict), kept)
    bar, reliable = update(passed & ~plain, probe, problems, (bar, passed))
    small = reliable & (bar < t.SMALL_ERROR_BAR)
    determined = tl.where(verdict.exact, small, bar < t.LARGEST_ERROR_BAR)
    testable = verdict.exact | (n.redundant > t.REDUNDANCY * n.unknowns)
    easy = small | plain | (reliable & _is_anchored(model, data))
    if rough:  # An l that only carries fibre noise is fitted slowly, so a few steps will not do.
        easy = easy & (verdict.exact | ((~verdict.heard).sum(-1) == 0))
    judgement = Judgement(
        verdict, bar, plain, passed & determined & testable & easy & ~verdict.hints
    )
    return judgement.flagged(passed & ~determined, Status.UNDETERMINED)


def agrees(model: Model, theta: Array, judgement: Judgement, other: Array) -> Array:
    """Whether other parameters lie within twice a fit's error bar."""
    bar = ops.at_most(judgement.error_bar, t.LARGEST_ERROR_BAR)
    return distance(model, theta, other, _shares(judgement.verdict)) <= 2 * bar


def is_decided(judgement: Judgement, evidence: Evidence) -> Array:
    """Whether more starts are needless: they have agreed, or no fit could pass."""
    agreed = (
        (evidence.votes >= t.VOTES) & ~judgement.has(Status.ITERATION_LIMIT) & ~judgement.is_flawed
    )
    return judgement.at_once | agreed | judgement.has(Status.NO_SIGNAL, Status.MODEL_MISMATCH)


def conclude(status: Array, at_once: Array, evidence: Evidence, cost: Array) -> Array:
    """Flag the fits that needed other starts to confirm them, and did not get that."""
    doubtful = (status == int(Status.CONVERGED)) & ~at_once
    status = tl.where(doubtful & (evidence.votes < t.VOTES), int(Status.UNVERIFIABLE), status)
    contested = doubtful & (evidence.rival < cost + t.RIVAL_LEAD)
    return tl.where(contested, int(Status.UNDETERMINED), status)
