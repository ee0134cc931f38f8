"""The prior across a band: every element's column is a sum of paths with one delay profile."""

import tensorly as tl

from ...backend import Array, ops
from ...inference import Band, Profile
from ...tenalg import adjoint, apply_where, flatten
from ..channel.pattern_basis import PatternBasis
from ..channel.problem import ChannelColumns, OneWayFit, OneWayProblem
from ..terms.definitions import SampleGrid

_STANDARD_ERRORS = 3.0  # An error is taken for white up to so many above the profile's white part.


def _signal_power(
    profile: Profile, n_learned: int, error: Array, n_columns: Array, n_independent: Array
) -> Array:
    """Take the (B, r + 1) errors out of a profile, from its paths and its white part separately.

    A signal below the scatter of such a difference may be there all the same, so that is the least
    that is assumed.
    """
    F, rank = profile.basis.shape[1:]
    # The profile was learned from columns whose weights sum to one.
    paths, white = profile.values * n_learned, profile.white[:, None] * n_learned
    paths = tl.concatenate([paths, ops.zeros_like(white)], axis=1)
    scatter = (1 / n_columns + 1 / n_independent)[:, None] ** 0.5
    flat = ops.at_most(error, white * (1 + _STANDARD_ERRORS * scatter))
    flat_mean = ((flat[:, :-1].sum(-1) + (F - rank) * flat[:, -1]) / F)[:, None]
    white_scatter = (1 / (F * n_columns) + 1 / n_independent)[:, None] ** 0.5
    in_paths = ops.at_least(paths - (error - flat), scatter * (error - flat))
    return in_paths + ops.at_least(white - flat_mean, white_scatter * flat_mean) + ops.tiny(error)


class DelayPrior:
    """A Wiener filter whose signal is learned from the columns, and its noise from their errors.

    A misfit or an error of the terms travels the same paths as the signal. The examples of the
    error show that, so the filter does not claim to remove it.
    """

    def __init__(self, grid: SampleGrid, like: Array) -> None:
        assert grid.frequencies is not None
        self._grid, self._band = grid, Band(grid.frequencies, like)

    def filter(
        self, x: Array, errors: Array, seen: Array, n_independent: Array
    ) -> tuple[Array, Array]:
        """Filter (B, m, J) unbiased coefficients, and their (B, draws, m, J) errors.

        The errors of the m coefficients are independent, and only the (B, m) ``seen`` ones exist.
        """
        x, e = (tl.moveaxis(self._grid.by_subcarrier(y), -1, 1) for y in (x[:, None], errors))
        B, F, _, _, pairs = x.shape
        noise = ops.energy(e).mean(2).mean(1) / pairs  # (B, m)
        # Scaled by the root of these weights, all coefficients have the same noise.
        weights = seen / (noise + ops.eps(x) * ops.amax(noise)[:, None] + ops.tiny(x))
        weights = weights / (weights.sum(-1)[:, None] + ops.tiny(x))
        root = weights[:, None, None, :, None] ** 0.5
        profile = self._band.learn(flatten(x * root, 3))

        # The errors' mean power along each basis vector of the profile, and last across them all.
        scaled = flatten(e * root, 3) * (e.shape[2] * pairs) ** -0.5
        inside, rank = ops.energy(adjoint(profile.basis) @ scaled), profile.basis.shape[2]
        outside = ops.at_least(ops.energy(scaled).sum(-1) - inside.sum(-1), 0.0) / max(F - rank, 1)
        error = tl.concatenate([inside, outside[:, None]], axis=1)
        n_columns = ops.cast(seen.sum(-1), noise.dtype) * pairs + 1
        signal = _signal_power(profile, x.shape[3], error, n_columns, n_independent)[..., None]
        mean_noise = (weights * noise).sum(-1)[:, None] + ops.tiny(x)
        gains = signal / (
            signal + error[..., None] * (noise / mean_noise)[:, None]
        )  # (B, r + 1, m)

        def filtered(y: Array, gains: Array) -> Array:
            shape = (B, gains.shape[1], *y.shape[2:])
            spread = flatten(ops.broadcast_to(gains[:, :, None, :, None], shape), 3)
            y = profile.apply(flatten(y, 3), spread[:, :-1], spread[:, -1:]).reshape(y.shape)
            return flatten(tl.moveaxis(y, 1, -1), 2)

        # The filter leaves a share `gain` of the error's power, counting the signal that it cuts.
        return filtered(x, gains)[:, 0], filtered(e, gains**0.5)

    def improve(self, problem: OneWayProblem, aligned: Array, fit: OneWayFit) -> OneWayFit:
        knows_noise = ops.isfinite(fit.level)
        return apply_where(knows_noise, self._filtered, problem.design, fit, otherwise=fit)

    def _filtered(self, design: PatternBasis, fit: OneWayFit) -> OneWayFit:
        """Filter a fit along the design's directions, where its errors are independent."""
        (columns, errors), directions = fit.estimate, design.directions
        x = ops.matmul(adjoint(directions), columns[:, :-1])
        e = ops.matmul(adjoint(directions)[:, None], errors[:, :, :-1])
        new_x, new_e = self.filter(x, e, design.strengths[:, :-1] > 0, fit.n_independent)
        columns, errors = tl.copy(columns), tl.copy(errors)
        columns[:, :-1] = columns[:, :-1] + ops.matmul(directions, new_x - x)
        errors[:, :, :-1] = errors[:, :, :-1] + ops.matmul(directions[:, None], new_e - e)
        return fit.improved(ChannelColumns(columns, errors))._replace(
            is_shrunk=ops.ones_like(fit.is_shrunk)
        )
