"""Random starts. Where a problem is small, a few candidates race as one batch, and the best starts.

Such a batch costs little more than one candidate. It also makes agreement among starts strong
evidence: three starts that end at a local minimum then take a dozen candidates that all missed.
"""

from functools import partial

import numpy as np

from ...backend import Array, ops, random_like
from ...tenalg import adjoint, flatten, map_chunks, repeated, solve_gram
from .gauss_newton import cheapest_of, descend_from, step_cost
from .model import Factors, Target, TuckerModel
from .sweep import evened, fading, non_negative_factor, sweep, sweep_cost

_CANDIDATES = 4
_SMALL = 1e7  # Operations of one candidate's step. Below this, the calls cost as much as the work.
_SWEEPS_IN_A_STEP = 4  # What its products with the data cost. Weights make a sweep as dear.
_FIRST_SWEEPS = 3  # Without weights. They bring the factors to the data's scale and span.
_FADING_SWEEPS = 20
_SIGNED_SWEEPS = 100  # On a compressed copy, where they are cheap.
_STEPS, _TOL = 30, 1e-4  # The race only has to show which candidate leads.


def is_small(model: TuckerModel, target: Target) -> bool:
    n_sweeps = _SWEEPS_IN_A_STEP if target.weights is None else 1
    return step_cost(model, target)[0] + n_sweeps * sweep_cost(model, target)[0] <= _SMALL


def drawn_start(model: TuckerModel, target: Target, draws: Factors) -> Factors:
    """Give random factors their known entries. A core's free entries keep their first values."""
    start = model.by_mode(model.with_pins(draws, target.pins))
    for (mode, known), values in zip(model.held.items(), target.pins, strict=False):
        start[mode] = values if known.is_core else start[mode]
    return tuple(start.values())


def led_in(model: TuckerModel, target: Target, start: Factors) -> Factors:
    """Lead a start to the data by sweeps, in which any missing entries fade from zeros."""
    start, shrinks = model.without_signs(start), [0.0] * _FIRST_SWEEPS
    if target.weights is not None:
        target, shrinks = model.reweighted(target, evened(target.weights)), fading(_FADING_SWEEPS)
    for shrink in shrinks:
        start = sweep(model, target, start, shrink=shrink)
    return start


def _race(model: TuckerModel, draws: Factors, target: Target) -> Factors:
    start, count = model.for_each_problem(draws, len(target.data)), len(draws[0])
    target = repeated(target, count)
    start = led_in(model, target, drawn_start(model, target, start))
    end = descend_from(model, target, start, _TOL, _STEPS).state.point
    return cheapest_of(end.factors, end.cost, count)


def race(model: TuckerModel, target: Target, rng: np.random.Generator) -> Factors:
    """Return the leader of some random candidates, which are the same for each problem."""
    count = _CANDIDATES if is_small(model, target) else 1
    draws, size = model.draw(rng, target.data, count), count * step_cost(model, target)[1]
    return map_chunks(partial(_race, model, draws), target, size)


def race_in_bases(
    model: TuckerModel, target: Target, bases: Factors, rng: np.random.Generator
) -> Factors:
    """Race candidates with a sign constraint, on data that are given in orthonormal ``bases``.

    Signs mean nothing in those bases, so the factors keep their full size, and only their products
    with the data are formed on the small copy.
    """
    shapes = [(Q.shape[1], model.layout.shape[m]) for m, Q in model.by_mode(bases).items()]
    draws = tuple(random_like(rng, (_CANDIDATES, *shape), target.data) for shape in shapes)
    U = model.by_mode(model.without_signs(model.for_each_problem(draws, len(target.data))))
    target, bases = repeated((target, bases), _CANDIDATES)
    Q, match_of = model.by_mode(bases), model.matches(target)
    small = model.by_mode(tuple(adjoint(Q[m]) @ U[m] for m in U), target.fixed)
    W: dict[int, Array] = {m: adjoint(U[m]) @ U[m] for m in U}
    for mode in list(model.free) * _SIGNED_SWEEPS:
        gram = model.layout.gram(target.core, target.fixed_gram, W, mode)
        match = Q[mode] @ match_of(small, mode)
        if mode in model.non_negative:
            U[mode] = non_negative_factor(U[mode], gram[:, None], match)
        else:
            U[mode] = adjoint(solve_gram(gram, adjoint(match)))
        small[mode], W[mode] = adjoint(Q[mode]) @ U[mode], adjoint(U[mode]) @ U[mode]
    # The residual's energy, but for that of the data, which all candidates share.
    cost = ops.vecdot(flatten(U[mode], 2), flatten(U[mode] @ gram - 2 * match, 2))
    return cheapest_of(tuple(U.values()), cost, _CANDIDATES)
