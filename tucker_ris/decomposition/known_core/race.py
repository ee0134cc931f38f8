"""Random starts. Where a problem is small, a few candidates race as one batch, and the best starts.

Such a batch costs little more than one candidate. It also makes agreement among starts strong
evidence: three starts that end at a local minimum then take a dozen candidates that all missed.
"""

from collections.abc import Collection
from functools import partial

import numpy as np

from ...backend import ops, random_like
from ...tenalg import adjoint, flatten, map_chunks, merge_batch, repeated, solve_gram, unfold
from .gauss_newton import Target, cheapest_of, descend_from, step_bytes, step_operations
from .model import Factors, TuckerModel, design_of
from .sweep import fading, non_negative_factor, sweep, sweep_operations

_CANDIDATES = 4
_SMALL = 1e7  # Operations of one candidate's step. Below this, the calls cost as much as the work.
_FIRST_SWEEPS = 3  # Without a mask. They bring the factors to the data's scale and span.
_FADING_SWEEPS = 20
_SIGNED_SWEEPS = 100  # On a compressed copy, where they are cheap.
_STEPS, _TOL = 30, 1e-4  # The race only has to show which candidate leads.


def is_small(model: TuckerModel, target: Target) -> bool:
    shapes = model.shapes(target.core, target.data)
    return step_operations(shapes) + sweep_operations(shapes, target.data) <= _SMALL


def led_in(
    model: TuckerModel, non_negative: Collection[int], target: Target, start: Factors
) -> Factors:
    """Lead a start to the data by sweeps, in which any missing entries fade from zeros."""
    masked, known = target.weights is not None, (target.core, target.weights)
    start = model.without_signs(start, non_negative)
    for shrink in fading(_FADING_SWEEPS) if masked else [0.0] * _FIRST_SWEEPS:
        start, _ = sweep(model.free, non_negative, target.data, known, start, shrink)
    return start


def _race(
    model: TuckerModel, non_negative: Collection[int], draws: Factors, count: int, target: Target
) -> Factors:
    start = tuple(merge_batch("", x, (len(target.data), count), 2) for x in draws)
    target = repeated(target, count)
    start = led_in(model, non_negative, target, start)
    end = descend_from(model, target, start, _TOL, _STEPS, non_negative=non_negative).state.point
    return cheapest_of(end.factors, end.cost, count)


def race(
    model: TuckerModel, non_negative: Collection[int], target: Target, rng: np.random.Generator
) -> Factors:
    """Return the leader of some random candidates, which are the same for each problem."""
    shapes = model.shapes(target.core, target.data)
    count = _CANDIDATES if is_small(model, target) else 1
    draws = tuple(random_like(rng, (count, *shape), target.data) for shape in shapes)
    size = count * step_bytes(shapes, target.data, target.weights is not None)
    return map_chunks(partial(_race, model, non_negative, draws, count), target, size)


def race_in_bases(
    model: TuckerModel,
    non_negative: Collection[int],
    target: Target,
    bases: Factors,
    rng: np.random.Generator,
) -> Factors:
    """Race candidates with a sign constraint, on data that are given in orthonormal ``bases``.

    Signs mean nothing in those bases, so the factors keep their full size, and only their products
    with the data are formed on the small copy.
    """
    count, order = len(target.data), model.order
    ranks = [rank for _, rank in model.shapes(target.core, target.data)]
    draws = (
        random_like(rng, (_CANDIDATES, Q.shape[1], n), Q) for Q, n in zip(bases, ranks, strict=True)
    )
    start = tuple(merge_batch("", x, (count, _CANDIDATES), 2) for x in draws)
    U = model.by_mode(model.without_signs(start, non_negative))
    data, core, bases = repeated((target.data, target.core, bases), _CANDIDATES)
    Q = model.by_mode(bases)
    small, W = ({m: adjoint(left[m]) @ U[m] for m in U} for left in (Q, U))
    for mode in model.free * _SIGNED_SWEEPS:
        gram = unfold(core, mode, order) @ adjoint(design_of(core, W, mode))
        match = Q[mode] @ (unfold(data, mode, order) @ adjoint(design_of(core, small, mode)))
        if mode in non_negative:
            U[mode] = non_negative_factor(U[mode], gram[:, None], match)
        else:
            U[mode] = adjoint(solve_gram(gram, adjoint(match)))
        small[mode], W[mode] = adjoint(Q[mode]) @ U[mode], adjoint(U[mode]) @ U[mode]
    # The residual's energy, but for that of the data, which all candidates share.
    cost = ops.vecdot(flatten(U[mode], 2), flatten(U[mode] @ gram - 2 * match, 2))
    return cheapest_of(tuple(U.values()), cost, _CANDIDATES)
