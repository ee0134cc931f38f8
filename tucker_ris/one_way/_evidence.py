"""What the residual of a fit shows: terms that are missing, and how much a term may be credited."""

import tensorly as tl

from ..backend import Array, ops
from ..inference import f_limit
from ._alignment import Alignment, n_redundant, n_term_unknowns
from ._problem import ROUNDING, Problem
from ._terms import TERMS, Grid, exponent_of

TERM_FALSE_ALARM = 1e-3  # The chance that noise alone passes the F test for a term.
# A term must explain this many times what the test asks. By Akaike's criterion, unknowns improve
# a prediction only if they explain twice their share of the noise.
WORTH = 2.0


def white_level(problem: Problem, fit: Alignment) -> Array:
    """Return the residual's power for each redundant sample."""
    return fit.cost / ops.at_least(n_redundant(problem, fit.active), 1.0) + ROUNDING


def _level_along(problem: Problem, score: Array, energy: Array) -> Array:
    """Return a residual's power along one direction a block, from its (B, K) inner products."""
    return (score**2 / (energy + ops.tiny(energy))).sum(-1) / ops.at_least(
        problem.design.n_spare, 1
    )


def structured_level(problem: Problem, fit: Alignment) -> Array:
    """Return the residual's power along the signal, where the terms would meet it.

    Noise is white, but the misfit of a surface that is not quite linear travels the surface's
    paths. The surface's part of the *previous* block is such a direction, and no term of this
    block acts along it.
    """
    design, fitted = problem.design, fit.fitted
    surface = fitted - (fitted.sum(1) / ops.at_least(design.n_used, 1.0)[:, None])[:, None]
    previous, residual = surface[:, :-1], fit.residual[:, 1:]
    level = _level_along(problem, abs(ops.vecdot(previous, residual)), ops.energy(previous))
    return ops.at_least(level, white_level(problem, fit))


def missing_terms(grid: Grid, problem: Problem, fit: Alignment) -> Array:
    """Return (B, T): how many times more each absent term would explain than chance lets it.

    This is the score test. For a term with the exponent b, let ``z[k]`` be the inner product of
    block k's residual with ``b * fitted[k]``, at unit norm. The term would explain the energy of
    ``Re(z)``. Chance is that of ``Im(z)``, or what the residual has along other blocks' signals if
    that is less.
    """
    fitted, complex_samples = fit.fitted, problem.design.n_spare / 2  # Of those real parts.
    overlap, power = fitted.conj() * fit.residual, ops.abs2(fitted)
    elsewhere = structured_level(problem, fit)
    # A fitted phase empties Im(z) of the gain, and the reverse. Chance is then at least the noise.
    least = tl.where(fit.active.any(-1), white_level(problem, fit), ROUNDING)
    limit, ratios = WORTH * f_limit(complex_samples, complex_samples, TERM_FALSE_ALARM), []
    for term in TERMS:
        b = exponent_of(term, grid, fitted)
        score, energy = overlap @ b.conj(), power @ ops.abs2(b)
        along, across = (2 * _level_along(problem, x, energy) for x in (score.real, score.imag))
        ratios.append(along / (limit * ops.at_least(ops.at_most(across, elsewhere), least)))
    return tl.stack(ratios, axis=1) * ~fit.active


def price(problem: Problem, fit: Alignment, terms: Array) -> Array:
    """Return the energy that these (B, T) terms of a fit must explain to be kept."""
    unknowns, redundant = n_term_unknowns(problem, terms), n_redundant(problem, fit.active)
    limit = WORTH * f_limit(unknowns, redundant, TERM_FALSE_ALARM)
    return limit * unknowns * structured_level(problem, fit)
