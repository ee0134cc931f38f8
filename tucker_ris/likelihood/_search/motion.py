"""Whether the data move. Each question costs more than the last, and is asked of fewer problems.

1. Does the still fit's residual drift (:func:`may_move`)?
2. Is a moving fit's evidence greater by ``MOTION_PRICE``? ``moving_search.py`` finds that fit.
   Phases that the caller has ruled out are fitted for now, to find the common Doppler shift.
3. If the still fit failed with no clear drift, does that gain need the order of the blocks?
4. Does it remain against a still fit that starts from the moving one?
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ..._status import Status
from ...backend import Array, Derived, from_host, generator, ops
from ...tenalg import apply_where, either, map_chunks, take
from .. import _thresholds as t
from .._model.cost import in_precision_of
from .._model.model import Data, Model
from .._model.motion import MovingModel
from .fit import Fit
from .moving_attempt import MovingCandidates, MovingOptimum, gain_of_a_slope
from .moving_search import MovingFit, confirmed, first_optimum, refined
from .search import Search, find_optimum
from .terms import Optimum, by_terms

Result = TypeVar("Result")


def may_move(search: Search, layout: Model, data: Data, fit: Fit) -> Derived:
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
    absorbs = terms.offset | terms.phases | is_fixed
    is_slight = (drift > t.SLIGHT_DRIFT) | (absorbs & (drift > t.ABSORBED_DRIFT))
    if not bool(is_slight.any()):
        return is_slight

    def closer_look(model: Model, data: Data, fit: Fit) -> Array:
        theta = model.adopt(fit.optimum.site.theta, layout)
        model = model.family.in_double.model(model.roles)
        problems = in_precision_of(model.like, (data, theta, t.SLOPE_SHARE * fit.verdict.error_bar))
        return gain_of_a_slope(model, *problems) > t.SLOPE_HINT

    def each(data: Data, fit: Fit) -> Derived:
        return by_terms(layout, fit.optimum.terms, closer_look, data, fit)

    is_clear = (drift > t.DRIFT_HINT) | (is_slight & verdict.misfits)
    has_bar = ops.isfinite(verdict.error_bar) & ~verdict.exact
    unclear = is_slight & ~is_clear & has_bar & (absorbs | ~verdict.well_conditioned)
    return has_signal & apply_where(unclear, each, data, fit, otherwise=is_clear)


def _beats_standing_still(
    candidates: MovingCandidates, data: Data, optimum: MovingOptimum
) -> Array:
    """Whether a fit needs its motion. It may only have escaped the still fit's local optimum."""

    def in_model(model: MovingModel, data: Data, moving: MovingOptimum) -> Array:
        data, theta = candidates.data_of(model, data, moving)
        data, mean = data._replace(prior=None), model.mean(theta)
        still = candidates.still.climb(model.still, data, mean, moving.cost, near=True)
        return moving.cost < still.cost

    return candidates.each(optimum, in_model, data, optimum)


def _needs_order_of_time(
    candidates: MovingCandidates, seed: int, data: Data, still: Optimum, first: MovingOptimum
) -> Array:
    """Whether a moving fit gains clearly more than one whose blocks have shuffled times.

    With a line of sight its freedom takes up much of any fault that changes from block to block.
    """
    order = generator(seed, "shuffled times").permutation(len(candidates.clock))
    clock = candidates.clock[from_host(order, still.cost)]
    shuffled = MovingCandidates(candidates.still, clock, candidates.cutoff)
    by_chance = ops.at_least(still.cost - first_optimum(shuffled, data, still).cost, 0)
    return still.cost - first.cost > t.LEAD_OVER_SHUFFLED * by_chance


def _likeliest(
    search: Search, candidates: MovingCandidates, data: Data, still: Fit
) -> tuple[MovingOptimum, Array]:
    """Return the optimum that the still fit leads to, and whether the data ask for it."""
    first = first_optimum(candidates, data, still.optimum)
    refine = partial(refined, search, candidates)
    if search.motion:
        return refine(data, first), ops.ones_like(first.settled)

    def at_best(model: Model, data: Data, cost: Array) -> Derived:
        return cost - candidates.still.price(model, data)  # If it needs no optional term.

    moves = candidates.still.each(still.optimum, at_best, data, first.cost) < still.optimum.cost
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
    return moves, run(confirmed, *take((is_quiet, data, optimum), moves))
