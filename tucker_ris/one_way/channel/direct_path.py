"""Whether a one-way link has a direct path."""

from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...inference import f_limit
from ...tenalg import apply_where
from ..terms.alignment import Alignment, evaluate, n_redundant, refine
from ..terms.evidence import TERM_FALSE_ALARM
from ..terms.search import Found
from ..verdict.held_out import judged
from .components import independent_samples
from .pattern_basis import design_of, never_switched
from .problem import ROUNDING, OneWayModel, OneWayProblem

# A direct path that the data do not show is left out only if the largest one that they could hide
# would add at most this many times the error.
_HIDDEN_DIRECT = 3.0
# What the patterns never change is taken for a direct path if it has this many times the power of
# the strongest element.
_STRONGER_THAN_ELEMENTS = 4.0
_IN_SPAN = 1e-10  # Of the mean pattern's energy. A smaller part outside the patterns is rounding.


class DirectPath(NamedTuple):
    """What the verdict needs to know of it. Each is (B,)."""

    is_omitted: Array  # The data show one, but it was ruled out.
    is_inseparable: (
        Array  # The patterns can imitate one, and not just by an element that stays put.
    )


def _constant_in_span(problem: OneWayProblem) -> tuple[Array, Array]:
    """Say whether the patterns can imitate a direct path, and the least energy that takes."""
    design = problem.design
    seen = ops.energy(ops.matmul(design.centre[:, None], design.directions))[:, 0]
    unseen = ops.energy(design.centre) - seen
    return unseen > _IN_SPAN * ops.energy(design.centre), 1 / ops.at_least(unseen, ops.tiny(seen))


def _evidence(problem: OneWayProblem, fit: Alignment) -> tuple[Array, Array]:
    """Say whether the data show a direct path, and whether leaving out one they hide does harm."""
    design, J = problem.design, problem.samples.shape[2]
    columns = design.columns(fit.coordinates)
    direct = columns[:, -1] - ops.matmul(design.centre[:, None], columns[:, :-1])[:, 0]
    variances = design.variances()
    independent = independent_samples(fit.residual, design.n_spare)
    limit = f_limit(independent, design.n_spare * independent, TERM_FALSE_ALARM)
    noise = J * (fit.cost / ops.at_least(n_redundant(problem, fit.active), 0.5) + ROUNDING)
    shown = (design.n_spare > 0) & (ops.energy(direct) > limit * variances.direct * noise)
    added = variances.added_by_direct
    harmful = (design.n_spare == 0) | (
        limit * added > _HIDDEN_DIRECT * (variances.elements - added)
    )
    in_span, cost_of_imitation = _constant_in_span(problem)
    strongest = ops.amax(ops.energy(columns[:, :-1]))
    too_strong = ops.energy(direct) * cost_of_imitation > _STRONGER_THAN_ELEMENTS * strongest
    return tl.where(in_span, too_strong, shown), harmful & ~in_span


def _without_direct(
    model: OneWayModel, problem: OneWayProblem, found: Found
) -> tuple[OneWayProblem, Found]:
    grid, design = model.grid, design_of(model.patterns, problem.design.used, direct=False)
    problem, old = OneWayProblem(problem.samples, design), found.fit
    start = evaluate(grid, problem, old.active, old.values)._replace(n_iter=old.n_iter)
    fit = refine(grid, problem, start._replace(settled=start.settled | found.is_held))
    comparison = judged(model, problem, fit, found.is_held)
    return problem, found._replace(fit=fit, comparison=comparison)


def decide_direct_path(
    model: OneWayModel, problem: OneWayProblem, found: Found
) -> tuple[OneWayProblem, Found, DirectPath]:
    """Refit, without their direct path, the links that should have none."""
    is_shown, could_hide_one = _evidence(problem, found.fit)
    is_imitated, _ = _constant_in_span(problem)
    never = ops.zeros_like(is_shown)
    if model.direct is False:
        return *_without_direct(model, problem, found), DirectPath(is_shown & ~is_imitated, never)
    if model.surface_shape is not None:  # The prior tells it from the elements.
        return problem, found, DirectPath(never, never)
    has_fixed_element = never_switched(model.patterns, problem.design.used).any(-1)
    findings = DirectPath(never, is_imitated & ~has_fixed_element)
    if model.direct is True:
        return problem, found, findings
    drop, is_needless = partial(_without_direct, model), ~(is_shown | could_hide_one)
    return *apply_where(is_needless, drop, problem, found, otherwise=(problem, found)), findings
