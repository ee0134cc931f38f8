"""The layer's answer: search, explain the failures, and report in the caller's terms."""

import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...tenalg import apply_where, blank, put, repeated, take
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.cost import evaluate, in_precision_of
from .._model.model import Data, Model
from .._verdict.diagnosis import Verdict
from .._verdict.rule import judge
from .attempt import Attempt
from .explain import explain
from .fit import Fit, first_fit
from .motion import fit_motion, may_move
from .moving_search import MovingFit
from .search import Guess, Search, find_optimum
from .terms import Candidates


class Motion(NamedTuple):
    """How the parameters move, where they do. The other problems hold zeros."""

    found: Array  # (B,) flags
    path: Array  # (B, lines, size) theta at the clock x is sum(path exp(j pi doppler (x - 1)))
    doppler: Array  # (B, lines) in cycles per capture
    common_doppler: Array  # (B,) a further shift, of the product of both sides
    errors: Array  # (B, samples, size) changes of theta at the end; they sum to its covariance


class Solution(NamedTuple):
    """The fit of each problem. ``theta`` has an offset of zeros where a problem needs none."""

    theta: Array
    phases: Array  # (B, K) from the first block that is used; zeros where there are none.
    terms: Terms  # (B,) flags
    cost: Array
    verdict: Verdict
    n_iter: Array
    n_starts: Array
    corrupt: Array  # (B, K) blocks that were found to be corrupt, and left out.
    motion: Motion | None = None  # If any problem moves. Its theta is that of the last block.


def from_first_block(turn: Array, used: Array) -> tuple[Array, Array]:
    """Split (B, K) turns into that of the first ``used`` block, and the phases from there."""
    is_first = used & (tl.cumsum(ops.to_index(used), 1) == 1)
    first = (turn * is_first).sum(-1)
    first = tl.where(first == 0, 1.0, ops.where_finite(first))
    return first, ops.where_finite(ops.angle(turn * first.conj()[:, None])) * used


def _solution(layout: Model, data: Data, fit: Fit, corrupt: Array) -> Solution:
    optimum = fit.optimum
    theta, phases = optimum.site.theta, ops.zeros(corrupt.shape, optimum.cost)
    if layout.terms.phases:
        first, phases = from_first_block(optimum.turn, data.used & ~corrupt)
        theta = layout.turned(theta, first)
    return Solution(
        theta=theta,
        phases=phases,
        terms=optimum.terms,
        cost=optimum.cost,
        verdict=fit.verdict,
        n_iter=optimum.n_iter,
        n_starts=fit.n_starts,
        corrupt=corrupt,
    )


def _explained(search: Search, layout: Model, data: Data, fit: Fit) -> Solution:
    return _solution(layout, data, *explain(search, data, fit))


def _moving_solution(layout: Model, data: Data, fit: MovingFit, still: Fit) -> Solution:
    optimum, (verdict, theta, errors) = fit.optimum, fit.judged
    first, phases = from_first_block(optimum.turn, data.used)

    def turned(thetas: Array) -> Array:
        each = layout.turned(thetas.reshape(-1, layout.size), repeated(first, thetas.shape[1]))
        return each.reshape(thetas.shape)

    path = optimum.path * tl.exp(1j * math.pi * optimum.doppler)[..., None]  # From the end.
    found = ops.ones_like(optimum.settled)
    return Solution(
        theta=layout.turned(theta, first),
        phases=phases,
        terms=optimum.terms,
        cost=optimum.cost,
        verdict=verdict,
        n_iter=still.optimum.n_iter + optimum.n_iter,
        n_starts=still.n_starts + fit.n_starts,
        corrupt=ops.zeros_like(data.used),
        motion=Motion(found, turned(path), optimum.doppler, optimum.common_doppler, turned(errors)),
    )


def _with_motion(search: Search, layout: Model, data: Data, fit: Fit, tried: Array) -> Solution:
    """Return the moving fit where the data ask for one, and the still one elsewhere."""
    asked, moving = fit_motion(search, layout, *take((data, fit), tried))
    moves = put(tried, tried, asked)
    if moving is None:
        flagged = fit._replace(verdict=fit.verdict.flagged({Status.MOTION: moves}))
        return _explained(search, layout, data, flagged)
    moving = in_precision_of(data.slices, moving)
    data_part, still_part = take((data, fit), moves)
    found = _moving_solution(layout, data_part, moving, still_part)
    whole = put(blank(found, len(moves)), moves, found)
    explained, rest = partial(_explained, search, layout), whole._replace(motion=None)
    return apply_where(~moves, explained, data, fit, otherwise=rest)._replace(motion=whole.motion)


def maximize_likelihood(
    search: Search, data: Data, guess: Guess | None = None
) -> tuple[Model, Solution]:
    """Return the model that lays out the parameters, and each problem's judged fit."""
    with ops.quiet():
        layout, fit = find_optimum(search, data, guess)
        if data.clock is not None and bool((tried := may_move(search, layout, data, fit)).any()):
            widest = search.candidates().widest
            return widest, _with_motion(search, widest, data, fit.laid_out(widest, layout), tried)
        return layout, _explained(search, layout, data, fit)


def shows_motion(search: Search, data: Data, fit: Solution) -> Array:
    """Whether the data behind another estimator's fit ask for a moving one."""

    def by_likelihood(data: Data) -> Array:
        ideal = search._replace(optional=Terms(), random=False, n_restarts=0, motion=False)
        return maximize_likelihood(ideal, data)[1].verdict.has(Status.MOTION)

    if data.clock is None:
        return ops.zeros_like(fit.verdict.exact)
    # Its own error can hide a drift, so a misfit is looked into whatever its trend.
    doubtful = (fit.verdict.drift > t.DRIFT_HINT) | fit.verdict.misfits
    return apply_where(doubtful, by_likelihood, data, otherwise=ops.zeros_like(doubtful))


def assess(
    model: Model, data: Data, theta: Array, settled: Array, n_iter: Array, leeway: float
) -> Solution:
    """Judge another estimator's fit, which may leave ``leeway`` more units of noise an unknown.

    No other start has confirmed it. So a fit that passes can be believed only if its problem is
    ``well_conditioned``.
    """
    with ops.quiet():
        point = evaluate(model, data, theta, last=True)
        alone = Candidates(model, Terms(), n_iter_max=0)
        optimum = alone.optimum(model, data, Attempt(point, settled, n_iter))
        fit = first_fit(optimum, judge(model, data, point, settled, leeway=leeway))
        return _solution(model, data, fit, ops.zeros(data.noise_energy.shape, theta, "bool"))
