"""Two changes of a bench that one power a block shows too weakly for the general test.

*Near the middle of few readings.* A fit of all readings then lies between the two states, and its
errors are equally large throughout. But one half has a single state. Its own fronts predict it
better than the fit of all readings does, which a still bench does not allow, and their errors jump
where that state ends.

*Near the end.* A few larger errors prove little. But after a move the last readings have nothing
to do with the fit, and a test of just that hypothesis needs only a handful of them.
"""

from functools import partial

import tensorly as tl

from ...backend import Array, ops
from ...inference import predicts_better
from ...tenalg import apply_where
from ..verdict.in_time import FEWEST_BLOCKS, LEAST_CHANGE, HeldOutBlocks, Timeline, find_change
from .choice import ChosenFit, PowerBench
from .fronts import fit_fronts
from .readings import amplitudes_under, deal_into_folds

# The test takes two more fits. Under this held-out error, two states differ too little to matter.
_POOR = 0.2
_FEWEST_READINGS = 48  # Half of fewer show no fronts.
_LATE = 1 / 3  # The share of the readings in which a change counts as near the end.
_FEWEST_LATE = 3  # Fewer odd readings are outliers, and no change.
_LARGEST_SQUARE = 12.0  # The most that one reading's squared error counts, in variances.
# A likelihood ratio reaches so many nats by chance once in 100 at most, however long it runs.
_LATE_NATS = 4.6


def _change_by_half(
    bench: PowerBench, timeline: Timeline, amplitudes: Array, used: Array, half: Array, whole: Array
) -> Array:
    """``whole`` has the (B, K) held-out predictions of the fit of all readings."""
    assert bench.shape is not None
    readings = deal_into_folds(bench.patterns, bench.repeats, amplitudes, half)
    fit = fit_fronts(bench.patterns, bench.shape, readings)[0]
    predicted = tl.where(half, fit.held_out, amplitudes_under(bench.patterns, fit.columns[:, -1]))
    errors = (amplitudes - predicted) * used
    is_better = predicts_better(errors**2, (amplitudes - whole) ** 2, bench.repeats.first_of(half))
    weights, converged = ops.cast(used, errors.dtype), ops.to_index(ops.zeros_like(is_better))
    blocks = HeldOutBlocks(errors[..., None], predicted[..., None], weights, converged)
    with ops.quiet():  # A link that predicts nothing gives NaN, which passes no test.
        return tl.where(is_better, find_change(timeline, timeline.in_order(blocks)).block, -1)


def _change_near_end(timeline: Timeline, blocks: HeldOutBlocks) -> Array:
    """Set the fit against the mean reading, as the predictor of each possible last stretch."""
    series = timeline.in_order(blocks)
    B, K = series.is_tested.shape
    errors = series.errors / (series.weights[..., None] + ops.tiny(series.weights)) ** 0.5
    deviations = series.centred(series.predictions + errors)
    n_before = ops.cast(ops.arange(K, errors) + 1, errors.dtype)
    by_fit, by_mean = (x[..., 0] ** 2 for x in (errors, deviations))
    # Both variances are those of the earlier readings.
    fit_level, mean_level = (tl.cumsum(x, 1) / n_before for x in (by_fit, by_mean))
    n_earlier = ops.to_index(ops.nearest((1 - _LATE) * series.n_tested))
    at = ops.arange(B, errors), ops.at_least(n_earlier - 1, 0)
    fit_level = ops.at_least(fit_level[at], LEAST_CHANGE * mean_level[at] + ops.tiny(errors))
    fit_level, mean_level = fit_level[:, None], ops.at_least(mean_level[at], fit_level)[:, None]
    nats = (
        ops.at_most(by_fit / fit_level, _LARGEST_SQUARE)
        - ops.at_most(by_mean / mean_level, _LARGEST_SQUARE)
        - tl.log(mean_level / fit_level)
    ) * (series.is_tested / 2)
    from_here = nats.sum(-1)[:, None] - tl.cumsum(nats, 1) + nats
    n_after = series.n_tested[:, None] - n_before + 1
    from_here = from_here * ((n_before > n_earlier[:, None]) & (n_after >= _FEWEST_LATE))
    is_shown = (ops.amax(from_here) > _LATE_NATS) & (n_earlier >= FEWEST_BLOCKS)
    return tl.where(is_shown, series.blocks[at[0], tl.argmax(from_here, -1)], -1)


def find_weak_change(
    bench: PowerBench, timeline: Timeline, chosen: ChosenFit, blocks: HeldOutBlocks
) -> Array | None:
    """Return the (B,) first reading after such a change, or -1."""
    if timeline.hides_drift:
        return None
    block = _change_near_end(timeline, blocks)
    if bench.shape is None:  # Half of the readings serve only a fit of fronts.
        return block
    design, (fit, error, _) = chosen.readings.design, chosen.tested
    is_later = 2 * tl.cumsum(ops.to_index(design.used), 1) > design.n_used[:, None]
    is_in_doubt = (error > _POOR) & (design.n_used >= _FEWEST_READINGS)
    for side in (is_later, ~is_later):
        block = apply_where(
            is_in_doubt & (block < 0),
            partial(_change_by_half, bench, timeline),
            chosen.readings.amplitudes,
            design.used,
            design.used & side,
            fit.held_out,
            otherwise=block,
        )
    return block
