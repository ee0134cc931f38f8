"""Fitting the powers by a few wavefronts, which are added one at a time.

Each fold makes the whole search by itself, so its held-out error owes nothing to the readings that
it predicts, and a front that only matches noise is found out.
"""

import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import apply_where, choose, repeated, split_batch, take
from .front_grid import FrontGrid
from .front_model import FrontModel, Fronts, FrontTargets
from .front_space import N_GEOMETRY
from .readings import N_FITS, WIDTH, PowerFit, PowerReadings, amplitudes_under

MOST_FRONTS = 6  # A channel that needs more is rich, and the ridge fit serves it.
_FIRST_STARTS = 6  # Of each of the two kinds.
_LATER_STARTS = 3  # Once the field's phase is roughly known, the best cells are seldom wrong.
_STEPS = 20
_FALSE_FRONT = 0.01  # The chance that a further front is kept although it matches only noise.
_OTHER_UNKNOWNS = 2  # The direct path and the floor. The common phase has no effect.
_EXACT = 1e-8  # Of the amplitudes' energy. A residual below this is rounding.


class FoundFronts(NamedTuple):
    """The fronts of the fit of all readings, strongest first, and then zeros."""

    n_fronts: Array  # (B,)
    geometry: Array  # (B, MOST_FRONTS, 4)
    gains: Array  # (B, MOST_FRONTS) for each element, in the patterns' own coding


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


def _with_one_more(grid: FrontGrid, count: int, targets: FrontTargets, fit: _Growth) -> _Growth:
    """Refine each fit of ``count`` fronts with a further one."""
    geometry, gains = grid.next_fronts(targets, fit.fronts, _LATER_STARTS)
    old = repeated(fit.fronts, _LATER_STARTS)
    starts = Fronts(
        tl.concatenate([old.geometry[:, :count], geometry.reshape(-1, 1, N_GEOMETRY)], axis=1),
        tl.concatenate([old.gains[:, :count], gains.reshape(-1, 1), old.gains[:, -1:]], axis=1),
        old.floor,
    )
    grown = _best_refined(grid.model, targets, starts)
    return grown._replace(n_iter=grown.n_iter + fit.n_iter)


def _criterion(grid: FrontGrid, targets: FrontTargets, cost: Array, count: Array) -> Array:
    """Return the logarithm of the cost, plus what a search of noise could take off it.

    A front in one given cell leaves a share r of pure noise with the chance ``r^(spare / 2)``, and
    the search has every cell to choose from. The Bayesian information criterion counts neither
    that choice nor how few readings are spare, and fills a short log with false fronts.
    """
    nth = ops.arange(MOST_FRONTS, count) + 1
    spare = targets.seen.sum(-1)[:, None] - _OTHER_UNKNOWNS - grid.model.n_unknowns * nth
    by_chance = 2 * math.log(grid.model.space.size / _FALSE_FRONT) / ops.at_least(spare, 1.0)
    exact = _EXACT * ops.energy(targets.amplitudes) + ops.tiny(cost)
    return tl.log(cost + exact) + (by_chance * (nth <= count[:, None])).sum(-1)


def _grow(grid: FrontGrid, targets: FrontTargets) -> _Growth:
    fit = _best_refined(grid.model, targets, grid.first_fronts(targets, _FIRST_STARTS))
    growing = fit.n_fronts > 0
    for count in range(1, MOST_FRONTS):
        add = partial(_with_one_more, grid, count)
        grown = apply_where(growing, add, targets, fit, otherwise=fit)
        before, after = (_criterion(grid, targets, x.cost, x.n_fronts) for x in (fit, grown))
        growing = after < before
        fit = choose(growing, grown, fit)
    return fit


def _best_on_all_readings(
    grid: FrontGrid, readings: PowerReadings, whole: FrontTargets, fits: _Growth
) -> tuple[_Growth, Array]:
    """Return the best of each link's fits, and whether it beats the mean by more than chance.

    A fold may have found a front that the search on all readings missed.
    """
    each = repeated(whole, N_FITS)
    cost = ops.energy((grid.model.predict(fits.fronts)[1] - each.amplitudes) * each.seen)
    criterion = _criterion(grid, each, cost, fits.n_fronts)
    best, no_front = _least(criterion, N_FITS), ops.zeros_like(fits.n_fronts[::N_FITS])
    of_the_mean = _criterion(grid, whole, ops.energy(readings.deviation), no_front)
    return take(fits, best), criterion[best] < of_the_mean


def _diverging(model: FrontModel, fronts: Fronts) -> Fronts:
    """Of two mirror images that fit alike, take the one whose phase lags towards the edges."""
    if ops.is_complex(model.patterns):
        return fronts
    weights = ops.abs2(fronts.gains[:, :-1])
    bend = (weights * (fronts.geometry * model.space.shown)[..., 2:].sum(-1)).sum(-1)
    return choose(bend > 0, Fronts(-fronts.geometry, fronts.gains.conj(), fronts.floor), fronts)


def _columns(model: FrontModel, fronts: Fronts) -> Array:
    """Return (n, N + 1, 4) columns. The first holds the field, and the second the floor."""
    cascade = model.cascade(fronts) * model.scale
    columns = ops.zeros((len(cascade), cascade.shape[1] + 1, WIDTH), cascade)
    columns[:, :-1, 0], columns[:, -1, 1] = cascade, fronts.floor + 0j
    columns[:, -1, 0] = fronts.gains[:, -1] - (cascade * model.centre).sum(-1)
    return columns


def _strongest_first(model: FrontModel, fit: _Growth) -> FoundFronts:
    gains = fit.fronts.gains[:, :-1] * model.scale
    order = ops.arange(len(gains), gains)[:, None], tl.argsort(-abs(gains), 1)
    geometry, gains = fit.fronts.geometry[order] * model.space.shown, gains[order]
    # Whole turns between neighbours change only a front's sign, where its centre lies between two.
    turns = ops.nearest(geometry[..., :2] / (2 * math.pi))
    geometry[..., :2] = geometry[..., :2] - 2 * math.pi * turns
    rows, columns = model.space.shape
    half_turns = turns[..., 0] * (columns - 1) + turns[..., 1] * (rows - 1)
    return FoundFronts(fit.n_fronts, geometry, gains * (1 - 2 * (half_turns % 2)))


def front_bytes(K: int, N: int) -> int:
    """Return roughly the memory that one link takes: the grid's responses, or the starts'."""
    n_rows = N_FITS * max(2 * _FIRST_STARTS, _LATER_STARTS * MOST_FRONTS) * (N_GEOMETRY + 1)
    return 16 * (18 * K * N + 4 * n_rows * (K + N))


def fit_fronts(
    patterns: Array, shape: tuple[int, int], readings: PowerReadings
) -> tuple[PowerFit, FoundFronts, Array]:
    """Return the fit, its fronts, and whether they stand out of what noise would give."""
    model, (B, K) = FrontModel(patterns, shape), readings.amplitudes.shape
    seen = ops.cast(readings.fitted_by.swapaxes(1, 2).reshape(-1, K), readings.amplitudes.dtype)
    targets = FrontTargets(repeated(readings.amplitudes, N_FITS), seen)
    grid = FrontGrid(model)
    fits = _grow(grid, targets)
    whole = take(targets, slice(N_FITS - 1, None, N_FITS))
    best, stands_out = _best_on_all_readings(grid, readings, whole, fits)
    best = best._replace(fronts=_diverging(model, best.fronts))
    columns = split_batch(_columns(model, fits.fronts), (B, N_FITS))
    columns[:, -1] = _columns(model, best.fronts)
    held_out = readings.held_out(amplitudes_under(patterns, columns).swapaxes(1, 2))
    return PowerFit(columns, held_out, best.n_iter), _strongest_first(model, best), stands_out
