"""The prior across a band: every element's column is a sum of paths with one delay profile."""

import tensorly as tl

from ..backend import Array, ops
from ..inference import Band
from ..tenalg import adjoint, flatten
from ._design import Design
from ._problem import Estimate, Fit
from ._terms import Grid


class DelayPrior:
    """A Wiener filter whose signal is learned from the columns, and its noise from their errors.

    It works along the design's directions, because the errors are unequal there and independent.
    A misfit or an error of the terms travels the same paths as the signal. The examples of the
    error show that, so the filter does not claim to remove it.
    """

    def __init__(self, grid: Grid, like: Array) -> None:
        assert grid.frequencies is not None
        self._grid, self._band = grid, Band(grid.frequencies, like)

    def _along(self, design: Design, columns: Array) -> Array:
        """Turn (B, draws, N + 1, J) into (B, F, draws, m, R S)."""
        turned = ops.matmul(adjoint(design.directions)[:, None], columns[:, :, :-1])
        return tl.moveaxis(self._grid.by_subcarrier(turned), -1, 1)

    def _changed(self, design: Design, columns: Array, change: Array) -> Array:
        """Undo that for a change, and add it to the elements' columns."""
        change = ops.matmul(design.directions[:, None], flatten(tl.moveaxis(change, 1, -1), 2))
        return tl.concatenate([columns[:, :, :-1] + change, columns[:, :, -1:]], axis=2)

    def improve(self, design: Design, fit: Fit) -> Fit:
        columns, errors = fit.estimate.columns[:, None], fit.estimate.errors
        x, e = self._along(design, columns), self._along(design, errors)
        B, F, _, _, pairs = x.shape
        seen = design.strengths[:, :-1] > 0
        noise = ops.energy(e).mean(2).mean(1) / pairs  # (B, m) in each direction
        # Scaled by the root of these weights, all directions have the same noise.
        weights = seen / (noise + ops.eps(x) * ops.amax(noise)[:, None] + ops.tiny(x))
        weights = weights / (weights.sum(-1)[:, None] + ops.tiny(x))
        root = weights[:, None, None, :, None] ** 0.5
        profile = self._band.learn(flatten(x * root, 3))

        def power_by_delay(y: Array) -> Array:
            """Return the mean power along each basis vector of the profile, and last across all."""
            y = flatten(y * root, 3) * (y.shape[2] * pairs) ** -0.5
            inside = ops.energy(adjoint(profile.basis) @ y)
            outside = (ops.energy(y).sum(-1) - inside.sum(-1)) / max(F - inside.shape[1], 1)
            return tl.concatenate([inside, ops.at_least(outside, 0.0)[:, None]], axis=1)

        total, error = power_by_delay(x), power_by_delay(e)
        # A signal below the scatter of these two means may be there all the same.
        scatter = (1 / (design.rank * pairs + 1) + 1 / fit.n_independent) ** 0.5
        signal = ops.at_least(total - error, scatter[:, None] * error)[..., None]
        mean_noise = (weights * noise).sum(-1)[:, None] + ops.tiny(x)
        local_error = error[..., None] * (noise / mean_noise)[:, None]
        gains = (signal + ops.tiny(x)) / (signal + local_error + ops.tiny(x))  # (B, r + 1, m)

        def filtered(original: Array, y: Array, gains: Array) -> Array:
            spread = ops.broadcast_to(gains[:, :, None, :, None], (B, gains.shape[1], *y.shape[2:]))
            spread = flatten(spread, 3) - 1
            change = profile.apply(flatten(y, 3), spread[:, :-1], spread[:, -1:])
            return self._changed(design, original, change.reshape(y.shape))

        # The filter leaves a share `gain` of the error's power, counting the signal that it cuts.
        estimate = Estimate(filtered(columns, x, gains)[:, 0], filtered(errors, e, gains**0.5))
        return fit.improved(estimate)._replace(is_shrunk=ops.ones_like(fit.is_shrunk))
