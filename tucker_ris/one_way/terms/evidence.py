"""What the residual of a fit shows: terms that are missing, and how much a term may be credited."""

import tensorly as tl

from ...backend import Array, ops
from ...inference import f_limit
from ...tenalg import across, expand
from ..channel.problem import ROUNDING, OneWayProblem
from .alignment import Alignment, n_redundant, n_term_unknowns
from .definitions import TERMS, SampleGrid, exponent_of, in_use

TERM_FALSE_ALARM = 1e-3  # The chance that noise alone passes the F test for a term.
# A term must explain this many times what the test asks. By Akaike's criterion, unknowns improve
# a prediction only if they explain twice their share of the noise.
WORTH = 2.0
_STANDARD_ERRORS = 2.0  # A level that is less above the white one shows no misfit.


def white_level(problem: OneWayProblem, fit: Alignment) -> Array:
    """Return the residual's power for each redundant sample."""
    return fit.cost / ops.at_least(n_redundant(problem, fit.active), 1.0) + ROUNDING


def _level_along(problem: OneWayProblem, score: Array, energy: Array) -> Array:
    """Return a residual's power along one direction a block, from its (B, K) inner products."""
    return (score**2 / (energy + ops.tiny(energy))).sum(-1) / ops.at_least(
        problem.design.n_spare, 1
    )


def _surface_part(problem: OneWayProblem, fit: Alignment) -> Array:
    design, fitted = problem.design, fit.fitted
    mean = fitted.sum(1) / ops.at_least(design.n_used, 1.0)[:, None]
    return (fitted - mean[:, None]) * design.used[..., None]


def _probes(grid: SampleGrid, fit: Alignment, surface: Array) -> Array:
    """Return for each block but the first a direction that a misfit has, and that no term has.

    Noise is white, but the misfit of a surface that is not quite linear travels the surface's
    paths. So take the surface's part of the *previous* block, less what this block's terms move.
    """
    probes = surface[:, :-1]
    moved: list[Array] = []
    for at, term in in_use(fit.active):
        move = fit.fitted[:, 1:] * exponent_of(term, grid, surface) * expand(fit.active[:, at], 2)
        size = ops.energy(move)
        for earlier in moved:
            move = across(earlier, move)
        moved.append(move * (ops.energy(move) > ROUNDING * size)[..., None])
        probes = across(moved[-1], probes)
    return probes


def _power_along(problem: OneWayProblem, directions: Array, samples: Array) -> Array:
    return _level_along(problem, abs(ops.vecdot(directions, samples)), ops.energy(directions))


def structured_level(grid: SampleGrid, problem: OneWayProblem, fit: Alignment) -> Array:
    """Return the residual's power along the surface's paths, and at least its white level."""
    probes = _probes(grid, fit, _surface_part(problem, fit))
    return ops.at_least(
        _power_along(problem, probes, fit.residual[:, 1:]), white_level(problem, fit)
    )


def _level_under(grid: SampleGrid, problem: OneWayProblem, fit: Alignment, terms: Array) -> Array:
    """Return the power that noise and misfit had in the directions that these terms have emptied.

    The misfit is taken to be the same share of the surface's part there as in the directions left.
    """
    surface, white = _surface_part(problem, fit), white_level(problem, fit)
    probes = _probes(grid, fit, surface)
    by_chance = white * (1 + _STANDARD_ERRORS / ops.at_least(problem.design.n_spare, 1.0) ** 0.5)
    misfit = ops.at_least(_power_along(problem, probes, fit.residual[:, 1:]) - by_chance, 0.0)
    share = misfit / (_power_along(problem, probes, surface[:, 1:]) + white)
    under = ops.zeros_like(white)
    for at, term in in_use(terms):
        move = fit.fitted[:, 1:] * exponent_of(term, grid, surface)
        under = under + terms[:, at] * _power_along(problem, move, surface[:, :-1])
    return white + ops.at_least(share * under / ops.at_least(terms.sum(-1), 1), misfit)


def missing_terms(grid: SampleGrid, problem: OneWayProblem, fit: Alignment) -> Array:
    """Return (B, T): how many times more each absent term would explain than chance lets it.

    This is the score test. For a term with the exponent b, let ``z[k]`` be the inner product of
    block k's residual with ``b * fitted[k]``, at unit norm. The term would explain the energy of
    ``Re(z)``. Chance is that of ``Im(z)``, or what the residual has along other blocks' signals if
    that is less.
    """
    fitted, complex_samples = fit.fitted, problem.design.n_spare / 2  # Of those real parts.
    overlap, power = fitted.conj() * fit.residual, ops.abs2(fitted)
    elsewhere = structured_level(grid, problem, fit)
    # A fitted phase empties Im(z) of the gain, and the reverse. Chance is then at least the noise.
    least = tl.where(fit.active.any(-1), white_level(problem, fit), ROUNDING)
    limit, ratios = WORTH * f_limit(complex_samples, complex_samples, TERM_FALSE_ALARM), []
    for term in TERMS:
        b = exponent_of(term, grid, fitted)
        score, energy = overlap @ b.conj(), power @ ops.abs2(b)
        along, sideways = (2 * _level_along(problem, x, energy) for x in (score.real, score.imag))
        ratios.append(along / (limit * ops.at_least(ops.at_most(sideways, elsewhere), least)))
    return tl.stack(ratios, axis=1) * ~fit.active


def price(grid: SampleGrid, problem: OneWayProblem, fit: Alignment, terms: Array) -> Array:
    """Return the energy that these (B, T) terms of a fit must explain to be kept."""
    unknowns, redundant = n_term_unknowns(problem, terms), n_redundant(problem, fit.active)
    limit = WORTH * f_limit(unknowns, redundant, TERM_FALSE_ALARM)
    return limit * unknowns * _level_under(grid, problem, fit, terms)
