"""The inverse of the Fisher information, as errors whose outer products sum to it."""

import numpy as np
import tensorly as tl

from ...backend import Array, generator, ops, random_like
from ...tenalg import expand, take
from .cost import Site, regress_on_first, score, site_at
from .fisher import Fisher
from .fisher_matrix import fisher_matrix, from_real
from .model import Model
from .preconditioner import Blocks, solve

# Over the diagonal. It gives the invisible scales a huge variance, which the caller projects out.
# That is exact to rounding on the errors, and would not be on the covariance itself.
_RIDGE = 1e-12
# A trace's standard error is about 0.1 dB with so many parameters in all samples together.
_SAMPLED_PARAMETERS = 12_000
_FEWEST_SAMPLES = 8  # A line of sight leaves most of the error in few directions, at any size.
_MOST_SAMPLES = 32
_SAMPLE_STEPS = 2000
_SAMPLE_RESIDUAL = 1e-6


def _exact_errors(model: Model, site: Site) -> Array:
    """Return (B, 2 size, size) changes of ``theta``, from a Cholesky factor."""
    F = fisher_matrix(Fisher(model, site, model.J))
    diagonal, identity = ops.diagonal(F), ops.eye(F.shape[-1], F)
    root = (abs(diagonal) + 1e-30 * ops.amax(diagonal)[:, None] + ops.tiny(F)) ** -0.5
    F = F * (root[:, :, None] * root[:, None, :]) + _RIDGE * identity
    lower = ops.cholesky(F)
    if not bool(ops.isfinite(lower).all()):  # Rounding outweighed the ridge.
        lack = ops.at_least(-ops.eigvalsh(ops.where_finite(F))[:, 0], 0.0)
        lower = ops.cholesky(F + expand(2 * lack + _RIDGE / 10, 2) * identity)
    errors = from_real(ops.lower_inverse(lower) * (root[:, None, :] * 0.5**0.5), site.a)
    return errors if model.free is None else errors * model.free


def noise_score(fisher: Fisher, rng: np.random.Generator, count: int = 1) -> Array:
    """Return the gradient at the truth, for random noise. Its covariance is the information.

    The noise is drawn ``count`` times, and the problems take these draws in turn.
    """
    model, site, algebra = fisher.model, fisher.site, fisher.model.correlation
    W = random_like(rng, (count, model.L, model.I, model.J, model.K), site.a)
    v = random_like(rng, (count, *site.b.shape[1:]), site.a)
    if 1 < count < len(site.a):
        W, v = take((W, v), ops.arange(len(site.a), site.a) % count)
    W = algebra.colour(W) * expand(site.sigma2**0.5, 4)
    W = W if site.weights is None else W * site.weights[:, None, None, None]
    error, R = regress_on_first(model, W, site.a, site.Phi_inv)
    f = algebra.mul(site.Omega, error + site.nu**0.5 * v)
    gradient = score(model, site, algebra.mix(R), f, None, model.J)
    if not model.terms.phases:
        return gradient
    taken = f - fisher.without_phases(f)
    along = algebra.mul(site.Phi_inv, algebra.outer(taken, site.b))
    return gradient - model.pull_back(fisher.pairs, algebra.lift(along, site.a), taken)


def sampled_errors(
    model: Model,
    site: Site,
    n_samples: int,
    kept: Blocks | None = None,
    reduction: float = _SAMPLE_RESIDUAL,
    n_iter_max: int = _SAMPLE_STEPS,
) -> tuple[Array, Array]:
    """Return (B, samples, size) seeded changes of ``theta``, each from one solve in O(K N).

    Also returns where the solves converged. Elsewhere the changes are too small. Under a prior
    they are draws from the posterior. The last three arguments are as in ``solve``.
    """
    fisher, rng = Fisher(model, site, model.J), generator(0, "sampled errors")
    errors, reliable = [], site.sigma2 > 0
    for _ in range(n_samples):
        rhs = noise_score(fisher, rng)
        if fisher.prior_precision is not None:
            draw = random_like(rng, (model.size,), rhs)
            rhs = rhs + model.restrict(fisher.prior_precision**0.5 * draw)
        error, solved = solve(
            fisher,
            _RIDGE * fisher.diagonal,
            rhs,
            blocks=True,
            reduction=reduction,
            n_iter_max=n_iter_max,
            kept=kept,
        )
        errors.append(error * n_samples**-0.5)
        reliable = reliable & solved
    return tl.stack(errors, axis=1), reliable


def error_directions(
    model: Model, theta: Array, sigma2: Array, nu: Array, weights: Array | None, *, exact: bool
) -> tuple[Array, Array]:
    """Return (B, n, size) changes of ``theta`` whose outer products sum to the bound.

    Also returns where they are reliable. Unless they are ``exact``, no matrix is formed.
    """
    site = site_at(model, theta, sigma2, expand(nu, 2), weights)
    if exact:
        return _exact_errors(model, site), sigma2 > 0
    n_samples = min(max(_SAMPLED_PARAMETERS // model.size, _FEWEST_SAMPLES), _MOST_SAMPLES)
    return sampled_errors(model, site, n_samples)
