"""What the residual of a fit shows: terms that are missing, and how much a term may be credited."""

import tensorly as tl

from ...backend import Array, ops
from ...inference import f_limit
from ...tenalg import flatten, squared_norm
from ..channel.components import independent_samples, n_compared
from ..channel.problem import ROUNDING, OneWayProblem
from .alignment import Alignment, n_redundant, n_term_unknowns
from .definitions import TERMS, SampleGrid, exponent_of, in_use

TERM_FALSE_ALARM = 1e-3  # The chance that noise alone passes the F test for a term.
# A term must explain this many times what the test asks. By Akaike's criterion, unknowns improve
# a prediction only if they explain twice their share of the noise.
WORTH = 2.0
_STANDARD_ERRORS = 2.0  # A level that is less above the white one shows no misfit.
# A block's amplitude is one of its 2 J real dimensions. Only a gain control leaves that one less
# than this share of the variation of a mean one.
_LEVELLED = 0.1
_WHITE = 0.9  # Of a block's samples, the share that a white residual has independent, at least.


def white_level(problem: OneWayProblem, fit: Alignment) -> Array:
    """Return the residual's power for each redundant sample."""
    return fit.cost / ops.at_least(n_redundant(problem, fit.active), 1.0) + ROUNDING


def _level_along(problem: OneWayProblem, score: Array, energy: Array) -> Array:
    """Return a residual's power along one direction a block, from its (B, K) inner products."""
    return (score**2 / (energy + ops.tiny(energy))).sum(-1) / ops.at_least(
        problem.design.n_spare, 1
    )


class _Probes:
    """For each block but the first, a direction that a misfit has, and that no term has.

    Noise is white, but the misfit of a surface that is not quite linear travels the surface's
    paths. So take the surface's part of the *previous* block, less what this block's terms move.
    Only inner products are needed, so those moves are taken out of them, and never formed.
    """

    def __init__(self, grid: SampleGrid, problem: OneWayProblem, fit: Alignment) -> None:
        design, fitted = problem.design, fit.fitted
        mean = fitted.sum(1) / ops.at_least(design.n_used, 1.0)[:, None]
        self.surface = (fitted - mean[:, None]) * design.used[..., None]
        self._problem, self._previous = problem, self.surface[:, :-1]
        exponents = tl.stack([exponent_of(term, grid, fitted) for term in TERMS], axis=1)
        self._exponents, self._conjugate = exponents.conj(), fitted[:, 1:].conj()
        pairs = flatten(exponents.conj()[:, :, None] * exponents[:, None], 2)
        inner = ops.matmul(ops.abs2(fitted[:, 1:]), pairs)
        self._inner = inner.reshape(*inner.shape[:2], len(TERMS), len(TERMS))
        self._shared = self._on_moves(self._previous)

        # Gram and Schmidt's process, on the coefficients of each block's moves.
        whole = ops.energy(self._previous)
        self._moved = ops.zeros_like(self._shared)  # The part of a probe that its moves span.
        done: list[Array] = []
        for at, _ in in_use(fit.active):
            unit = ops.zeros_like(self._shared)
            unit[..., at] = 1
            for earlier in done:
                unit = unit - earlier * ops.vecdot(earlier, self._inner[..., at])[..., None]
            size = ops.vecdot(unit, (self._inner * unit[:, :, None]).sum(-1)).real
            is_new = fit.active[:, at, None] & (size > ROUNDING * self._inner[..., at, at].real)
            done.append(unit * (is_new / tl.where(is_new, size, 1.0) ** 0.5)[..., None])
            self._moved = self._moved + done[-1] * ops.vecdot(done[-1], self._shared)[..., None]
        left = whole - ops.vecdot(self._moved, self._shared).real
        self._energy = ops.at_least(left, ROUNDING * whole)

    def _on_moves(self, samples: Array) -> Array:
        return (self._conjugate * samples) @ self._exponents

    def power_of(self, samples: Array) -> Array:
        """Return the (B,) power of (B, K, J) samples along the probes."""
        later = samples[:, 1:]
        score = ops.vecdot(self._previous, later) - ops.vecdot(self._moved, self._on_moves(later))
        return _level_along(self._problem, abs(score), self._energy)

    def power_under(self, at: int) -> Array:
        """Return the (B,) power of the surface's part along what one term moves."""
        moved = self._inner[..., at, at].real
        return _level_along(self._problem, abs(self._shared[..., at]), moved)


def structured_level(grid: SampleGrid, problem: OneWayProblem, fit: Alignment) -> Array:
    """Return the residual's power along the surface's paths, and at least its white level."""
    along = _Probes(grid, problem, fit).power_of(fit.residual)
    return ops.at_least(along, white_level(problem, fit))


def leaves_only_noise(grid: SampleGrid, problem: OneWayProblem, fit: Alignment) -> Array:
    """Whether a fit is at an optimum whose residual is white, so that none can be much better."""
    n_spare = ops.at_least(problem.design.n_spare, 1.0)
    by_chance = white_level(problem, fit) * (1 + _STANDARD_ERRORS / n_spare**0.5)
    is_white = independent_samples(fit.residual, n_spare) > _WHITE * n_compared(grid.size)
    return fit.settled & is_white & (structured_level(grid, problem, fit) <= by_chance)


def _level_under(grid: SampleGrid, problem: OneWayProblem, fit: Alignment, terms: Array) -> Array:
    """Return the power that noise and misfit had in the directions that these terms have emptied.

    The misfit is taken to be the same share of the surface's part there as in the directions left.
    """
    probes, white = _Probes(grid, problem, fit), white_level(problem, fit)
    by_chance = white * (1 + _STANDARD_ERRORS / ops.at_least(problem.design.n_spare, 1.0) ** 0.5)
    misfit = ops.at_least(probes.power_of(fit.residual) - by_chance, 0.0)
    share = misfit / (probes.power_of(probes.surface) + white)
    under = ops.zeros_like(white)
    for at, _ in in_use(terms):
        under = under + terms[:, at] * probes.power_under(at)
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


def is_levelled(problem: OneWayProblem, fit: Alignment) -> Array:
    """Whether the blocks are far more equal in strength than the surface would leave them.

    That is what an automatic gain control does, or a script that normalises each packet. Beside a
    direct path the elements can imitate it, so the residual hardly shows such gains.
    """
    design, J = problem.design, problem.samples.shape[2]
    amplitudes = ops.energy(problem.samples) ** 0.5
    mean = amplitudes.sum(-1) / design.n_used
    scatter = ops.energy((amplitudes - mean[:, None]) * design.used)
    variation = fit.cost + squared_norm(fit.coordinates[:, :-1], 2)
    return scatter < _LEVELLED * variation / (2 * J)


def price(grid: SampleGrid, problem: OneWayProblem, fit: Alignment, terms: Array) -> Array:
    """Return the energy that these (B, T) terms of a fit must explain to be kept."""
    unknowns, redundant = n_term_unknowns(problem, terms), n_redundant(problem, fit.active)
    limit = WORTH * f_limit(unknowns, redundant, TERM_FALSE_ALARM)
    return limit * unknowns * _level_under(grid, problem, fit, terms)
