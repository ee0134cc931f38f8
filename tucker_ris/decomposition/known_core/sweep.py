"""One sweep of alternating least squares, from Gram matrices and MTTKRPs."""

import math
from collections.abc import Sequence

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, expand, flatten, least_damping, pinv, solve_gram, unfold
from .model import Factors, Target, TuckerModel
from .vandermonde import best_vandermonde

_PASSES = 5  # Over a non-negative factor's columns. They are cheap beside the sweep's products.
# What a weighted sweep costs for each entry and column, in operations of a large matrix product.
# It is so much because such a sweep mostly waits for memory.
_WEIGHTED_WORK = 16


def sweep_cost(model: TuckerModel, target: Target) -> tuple[float, int]:
    """Return the operations and the bytes that one problem's sweep takes."""
    shape, shapes = tuple(target.data.shape[1:]), model.shapes(target.data)
    operations, entries = model.layout.sweep_cost(shape)
    ranks = [rank for _, rank in shapes]
    if target.weights is None and not model.held:
        operations += sum(rank**3 for rank in ranks)
    else:  # Each row has its own equations.
        operations = _WEIGHTED_WORK * math.prod(shape) * sum(ranks)
        operations += sum(rows * rank**3 for rows, rank in shapes)
        entries += 4 * max(ranks) * max(math.prod(shape), *map(math.prod, shapes))
    return operations, entries * target.data.dtype.itemsize


def non_negative_factor(U: Array, gram: Array, match: Array, held: Array | None = None) -> Array:
    """Improve a factor column by column, each by its best value that is not negative (HALS)."""
    U, identity = ops.at_least(U, 0.0), ops.eye(U.shape[2], U)
    if held is None:  # Begin at its best scale.
        along = flatten(U * match, 2).sum(-1)
        power = flatten(U * (gram @ U[..., None])[..., 0], 2).sum(-1)
        U = U * expand(tl.where(along > 0, along / (power + ops.tiny(U)), 1.0), 2)
    for r in list(range(U.shape[2])) * _PASSES:
        step = (match[..., r] - (U * gram[..., r]).sum(-1)) / (gram[..., r, r] + ops.tiny(U))
        step = step if held is None else step * ~held[:, r]
        U = U + ops.at_least(step, -U[..., r])[..., None] * identity[r]
    return U


def _of_least_norm(gram: Array, match: Array) -> Array:
    B, n_systems, rank, _ = gram.shape
    rhs = match.reshape(B * n_systems, -1, rank).swapaxes(1, 2)
    return solve_gram(gram.reshape(-1, rank, rank), rhs).swapaxes(1, 2).reshape(match.shape)


def _best_change(U: Array, gram: Array, match: Array, held: Array | None) -> Array:
    """Solve a factor's normal equations for its change, with a ridge near rounding error.

    That leaves their solution as it is. It also needs no test for singular equations, for which
    the host would wait.
    """
    B, n_systems, rank, _ = gram.shape
    by_system = B, n_systems if held is None else U.shape[1], -1, rank
    slope = match.reshape(by_system).swapaxes(2, 3) - gram @ U.reshape(by_system).swapaxes(2, 3)
    ridge = least_damping(U) * ops.diagonal(gram).real + ops.tiny(U)
    if held is not None:
        gram, slope = gram * ~(held[:, :, None] | held[:, None]), slope * ~held[..., None]
    return ops.solve(with_ridge(gram, ridge), slope).swapaxes(2, 3).reshape(U.shape)


def with_ridge(gram: Array, ridge: Array) -> Array:
    """Add to the diagonals of square matrices."""
    entries = ops.released(flatten(gram, 2))
    entries[..., :: gram.shape[-1] + 1] += ridge
    return entries.reshape(gram.shape)


def sweep(
    model: TuckerModel,
    target: Target,
    factors: Factors,
    modes: Sequence[int] | None = None,
    *,
    shrink: float = 0.0,
    least_norm: bool = False,
    relaxation: Array | None = None,
) -> Factors:
    """Fit each free factor in turn, or those of some ``modes``, given the others.

    Factors with known entries come last, so that another one has taken up the data's scale.
    ``shrink`` fills the weights up towards one, with entries of zero. With ``least_norm``,
    singular equations give what a pseudo-inverse does. ``relaxation`` (B, 1, 1) lengthens each
    least-squares change; below two, that still lowers the cost.
    """
    layout, core, weights = model.layout, target.core, target.weights
    U = model.by_mode(factors, target.fixed)
    if len(factors) == 1 and weights is None and not (model.structured or model.non_negative):
        # No iteration follows that could mend the squared condition number of a Gram matrix.
        (mode,) = model.free
        design = unfold(layout.design(core, U, mode), mode, model.order)
        return (unfold(target.data, mode, model.order) @ pinv(design),)
    match_of = model.matches(target)
    row_grams = None if weights is None else layout.row_grams(core, weights)
    for mode in sorted(model.free, key=model.held.__contains__) if modes is None else modes:
        if row_grams is None or shrink:
            W = {m: adjoint(U[m]) @ U[m] for m in model.free if m != mode}
            gram = layout.gram(core, target.fixed_gram, W, mode)[:, None]
        if row_grams is not None:
            by_row = row_grams(U, mode)
            gram = shrink * gram + (1 - shrink) * by_row if shrink else by_row
        match, held = match_of(U, mode), model.held[mode].mask if mode in model.held else None
        if mode in model.vandermonde:
            U[mode] = best_vandermonde(U[mode], gram, match)
        elif mode in model.non_negative:
            U[mode] = non_negative_factor(U[mode], gram, match, held)
        elif least_norm and held is None:
            U[mode] = _of_least_norm(gram, match)
        else:
            change = _best_change(U[mode], gram, match, held)
            U[mode] = U[mode] + (change if relaxation is None else relaxation * change)
    return tuple(U[mode] for mode in model.free)


def fading(count: int) -> list[float]:
    """Return ``shrink`` for so many sweeps, from one down to nearly zero.

    Where few entries are seen, exact least squares from a poor start sends the others to infinity.
    Counting them as zeros holds them back until the fit has found the data.
    """
    return [(1 - number / count) ** 3 for number in range(count)]


def evened(weights: Array) -> Array:
    """Cap weights at their geometric mean, which becomes one. A mask stays as it is.

    A few entries of great weight would otherwise act on a start as if no others were seen.
    """
    order, real = weights.ndim - 1, weights.real
    seen = flatten(real > 0, order)
    logarithms = tl.log(ops.at_least(flatten(real, order), ops.eps(real) ** 2)) * seen
    mean = tl.exp(logarithms.sum(-1) / ops.at_least(seen.sum(-1), 1))
    return ops.cast(ops.at_most(real / expand(mean, order), 1.0), weights.dtype)
