"""Fitting one side to given fibres by weighted least squares, for the starts."""

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, definite_inverse
from .._model.blocks import Pair
from .._model.model import Data, Model

# Over a Gram matrix's mean diagonal. It keeps the fit defined where blocks are too few.
_RIDGE = 1e-6
_WHOLE = 128  # Up to this K, a (K, K) product is faster whole than by its Hermitian halves.
_POWER_STEPS = 3  # Enough for a start, whose columns have one dominant pair or are wrong anyway.


def unit(x: Array, axis: int) -> tuple[Array, Array]:
    """Return the vectors along ``axis`` at unit length, and their lengths."""
    shape = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
    length = ops.abs2(x).sum(axis).reshape(shape) ** 0.5
    return x * ops.cast(1 / ops.at_least(length, ops.tiny(x)), x.dtype), length


def regularized(gram: Array, ridge: float) -> Array:
    """Add a share of its mean diagonal to a new Gram matrix, in place."""
    level = ridge * ops.diagonal(gram).real.mean(-1) + ops.tiny(gram)
    n = ops.arange(gram.shape[-1], gram)
    gram[..., n, n] += level[..., None]
    return gram


def factorize(columns: Array, rank: int) -> Pair:
    """Approximate (B, L, I, N) by ``G[l, n] H[i, n]``; a further column is the offset."""
    part = columns[..., :rank]
    H, _ = unit(part[:, 0] + 0.1 * part.sum(1), 1)
    for _ in range(_POWER_STEPS):
        G, _ = unit((part * H.conj()[:, None]).sum(2), 1)
        H = (part * G.conj()[:, :, None]).sum(1)
    if columns.shape[-1] == rank:
        return Pair(H, G)
    return Pair(H, G).with_offset(columns[..., rank].swapaxes(1, 2))


class FreeRegression:
    """A side whose H is free. Each ``l`` gets its own columns, which are then factorised.

    ``weights`` are (B, L, K). The methods take fibres that are multiplied by them.
    """

    def __init__(self, model: Model, index: int, weights: Array, ridge: float) -> None:
        self.side = model.sides[index].span
        self.inverse = definite_inverse(regularized(self.side.gram(weights), ridge))

    def explained(self, weighted: Array) -> Array:
        """Return the (B, L, K, K) form of the energy that the fit to ``c[k]`` fibres explains."""
        S, half = self.side.S, self.side.S.shape[0] // 2
        rows = S @ self.inverse

        def block(left: slice, right: slice) -> Array:
            hat = rows[..., left, :] @ adjoint(S[right])
            # In place: numpy would swap large operands.
            hat *= adjoint(weighted[..., left]) @ weighted[..., right]
            return hat

        if len(S) <= _WHOLE:
            return block(slice(None), slice(None))
        form = ops.zeros((*rows.shape[:-1], len(S)), rows)  # It is Hermitian.
        form[..., :half, :] = block(slice(half), slice(None))
        form[..., half:, half:] = block(slice(half, None), slice(half, None))
        form[..., half:, :half] = adjoint(form[..., :half, half:])
        return form

    def factors(self, weighted: Array) -> Pair:
        columns = self.side.analyze(weighted) @ self.inverse.swapaxes(-1, -2)
        return factorize(columns, self.side.rank)


class FixedRegression:
    """A side whose H is fixed, so that row ``l`` of G and column ``l`` of D are linear unknowns."""

    def __init__(self, model: Model, index: int, weights: Array, ridge: float, H: Array) -> None:
        side = model.sides[index]
        self.H, self.rank, self.basis, self.S = H, side.rank, H, side.S[:, : side.rank]
        if side.n_ones:
            count, rows, _ = H.shape
            identity = ops.broadcast_to(ops.eye(rows, H), (count, rows, rows))
            self.basis = tl.concatenate([H, identity], axis=-1)
            self.S = tl.concatenate([self.S, ops.ones((model.K, rows), H)], axis=-1)
        gram = (adjoint(self.S) * weights[:, :, None]) @ self.S
        self.gram = regularized(gram * (adjoint(self.basis) @ self.basis)[:, None], ridge)

    def _matched(self, weighted: Array) -> Array:
        return (adjoint(self.basis)[:, None] @ weighted) * adjoint(self.S)

    def explained(self, weighted: Array) -> Array:
        matched = self._matched(weighted)
        return adjoint(matched) @ ops.solve(self.gram, matched)

    def factors(self, weighted: Array) -> Pair:
        rows = ops.solve(self.gram, self._matched(weighted).sum(-1)[..., None])[..., 0]
        pair, D = Pair(self.H, rows[..., : self.rank]), rows[..., self.rank :]
        return pair.with_offset(D.swapaxes(1, 2)) if D.shape[-1] else pair


def regression(
    model: Model, data: Data, index: int, weights: Array, ridge: float = _RIDGE
) -> FreeRegression | FixedRegression:
    if (H := data.known[index]) is None:
        return FreeRegression(model, index, weights, ridge)
    return FixedRegression(model, index, weights, ridge, H)
