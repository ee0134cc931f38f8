"""A fit of each subcarrier alone: from one start, its neighbour's fit, or a short search."""

from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import Band
from ...tenalg import apply_where, choose, expand, map_chunks
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.model import Data, Model
from .._search.attempt import Attempt, quick_attempt
from .._search.search import Search, find_optimum
from .._search.step import begin, climb
from .._verdict.diagnosis import diagnose
from .subcarriers import at, best_gains, by_link, laid_out, merged, on_each, with_gains

_FROM_NEIGHBOUR = t.Effort(steps=12, tol=0.1, inner_max=40, blocks=True, single=True)
_REACH = 1 / 16  # Of the subcarriers. A start from further away mostly wastes its steps.


class Single(NamedTuple):
    """The fit of each subcarrier. Every array begins with the axes (B, F)."""

    theta: Array
    turn: Array  # (K,) exp(j phase)
    cost: Array
    good: Array  # Whether it passes the tests of its residual.
    weak: Array  # Whether it does, but explains little more than noise would.
    exact: Array
    explained: Array  # The signal over the noise
    n_iter: Array
    from_own_start: Array  # Whether it was good without its neighbours' help, and so has a vote.

    def laid_out(self, layout: Model, source: Model) -> "Single":
        """Return the fits with their parameters laid out as in another model."""
        return self._replace(theta=laid_out(self.theta, layout, source))


def _examined(model: Model, data: Data, attempt: Attempt) -> Single:
    point = attempt.point
    verdict = diagnose(model, data, point, attempt.settled)
    no_turn = ops.ones(data.noise_energy.shape, data.slices)
    return Single(
        theta=ops.where_finite(point.site.theta),
        turn=no_turn if point.turn is None else point.turn[:, 0, 0],
        cost=point.cost,
        good=verdict.has(Status.CONVERGED) & ops.isfinite(point.cost),
        weak=verdict.has(Status.WEAK_SIGNAL) & ~verdict.failed.any(-1),
        exact=verdict.exact,
        explained=ops.where_finite(verdict.explained.sum(-1)),
        n_iter=attempt.n_iter,
        from_own_start=ops.zeros_like(verdict.exact),
    )


def _unfitted(model: Model, data: Data) -> Single:
    shape = data.stated.shape[:2]
    zero, no = ops.zeros(shape, data.stated), ops.zeros(shape, data.stated, "bool")
    return Single(
        theta=ops.ones((*shape, model.size), data.slices),
        turn=ops.ones((*shape, model.K), data.slices),
        cost=zero,
        good=no,
        weak=no,
        exact=no,
        explained=zero,
        n_iter=ops.to_index(zero),
        from_own_start=no,
    )


def _from_guess(model: Model, limit: int, data: Data, theta: Array) -> Single:
    theta = with_gains(model, theta, best_gains(model, data, theta))
    state, n_iter = climb(model, data, begin(model, data, theta), _FROM_NEIGHBOUR, limit)
    return _examined(model, data, Attempt(state.point, state.settled, n_iter))


def refitted(
    search: Search, model: Model, data: Data, old: Single, guess: Array, wanted: Array
) -> Single:
    """Climb from a guess on the wanted subcarriers."""

    def refit(data: Data, guess: Array, old: Single) -> Single:
        climb = partial(_from_guess, model, search.n_iter_max)
        new = merged(on_each(model, climb, *by_link((data, guess), 1)))
        return new._replace(n_iter=old.n_iter + new.n_iter, from_own_start=old.from_own_start)

    new = apply_where(merged(wanted), refit, *merged((data, guess, old)), otherwise=merged(old))
    return by_link(new, len(wanted))


def nearest(band: Band, chosen: Array) -> tuple[Array, Array]:
    """Return each subcarrier's nearest chosen one, and how many places away that is."""
    place = tl.argsort(band.order, 0)
    nearness = chosen[:, None] * (band.size - abs(place[:, None] - place))
    return tl.argmax(nearness, -1), band.size - ops.amax(nearness)


def _from_neighbours(search: Search, model: Model, band: Band, data: Data, fits: Single) -> Single:
    """Let the good fits spread along the band, as far as they lead to good ones.

    A subcarrier that fails is tried again only from a fit that is at most half as far away.
    """
    tried_from = ops.full(fits.good.shape, band.size, fits.good, "int64")
    while True:
        source, distance = nearest(band, fits.good)
        within_reach = distance <= max(_REACH * band.size, 1)
        wanted = ~fits.good & within_reach & (2 * distance <= tried_from)
        if not bool(wanted.any()):
            return fits
        fits = refitted(search, model, data, fits, at(fits.theta, source), wanted)
        tried_from = tl.where(wanted, distance, tried_from)


def _from_own_searches(search: Search, model: Model, data: Data, fits: Single) -> Single:
    """Give a short search to the subcarriers that are left, on links that have some good fit.

    Otherwise one that differs much from its neighbours would pass for one in a fade.
    """
    short = search._replace(model=model, optional=Terms(), n_restarts=t.FEWEST_RESTARTS)

    def solve(data: Data) -> tuple[Array, Array]:
        _, fit = find_optimum(short, data)
        return ops.where_finite(fit.optimum.site.theta), fit.verdict.has(Status.CONVERGED)

    def in_chunks(data: Data) -> tuple[Array, Array]:
        return map_chunks(solve, data, model.problem_bytes())

    left = ~fits.good & fits.good.any(-1)[:, None]
    nothing = merged((fits.theta, ops.zeros_like(left)))
    found = apply_where(merged(left), in_chunks, merged(data), otherwise=nothing)
    theta, believed = by_link(found, len(left))
    return refitted(search, model, data, fits, theta, believed)


def fit_singly(
    search: Search, model: Model, band: Band, data: Data, guess: Array, probed: Array, hard: Array
) -> Single:
    """Fit every subcarrier. ``guess`` is the nearest probe's fit, and ``probed`` marks the probes.

    On a link that was ``hard`` for the probes, a single start could pass the tests and be wrong.
    So there all fits spread from the probes.
    """
    fits = _unfitted(model, data)
    if model.suits_quick_attempt:
        finish = partial(_examined, model)
        quick = partial(quick_attempt, model, search.seed, search.n_iter_max, finish)
        fits = apply_where(~hard, partial(on_each, model, quick), data, otherwise=fits)
    fits = refitted(search, model, data, fits, guess, probed & ~fits.good)
    fits = _from_neighbours(search, model, band, data, fits._replace(from_own_start=fits.good))
    fits = _from_own_searches(search, model, data, fits)
    # In a band that is weak throughout, no fit stands out from the noise by itself.
    mostly_weak = fits.weak.sum(-1) > band.size / 2
    return fits._replace(
        theta=tl.where(expand(fits.explained > 0, 1), fits.theta, guess),
        good=fits.good | (fits.weak & mostly_weak[:, None]),
    )


def filled(band: Band, fits: Single) -> Array:
    """Return the parameters, with the nearest good ones in place of the others."""
    source, _ = nearest(band, fits.good)
    return choose(fits.good.any(-1), at(fits.theta, source), fits.theta)
