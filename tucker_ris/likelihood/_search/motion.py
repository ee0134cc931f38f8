"""From a still fit whose residual drifts to a moving one. This file holds the order of the stages.

1. The still fit starts the narrowest basis. Its phases hold the Doppler shift that all paths have
   in common, so where the caller has ruled them out they are fitted for now.
2. Wider bases follow, each from the best so far, while the evidence grows.
3. A still fit takes up some of the motion in its optional terms. So each is dropped if the
   evidence allows: the phases then give way to their linear trend.
4. The fit is judged by the rule of any other, with further starts where that asks for votes.

The moving fit replaces the still one if its evidence is greater by ``MOTION_PRICE``. Where a
misfit has no clear drift, it must also owe that to the order of the blocks.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import tensorly as tl

from ..._status import Status
from ...backend import Array, from_host, generator, ops
from ...inference import Votes
from ...tenalg import apply_where, choose, either, map_chunks, take, unit_modulus
from .. import _thresholds as t
from .._model.cost import in_precision_of
from .._model.model import Data, Model
from .._model.motion import MovingModel, spectral_lines
from .._verdict.rule import agrees, is_decided, with_votes
from .attempt import careful_attempt
from .fit import Fit
from .moving_attempt import Judged, MovingCandidates, MovingOptimum, gain_of_a_slope
from .search import Search, find_optimum
from .terms import Optimum, by_terms

Result = TypeVar("Result")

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


def may_move(search: Search, layout: Model, data: Data, fit: Fit) -> Array:
    """Whether a moving fit is worth its time.

    With a line of sight the still fit absorbs much of a slope, so that its drift shows little. A
    fit that passes with a slight drift therefore gets a closer look, at the evidence for a slope
    that is just large enough to matter.
    """
    verdict, drift = fit.verdict, fit.verdict.drift
    has_signal = ops.isfinite(fit.optimum.cost) & ~verdict.has(Status.NO_SIGNAL)
    if search.motion:
        return has_signal
    # The optional terms absorb more of it, and so do the few blocks that go with a fixed H.
    is_fixed, terms = any(layout.is_fixed), fit.optimum.terms
    absorbs = ((terms.offset | terms.phases) & ~verdict.misfits) | is_fixed
    is_slight = (drift > t.SLIGHT_DRIFT) | (absorbs & (drift > t.ABSORBED_DRIFT))
    if not bool(is_slight.any()):
        return is_slight

    def closer_look(model: Model, data: Data, fit: Fit) -> Array:
        theta = model.adopt(fit.optimum.site.theta, layout)
        model = model.family.in_double.model(model.roles)
        problems = in_precision_of(model.like, (data, theta, t.SLOPE_SHARE * fit.verdict.error_bar))
        return gain_of_a_slope(model, *problems) > t.SLOPE_HINT

    def each(data: Data, fit: Fit) -> Array:
        return by_terms(layout, fit.optimum.terms, closer_look, data, fit)

    is_clear = (drift > t.DRIFT_HINT) | (is_slight & verdict.misfits)
    has_bar = ops.isfinite(verdict.error_bar) & ~verdict.exact
    unclear = is_slight & ~is_clear & has_bar & (absorbs | ~verdict.well_conditioned)
    return has_signal & apply_where(unclear, each, data, fit, otherwise=is_clear)


def _better(old: MovingOptimum, new: MovingOptimum) -> MovingOptimum:
    return choose(new.cost < old.cost, new, old)._replace(n_iter=old.n_iter + new.n_iter)


def _from_still(candidates: MovingCandidates, data: Data, still: Optimum) -> MovingOptimum:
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


def _refined(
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
        new = _refined(search, candidates, data, new)
        return MovingFit(
            new, candidates.judged(data, new), Votes.of_one_start(new.cost), old.n_starts
        )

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


def _confirmed(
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


def _beats_standing_still(
    candidates: MovingCandidates, data: Data, optimum: MovingOptimum
) -> Array:
    """Whether a fit needs its motion. It may only have escaped the still fit's local optimum."""

    def in_model(model: MovingModel, data: Data, moving: MovingOptimum) -> Array:
        data, theta = candidates.data_of(model, data, moving)
        data, mean = data._replace(prior=None), model.mean(theta)
        return (
            candidates.still.climb(model.still, data, mean, moving.cost, near=True).cost
            > moving.cost
        )

    return candidates.each(optimum, in_model, data, optimum)


def _needs_order_of_time(
    candidates: MovingCandidates, seed: int, data: Data, still: Optimum, first: MovingOptimum
) -> Array:
    """Whether a moving fit gains clearly more than one whose blocks have shuffled times.

    With a line of sight its freedom takes up much of any fault that changes from block to block.
    """
    order = from_host(
        generator(seed, "shuffled times").permutation(len(candidates.clock)), still.cost
    )
    shuffled = _from_still(
        MovingCandidates(candidates.still, candidates.clock[order], candidates.cutoff), data, still
    )
    return still.cost - first.cost > t.LEAD_OVER_SHUFFLED * ops.at_least(
        still.cost - shuffled.cost, 0
    )


def _likeliest(
    search: Search, candidates: MovingCandidates, data: Data, still: Fit
) -> tuple[MovingOptimum, Array]:
    """Return the optimum that the still fit leads to, and whether the data ask for it."""
    first, refine = (
        _from_still(candidates, data, still.optimum),
        partial(_refined, search, candidates),
    )
    if search.motion:
        return refine(data, first), ops.ones_like(first.settled)
    # Dropping the optional terms can regain their price at most.
    regained = candidates.still.price(candidates.still.fullest, data)
    moves = first.cost - regained < still.optimum.cost
    in_doubt = moves & still.verdict.misfits & ~(still.verdict.drift > t.DRIFT_HINT)
    control = partial(_needs_order_of_time, candidates, search.seed)
    moves = apply_where(in_doubt, control, data, still.optimum, first, otherwise=moves)
    optimum = apply_where(moves, refine, data, first, otherwise=first)
    moves = moves & (ops.at_most(first.cost, optimum.cost) < still.optimum.cost)
    beats_still = partial(_beats_standing_still, candidates)
    return optimum, apply_where(moves, beats_still, data, optimum, otherwise=moves)


def fit_motion(
    search: Search, layout: Model, data: Data, still: Fit
) -> tuple[Array, MovingFit | None]:
    """Return where the data ask for motion, and the fit of those problems if one is wanted.

    ``still`` is laid out as in ``layout``, and the result as in the search's widest model. The work
    is in double precision, since the prior is slight beside the information.
    """
    search = search._replace(model=search.model.family.in_double.model(search.model.roles))
    data, still = in_precision_of(search.model.like, (data, still))
    with_phases = search._replace(
        optional=search.optional._replace(phases=not search.model.terms.phases)
    )
    with_terms = with_phases.candidates()
    still = still.laid_out(with_terms.widest, layout)

    def search_again(data: Data) -> Fit:
        found, fit = find_optimum(with_phases._replace(n_restarts=t.FEWEST_RESTARTS), data)
        return fit.laid_out(with_terms.widest, found)

    if with_phases.optional != search.optional:
        still = apply_where(still.verdict.misfits, search_again, data, otherwise=still)
    assert data.clock is not None
    coarse, fine = (MovingCandidates(with_terms, data.clock[0], x) for x in t.BASIS_CUTOFFS)

    def in_chunks(
        stage: Callable[..., Result], candidates: MovingCandidates, problems: Any
    ) -> Result:
        size = candidates.model(candidates.widest, len(t.DOPPLER_WIDTHS) - 1).problem_bytes()
        return map_chunks(lambda chunk: stage(search, candidates, *chunk), problems, size)

    def run(stage: Callable[..., Result], is_quiet: Array, *problems: Any) -> Result:
        return either(
            is_quiet, partial(in_chunks, stage, fine), partial(in_chunks, stage, coarse), problems
        )

    is_quiet = still.verdict.sigma2 < t.QUIET_LINK
    optimum, moves = run(_likeliest, is_quiet, data, still)
    if search.motion is False or not bool(moves.any()):
        return moves, None
    return moves, run(_confirmed, *take((is_quiet, data, optimum), moves))
