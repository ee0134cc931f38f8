"""How far the data pin the factors down, beyond the scales that never show."""

from ...backend import Array, generator, ops, random_like
from ...tenalg import across, expand, flatten, squared_norm
from .blocks import Pair
from .cost import Site, site_at
from .fisher import Fisher
from .model import Model
from .preconditioner import Blocks, solve

_PROBE_STEPS = 300
# Of the squared residual, times the unknowns: one direction that the data hide keeps it above.
_PROBE_RESIDUAL = 3e-3
_LEAST_NOISE, _LEAST_NOISE_IN_SINGLE = 1e-8, 1e-4  # Exact data are probed at this level.


def _products(model: Model, columns: list[Array]) -> list[Array]:
    """Return each side's (B, L, I N) products of H and G, without the offset."""
    return [flatten(x[..., : side.rank], 2) for x, side in zip(columns, model.sides, strict=True)]


def products(model: Model, theta: Array) -> list[Array]:
    return _products(model, [pair.columns() for pair in model.unpack(theta)])


def _relative(x: Array, reference: Array, shares: Array | float) -> Array:
    return (shares * squared_norm(x, 1) / (squared_norm(reference, 1) + ops.tiny(x))).mean(-1)


def visible(model: Model, theta: Array, change: Array, shares: Array | float = 1.0) -> Array:
    """Return the squared relative change of both sides' products, less any gain for each ``l``.

    It is a mean over ``l``, in which each counts with its entry of the (B, L) ``shares``.
    """
    pairs = zip(model.unpack(theta), model.unpack(change), strict=True)
    moved = _products(model, [pair.tangent(step) for pair, step in pairs])
    both = zip(products(model, theta), moved, strict=True)
    first, second = (_relative(across(x, dx), x, shares) for x, dx in both)
    return first + second


def distance(model: Model, theta: Array, other: Array, shares: Array) -> Array:
    """Return the squared relative distance of two solutions, whatever their scales."""
    both = zip(products(model, theta), products(model, other), strict=True)
    first, second = (_relative(across(two, one), one, shares) for one, two in both)
    return first + second


def own_variance(model: Model, theta: Array) -> Array:
    """Return for each parameter the mean power of its H, or of its row of G."""
    parts = []
    for (H, G), side in zip(model.unpack(theta), model.sides, strict=True):
        of_H = flatten(ops.abs2(H[..., : side.rank]), 2).mean(-1)
        of_G = ops.abs2(G[..., : side.rank]).mean(-1)
        # An offset may be far stronger than the other components.
        of_H = ops.at_least(ops.abs2(H), expand(of_H, 2)) if side.n_ones else expand(of_H, 2)
        parts.append(
            Pair(ops.broadcast_to(of_H, H.shape), ops.broadcast_to(of_G[..., None], G.shape))
        )
    return model.pack(*parts) + ops.tiny(theta)


def error_bar(model: Model, site: Site, shares: Array, kept: Blocks | None) -> tuple[Array, Array]:
    """Return the root mean square, over all directions, of their relative variance.

    One direction that the data hide weighs more in it than in the mean. It comes from probing the
    inverse of the information with one random change of the products. Also returns where that
    solve converged; elsewhere the bar is too small. ``shares`` are as in :func:`visible`, and
    ``kept`` is a preconditioner from a site nearby.
    """
    rng, theta = generator(0, "probe"), site.theta
    sigma2 = ops.at_least(
        site.sigma2, _LEAST_NOISE_IN_SINGLE if ops.is_single(theta) else _LEAST_NOISE
    )
    if bool((sigma2 > site.sigma2).any()):
        site = site_at(model, theta, sigma2, site.nu, site.weights)
    fisher = Fisher(model, site, model.J)
    pulled = []
    for pair, x, side in zip(fisher.pairs, products(model, theta), model.sides, strict=True):
        y = across(x, random_like(rng, x.shape[1:], x))
        y = y * expand((shares / (model.L * squared_norm(x, 1) + ops.tiny(x))) ** 0.5, 1)
        columns = ops.zeros((*x.shape[:2], pair.H.shape[1], side.width), x)
        columns[..., : side.rank] = y.reshape(*columns.shape[:3], side.rank)
        pulled.append(pair.pull_back(columns))
    rhs = model.pack(*pulled) * (1 if model.free is None else model.free)
    response, solved = solve(
        fisher,
        1 / own_variance(model, theta),
        rhs,
        blocks=True,
        reduction=_PROBE_RESIDUAL / model.n_unknowns,
        n_iter_max=_PROBE_STEPS,
        kept=kept,
    )
    # With no data, each free factor would be wrong by its own size.
    without_data = 4 - sum(model.is_fixed)
    return (
        visible(model, theta, response, shares) * model.n_unknowns
    ) ** 0.5 / without_data, solved
