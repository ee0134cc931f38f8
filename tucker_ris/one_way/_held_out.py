"""The one test that a one-way fit must pass: to predict unseen blocks better than no surface does.

The yardstick is a static channel with the same terms for each block, fitted on its own. It has no
way to imitate a surface, so noise, wrong patterns and wrong optima all fail against it.
"""

import tensorly as tl

from ..backend import Array, ops
from ..inference import BELIEF_FALSE_ALARM, f_limit
from ._alignment import (
    Alignment,
    evaluate,
    n_redundant,
    n_term_unknowns,
    refine,
    unaligned,
)
from ._components import independent_samples
from ._design import Design, no_surface
from ._problem import ROUNDING, Comparison, Problem
from ._starts import against_mean_block
from ._terms import Grid


def fit_no_surface(grid: Grid, problem: Problem, active: Array) -> tuple[Problem, Alignment]:
    """Fit the link with no surface, with the given terms."""
    static = Problem(problem.samples, no_surface(problem.design))
    if not bool(active.any()):
        return static, unaligned(grid, static)
    start = evaluate(grid, static, active, against_mean_block(grid, static, active))
    return static, refine(grid, static, start)


def held_out_error(problem: Problem, fit: Alignment) -> Array:
    """Return the mean power of the error with which the other blocks predict each block.

    Leverage gives that exactly for the channel. The terms were fitted to all blocks, so the share
    of the residual that their unknowns took is added back.
    """
    design, J = problem.design, problem.samples.shape[2]
    redundant = n_redundant(problem, fit.active)
    total = design.held_out_errors(fit.residual).sum(-1)
    total = total * (1 + n_term_unknowns(problem, fit.active) / ops.at_least(redundant, 0.5))
    mean = total / (J * ops.at_least(design.tested.sum(-1), 1))
    return tl.where(redundant > 0, mean, float("nan"))


def left_by_terms(design: Design, active: Array, per_block: Array) -> Array:
    """Return the least share that terms leave of a residual with so many samples in a block.

    Beside a direct path a term is free only as far as the elements can undo it, which gives it one
    real unknown for each. And u unknowns can take all but ``(1 - sqrt(u / n))^2`` of n random
    samples, which is the least squared singular value of a random n x u matrix.
    """
    free = active.sum(-1) * design.rank / 2
    samples = ops.at_least(design.n_spare * per_block, 0.5)
    return ops.at_least(1 - (free / samples) ** 0.5, ROUNDING**0.5) ** 2


def compare(
    problem: Problem,
    fit: Alignment,
    static: Problem,
    still: Alignment,
    *,
    fitted_terms: bool = True,
) -> Comparison:
    """Set a fit against ``still``, the fit of no surface with the same terms.

    A held-out error is itself random, so the F test of the two nested models must agree. It counts
    only the samples of a block that are independent. And it allows for the most that terms could
    explain by chance, unless they were not fitted with the patterns.
    """
    design, J = problem.design, problem.samples.shape[2]
    per_block = independent_samples(still.residual, static.design.n_spare)
    redundant = ops.at_least(design.n_spare * per_block, 0.5)
    cost = fit.cost + ROUNDING * design.n_spare * J
    if fitted_terms:
        cost = cost / left_by_terms(design, fit.active, per_block)
    explained = (still.cost - cost) / ops.at_least(design.rank, 1.0)
    limit = f_limit(design.rank * per_block, redundant, BELIEF_FALSE_ALARM)
    is_clear = (design.n_spare > 0) & (explained * design.n_spare > limit * cost)
    return Comparison(held_out_error(problem, fit), held_out_error(static, still), is_clear)
