"""The prior across a rectangular surface: it sees few directions, so K can be far below N."""

import numpy as np
import tensorly as tl

from ..._status import Status
from ...backend import Array, from_host, ops, random_like
from ...inference import gravest, predicts_better
from ...tenalg import adjoint, apply_where, choose, expand, squared_norm
from ..channel.components import leading_directions
from ..channel.least_squares import n_switched
from ..channel.pattern_basis import PatternBasis, never_switched, no_surface
from ..channel.problem import (
    ROUNDING,
    ChannelColumns,
    HeldOutComparison,
    OneWayFit,
    OneWayModel,
    OneWayProblem,
    n_draws,
)
from ..channel.products import Products
from ..verdict.coverage import are_aliased, are_alike, group_span
from .angular_grid import Angles
from .angular_spectrum import (
    Folds,
    Spectrum,
    best_ridge,
    flat_powers,
    learn,
    make_folds,
    transposed_rows,
)
from .delay_profile import DelayPrior

ENOUGH_SPARE = 8  # With so many spare blocks, least squares knows the noise better than the folds.
# A curved front is put to the folds only if it makes the matched filter's peak this much higher.
_SHARPER = 1.15
# A fit from too few blocks for least squares must explain this share of the surface's part. With
# less, its setting has under half of the best one's power.
_USEFUL = 0.5
# Where nothing shows the noise, the prior's own error bar must vouch for this larger share. And the
# bar is then at least this share of all that was not predicted, which may be paths and not noise.
_SURELY_USEFUL, _MAY_BE_PATHS = 0.7, 0.5
# The posterior takes the learned spectrum for certain, and so few blocks hardly test it. Up to this
# many, all of the held-out error counts as the fit's own. That share then falls as 1 / K^2.
_VERY_FEW = 16
_FALSE_ALARM = 0.05  # The chance that the folds prefer the richer of two priors for nothing.
_MOST_NOISE = 0.95  # Of the variation. Some is always left to the surface, to keep a prior.
_NULL = 1e-12  # Of the largest. A direction in which the prior has less is not seen.


def explains_enough(comparison: HeldOutComparison, noise_alone: Array) -> Array:
    """Whether a fit from few blocks predicts enough of what is not known to be noise."""
    noise = ops.where_finite(noise_alone)
    return comparison.error - noise < (1 - _USEFUL) * (comparison.yardstick - noise)


def _with_least_error(estimate: ChannelColumns, share: Array) -> ChannelColumns:
    """Widen the error until it is at least this (B,) share of the channel's energy."""
    energy, error = squared_norm(estimate.columns[:, :-1], 2), estimate.error_energy
    wider = ops.at_least(energy * share / (1 - share) / (error + ops.tiny(error)), 1.0)
    return estimate._replace(errors=estimate.errors * expand(wider**0.5, 3))


class AngularPrior:
    """A Gaussian prior with a learned power for each direction, for all samples of a block."""

    def __init__(self, model: OneWayModel, delays: DelayPrior | None, like: Array) -> None:
        assert model.surface_shape is not None
        self._model, self._delays, self._angles = model, delays, Angles(model.surface_shape, like)

    def _sharpest_curvature(self, design: PatternBasis, samples: Array) -> Array:
        """Return the curvature under which the matched filter has the highest peak, or zero."""
        angles, coordinates = (
            self._angles,
            design.coordinates(samples @ leading_directions(samples)),
        )
        matched = ops.matmul(design.directions, coordinates[:, :-1])
        zero, options = ops.zeros((len(samples),), design.leverage), angles.curvatures()
        peaks = tl.stack(
            [
                ops.amax(ops.energy(angles.analyze(angles.front(zero + x), matched)))
                for x in options
            ],
            axis=1,
        )
        best = from_host(np.array(options), zero)[tl.argmax(peaks, -1)]
        return best * (ops.amax(peaks) > _SHARPER * peaks[:, options.index(0)])

    def _choose(self, design: PatternBasis, samples: Array) -> tuple[Spectrum, Array, Array]:
        """Let the folds choose a flat spectrum, a learned one, or one with a curved front.

        Also return its gain over the flat one, and its curvature.
        """
        patterns, angles = self._model.patterns, self._angles
        folds = make_folds(self._model, samples, design.used)

        def learn_with(folds: Folds, curvature: Array) -> Spectrum:
            return learn(patterns, angles, folds, curvature)

        def is_preferred(one: Spectrum, simpler: Spectrum) -> Array:
            errors, rival = (ops.energy(x.predictions - samples) for x in (one, simpler))
            return predicts_better(errors, rival, design.used, _FALSE_ALARM) & (
                one.cost < simpler.cost
            )

        curvature = self._sharpest_curvature(design, samples)
        far = learn_with(folds, ops.zeros_like(curvature))
        near = apply_where(curvature != 0, learn_with, folds, curvature, otherwise=far)
        is_near = is_preferred(near, far)
        learned, ridge = choose(is_near, near, far), best_ridge(patterns, angles, folds)
        helps = is_preferred(learned, ridge)
        gain = tl.where(helps, (ridge.cost + ROUNDING) / (learned.cost + ROUNDING), 1.0)
        return choose(helps, learned, ridge), gain, curvature * (is_near & helps)

    def _posterior(
        self, design: PatternBasis, samples: Array, spectrum: Spectrum, curvature: Array
    ) -> ChannelColumns:
        """Return the posterior mean of the columns, and draws from the posterior about it."""
        angles, grid, rng = (
            self._angles,
            self._model.grid,
            np.random.default_rng([self._model.seed, 4]),
        )
        front, back, powers = angles.front(curvature), transposed_rows(design), spectrum.powers
        coordinates, count, (B, N, m) = design.coordinates(samples), n_draws(grid), back.shape

        # The cascade is `seen @ x`, plus a part that no pattern sees. The samples show x, whose
        # prior is white with unit variance, with independent errors.
        covariance = angles.synthesize(front, angles.analyze(front, back) * powers[..., None])
        values, vectors = ops.eigh(ops.matmul(adjoint(back), covariance))
        is_seen = values > _NULL * values[:, -1:]
        to_x = adjoint(vectors) * (is_seen / tl.where(is_seen, values, 1.0) ** 0.5)[..., None]
        seen, x = covariance @ adjoint(to_x), to_x @ coordinates[:, :-1]
        variance = spectrum.noise[:, None] * ops.energy(to_x)
        noise = random_like(rng, (count, m + 1, grid.size), samples)
        e = noise[:, :-1] * variance[:, None, :, None] ** 0.5
        before = ops.energy(e).mean(1)
        if self._delays is None:
            gain = 1 / (1 + variance)[..., None]
            x, e = x * gain, e * gain[:, None] ** 0.5
        else:
            x, e = self._delays.filter(x, e, is_seen, design.n_used)

        # Part of that error is noise that was kept, and the rest is signal that was cut. Matrices
        # of rank one remove some of the first only. A quarter turn keeps their energies apart.
        kept = ops.at_most(ops.energy(e).mean(1) / (before + ops.tiny(before)), 1.0)[
            :, None, :, None
        ]
        cut, e = seen[:, None] @ (1j * e * (1 - kept) ** 0.5), e * kept**0.5

        draws = (
            random_like(rng, (angles.size, count * grid.size), samples) * powers[..., None] ** 0.5
        )
        unseen = angles.synthesize(front, draws)
        unseen = unseen - seen @ (to_x @ ops.matmul(adjoint(back), unseen))
        unseen = unseen.reshape(B, N, count, -1).swapaxes(1, 2)
        mean_gain = design.noise_gains[:, -1:, None]
        columns = tl.concatenate([seen @ x, coordinates[:, -1:] * mean_gain], axis=1)
        mean_error = noise[:, -1:] * expand(spectrum.noise**0.5, 3) * mean_gain[:, None]
        errors = tl.concatenate([seen[:, None] @ e, mean_error], axis=2)
        if min(grid.R, grid.S) > 1:
            columns, errors = Products(grid).nearest(ChannelColumns(columns, errors))
        errors[:, :, :-1] = errors[:, :, :-1] + unseen + cut
        return ChannelColumns(columns, errors)

    def improve(self, problem: OneWayProblem, aligned: Array, fit: OneWayFit) -> OneWayFit:
        """Return the fit under this prior. ``fit`` is that of least squares."""
        design, J = problem.design, self._model.grid.size
        static = no_surface(design)
        variation = static.residual(aligned) if self._model.direct is not False else aligned
        power = squared_norm(variation, 2) / (design.n_used * J) + ROUNDING
        samples = aligned * expand(power**-0.5, 2)
        spectrum, gain, curvature = self._choose(design, samples)

        # What least squares knows of the noise includes the error that the terms cause.
        in_span = ops.matmul(
            adjoint(transposed_rows(design))[:, None], fit.estimate.errors[:, :, :-1]
        )
        measured = squared_norm(in_span, 2).mean(-1) / (ops.at_least(design.rank, 1.0) * J * power)
        has_spare = design.n_spare >= ENOUGH_SPARE
        noise = tl.where(has_spare, measured + ROUNDING**2, spectrum.noise)
        flat = flat_powers(design, self._angles, ops.at_least(1 - noise, 1 - _MOST_NOISE))
        powers = tl.where((has_spare & (gain <= 1))[:, None], flat, spectrum.powers)
        estimate = self._posterior(
            design, samples, spectrum._replace(powers=powers, noise=noise), curvature
        )
        estimate = ChannelColumns(
            estimate.columns * expand(power**0.5, 2), estimate.errors * expand(power**0.5, 3)
        )

        errors = ops.energy(spectrum.predictions - samples) * power[:, None]
        yardstick, count = (
            self._model.repeats.held_out_errors(static, static.residual(aligned)),
            design.n_used * J,
        )
        is_clear = predicts_better(errors, yardstick, self._model.repeats.first_of(design.used))
        by_folds = HeldOutComparison(errors.sum(-1) / count, yardstick.sum(-1) / count, is_clear)
        by_leverage = fit.improved(estimate).comparison
        # Terms were fitted to all blocks, which only the test of least squares allows for.
        is_closer = by_leverage.is_clear & (by_leverage.error < by_folds.error)
        comparison = choose(
            fit.active.any(-1) | (fit.determined & is_closer), by_leverage, by_folds
        )
        too_few = design.rank < n_switched(self._model, problem)
        patterns = self._model.patterns
        # The prior would answer for each element of a group, so all of them must show.
        alone = ops.eye(patterns.shape[1], patterns)
        span = group_span(alone, design, never_switched(patterns, design.used))
        alike = too_few & are_alike(patterns, design)
        is_useful = explains_enough(comparison, fit.noise_alone)
        energy = squared_norm(estimate.columns[:, :-1], 2)
        by_bar = too_few & ~is_useful & ~ops.isfinite(fit.noise_alone) & (gain > 1)
        by_bar = by_bar & (energy > _SURELY_USEFUL * (energy + estimate.error_energy))
        share = tl.where(by_bar, _MAY_BE_PATHS, ops.at_most(_VERY_FEW / design.n_used, 1.0) ** 2)
        least = ops.at_most(share * by_folds.ratio, _MAY_BE_PATHS) * too_few
        estimate = _with_least_error(estimate, least)
        status = {
            Status.ALIASED_PATTERNS: are_aliased(self._angles.shape, design, span) & ~alike,
            Status.ALIKE_PATTERNS: alike,
            Status.TOO_FEW_BLOCKS: too_few & ~(comparison.is_clear & (is_useful | by_bar)),
        }
        yes = ops.ones_like(too_few)
        held_out = (samples - spectrum.predictions) * expand(power**0.5, 2)
        return fit._replace(
            estimate=estimate,
            rank_one=yes & (min(self._model.grid[:2]) > 1),
            determined=yes,
            level=tl.where(has_spare, fit.level, spectrum.noise * power),
            n_independent=tl.where(has_spare, fit.n_independent, design.n_used),
            block_levels=tl.where(has_spare[:, None], fit.block_levels, errors / J),
            held_out=held_out,
            held_out_weights=ops.cast(design.used, power.dtype),
            comparison=comparison,
            status=gravest(status, fit.status),
            is_shrunk=yes,
            shape_gain=gain,
            curvature=curvature,
        )
