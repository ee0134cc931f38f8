"""Whether a fit is as good as the noise allows.

The noise levels are taken where no fit can reach: from the part of each slice that is orthogonal
to both fibres, and from samples that hold noise alone. What a right fit leaves along the fibres
must be no stronger. Each test rejects a right fit with a probability near ``_FALSE_ALARM``.
"""

import enum
import math
import warnings
from collections import Counter
from contextvars import ContextVar
from functools import lru_cache
from typing import NamedTuple

import tensorly as tl
from scipy.special import fdtri

from ...backend import Array, ops, to_numpy
from ...tenalg import adjoint, expand, squared_norm
from .._iteration import ConvergenceWarning
from .likelihood import Data, Point, noise_ratio_limit, rounding_level
from .model import Model

# For callers that count the failures themselves. Unlike a warnings filter, it is thread-safe.
WARNINGS_MUTED = ContextVar("tucker_ris_muted", default=False)

_FALSE_ALARM = 1e-6
# Two measures of one noise level may differ by this factor, beyond chance.
_LEVEL_SLACK = 1.25
# The noise may exceed the stated variance by this factor.
_STATED_SLACK = 4


class Status(enum.IntEnum):
    """Why a problem converged or did not.

    The codes are stored in files, and never change. :attr:`reason` gives each in words.

    Examples
    --------
    >>> tr.Status(0).reason
    'the fit is as good as the noise allows'
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    POOR_FIT = 2
    WEAK_SIGNAL = 3
    NO_SIGNAL = 4
    MODEL_MISMATCH = 5
    NOISE_ABOVE_STATED = 6
    UNDETERMINED = 7
    UNVERIFIABLE = 8
    INVALID_DATA = 9

    @property
    def reason(self) -> str:
        """The status in words."""
        return _REASONS[self]


_REASONS = (
    "the fit is as good as the noise allows",
    "the iteration limit came first",
    "the residual is above the noise level: a local minimum, or the wrong patterns",
    "the fit explains little more than noise would: a very low SNR, or the wrong patterns",
    "the data hold no signal above the noise",
    "there is signal where the model allows only noise",
    "the noise is well above the stated variance",
    "many different solutions fit these data equally well",
    "too few starts or too little redundancy to tell a right fit from a wrong one",
    "the data are all zero, or hold NaN or infinite values",
)


def warn_unconverged(status: Array, advice: str = "") -> None:
    """Warn the caller's caller of the problems that failed, counted by reason."""
    counts = Counter(to_numpy(status).ravel().tolist())
    total, failed = counts.total(), counts.total() - counts.pop(0, 0)
    if failed and not WARNINGS_MUTED.get():
        reasons = "; ".join(f"{Status(code).reason} ({n})" for code, n in counts.most_common())
        message = f"{failed} of {total} problems did not converge: {reasons}.{advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


class Verdict(NamedTuple):
    """The judgement of each problem, and the noise estimates behind it."""

    status: Array  # (B,)
    misfit: Array  # (B,) the residual over what the noise explains; about 1 for a right fit
    exact: Array  # (B,) whether the residual is rounding error
    blind: Array  # (B,) whether a wrong fit of few or scalar fibres could pass for their noise
    sigma2: Array  # (B,)
    nu: Array  # (B, L)
    nu_error: Array  # (B, L) the standard error of nu


@lru_cache(maxsize=256)
def _critical(n: float, reference: float) -> float:
    """Return the limit on a ratio of mean squares, for these real degrees of freedom."""
    return float(fdtri(max(n, 1), max(reference, 1), 1 - _FALSE_ALARM))


def _total(x: Array) -> Array:
    return x.reshape(x.shape[0], -1).sum(-1)


class _Residual:
    """The residual of each slice on its own, split into the parts that the tests read."""

    def __init__(self, model: Model, data: Data, point: Point) -> None:
        self.model, self.data = model, data
        a, b, variance = point.a, point.b, model.coupling.variance
        length2 = ops.abs2(a).sum(2)[:, :, None] + ops.eps(a) ** 2
        dual = (a.conj() * (1 / length2))[:, :, :, None]
        z = (data.slices * dual).sum(2)
        self.error = z - b
        self.spare = None if data.spare is None else ops.abs2((data.spare * dual).sum(2))
        self.spread = variance / length2  # The variance of z from additive noise, over sigma2.
        # A wrong first fibre leaves its trace along the second, whose posterior mean is x.
        x = b + self.error * (point.nu / (point.nu + expand(point.sigma2, 3) * self.spread))
        R = data.slices - a[:, :, :, None] * z[:, :, None]
        along = ops.abs2((R * x.conj()[:, :, None]).sum(3)).sum(2)
        along = along / (ops.abs2(x).sum(2) + ops.tiny(x))
        weight = 1 / variance[:, 0, 0]
        self.along = (along.sum(-1) * weight).sum(-1)
        self.rest = ops.at_least((squared_norm(R, 3) * weight).sum(-1) - self.along, 0.0)
        self.along_a = _total(ops.abs2(self.error) / self.spread)
        self.energy = (squared_norm(data.slices, 3) * weight).sum(-1)
        self.n_rest = model.n_slices * (model.I - 1) * (model.J - 1)
        self.n_level = self.n_rest + model.noise_count
        # Real degrees of freedom for each sample.
        self.dof = model.coupling.independence * (2 if ops.is_complex(a) else 1)

    def limit(self, n: float, reference: float) -> float:
        return _critical(n * self.dof, reference * self.dof)

    def fibre_noise(self, sigma2: Array, nu: Array) -> tuple[Array, Array]:
        """Estimate ``nu`` from the residual and the spare columns; give its standard error."""
        energy, columns = ops.abs2(self.error).sum(2), self.model.columns
        if self.spare is not None:
            energy, columns = energy + self.spare.sum(2), columns + self.spare.shape[2]
        additive = expand(sigma2, 2) * self.spread[:, :, 0]
        for _ in range(3):
            weight = 1 / (additive + nu[..., None])
            peak = ops.amax(weight)
            weight = (weight / peak[..., None]) ** 2
            nu = ops.at_least(
                (weight * (energy / columns - additive)).sum(-1) / weight.sum(-1), 0.0
            )
        return nu, (columns * weight.sum(-1)) ** -0.5 / peak


def judge(model: Model, data: Data, point: Point, stopped: Array, leeway: float = 0) -> Verdict:
    """Judge each problem's fit.

    ``leeway`` admits an estimator that is less efficient than maximum likelihood: it may leave
    that many more units of noise for each free parameter.
    """
    r = _Residual(model, data, point)
    n, I, J = model.n_slices, model.I, model.J
    # Data that were once stored in single precision keep its rounding.
    floor = max(rounding_level(point.a), 1e-13)
    exact = (r.along + r.rest + r.along_a + data.noise_energy) / (n * I * J) <= 10 * floor
    stated = data.stated[:, 0]
    if r.n_level:
        sigma2, n_level = (r.rest + data.noise_energy) / r.n_level, r.n_level
    else:
        sigma2, n_level = ops.at_most(point.sigma2, stated), n
    level = ops.at_least(sigma2, floor)
    nu, nu_error = r.fibre_noise(level, point.nu[:, :, 0, 0])
    level = ops.at_least(
        level, noise_ratio_limit(nu) * (nu * (1 / r.spread).mean(-1)[..., 0]).mean(-1)
    )

    # The first fibres.
    redundant, extra = max(model.n_redundant, 1), leeway * model.n_free / 2
    n_along = max(min(n * (I - 1), redundant), 1)
    misfit = r.along / (level * n_along)
    poor = misfit > 1.02 * r.limit(n_along, n_level) + extra / n_along

    # The second fibres, in units of their noise.
    precision = 1 / (expand(level, 3) * r.spread + expand(nu, 2))
    white = r.error * precision**0.5
    n_error = min(n * J, redundant)
    covariance = (white @ adjoint(white)).sum(1)
    error = ops.diagonal(covariance).real.sum(-1)
    finite = ops.isfinite(error)
    strongest = ops.eigvalsh(ops.where_finite(covariance))[:, -1]
    chance = (math.sqrt(n) + math.sqrt(J) + 4 / math.sqrt(r.dof)) ** 2
    poor = poor | ~finite | (strongest > chance + extra)
    mismatch = level < 0
    if r.spare is not None:
        n_spare = n * r.spare.shape[2]
        spare = _total(r.spare * precision) / n_spare + 1e-3
        excess = error / (n_error * ops.at_least(spare, 1.0 * (_total(nu) == 0)))
        excess = tl.where(r.along_a / n_error <= level, ops.at_most(excess, 1.0), excess)
        poor = poor | (excess > 1.02 * r.limit(n_error, n_spare) + extra / n_error)
        misfit = ops.at_least(misfit, excess)
        n_least = n * J - model.n_free
        if n_least > 0:
            least = _LEVEL_SLACK * r.limit(n_spare, n_least) * error / n_least
            mismatch = (spare > least) & (spare > 1.01 * r.limit(n_spare, n_level))
    if r.n_rest and model.noise_count:
        inside, outside = r.rest / r.n_rest + floor, data.noise_energy / model.noise_count + floor
        inside_limit = _LEVEL_SLACK * r.limit(r.n_rest, model.noise_count)
        poor = poor | ((inside > inside_limit * outside) & (inside > 1.01 * level))
        misfit = ops.at_least(misfit, inside / outside)
        outside_limit = _LEVEL_SLACK * r.limit(model.noise_count, r.n_rest)
        mismatch = mismatch | (outside > outside_limit * inside)

    # Noise alone lets a fit explain about two units for each parameter.
    explained = _total(ops.abs2(point.b) * precision)
    weak = ~(explained > 2.2 * model.n_free + 6 * math.sqrt(model.n_free) + 10)
    silent = weak & (r.energy < 1.3 * sigma2 * n * I * J)
    allowed = _STATED_SLACK * r.limit(n_level, 1e6) * stated + 10 * floor
    loud = (sigma2 > allowed) | (not r.n_level and point.sigma2 > allowed)
    loud = loud | ((data.stated[:, 1] == 0) & (r.along_a / (n * J) > _STATED_SLACK * level))
    blind = level < 0
    if r.spare is None and (J == 1 or n * model.columns < 32):
        blind = ~exact

    status = ops.zeros(level.shape, level, "int64")
    for failed, code in (  # The last that applies is reported.
        ((level < 0) | (model.n_redundant <= 0), Status.UNVERIFIABLE),
        (loud & ~exact, Status.NOISE_ABOVE_STATED),
        (~stopped & ~exact, Status.ITERATION_LIMIT),
        (poor & ~exact, Status.POOR_FIT),
        (weak, Status.WEAK_SIGNAL),
        (silent, Status.NO_SIGNAL),
        (mismatch & ~exact, Status.MODEL_MISMATCH),
    ):
        status = tl.where(failed, int(code), status)
    return Verdict(status, misfit, exact, blind, sigma2, nu, nu_error)
