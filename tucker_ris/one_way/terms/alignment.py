"""Fitting the terms of each block by Newton's method, with the channel projected out.

*Aligned* samples ``Z`` are the received ones without their terms. For given terms the best channel
is least squares, so the cost is the energy of ``Z`` outside the patterns' span, a function of the
terms alone (variable projection). Alternating between terms and channel would crawl beside a
strong direct path, where a change of the terms looks much like a change of the elements.
"""

from functools import partial, reduce
from operator import add
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import (
    Trial,
    conjugate_gradients,
    descend,
    flatten,
    promised_drop,
    start_descent,
    update,
)
from ..channel.components import leading_directions
from ..channel.problem import OneWayProblem
from .definitions import TERMS, SampleGrid, exponent_of, in_use, without_terms

_MOST_STEPS = 30  # A start near its optimum takes five. One that takes this many has found none.
# The search stops when a step promises less than this share of what fitting the terms to noise
# gains, since the terms' error is then far larger than the step.
_TOLERANCE = 0.002
_EXACT = 1e-24  # Of the samples' energy. A smaller cost is rounding in double precision.
_FIRST_DAMPING = 1e-5  # Below the curvature that a direct path of 40 dB leaves to the surface.
_STEP_REDUCTION, _STEP_ITERATIONS = 1e-6, 60  # How exactly a Newton step is solved for.


class Alignment(NamedTuple):
    """Values of the terms, and the least-squares fit of the samples without them."""

    cost: Array  # (B,) the energy of the residual
    active: Array  # (B, T) the terms that the model has
    values: Array  # (B, T, K)
    aligned: Array  # (B, K, J)
    coordinates: Array  # (B, m + 1, J) of those, in the design
    residual: Array  # (B, K, J)
    settled: Array  # (B,) whether the values are at an optimum
    n_iter: Array

    @property
    def fitted(self) -> Array:
        return self.aligned - self.residual


def n_term_unknowns(problem: OneWayProblem, active: Array) -> Array:
    """Count the terms' unknowns in complex numbers. A term's mean is the channel's."""
    return active.sum(-1) * ops.at_least(problem.design.n_used - 1, 0.0) / 2


def n_redundant(problem: OneWayProblem, active: Array) -> Array:
    """Count the samples that are left over by the channel and the terms."""
    return problem.design.n_spare * problem.samples.shape[2] - n_term_unknowns(problem, active)


def n_independent(problem: OneWayProblem, active: Array, per_block: Array) -> Array:
    """Count the independent ones among them, if a block's residual shows so many.

    Each term has taken half a complex sample from every block before that was counted.
    """
    before = problem.design.n_spare * (per_block + active.sum(-1) / 2)
    return ops.at_most(before - n_term_unknowns(problem, active), n_redundant(problem, active))


def centred(values: Array, problem: OneWayProblem) -> Array:
    """Fix each term's mean, without which the gains would shrink the residual to nothing.

    Each block counts by the share of its noise that is in the residual. Then noise alone pulls on
    no block's gain.
    """
    weights = problem.design.freedom
    return tl.stack([term.centred(values[:, at], weights) for at, term in enumerate(TERMS)], axis=1)


def evaluate(grid: SampleGrid, problem: OneWayProblem, active: Array, values: Array) -> Alignment:
    """Fit the channel for given values of the terms."""
    design, aligned = problem.design, problem.samples
    if bool(active.any()):
        values = centred(values, problem) * active[..., None] * design.used[:, None]
        aligned = without_terms(aligned, values, grid)
    else:
        values = ops.zeros_like(values)
    coordinates = design.coordinates(aligned)
    residual = aligned - ops.matmul(design.basis, coordinates)
    cost = ops.energy(flatten(residual, 2))
    no_steps = ops.zeros(cost.shape, cost, "int64")
    return Alignment(
        cost, active, values, aligned, coordinates, residual, ~active.any(-1), no_steps
    )


def unaligned(grid: SampleGrid, problem: OneWayProblem) -> Alignment:
    """Fit the channel with no terms."""
    B, K, _ = problem.samples.shape
    values = ops.zeros((B, len(TERMS), K), problem.design.leverage)
    return evaluate(grid, problem, values[..., 0] != 0, values)


class TermCurvature:
    """Half the Hessian of the cost in the terms' values, applied without forming it.

    A change ``v`` of term t moves block k by ``-v[k] b_t Z_k``, where ``b_t`` is the term's
    exponent. Only a few directions among a block's J samples hold signal. The projection is exact
    in those, and the rest, being noise, couples no two blocks and goes to the diagonal.
    """

    def __init__(self, grid: SampleGrid, problem: OneWayProblem, at: Alignment) -> None:
        self._design, self._active = problem.design, at.active
        self._exponents = {t: exponent_of(term, grid, at.aligned) for t, term in in_use(at.active)}
        directions = leading_directions(at.aligned, list(self._exponents.values()))
        freedom = problem.design.freedom
        power, overlap = ops.abs2(at.aligned), at.residual.conj() * at.aligned
        self.diagonal, self._local = ops.zeros_like(at.values), ops.zeros_like(at.values)
        self._moves = {}
        for t, b in self._exponents.items():
            self._moves[t] = at.aligned @ (b[:, None] * directions)
            self.diagonal[:, t] = freedom * (power @ ops.abs2(b))
            left_out = self.diagonal[:, t] - freedom * ops.energy(self._moves[t])
            self._local[:, t] = left_out + (overlap @ (b * b)).real
        self._free = at.active[..., None] & problem.design.tested[:, None]
        self._aligned = at.aligned

    def _allowed(self, values: Array) -> Array:
        """Project on the changes that keep each term's mean."""
        weights = self._design.freedom[:, None]
        along = (values * weights).sum(-1) / ops.at_least(ops.energy(weights), ops.tiny(weights))
        return (values - along[..., None] * weights) * self._free

    def slope(self, residual: Array) -> Array:
        """Return minus half the gradient that a (B, K, J) residual gives."""
        slope, overlap = ops.zeros_like(self.diagonal), residual.conj() * self._aligned
        for t, b in self._exponents.items():
            slope[:, t] = (overlap @ b).real
        return self._allowed(slope)

    def move(self, step: Array) -> Array:
        """Return how a step changes the aligned samples, to first order."""
        return -sum(step[:, t, :, None] * b for t, b in self._exponents.items()) * self._aligned

    def solve(
        self, slope: Array, damping: Array, reduction: float, n_iter_max: int
    ) -> tuple[Array, Array]:
        """Return the step for a slope under (B,) damping, and whether it was found."""
        local, shape = self._local + damping[:, None, None] * self.diagonal, slope.shape
        scale = self._free / (self.diagonal + ops.tiny(slope))

        def apply(flat: Array) -> Array:
            step = flat.reshape(shape)
            moved = reduce(add, (step[:, t, :, None] * move for t, move in self._moves.items()))
            outside, image = self._design.residual(moved), local * step
            for t, move in self._moves.items():
                image[:, t] = image[:, t] + ops.vecdot(move, outside).real
            return flatten(self._allowed(image), 2)

        def precondition(flat: Array) -> Array:
            return flatten(self._allowed(flat.reshape(shape) * scale), 2)

        step, found = conjugate_gradients(
            apply, precondition, flatten(slope, 2), reduction=reduction, n_iter_max=n_iter_max
        )
        return step.reshape(shape), found


def _try_step(
    grid: SampleGrid, problem: OneWayProblem, at: Alignment, damping: Array
) -> Trial[Alignment]:
    curvature = TermCurvature(grid, problem, at)
    slope = curvature.slope(at.residual)
    step, _ = curvature.solve(slope, damping, _STEP_REDUCTION, _STEP_ITERATIONS)
    ridge = damping[:, None] * flatten(curvature.diagonal, 2)
    promised = promised_drop(flatten(step, 2), flatten(slope, 2), ridge)
    # Where the cost curves downwards no step is found, though a short one down the slope would pay.
    downhill = flatten(slope**2 / (curvature.diagonal + ops.tiny(slope)), 2).sum(-1)
    promised = tl.where(promised > 0, promised, downhill)
    level = at.cost / ops.at_least(n_redundant(problem, at.active), 1.0)
    tolerance = _TOLERANCE * level * n_term_unknowns(problem, at.active)
    negligible = promised < tolerance + _EXACT * problem.design.n_used * grid.size
    with ops.quiet():  # A wild step can overflow, and is then refused.
        return Trial(evaluate(grid, problem, at.active, at.values + step), promised, negligible)


def refine(grid: SampleGrid, problem: OneWayProblem, start: Alignment) -> Alignment:
    """Descend to the nearest optimum."""

    def run(part: tuple[OneWayProblem, Alignment]) -> Alignment:
        problem, start = part
        state = start_descent(start, _FIRST_DAMPING)
        end = descend(partial(_try_step, grid), problem, state, n_iter_max=_MOST_STEPS)
        return end.state.point._replace(settled=end.state.settled, n_iter=start.n_iter + end.n_iter)

    return update(~start.settled, run, (problem, start), start)
