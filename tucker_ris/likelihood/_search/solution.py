"""The layer's answer: search, explain the failures, and report in the caller's terms."""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from .._model.blocks import Terms
from .._model.cost import evaluate
from .._model.model import Data, Model
from .._verdict.diagnosis import Verdict
from .._verdict.rule import judge
from .attempt import Attempt
from .explain import explain
from .fit import Fit, first_fit
from .search import Guess, Search, find_optimum
from .terms import Candidates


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


def maximize_likelihood(
    search: Search, data: Data, guess: Guess | None = None
) -> tuple[Model, Solution]:
    """Return the model that lays out the parameters, and each problem's judged fit."""
    with ops.quiet():
        layout, fit = find_optimum(search, data, guess)
        fit, corrupt = explain(search, data, fit)
        return layout, _solution(layout, data, fit, corrupt)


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
