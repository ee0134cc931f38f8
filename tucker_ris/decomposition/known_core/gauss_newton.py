"""Damped Gauss-Newton steps on all free factors of a Tucker model at once.

They serve the compressed copy and the full tensor, with or without a mask and a sign constraint.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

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
from .model import Factors, NormalBlocks, TuckerModel, assembled
from .sweep import best_factor

_FAR_DAMPING = 0.1  # For a start that may be far from any optimum.
_PATIENCE = 1000  # A start gives up if it would need so many steps to catch up with an earlier one.


class Target(NamedTuple):
    """What is fitted, with one batch axis."""

    data: Array  # Zero where it was not seen.
    core: Array
    weights: Array | None  # One where an entry was seen, else zero.
    floor: Array  # (B,) a gain in energy that is too small to be worth a step.
    best_cost: Array | None = None  # (B,) that of an earlier start, if there was one.


class DampedIterate(NamedTuple):
    factors: Factors
    residual: Array
    cost: Array  # The residual's energy.


def evaluate(model: TuckerModel, target: Target, factors: Factors) -> DampedIterate:
    # In place: on a large tensor, new memory costs more than the arithmetic.
    residual = model.tensor(target.core, (-factors[0], *factors[1:]))
    if target.weights is not None:
        residual *= target.weights
    residual += target.data
    return DampedIterate(factors, residual, squared_norm(residual, model.order))


def _largest(factors: Sequence[Array]) -> int:
    """Return which factor has the most unknowns."""
    return max(range(len(factors)), key=lambda n: math.prod(factors[n].shape[1:3]))


def _unknowns(shapes: Sequence[Sequence[int]]) -> tuple[int, int]:
    """Return the unknowns of the largest factor, and those of all others."""
    sizes = [math.prod(shape) for shape in shapes]
    return max(sizes), sum(sizes) - max(sizes)


def step_operations(shapes: Sequence[Sequence[int]]) -> float:
    """Return the arithmetic that solving a step's equations takes, for factors of these shapes."""
    first, rest = _unknowns(shapes)
    return 2.0 * first * rest**2 + rest**3


def step_bytes(shapes: Sequence[Sequence[int]], data: Array, masked: bool) -> int:
    """Return the working memory of one problem's step."""
    (first, rest), entries = _unknowns(shapes), math.prod(data.shape[1:])
    copies = 4 + (2 * max(rank for _, rank in shapes) if masked else 0)
    return int(data.dtype.itemsize * (5 * (first + rest) * rest + copies * entries))


def solve_damped(
    curvature: NormalBlocks, ridges: Sequence[Array], slopes: Sequence[Array]
) -> Factors:
    """Solve ``(J^H J + ridge) step = slope``, for ridges (B, R) and slopes (B, rows, R, count).

    The rows of one factor do not couple with each other. So the largest factor is eliminated row
    by row, and only the others' equations are solved as one matrix: the Schur complement.
    """
    B, rows, count = len(slopes[0]), [x.shape[1] for x in slopes], slopes[0].shape[-1]
    own = [
        block + ridge[:, None, :, None] * ops.eye(ridge.shape[1], block)
        for block, ridge in zip(curvature.own, ridges, strict=True)
    ]
    first = _largest(slopes)
    rest = [n for n in range(len(own)) if n != first]
    inverse = ops.inv(own[first])
    steps = {first: inverse @ slopes[first]}
    if rest:
        cross = curvature.cross
        coupling = tl.concatenate(
            [cross[first, n] if first < n else adjoint(cross[n, first]) for n in rest], axis=2
        )
        response = (inverse @ coupling.reshape(*slopes[first].shape[:3], -1)).reshape(
            coupling.shape
        )
        matrix = assembled(NormalBlocks(own, cross), rows, rest) - adjoint(coupling) @ response
        slope = tl.concatenate([slopes[n].reshape(B, -1, count) for n in rest], axis=1)
        others = ops.solve(matrix, slope - adjoint(coupling) @ steps[first].reshape(B, -1, count))
        steps[first] = steps[first] - (response @ others).reshape(slopes[first].shape)
        for n in rest:
            size = math.prod(slopes[n].shape[1:3])
            steps[n], others = others[:, :size].reshape(slopes[n].shape), others[:, size:]
    return tuple(steps[n] for n in range(len(own)))


def mean_curvatures(curvature: NormalBlocks) -> list[Array]:
    """Return for each factor the mean of its diagonal, as (B, R). Ridges are shares of these."""
    means = []
    for block in curvature.own:
        columns = ops.diagonal(block).real.mean(1)
        means.append(ops.broadcast_to(columns.mean(1)[:, None] + ops.tiny(block), columns.shape))
    return means


def _without_held(curvature: NormalBlocks, movable: Sequence[Array]) -> NormalBlocks:
    """Cut the unknowns that are held at zero out of the equations. Only their ridge stays."""
    own = [
        block * (x[..., :, None] & x[..., None, :])
        for block, x in zip(curvature.own, movable, strict=True)
    ]
    cross = {
        (n, m): block * (flatten(movable[n], 2)[:, :, None] & flatten(movable[m], 2)[:, None])
        for (n, m), block in curvature.cross.items()
    }
    return NormalBlocks(own, cross)


def _moved(
    model: TuckerModel,
    non_negative: Collection[int],
    target: Target,
    start: Factors,
    steps: Factors,
) -> DampedIterate:
    """Take a step. The largest factor is then fitted exactly, which follows a curved valley."""
    factors = {}
    for mode, U, step in zip(model.free, start, steps, strict=True):
        moved = ops.where_finite(U + step)
        factors[mode] = ops.at_least(moved, 0.0) if mode in non_negative else moved
    mode = model.free[_largest(steps)]
    known = target.data, target.core, target.weights
    factors[mode] = best_factor(*known, factors, mode, mode in non_negative)
    return evaluate(model, target, tuple(factors.values()))


def try_step(
    model: TuckerModel,
    non_negative: Collection[int],
    tol: float,
    target: Target,
    point: DampedIterate,
    damping: Array,
) -> Trial[DampedIterate]:
    """Solve for one step. An entry at zero that would become negative stays where it is."""
    core, weights = target.core, target.weights
    slopes = model.slopes(core, point.factors, point.residual)
    curvature = model.curvature(core, point.factors, weights)
    ridges = [damping[:, None] * mean for mean in mean_curvatures(curvature)]
    if non_negative:
        movable = [
            (U > 0) | (slope > 0) | (mode not in non_negative)
            for mode, U, slope in zip(model.free, point.factors, slopes, strict=True)
        ]
        curvature = _without_held(curvature, movable)
        slopes = tuple(slope * x for slope, x in zip(slopes, movable, strict=True))
    steps = [x[..., 0] for x in solve_damped(curvature, ridges, [x[..., None] for x in slopes])]
    promised = sum(
        promised_drop(step, slope, ridge[:, None]).sum(1)
        for step, slope, ridge in zip(steps, slopes, ridges, strict=True)
    )
    trial = _moved(model, non_negative, target, point.factors, tuple(steps))
    least_gain = tol * point.cost + target.floor
    if target.best_cost is not None:
        least_gain = least_gain + ops.at_least(point.cost - target.best_cost, 0.0) / _PATIENCE
    # Cutting a step off at zero can cost more than the step promised.
    negligible = (promised <= least_gain) & (trial.cost <= point.cost + least_gain)
    return Trial(trial, promised, negligible)


def rounding_floor(energy: Array) -> Array:
    """Return the residual energy that rounding alone leaves in data of this ``energy``."""
    return (10 * ops.eps(energy)) ** 2 * energy


def descend_from(
    model: TuckerModel,
    target: Target,
    start: Factors,
    tol: float,
    n_iter_max: int,
    *,
    damping: float = _FAR_DAMPING,
    non_negative: Collection[int] = (),
    observe: Callable[[Descent[DampedIterate]], bool] | None = None,
) -> Run[Descent[DampedIterate]]:
    """Step until one promises less than the share ``tol`` of the residual, plus the floor."""
    size = step_bytes([U.shape[1:] for U in start], target.data, target.weights is not None)
    step = partial(try_step, model, non_negative, tol)

    def in_chunks(target: Target, point: DampedIterate, damping: Array) -> Trial[DampedIterate]:
        return map_chunks(lambda part: step(*part), (target, point, damping), size)

    state = start_descent(evaluate(model, target, start), damping)
    with ops.quiet():  # A step that fails has a cost that is not finite, and is refused.
        return descend(in_chunks, target, state, n_iter_max=n_iter_max, observe=observe)


def in_scale(model: TuckerModel, target: Target, start: Factors) -> Factors:
    """Scale a start's first factor, so that its tensor has the energy of the data."""
    fitted = model.tensor(target.core, start)
    wanted, own = (squared_norm(x, model.order) + ops.tiny(x) for x in (target.data, fitted))
    return (start[0] * expand((wanted / own) ** 0.5, 2), *start[1:])


def cheapest_of(factors: Factors, cost: Array, count: int) -> Factors:
    """Keep the cheapest of each run of so many candidates."""
    cost = tl.where(ops.isfinite(cost), cost, math.inf).reshape(-1, count)
    return take(factors, count * ops.arange(len(cost), cost) + tl.argmax(-cost, 1))
