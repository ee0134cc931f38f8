"""Whether a fit is as good as the noise allows.

The noise levels are taken where no fit can reach: from the part of each slice that is orthogonal
to both fibres, and from samples that hold noise alone. What a right fit leaves along the fibres
must be no stronger, and as even. Each test rejects a right fit with a probability of about
``_FALSE_ALARM`` or less.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import tensorly as tl
from scipy.special import fdtri

from ...backend import Array, ops
from ...tenalg import adjoint, expand, flatten
from .._status import Status
from .likelihood import Data, Point, noise_ratio_limit, residual, rounding_level
from .model import Model

_FALSE_ALARM = 1e-6
# Two measures of one noise level may differ by this factor, beyond chance.
_LEVEL_SLACK = 1.25
# The noise may exceed the stated variance by this factor.
_STATED_SLACK = 4
_KNOWN = 10**6  # The number of samples that stands for a level known exactly.


class Verdict(NamedTuple):
    """The judgement of each problem, and the noise estimates behind it."""

    status: Array  # (B,)
    misfit: Array  # (B,) the residual over what the noise explains; about 1 for a right fit
    exact: Array  # (B,) whether the residual is rounding error
    blind: Array  # (B,) whether a wrong fit of few or scalar fibres could pass for their noise
    explained: Array  # (B,) the fitted signal's energy, in units of the noise
    sigma2: Array  # (B,)
    nu: Array  # (B, L)
    nu_error: Array  # (B, L) the standard error of nu


@lru_cache(maxsize=256)
def _critical(n: float, reference: float) -> float:
    """Return the limit on a ratio of mean squares, for these real degrees of freedom."""
    return float(fdtri(max(n, 1), max(reference, 1), 1 - _FALSE_ALARM))


def _total(x: Array) -> Array:
    return x.reshape(x.shape[0], -1).sum(-1)


class _Evidence:
    """The residual of each slice on its own, the noise levels, and the tests between them."""

    def __init__(self, model: Model, data: Data, point: Point, leeway: float) -> None:
        self.model, self.data, self.leeway = model, data, leeway
        self.extra = leeway * model.n_free / 2
        # Real degrees of freedom for each sample.
        self.dof = model.coupling.independence * (2 if ops.is_complex(point.a) else 1)
        self._split(point)
        self._measure(point)

    def _split(self, point: Point) -> None:
        """Split each slice's residual: along the first fibre, along the second, and the rest."""
        a, b, data, variance = point.a, point.b, self.data, self.model.coupling.variance
        length2 = ops.abs2(a).sum(2)[:, :, None] + ops.eps(a) ** 2
        dual = (a.conj() * (1 / length2))[:, :, :, None]
        z = (data.slices * dual).sum(2)
        self.spread = variance / length2  # The variance of z from additive noise, over sigma2.
        self.error = z - b
        self.spare = None if data.spare is None else ops.abs2((data.spare * dual).sum(2))
        # A wrong first fibre leaves its trace along the second, whose posterior mean is x.
        x = b + self.error * (point.nu / (point.nu + expand(point.sigma2, 3) * self.spread))
        R = residual(data.slices, a, z)
        whole = ops.abs2(R).sum(2).sum(2) / variance[:, 0]
        R *= x.conj()[:, :, None]
        along = ops.abs2(R.sum(3)).sum(2)
        along = along / ((ops.abs2(x).sum(2) + ops.tiny(x)) * variance[:, 0])
        self.rest = ops.at_least(whole - along, 0.0)  # (B, L, K)
        self.along_second = _total(along)
        self.along_first = _total(ops.abs2(self.error) / self.spread)
        self.held = (whole + (ops.abs2(z) / self.spread).sum(2)).sum(1)  # (B, K) of the data
        self.fitted = (ops.abs2(b) / self.spread).sum(2).sum(1)
        self.energy = self.held.sum(-1)

    def _measure(self, point: Point) -> None:
        model, data = self.model, self.data
        # Data that were once stored in single precision keep its rounding.
        self.floor = max(rounding_level(point.a), 1e-13)
        noise = _total(self.rest) + data.noise_energy
        residual = noise + self.along_first + self.along_second
        self.exact = residual <= 10 * self.floor * model.n_slices * model.I * model.J
        self.n_rest = model.n_slices * (model.I - 1) * (model.J - 1)
        self.n_level = self.n_rest + model.noise_count
        self.sigma2 = noise / self.n_level if self.n_level else point.sigma2
        self.n_level = self.n_level or model.n_slices
        level = ops.at_least(self.sigma2, self.floor)
        self.nu, self.nu_error = self._fibre_noise(level, point.nu[:, :, 0, 0])
        fibre_power = (self.nu * (1 / self.spread).mean(-1)[..., 0]).mean(-1)
        self.resolution = ops.at_least(noise_ratio_limit(level) * fibre_power, self.floor)
        self.level = ops.at_least(level, self.resolution)
        self.precision = 1 / (expand(self.level, 3) * self.spread + expand(self.nu, 2))

    def _fibre_noise(self, sigma2: Array, nu: Array) -> tuple[Array, Array]:
        """Estimate ``nu`` from the residual and the spare columns; give its standard error."""
        energy, columns = ops.abs2(self.error).sum(2), self.model.columns
        if self.spare is not None:
            energy, columns = energy + self.spare.sum(2), columns + self.spare.shape[2]
        additive = expand(sigma2, 2) * self.spread[:, :, 0]
        excess = energy / columns - additive
        for _ in range(2):
            weight = 1 / (additive + nu[..., None])
            peak = ops.amax(weight)
            weight = (weight / peak[..., None]) ** 2
            nu = ops.at_least((weight * excess).sum(-1) / weight.sum(-1), 0.0)
        return nu, (columns * weight.sum(-1)) ** -0.5 / peak

    def limit(self, n: float, reference: float = _KNOWN) -> float:
        return _critical(n * self.dof, reference * self.dof)

    def _left(self, n: int) -> int:
        """Bound the degrees of freedom that a fit leaves of ``n`` samples."""
        return max(min(n, self.model.n_redundant), 1)

    def first_fibres(self) -> tuple[Array, Array]:
        """Return the misfit of the first fibres' directions, and whether it is too large."""
        n = self._left(self.model.n_slices * (self.model.I - 1))
        misfit = self.along_second / (self.level * n)
        return misfit, misfit > 1.02 * self.limit(n, self.n_level) + self.extra / n

    def second_fibres(self) -> tuple[Array, Array, Array]:
        """Return their misfit, whether it is too large, and whether the spare columns are."""
        n, J = self.model.n_slices, self.model.J
        white = self.error * self.precision**0.5
        energies = flatten(ops.abs2(white).sum(2), 2)
        error, n_error = energies.sum(-1), self._left(n * J)
        # Noise favours no direction and no slice.
        strongest = ops.eigvalsh(ops.where_finite((white @ adjoint(white)).sum(1)))[:, -1]
        poor = strongest > (n**0.5 + J**0.5 + 4 / self.dof**0.5) ** 2 + self.extra
        poor = poor | ~(ops.amax(energies) < (1.5 + self.leeway) * J * self.limit(J))
        if self.spare is None:
            return 0 * error, poor, error < 0
        n_spare = n * self.spare.shape[2]
        spare = _total(self.spare * self.precision) / n_spare
        additive = self.along_first / (n_error * self.level)  # Its misfit if nu were zero.
        misfit = ops.at_most(error / (n_error * spare + 1e-3), additive)
        poor = poor | (misfit > 1.02 * self.limit(n_error, n_spare) + self.extra / n_error)
        n_least = n * J - self.model.n_free
        most = _LEVEL_SLACK * self.limit(n_spare, n_least) * error / max(n_least, 1)
        loud = (spare > most) & (spare > self.limit(n_spare, self.n_level)) & (n_least > 0)
        return misfit, poor, loud

    def additive_noise(self) -> tuple[Array, Array, Array]:
        """Return the rest's misfit, whether it is not noise, and whether the noise samples are."""
        model, n_noise, never = self.model, self.model.noise_count, self.level < 0
        if not self.n_rest:
            return 0 * self.level, never, never
        each = self.n_rest / model.n_slices
        levels = self.rest / each + expand(30 * self.resolution + 1e-9, 2)
        inside = flatten(levels, 2).mean(-1)
        levels = levels / expand(inside, 2)
        # Slices of higher rank leave an uneven rest, and a lost block leaves none.
        variance = 2 / (each * self.dof)
        chance = variance * (1 + 6 * math.sqrt((2 + 6 * variance) / model.n_slices))
        poor = flatten((levels - 1) ** 2, 2).mean(-1) > chance + 0.05
        poor = poor | (ops.amax(-levels.mean(1)) > -0.1 / self.limit(_KNOWN, each * model.L))
        if not n_noise:
            return 0 * inside, poor, never
        ratio = inside / (self.data.noise_energy / n_noise + 30 * self.resolution + 1e-9)
        poor = poor | (ratio > _LEVEL_SLACK * self.limit(self.n_rest, n_noise))
        return ratio, poor, ratio * _LEVEL_SLACK * self.limit(n_noise, self.n_rest) < 1

    def has_gap(self) -> Array:
        """Whether some ``k`` holds nothing where the fit has signal: no noise cancels so well."""
        expected = self.fitted > 1e-6 * self.fitted.mean(-1)[:, None]
        return (expected & (self.held < 1e-9 * self.fitted)).sum(-1) > 0

    def exceeds_stated(self) -> Array:
        additive, fibre = self.data.stated[:, 0], self.data.stated[:, 1]
        loud = self.sigma2 > _STATED_SLACK * self.limit(self.n_level) * additive + self.resolution
        most = _STATED_SLACK * self.level * self.model.n_slices * self.model.J
        return loud | ((fibre == 0) & (self.along_first > most))


def _overfit(n_parameters: int) -> float:
    """Return how much noise alone may let a fit explain: about two units a parameter."""
    return 2.2 * n_parameters + 6 * math.sqrt(n_parameters) + 10


def judge(model: Model, data: Data, point: Point, stopped: Array, leeway: float = 0) -> Verdict:
    """Judge each problem's fit.

    ``leeway`` admits an estimator that is less efficient than maximum likelihood: it may leave
    that many more units of noise for each free parameter.
    """
    e = _Evidence(model, data, point, leeway)
    first, first_poor = e.first_fibres()
    second, second_poor, loud_columns = e.second_fibres()
    rest, rest_poor, loud_samples = e.additive_noise()
    explained = flatten(ops.abs2(point.b) * e.precision, 2).sum(-1)  # (B, L)
    weak = ~(explained.sum(-1) > _overfit(model.n_free))
    silent = weak & (e.energy < 1.3 * e.level * model.n_slices * model.I * model.J)
    noisy = ~e.exact

    status = ops.zeros(weak.shape, weak, "int64")
    status += int(Status.UNVERIFIABLE) * (model.n_redundant <= 0)
    for failed, code in (  # The last that applies is reported.
        (noisy & e.exceeds_stated(), Status.NOISE_ABOVE_STATED),
        (noisy & ~stopped, Status.ITERATION_LIMIT),
        (noisy & (first_poor | second_poor | rest_poor | e.has_gap()), Status.POOR_FIT),
        (weak, Status.WEAK_SIGNAL),
        (silent, Status.NO_SIGNAL),
        (noisy & (loud_columns | loud_samples), Status.MODEL_MISMATCH),
    ):
        status = tl.where(failed, int(code), status)
    misfit = noisy * ops.at_least(first, ops.at_least(second, rest))
    few = model.J == 1 or model.n_slices * model.columns < 32
    # Where one l has no signal, its fibres are fitted to noise, and their nu means nothing.
    faded = explained < _overfit(sum(side.rank for side in model.sides))
    nu_error = tl.where(faded, ops.at_least(e.nu_error, e.nu), e.nu_error)
    blind = noisy & (data.spare is None and few)
    return Verdict(status, misfit, e.exact, blind, explained.sum(-1), e.sigma2, e.nu, nu_error)
