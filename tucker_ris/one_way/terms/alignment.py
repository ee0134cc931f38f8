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
    apply_where,
    conjugate_gradients,
    descend,
    flatten,
    promised_drop,
    start_descent,
)
from ..channel.components import leading_directions
from ..channel.pattern_basis import PatternBasis
from ..channel.problem import OneWayProblem
from .definitions import TERMS, SampleGrid, exponent_of, in_use, without_terms

_MOST_STEPS = 30  # A start near its optimum takes five. One that takes this many has found none.
# The search stops when a step promises less than this share of what fitting the terms to noise
# gains, since the terms' error is then far larger than the step.
_TOLERANCE = 0.002
_EXACT = 1e-24  # Of the samples' energy. A smaller cost is rounding in double precision.
_FIRST_DAMPING = 1e-5  # Below the curvature that a direct path of 40 dB leaves to the surface.
_FLATTEST = 1e-6  # Of the diagonal: the least curvature that the preconditioner assumes.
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


class TermPrior(NamedTuple):
    """A belief that the surface imitates the terms only so far.

    The link with no surface credits the terms with all that they can explain, the elements' hidden
    parts included. So the distance from its values, regressed on the patterns, is those parts. The
    prior adds their energy to the cost.
    """

    without_surface: Array  # (B, T, K) the values of that link
    stiffness: Array  # (B, T) the noise's power over twice the variance of a hidden part

    def hidden_parts(self, problem: OneWayProblem, values: Array) -> Array:
        """Return (B, m, T): those that these values leave, along the design's directions."""
        return regressed(problem.design, centred(values - self.without_surface, problem))

    def pull(self, design: PatternBasis, parts: Array) -> Array:
        """Return half the gradient of the prior's cost, with respect to the (B, T, K) values."""
        weighted = parts * design.noise_gains[:, :-1, None] * self.stiffness[:, None]
        return ops.matmul(design.basis[..., :-1], weighted).real.swapaxes(1, 2)

    def cost(self, problem: OneWayProblem, values: Array) -> Array:
        return (self.stiffness * ops.column_energy(self.hidden_parts(problem, values))).sum(-1)


def regressed(design: PatternBasis, values: Array) -> Array:
    """Regress (B, T, K) values on the patterns, and return (B, m, T) along their directions."""
    return (design.coordinates(values.swapaxes(1, 2)) * design.noise_gains[..., None])[:, :-1]


class TermCurvature:
    """Half the Hessian of the cost in the terms' values, applied without forming it.

    A change ``v`` of term t moves block k by ``-v[k] b_t Z_k``, where ``b_t`` is the term's
    exponent. Only a few directions among a block's J samples hold signal. The projection is exact
    in those, and the rest, being noise, couples no two blocks and goes to the diagonal.
    """

    def __init__(
        self,
        grid: SampleGrid,
        problem: OneWayProblem,
        at: Alignment,
        prior: TermPrior | None = None,
    ) -> None:
        self._design, self._prior = problem.design, prior
        self._exponents = {t: exponent_of(term, grid, at.aligned) for t, term in in_use(at.active)}
        directions = leading_directions(at.aligned, list(self._exponents.values()))
        design, freedom = problem.design, problem.design.freedom
        power, overlap = ops.abs2(at.aligned), at.residual.conj() * at.aligned
        self.diagonal, self._local = ops.zeros_like(at.values), ops.zeros_like(at.values)
        self._slope = ops.zeros_like(at.values)
        self._static = ops.zeros(at.active.shape, at.values)
        mean_block = ops.abs2(at.coordinates[:, -1]) / design.n_used[:, None]
        self._moves = {}
        for t, b in self._exponents.items():
            self._moves[t] = at.aligned @ (b[:, None] * directions)
            self.diagonal[:, t] = freedom * (power @ ops.abs2(b))
            left_out = self.diagonal[:, t] - freedom * ops.energy(self._moves[t])
            self._local[:, t] = left_out + (overlap @ (b * b)).real
            self._slope[:, t] = (overlap @ b).real
            self._static[:, t] = (mean_block @ ops.abs2(b)) * design.n_spare / design.n_used
        if prior is not None:
            self._slope = self._slope - prior.pull(design, prior.hidden_parts(problem, at.values))
        self._free = at.active[..., None] & design.tested[:, None]
        self._aligned = at.aligned

    def _allowed(self, values: Array) -> Array:
        """Project on the changes that keep each term's mean."""
        weights = self._design.freedom[:, None]
        along = (values * weights).sum(-1) / ops.at_least(ops.energy(weights), ops.tiny(weights))
        return (values - along[..., None] * weights) * self._free

    @property
    def downhill(self) -> Array:
        """Minus half the gradient of the cost."""
        return self._allowed(self._slope)

    def slope(self, residual: Array) -> Array:
        """Return minus half the gradient that another (B, K, J) residual would give."""
        slope, overlap = ops.zeros_like(self.diagonal), residual.conj() * self._aligned
        for t, b in self._exponents.items():
            slope[:, t] = (overlap @ b).real
        return self._allowed(slope)

    def move(self, step: Array) -> Array:
        """Return how a step changes the aligned samples, to first order."""
        return -sum(step[:, t, :, None] * b for t, b in self._exponents.items()) * self._aligned

    def _extra_reach(self, damping: Array) -> Array:
        """Return (B, m, T): how much further than the diagonal says a slope moves the terms.

        Within the patterns' span the elements undo what a term does to the mean block. So beside a
        strong direct path the curvature there is only that of the surface's part. Complex patterns
        have no real vector in their span, as a rule.
        """
        design = self._design
        whole = self.diagonal.sum(-1) / design.n_used[:, None] + ops.tiny(damping)
        inside = ops.at_least(whole - self._static, 0.0) + (damping[:, None] + _FLATTEST) * whole
        inside = inside[:, None]
        if self._prior is not None:
            inside = inside + design.noise_gains[:, :-1, None] ** 2 * self._prior.stiffness[:, None]
        return ops.at_least(1 / inside - 1 / whole[:, None], 0.0)

    def solve(
        self, slope: Array, damping: Array, reduction: float, n_iter_max: int
    ) -> tuple[Array, Array]:
        """Return the step for a slope under (B,) damping, and whether it was found."""
        local, shape = self._local + damping[:, None, None] * self.diagonal, slope.shape
        scale, span = self._free / (self.diagonal + ops.tiny(slope)), self._design.basis[..., :-1]
        reach = None if ops.is_complex(span) else self._extra_reach(damping)

        def apply(flat: Array) -> Array:
            step = flat.reshape(shape)
            moved = reduce(add, (step[:, t, :, None] * move for t, move in self._moves.items()))
            outside, image = self._design.residual(moved), local * step
            for t, move in self._moves.items():
                image[:, t] = image[:, t] + ops.vecdot(move, outside).real
            if self._prior is not None:
                image = image + self._prior.pull(self._design, regressed(self._design, step))
            return flatten(self._allowed(image), 2)

        def precondition(flat: Array) -> Array:
            wanted = flat.reshape(shape)
            step = wanted * scale
            if reach is not None:
                step = step + ((wanted @ span) * reach.swapaxes(1, 2)) @ span.swapaxes(1, 2)
            return flatten(self._allowed(step), 2)

        wanted = flatten(self._allowed(slope), 2)
        step, found = conjugate_gradients(
            apply, precondition, wanted, reduction=reduction, n_iter_max=n_iter_max
        )
        return step.reshape(shape), found


def _with_prior(problem: OneWayProblem, prior: TermPrior | None, fit: Alignment) -> Alignment:
    return fit if prior is None else fit._replace(cost=fit.cost + prior.cost(problem, fit.values))


def _try_step(
    grid: SampleGrid, data: tuple[OneWayProblem, TermPrior | None], at: Alignment, damping: Array
) -> Trial[Alignment]:
    problem, prior = data
    curvature = TermCurvature(grid, problem, at, prior)
    slope = curvature.downhill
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
        end = _with_prior(problem, prior, evaluate(grid, problem, at.active, at.values + step))
    return Trial(end, promised, negligible)


def refine(
    grid: SampleGrid, problem: OneWayProblem, start: Alignment, prior: TermPrior | None = None
) -> Alignment:
    """Descend to the nearest optimum. The cost that is returned leaves out the prior's."""

    def run(problem: OneWayProblem, prior: TermPrior | None, start: Alignment) -> Alignment:
        state = start_descent(_with_prior(problem, prior, start), _FIRST_DAMPING)
        end = descend(partial(_try_step, grid), (problem, prior), state, n_iter_max=_MOST_STEPS)
        fit = end.state.point
        cost = fit.cost if prior is None else ops.energy(flatten(fit.residual, 2))
        return fit._replace(cost=cost, settled=end.state.settled, n_iter=start.n_iter + end.n_iter)

    return apply_where(~start.settled, run, problem, prior, start, otherwise=start)
