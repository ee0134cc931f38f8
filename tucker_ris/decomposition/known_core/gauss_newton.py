"""Damped Gauss-Newton steps on all free factors of a Tucker model at once.

They serve the compressed copy and the full tensor, with any weights and constraints.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import (
    Descent,
    Run,
    Trial,
    adjoint,
    descend,
    expand,
    flatten,
    map_chunks,
    promised_drop,
    squared_norm,
    start_descent,
    take,
)
from .model import Evaluation, Factors, NormalBlocks, Target, TuckerModel, assembled, weight_range
from .sweep import sweep
from .vandermonde import nearby_vandermonde, tangents

_FAR_DAMPING = 0.1  # For a start that may be far from any optimum.
_PATIENCE = 1000  # A start gives up if it would need so many steps to catch up with an earlier one.


def _eliminated(sizes: Sequence[int], curved: Sequence[int]) -> int | None:
    """Return the factor with the most unknowns, of those whose rows are free of each other."""
    return max(
        (n for n in range(len(sizes)) if n not in curved), key=sizes.__getitem__, default=None
    )


def _curved(model: TuckerModel) -> list[int]:
    """Return the numbers of the Vandermonde factors among the free ones."""
    return [model.free.index(mode) for mode in model.vandermonde]


def step_cost(model: TuckerModel, target: Target) -> tuple[float, int]:
    """Return the operations that solving one problem's step takes, and its bytes."""
    shapes, data = model.shapes(target.data), target.data
    sizes = [math.prod(shape) for shape in shapes]
    largest = _eliminated(sizes, _curved(model))
    first = 0 if largest is None else sizes[largest]
    rest, rank = sum(sizes) - first, max(rank for _, rank in shapes)
    copies = 4 + (0 if target.weights is None else 2 * rank)
    entries = 5 * (first + rest) * rest + copies * math.prod(data.shape[1:])
    return 2.0 * first * rest**2 + rest**3, data.dtype.itemsize * entries


def _solve_along(matrix: Array, slope: Array, blocks: Sequence[Array | int]) -> Array:
    """Solve for a real combination of given changes. A number stands for so many free entries."""
    parts = [
        tl.concatenate([ops.eye(x, matrix), 1j * ops.eye(x, matrix)], axis=1)
        if isinstance(x, int)
        else x
        for x in blocks
    ]
    basis = ops.zeros((*matrix.shape[:2], sum(x.shape[-1] for x in parts)), matrix)
    row = column = 0
    for x in parts:
        basis[:, row : row + x.shape[-2], column : column + x.shape[-1]] = x
        row, column = row + x.shape[-2], column + x.shape[-1]
    shares = ops.solve((adjoint(basis) @ matrix @ basis).real, (adjoint(basis) @ slope).real)
    return basis @ ops.cast(shares, basis.dtype)


def solve_damped(
    curvature: NormalBlocks,
    ridges: Sequence[Array],
    slopes: Sequence[Array],
    allowed: Mapping[int, Array],
) -> Factors:
    """Solve ``(J^H J + ridge) step = slope``, for ridges (B, R) and slopes (B, rows, R, count).

    The rows of one factor do not couple with each other. So the largest factor is eliminated row
    by row, and only the others' equations are solved as one matrix: the Schur complement.
    The factors in ``allowed`` move only by real combinations of the changes given there.
    """
    B, rows, count = len(slopes[0]), [x.shape[1] for x in slopes], slopes[0].shape[-1]
    sizes = [math.prod(x.shape[1:3]) for x in slopes]
    own = [
        block + ridge[:, None, :, None] * ops.eye(ridge.shape[1], block)
        for block, ridge in zip(curvature.own, ridges, strict=True)
    ]
    first, cross, steps = _eliminated(sizes, list(allowed)), curvature.cross, {}
    rest = [n for n in range(len(own)) if n != first]
    if first is not None:
        inverse = ops.inv(own[first])
        steps[first] = inverse @ slopes[first]
    if not rest:
        return tuple(steps.values())
    matrix = assembled(NormalBlocks(own, cross), rows, rest)
    slope = tl.concatenate([slopes[n].reshape(B, -1, count) for n in rest], axis=1)
    if first is not None:
        coupling = tl.concatenate(
            [cross[first, n] if first < n else adjoint(cross[n, first]) for n in rest], axis=2
        )
        by_row = coupling.reshape(*slopes[first].shape[:3], -1)
        response, back = (inverse @ by_row).reshape(coupling.shape), adjoint(coupling)
        matrix, slope = matrix - back @ response, slope - back @ steps[first].reshape(B, -1, count)
    if allowed:
        others = _solve_along(matrix, slope, [allowed.get(n, sizes[n]) for n in rest])
    else:
        others = ops.solve(matrix, slope)
    if first is not None:
        steps[first] = steps[first] - (response @ others).reshape(slopes[first].shape)
    for n in rest:
        steps[n], others = others[:, : sizes[n]].reshape(slopes[n].shape), others[:, sizes[n] :]
    return tuple(steps[n] for n in range(len(own)))


def _without_held(curvature: NormalBlocks, movable: Sequence[Array]) -> NormalBlocks:
    """Cut the unknowns that may not move out of the equations. Only their ridge stays."""
    own = [
        block * (x[..., :, None] & x[..., None, :])
        for block, x in zip(curvature.own, movable, strict=True)
    ]
    cross = {
        (n, m): block * (flatten(movable[n], 2)[:, :, None] & flatten(movable[m], 2)[:, None])
        for (n, m), block in curvature.cross.items()
    }
    return NormalBlocks(own, cross)


def constrained_steps(
    model: TuckerModel,
    factors: Factors,
    curvature: NormalBlocks,
    ridges: Sequence[Array],
    slopes: Sequence[Array],
    at_bound: Mapping[int, Array],
) -> Factors:
    """As :func:`solve_damped`, but keep known entries, those ``at_bound`` and Vandermonde forms."""
    if model.held or at_bound:
        movable = []
        for mode, U in model.by_mode(factors).items():
            held = at_bound[mode] if mode in at_bound else ops.zeros(U.shape, U, "bool")
            movable.append(~(held | model.held[mode].mask if mode in model.held else held))
        curvature = _without_held(curvature, movable)
        slopes = [slope * x[..., None] for slope, x in zip(slopes, movable, strict=True)]
    allowed = {n: tangents(factors[n]) for n in _curved(model)}
    return solve_damped(curvature, ridges, slopes, allowed)


def _mean_curvatures(curvature: NormalBlocks) -> list[Array]:
    """Return for each factor the mean of its diagonal, as (B, R). Ridges are shares of these."""
    means = []
    for block in curvature.own:
        columns = ops.diagonal(block).real.mean(1)
        means.append(ops.broadcast_to(columns.mean(1)[:, None] + ops.tiny(block), columns.shape))
    return means


def _moved(model: TuckerModel, target: Target, start: Factors, steps: Factors) -> Evaluation:
    """Take a step. The largest factor is then fitted exactly, which follows a curved valley."""
    factors = []
    for mode, U, step in zip(model.free, start, steps, strict=True):
        moved = U + ops.where_finite(step)
        moved = nearby_vandermonde(moved) if mode in model.vandermonde else moved
        factors.append(ops.at_least(moved, 0.0) if mode in model.non_negative else moved)
    largest = _eliminated([math.prod(U.shape[1:]) for U in start], _curved(model))
    modes = [] if largest is None else [model.free[largest]]
    return model.evaluate(target, sweep(model, target, tuple(factors), modes))


def try_step(
    model: TuckerModel, tol: float, target: Target, point: Evaluation, damping: Array
) -> Trial[Evaluation]:
    """Solve for one step. An entry at zero that would become negative stays where it is."""
    factors = point.factors
    slopes, curvature = (
        model.slopes(target, factors, point.residual),
        model.curvature(target, factors),
    )
    ridges = [damping[:, None] * mean for mean in _mean_curvatures(curvature)]
    at_bound = {
        mode: (U <= 0) & (slope <= 0)
        for mode, U, slope in zip(model.free, factors, slopes, strict=True)
        if mode in model.non_negative
    }
    columns = [x[..., None] for x in slopes]
    steps = tuple(
        x[..., 0] for x in constrained_steps(model, factors, curvature, ridges, columns, at_bound)
    )
    promised = ops.zeros_like(point.cost)
    for step, slope, ridge in zip(steps, slopes, ridges, strict=True):
        promised = promised + promised_drop(step, slope, ridge[:, None]).sum(1)
    trial = _moved(model, target, factors, steps)
    least_gain = tol * point.cost + target.floor
    if target.best_cost is not None:
        least_gain = least_gain + ops.at_least(point.cost - target.best_cost, 0.0) / _PATIENCE
    undamped = promised
    if target.weights is not None:  # The heaviest entries set the ridge, which stifles the others.
        undamped = promised * (1 + damping * (weight_range(target.weights) - 1))
    # Cutting a step off at zero can cost more than the step promised.
    negligible = (undamped <= least_gain) & (trial.cost <= point.cost + least_gain)
    return Trial(trial, promised, negligible)


def descend_from(
    model: TuckerModel,
    target: Target,
    start: Factors,
    tol: float,
    n_iter_max: int,
    *,
    damping: float = _FAR_DAMPING,
    observe: Callable[[Descent[Evaluation]], bool] | None = None,
) -> Run[Descent[Evaluation]]:
    """Step until one promises less than the share ``tol`` of the residual, plus the floor."""
    step, size = partial(try_step, model, tol), step_cost(model, target)[1]

    def in_chunks(target: Target, point: Evaluation, damping: Array) -> Trial[Evaluation]:
        return map_chunks(lambda part: step(*part), (target, point, damping), size)

    state = start_descent(model.evaluate(target, start), damping)
    with ops.quiet():  # A step that fails has a cost that is not finite, and is refused.
        return descend(in_chunks, target, state, n_iter_max=n_iter_max, observe=observe)


def in_scale(model: TuckerModel, target: Target, start: Factors) -> Factors:
    """Scale a start's first factor, so that its tensor has the energy of the data."""
    own = squared_norm(model.tensor(target, start), model.order) + ops.tiny(target.data)
    return (start[0] * expand((target.energy / own) ** 0.5, 2), *start[1:])


def cheapest_of(factors: Factors, cost: Array, count: int) -> Factors:
    """Keep the cheapest of each run of so many candidates."""
    cost = tl.where(ops.isfinite(cost), cost, math.inf).reshape(-1, count)
    return take(factors, count * ops.arange(len(cost), cost) + tl.argmax(-cost, 1))
