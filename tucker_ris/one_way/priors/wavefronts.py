"""The prior that a surface sees only a few curved wavefronts, for one antenna on one frequency.

It follows the angular prior, which must learn a power for each direction. With a line of sight and
few or noisy blocks, six unknowns for each front are far fewer. Held-out blocks choose between them.
"""

import numpy as np
import tensorly as tl

from ..._status import Status
from ...backend import Array, ops, random_like
from ...inference import N_FOLDS, has_status, predicts_better
from ...tenalg import apply_where, choose, expand, split_batch
from ..channel.least_squares import n_switched
from ..channel.pattern_basis import no_surface
from ..channel.problem import (
    ROUNDING,
    ChannelColumns,
    HeldOutComparison,
    OneWayFit,
    OneWayModel,
    OneWayProblem,
)
from ..power.front_model import CoherentFrontModel, Fronts
from ..power.front_search import search_fronts
from ..power.readings import N_FITS, fitted_by, held_out
from .angular import explains_enough

# Coupled elements leave about this share of the variation to any linear model, so a fit that
# predicts so well has nothing to gain, and is spared the search.
_GOOD_ENOUGH = 0.1
# With no spare block, the residual may be noise or paths that the fronts lack. The angular prior's
# bar says how much is paths, but only roughly, so at least this share counts as such.
_LEAST_MISSING = 0.1


class WavefrontPrior:
    """It serves synchronised links that have no more blocks than elements."""

    def __init__(self, model: OneWayModel) -> None:
        assert model.surface_shape is not None
        self._model, self._shape = model, model.surface_shape

    def improve(self, problem: OneWayProblem, aligned: Array, fit: OneWayFit) -> OneWayFit:
        """Return the fit of fronts where it predicts better than ``fit``."""
        N = self._model.patterns.shape[1]
        if self._model.grid.size > 1 or self._model.direct is False:
            return fit
        is_short = (problem.design.rank < N) & (n_switched(self._model, problem) == N)
        is_plain = has_status(fit.status, Status.CONVERGED, Status.TOO_FEW_BLOCKS)
        may_gain = is_short & is_plain & ~fit.active.any(-1) & (fit.comparison.ratio > _GOOD_ENOUGH)
        return apply_where(may_gain, self._better_of_both, problem, aligned, fit, otherwise=fit)

    def _estimate(
        self, columns: Array, residual: Array, gained: Array, fit: OneWayFit, K: Array
    ) -> ChannelColumns:
        """Draw the error of (B, fits, N + 1) columns: the jackknife's, and that of lost paths.

        Together they are the error of ``fit``, less what the held-out error has ``gained``.
        """
        patterns, rng = self._model.patterns, np.random.default_rng([self._model.seed, 5])
        draws, N = fit.estimate.errors.shape[1], patterns.shape[1]
        scatter = columns[:, :-1] - columns[:, :-1].mean(1)[:, None]
        errors = random_like(rng, (draws, N_FOLDS), columns) @ scatter * (1 - 1 / N_FOLDS) ** 0.5
        reach = ops.energy(patterns - patterns.mean(0)).mean() / N  # From an element to a sample.
        missing = (
            fit.estimate.error_energy - ops.energy(errors[..., :-1]).mean(-1)
        ) * reach - gained
        missing = ops.at_least(ops.at_most(missing, residual), _LEAST_MISSING * residual)
        of_elements = missing / (reach * N)
        white = random_like(rng, (draws, N + 1), columns)
        errors[..., :-1] = errors[..., :-1] + white[:, :-1] * expand(of_elements**0.5, 2)
        errors[..., -1] = white[:, -1] * expand((residual / K) ** 0.5, 1)
        # A fold that lost a front inflates the jackknife. But what predicts better is no worse.
        excess = ops.energy(errors[..., :-1]).mean(-1) / (fit.estimate.error_energy + ROUNDING)
        errors = errors * expand(ops.at_least(excess, 1.0) ** -0.5, 2)
        return ChannelColumns(columns[:, -1, :, None], errors[..., None])

    def _better_of_both(self, problem: OneWayProblem, aligned: Array, fit: OneWayFit) -> OneWayFit:
        patterns, repeats, design = self._model.patterns, self._model.repeats, problem.design
        model, samples = CoherentFrontModel(patterns, self._shape), aligned[..., 0]
        sees = fitted_by(repeats, design.used)
        parts = tl.concatenate([samples.real, samples.imag], axis=1)
        found = search_fronts(model, parts, tl.concatenate([sees, sees], axis=1))
        cascade = split_batch(model.cascade(found.fronts) * model.scale, (-1, N_FITS))
        at_centre = found.fronts.gains[:, -1].reshape(-1, N_FITS, 1)
        predicted = ops.matmul(patterns - model.centre, cascade.swapaxes(1, 2))
        predicted = predicted + at_centre.swapaxes(1, 2)

        misses = (samples - held_out(sees, predicted)) * design.used
        errors, static = ops.abs2(misses), no_surface(design)
        yardstick = repeats.held_out_errors(static, static.residual(aligned))
        is_clear = predicts_better(errors, yardstick, repeats.first_of(design.used))
        comparison = HeldOutComparison(
            errors.sum(-1) / design.n_used, fit.comparison.yardstick, is_clear
        )
        gained = fit.comparison.error - comparison.error

        moved = ((fit.centre - model.centre)[:, None] * cascade).sum(-1)[..., None]
        columns = tl.concatenate([cascade, at_centre + moved], axis=2)
        residual = ops.energy((samples - predicted[..., -1]) * design.used) / design.n_used
        is_useful = is_clear & (explains_enough(comparison, fit.noise_alone) | fit.is_sound)
        status = tl.where(is_useful, int(Status.CONVERGED), int(Status.TOO_FEW_BLOCKS))
        by_fronts = fit._replace(
            estimate=self._estimate(columns, residual, gained, fit, design.n_used),
            level=ops.at_most(fit.level, residual),
            block_levels=errors,
            held_out=misses[..., None],
            comparison=comparison,
            status=status,
            shape_gain=fit.shape_gain * fit.comparison.error / (comparison.error + ROUNDING),
            curvature=self._curvature(found.fronts),
        )
        return choose(found.stands_out & (gained > 0), by_fronts, fit)

    def _curvature(self, fronts: Fronts) -> Array:
        """Return that of each link's strongest front, as the aperture over a distance."""
        last = ops.arange(len(fronts.floor) // N_FITS, fronts.floor) * N_FITS + N_FITS - 1
        bends = fronts.geometry[last, tl.argmax(abs(fronts.gains[last, :-1]), -1), 2:]
        along_longer_side = bends[:, int(self._shape[0] > self._shape[1])]
        return along_longer_side * 2 * max(self._shape) / np.pi
