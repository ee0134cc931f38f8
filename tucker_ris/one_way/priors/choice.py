"""Which priors a link gets, and in which order.

A *route* is a list of priors, each of which improves the last one's fit, from least squares on.
The *plain* route fits matrices of rank one, and then filters them with the band's delay profile.
With a surface's shape there is the *angular* route too, which does both in its own way.
"""

from collections.abc import Sequence
from functools import partial

from ..._status import Status
from ...backend import Array
from ...inference import has_status
from ...tenalg import apply_where, choose
from ..channel.problem import OneWayFit, OneWayModel, OneWayProblem
from .angular import AngularPrior
from .delay_profile import DelayPrior
from .interface import Prior
from .rank_one import RankOnePrior
from .wavefronts import WavefrontPrior


def _follow(
    route: Sequence[Prior], problem: OneWayProblem, aligned: Array, fit: OneWayFit
) -> OneWayFit:
    for prior in route:
        fit = prior.improve(problem, aligned, fit)
    return fit


def improve(
    model: OneWayModel, problem: OneWayProblem, aligned: Array, free: OneWayFit
) -> OneWayFit:
    """Improve ``free``, the fit of least squares, by the route with the smaller error bar."""
    has_delays = model.grid.frequencies is not None and model.grid.F > 1
    delays = DelayPrior(model.grid, aligned) if has_delays else None
    plain_route: list[Prior] = [RankOnePrior(model), *([delays] if delays else [])]
    if model.surface_shape is None:
        return _follow(plain_route, problem, aligned, free)
    angular_route: list[Prior] = [AngularPrior(model, delays, aligned), WavefrontPrior(model)]
    fit = _follow(angular_route, problem, aligned, free)
    # Matrices of rank one that are fitted to the samples can beat those factored after the prior.
    # With few blocks that takes a long search, which is spared where the prior has done the job.
    worth_trying = fit.rank_one & (free.determined | ~fit.is_sound)
    # Elements that were switched in groups alias directions, and least squares has the groups.
    is_narrow = has_status(fit.status, Status.ALIASED_PATTERNS, Status.ALIKE_PATTERNS)
    in_groups = is_narrow & free.comparison.is_believed
    plain = apply_where(
        worth_trying | in_groups,
        partial(_follow, plain_route),
        problem,
        aligned,
        free,
        otherwise=fit,
    )
    is_better = (
        plain.rank_one & plain.is_sound & (plain.estimate.error_energy < fit.estimate.error_energy)
    )
    return choose(is_better | in_groups, plain, fit)
