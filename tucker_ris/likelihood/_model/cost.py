r"""The negative log-likelihood and its gradient.

For one ``k``, stack the fibres as the rows of ``a`` (L x I) and ``b`` (L x J). With
``Phi = gram(a, a)``, the least-squares second fibres ``z`` given ``a`` are Gaussian about ``b``
with precision ``Omega = (sigma2 Phi^-1 + diag(nu))^-1``, and independent of the residual
``R = X - a z^T``. So the cost is, summed over ``k``::

    L J (I - 1) log sigma2 + |R|^2 / sigma2 + |z - b|^2_Omega + J log det(Phi Omega^-1)

The variances and the phases are estimated anew at each point; ``z`` is taken with its block's
phase removed. In the last term ``J`` gives way to ``Counts.columns``, which discounts the
fitted degrees of freedom. A moving model adds the penalty of its prior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import either, expand, flatten, squared_norm, tree_map, unit_modulus
from .. import _thresholds as t
from .counts import Count, Counts, counts_of, widen
from .model import Data, Model, Prior
from .prior import penalty

_FIRST_NU_STEPS = 3  # From zero. Later points start from the last value, and need one.

Result = TypeVar("Result")


class Site(NamedTuple):
    """Parameters and variances, with all that the Fisher information there needs."""

    theta: Array  # (B, size)
    sigma2: Array  # (B,)
    nu: Array  # (B, L, 1, 1)
    weights: Array | None
    a: Array  # (B, L, I, K) the first fibres
    b: Array  # (B, L, J, K) the second
    Phi_inv: Array  # This and the next are as in the formula above.
    Omega: Array
    prior: Prior | None = None


class Point(NamedTuple):
    """A site, and how the data fit there."""

    site: Site
    turn: Array | None  # (B, 1, 1, K) exp(j phase), if the phases are free
    cost: Array  # (B,)
    spread: Array  # (B,) what each counted column adds to the cost
    gradient: Array  # (B, size), minus the derivative with respect to conj(theta)


def in_precision_of(like: Array, tree: Result) -> Result:
    """Convert the real and complex arrays of a tree. Flags and counts stay as they are."""

    def converted(x: Array) -> Array:
        is_whole = x.dtype.itemsize == 1 or "int" in str(x.dtype)
        return x if is_whole else ops.to_precision(x, single=ops.is_single(like))

    return tree_map(converted, tree)


def in_single_if_it_serves(
    function: Callable[..., Result], model: Model, site: Site, *more: Any
) -> Result:
    """Call ``function(model, site, *more)``, in single precision where that resolves the noise."""

    def cheaply(arguments: tuple[Any, ...]) -> Result:
        found = function(model.in_single(), *tree_map(ops.to_single, arguments))
        return in_precision_of(site.a, found)

    serves = site.sigma2 > t.SINGLE_PRECISION_NOISE
    return either(serves, cheaply, lambda arguments: function(model, *arguments), (site, *more))


def inner(x: Array, y: Array, order: int) -> Array:
    if x is y:
        return squared_norm(x, order)
    return ops.vecdot(flatten(x, order), flatten(y, order)).real


def residual(slices: Array, a: Array, z: Array) -> Array:
    """Return ``X - a z^T`` in one new array: fresh memory of this size costs more than the sums."""
    R = a[:, :, :, None] * -z[:, :, None]
    R += slices
    return R


def overlap(model: Model, a: Array) -> Array:
    """Return ``Phi``, kept invertible where a fibre vanishes."""
    return model.correlation.gram(a, a) + ops.eps(a) ** 2 * model.correlation.identity


def precision(model: Model, Phi_inv: Array, sigma2: Array, nu: Array) -> Array:
    """Return ``Omega``."""
    return model.correlation.inv(expand(sigma2, 3) * Phi_inv + nu * model.correlation.identity)


def _weigh(matrix: Array, weights: Array | None) -> Array:
    return matrix if weights is None else matrix * weights[:, None, None]


def site_at(model: Model, theta: Array, sigma2: Array, nu: Array, weights: Array | None) -> Site:
    """Return the site of given parameters and variances, (B,) and (B, L, 1, 1)."""
    a, b = model.fibres(theta, weights)
    Phi_inv = model.correlation.inv(overlap(model, a))
    Omega = _weigh(precision(model, Phi_inv, sigma2, nu), weights)
    return Site(theta, sigma2, nu, weights, a, b, Phi_inv, Omega)


def regress_on_first(model: Model, slices: Array, a: Array, Phi_inv: Array) -> tuple[Array, Array]:
    """Return ``z`` and ``R``."""
    algebra = model.correlation
    z = algebra.mul(Phi_inv, (algebra.mix(slices) * a.conj()[:, :, :, None]).sum(2))
    return z, residual(slices, a, z)


def score(
    model: Model, site: Site, mixed: Array, f: Array, turn: Array | None, columns: Count
) -> Array:
    """Return the gradient from ``mixed = Gamma R``, which is spent, and ``f = Omega (z - b)``."""
    algebra, nu = model.correlation, site.nu
    x = site.b + nu * f  # The posterior mean of b + v.
    along = algebra.outer(f, x) - widen(columns, 3) * algebra.mul(site.Omega, nu * algebra.identity)
    x = x if turn is None else x * turn
    mixed *= (x.conj() * expand(1 / site.sigma2, 3))[:, :, None]
    for_a = mixed.sum(3) + algebra.lift(algebra.mul(site.Phi_inv, along), site.a)
    return model.pull_back(model.unpack(site.theta), for_a, f)


def _update_nu(model: Model, Omega: Array, nu: Array, error: Array, columns: Count) -> Array:
    """Take one scoring step for the variances of the fibre noise."""
    algebra = model.correlation
    weight = algebra.diagonal(Omega)
    peak = ops.amax(weight)[..., None]  # Keeps the squares within single precision.
    seen = algebra.diagonal(algebra.mul(Omega / peak, algebra.mul(error, Omega)))
    weight = weight / peak
    step = (seen / widen(columns, 3) - weight).sum(-1) / (weight * weight).sum(-1)
    return ops.at_least(nu + step[..., None] / peak, 0.0)


def _least_nu(model: Model, data: Data, n: Counts, a: Array, sigma2: Array) -> Array | float:
    """Return a floor for ``nu``, well below what the spare columns show.

    Where a few slices hold most of the energy, a wrong fit can interpolate them, and would gain
    from claiming that they have no fibre noise.
    """
    if data.spare_energy is None or not model.fibre_noise:
        return 0.0
    additive = model.I * model.correlation.variance[:, 0, 0] * (n.blocks * sigma2)[:, None]
    excess = ops.at_least(data.spare_energy - t.LEVEL_SLACK * additive, 0.0)
    return expand(t.NU_FLOOR_SHARE * excess / (squared_norm(a, 2) + ops.tiny(a)), 2)


def evaluate(
    model: Model, data: Data, theta: Array, earlier: Site | None = None, *, last: bool = False
) -> Point:
    """Return the point at ``theta``; the variances at an ``earlier`` site are refined.

    No step will start from a ``last`` point, so its gradient is left at zero.
    """
    algebra, n = model.correlation, counts_of(model, data.weights, data.prior)
    a, b = model.fibres(theta, data.weights)
    Phi = overlap(model, a)
    Phi_inv = algebra.inv(Phi)
    z, R = regress_on_first(model, data.slices, a, Phi_inv)
    mixed = algebra.mix(R)
    energy = inner(R, mixed, 4) + data.noise_energy.sum(-1)

    turn = None
    if model.terms.phases:
        weight = Phi if earlier is None else precision(model, Phi_inv, earlier.sigma2, earlier.nu)
        turn = unit_modulus(algebra.trace(weight, algebra.outer(z, b)))[:, None, None]
        z = z * turn.conj()
    difference = z - b
    error = algebra.outer(difference, difference)

    if model.fibre_noise:
        sigma2 = energy / n.additive
    else:
        sigma2 = (energy + inner(Phi, error, 3)) / (n.additive + n.slices * model.J)
    sigma2 = ops.at_least(sigma2, t.rounding_level(theta))
    nu = ops.zeros((theta.shape[0], model.L, 1, 1), sigma2) if earlier is None else earlier.nu
    n_steps = _FIRST_NU_STEPS if earlier is None else 1
    for _ in range(n_steps if model.fibre_noise else 0):
        Omega = _weigh(precision(model, Phi_inv, sigma2, nu), data.weights)
        nu = _update_nu(model, Omega, nu, error, n.columns)
    nu = ops.at_least(nu, _least_nu(model, data, n, a, sigma2))
    fibre_power = flatten(nu * algebra.diagonal(Phi), 3).sum(-1) / (model.L * model.K)
    sigma2 = ops.at_least(sigma2, t.least_noise_ratio(theta) * fibre_power)

    Omega = precision(model, Phi_inv, sigma2, nu)
    log_sigma2 = tl.log(sigma2)
    spread = algebra.logdet(Phi) - algebra.logdet(Omega) - model.K * model.L * log_sigma2
    Omega = _weigh(Omega, data.weights)
    cost = (n.additive + n.slices * model.J) * log_sigma2 + n.columns * spread
    cost = cost + energy / sigma2 + inner(Omega, error, 3)

    held = None if data.prior is None else penalty(model, theta, data.prior.stiffness)
    cost = cost if held is None else cost + held.cost

    site = Site(theta, sigma2, nu, data.weights, a, b, Phi_inv, Omega, data.prior)
    if last:
        return Point(site, turn, cost, spread, ops.zeros_like(theta))
    f = algebra.mul(Omega, difference)
    gradient = score(model, site, mixed, f, turn, n.columns)
    if held is not None:
        gradient = gradient - model.restrict(held.precision * theta)
    return Point(site, turn, cost, spread, gradient)
