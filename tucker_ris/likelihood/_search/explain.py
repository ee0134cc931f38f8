"""Why a search failed: the causes that take another fit to find, and then those of the residual."""

from functools import partial

from ..._status import Status
from ...backend import Array, ops
from ...tenalg import apply_where, choose
from .. import _thresholds as t
from .._model.model import Data, Model
from .._verdict.causes import modulus_score, name_cause, outlying_blocks
from .fit import Fit, judged
from .search import Search, find_optimum
from .terms import Candidates, Optimum

_CORRUPT_PASSES = 2  # A very corrupt block can hide a less corrupt one.


def _outliers(candidates: Candidates, data: Data, fit: Fit) -> Array:
    def in_model(model: Model, data: Data, optimum: Optimum) -> Array:
        return outlying_blocks(model, data, candidates.theta(model, optimum))

    return candidates.each(fit.optimum, in_model, data, fit.optimum)


def _without_corrupt_blocks(
    search: Search, candidates: Candidates, data: Data, fit: Fit
) -> tuple[Fit, Array]:
    """Call the blocks that stand out corrupt, if the other blocks can then be fitted."""

    def refit(data: Data) -> Fit:
        layout, fit = find_optimum(search._replace(n_restarts=t.FEWEST_RESTARTS), data)
        return fit.laid_out(candidates.widest, layout)

    suspects, trial = ops.zeros(data.noise_energy.shape, data.slices, "bool"), fit
    for _ in range(_CORRUPT_PASSES):
        failed = ~trial.verdict.has(Status.CONVERGED)
        more = _outliers(candidates, data.without(suspects), trial) & failed[:, None]
        suspects = suspects | more
        trial = apply_where(more.any(-1), refit, data.without(suspects), otherwise=trial)
    # Blocks that stood out only because the corrupt ones bent the fit are cleared now.
    others_fit = trial.verdict.has(Status.CONVERGED)
    corrupt = suspects & _outliers(candidates, data, trial) & others_fit[:, None]
    found = corrupt.any(-1)
    trial = trial._replace(
        verdict=trial.verdict.flagged({Status.CORRUPT_BLOCKS: found}),
        n_starts=fit.n_starts + trial.n_starts,
    )
    return choose(found, trial, fit), corrupt


def _without_idle_phases(candidates: Candidates, model: Model, data: Data, fit: Fit) -> Fit:
    """Drop a poor fit's optional phases, unless they gained far more than a modulus would.

    Errors of the patterns change both alike, and are no reason to claim a drift.
    """
    if model.terms.phases == candidates.base.terms.phases:
        return fit
    by_moduli = modulus_score(model, data, candidates.theta(model, fit.optimum))
    to_beat = fit.optimum.cost + t.CLEAR_LEAD * by_moduli
    smaller = candidates.alternative(model)
    theta = candidates.theta(smaller, fit.optimum)
    refit = candidates.climb(smaller, data, theta, to_beat, near=True)
    new = judged(candidates, data, refit.after(fit.optimum))
    idle = (refit.cost < to_beat) & new.verdict.has(Status.POOR_FIT)
    return choose(idle, new._replace(votes=fit.votes, n_starts=fit.n_starts), fit)


def _with_cause(candidates: Candidates, data: Data, fit: Fit) -> Fit:
    """Give a poor fit the status of its likely cause."""

    def named(model: Model, data: Data, fit: Fit) -> Fit:
        theta, tried = candidates.theta(model, fit.optimum), candidates.widest.terms
        verdict = name_cause(model, tried, data, theta, fit.verdict, fit.votes.confirmed)
        return fit._replace(verdict=verdict)

    fit = candidates.each(fit.optimum, partial(_without_idle_phases, candidates), data, fit)
    return candidates.each(fit.optimum, named, data, fit)


def explain(search: Search, data: Data, fit: Fit) -> tuple[Fit, Array]:
    """Return the fit with a cause for each failure, and the (B, K) blocks that are corrupt."""
    corrupt = ops.zeros(data.noise_energy.shape, data.slices, "bool")
    if bool(fit.verdict.has(Status.CONVERGED).all()):
        return fit, corrupt
    candidates = search.candidates()
    fit, corrupt = apply_where(
        fit.verdict.misfits | fit.verdict.has(Status.MODEL_MISMATCH),
        partial(_without_corrupt_blocks, search, candidates),
        data,
        fit,
        otherwise=(fit, corrupt),
    )
    poor = fit.verdict.has(Status.POOR_FIT)
    return apply_where(poor, partial(_with_cause, candidates), data, fit, otherwise=fit), corrupt
