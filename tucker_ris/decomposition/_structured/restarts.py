"""The restart policy: how attempts are compared, and when more cannot change the verdict."""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import choose, update
from .._status import Status
from . import thresholds as t
from .model import Model
from .trust import Fit
from .uncertainty import distance

Tree = TypeVar("Tree")


def default_restarts(model: Model) -> int:
    return t.RESTARTS if model.size <= t.SMALL_MODEL else t.RESTARTS_IF_LARGE


def _agree(model: Model, best: Fit, other: Fit) -> Array:
    """Whether two attempts found the same optimum."""
    apart = distance(model, best.theta, other.theta)
    radius = ops.at_least(best.radius, other.radius)  # Fits that are beyond doubt have none.
    passing = other.settled & (apart <= tl.where(radius > 0, radius, t.SAME_DISTANCE))
    failing = (apart < t.SAME_DISTANCE) | (
        abs(other.cost - best.cost) < t.SAME_COST * model.n_unknowns
    )
    return tl.where(best.has(Status.CONVERGED, Status.UNDETERMINED), passing, failing)


def _is_simpler_answer(best: Fit, other: Fit) -> Array:
    """Whether ``other`` passes without a term of ``best``, which is too poorly determined to win.

    The likelihood ratio's limit holds only where the likelihood is near a parabola.
    """
    lacks_a_term = (best.terms[0] & ~other.terms[0]) | (best.terms[1] & ~other.terms[1])
    return lacks_a_term & other.has(Status.CONVERGED) & best.is_poorly_determined


def merge(model: Model, old: Fit, new: Fit) -> Fit:
    """Keep the better fit of each problem, and count the other as a vote or as a rival."""
    lead = 1.0 * new.has(Status.CONVERGED) - 1.0 * old.has(Status.CONVERGED)
    margin = (t.TIE_FOR_AN_UNKNOWN * model.n_unknowns + t.TIE_CONSTANT) * lead
    wins = (new.cost < old.cost + margin) | (new.verdict.exact & new.has(Status.CONVERGED))
    best, other = choose(wins, new, old), choose(wins, old, new)
    # A fit with other terms is no vote: the likelihood ratio decides between them, where it can.
    alike = (best.terms[0] == other.terms[0]) & (best.terms[1] == other.terms[1])
    same_place = _agree(model, best, other)
    agree = alike & same_place
    distant = alike & other.settled & ~same_place
    rivals = distant | (_is_simpler_answer(best, other) & ~same_place)
    rival = ops.at_most(best.rival, tl.where(alike, other.rival, math.inf))
    return best._replace(
        n_iter=old.n_iter + new.n_iter,
        n_starts=old.n_starts + new.n_starts,
        votes=best.votes + other.votes * agree,
        dissent=best.dissent | (alike & other.dissent) | distant,
        fooled=best.fooled | (alike & other.fooled) | (distant & other.has(Status.CONVERGED)),
        rival=tl.where(rivals, ops.at_most(rival, other.cost), rival),
    )


def overrule(model: Model, simpler: Fit, other: Fit) -> Fit:
    """Prefer the ``simpler`` fit. If that is a doubtful choice, keep the other as its rival."""
    likelier = other.has(Status.CONVERGED) & (other.cost < simpler.cost)
    rivals = likelier & simpler.is_poorly_determined & ~_agree(model, simpler, other)
    rival = ops.at_most(simpler.rival, other.cost)
    return simpler._replace(rival=tl.where(rivals, rival, simpler.rival))


def _is_contested(fit: Fit) -> Array:
    return fit.is_doubtful & (fit.rival < fit.cost + t.RIVAL_LEAD)


def is_pending(fit: Fit) -> Array:
    """Whether another start could change the verdict."""
    voted, thorough = fit.votes >= t.VOTES, fit.n_starts >= t.THOROUGH_STARTS
    unanimous = (fit.votes >= t.UNANIMOUS_VOTES) & ~fit.dissent
    searched = (fit.radius < t.WIDE_RADIUS) | unanimous | thorough
    trusted = fit.has(Status.CONVERGED) & (~fit.is_doubtful | (voted & searched))
    # A term that the known factors cannot separate can also mimic a local minimum's way out.
    failed = ~fit.has(Status.CONVERGED, Status.ITERATION_LIMIT)
    same_failure = voted & failed & ~fit.is_flawed
    undecided = thorough & _is_contested(fit)
    return ~(trusted | same_failure | undecided | fit.has(Status.NO_SIGNAL, Status.MODEL_MISMATCH))


def retry(model: Model, attempt: Callable[[Tree], Fit], where: Array, data: Tree, best: Fit) -> Fit:
    """Make an attempt at some problems, and merge it with their best so far."""
    return update(where, lambda part: merge(model, part[1], attempt(part[0])), (data, best), best)


def close(best: Fit) -> Fit:
    """Fail the fits that needed confirming, and have a close rival or too few votes."""
    vouched = (best.n_starts >= t.MANY_STARTS) & ~best.fooled & ~best.is_poorly_determined
    alone = best.is_doubtful & (best.votes < 2) & ~vouched
    # Where wrong optima pass the tests and most starts end elsewhere, a better one may be unseen.
    outvoted = best.fooled & (best.radius > t.WIDE_RADIUS) & (2 * best.votes <= best.n_starts)
    return best.flagged(alone | (best.is_doubtful & outvoted), Status.UNVERIFIABLE).flagged(
        _is_contested(best), Status.UNDETERMINED
    )


def best_of(model: Model, data: Tree, attempts: Iterable[Callable[[Tree], Fit]]) -> Fit:
    """Make attempts at the problems that are still pending, and keep the best fit of each."""
    first, *others = attempts
    best = first(data)
    for attempt in others:
        best = retry(model, attempt, is_pending(best), data, best)
    return close(best)
