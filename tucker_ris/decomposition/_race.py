"""Random starts. Where a problem is small, a few candidates race as one batch, and the best starts.

Such a batch costs little more than one candidate. It also makes agreement among starts strong
evidence: three starts that end at a local minimum then take a dozen candidates that all missed.
"""

from collections.abc import Collection
from functools import partial

import numpy as np

from ..backend import random_like
from ..tenalg import map_chunks, merge_batch, repeated
from ._gauss_newton import Target, cheapest_of, descend_from, step_bytes, step_operations
from ._model import Factors, Model
from ._sweep import fading, sweep, sweep_operations

_CANDIDATES = 4
_SMALL = 1e7  # Operations of one candidate's step. Below this, the calls cost as much as the work.
_FIRST_SWEEPS = 3  # Without a mask. They bring the factors to the data's scale and span.
_FADING_SWEEPS = 20
_STEPS, _TOL = 30, 1e-4  # The race only has to show which candidate leads.


def is_small(model: Model, target: Target) -> bool:
    shapes = model.shapes(target.core, target.data)
    return step_operations(shapes) + sweep_operations(shapes, target.data) <= _SMALL


def led_in(model: Model, non_negative: Collection[int], target: Target, start: Factors) -> Factors:
    """Lead a start to the data by sweeps, in which any missing entries fade from zeros."""
    masked, known = target.weights is not None, (target.core, target.weights)
    start = model.without_signs(start, non_negative)
    for shrink in fading(_FADING_SWEEPS) if masked else [0.0] * _FIRST_SWEEPS:
        start, _ = sweep(model.free, non_negative, target.data, known, start, shrink)
    return start


def _race(
    model: Model, non_negative: Collection[int], draws: Factors, count: int, target: Target
) -> Factors:
    start = tuple(merge_batch("", x, (len(target.data), count), 2) for x in draws)
    target = repeated(target, count)
    start = led_in(model, non_negative, target, start)
    run = descend_from(model, target, start, _TOL, _STEPS, non_negative=non_negative)
    return cheapest_of(run.state.point, count).factors


def race(
    model: Model, non_negative: Collection[int], target: Target, rng: np.random.Generator
) -> Factors:
    """Return the leader of some random candidates, which are the same for each problem."""
    shapes = model.shapes(target.core, target.data)
    count = _CANDIDATES if is_small(model, target) else 1
    draws = tuple(random_like(rng, (count, *shape), target.data) for shape in shapes)
    size = count * step_bytes(shapes, target.data, target.weights is not None)
    return map_chunks(partial(_race, model, non_negative, draws, count), target, size)
