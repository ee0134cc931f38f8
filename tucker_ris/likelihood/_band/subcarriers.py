"""Applying what works on a batch of problems to all subcarriers of a batch of links."""

from collections.abc import Callable
from typing import TypeVar

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import flatten, map_chunks, tree_map
from .._model.blocks import Pair
from .._model.model import Data, Model

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def merged(tree: Tree) -> Tree:
    """Merge the axes (B, F), so that each subcarrier is a problem of its own."""
    return tree_map(lambda x: x.reshape(-1, *x.shape[2:]), tree)


def by_link(tree: Tree, count: int) -> Tree:
    """Undo :func:`merged` for so many links."""
    return tree_map(lambda x: x.reshape(count, -1, *x.shape[1:]), tree)


def on_each(model: Model, function: Callable[..., Result], data: Data, *more: object) -> Result:
    """Call ``function(data, *more)`` on the subcarriers as independent problems, in chunks."""
    found = map_chunks(lambda x: function(*x), merged((data, *more)), model.problem_bytes())
    return by_link(found, len(data.slices))


def at(tree: Tree, index: Array) -> Tree:
    """Take the (B, n) subcarriers of each link."""
    return tree_map(lambda x: x[ops.arange(len(index), index)[:, None], index], tree)


def median(x: Array) -> Array:
    """Return the (B, 1) median of (B, F) values."""
    return tl.sort(x, -1)[:, x.shape[1] // 2, None]


def laid_out(theta: Array, layout: Model, source: Model) -> Array:
    """Lay out one model's (B, F, size) parameters as in another."""
    return by_link(layout.adopt(merged(theta), source), len(theta))


def with_gains(model: Model, theta: Array, gains: Array) -> Array:
    """Multiply the first fibres of (..., size) parameters by (..., L) gains."""
    ((H, G), second), N = model.unpack(theta.reshape(-1, model.size)), model.sides[0].rank
    gains = gains.reshape(-1, model.L)
    H, G = tl.copy(H), tl.copy(G)
    G[..., :N] *= gains[..., None]
    if model.terms.offset:
        H[..., N:] *= gains[:, None]
    return model.pack(Pair(H, G), second).reshape(theta.shape)


def along_gains(model: Model, theta: Array, slope: Array) -> Array:
    """Return the (B, L) inner products of a slope with what :func:`with_gains` multiplies."""
    (H, G), N = model.unpack(theta.conj() * slope)[0], model.sides[0].rank
    return G[..., :N].sum(-1) + (H[..., N:].sum(1) if model.terms.offset else 0)


def best_gains(model: Model, data: Data, theta: Array) -> Array:
    """Return the (B, L) gains with which parameters fit the slices best, in least squares."""
    a, b = model.fibres(theta, data.weights)
    match = flatten((data.slices * a.conj()[:, :, :, None]).sum(2) * b.conj(), 2).sum(-1)
    gains = match / ((ops.abs2(a).sum(2) * ops.abs2(b).sum(2)).sum(-1) + ops.tiny(a))
    return tl.where(abs(gains) > ops.eps(a), gains, ops.eps(a) + 0j)
