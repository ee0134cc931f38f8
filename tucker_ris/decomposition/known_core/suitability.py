"""Whether a model suits its data: it does unless another model explains clearly more.

The rivals are a free core, and the fit with one more component. A free core that is as large as
the data cannot show a wrong known factor. There the fit with that factor set free is a rival too,
and the known factor must do better than a random one.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from ...backend import Array, generator, ops, random_like
from ...inference import f_limit
from ...tenalg import apply_where, flatten
from .._chance import beyond_chance
from .._stopping import StoppingRule
from .contractions import project, rank_one_terms
from .free_core import FreeCoreComparison, count_seen, rounding_share
from .model import Factors, Target, TuckerModel
from .refine import Refiner
from .sweep import sweep

# A larger model's gain matters from this share of the data's energy, or of the residual's. Measured
# data always hold a little more than any model, and with many samples that is beyond chance.
_GAIN_OF_DATA, _GAIN_OF_RESIDUAL = 0.01, 0.5
_POWER_SWEEPS = 4  # For one more component. One that matters stands well above the others.
_RELEASED_SWEEPS = 4  # With the known factors set free. A wrong one gives way in the first.
_RELEASED_OVERFIT = 2  # Beside its own unknowns, a factor that is set free lets the others move.
_FAR_BEYOND_CHANCE = 4  # A fit that explains this many times what chance does needs no such rival.
_RANDOM_FIT = StoppingRule(30, 1e-3)
# A known factor with its rows in the wrong order keeps a few columns, such as the constant one.
# So it must leave this many times less than a random factor does.
_BETTER_THAN_RANDOM = 1.3
_FALSE_SUPPORT = 1e-3  # The chance that it does better by luck.


class Suitability(NamedTuple):
    leaves_noise: Array  # Whether no larger model gains more than chance allows.
    suits: Array  # Whether none gains enough to matter.


def _next_component(residual: Array, weights: Array | None) -> Array:
    """Return the energy that a term of rank one takes from a weighted residual."""
    order, rng = residual.ndim - 1, generator(0, "next component")
    start = [random_like(rng, (1, n, 1), residual) for n in residual.shape[1:]]
    vectors, gains = rank_one_terms(flatten(residual, order)[:, None], start, _POWER_SWEEPS)
    if weights is None:
        return gains[:, 0]
    squares = {mode: ops.cast(ops.abs2(x), x.dtype) for mode, x in enumerate(vectors)}
    share_seen = project(weights, squares).real.reshape(-1)  # Of the term's energy.
    return gains[:, 0] / (share_seen + ops.tiny(gains))


def _gain_if_released(
    model: TuckerModel, target: Target, factors: Factors, left: Array, spare: Array
) -> Array:
    """Return the share that free factors in place of the known ones gain, if beyond chance."""
    n_released = sum(U.shape[1] * U.shape[2] for U in target.fixed)
    released = replace(model, free=list(range(model.order)))
    problem = released.target(target.data, target.core, (), target.weights, target.pins)
    U = model.by_mode(factors, target.fixed)
    fit = tuple(U[mode] for mode in released.free)
    for _ in range(_RELEASED_SWEEPS):
        fit = sweep(released, problem, fit, [*model.fixed, *model.free])
    rest = released.evaluate(problem, fit).cost / target.energy
    unknowns, is_complex = [_RELEASED_OVERFIT * n_released], ops.is_complex(target.data)
    count = spare - n_released + unknowns[0]
    is_real = (spare >= n_released + 1) & beyond_chance(
        left - rest, rest, count, unknowns, is_complex
    )
    return ops.where_finite(left - rest) * is_real


def _beats_random_factors(
    model: TuckerModel, target: Target, factors: Factors, left: Array, spare: Array
) -> Array:
    """Whether the known factors leave clearly less than random ones do."""
    rng, count = generator(0, "random known factors"), len(target.data)
    draws = tuple(random_like(rng, (1, *U.shape[1:]), U) for U in target.fixed)
    fixed = model.for_each_problem(draws, count)
    problem = model.target(target.data, target.core, fixed, target.weights, target.pins)
    theirs = Refiner(model, problem, _RANDOM_FIT)(problem, factors).errors[:, -1] ** 2
    samples = spare if ops.is_complex(target.data) else spare / 2
    limit = ops.at_least(f_limit(samples, samples, _FALSE_SUPPORT), _BETTER_THAN_RANDOM)
    return theirs > limit * left


def _doubts_known_factors(
    model: TuckerModel, target: Target, factors: Factors, left: Array, matters: Array
) -> Array:
    data, unknowns = target.data, model.unknowns(target.data)
    count = count_seen(data, target.weights)
    spare, is_complex = count - sum(unknowns), ops.is_complex(data)
    is_clear = beyond_chance((1 - left) / _FAR_BEYOND_CHANCE, left, count, unknowns, is_complex)
    operands = target, factors, left, spare
    supported = apply_where(
        ~is_clear, lambda *x: _beats_random_factors(model, *x), *operands, otherwise=is_clear
    )
    n_released = sum(U.shape[1] * U.shape[2] for U in target.fixed)
    if math.prod(data.shape[1:]) <= sum(unknowns) + n_released:
        return ~supported
    gain = _gain_if_released(model, *operands)
    return ~supported | ((gain > matters) & (gain > rounding_share(gain)))


def suitability(
    model: TuckerModel,
    has_yardstick: bool,
    target: Target,
    factors: Factors,
    free_left: Array,
    versus_free_core: FreeCoreComparison,
) -> Suitability:
    """Judge a fit's model. A free core leaves the share ``free_left`` of the data's energy."""
    data, weights, point = target.data, target.weights, model.evaluate(target, factors)
    left = point.cost / target.energy
    term = _next_component(ops.where_finite(point.residual), weights) / target.energy
    term = ops.at_most(term, left)
    rows, spare = data.shape[1:], count_seen(data, weights) - sum(model.unknowns(data))
    testable = (spare > sum(rows)) & (term > rounding_share(term))
    lacks_term = testable & beyond_chance(term, left - term, spare, rows, ops.is_complex(data))
    matters = ops.at_most(_GAIN_OF_RESIDUAL * left, _GAIN_OF_DATA)
    lacks_core = versus_free_core.worse & (left - free_left > matters)
    suits = ~lacks_core & ~(lacks_term & (term > matters))
    if model.fixed and not has_yardstick:
        suits = suits & ~_doubts_known_factors(model, target, factors, left, matters)
    return Suitability(versus_free_core.as_good & ~lacks_term, suits)
