"""Starting points.

A slice shows the directions ``u`` and ``v`` of its fibres and their product of lengths, but not
how the product splits: ``a = c u`` and ``b = (sigma / c) v``. The right coefficients ``c`` are
those for which ``a`` lies in the span of S1 and ``b`` in that of S2. Projecting on each span in
turn is a power iteration for them, at O(K N L (I + J)) a step.
"""

from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, ops, random_like
from ...tenalg import adjoint, expand, squared_norm
from .model import Model, Pair, Side

# Up to this rank, a start may solve (N, N) systems.
_DIRECT_RANK = 64
# Up to this K, it may form (K, K) matrices.
_SHORT = 64


class Recipe(NamedTuple):
    """One variant of the spectral start."""

    linear: int  # Power steps, which use the directions alone.
    weighted: int  # Steps that use the lengths too.
    whitening: float = 0  # Lift directions down to this fraction of the strongest; 0 for none.


def _unit(x: Array, axis: int) -> tuple[Array, Array]:
    """Return the vectors along ``axis`` at unit length, and their lengths."""
    shape = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
    length = ops.abs2(x).sum(axis).reshape(shape) ** 0.5
    return x * ops.cast(1 / ops.at_least(length, ops.tiny(x)), x.dtype), length


def _directions(slices: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Approximate each slice by ``sigma u v^T``."""
    u = random_like(rng, (slices.shape[3],), slices) @ slices
    v, _ = _unit((slices * u.conj()[:, :, :, None]).sum(2), 2)
    u, _ = _unit((slices * v.conj()[:, :, None]).sum(3), 2)
    v, sigma = _unit((slices * u.conj()[:, :, :, None]).sum(2), 2)
    return u, v, sigma


def _whiten(u: Array, sigma: Array, floor: float) -> tuple[Array, Array, Array]:
    """Even out the fibres' covariance. Returns directions, lengths and the inverse map.

    Where H is nearly of rank one, all directions look alike, and only its weak components tell
    the slices apart.
    """
    fibres = u * sigma
    values, vectors = tl.eigh((fibres @ adjoint(fibres)).sum(1))
    root = (abs(values) / (values[:, -1:] + ops.tiny(u)) + floor) ** 0.5
    white, length = _unit((adjoint(vectors) / root[:, :, None])[:, None] @ fibres, 2)
    return white, length, vectors * root[:, None, :]


def _project(side: Side, directions: Array, coefficients: Array) -> Array:
    return side.synthesize(side.regress(directions * coefficients[:, :, None]))


def _power_iteration(model: Model, u: Array, v: Array, c: Array, steps: int) -> Array:
    """Return the coefficients that survive projection on both spans."""
    first, second = model.sides
    u_conj, v_conj, matrix = u.conj(), v.conj(), None
    if model.K <= _SHORT:  # Both projections fit in one (K, K) matrix.
        one, two = u.swapaxes(-1, -2) @ u_conj, v_conj.swapaxes(-1, -2) @ v
        one *= first.projector
        two *= second.projector.conj()
        matrix = one @ two
    previous = 0 * c
    for step in range(steps):
        if matrix is None:
            x = (u_conj * _project(first, u, c)).sum(2)
            y = (v_conj * _project(second, v, x.conj())).sum(2).conj()
        else:
            y = (c[:, :, None] @ matrix)[:, :, 0]
        if step % 4 == 0:  # Keep both the iterate and the leading eigenvalue near one.
            shrink, gain = (expand((squared_norm(z, 1) + ops.tiny(z)) ** -0.5, 1) for z in (c, y))
            c, previous, y, gain = c * shrink, previous * shrink, y * shrink, gain / shrink
        c, previous = y * gain - 0.15 * previous, c  # Momentum, as in Chebyshev's iteration.
    return c


def _divide(sigma: Array, conjugates: Array, fibres: Array) -> Array:
    """Return the coefficients that the other side needs, given these fibres."""
    energy = ops.abs2(fibres).sum(2)
    energy = energy + (0.02 * energy.mean(-1)[..., None] + ops.tiny(energy))
    return (conjugates * fibres).sum(2).conj() * (sigma[:, :, 0] / energy)


def _rank_one(columns: Array) -> Pair:
    """Approximate (B, L, I, N) by ``G[l, n] H[i, n]``, by the power method."""
    H = columns[:, 0] + 0.1 * columns.sum(1)
    for _ in range(3):
        G, _ = _unit((columns * _unit(H, 1)[0].conj()[:, None]).sum(2), 1)
        H = (columns * G.conj()[:, :, None]).sum(1)
    return Pair(H, G)


def _complete(model: Model, slices: Array, first: Pair, exact: bool) -> Array:
    """Fit the second side to the data, given the first."""
    side = model.sides[1]
    a = model.sides[0].synthesize(first.columns())
    weight = ops.abs2(a).sum(2)[:, :, None]
    gain = (weight.mean(-1)[..., None] + ops.tiny(a)) ** -0.5
    weight, first = weight * gain**2, Pair(first.H, first.G * gain[..., 0])
    matched = (slices * (a.conj() * gain)[:, :, :, None]).sum(2)
    if exact and side.rank <= _DIRECT_RANK:
        gram = (adjoint(side.S) * weight) @ side.S + 1e-3 * model.K * ops.eye(side.rank, a)
        columns = ops.solve(gram, side.analyze(matched).swapaxes(-1, -2)).swapaxes(-1, -2)
    else:
        columns = side.regress(matched * (1 / (weight + 0.01)))
    return model.pack(first, _rank_one(columns))


def spectral_start(model: Model, slices: Array, rng: np.random.Generator, recipe: Recipe) -> Array:
    """Return parameters near the optimum, where K is well above N."""
    first, second = model.sides
    u, v, sigma = _directions(slices, rng)
    if recipe.whitening:
        u, length, colour = _whiten(u, sigma, recipe.whitening)
        v, other, _ = _whiten(v, sigma, recipe.whitening)
        sigma = length * other / (sigma + ops.tiny(u))
    u_conj, v_conj = u.conj(), v.conj()
    c = _power_iteration(model, u, v, random_like(rng, (1, model.L, model.K), u), recipe.linear)
    for _ in range(recipe.weighted):
        b = _project(second, v, _divide(sigma, u_conj, _project(first, u, c)))
        c = _divide(sigma, v_conj, b)
    H, G = _rank_one(first.regress(u * _unit(c, 2)[0][:, :, None]))
    return _complete(
        model, slices, Pair(colour @ H if recipe.whitening else H, G), recipe.whitening > 0
    )


def random_start(model: Model, slices: Array, rng: np.random.Generator) -> Array:
    """Return random parameters whose first fibres have the data's covariance."""
    u, _, sigma = _directions(slices, rng)
    rank = model.sides[0].rank
    H = _whiten(u, sigma, 1e-3)[2] @ random_like(rng, (model.I, rank), slices)
    G = ops.broadcast_to(random_like(rng, (model.L, rank), slices), (H.shape[0], model.L, rank))
    return _complete(model, slices, Pair(H, G), exact=True)
