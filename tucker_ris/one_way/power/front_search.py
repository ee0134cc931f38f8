"""The search for a few wavefronts, which are added one at a time.

Each fold makes the whole search by itself, so its held-out error owes nothing to the readings that
it predicts, and a front that only matches noise is found out.
"""

import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import apply_where, choose, put, repeated, take
from .front_grid import FrontGrid
from .front_model import CoherentFrontModel, FrontModel, Fronts, FrontTargets
from .front_space import N_GEOMETRY
from .readings import N_FITS

MOST_FRONTS = 6  # A channel that needs more is rich, and other fits serve it.
_FIRST_STARTS = 6  # Of each of the two kinds.
_LATER_STARTS = 3  # Once the field's phase is roughly known, the best cells are seldom wrong.
_STEPS = 20
_FALSE_FRONT = 0.01  # The chance that a further front is kept although it matches only noise.
_OTHER_UNKNOWNS = 2  # The direct path. For powers, a floor takes the place of its phase.
_EXACT = 1e-8  # Of the targets' energy. A residual below this is rounding.


class SearchedFronts(NamedTuple):
    """What the search found for B links."""

    fronts: Fronts  # Of each link's folds and last of all its readings, in a row; padded by zeros.
    n_fronts: Array  # (B,) of the fit of all readings, like the next two
    n_iter: Array
    stands_out: Array  # Whether it beats no front by more than chance.


class _Growth(NamedTuple):
    fronts: Fronts  # With room for MOST_FRONTS.
    n_fronts: Array
    cost: Array
    n_iter: Array


def _padded(fronts: Fronts) -> Fronts:
    n, count = fronts.geometry.shape[:2]
    geometry = ops.zeros((n, MOST_FRONTS, N_GEOMETRY), fronts.geometry)
    gains = ops.zeros((n, MOST_FRONTS + 1), fronts.gains)
    geometry[:, :count], gains[:, :count] = fronts.geometry, fronts.gains[:, :-1]
    gains[:, -1] = fronts.gains[:, -1]
    return Fronts(geometry, gains, fronts.floor)


def _least(values: Array, count: int) -> Array:
    """Return the index of the least among each ``count`` values in a row."""
    best = tl.argmax(-values.reshape(-1, count), -1)
    return ops.arange(len(best), best) * count + best


def _best_refined(model: FrontModel, targets: FrontTargets, starts: Fronts) -> _Growth:
    n_starts = len(starts.floor) // len(targets.seen)
    fronts, cost, n_iter = model.refine(repeated(targets, n_starts), starts, _STEPS)
    fronts, cost, n_iter = take((fronts, cost, n_iter), _least(cost, n_starts))
    return _Growth(_padded(fronts), ops.ones_like(n_iter) * fronts.geometry.shape[1], cost, n_iter)


def _with_one_more(grid: FrontGrid, count: int, targets: FrontTargets, fronts: Fronts) -> _Growth:
    """Refine each fit of ``count`` fronts with a further one."""
    geometry, gains = grid.next_fronts(targets, fronts, _LATER_STARTS)
    old = repeated(fronts, _LATER_STARTS)
    starts = Fronts(
        tl.concatenate([old.geometry[:, :count], geometry.reshape(-1, 1, N_GEOMETRY)], axis=1),
        tl.concatenate([old.gains[:, :count], gains.reshape(-1, 1), old.gains[:, -1:]], axis=1),
        old.floor,
    )
    return _best_refined(grid.model, targets, starts)


def _criterion(grid: FrontGrid, targets: FrontTargets, cost: Array, count: Array) -> Array:
    """Return the logarithm of the cost, plus what a search of noise could take off it.

    A front in one given cell leaves a share r of pure noise with the chance ``r^(spare / 2)``, and
    the search has every cell to choose from. The Bayesian information criterion counts neither
    that choice nor how few readings are spare, and fills a short log with false fronts.
    """
    nth = ops.arange(MOST_FRONTS, count) + 1
    spare = targets.seen.sum(-1)[:, None] - _OTHER_UNKNOWNS - grid.model.n_unknowns * nth
    by_chance = 2 * math.log(grid.model.space.size / _FALSE_FRONT) / ops.at_least(spare, 1.0)
    exact = _EXACT * ops.energy(targets.values) + ops.tiny(cost)
    return tl.log(cost + exact) + (by_chance * (nth <= count[:, None])).sum(-1)


def _grow(grid: FrontGrid, targets: FrontTargets) -> _Growth:
    if isinstance(grid.model, CoherentFrontModel):  # The phase is known from the start.
        n, like = len(targets.seen), targets.seen
        geometry, zero = ops.zeros((n, 1, N_GEOMETRY), like), ops.zeros((n,), like)
        none = Fronts(geometry, ops.zeros((n, 2), like) + 0j, zero)
        none.gains[:, -1] = grid.model.mean_field(targets)
        fit = _with_one_more(grid, 0, targets, none)
    else:
        fit = _best_refined(grid.model, targets, grid.first_fronts(targets, _FIRST_STARTS))
    growing = fit.n_fronts > 0
    for count in range(1, MOST_FRONTS):
        add = partial(_with_one_more, grid, count)
        grown = apply_where(growing, add, targets, fit.fronts, otherwise=fit)
        before, after = (_criterion(grid, targets, x.cost, x.n_fronts) for x in (fit, grown))
        growing = after < before
        fit = choose(growing, grown._replace(n_iter=grown.n_iter + fit.n_iter), fit)
    return fit


def front_bytes(K: int, N: int) -> int:
    """Return roughly the memory that one link takes: responses of the grid, and of the starts."""
    n_rows = N_FITS * max(2 * _FIRST_STARTS, _LATER_STARTS * MOST_FRONTS) * (N_GEOMETRY + 1)
    return 16 * ((12 * K + 6 * N) * N + 4 * n_rows * (K + N))


def search_fronts(model: FrontModel, values: Array, fitted_by: Array) -> SearchedFronts:
    """Fit (B, K) values, of which each fit sees those that (B, K, fits) flags give it."""
    seen = ops.cast(fitted_by.swapaxes(1, 2).reshape(-1, values.shape[1]), values.dtype)
    grid, targets = FrontGrid(model), FrontTargets(repeated(values, N_FITS), seen)
    fits, last = _grow(grid, targets), ops.arange(len(values), values) * N_FITS + N_FITS - 1

    # A fold may have found a front that the search on all readings missed.
    whole = take(targets, last)
    each = repeated(whole, N_FITS)
    cost = ops.energy((model.predict(fits.fronts).values - each.values) * each.seen)
    criterion = _criterion(grid, each, cost, fits.n_fronts)
    at = _least(criterion, N_FITS)
    best = take(fits, at)
    variation = ops.energy(whole.about_mean(whole.values))
    stands_out = criterion[at] < _criterion(grid, whole, variation, ops.zeros_like(best.n_fronts))
    fronts = put(fits.fronts, last, best.fronts)
    return SearchedFronts(fronts, best.n_fronts, best.n_iter, stands_out)
