"""Fitting a cascade by a few fronts, and joining those that the surface cannot resolve.

The data are (B, N, r) columns of unit total energy. Each front has a free gain in each column, so
the gains drop out, and Gauss-Newton steps move only the geometries (variable projection).
"""

import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..backend import Array, ops
from ..one_way import FrontSpace
from ..tenalg import (
    Trial,
    adjoint,
    choose,
    descend,
    promised_drop,
    squared_norm,
    start_descent,
)
from ._detection import log_chance, log_limit

# A weaker path cannot be told from the way in which a stronger one departs from a front.
WEAKEST_SHARE = 1e-3
_PLANE, _CURVED = 2, 4  # How many of its parameters such a front uses.
_STEPS = 25  # A start within the main lobe takes about five.
_TOLERANCE = 1e-5  # Of the cost. A smaller drop moves a front by far less than its own error.
_RIDGE = 1e-9  # Of a front's energy. It keeps two fronts that coincide from a singular system.
_DIMENSIONS_OF_A_FRONT = 3  # Complex ones: its gain, and its four real parameters.
_FEWEST_SOUGHT = 3  # Paths, even if fewer are asked for: one that is left out pulls at the others.
_ELEMENTS_FOR_A_FRONT = 5  # More fronts would leave too little to judge them by.


class FittedFronts(NamedTuple):
    geometry: Array  # (B, P, 4)
    gains: Array  # (B, P, r)
    residual: Array  # (B, N, r)
    cost: Array


class ResolvedPaths(NamedTuple):
    """Strongest first. An entry that is no path has a share of zero."""

    geometry: Array  # (B, P, 4)
    share: Array  # (B, P) of the cascade's energy


def gains_of(fronts: Array, columns: Array) -> Array:
    """Return the least-squares (B, P, n) gains of (B, P, N) fronts in (B, N, n) columns."""
    inner = fronts.conj() @ fronts.swapaxes(1, 2)
    ridge = _RIDGE * fronts.shape[2] * ops.eye(fronts.shape[1], inner)
    return ops.solve(inner + ridge, fronts.conj() @ columns)


def _evaluate(space: FrontSpace, columns: Array, geometry: Array) -> FittedFronts:
    fronts = space.elements(geometry)
    gains = gains_of(fronts, columns)
    residual = columns - fronts.swapaxes(1, 2) @ gains
    return FittedFronts(geometry, gains, residual, squared_norm(residual, 2))


def _try_step(
    space: FrontSpace, n: int, columns: Array, point: FittedFronts, damping: Array
) -> Trial[FittedFronts]:
    (B, P, _), fronts = point.geometry.shape, space.elements(point.geometry)
    changes = (1j * fronts[:, :, None] * space.powers[:n]).reshape(B, P * n, -1).swapaxes(1, 2)
    # The gains follow a change, and take up its part that lies along the fronts.
    changes = changes - fronts.swapaxes(1, 2) @ gains_of(fronts, changes)
    gains = point.gains[:, ops.arange(P * n, columns) // n]
    curvature = ((adjoint(changes) @ changes) * (gains.conj() @ gains.swapaxes(1, 2))).real
    slope = ops.vecdot(gains, adjoint(changes) @ point.residual).real
    diagonal = ops.diagonal(curvature)
    ridge = damping[:, None] * diagonal + _RIDGE * diagonal.mean(-1)[:, None] + ops.tiny(slope)
    step = ops.solve(curvature + ridge[..., None] * ops.eye(P * n, ridge), slope[..., None])[..., 0]
    promised = promised_drop(step, slope, ridge)
    geometry = tl.copy(point.geometry)
    geometry[..., :n] = geometry[..., :n] + step.reshape(B, P, n)
    trial = _evaluate(space, columns, geometry)
    return Trial(trial, promised, promised < _TOLERANCE * point.cost + ops.eps(promised))


def _refine(space: FrontSpace, columns: Array, geometry: Array, n_free: int) -> FittedFronts:
    """Move the first ``n_free`` parameters of each front."""
    start = start_descent(_evaluate(space, columns, geometry))
    try_step = partial(_try_step, space, n_free)
    return descend(try_step, columns, start, n_iter_max=_STEPS).state.point


def _with_one_more(
    space: FrontSpace, columns: Array, fit: FittedFronts, n_free: int
) -> FittedFronts:
    """Add the grid's front that best matches the residual, and refine all."""

    def score(front: Array) -> Array:
        return ops.energy(space.angles.analyze(front[None], fit.residual))

    fronts = space.angles.front(space.ladder)
    if n_free == _PLANE:
        middle = score(fronts[len(fronts) // 2])
        new = space.best_cells([middle], 1) * (ops.arange(_CURVED, middle) < _PLANE)
    else:
        new = space.best_cells(map(score, fronts), 1)
    return _refine(space, columns, tl.concatenate([fit.geometry, new], axis=1), n_free)


def _pursue(
    space: FrontSpace, columns: Array, count: int, false_alarm: float
) -> tuple[Array, Array]:
    """Return the geometries and gains of the fronts up to the last one that stands out.

    The search goes on past one that does not, since several equal paths hide each other. A later
    front must then make up for the evidence that those before it lacked.
    """
    B, N, r = columns.shape
    geometry, gains = (
        ops.zeros((B, count, _CURVED), columns.real),
        ops.zeros((B, count, r), columns),
    )
    fit = FittedFronts(geometry[:, :0], gains[:, :0], columns, squared_norm(columns, 2))
    planes, lacking = fit, ops.zeros_like(fit.cost)
    for n_old in range(count):
        energies = ops.at_least(ops.eigvalsh(adjoint(fit.residual) @ fit.residual), 0.0)
        before, fit = fit.cost, _with_one_more(space, columns, fit, _CURVED)
        # One front can bend to span two plane waves, and stay so. Plane ones are a second start.
        planes = _with_one_more(space, columns, planes, _PLANE)
        bent = _refine(space, columns, planes.geometry, _CURVED)
        fit = choose(bent.cost < fit.cost, bent, fit)
        found, n = before - fit.cost, n_old + 1
        chance = log_chance(energies, found, N - _DIMENSIONS_OF_A_FRONT * n_old)
        lacking = lacking + chance - log_limit(false_alarm, space.size, space.n_geometry, n)
        stands_out = ((lacking < 0) & (found > WEAKEST_SHARE))[:, None, None]
        lacking = ops.at_least(lacking, 0.0)
        geometry[:, :n] = tl.where(stands_out, fit.geometry, geometry[:, :n])
        gains[:, :n] = tl.where(stands_out, fit.gains, gains[:, :n])
        if not bool((fit.cost > WEAKEST_SHARE).any()):
            break
    return geometry, gains


def wrapped(x: Array, period: float) -> Array:
    """Return the alias of each value that is nearest to zero."""
    return x - period * ops.nearest(x / period)


def _leaders(shape: tuple[int, int], geometry: Array, has_mirror: bool) -> Array:
    """Return for each front the first that it cannot be told from: one within its main lobe."""

    def is_within_lobe(difference: Array) -> Array:
        offset = abs(wrapped(difference, math.tau)) / math.tau
        return (offset[..., 0] * shape[1]) ** 2 + (offset[..., 1] * shape[0]) ** 2 < 1

    one, other = geometry[:, :, None, :2], geometry[:, None, :, :2]
    is_near = is_within_lobe(one - other) | (is_within_lobe(one + other) & has_mirror)
    leaders, links = tl.argmax(ops.to_index(is_near), -1), ops.arange(len(one), one)[:, None]
    for _ in range(geometry.shape[1].bit_length()):  # A leader may have a leader itself.
        leaders = leaders[links, leaders]
    return leaders


def resolve_paths(
    space: FrontSpace,
    n_paths: int,
    false_alarm: float,
    has_mirror: bool,
    columns: Array,
    error_share: Array,
) -> ResolvedPaths:
    """Find the strongest paths. Each is the one front that best fits a group of them."""
    B, N, r = columns.shape
    # A path may take two fronts: for its mirror image, or for the taper of a horn.
    count = max(1, min(2 * max(n_paths, _FEWEST_SOUGHT), N // _ELEMENTS_FOR_A_FRONT))
    geometry, gains = _pursue(space, columns, count, false_alarm)
    leaders = _leaders(space.shape, geometry, has_mirror)
    members = leaders[:, None] == ops.arange(count, leaders)[:, None]
    groups = space.elements(geometry).swapaxes(1, 2)[:, None] @ (
        members[..., None] * gains[:, None]
    )
    share = squared_norm(groups, 2)
    alone = geometry.reshape(-1, 1, _CURVED)
    geometry = _refine(space, groups.reshape(-1, N, r), alone, _CURVED).geometry

    # The fit's error in a direction is exponential, and the largest of many is so many means.
    by_error = -log_limit(false_alarm, space.size, space.n_geometry, 1) * error_share[:, None]
    share = tl.where(share > ops.at_least(by_error, WEAKEST_SHARE), share, 0.0)
    at = ops.arange(B, share)[:, None], tl.argsort(-share, -1)[:, :n_paths]
    return ResolvedPaths(geometry.reshape(B, count, -1)[at], share[at])
