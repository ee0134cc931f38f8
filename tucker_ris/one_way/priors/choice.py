"""Improving least squares by what else is known of a channel.

There are two routes. The *plain* one fits matrices of rank one, and then filters them with the
band's delay profile. With a surface's shape, the *angular* one starts from least squares again, and
factors its result afterwards. Where both apply, the one with the smaller error bar is kept.
"""

from functools import partial

from ..._status import Status
from ...backend import Array, ops
from ...inference import has_status
from ...tenalg import adjoint, apply_where, choose, gram
from ..channel.few_blocks import fit_few_blocks
from ..channel.least_squares import n_switched
from ..channel.problem import OneWayFit, OneWayModel, OneWayProblem
from ..channel.rank_one import Products, constrain
from ..terms.definitions import PHASE
from .angular import AngularPrior, ShapeFindings
from .delay_profile import DelayPrior

_FEW_SPARE = 4  # With fewer spare blocks, least squares is a poor start for matrices of rank one.
_PARALLEL = 1 - 1e-10  # Two elements' patterns with a larger squared cosine are the same.


def _has_twins(model: OneWayModel) -> bool:
    """Whether two elements were switched together. Their sum has no rank one."""
    inner = gram(adjoint(model.patterns))
    power = ops.diagonal(inner).real
    parallel = ops.abs2(inner) >= _PARALLEL * power[:, None] * power
    return int((parallel & (power[:, None] * power > 0)).sum()) > int((power > 0).sum())


def _with_rank_one(model: OneWayModel, problem: OneWayProblem, free: OneWayFit) -> OneWayFit:
    if min(model.grid.R, model.grid.S) == 1 or _has_twins(model):
        return free
    n_other_terms = free.active.sum(-1) - ops.to_index(free.active[:, PHASE])
    unknowns = Products(model.grid).n_unknowns(n_switched(model, problem), False)
    has_room = problem.design.n_used * model.grid.size > unknowns
    few = (
        (n_other_terms == 0) & has_room & ((problem.design.n_spare < _FEW_SPARE) | ~free.determined)
    )
    fit = apply_where(few, partial(fit_few_blocks, model), problem, free, otherwise=free)
    enough = ~few & free.determined & free.comparison.is_clear
    return apply_where(enough, partial(constrain, model.grid), problem.design, free, otherwise=fit)


def _plain_route(
    model: OneWayModel, delays: DelayPrior | None, problem: OneWayProblem, free: OneWayFit
) -> OneWayFit:
    fit = _with_rank_one(model, problem, free)
    if delays is None:
        return fit
    return apply_where(ops.isfinite(fit.level), delays.improve, problem.design, fit, otherwise=fit)


def improve(
    model: OneWayModel, problem: OneWayProblem, aligned: Array, free: OneWayFit
) -> tuple[OneWayFit, ShapeFindings | None]:
    """Improve least squares by matrices of rank one, the delay profile and the surface's shape."""
    has_delays = model.grid.frequencies is not None and model.grid.F > 1
    delays = DelayPrior(model.grid, aligned) if has_delays else None
    plain_route = partial(_plain_route, model, delays)
    if model.surface_shape is None:
        return plain_route(problem, free), None
    fit, findings = AngularPrior(model, delays, aligned).improve(problem, aligned, free)
    # Matrices of rank one that are fitted to the samples can beat those factored after the prior.
    # With few blocks that takes a long search, which is spared where the prior has done the job.
    worth_trying = fit.rank_one & (free.determined | ~fit.is_sound)
    # Elements that were switched in groups alias directions, and least squares has the groups.
    in_groups = has_status(fit.status, Status.ALIASED_PATTERNS) & free.comparison.is_believed
    plain = apply_where(worth_trying | in_groups, plain_route, problem, free, otherwise=fit)
    is_better = (
        plain.rank_one & plain.is_sound & (plain.estimate.error_energy < fit.estimate.error_energy)
    )
    no_help = ShapeFindings(ops.ones_like(findings.gain), ops.zeros_like(findings.curvature))
    return choose(is_better | in_groups, (plain, no_help), (fit, findings))
