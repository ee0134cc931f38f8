"""Which changes of the factors the data cannot see, beyond the scales that never show."""

import tensorly as tl

from ...backend import Array, generator, get_config, ops, random_like
from ...tenalg import conjugate_gradients, expand, flatten, squared_norm, tree_map
from .fisher import Fisher
from .likelihood import overlap, precision
from .model import Model, Pair

# Up to this many parameters, a Fisher matrix is cheap enough to form and factorise.
DENSE_SIZE = 800


def is_small(model: Model) -> bool:
    return model.size <= DENSE_SIZE and model.matrix_bytes() <= get_config().memory_budget


def information_at(model: Model, theta: Array, sigma2: Array, nu: Array) -> Fisher:
    """Return the information at given parameters and variances, (B,) and (B, L, 1, 1)."""
    a, b = model.fibres(theta)
    Phi_inv = model.coupling.inv(overlap(model, a))
    Omega = precision(model, Phi_inv, sigma2, nu)
    return Fisher(model, theta, a, b, Phi_inv, Omega, sigma2, nu, model.J)


def _across(direction: Array, x: Array, reference: Array) -> Array:
    """Return the energy of (B, L, n) rows off ``direction``, relative to that of ``reference``."""
    share = ops.vecdot(direction, x) / (squared_norm(direction, 1) + ops.tiny(x))
    energy = squared_norm(x - direction * share[..., None], 1)
    return (energy / (squared_norm(reference, 1) + ops.tiny(x))).mean(-1)


def _visible(pairs: tuple[Pair, Pair], changes: tuple[Pair, Pair]) -> Array:
    """Return the relative change of both sides' products, less any gain for each ``l``."""
    products = [flatten(pair.columns(), 2) for pair in pairs]
    moved = [flatten(pair.tangent(change), 2) for pair, change in zip(pairs, changes, strict=True)]
    return sum(_across(x, dx, x) for x, dx in zip(products, moved, strict=True))


def distance(model: Model, theta: Array, other: Array) -> Array:
    """Return the squared relative distance of two solutions, whatever their scales."""
    ones, twos = ([flatten(p.columns(), 2) for p in model.unpack(x)] for x in (theta, other))
    return sum(_across(two, one, one) for one, two in zip(ones, twos, strict=True))


def _mean_power(factor: Array) -> Array:
    power = flatten(ops.abs2(factor), 2).mean(-1) + ops.tiny(factor)
    return ops.broadcast_to(expand(power, 2), factor.shape)


def unresolved(
    model: Model, fisher: Fisher, *, dense: bool, prior: bool, n_iter: int = 300
) -> Array:
    """Return the share of a random change of the factors that the data would not reveal.

    With ``prior``, a direction counts as unresolved if noise moves it by as much as the factors'
    own size. Without, only if the information along it is zero.
    """
    power = model.pack(*tree_map(_mean_power, fisher.pairs))
    change = random_like(generator(0, "probe"), (model.size,), fisher.a) * power**0.5
    scaling = fisher.scaling()
    ridge = (4e-6 if ops.is_single(power) else 7e-11) * scaling  # Safely above rounding.
    ridge = ops.at_least(ridge, 1 / power) if prior else ridge
    if dense:
        hidden = fisher.solve(ridge, ridge * change)
    else:
        seen, _ = conjugate_gradients(
            lambda x: fisher.apply(x) + ridge * x,
            lambda x: x / scaling,
            fisher.apply(change),
            reduction=1e-7 if prior else 1e-8 / model.size,
            n_iter_max=n_iter,
        )
        hidden = change - seen
    share = _visible(fisher.pairs, model.unpack(hidden))
    return share / (_visible(fisher.pairs, model.unpack(change)) + ops.tiny(power))


def generic_nullity(model: Model) -> tuple[int, bool]:
    """Return the dimension of the Jacobian's null space at random factors, and if it is exact.

    A short probe in O(K N) proves the usual case, in which only the scales are left. Otherwise
    the eigenvalues are counted, or for a large model estimated from a longer probe.
    """
    like = model.sides[0].S
    theta = random_like(generator(0, "generic factors"), (1, model.size), like)
    one = ops.zeros((1,), like.real) + 1
    fisher = information_at(model, theta, one, ops.zeros((1, model.L, 1, 1), one))
    small = model.size <= 2 * DENSE_SIZE
    share = float(
        unresolved(model, fisher, dense=False, prior=False, n_iter=40 if small else 400)[0]
    )
    if share * model.size < 1e-4:
        return model.n_scales, True
    if not small:
        return model.n_scales + round(share * model.n_free + 0.49), False
    root = fisher.scaling() ** -0.5
    values = ops.eigvalsh(fisher.matrix() * (root[:, :, None] * root[:, None, :]))[0]
    return int(tl.sum(values < 1e-11 * values[-1])), True
