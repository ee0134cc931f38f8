"""What a fit leaves of the data, split into parts whose distributions are known.

The noise levels are taken where no fit can reach: from the part of each slice that is orthogonal
to both fibres, and from samples that hold noise alone. Each slice is treated on its own; noise
that is correlated across ``l`` only lowers the degrees of freedom.
"""

from functools import cached_property

import tensorly as tl

from ...backend import Array, Derived, ops
from ...tenalg import adjoint, expand
from .. import _thresholds as t
from .._model.cost import Point, evaluate, residual
from .._model.counts import Count, Counts, counts_of, larger, smaller, widen
from .._model.model import Data, Model

_ROOM_FOR_ROUNDING = 10  # Rounding error may add up to so many times its level.
_NO_SPARE_NOISE = 1e-3  # In units of the noise. It guards a division where spare columns are zero.
_NU_ROUNDS = 2  # Of reweighting. The first starts from the fit's own nu.


def total(x: Array) -> Array:
    return x.reshape(x.shape[0], -1).sum(-1)


class Samples:
    """How many complex samples each part of the residual holds."""

    def __init__(self, model: Model, data: Data, n: Counts) -> None:
        def left(count: Count) -> Count:  # At most what the fit leaves of so many samples.
            return larger(smaller(count, n.redundant), 1)

        self.slices, self.unknowns, self.noise = n.slices, n.unknowns, n.noise_samples
        self.blocks = n.blocks
        self.rest_of_a_slice = (model.I - 1) * (model.J - 1)
        self.rest = n.slices * self.rest_of_a_slice
        self.has_level = self.rest_of_a_slice > 0 or model.n_noise > 0
        self.level = self.rest + self.noise if self.has_level else n.slices
        self.first = left(n.slices * (model.I - 1))
        self.second = left(n.slices * model.J)
        self.second_at_least = larger(n.slices * model.J - n.unknowns, 1)
        self.has_spare = data.spare is not None
        self.spare = n.slices * (0 if data.spare is None else data.spare.shape[3])


class Residual:
    """The parts of each slice's residual, and the noise levels that they show.

    ``error`` lies along the first fibre and shows the second's misfit. ``across`` lies along the
    second fibre and shows the first's. ``rest`` is orthogonal to both.
    """

    def __init__(self, model: Model, data: Data, point: Point) -> None:
        self.model, self.data, self.site = model, data, point.site
        self.counts = counts_of(model, data.weights, data.prior)
        self.n = Samples(model, data, self.counts)
        self._split(point)
        self._measure()

    def valid(self, x: Array) -> Array:
        """Set the lost blocks of (B, ..., K) to zero."""
        weights = self.data.weights
        return x if weights is None else x * weights.reshape(-1, *(1,) * (x.ndim - 2), x.shape[-1])

    def median(self, x: Array) -> Array:
        """Return the median over the valid blocks of (B, K) energies, which are zero elsewhere."""
        lost = self.model.K - self.counts.blocks
        middle = lost + (self.counts.blocks - 1) / 2  # The zeros sort first.
        place = ops.to_index(ops.zeros_like(x[:, :1]) + widen(middle, 1))
        return (tl.sort(x, -1) * (ops.arange(self.model.K, x) == place)).sum(-1)

    def _split(self, point: Point) -> None:
        site, data, variance = point.site, self.data, self.model.correlation.variance
        a, b = site.a if point.turn is None else site.a * point.turn, site.b
        length2 = ops.abs2(a).sum(2)[:, :, None] + ops.eps(a) ** 2
        dual = (a.conj() * (1 / length2))[:, :, :, None]
        z = (data.slices * dual).sum(2)
        self.spread = variance / length2  # The variance of z from additive noise, over sigma2.
        self.error = self.valid(z - b)
        self.spare = None if data.spare is None else ops.column_energy((data.spare * dual).sum(2))
        # A wrong first fibre leaves its trace along the second, whose posterior mean is x.
        x = b + self.error * (site.nu / (site.nu + expand(site.sigma2, 3) * self.spread))
        R = residual(data.slices, a, z)
        entries = R.reshape(*R.shape[:2], -1, R.shape[-1])
        self.outside = ops.column_energy(entries) / variance[:, 0]  # (B, L, K)
        R *= x.conj()[:, :, None]
        # (B, L, I, K), without the phase. Its variance is sigma2 times across_spread.
        self.across = R.sum(3) if point.turn is None else R.sum(3) * point.turn.conj()
        self.across_spread = self.valid(ops.abs2(x).sum(2) + ops.tiny(x)) * variance[:, 0]
        across = ops.abs2(self.across).sum(2) / (self.across_spread + ops.tiny(x))
        self.rest = ops.at_least(self.outside - across, 0.0)
        self.error_energy = ops.abs2(self.error).sum(2)
        self.b_energy = self.valid(ops.abs2(b).sum(2))
        self.first_by_block, self.first_energy = across.sum(1), total(across)
        self.second_energy = total(self.error_energy / self.spread[:, :, 0])
        # The energy of each block, (B, K), in the data and in the fit.
        self.held = (self.outside + ops.abs2(z).sum(2) / self.spread[:, :, 0]).sum(1)
        self.fitted = (self.b_energy / self.spread[:, :, 0]).sum(1)

    def _measure(self) -> None:
        model, n, site = self.model, self.n, self.site
        floor = max(t.rounding_level(site.a), t.SINGLE_ROUNDING)
        self.noise_energy = self.data.noise_energy.sum(-1)
        noise = total(self.rest) + self.noise_energy
        everything = noise + self.first_energy + self.second_energy
        mean_square = everything / (n.slices * model.I * model.J)
        self.exact = mean_square <= _ROOM_FOR_ROUNDING * floor
        # No step can gain any more, in the precision of the fit.
        self.at_rounding = mean_square <= t.rounding_level(site.a)
        self.sigma2 = noise / n.level if n.has_level else site.sigma2
        level = ops.at_least(self.sigma2, floor)
        self.nu, self.nu_error = self._fibre_noise(level)
        fibre_power = (self.nu * (1 / self.spread).mean(-1)[..., 0]).mean(-1)
        self.resolution = ops.at_least(t.least_noise_ratio(level) * fibre_power, floor)
        self.level = ops.at_least(level, self.resolution)
        variance = expand(self.level, 2) * self.spread[:, :, 0] + self.nu[..., None]
        self.precision = self.valid(1 / variance)  # (B, L, K), of each entry of the error
        # (B, L) all that the first fibres carry, fibre noise included, over the additive noise.
        carried = self.b_energy + model.J * self.valid(
            ops.broadcast_to(self.nu[..., None], variance.shape)
        )
        self.carried = (carried / self.spread[:, :, 0]).sum(-1) / self.level[:, None]
        self.explained = (self.b_energy * self.precision).sum(-1)  # (B, L), in units of the noise

    def _fibre_noise(self, sigma2: Array) -> tuple[Array, Array]:
        """Estimate ``nu`` from the error and the spare columns; give its standard error."""
        energy, columns, nu = self.error_energy, self.counts.columns, self.site.nu[:, :, 0, 0]
        if self.data.spare is not None:
            energy, columns = energy + self.spare, columns + self.data.spare.shape[3]
        additive = expand(sigma2, 2) * self.spread[:, :, 0]
        excess = energy / widen(columns, 2) - additive
        for _ in range(_NU_ROUNDS):
            weight = self.valid(1 / (additive + nu[..., None]))
            peak = ops.amax(weight)
            weight = (weight / peak[..., None]) ** 2
            nu = ops.at_least((weight * excess).sum(-1) / weight.sum(-1), 0.0)
        return nu, (widen(columns, 1) * weight.sum(-1)) ** -0.5 / peak

    @cached_property
    def white_energy(self) -> Array:
        """The error's energy in each slice, over its variance."""
        return self.error_energy * self.precision

    @cached_property
    def spare_level(self) -> Derived:
        """The spare columns' mean square, over the error's variance."""
        return total(self.spare * self.precision) / self.n.spare

    @cached_property
    def least_level(self) -> Derived:
        """This is added to both sides of a ratio of levels, so that rounding cannot tip it."""
        return 3 * _ROOM_FOR_ROUNDING * self.resolution + t.SMOOTH_NOISE

    @cached_property
    def slice_levels(self) -> Array:
        """The additive noise that each slice's rest shows, (B, L, K)."""
        return self.valid(self.rest / self.n.rest_of_a_slice + expand(self.least_level, 2))

    @cached_property
    def rest_level(self) -> Derived:
        return total(self.slice_levels) / self.n.slices

    @cached_property
    def first_misfit(self) -> Derived:
        return self.first_energy / (self.level * self.n.first)

    @cached_property
    def second_misfit(self) -> Array:
        """Against the spare columns, or against the additive noise alone if that is less."""
        misfit = total(self.white_energy) / (self.n.second * self.spare_level + _NO_SPARE_NOISE)
        return ops.at_most(misfit, self.second_energy / (self.n.second * self.level))

    @cached_property
    def rest_misfit(self) -> Derived:
        return self.rest_level / (self.noise_energy / self.n.noise + self.least_level)

    def strongest_direction(self) -> Array:
        """Return the largest eigenvalue of the whitened error's covariance."""
        covariance = ((self.error * self.precision[:, :, None]) @ adjoint(self.error)).sum(1)
        return ops.eigvalsh(ops.where_finite(covariance))[:, -1]

    def offset_score(self) -> Array:
        """Return the nats that an offset would gain, to first order and with all else held."""
        one, two = (side.offset_signature for side in self.model.family.sides(offset=False))
        first = ops.abs2(self.across @ one.conj()).sum(2) / expand(self.level, 1)
        second = ops.abs2((self.error * self.precision[:, :, None]) @ two.conj()).sum(2)
        first = first / (self.across_spread @ ops.abs2(one) + ops.tiny(first))
        return total(first + second / (self.precision @ ops.abs2(two) + ops.tiny(first)))

    @cached_property
    def gain_slopes(self) -> tuple[Array, Array]:
        """The (B, K) slope and curvature of the likelihood in a gain for each block."""
        slope = ((self.error * self.site.b.conj()).sum(2) * self.precision).sum(1)
        return slope, (self.b_energy * self.precision).sum(1) + ops.tiny(slope)

    def modulus_score(self) -> Array:
        """Return the nats that a modulus for each block would gain, to first order."""
        slope, curvature = self.gain_slopes
        return total(slope.real**2 / curvature)

    def phase_score(self) -> Array:
        """Return the nats that a phase for each block would gain, to first order."""
        slope, curvature = self.gain_slopes
        return total(slope.imag**2 / curvature)


def residual_at(model: Model, data: Data, theta: Array) -> Residual:
    """Return what these parameters leave of the data."""
    return Residual(model, data, evaluate(model, data, theta, last=True))
