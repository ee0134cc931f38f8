"""What fitting the terms costs the channel, and how to keep that cost low.

Beside a strong direct path a term hides, to first order, the part of each element that lies along
the term's exponent times that path. The error of that part can be many times its size. A
prior then holds the terms back, which shrinks most what the data show least.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import Array, ops, random_like
from ...tenalg import apply_where, repeated, squared_norm
from ..channel.components import independent_samples
from ..channel.pattern_basis import PatternBasis
from ..channel.problem import OneWayModel, OneWayProblem, n_draws
from ..channel.repeats import LackOfFit
from ..verdict.held_out import fit_no_surface, left_by_terms
from .alignment import Alignment, TermCurvature, TermPrior, refine, regressed
from .definitions import SampleGrid, scaling
from .evidence import structured_level, white_level
from .search import Found

# How exactly an example of the terms' error is solved for. Most of it lies where the curvature is
# least, and so shows last in the residual of conjugate gradients.
_REDUCTION, _ITERATIONS = 1e-8, 300
_WORTH_A_PRIOR = 0.02  # Of the surface's energy. No setting notices a smaller error of the terms.
_ROUNDS = 3  # Of expectation and maximisation, for the variance of the hidden parts.
# Terms cannot be told from the surface if their error leaves the best setting less than this share
# of its amplitude, which is a decibel.
_LEAST_AMPLITUDE = 0.89
# Each product of two patterns biases both elements. An element and its coupling also share one hop,
# which about doubles that.
_COUPLING_BIAS = 4.0
_MOST_TAKEN_UP = 0.99  # Of a misfit. Terms that could take up more leave no trace of it to scale.


def misfit_left(design: PatternBasis, fit: Alignment, n_spare: Array) -> Array:
    """Return the least share of a misfit that the terms leave in the residual.

    A misfit travels the surface's paths. Where those are few, the terms can take up most of it.
    """
    if not bool(fit.active.any()):
        return ops.ones_like(fit.cost)
    paths = independent_samples(fit.coordinates[:, :-1], design.rank)
    return ops.at_least(left_by_terms(design, fit.active, n_spare * paths), 1 - _MOST_TAKEN_UP)


def _level(grid: SampleGrid, problem: OneWayProblem, fit: Alignment, shared: LackOfFit) -> Array:
    """Return the power of the noise and the misfit that disturb the terms.

    A misfit does not quite average out. Coupling is a product of two elements' patterns, and times
    the surface's part it holds each pattern alone. That biases the terms as much as a random
    misfit would in a capture of ``N^2 / _COUPLING_BIAS`` blocks.
    """
    white = white_level(problem, fit)
    misfit = structured_level(grid, problem, fit) * shared.inflation - white
    with_bias = 1 + _COUPLING_BIAS * shared.n_spare / ops.at_least(problem.design.rank, 1.0) ** 2
    return white + with_bias * misfit / misfit_left(problem.design, fit, shared.n_spare)


class _Examples(NamedTuple):
    """Random examples of the error that noise and misfit cause through the terms."""

    columns: Array  # (B, draws, N + 1, J)
    hidden: Array  # (B, T) the mean energy of the error in each term's hidden parts


def _examples(
    model: OneWayModel,
    problem: OneWayProblem,
    fit: Alignment,
    level: Array,
    prior: TermPrior | None = None,
) -> _Examples:
    (B, K, J), count = fit.residual.shape, n_draws(model.grid)
    rng = np.random.default_rng([model.seed, 1])
    white = random_like(rng, (count, K, J), fit.residual)
    noise = white * (level[:, None] ** 0.5 * problem.design.used)[:, None, :, None]
    if count > 1:
        problem, fit, level, prior = repeated((problem, fit, level, prior), count)
    design, curvature = problem.design, TermCurvature(model.grid, problem, fit, prior)
    slope = curvature.slope(design.residual(noise.reshape(-1, K, J)))
    if prior is not None:  # The prior pulls the terms away from the truth, too.
        shape = (count, design.directions.shape[2], fit.active.shape[1])
        parts = ops.broadcast_to(random_like(rng, shape, level), (B, *shape))
        deviation = (level[:, None] / (2 * prior.stiffness + ops.tiny(level))) ** 0.5
        slope = slope + prior.pull(design, parts.reshape(-1, *shape[1:]) * deviation[:, None])
    step, _ = curvature.solve(slope, ops.zeros_like(fit.cost), _REDUCTION, _ITERATIONS)
    return _Examples(
        design.columns(design.coordinates(curvature.move(step))).reshape(B, count, -1, J),
        ops.column_energy(regressed(design, step)).reshape(B, count, -1).mean(1),
    )


class TermErrors(NamedTuple):
    """What the terms add to the error of least squares."""

    examples: Array  # (B, draws, N + 1, J)
    hide_surface: Array  # (B,) whether that spoils a setting


def _share_of_surface(design: PatternBasis, fit: Alignment, examples: Array) -> Array:
    """Return the (B,) energy of an error over that of the fitted elements."""
    energy = squared_norm(design.columns(fit.coordinates)[:, :-1], 2)
    return squared_norm(examples[:, :, :-1], 2).mean(-1) / (energy + ops.tiny(energy))


def _amplitude_kept(design: PatternBasis, fit: Alignment, share: Array) -> Array:
    """Return roughly the share of its amplitude that the best setting keeps, under such an error.

    That setting adds N one-bit elements in phase to the mean block, which the error leaves alone.
    It does so along one of the surface's paths.
    """
    static = ops.energy(fit.coordinates[:, -1]) ** 0.5
    surface = fit.coordinates[:, :-1]
    along_one_path = squared_norm(surface, 2) / independent_samples(surface, design.rank)
    coherent = (design.rank * along_one_path / math.pi) ** 0.5
    return (static + coherent / (1 + share) ** 0.5) / (static + coherent + ops.tiny(static))


def _held_back(
    model: OneWayModel, problem: OneWayProblem, fit: Alignment, level: Array
) -> tuple[Alignment, TermErrors]:
    """Fit the terms again, under a prior whose variance is learnt from the fit and its error."""
    grid, design = model.grid, problem.design
    error = ops.zeros(fit.active.shape, level)
    prior = TermPrior(fit_no_surface(model, problem, fit.active).fit.values, stiffness=error)
    for _ in range(_ROUNDS):
        energy = ops.column_energy(prior.hidden_parts(problem, fit.values)) + error
        stiffness = (level * design.rank)[:, None] / (2 * energy + ops.eps(energy))
        prior = prior._replace(stiffness=stiffness * fit.active)
        fit = refine(grid, problem, fit._replace(settled=ops.zeros_like(fit.settled)), prior)
        examples, error = _examples(model, problem, fit, level, prior)
    # Beside a direct path it is the part that a gain hides which decides the setting.
    of_gain = error / (ops.column_energy(prior.hidden_parts(problem, fit.values)) + ops.tiny(error))
    of_gain = (of_gain * scaling(fit.active)).sum(-1)
    share = ops.at_least(_share_of_surface(design, fit, examples), of_gain)
    return fit, TermErrors(examples, _amplitude_kept(design, fit, share) < _LEAST_AMPLITUDE)


def allow_for_terms(
    model: OneWayModel, problem: OneWayProblem, found: Found
) -> tuple[Found, TermErrors]:
    """Find the terms' error, and where it matters, fit them again so that it is less."""

    def of_free_terms(problem: OneWayProblem, fit: Alignment) -> tuple[Alignment, TermErrors]:
        design = problem.design
        per_block = independent_samples(fit.residual, design.n_spare)
        shared = model.repeats.lack_of_fit(design, fit.residual, per_block)
        level = _level(model.grid, problem, fit, shared)
        examples = _examples(model, problem, fit, level).columns
        matters = _share_of_surface(design, fit, examples) > _WORTH_A_PRIOR
        as_it_is = fit, TermErrors(examples, hide_surface=matters)
        hold = partial(_held_back, model)
        return apply_where(matters, hold, problem, fit, level, otherwise=as_it_is)

    (B, N), fit = problem.design.centre.shape, found.fit
    none = ops.zeros((B, n_draws(model.grid), N + 1, model.grid.size), fit.residual)
    are_free, of_others = fit.active.any(-1) & ~found.is_held, TermErrors(none, found.is_held)
    fit, errors = apply_where(are_free, of_free_terms, problem, fit, otherwise=(fit, of_others))
    return found._replace(fit=fit), errors
