r"""The negative log-likelihood and its gradient.

For one ``k``, stack the fibres as the rows of ``a`` (L x I) and ``b`` (L x J). With
``Phi = gram(a, a)``, the least-squares second fibres ``z`` given ``a`` are Gaussian about ``b``
with precision ``Omega = (sigma2 Phi^-1 + diag(nu))^-1``, and independent of the residual
``R = X - a z^T``. So the cost is, summed over ``k``::

    L J (I - 1) log sigma2 + |R|^2 / sigma2 + |z - b|^2_Omega + J log det(Phi Omega^-1)

The variances are estimated anew at each point. In the last term ``J`` gives way to
``Model.columns``, which discounts the fitted degrees of freedom.
"""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import expand, flatten, squared_norm
from .model import Model


class Data(NamedTuple):
    """Slices of about unit power, and what else is known of their noise."""

    slices: Array  # (B, L, I, J, K)
    spare: Array | None  # (B, L, I, J', K) more columns, in which b is zero
    noise_energy: Array  # (B,) of the Model.noise_count samples of additive noise alone
    stated: Array  # (B, 2) sigma2 as the caller states it, and 0 if nu is; infinite if unknown


class Point(NamedTuple):
    """Parameters, with the cost and all that its derivatives need."""

    theta: Array  # (B, n)
    cost: Array  # (B,)
    sigma2: Array  # (B,)
    nu: Array  # (B, L, 1, 1)
    a: Array
    b: Array
    Phi: Array
    Phi_inv: Array
    Omega: Array
    gradient: Array  # (B, n), minus the derivative with respect to conj(theta)


def inner(x: Array, y: Array, order: int) -> Array:
    if x is y:
        return squared_norm(x, order)
    return ops.vecdot(flatten(x, order), flatten(y, order)).real


def residual(slices: Array, a: Array, z: Array) -> Array:
    """Return ``X - a z^T`` in one new array: fresh memory of this size costs more than the sums."""
    R = a[:, :, :, None] * -z[:, :, None]
    R += slices
    return R


def rounding_level(x: Array) -> float:
    """Return the variance below which a residual of unit-power data is rounding error."""
    return (50 * ops.eps(x)) ** 2


def noise_ratio_limit(x: Array) -> float:
    """Return the least ratio of additive to fibre noise that the precision can resolve."""
    return float(ops.eps(x) ** 0.6)


def overlap(model: Model, a: Array) -> Array:
    """Return ``Phi``, kept invertible where a fibre vanishes."""
    return model.coupling.gram(a, a) + ops.eps(a) ** 2 * model.coupling.identity


def precision(model: Model, Phi_inv: Array, sigma2: Array, nu: Array) -> Array:
    """Return ``Omega``."""
    return model.coupling.inv(expand(sigma2, 3) * Phi_inv + nu * model.coupling.identity)


def _update_nu(model: Model, Phi_inv: Array, sigma2: Array, nu: Array, error: Array) -> Array:
    """Take one scoring step for the variances of the fibre noise."""
    algebra = model.coupling
    Omega = precision(model, Phi_inv, sigma2, nu)
    weight = algebra.diagonal(Omega)
    peak = ops.amax(weight)[..., None]  # Keeps the squares within single precision.
    seen = algebra.diagonal(algebra.mul(Omega / peak, algebra.mul(error, Omega))) / model.columns
    weight = weight / peak
    step = (seen - weight).sum(-1) / (weight * weight).sum(-1)
    return ops.at_least(nu + step[..., None] / peak, 0.0)


def _least_nu(model: Model, data: Data, a: Array, sigma2: Array) -> Array | float:
    """Return a floor for ``nu``, well below what the spare columns show.

    Where a few slices hold most of the energy, a wrong fit can interpolate them, and would gain
    from claiming that they have no fibre noise.
    """
    if data.spare is None or not model.fibre_noise:
        return 0.0
    additive = model.K * model.I * model.coupling.variance[:, 0, 0] * sigma2[:, None]
    excess = squared_norm(data.spare, 3) / data.spare.shape[3] - 1.3 * additive
    return expand(0.5 * ops.at_least(excess, 0.0) / (squared_norm(a, 2) + ops.tiny(a)), 2)


def evaluate(
    model: Model, data: Data, theta: Array, nu: Array | None = None, *, last: bool = False
) -> Point:
    """Return the point at ``theta``; ``nu`` is an earlier estimate to refine.

    No step will start from a ``last`` point, so its gradient is left at zero.
    """
    algebra = model.coupling
    a, b = model.fibres(theta)
    Phi = overlap(model, a)
    Phi_inv = algebra.inv(Phi)
    z = algebra.mul(Phi_inv, (algebra.mix(data.slices) * a.conj()[:, :, :, None]).sum(2))
    R = residual(data.slices, a, z)
    mixed = algebra.mix(R)

    energy = inner(R, mixed, 4) + data.noise_energy
    count = model.n_slices * model.J * (model.I - 1) + model.noise_count
    error = algebra.outer(z - b, z - b)
    if model.fibre_noise:
        sigma2 = energy / count
    else:
        sigma2 = (energy + inner(Phi, error, 3)) / (count + model.n_slices * model.J)
    sigma2 = ops.at_least(sigma2, rounding_level(theta))
    rounds = (1 if nu is not None else 3) * model.fibre_noise
    if nu is None:
        nu = ops.zeros((theta.shape[0], model.L, 1, 1), sigma2)
    for _ in range(rounds):
        nu = _update_nu(model, Phi_inv, sigma2, nu, error)
    nu = ops.at_least(nu, _least_nu(model, data, a, sigma2))
    fibre_power = flatten(nu * algebra.diagonal(Phi), 3).mean(-1)
    sigma2 = ops.at_least(sigma2, noise_ratio_limit(theta) * fibre_power)

    Omega = precision(model, Phi_inv, sigma2, nu)
    f = algebra.mul(Omega, z - b)
    cost = (count + model.n_slices * (model.J - model.columns)) * tl.log(sigma2) + energy / sigma2
    cost = cost + inner(Omega, error, 3)
    cost = cost + model.columns * (algebra.logdet(Phi) - algebra.logdet(Omega))

    if last:
        return Point(theta, cost, sigma2, nu, a, b, Phi, Phi_inv, Omega, 0 * theta)

    x = b + nu * f  # The posterior mean of b + v.
    along = algebra.outer(f, x) - model.columns * algebra.mul(Omega, nu * algebra.identity)
    mixed *= (x.conj() * expand(1 / sigma2, 3))[:, :, None]
    gradient_a = mixed.sum(3) + algebra.lift(algebra.mul(Phi_inv, along), a)
    gradient = model.pull_back(model.unpack(theta), gradient_a, f)
    return Point(theta, cost, sigma2, nu, a, b, Phi, Phi_inv, Omega, gradient)
