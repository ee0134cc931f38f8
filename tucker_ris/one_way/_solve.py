"""The stages of a one-way estimate, in their order.

1. Find the terms of each block, and leave out corrupt blocks.
2. Decide on the direct path, and fit the channel by least squares.
3. Improve it by what else is known: matrices of rank one, and then each prior.
4. Judge it.
"""

from functools import partial
from typing import NamedTuple

from .._status import Status
from ..backend import Array, ops
from ..inference import has_status
from ..tenalg import adjoint, apply_where, choose, gram
from ._alignment import Alignment, evaluate, refine
from ._angular_prior import ENOUGH_SPARE, AngularPrior, ShapeFindings
from ._delay_prior import DelayPrior
from ._design import design_of, never_switched
from ._few_blocks import fit_few_blocks
from ._held_out import compare, fit_no_surface
from ._least_squares import (
    direct_evidence,
    is_direct_separable,
    least_squares,
    n_switched,
)
from ._noise import Noise, noise_of
from ._problem import ROUNDING, Fit, Model, Problem
from ._rank_one import Products, constrain
from ._report import ChannelReport, report_channel
from ._search import Found, find_terms
from ._slips import MAY_HAVE_SLIPPED_EARLY, Slip, slip_in_step, slip_out_of_step
from ._spoilt import corrupt_blocks
from ._term_errors import misfit_left
from ._terms import GAIN, PHASE
from ._verdict import Suspicions, blocks_needed, status_of

_CLEANING_ROUNDS = 3  # Each leaves out the worst of the corrupt blocks, and fits again.
_FEW_SPARE = 4  # With fewer spare blocks, least squares is a poor start for matrices of rank one.
_PARALLEL = 1 - 1e-10  # Two elements' patterns with a larger squared cosine are the same.


class Solution(NamedTuple):
    """What is found for a batch of links. The fields are those of ``OneWayEstimate``."""

    channel: ChannelReport
    status: Array
    held_out_error: Array
    misfit: Array
    nonlinear: Array
    slip_block: Array
    blocks_needed: Array
    shape: ShapeFindings | None


def _problem(model: Model, samples: Array, used: Array) -> Problem:
    return Problem(samples * used[..., None], design_of(model.patterns, used))


def _corrupt(problem: Problem, fit: Alignment) -> Array:
    design = problem.design
    return corrupt_blocks(
        design.block_levels(fit.residual), design.tested, design.n_spare, ROUNDING
    )


def _find_slip(model: Model, problem: Problem, found: Found) -> Array:
    """Look for a slip with this fit, and harder if the fit is poor in all blocks or in some."""

    def look_harder(problem: Problem, fit: Alignment, free_scale: Array) -> Slip:
        slip = slip_out_of_step(model.patterns, problem.design, fit.aligned, free_scale)
        if not bool(fit.active.any()):
            return slip
        # Terms that were fitted to the wrong patterns can be worse than those fitted to none.
        _, still = fit_no_surface(model.grid, problem, fit.active)
        second = slip_out_of_step(model.patterns, problem.design, still.aligned, free_scale)
        return choose(slip.block >= 0, slip, second)

    fit, free_scale = found.fit, found.fit.active[:, PHASE] | found.fit.active[:, GAIN]
    unexplained = found.comparison.ratio / misfit_left(problem.design, fit)
    is_poor = (unexplained > MAY_HAVE_SLIPPED_EARLY) | _corrupt(problem, fit).any(-1)
    late = slip_in_step(problem.design, fit.aligned, fit.residual, free_scale)
    return apply_where(is_poor, look_harder, problem, fit, free_scale, otherwise=late).block


def _without_corrupt_blocks(model: Model, problem: Problem, found: Found) -> tuple[Problem, Found]:
    def refit(samples: Array, used: Array) -> tuple[Problem, Found]:
        cleaner = _problem(model, samples, used)
        return cleaner, find_terms(model, cleaner)

    for _ in range(_CLEANING_ROUNDS):
        corrupt = _corrupt(problem, found.fit)
        if not bool(corrupt.any()):
            break
        problem, found = apply_where(
            corrupt.any(-1),
            refit,
            problem.samples,
            problem.design.used & ~corrupt,
            otherwise=(problem, found),
        )
    return problem, found


def _without_direct(model: Model, problem: Problem, found: Found) -> tuple[Problem, Found]:
    grid, design = model.grid, design_of(model.patterns, problem.design.used, direct=False)
    problem, old = Problem(problem.samples, design), found.fit
    start = evaluate(grid, problem, old.active, old.values)._replace(n_iter=old.n_iter)
    fit = refine(grid, problem, start._replace(settled=start.settled | found.is_held))
    comparison = compare(problem, fit, *fit_no_surface(grid, problem, fit.active))
    return problem, found._replace(fit=fit, comparison=comparison)


def _has_twins(model: Model) -> bool:
    """Whether two elements were switched together. Their sum has no rank one."""
    inner = gram(adjoint(model.patterns))
    power = ops.diagonal(inner).real
    parallel = ops.abs2(inner) >= _PARALLEL * power[:, None] * power
    return int((parallel & (power[:, None] * power > 0)).sum()) > int((power > 0).sum())


def _with_rank_one(model: Model, problem: Problem, free: Fit) -> Fit:
    if min(model.grid.R, model.grid.S) == 1 or _has_twins(model):
        return free
    only_phases = free.active.sum(-1) == ops.to_index(free.active[:, PHASE])
    unknowns = Products(model.grid).n_unknowns(n_switched(model, problem), False)
    has_room = problem.design.n_used * model.grid.size > unknowns
    few = only_phases & has_room & ((problem.design.n_spare < _FEW_SPARE) | ~free.determined)
    fit = apply_where(few, partial(fit_few_blocks, model), problem, free, otherwise=free)
    enough = ~few & free.determined & free.comparison.is_clear
    return apply_where(enough, partial(constrain, model.grid), problem.design, free, otherwise=fit)


def _without_shape(model: Model, delays: DelayPrior | None, problem: Problem, free: Fit) -> Fit:
    fit = _with_rank_one(model, problem, free)
    if delays is None:
        return fit
    return apply_where(ops.isfinite(fit.level), delays.improve, problem.design, fit, otherwise=fit)


def _improved(
    model: Model, problem: Problem, aligned: Array, free: Fit
) -> tuple[Fit, ShapeFindings | None]:
    """Improve least squares by matrices of rank one, the delay profile and the surface's shape."""
    has_delays = model.grid.frequencies is not None and model.grid.F > 1
    delays = DelayPrior(model.grid, aligned) if has_delays else None
    without_shape = partial(_without_shape, model, delays)
    if model.surface_shape is None:
        return without_shape(problem, free), None
    fit, findings = AngularPrior(model, delays, aligned).improve(problem, aligned, free)
    # Matrices of rank one that are fitted to the samples can beat those factored after the prior.
    # With few blocks that takes a long search, which is spared where the prior has done the job.
    worth_trying = fit.rank_one & (free.determined | ~fit.is_sound)
    # Elements that were switched in groups alias directions, and least squares has the groups.
    in_groups = has_status(fit.status, Status.ALIASED_PATTERNS) & free.comparison.is_believed
    other = apply_where(worth_trying | in_groups, without_shape, problem, free, otherwise=fit)
    is_better = (
        other.rank_one & other.is_sound & (other.estimate.error_energy < fit.estimate.error_energy)
    )
    no_help = ShapeFindings(ops.ones_like(findings.gain), ops.zeros_like(findings.curvature))
    return choose(is_better | in_groups, (other, no_help), (fit, findings))


def solve(model: Model, samples: Array, used: Array, given_noise: Noise) -> Solution:
    """Fit and judge (B, K, J) samples at unit power, of which (B, K) blocks are used."""
    problem = _problem(model, samples, used)
    found = find_terms(model, problem)
    slip_block = _find_slip(model, problem, found)
    problem, found = _without_corrupt_blocks(model, problem, found)

    with_direct, fixed = problem, never_switched(model.patterns, problem.design.used)
    separable = is_direct_separable(problem)
    shows_direct, could_hide_direct = direct_evidence(problem, found.fit)
    if model.direct is False or (model.direct is None and model.surface_shape is None):
        keeps_direct = (shows_direct | could_hide_direct) & (model.direct is None)
        drop = partial(_without_direct, model)
        problem, found = apply_where(
            ~keeps_direct, drop, problem, found, otherwise=(problem, found)
        )

    alignment, free = found.fit, least_squares(model, problem, found)
    fit, shape = _improved(model, problem, alignment.aligned, free)

    noise = noise_of(model, problem, alignment, given_noise)
    if shape is not None:  # With no spare block, the level includes what the prior cannot predict.
        noise = noise._replace(n_samples=noise.n_samples * (problem.design.n_spare >= ENOUGH_SPARE))
    suspicions = Suspicions(
        has_rival=found.has_rival,
        slipped=slip_block >= 0,
        corrupt=(used & ~problem.design.used).any(-1),
        omits_direct=shows_direct & separable & (model.direct is False),
        hides_direct=~separable & ~fixed.any(-1) & (model.direct is not False and shape is None),
    )
    status = status_of(model, problem, alignment, fit, noise, suspicions)

    seen_by = problem.design if model.direct is False else with_direct.design
    return Solution(
        channel=report_channel(model, problem, alignment, fit, seen_by),
        status=status,
        held_out_error=fit.comparison.ratio,
        misfit=noise.misfit(fit.level),
        nonlinear=noise.is_exceeded(fit.level, fit.n_independent),
        slip_block=slip_block,
        blocks_needed=blocks_needed(problem.design, fit),
        shape=shape,
    )
