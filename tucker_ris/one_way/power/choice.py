"""Fitting both models of the powers, and letting held-out readings choose between them."""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...inference import error_ratio, predicts_better
from ...tenalg import choose, expand
from ..channel.pattern_basis import PatternBasis, never_switched
from ..channel.problem import ROUNDING
from ..channel.repeats import Repeats
from ..verdict.coverage import group_span, within_span
from .fronts import FoundFronts, fit_fronts
from .readings import PowerFit, PowerReadings, deal_into_folds
from .ridge import fit_ridge

_REAL_UNKNOWNS = 2  # Of each element. With fewer readings than that, expect no fit of a good link.


class PowerBench(NamedTuple):
    """What all links of a call share."""

    patterns: Array
    repeats: Repeats
    shape: tuple[int, int] | None
    seed: int


class TestedFit(NamedTuple):
    """A fit, and how it compares with a link that has no surface."""

    fit: PowerFit
    error: Array  # (B,) the held-out error over that link's
    is_believed: Array


class ChosenFit(NamedTuple):
    """The better model of each link. The last two fields are ``None`` without a shape."""

    readings: PowerReadings
    span: PatternBasis  # Of all patterns that switch the same groups of elements.
    tested: TestedFit
    has_fronts: Array
    fronts: FoundFronts | None
    free_columns: Array | None  # (B, N + 1, 4) of the ridge fit, where it shows single elements


def are_few(bench: PowerBench, design: PatternBasis) -> Array:
    """Whether each link has too few different patterns to fit each element by itself."""
    return bench.repeats.first_of(design.used).sum(-1) <= _REAL_UNKNOWNS * design.rank


def _tested(bench: PowerBench, readings: PowerReadings, fit: PowerFit) -> TestedFit:
    """With no surface the power is constant, and the mean of the other readings predicts it."""
    used, count = readings.design.used, readings.design.n_used
    errors = (fit.held_out - readings.amplitudes) ** 2
    yardstick = (readings.deviation * (count / ops.at_least(count - 1, 1.0))[:, None]) ** 2
    ratio = error_ratio(errors, yardstick + ROUNDING, used)
    is_better = predicts_better(errors, yardstick, bench.repeats.first_of(used))
    return TestedFit(fit, ratio, is_better & (ratio < 1))


def _prefers_fronts(ridge: TestedFit, fronts: TestedFit, is_only_guess: Array) -> Array:
    """A fit that is believed comes first, and then the lower held-out error.

    If neither is believed, the folds were too small to tell anything. The fit is then flagged, but
    fronts are kept where they are the only guess: they stand out of the readings, and the ridge has
    too few of those to predict any new pattern.
    """
    is_lower = (fronts.error < ridge.error) | (is_only_guess & ~ridge.is_believed)
    return tl.where(fronts.is_believed == ridge.is_believed, is_lower, fronts.is_believed)


def _shared_in_groups(span: PatternBasis, fixed: Array, columns: Array) -> Array:
    """Give the elements of each group their mean, as the ridge does: only their sum is known."""
    elements = columns[:, :, :-1].swapaxes(1, 2)
    shared = within_span(span, elements.reshape(*fixed.shape, -1)).reshape(elements.shape)
    elements = tl.where(expand(fixed, 2), elements, shared).swapaxes(1, 2)
    return tl.concatenate([elements, columns[:, :, -1:]], axis=2)


def fit_best_model(bench: PowerBench, amplitudes: Array, used: Array) -> ChosenFit:
    """Fit (B, K) amplitudes, of which the (B, K) flagged ones count."""
    readings = deal_into_folds(bench.patterns, bench.repeats, amplitudes, used)
    fixed = never_switched(bench.patterns, used)
    span = group_span(bench.patterns, readings.design, fixed)
    ridge = _tested(bench, readings, fit_ridge(readings, bench.seed))
    if bench.shape is None:
        return ChosenFit(readings, span, ridge, ops.zeros_like(ridge.is_believed), None, None)

    fit, found, stands_out = fit_fronts(bench.patterns, bench.shape, readings)
    fit = fit._replace(columns=_shared_in_groups(span, fixed, fit.columns))
    fronts = _tested(bench, readings, fit)
    is_open = readings.design.rank < span.rank
    has_fronts = _prefers_fronts(ridge, fronts, stands_out & is_open)
    chosen = choose(has_fronts, fronts, ridge)
    found = FoundFronts(*(x * expand(has_fronts, x.ndim - 1) for x in found))
    # Fronts cannot show a dead element: where they cancel, healthy ones would pass for such.
    shows_elements = ridge.is_believed & ~is_open & ~are_few(bench, readings.design)
    free = ridge.fit.columns[:, -1] * expand(~has_fronts | shows_elements, 2)
    return ChosenFit(readings, span, chosen, has_fronts, found, free)
