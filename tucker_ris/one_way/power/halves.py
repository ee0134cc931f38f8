"""A change near the middle of few readings, which a fit of either half shows.

A fit of all readings then lies between the two states, and its errors are equally large throughout.
But one half has a single state. Its own fronts predict it better than the fit of all readings does,
which a still bench does not allow, and their errors jump where that state ends.
"""

from functools import partial

import tensorly as tl

from ...backend import Array, ops
from ...inference import predicts_better
from ...tenalg import apply_where
from ..verdict.in_time import HeldOutBlocks, Timeline, find_change
from .choice import ChosenFit, PowerBench
from .fronts import fit_fronts
from .readings import amplitudes_under, deal_into_folds

# The test takes two more fits. Under this held-out error, two states differ too little to matter.
_POOR = 0.2
_FEWEST_READINGS = 48  # Half of fewer show no fronts.


def _change_by_half(
    bench: PowerBench, timeline: Timeline, amplitudes: Array, used: Array, half: Array, whole: Array
) -> Array:
    """``whole`` has the (B, K) held-out predictions of the fit of all readings."""
    assert bench.shape is not None
    readings = deal_into_folds(bench.patterns, bench.repeats, amplitudes, half)
    fit = fit_fronts(bench.patterns, bench.shape, readings)[0]
    predicted = tl.where(half, fit.held_out, amplitudes_under(bench.patterns, fit.columns[:, -1]))
    errors = (amplitudes - predicted) * used
    is_better = predicts_better(errors**2, (amplitudes - whole) ** 2, half & bench.repeats.is_first)
    weights, converged = ops.cast(used, errors.dtype), ops.to_index(ops.zeros_like(is_better))
    blocks = HeldOutBlocks(errors[..., None], predicted[..., None], weights, converged)
    with ops.quiet():  # A link that predicts nothing gives NaN, which passes no test.
        return tl.where(is_better, find_change(timeline, timeline.in_order(blocks)).block, -1)


def change_between_halves(bench: PowerBench, timeline: Timeline, chosen: ChosenFit) -> Array | None:
    """Return the (B,) first reading after a change, or -1. Without a shape, none is sought."""
    if bench.shape is None or timeline.hides_drift:
        return None
    design, (fit, error, _) = chosen.readings.design, chosen.tested
    is_later = 2 * tl.cumsum(ops.to_index(design.used), 1) > design.n_used[:, None]
    is_in_doubt = (error > _POOR) & (design.n_used >= _FEWEST_READINGS)
    block = ops.full(error.shape, -1, error, "int64")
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
