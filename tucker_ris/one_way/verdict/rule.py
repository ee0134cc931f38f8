"""Whether a one-way fit is believed, and how wide its error bar is.

The rule: a fit is believed if it predicts held-out blocks clearly better than a link with no
surface does. Everything else here names the cause when it does not, or flags what a good
prediction cannot vouch for.
"""

import math
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import BELIEF_FALSE_ALARM, f_limit, gravest, has_status, phases_permute
from ...tenalg import flatten, squared_norm
from ..channel.components import independent_samples, n_compared
from ..channel.pattern_basis import PatternBasis, design_of
from ..channel.problem import ROUNDING, OneWayFit, OneWayModel, OneWayProblem
from ..terms.alignment import Alignment
from ..terms.definitions import PHASE, TERMS, scaling
from ..terms.errors import misfit_left
from ..terms.evidence import missing_terms
from ..terms.search import can_fit
from .coverage import are_alike
from .noise import Noise

# The error bar is widened until an error of this many times the bar (6 dB) has this chance.
_EXCESS, _EXCESS_CHANCE = 4.0, 3e-3
# Coupling leaves up to a tenth of the variation unexplained on published surfaces. A misfit of
# twice that is no longer "not quite linear", but a wrong optimum or wrong patterns.
_LARGEST_MISFIT = 0.2
# A residual in which fewer of a block's samples are independent is no receiver's noise.
_NOISE_LIKE = 0.7
_FLAT = 0.02  # A band is flat if its amplitudes vary by less, in power, than this share.
# Real numbers are taken for powers unless they vary about zero and the model predicts them this
# well, as it does for made-up real channels.
_REAL_CHANNEL_ERROR = 0.1
_BETTER_AS_ANGLES = 1.2  # Read as angles, patterns must lower the residual so much, beyond chance.
_USEFUL_ERROR = 0.1  # With this NMSE a setting loses under half a decibel.
_ROUGH = 0.2  # Of the estimate's energy. With more error a setting loses about a decibel.
_FOR_WANT_OF_PATTERNS = (Status.TOO_FEW_BLOCKS, Status.WEAK_SIGNAL, Status.POOR_FIT)


class Suspicions(NamedTuple):
    """What the stages before the fit have noticed. Each is (B,)."""

    has_rival: Array  # Another alignment fits as well.
    slipped: Array
    corrupt: Array
    omits_direct: Array
    hides_direct: Array  # The patterns can imitate one, and not by an element that stays put.
    states_misfit: Array  # The share of the residual that other responses would explain.


def widening(design: PatternBasis, fit: OneWayFit) -> Array:
    """Return the factor for an error bar whose noise level is known from few samples.

    The error over the bar follows an F distribution. With many samples the factor is one.
    """
    variances = design.noise_gains[:, :-1] ** 2
    directions = variances.sum(-1) ** 2 / (ops.energy(variances) + ops.tiny(variances))
    directions = tl.where(fit.rank_one, design.rank, directions)
    per_block = ops.at_least(fit.n_independent / ops.at_least(design.n_spare, 1.0), 1.0)
    limit = f_limit(directions * per_block, fit.n_independent, _EXCESS_CHANCE)
    return ops.at_least(limit / _EXCESS, 1.0)


def _looks_like_power(problem: OneWayProblem, fit: OneWayFit) -> Array:
    samples, count = problem.samples, problem.design.n_used
    is_real = ~(flatten(samples.imag, 2) != 0).any(-1)
    one_sided = 2 * ops.energy(samples.sum(1)) / count > squared_norm(samples, 2)
    return is_real & (one_sided | (fit.comparison.ratio > _REAL_CHANNEL_ERROR))


def _look_like_angles(model: OneWayModel, problem: OneWayProblem, alignment: Alignment) -> Array:
    """Whether real patterns fit much better when they are read as radians or degrees."""
    S, found = model.patterns, ops.zeros_like(alignment.settled)
    if ops.is_complex(S) or not bool(((S.min() < S) & (S.max() > S)).any()):
        return found
    for radians in (S, S * (math.pi / 180)):
        design = design_of(tl.exp(1j * radians), problem.design.used)
        cost = squared_norm(design.residual(alignment.aligned), 2)
        spare = ops.at_least(design.n_spare, 1.0)
        limit = _BETTER_AS_ANGLES * f_limit(spare, spare, BELIEF_FALSE_ALARM) ** (
            model.grid.size**-0.5
        )
        found = found | ((cost + ROUNDING * spare) * limit < alignment.cost)
    return found


def blocks_needed(design: PatternBasis, fit: OneWayFit) -> Array:
    """Return roughly how many blocks would bring the error down to ``_USEFUL_ERROR``, or NaN.

    The error of least squares is the noise over the surface's part, times N / (K - N). With fewer
    blocks than elements, what is not yet predicted is taken to shrink evenly until there are N.
    """
    N, K, comparison = design.centre.shape[1], design.n_used, fit.comparison
    surface = ops.at_least(comparison.yardstick - fit.level, ROUNDING)
    by_least_squares = N * ops.at_least(1 + fit.level / (_USEFUL_ERROR * surface), 2.0)
    by_prior = ops.at_least(K + (N - K) * (1 - _USEFUL_ERROR / (comparison.ratio + ROUNDING)), K)
    needed = tl.where(comparison.is_clear, by_least_squares, math.nan)
    needed = tl.where(fit.is_shrunk & (K <= N), by_prior, needed)
    return ops.nearest(tl.where(ops.isfinite(comparison.error), needed, 2.0 * N))


def _has_even_amplitudes(model: OneWayModel, alignment: Alignment) -> Array:
    """Whether the mean block is as strong on every subcarrier, which shows even with no surface."""
    amplitudes = model.grid.by_subcarrier(abs(alignment.aligned.sum(1)))
    ripple = amplitudes - amplitudes.mean(-1)[..., None]
    return squared_norm(ripple, 2) < _FLAT * squared_norm(amplitudes, 2)


def _why_unbelieved(
    model: OneWayModel,
    problem: OneWayProblem,
    alignment: Alignment,
    fit: OneWayFit,
    nonlinear: Array,
) -> dict[Status, Array]:
    design, comparison = problem.design, fit.comparison
    if bool(comparison.is_believed.all()):
        return {}
    untested = ~ops.isfinite(comparison.error)
    failed = ~comparison.is_believed & ~untested
    independent = independent_samples(alignment.residual, design.n_spare)
    structured = nonlinear | (independent < _NOISE_LIKE * n_compared(model.grid.size))
    # So few spare blocks that even a surface which explains most of the variation is not shown.
    too_short = comparison.is_clear | (fit.level < comparison.yardstick / 2)
    unexplained = failed & ~too_short
    hidden_by_terms = (
        fit.active[:, PHASE] & scaling(fit.active).any(-1) & _has_even_amplitudes(model, alignment)
    )
    return {
        Status.TOO_FEW_BLOCKS: fit.determined & (untested | (failed & too_short)),
        Status.INSEPARABLE_TERMS: failed & hidden_by_terms & (model.grid.F > 1),
        Status.POOR_FIT: unexplained & structured,
        Status.WEAK_SIGNAL: unexplained & ~structured,
    }


def _omitted_terms(
    model: OneWayModel, problem: OneWayProblem, alignment: Alignment, fit: OneWayFit
) -> Array:
    """Return (B, T) flags of the terms that show, but were ruled out or could not be fitted."""
    barred = model.flags(False, fit.level) | ~can_fit(model, problem, alignment.active)
    if not bool(barred.any()):
        return barred
    shown = barred & (missing_terms(model.grid, problem, alignment) > 1)
    return shown & ~fit.active


def status_of(
    model: OneWayModel,
    problem: OneWayProblem,
    alignment: Alignment,
    fit: OneWayFit,
    noise: Noise,
    suspicions: Suspicions,
) -> Array:
    """Return each link's gravest status."""
    believed = fit.comparison.is_believed
    nonlinear = noise.is_exceeded(fit.level, fit.n_independent)
    misfit = (fit.level - noise.level) / (fit.comparison.yardstick - noise.level + ROUNDING)
    misfit = misfit / misfit_left(problem.design, alignment, problem.design.n_spare)
    error = fit.estimate.error_energy * widening(problem.design, fit)
    energy = squared_norm(fit.estimate.columns[:, :-1], 2)
    says_nothing = error > energy
    unfitted = (model.flags(True, fit.level) & ~fit.active).any(-1)
    omitted = _omitted_terms(model, problem, alignment, fit)
    permutable = bool(fit.active[:, PHASE].any()) and phases_permute(ops.to_complex(model.patterns))
    by_states = suspicions.states_misfit * fit.level
    wrong_states = by_states > _LARGEST_MISFIT * (fit.comparison.yardstick - fit.level + by_states)
    wrong_states = wrong_states & (by_states > 0)
    findings = {term.omitted: omitted[:, at] for at, term in enumerate(TERMS)} | {
        Status.POWER_ONLY: _looks_like_power(problem, fit),
        Status.SLIPPED_LOG: suspicions.slipped,
        Status.CORRUPT_BLOCKS: suspicions.corrupt & believed,
        Status.AMBIGUOUS_PHASES: fit.active[:, PHASE] & permutable,
        Status.INSEPARABLE_TERMS: suspicions.has_rival & believed,
        Status.OMITTED_OFFSET: suspicions.omits_direct,
        Status.INSEPARABLE_OFFSET: suspicions.hides_direct & ~fit.rank_one & fit.determined,
        Status.TOO_FEW_BLOCKS: (believed & says_nothing) | unfitted,
        Status.POOR_FIT: nonlinear & (misfit > _LARGEST_MISFIT) & believed,
        Status.PATTERN_DISTORTION: wrong_states | _look_like_angles(model, problem, alignment),
        Status.INCOMPLETE_PATTERNS: ~fit.determined,
    }
    # That the terms hide the surface means something only if there is a surface.
    moot = has_status(fit.status, Status.INSEPARABLE_TERMS) & ~fit.comparison.is_clear
    status = gravest(findings, tl.where(moot, int(Status.CONVERGED), fit.status))
    causes = _why_unbelieved(model, problem, alignment, fit, nonlinear)
    status = gravest(causes, status) if causes else status
    # Alike patterns do well at a high SNR. Otherwise they fail, or only predict one another.
    is_rough = has_status(status, Status.CONVERGED) & (error > _ROUGH * energy)
    falls_short = has_status(status, *_FOR_WANT_OF_PATTERNS) | is_rough
    if not bool(falls_short.any()):
        return status
    are_cause = falls_short & are_alike(model.patterns, problem.design)
    return tl.where(are_cause, int(Status.ALIKE_PATTERNS), status)
