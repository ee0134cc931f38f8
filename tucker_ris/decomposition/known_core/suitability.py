"""Whether a model suits its data: it does unless a larger model explains clearly more.

The two larger models are a free core, and the fit with one more component.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ...backend import Array, generator, ops, random_like
from ...tenalg import expand, squared_norm, unfold
from .._chance import beyond_chance
from .free_core import FreeCoreComparison, count_seen, rounding_share
from .gauss_newton import Target, evaluate
from .model import Factors, TuckerModel, project

# A larger model's gain matters from this share of the data's energy, or of the residual's. Measured
# data always hold a little more than any model, and with many samples that is beyond chance.
_GAIN_OF_DATA, _GAIN_OF_RESIDUAL = 0.01, 0.5
_POWER_SWEEPS = 4  # For one more component. One that matters stands well above the others.


class Suitability(NamedTuple):
    leaves_noise: Array  # Whether neither larger model gains more than chance allows.
    suits: Array  # Whether neither gains enough to matter.


def _next_component(residual: Array, weights: Array | None) -> Array:
    """Return the energy that a term of rank one takes from a residual, by the power method."""
    order, rng = residual.ndim - 1, generator(0, "next component")
    vectors = {m: random_like(rng, (1, n, 1), residual) for m, n in enumerate(residual.shape[1:])}
    for mode in list(vectors) * _POWER_SWEEPS:
        along = unfold(project(residual, vectors, mode), mode, order)
        gain = squared_norm(along, 2)
        vectors[mode] = along / expand(gain**0.5 + ops.tiny(gain), 2)
    if weights is None:
        return gain
    squares = {mode: ops.cast(ops.abs2(x), x.dtype) for mode, x in vectors.items()}
    share_seen = project(weights, squares).real.reshape(-1)  # Of the term's energy.
    return gain / (share_seen + ops.tiny(gain))


def suitability(
    model: TuckerModel,
    target: Target,
    factors: Factors,
    unknowns: Sequence[int],
    free_left: Array,
    versus_free_core: FreeCoreComparison,
) -> Suitability:
    """Judge a fit's model. A free core leaves the share ``free_left`` of the data's energy."""
    data, weights, point = target.data, target.weights, evaluate(model, target, factors)
    energy = squared_norm(data, model.order) + ops.tiny(data)
    left = point.cost / energy
    term = ops.at_most(_next_component(ops.where_finite(point.residual), weights) / energy, left)
    rows, spare = data.shape[1:], count_seen(data, weights) - sum(unknowns)
    testable = (spare > sum(rows)) & (term > rounding_share(term))
    lacks_term = testable & beyond_chance(term, left - term, spare, rows, ops.is_complex(data))
    matters = ops.at_most(_GAIN_OF_RESIDUAL * left, _GAIN_OF_DATA)
    lacks_core = versus_free_core.worse & (left - free_left > matters)
    suits = ~lacks_core & ~(lacks_term & (term > matters))
    return Suitability(versus_free_core.as_good & ~lacks_term, suits)
