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

    A misfit or an error of the terms travels the same paths as the signal. The examples of the
    error show that, so the filter does not claim to remove it.
    """

    def __init__(self, grid: Grid, like: Array) -> None:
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

        def power_by_delay(y: Array) -> Array:
            """Return the mean power along each basis vector of the profile, and last across all."""
            y = flatten(y * root, 3) * (y.shape[2] * pairs) ** -0.5
            inside = ops.energy(adjoint(profile.basis) @ y)
            outside = (ops.energy(y).sum(-1) - inside.sum(-1)) / max(F - inside.shape[1], 1)
            return tl.concatenate([inside, ops.at_least(outside, 0.0)[:, None]], axis=1)

        total, error = power_by_delay(x), power_by_delay(e)
        # A signal below the scatter of these two means may be there all the same.
        n_columns = ops.cast(seen.sum(-1), noise.dtype) * pairs
        scatter = (1 / (n_columns + 1) + 1 / n_independent) ** 0.5
        signal = ops.at_least(total - error, scatter[:, None] * error)[..., None] + ops.tiny(x)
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

    def improve(self, design: Design, fit: Fit) -> Fit:
        """Filter a fit along the design's directions, where its errors are independent."""
        (columns, errors), directions = fit.estimate, design.directions
        x = ops.matmul(adjoint(directions), columns[:, :-1])
        e = ops.matmul(adjoint(directions)[:, None], errors[:, :, :-1])
        new_x, new_e = self.filter(x, e, design.strengths[:, :-1] > 0, fit.n_independent)
        columns, errors = tl.copy(columns), tl.copy(errors)
        columns[:, :-1] = columns[:, :-1] + ops.matmul(directions, new_x - x)
        errors[:, :, :-1] = errors[:, :, :-1] + ops.matmul(directions[:, None], new_e - e)
        return fit.improved(Estimate(columns, errors))._replace(
            is_shrunk=ops.ones_like(fit.is_shrunk)
        )
