"""From a still fit to a judged moving one. This file holds the order of the stages.

1. The still fit starts the narrowest basis (:func:`first_optimum`).
2. Wider bases follow, each from the best so far, while the evidence grows. A still fit takes up
   some of the motion in its optional terms, so each is then dropped if the evidence allows. The
   phases give way to their linear trend, the Doppler shift that all paths share (:func:`refined`).
3. The fit is judged by the rule of any other, with further starts where that asks for votes
   (:func:`confirmed`).
"""

import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import Votes
from ...tenalg import apply_where, choose, unit_modulus
from .. import _thresholds as t
from .._model.model import Data, Model
from .._model.motion import MovingModel, spectral_lines
from .._verdict.rule import agrees, is_decided, with_votes
from .attempt import careful_attempt
from .moving_attempt import Judged, MovingCandidates, MovingOptimum
from .search import Search
from .terms import Optimum

# The common Doppler shift is sought up to so many cycles per capture, on a grid of this step.
_MOST_COMMON_DOPPLER, _DOPPLER_STEP = 4, 0.125
# Where a moving fit ends so, the motion is what the user can mend.
_BLAMED_ON_MOTION = (
    Status.POOR_FIT,
    Status.WEAK_SIGNAL,
    Status.UNDETERMINED,
    Status.UNVERIFIABLE,
    Status.ITERATION_LIMIT,
)


class MovingFit(NamedTuple):
    """All that the search knows of each problem's moving fit."""

    optimum: MovingOptimum  # That of the greatest evidence so far.
    judged: Judged
    votes: Votes
    n_starts: Array


def _better(old: MovingOptimum, new: MovingOptimum) -> MovingOptimum:
    return choose(new.cost < old.cost, new, old)._replace(n_iter=old.n_iter + new.n_iter)


def first_optimum(candidates: MovingCandidates, data: Data, still: Optimum) -> MovingOptimum:
    def in_model(model: Model, data: Data, still: Optimum) -> MovingOptimum:
        moving, zero = candidates.model(model, 0), ops.zeros_like(still.cost)
        theta = moving.from_still(candidates.still.theta(model, still))
        return candidates.climb(moving, data, theta, zero + t.FIRST_SHARE, zero, zero + math.inf)

    return candidates.still.each(still, in_model, data, still)


def _widened(candidates: MovingCandidates, data: Data, optimum: MovingOptimum) -> MovingOptimum:
    """Climb the ladder of bases, for as long as each step raises the evidence."""

    def step_up(model: MovingModel, data: Data, old: MovingOptimum) -> MovingOptimum:
        wider = candidates.model(model.still, t.DOPPLER_WIDTHS.index(model.basis.width) + 1)
        theta = candidates.theta(wider, old)
        new = candidates.climb(wider, data, theta, old.share, old.common_doppler, old.cost)
        return _better(old, new)

    def each_up(data: Data, old: MovingOptimum) -> MovingOptimum:
        return candidates.each(old, step_up, data, old)

    for rung in range(len(t.DOPPLER_WIDTHS) - 1):
        optimum = apply_where(optimum.rung == rung, each_up, data, optimum, otherwise=optimum)
    return optimum


def _trend(turn: Array, clock: Array) -> tuple[Array, Array]:
    """Fit a spectral line to (B, K) turns; return its Doppler shift, and its value at the end."""
    half = round(_MOST_COMMON_DOPPLER / _DOPPLER_STEP)
    grid = (ops.cast(ops.arange(2 * half + 1, clock), clock.dtype) - half) * _DOPPLER_STEP
    coarse = grid[tl.argmax(abs(turn @ spectral_lines(grid, clock).conj()), 1)]
    rest = turn * spectral_lines(coarse, clock - 1).T.conj()
    used = abs(turn)
    x = used * (clock - ((used * clock).sum(-1) / used.sum(-1))[:, None])
    angles = ops.angle(rest * rest.sum(-1).conj()[:, None])
    doppler = coarse + (x * angles).sum(-1) / (math.pi * (x * x).sum(-1) + ops.tiny(x))
    return doppler, unit_modulus((turn * spectral_lines(doppler, clock - 1).T.conj()).sum(-1))


def _without(
    candidates: MovingCandidates, term: str, forced: bool, data: Data, optimum: MovingOptimum
) -> MovingOptimum:
    """Refit without a term, and keep that if it has more evidence, or if it is ``forced``."""

    def refit(model: MovingModel, data: Data, old: MovingOptimum) -> MovingOptimum:
        still = model.still.with_terms(model.terms._replace(**{term: False}))
        smaller = candidates.model(still, t.DOPPLER_WIDTHS.index(model.basis.width))
        theta, doppler = candidates.theta(smaller, old), old.common_doppler
        if term == "phases":
            doppler, turn = _trend(old.turn * data.used, candidates.clock)
            theta = smaller.turned(theta, turn)
        new = candidates.climb(smaller, data, theta, old.share, doppler, old.cost)
        return new._replace(n_iter=old.n_iter + new.n_iter) if forced else _better(old, new)

    return candidates.each(optimum, refit, data, optimum)


def refined(
    search: Search, candidates: MovingCandidates, data: Data, optimum: MovingOptimum
) -> MovingOptimum:
    """Choose the basis and the terms."""
    optimum = _widened(candidates, data, optimum)
    for term in optimum.terms._fields:
        if not getattr(search.model.terms, term):
            drop = partial(_without, candidates, term, not getattr(search.optional, term))
            has_it = getattr(optimum.terms, term)
            optimum = apply_where(has_it, drop, data, optimum, otherwise=optimum)
    return optimum


def _restart(
    search: Search, candidates: MovingCandidates, number: int, data: Data, old: MovingFit
) -> MovingFit:
    """Solve the best fit's model from another start, which then wins, votes or is a rival."""

    def attempt(model: MovingModel, data: Data, best: MovingOptimum) -> MovingOptimum:
        given, _ = candidates.data_of(model, data, best)
        start = model.still.impose(search.start(model.still, number)(given), given)
        nothing_to_beat = ops.zeros_like(best.cost) + math.inf
        point, _, n_iter, _ = careful_attempt(
            model, given, model.from_still(start), nothing_to_beat, t.MOVING_START_STEPS, near=False
        )
        to_beat = best.cost + t.RIVAL_LEAD
        new = candidates.climb(
            model, data, point.site.theta, best.share, best.common_doppler, to_beat
        )
        return new._replace(n_iter=n_iter + new.n_iter)

    def replaced(data: Data, new: MovingOptimum, old: MovingFit) -> MovingFit:
        new = refined(search, candidates, data, new)
        votes = Votes.of_one_start(new.cost)
        return MovingFit(new, candidates.judged(data, new), votes, old.n_starts)

    new = candidates.each(old.optimum, attempt, data, old.optimum)
    same = agrees(candidates.widest, old.judged.theta, old.judged.verdict, candidates.end(new))
    # Fits that agree differ by what their shares and their last steps left undone.
    wins = new.cost < old.optimum.cost - tl.where(same, t.RIVAL_LEAD, 0)
    fit = apply_where(wins, replaced, data, new, old, otherwise=old)
    loser_votes = choose(wins, old.votes, Votes.of_one_start(new.cost))
    votes = fit.votes.joined(loser_votes, tl.where(wins, old.optimum.cost, new.cost), same & ~wins)
    optimum = fit.optimum._replace(
        n_iter=old.optimum.n_iter + tl.where(wins, fit.optimum.n_iter, new.n_iter)
    )
    return MovingFit(optimum, fit.judged, votes, old.n_starts + 1)


def confirmed(
    search: Search, candidates: MovingCandidates, data: Data, optimum: MovingOptimum
) -> MovingFit:
    """Judge a fit, with further starts and their votes where it is undecided."""
    votes = Votes.of_one_start(optimum.cost)
    fit = MovingFit(optimum, candidates.judged(data, optimum), votes, votes.in_favour)
    n_restarts = search.n_restarts
    if n_restarts is None:
        n_restarts = t.MOVING_RESTARTS if search.model.size <= t.SMALL_MODEL else t.FEWEST_RESTARTS
    for number in range(n_restarts):
        undecided = ~is_decided(fit.judged.verdict, fit.votes)
        restart = partial(_restart, search, candidates, number)
        fit = apply_where(undecided, restart, data, fit, otherwise=fit)
    verdict = with_votes(fit.judged.verdict, fit.votes, fit.optimum.cost, fit.n_starts)
    verdict = verdict.flagged({Status.MOTION: verdict.has(*_BLAMED_ON_MOTION)})
    return fit._replace(judged=fit.judged._replace(verdict=verdict))
