"""With several antennas at both ends, each element's R x S matrix is a product ``g h^T``.

This file fits ``samples = rows @ columns`` under that constraint, by damped Gauss-Newton steps
along the set of such matrices. The last column, the direct path's, stays free. With ``phases``,
each row of samples also has a phase, which is eliminated in closed form.
"""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...inference import f_limit
from ...tenalg import (
    Trial,
    adjoint,
    conjugate_gradients,
    descend,
    flatten,
    promised_drop,
    repeated,
    squared_norm,
    start_descent,
    unit_modulus,
)
from ..terms.definitions import SampleGrid
from .pattern_basis import PatternBasis
from .problem import ROUNDING, ChannelColumns, OneWayFit

_MOST_STEPS = 30  # A start that needs more is in a valley that the data leave open.
_TOLERANCE = 1e-3  # The search stops when a step promises less than this share of the error.
_EXACT = 1e-24  # Of the samples' energy. A smaller cost is rounding in double precision.
_STEP_REDUCTION, _STEP_ITERATIONS = 1e-2, 30  # How exactly a step is solved for.
# And an example of the error. With few blocks most of it lies where the curvature is least.
ERROR_EFFORT, _ERROR_EFFORT_FOR_FEW_BLOCKS = (1e-3, 100), (1e-8, 300)
_FIRST_POWER_STEPS = 4  # Of the power iteration that factors a start. Later points need one.
# The constraint is physics, so the data must refute it beyond reasonable chance, and by a margin.
_REFUTED_FALSE_ALARM, _REFUTED_MARGIN = 1e-6, 1.2


class Regression(NamedTuple):
    """What is fitted."""

    samples: Array  # (B, K, J)
    rows: Array  # (B, K, N + 1)
    precision: Array  # (B,) the share of the cost that a step may still promise at the end


class RankOneColumns(NamedTuple):
    """Columns that obey the constraint."""

    cost: Array
    columns: Array  # (B, N + 1, J)
    left: Array  # (B, N, R, 1, F) each element's g, at unit norm
    right: Array  # (B, N, 1, S, F) and its h
    residual: Array  # (B, K, J)
    turn: Array  # (B, K) the phase factors
    settled: Array
    n_iter: Array


def _unit(x: Array, axis: int) -> Array:
    return x * (tl.sum(ops.abs2(x), axis=axis, keepdims=True) + ops.tiny(x)) ** -0.5


class Products(NamedTuple):
    """The model, for one layout of the samples."""

    grid: SampleGrid
    phases: bool = False
    constrained: bool = True  # If not, the elements' matrices are free. The bound needs that too.

    def n_unknowns(self, n_elements: Array, has_direct: Array | bool) -> Array:
        R, S, F, _ = self.grid
        return F * (n_elements * (R + S - 1) + has_direct * R * S)

    def _matrices(self, columns: Array) -> Array:
        return columns[:, :-1].reshape(len(columns), -1, *self.grid[:3])

    def _joined(self, matrices: Array, columns: Array) -> Array:
        return tl.concatenate([flatten(matrices, 3), columns[:, -1:]], axis=1)

    def _factors(self, columns: Array, near: RankOneColumns | None) -> tuple[Array, Array]:
        """Return each element's g, at unit norm, and its h, by power iteration."""
        matrices = self._matrices(columns)
        left = matrices.sum(3)[:, :, :, None] if near is None else near.left
        for _ in range(_FIRST_POWER_STEPS if near is None else 1):
            right = (left.conj() * matrices).sum(2)[:, :, None]
            left = _unit((matrices * right.conj()).sum(3)[:, :, :, None], 2)
        return left, (left.conj() * matrices).sum(2)[:, :, None]

    def nearest(self, estimate: ChannelColumns) -> ChannelColumns:
        """Replace each matrix by the nearest of rank one: the Khatri-Rao factorisation."""
        left, right = self._factors(estimate.columns, None)
        draws = estimate.errors.swapaxes(0, 1)
        errors = tl.stack([self.tangent(left, _unit(right, 3), draw) for draw in draws], axis=1)
        return ChannelColumns(self._joined(left * right, estimate.columns), errors)

    def at(
        self, regression: Regression, columns: Array, near: RankOneColumns | None = None
    ) -> RankOneColumns:
        """Return the point nearest to any columns."""
        left, right = self._factors(columns, near)
        columns = self._joined(left * right, columns) if self.constrained else columns
        samples, fitted = regression.samples, ops.matmul(regression.rows, columns)
        turn = ops.ones(samples.shape[:2], samples)
        if self.phases:
            turn = unit_modulus(ops.vecdot(fitted, samples))
            samples = samples * turn.conj()[..., None]
        residual = samples - fitted
        cost = squared_norm(residual, 2)
        unsettled, no_steps = (ops.zeros(cost.shape, cost, kind) for kind in ("bool", "int64"))
        return RankOneColumns(
            cost, columns, left, _unit(right, 3), residual, turn, unsettled, no_steps
        )

    def tangent(self, g: Array, h: Array, change: Array) -> Array:
        """Keep the part of a change that changes only g or only h of each element."""
        if not self.constrained:
            return change
        x = self._matrices(change)
        new_h = (g.conj() * x).sum(2)[:, :, None]
        new_g = (x * h.conj()).sum(3)[:, :, :, None]
        both = (new_h * h.conj()).sum(3)[:, :, :, None]
        return self._joined(g * (new_h - both * h) + new_g * h, change)

    def respond(
        self,
        rows: Array,
        point: RankOneColumns,
        push: Array,
        ridge: Array | float,
        effort: tuple[float, int],
    ) -> tuple[Array, Array]:
        """Return the change of the columns that best follows a push on the samples, and its slope.

        The push is the residual for a step, and noise for an example of the error.
        """
        shape, back = point.columns.shape, adjoint(rows)
        weight = ops.column_energy(rows)[..., None]
        is_seen = weight > ROUNDING * ops.amax(weight, 1)[:, None]  # Not if never switched.
        scale = is_seen / tl.where(is_seen, weight, 1.0)
        fitted = _unit(ops.matmul(rows, point.columns), 2) if self.phases else None

        def pull(samples: Array) -> Array:
            if fitted is not None:  # Each block's phase takes up what it can.
                samples = samples - 1j * ops.vecdot(fitted, samples).imag[..., None] * fitted
            return flatten(self.tangent(point.left, point.right, ops.matmul(back, samples)), 2)

        def apply(x: Array) -> Array:
            return pull(ops.matmul(rows, x.reshape(shape))) + flatten(ridge * x.reshape(shape), 2)

        slope, (reduction, n_iter_max) = pull(push), effort
        change, _ = conjugate_gradients(
            apply,
            lambda x: flatten(x.reshape(shape) * scale, 2),
            slope,
            reduction=reduction,
            n_iter_max=n_iter_max,
        )
        return change.reshape(shape), slope.reshape(shape)

    def _try_step(
        self, regression: Regression, point: RankOneColumns, damping: Array
    ) -> Trial[RankOneColumns]:
        ridge = (damping[:, None] * ops.column_energy(regression.rows))[..., None]
        effort = _STEP_REDUCTION, _STEP_ITERATIONS
        step, slope = self.respond(regression.rows, point, point.residual, ridge, effort)
        ridge = flatten(ops.broadcast_to(ridge, step.shape), 2)
        promised = promised_drop(flatten(step, 2), flatten(slope, 2), ridge)
        tolerance = regression.precision * point.cost + _EXACT * squared_norm(regression.samples, 2)
        end = self.at(regression, point.columns + step, point)
        return Trial(end, promised, promised <= tolerance)

    def fit(self, regression: Regression, start: Array) -> RankOneColumns:
        """Descend from any columns to the nearest optimum."""
        state = start_descent(self.at(regression, start))
        end = descend(self._try_step, regression, state, n_iter_max=_MOST_STEPS)
        return end.state.point._replace(settled=end.state.settled, n_iter=end.n_iter)

    def errors(
        self,
        rows: Array,
        point: RankOneColumns,
        noise: Array,
        effort: tuple[float, int] = _ERROR_EFFORT_FOR_FEW_BLOCKS,
    ) -> Array:
        """Return the (B, draws, N + 1, J) errors that (B, draws, K, J) noise causes."""
        B, count, K, J = noise.shape
        rows, point = repeated((rows, point), count) if count > 1 else (rows, point)
        change, _ = self.respond(rows, point, noise.reshape(-1, K, J), 0.0, effort)
        return change.reshape(B, count, -1, J)


def regression_of(samples: Array, rows: Array) -> Regression:
    return Regression(samples, rows, ops.full((len(rows),), _TOLERANCE, samples.real))


def shrunk(design: PatternBasis, coordinates: Array, level: Array) -> Array:
    """Return ridge regression's columns. As a start, they keep noise out of weak directions."""
    power = design.strengths**2
    signal = squared_norm(coordinates[:, :-1], 2) / (power[:, :-1].sum(-1) + ops.tiny(power))
    ridge = coordinates.shape[2] * ops.where_finite(level) / (signal + ops.tiny(power))
    kept = power / (power + ridge[:, None] + ops.tiny(power))
    kept[:, -1] = 1
    return design.columns(coordinates * kept[..., None])


def is_refuted(excess: Array, n_constraints: Array, free: OneWayFit, design: PatternBasis) -> Array:
    """Whether a constrained fit's cost is further above the free fit's than noise explains."""
    samples = ops.at_least(design.n_spare * free.estimate.columns.shape[2], 1.0)
    independent = n_constraints * ops.at_most(free.n_independent / samples, 1.0)
    limit = _REFUTED_MARGIN * f_limit(independent, free.n_independent, _REFUTED_FALSE_ALARM)
    return excess > limit * n_constraints * (free.level + ROUNDING)
