"""Solving with the Fisher information, by preconditioned conjugate gradients.

The diagonal serves where both H have full rank. Where they are nearly of rank one, a slice shows
little but the product of its fibres' lengths, which ties row ``l`` of G1 to that of G2. The
block preconditioner inverts that coupling exactly, and each H's own information as a Kronecker
product.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, conjugate_gradients, definite_inverse, expand, flatten
from .. import _thresholds as t
from .blocks import Pair
from .fisher import Fisher
from .model import Model


class Blocks(NamedTuple):
    """The inverses that make up the block preconditioner."""

    G: Array  # (B, L, R1 + R2, R1 + R2)
    rows: Array  # Of H1.
    columns: tuple[Array, Array]  # Of H1 and H2.


def _inverse(matrix: Array, ridge: Array, free: Array | None) -> Array:
    """Invert ``matrix + diag(ridge)`` on its free entries; the others give zero."""
    root = (abs(ops.diagonal(matrix)) + ridge) ** -0.5
    root = root if free is None else root * free
    scale = root[..., :, None] * root[..., None, :]
    # After scaling, the diagonal is one, also for the entries that are not free.
    scaled, n = matrix * scale, ops.arange(matrix.shape[-1], matrix)
    scaled[..., n, n] = 1
    inverse = definite_inverse(scaled)
    inverse *= scale
    return inverse


def _G_blocks(fisher: Fisher, grams: list[Array], lengthwise: Array, length2: Array) -> Array:
    """Return the information of ``(G1[l], G2[l])`` for each ``l``, as (B, L, R1 + R2, R1 + R2)."""
    (first, second), site = fisher.model.sides, fisher.site
    (H1, _), (H2, _) = fisher.pairs
    psi, omega = fisher.fibre_weights
    # How each entry of G moves its fibres along themselves, as (B, L, R, K).
    t = (H1.swapaxes(1, 2)[:, None] @ site.a.conj()) * (first.S.T / length2[:, :, None])
    m = (H2.swapaxes(1, 2)[:, None] @ site.b.conj()) * second.S.T
    t_conj = t.conj()
    one = grams[0] * (adjoint(H1) @ H1)[:, None]
    one += (t_conj * (lengthwise - psi * length2)[:, :, None]) @ t.swapaxes(-1, -2)
    cross = (t_conj * omega[:, :, None]) @ m.swapaxes(-1, -2)
    two = grams[1] * (adjoint(H2) @ H2)[:, None]
    top, bottom = (
        tl.concatenate([one, cross], axis=-1),
        tl.concatenate([adjoint(cross), two], axis=-1),
    )
    return tl.concatenate([top, bottom], axis=-2)


def _row_weights(fisher: Fisher, lengthwise: Array, length2: Array) -> Array:
    """Return the (B, I, I) mean weight of ``da``, which is lower along ``a`` than across it."""
    a, psi = fisher.site.a, fisher.fibre_weights[0]
    total = flatten(psi, 2).sum(-1) + ops.tiny(a)
    lack = (psi - lengthwise / length2) / (length2 * expand(total, 2))
    return ops.eye(a.shape[2], a) - ((a * lack[:, :, None]) @ adjoint(a)).sum(1)


def _both_G(pairs: tuple[Pair, Pair]) -> Array:
    return tl.concatenate([pairs[0].G, pairs[1].G], axis=-1)


def invert_blocks(fisher: Fisher, ridge: Array) -> Blocks:
    model, algebra = fisher.model, fisher.model.correlation
    ridges = model.unpack(ridge + t.preconditioner_ridge(ridge) * fisher.diagonal)
    free = None if model.free is None else model.unpack(model.free)
    grams = [side.gram(w) for side, w in zip(model.sides, fisher.fibre_weights, strict=True)]
    length2 = ops.abs2(fisher.site.a).sum(2) + ops.eps(ridge) ** 2
    # The weight of a relative change in the length of a.
    lengthwise = fisher.fibre_weights[1] * algebra.diagonal(fisher.bb + fisher.Lambda)[:, :, 0]

    G_inverse = _inverse(
        _G_blocks(fisher, grams, lengthwise, length2), _both_G(ridges), free and _both_G(free)
    )
    rows = _row_weights(fisher, lengthwise, length2)
    rows = _inverse(rows, (ridges[0].H / model.unpack(fisher.diagonal)[0].H).mean(-1), None)
    columns = []
    for index, (side, (_, G)) in enumerate(zip(model.sides, fisher.pairs, strict=True)):
        matrix = (grams[index] * (G.conj()[..., :, None] * G[..., None, :])).sum(1)
        matrix = side.tie_information(matrix)
        inverse = _inverse(matrix, ridges[index].H[:, 0], free and free[index].H[:, 0])
        columns.append(inverse.swapaxes(1, 2))
    return Blocks(G_inverse, rows, (columns[0], columns[1]))


def _apply_blocks(model: Model, blocks: Blocks, residual: Array) -> Array:
    (first, second), width = model.unpack(residual), model.sides[0].width
    G = (blocks.G @ _both_G((first, second))[..., None])[..., 0]
    return model.pack(
        Pair(blocks.rows @ first.H @ blocks.columns[0], G[..., :width]),
        Pair(second.H @ blocks.columns[1], G[..., width:]),
    )


def affords_blocks(model: Model) -> bool:
    return model.n_functions * max(side.rank for side in model.sides) <= t.BLOCK_PRECONDITIONER_RANK


def solve(
    fisher: Fisher,
    ridge: Array,
    rhs: Array,
    *,
    blocks: bool,
    reduction: float,
    n_iter_max: int,
    kept: Blocks | None = None,
) -> tuple[Array, Array]:
    """Solve with the information plus a (B, size) diagonal. Also say which problems got there.

    Blocks that were ``kept`` from a site nearby serve again, if they have this precision. The
    information of a moving model includes that of its prior.
    """
    if fisher.prior_precision is not None:
        ridge = ridge + fisher.prior_precision
    load = ops.cast(ridge, rhs.dtype)
    precondition: Callable[[Array], Array]
    if kept is not None and kept.G.dtype == rhs.dtype:
        precondition = partial(_apply_blocks, fisher.model, kept)
    elif blocks and affords_blocks(fisher.model):
        precondition = partial(_apply_blocks, fisher.model, invert_blocks(fisher, ridge))
    else:
        scale = ops.cast(1 / (fisher.diagonal + ridge), rhs.dtype)

        def precondition(residual: Array) -> Array:
            return scale * residual

    return conjugate_gradients(
        lambda change: fisher.apply(change) + load * change,
        precondition,
        rhs,
        reduction=reduction,
        n_iter_max=n_iter_max,
    )
