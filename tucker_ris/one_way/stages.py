"""The stages of a one-way estimate, in their order.

1. Find the terms of each block, and leave out corrupt blocks.
2. Decide on the direct path, and fit the channel by least squares.
3. Improve it by what else is known: matrices of rank one, and then each prior.
4. Judge it.
5. Test its errors in the order of time, and begin again if the bench drifted or changed.
"""

import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from .._status import Status
from ..backend import Array, ops
from ..inference import has_status
from ..tenalg import apply_where, choose
from .channel.components import leading_directions
from .channel.direct_path import decide_direct_path
from .channel.least_squares import least_squares
from .channel.pattern_basis import PatternBasis, design_of
from .channel.problem import ROUNDING, OneWayFit, OneWayModel, OneWayProblem
from .channel.states import explained_by_other_responses
from .priors.angular import ENOUGH_SPARE
from .priors.choice import improve
from .terms.alignment import Alignment
from .terms.definitions import GAIN, PHASE, scaling
from .terms.errors import allow_for_terms, misfit_left
from .terms.search import Found, find_terms
from .verdict.antenna_phases import have_own_phases
from .verdict.held_out import fit_no_surface
from .verdict.imitated_change import find_imitated_change
from .verdict.in_time import (
    HeldOutBlocks,
    History,
    Timeline,
    find_change,
    find_short_state,
    follow_bench,
)
from .verdict.noise import Noise, noise_of
from .verdict.rule import Suspicions, status_of
from .verdict.slipped_log import MAY_HAVE_SLIPPED_EARLY, Slip, slip_in_step, slip_out_of_step
from .verdict.spoilt_blocks import corrupt_blocks

_CLEANING_ROUNDS = 3  # Each leaves out the worst of the corrupt blocks, and fits again.
# What a phase for each antenna can pass for. It leaves far more of the variation than a misfit.
_UNEXPLAINED = (
    *(Status.POOR_FIT, Status.WEAK_SIGNAL, Status.INSEPARABLE_TERMS, Status.TOO_FEW_BLOCKS),
    Status.ITERATION_LIMIT,
)
_POORLY_PREDICTED = 0.2


class OneWaySolution(NamedTuple):
    """What the stages have found for a batch of links, whose samples are at unit power."""

    problem: OneWayProblem  # Without the blocks that were left out.
    alignment: Alignment
    fit: OneWayFit
    free: OneWayFit  # That of least squares.
    noise: Noise
    slip_block: Array
    states_misfit: Array
    seen_by: PatternBasis  # The design that says which patterns can be predicted.


def _problem(model: OneWayModel, samples: Array, used: Array) -> OneWayProblem:
    return OneWayProblem(samples * used[..., None], design_of(model.patterns, used))


def _corrupt(problem: OneWayProblem, fit: Alignment) -> Array:
    design = problem.design
    return corrupt_blocks(
        design.block_levels(fit.residual), design.tested, design.n_spare, ROUNDING
    )


def _find_slip(model: OneWayModel, problem: OneWayProblem, found: Found) -> Array:
    """Look for a slip with this fit, and harder if the fit is poor in all blocks or in some."""

    def look_harder(problem: OneWayProblem, fit: Alignment, free_scale: Array) -> Slip:
        slip = slip_out_of_step(model.patterns, problem.design, fit.aligned, free_scale)
        if not bool(fit.active.any()):
            return slip
        # Terms that were fitted to the wrong patterns can be worse than those fitted to none.
        without_surface = fit_no_surface(model, problem, fit.active).fit
        second = slip_out_of_step(
            model.patterns, problem.design, without_surface.aligned, free_scale
        )
        return choose(slip.block >= 0, slip, second)

    fit, free_scale = found.fit, found.fit.active[:, PHASE] | scaling(found.fit.active).any(-1)
    unexplained = found.comparison.ratio / misfit_left(problem.design, fit, problem.design.n_spare)
    is_poor = (unexplained > MAY_HAVE_SLIPPED_EARLY) | _corrupt(problem, fit).any(-1)
    late = slip_in_step(problem.design, fit.aligned, fit.residual, free_scale)
    return apply_where(is_poor, look_harder, problem, fit, free_scale, otherwise=late).block


def _has_changed(timeline: Timeline, problem: OneWayProblem, fit: Alignment) -> Array:
    errors = problem.design.held_out_residual(fit.residual)
    held_out = HeldOutBlocks(
        errors, fit.aligned - errors, problem.design.freedom, ops.zeros_like(fit.n_iter)
    )
    return find_change(timeline, timeline.in_order(held_out)).block >= 0


def _without_corrupt_blocks(
    model: OneWayModel, problem: OneWayProblem, found: Found
) -> tuple[OneWayProblem, Found]:
    def refit(samples: Array, used: Array) -> tuple[OneWayProblem, Found]:
        cleaner = _problem(model, samples, used)
        return cleaner, find_terms(model, cleaner)

    for _ in range(_CLEANING_ROUNDS):
        corrupt = _corrupt(problem, found.fit)
        if not bool(corrupt.any()):
            break
        # The last few blocks of a bench that has changed are the only right ones.
        corrupt = corrupt & ~_has_changed(model.timeline, problem, found.fit)[:, None]
        problem, found = apply_where(
            corrupt.any(-1),
            refit,
            problem.samples,
            problem.design.used & ~corrupt,
            otherwise=(problem, found),
        )
    return problem, found


def _states_misfit(model: OneWayModel, design: PatternBasis, fit: Alignment) -> Array:
    if model.stated is None:
        return ops.zeros_like(fit.cost)
    share = explained_by_other_responses(model.stated, design, fit.coordinates, fit.residual)
    return share * (fit.cost > ROUNDING * design.n_used * model.grid.size)


def _late_or_early_change(
    model: OneWayModel, design: PatternBasis, alignment: Alignment, used: Array
) -> Array:
    """Return where a few blocks at one end had another state, even if they passed for corrupt."""
    K = used.shape[1]
    last_fitted = ops.amax(ops.arange(K, used) * design.used)
    n_later = (used & (ops.arange(K, used) > last_fitted[:, None])).sum(-1)
    block = ops.full((len(used),), -1, last_fitted)
    if not model.timeline.holds_patterns and K > 1:
        with ops.quiet():
            block = find_short_state(design, alignment.aligned, alignment.residual)
    return tl.where((block < 0) & (n_later > 1), last_fitted + 1, block)


def _held_out_blocks(
    alignment: Alignment, fit: OneWayFit, status: Array, change_block: Array
) -> HeldOutBlocks:
    """Terms that hide the surface may only have followed a drift, which can then replace them."""
    is_replaceable = has_status(status, Status.INSEPARABLE_TERMS)[:, None]
    exponents = alignment.values[:, GAIN] + 1j * alignment.values[:, PHASE]
    # The strongest directions of a wide band show a change as well, at a fraction of the cost.
    directions = leading_directions(alignment.aligned)
    errors, factors = fit.held_out @ directions, tl.exp(exponents * is_replaceable)
    predictions = alignment.aligned @ directions - errors
    absorbs_drift = alignment.active[:, PHASE] & alignment.active[:, GAIN] & ~is_replaceable[:, 0]
    return HeldOutBlocks(
        errors, predictions, fit.held_out_weights, status, factors, change_block, absorbs_drift
    )


def _solve_still(
    model: OneWayModel, data: tuple[Array, Noise], used: Array, drift: Array
) -> tuple[OneWaySolution, HeldOutBlocks]:
    samples, given_noise = data
    problem = _problem(model, samples / drift[..., None], used)
    found = find_terms(model, problem)
    slip_block = _find_slip(model, problem, found)
    problem, found = _without_corrupt_blocks(model, problem, found)

    with_direct = problem
    problem, found, direct_path = decide_direct_path(model, problem, found)
    found, term_errors = allow_for_terms(model, problem, found)
    alignment = found.fit
    noise = noise_of(model, problem, alignment, given_noise)
    noise_alone = tl.where(noise.n_samples > 0, noise.level, math.nan)
    free = least_squares(model, problem, found, term_errors, noise_alone)
    fit = improve(model, problem, alignment.aligned, free)
    if model.n_learnt:  # No fold has held them out, and only least squares allows for that.
        is_clear = fit.comparison.is_clear & free.comparison.is_clear
        fit = fit._replace(comparison=fit.comparison._replace(is_clear=is_clear))

    if model.surface_shape is not None:
        # With no spare block, the level includes what the prior cannot predict.
        noise = noise._replace(n_samples=noise.n_samples * (problem.design.n_spare >= ENOUGH_SPARE))
    suspicions = Suspicions(
        has_rival=found.has_rival,
        slipped=slip_block >= 0,
        corrupt=(used & ~problem.design.used).any(-1),
        omits_direct=direct_path.is_omitted,
        hides_direct=direct_path.is_inseparable,
        states_misfit=_states_misfit(model, problem.design, alignment),
    )
    status = status_of(model, problem, alignment, fit, noise, suspicions)
    if model.grid.R > 1 and model.grid.S * model.grid.F > 1:
        in_doubt = has_status(status, *_UNEXPLAINED) & (found.comparison.ratio > _POORLY_PREDICTED)
        test = partial(have_own_phases, model)
        apart = apply_where(in_doubt, test, with_direct, found, otherwise=in_doubt)
        status = tl.where(apart, int(Status.ANTENNA_PHASES), status)

    seen_by = problem.design if model.direct is False else with_direct.design
    solution = OneWaySolution(
        problem,
        alignment,
        fit,
        free,
        noise,
        slip_block,
        suspicions.states_misfit,
        seen_by,
    )
    change_block = _late_or_early_change(model, problem.design, alignment, used)
    if True not in model.terms:  # Otherwise the user knows that the radio has terms.
        rests_on_terms = alignment.active.any(-1) & ~found.is_held & (change_block < 0)
        test = partial(find_imitated_change, model.grid)
        change_block = apply_where(
            rests_on_terms, test, with_direct, alignment, otherwise=change_block
        )
    return solution, _held_out_blocks(alignment, fit, status, change_block)


def solve(
    model: OneWayModel, samples: Array, used: Array, given_noise: Noise
) -> tuple[OneWaySolution, History]:
    """Fit and judge (B, K, J) samples at unit power, of which (B, K) blocks are used."""
    return follow_bench(model.timeline, partial(_solve_still, model), (samples, given_noise), used)
