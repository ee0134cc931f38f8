"""The one test that a one-way fit must pass: to predict unseen blocks better than no surface does.

The yardstick is a static channel with the same terms for each block, fitted on its own. It has no
way to imitate a surface, so noise, wrong patterns and wrong optima all fail against it.
"""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...inference import BELIEF_FALSE_ALARM, f_limit
from ...tenalg import apply_where
from ..channel.components import independent_samples
from ..channel.pattern_basis import PatternBasis, no_surface
from ..channel.problem import ROUNDING, HeldOutComparison, OneWayModel, OneWayProblem
from ..terms.alignment import Alignment, evaluate, n_redundant, n_term_unknowns, refine, unaligned
from ..terms.starts import against_mean_block

# Of the mean block's energy. A fit that keeps less has passed a direct path off as an element.
_STATIC_KEPT = 0.25


class NoSurface(NamedTuple):
    """The link with no surface."""

    problem: OneWayProblem
    fit: Alignment


def fit_no_surface(
    model: OneWayModel, problem: OneWayProblem, active: Array, matched: Array | None = None
) -> NoSurface:
    """Fit the link with no surface. ``matched`` is ``against_mean_block``, if that is known."""
    grid, static = model.grid, OneWayProblem(problem.samples, no_surface(problem.design))
    if not bool(active.any()):
        return NoSurface(static, unaligned(grid, static))
    values = against_mean_block(grid, static, active) if matched is None else matched
    start = evaluate(grid, static, active, values)
    return NoSurface(static, refine(grid, static, start))


def held_out_error(model: OneWayModel, problem: OneWayProblem, fit: Alignment) -> Array:
    """Return the mean power of the error with which the other patterns predict each block.

    Leverage gives that exactly for the channel. The terms were fitted to all blocks, so the share
    of the residual that their unknowns took is added back.
    """
    design, J = problem.design, problem.samples.shape[2]
    redundant = n_redundant(problem, fit.active)
    total = model.repeats.held_out_errors(design, fit.residual).sum(-1)
    total = total * (1 + n_term_unknowns(problem, fit.active) / ops.at_least(redundant, 0.5))
    mean = total / (J * ops.at_least(design.tested.sum(-1), 1))
    return tl.where(redundant > 0, mean, float("nan"))


def left_by_terms(design: PatternBasis, active: Array, n_independent: Array) -> Array:
    """Return the least share that terms leave of a residual with so many independent samples.

    Beside a direct path a term is free only as far as the elements can undo it, which gives it one
    real unknown for each. And u unknowns can take all but ``(1 - sqrt(u / n))^2`` of n random
    samples, which is the least squared singular value of a random n x u matrix.
    """
    unknowns = active.sum(-1) * design.rank / 2
    share = unknowns / ops.at_least(n_independent, 0.5)
    return ops.at_least(1 - share**0.5, ROUNDING**0.5) ** 2


def _is_clear(
    model: OneWayModel, problem: OneWayProblem, fit: Alignment, yardstick: NoSurface, is_held: Array
) -> Array:
    """Whether a fit passes the F test against no surface.

    The test counts only the samples of a block that are independent. And it allows for the most
    that terms could explain by chance, unless they are held at the yardstick's values.
    """
    design, J = problem.design, problem.samples.shape[2]
    per_block = independent_samples(yardstick.fit.residual, yardstick.problem.design.n_spare)
    shared = model.repeats.lack_of_fit(design, fit.residual, per_block)
    n_explaining, n_left = design.rank * per_block, shared.n_spare * per_block
    left = left_by_terms(design, fit.active, shared.n_spare_patterns * per_block)
    left = tl.where(is_held, 1.0, left)
    # Learnt responses are the best of many, as a matrix's largest singular vector is.
    luck = (1 + (model.n_learnt / ops.at_least(n_explaining, 1.0)) ** 0.5) ** 2
    left = (
        left * ops.at_least(1 - (model.n_learnt / ops.at_least(n_left, 0.5)) ** 0.5, ROUNDING) ** 2
    )
    n_left = n_left - model.n_learnt
    cost = (fit.cost + ROUNDING * design.n_spare * J) / left

    explained = (yardstick.fit.cost - cost) / ops.at_least(design.rank, 1.0)
    unexplained = shared.inflation * cost / ops.at_least(design.n_spare, 1.0)
    limit = f_limit(n_explaining, n_left, BELIEF_FALSE_ALARM)
    return (design.n_spare > 0) & (explained > luck * limit * unexplained)


def compare(
    model: OneWayModel, problem: OneWayProblem, fit: Alignment, yardstick: NoSurface, is_held: Array
) -> HeldOutComparison:
    """Set a fit against no surface.

    A held-out error is itself random, so the F test of the two nested models must agree. Where
    the channel has few paths, free terms could explain anything, and no fit of theirs passes. But
    terms that are held can imitate nothing. If the surface shows even then, it is there, and a
    better fit of the same kind is believed too.
    """

    def shows_when_held(problem: OneWayProblem, fit: Alignment, yardstick: NoSurface) -> Array:
        held = evaluate(model.grid, problem, fit.active, yardstick.fit.values)
        is_clear = _is_clear(model, problem, held, yardstick, ops.ones_like(fit.settled))
        static, held_static = (ops.energy(x.coordinates[:, -1]) for x in (fit, held))
        return is_clear & (fit.cost <= held.cost) & (static > _STATIC_KEPT * held_static)

    is_clear = _is_clear(model, problem, fit, yardstick, is_held)
    in_doubt = ~is_clear & ~is_held & fit.active.any(-1)
    return HeldOutComparison(
        error=held_out_error(model, problem, fit),
        yardstick=held_out_error(model, *yardstick),
        is_clear=apply_where(
            in_doubt, shows_when_held, problem, fit, yardstick, otherwise=is_clear
        ),
    )


def judged(
    model: OneWayModel, problem: OneWayProblem, fit: Alignment, is_held: Array
) -> HeldOutComparison:
    """Fit no surface with a fit's terms, and compare the two."""
    return compare(model, problem, fit, fit_no_surface(model, problem, fit.active), is_held)
