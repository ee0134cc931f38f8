"""Choosing among attempts, and deciding when one can be trusted.

A fit that passes the residual tests is trusted at once if its problem is well conditioned. A
*fragile* problem can have distant optima that fit almost equally well. It is solved from more
starts, until several agree, and fails if a distant solution is nearly as likely as the best.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeVar

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, choose, map_chunks, put, squared_norm, take
from .._status import Status
from .judge import Verdict, judge
from .likelihood import Data, Point
from .model import Model
from .rank import distance, is_small, unresolved
from .scoring import information

Tree = TypeVar("Tree")

_VOTES = 3  # Starts that must agree on a fragile problem to end the search ...
_MANY_STARTS = 8  # ... whose best of this many is trusted without a second vote.
_WIDE = 4e-3  # Above this radius, wrong optima draw votes too, so the search goes on.
_LEAD = 50  # Nats by which the best must lead any distant solution.


class Fit(NamedTuple):
    """The best attempt at each problem."""

    theta: Array
    cost: Array
    verdict: Verdict
    settled: Array  # Whether the solver stopped.
    radius: Array  # Solutions this near agree; zero unless the problem is fragile.
    n_iter: Array  # Over all attempts.
    n_starts: Array
    votes: Array  # Starts that led here.
    rival: Array  # The least cost of a distant optimum.


def _is(fit: Fit, *codes: Status) -> Array:
    return sum(fit.verdict.status == int(code) for code in codes) > 0


def is_rich(model: Model, theta: Array) -> Array:
    """Whether both sides have enough distinct fibres to be well determined."""
    rich = ops.isfinite(theta[:, 0]) & (not model.is_scarce)
    for H, _ in model.unpack(theta):
        effective_rank = squared_norm(H, 2) ** 2 / (squared_norm(H @ adjoint(H), 2) + ops.tiny(H))
        rich = rich & (effective_rank > 3)
    return rich


def _is_fragile(model: Model, point: Point) -> Array:
    """Whether some direction resists a short run of conjugate gradients."""
    steps = min(40, model.n_free // 7 + 1)  # A longer run solves any small system.
    left = unresolved(model, information(model, point), dense=False, prior=False, n_iter=steps)
    return ~(left < 1e-4)


def _uncertainty(model: Model, point: Point) -> Array:
    return unresolved(model, information(model, point), dense=is_small(model), prior=True)


def conclude(
    model: Model,
    data: Data,
    point: Point,
    settled: Array,
    n_iter: Array,
    *,
    leeway: float = 0,
    rough: bool = False,
) -> Fit:
    """Judge an attempt: its residual first, then whether the data pin its factors down.

    A ``rough`` attempt stopped at a tolerance that suits well-conditioned problems only.
    """
    verdict = judge(model, data, point, settled, leeway)
    status, radius = verdict.status, 0 * point.sigma2
    passed = status == int(Status.CONVERGED)
    doubtful = passed & ~is_rich(model, point.theta)
    # With little signal or few samples to spare, a wrong optimum can fit within the tests' margin
    # of chance. With very little, noise also makes its fibres look rich.
    faint = doubtful & (verdict.explained < 50 * model.n_free + 2000)
    faint = faint | (doubtful & ~verdict.exact & (model.n_redundant < 300))
    little = 15 if data.spare is None else 6  # Spare columns keep nu from absorbing a misfit.
    faint = faint | (passed & (verdict.explained < little * model.n_free))
    fragile = doubtful & ~faint
    if bool(fragile.any()):
        fragile = put(fragile, fragile, _is_fragile(model, take(point, fragile)))
    fragile = fragile | faint | (passed & verdict.blind)
    if rough:
        settled = settled & ~fragile
        status = tl.where(passed & ~settled, int(Status.ITERATION_LIMIT), status)
    elif bool(fragile.any()):
        size = model.matrix_bytes() if is_small(model) else model.problem_bytes()
        share = map_chunks(partial(_uncertainty, model), take(point, fragile), size)
        exact = verdict.exact[fragile]
        status = put(
            status, fragile, ~(share < tl.where(exact, 1e-4, 3e-3)) * int(Status.UNDETERMINED)
        )
        radius = put(radius, fragile, ~exact * (2 * ops.where_finite(share) ** 0.5 + 1e-6))
    cost = tl.where(ops.isfinite(point.cost), point.cost, math.inf)
    one, never = 0 * n_iter + 1, ops.zeros(cost.shape, cost) + math.inf
    return Fit(
        point.theta, cost, verdict._replace(status=status), settled, radius, n_iter, one, one, never
    )


def _merge(model: Model, old: Fit, new: Fit) -> Fit:
    # A fit that passes wins a near tie, but not against one that is clearly more likely.
    passed = [_is(fit, Status.CONVERGED) for fit in (old, new)]
    margin = (0.1 * model.n_free + 5) * (1.0 * passed[1] - 1.0 * passed[0])
    wins = (new.cost < old.cost + margin) | (new.verdict.exact & new.settled)
    best, other = choose(wins, new, old), choose(wins, old, new)
    agree = distance(model, best.theta, other.theta) <= ops.at_least(best.radius, other.radius)
    rival = tl.where(other.settled & ~agree, ops.at_most(old.rival, other.cost), old.rival)
    return best._replace(
        n_iter=old.n_iter + new.n_iter,
        n_starts=old.n_starts + 1,
        votes=best.votes + other.votes * (agree & other.settled),
        rival=rival,
    )


def best_of(model: Model, data: Tree, attempts: Iterable[Callable[[Tree], Fit]]) -> Fit:
    """Make attempts at the problems that are still open, and keep the most likely fit of each."""
    first, *others = attempts
    best = first(data)
    for attempt in others:
        searched = (best.radius < _WIDE) | (best.n_starts >= _MANY_STARTS + 4)
        confirmed = (best.radius == 0) | ((best.votes >= _VOTES) & searched)
        trusted = _is(best, Status.CONVERGED) & confirmed
        pending = ~(trusted | _is(best, Status.NO_SIGNAL, Status.MODEL_MISMATCH))
        if not bool(pending.any()):
            break
        best = put(best, pending, _merge(model, take(best, pending), attempt(take(data, pending))))
    fragile = _is(best, Status.CONVERGED) & (best.radius > 0)
    alone = fragile & (best.votes < 2) & (best.n_starts < _MANY_STARTS)
    status = tl.where(alone, int(Status.UNVERIFIABLE), best.verdict.status)
    status = tl.where(fragile & (best.rival < best.cost + _LEAD), int(Status.UNDETERMINED), status)
    return best._replace(verdict=best.verdict._replace(status=status))
