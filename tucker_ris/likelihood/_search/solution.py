"""The layer's answer: the search's fit, with a cause named for each failure."""

from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...tenalg import choose, update
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.cost import evaluate
from .._model.model import Data, Model
from .._verdict.causes import modulus_score, name_cause, outlying_blocks
from .._verdict.diagnosis import Verdict
from .._verdict.rule import judge
from .attempt import Climbed
from .fit import Fit, first_fit, judged
from .search import Guess, Search, find_optimum, relaid
from .step import State
from .terms import Candidates, Optimum


class Solution(NamedTuple):
    """The fit of each problem. ``theta`` has an offset of zeros where a problem needs none."""

    theta: Array
    phases: Array  # (B, K) from the first block that is used; zeros where there are none.
    terms: tuple[Array, Array]  # Whether it has an offset, and phases.
    cost: Array
    verdict: Verdict
    error_bar: Array
    plain: Array  # Whether the problem is of the kind that is known to be well conditioned.
    n_iter: Array
    n_starts: Array
    corrupt: Array  # (B, K) blocks that were found to be corrupt, and left out.


def _outliers(candidates: Candidates, data: Data, fit: Fit) -> Array:
    def in_model(model: Model, part: tuple[Data, Optimum]) -> Array:
        return outlying_blocks(model, part[0], candidates.theta(model, part[1]))

    return candidates.each(fit.optimum, in_model, (data, fit.optimum))


def _without_corrupt_blocks(
    search: Search, candidates: Candidates, part: tuple[Data, Fit]
) -> tuple[Fit, Array]:
    """Call the blocks that stand out corrupt, if the other blocks can then be fitted."""
    data, fit = part
    suspects, trial = ops.zeros(fit.optimum.turn.shape, fit.optimum.turn, "bool"), fit

    def refit(data: Data) -> Fit:
        layout, fit = find_optimum(search._replace(n_restarts=t.VOTES - 1), data, None)
        return relaid(fit, layout, candidates.widest)

    for _ in range(2):  # A very corrupt block can hide a less corrupt one.
        more = (
            _outliers(candidates, data.without(suspects), trial)
            & ~trial.judgement.has(Status.CONVERGED)[:, None]
        )
        suspects = suspects | more
        trial = update(more.sum(-1) > 0, refit, data.without(suspects), trial)
    # Blocks that stood out only because the corrupt ones bent the fit are cleared now.
    corrupt = (
        suspects
        & _outliers(candidates, data, trial)
        & trial.judgement.has(Status.CONVERGED)[:, None]
    )
    found = corrupt.sum(-1) > 0
    trial = trial._replace(
        judgement=trial.judgement.flagged(found, Status.CORRUPT_BLOCKS),
        n_starts=fit.n_starts + trial.n_starts,
    )
    return choose(found, trial, fit), corrupt


def _without_idle_phases(candidates: Candidates, model: Model, part: tuple[Data, Fit]) -> Fit:
    """Drop a poor fit's optional phases, unless they gained far more than a modulus would.

    Errors of the patterns change both alike, and are no reason to claim a drift.
    """
    data, fit = part
    if model.terms.phases == candidates.base.terms.phases:
        return fit
    chance = modulus_score(model, data, candidates.theta(model, fit.optimum))
    most, smaller = fit.optimum.cost + t.OUTLIER * chance, candidates.alternative(model)
    refit = candidates.climb(smaller, data, candidates.theta(smaller, fit.optimum), most, near=True)
    new = judged(candidates, (data, refit._replace(n_iter=fit.optimum.n_iter + refit.n_iter)))
    idle = (refit.cost < most) & new.judgement.has(Status.POOR_FIT)
    return choose(idle, new._replace(evidence=fit.evidence, n_starts=fit.n_starts), fit)


def _explain(search: Search, data: Data, fit: Fit, corrupt: Array) -> tuple[Fit, Array]:
    """Look for the causes of the failures."""
    candidates = search.candidates()
    failed = fit.misfits | fit.judgement.has(Status.MODEL_MISMATCH)
    fit, corrupt = update(
        failed, partial(_without_corrupt_blocks, search, candidates), (data, fit), (fit, corrupt)
    )

    def named(model: Model, part: tuple[Data, Fit]) -> Fit:
        data, fit = part
        theta, agreed = candidates.theta(model, fit.optimum), fit.evidence.votes >= t.VOTES
        judgement = name_cause(model, candidates.widest.terms, data, theta, fit.judgement, agreed)
        return fit._replace(judgement=judgement)

    def explained(part: tuple[Data, Fit]) -> Fit:
        fit = candidates.each(part[1].optimum, partial(_without_idle_phases, candidates), part)
        return candidates.each(fit.optimum, named, (part[0], fit))

    return update(fit.judgement.has(Status.POOR_FIT), explained, (data, fit), fit), corrupt


def _solution(layout: Model, data: Data, fit: Fit, corrupt: Array) -> Solution:
    """Count the phases from the first block that is used, and give its own to G."""
    (site, turn, terms, cost, _, n_iter), (verdict, error_bar, plain, _) = fit[:2]
    theta, phases = site.theta, ops.zeros(corrupt.shape, cost)
    if layout.terms.phases:
        used = ~corrupt if data.weights is None else ~corrupt & (data.weights > 0)
        first = (turn * (used & (tl.cumsum(ops.cast(used, cost.dtype), 1) == 1))).sum(-1)
        first = ops.where_finite(first) + (first == 0)
        theta = layout.turned(theta, first)
        phases = ops.where_finite(ops.angle(turn * first.conj()[:, None])) * used
    return Solution(
        theta, phases, terms, cost, verdict, error_bar, plain, n_iter, fit.n_starts, corrupt
    )


def maximize_likelihood(
    search: Search, data: Data, guess: Guess | None = None
) -> tuple[Model, Solution]:
    """Return each problem's judged maximum-likelihood fit, and the model that lays it out."""
    corrupt = ops.zeros(data.noise_energy.shape, data.slices, "bool")
    with ops.quiet():
        layout, fit = find_optimum(search, data, guess)
        if not bool(fit.judgement.has(Status.CONVERGED).all()):
            fit, corrupt = _explain(search, data, fit, corrupt)
        return layout, _solution(layout, data, fit, corrupt)


def assess(
    model: Model, data: Data, theta: Array, settled: Array, n_iter: Array, leeway: float
) -> Solution:
    """Judge another estimator's fit, which may leave ``leeway`` more units of noise an unknown.

    No other start has confirmed it, so it is only as good as believed if its problem is plain.
    """
    with ops.quiet():
        point = evaluate(model, data, theta, last=True)
        climbed = Climbed(State(point, point.cost, settled), n_iter)
        optimum = Candidates(model, Terms(), 1).admit(model, data, climbed)
        fit = first_fit(optimum, judge(model, data, point, settled, leeway=leeway))
        return _solution(model, data, fit, data.noise_energy < 0)
