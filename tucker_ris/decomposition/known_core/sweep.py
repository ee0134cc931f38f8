"""One sweep of alternating least squares for a known core, with a mask or a sign constraint."""

import math
from collections.abc import Collection, Mapping, Sequence

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, expand, flatten, pinv, solve_gram, squared_norm, unfold
from .model import Factors, design_of, expanded, row_grams

_PASSES = 5  # Over a non-negative factor's columns. They are cheap beside the sweep's products.
# What a sweep costs for each entry and column, in operations of a large matrix product. It is so
# much because a sweep mostly waits for memory.
_WORK = 16


def sweep_operations(shapes: Sequence[tuple[int, int]], data: Array) -> float:
    """Return the cost of one problem's sweep over free factors of these shapes."""
    return float(_WORK * math.prod(data.shape[1:]) * sum(rank for _, rank in shapes))


def non_negative_factor(U: Array, gram: Array, match: Array) -> Array:
    """Improve a factor column by column, each by its best value that is not negative (HALS)."""
    U, identity = ops.at_least(U, 0.0), ops.eye(U.shape[2], U)
    along = flatten(U * match, 2).sum(-1)
    power = flatten(U * (gram @ U[..., None])[..., 0], 2).sum(-1)
    U = U * expand(tl.where(along > 0, along / (power + ops.tiny(U)), 1.0), 2)  # Its best scale.
    for r in list(range(U.shape[2])) * _PASSES:
        step = (match[..., r] - (U * gram[..., r]).sum(-1)) / (gram[..., r, r] + ops.tiny(U))
        U = U + ops.at_least(step, -U[..., r])[..., None] * identity[r]
    return U


def best_factor(
    data: Array,
    core: Array,
    weights: Array | None,
    factors: Mapping[int, Array],
    mode: int,
    non_negative: bool,
    shrink: float = 0.0,
) -> Array:
    """Fit one factor, given the others. Missing entries count as zeros, weighted by ``shrink``."""
    order = data.ndim - 1
    design, target = design_of(core, factors, mode), unfold(data, mode, order)
    if weights is None and not non_negative:
        return target @ pinv(design)
    gram, match = (design.conj() @ design.swapaxes(1, 2))[:, None], target @ adjoint(design)
    if weights is not None:  # Each row has its own normal equations.
        gram = shrink * gram + (1 - shrink) * row_grams(design, unfold(weights, mode, order))
    if non_negative:
        return non_negative_factor(factors[mode], gram, match)
    rank = match.shape[2]
    return solve_gram(gram.reshape(-1, rank, rank), match.reshape(-1, rank, 1)).reshape(match.shape)


def sweep(
    free: Sequence[int],
    non_negative: Collection[int],
    data: Array,
    known: tuple[Array, Array | None],
    factors: Factors,
    shrink: float = 0.0,
) -> tuple[Factors, Array]:
    """Update each free factor, and return the squared error too.

    ``known`` is the core times the fixed factors, and the weights of a mask.
    """
    (core, weights), order = known, data.ndim - 1
    U = dict(zip(free, factors, strict=True))
    for mode in free:
        U[mode] = best_factor(data, core, weights, U, mode, mode in non_negative, shrink)
    fitted = expanded(core, U)
    residual = data - (fitted if weights is None else fitted * weights)
    return tuple(U.values()), squared_norm(residual, order)


def fading(count: int) -> list[float]:
    """Return ``shrink`` for so many sweeps, from one down to nearly zero.

    Where few entries are seen, exact least squares from a poor start sends the others to infinity.
    Counting them as zeros holds them back until the fit has found the data.
    """
    return [(1 - number / count) ** 3 for number in range(count)]
