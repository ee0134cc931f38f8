"""A Tucker model with a known core: its tensor, and its Gauss-Newton equations.

The unknowns are the free factors, row by row. Every array has one batch axis, and fixed factors
are already multiplied into the core. No Jacobian is formed.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import tensorly as tl

from ...backend import Array, from_host, ops, to_numpy
from ...tenalg import adjoint, flatten, khatri_rao, multi_mode_dot, unfold

Factors: TypeAlias = tuple[Array, ...]


class NormalBlocks(NamedTuple):
    """The matrix ``J^H J`` in blocks. Free factors are numbered in the order of their modes."""

    own: list[
        Array
    ]  # For each factor (B, rows, R, R); one row stands for all if nothing is masked.
    cross: dict[tuple[int, int], Array]  # For factors n < m, (B, unknowns of n, unknowns of m).


def project(tensor: Array, factors: Mapping[int, Array], without: int | None = None) -> Array:
    """Multiply each mode but one by the adjoint of its factor."""
    maps = {mode: adjoint(U) for mode, U in factors.items() if mode != without}
    return multi_mode_dot(tensor, maps, tensor.ndim - 1)


def design_of(core: Array, factors: Mapping[int, Array], mode: int) -> Array:
    """Return the matrix ``D`` for which the model's unfolding along ``mode`` is ``U D``."""
    order = core.ndim - 1
    others = {m: U for m, U in factors.items() if m != mode}
    return unfold(multi_mode_dot(core, others, order), mode, order)


def expanded(core: Array, factors: Mapping[int, Array]) -> Array:
    """Return the core times the factors."""
    return multi_mode_dot(core, factors, core.ndim - 1)


def row_products(U: Array) -> Array:
    """Return ``conj(U[i, a]) U[i, b]`` as (B, rows, R R)."""
    return flatten(U.conj()[..., :, None] * U[..., None, :], 2)


def row_grams(design: Array, weights: Array) -> Array:
    """Return each row's normal matrix (B, rows, R, R), for the unfolded ``weights`` of a mask."""
    rank = design.shape[1]
    products = (design.conj()[:, :, None] * design[:, None]).reshape(len(design), rank * rank, -1)
    return (weights @ products.swapaxes(1, 2)).reshape(*weights.shape[:2], rank, rank)


def by_pair(x: Array, n: int, m: int) -> Array:
    """Arrange a (B, ...) tensor as (B, mode n, mode m, all other modes)."""
    others = (axis for axis in range(1, x.ndim) if axis not in (1 + n, 1 + m))
    moved = tl.transpose(x, [0, 1 + n, 1 + m, *others])
    return moved.reshape(*moved.shape[:3], -1)


class TuckerModel:
    """Which modes of (B, ...) cores are free, and where any of the cores is not zero."""

    def __init__(self, cores: Array, free: Sequence[int]) -> None:
        self.free, self.order = list(free), cores.ndim - 1
        places = to_numpy((cores != 0).sum(0)).nonzero()
        is_sparse = 0 < len(places[0]) ** 2 <= math.prod(cores.shape[1:])
        self.places = [from_host(x, cores) for x in places] if is_sparse else None
        self.is_cp = (
            is_sparse
            and len(free) == self.order
            and all(
                x.tolist() == list(range(n)) for x, n in zip(places, cores.shape[1:], strict=True)
            )
        )

    def by_mode(self, factors: Factors) -> dict[int, Array]:
        return dict(zip(self.free, factors, strict=True))

    def shapes(self, core: Array, data: Array) -> list[tuple[int, int]]:
        """Return the rows and columns of each free factor."""
        return [(data.shape[1 + mode], core.shape[1 + mode]) for mode in self.free]

    def without_signs(self, factors: Factors, modes: Collection[int]) -> Factors:
        """Drop the signs in some modes. That is often near the best fit that has none."""
        return tuple(abs(U) if mode in modes else U for mode, U in self.by_mode(factors).items())

    def tensor(self, core: Array, factors: Factors) -> Array:
        return expanded(core, self.by_mode(factors))

    def slopes(self, core: Array, factors: Factors, residual: Array) -> Factors:
        """Return ``J^H residual``, in the shapes of the factors."""
        U, order = self.by_mode(factors), self.order
        return tuple(
            unfold(project(residual, U, mode), mode, order) @ adjoint(unfold(core, mode, order))
            for mode in U
        )

    def grams(self, core: Array, factors: Factors) -> list[Array]:
        """Return each factor's (B, R, R) normal matrix where every entry is seen."""
        W = {mode: adjoint(U) @ U for mode, U in self.by_mode(factors).items()}
        return [
            unfold(core, mode, self.order).conj() @ design_of(core, W, mode).swapaxes(1, 2)
            for mode in W
        ]

    def curvature(self, core: Array, factors: Factors, weights: Array | None) -> NormalBlocks:
        """Return ``J^H J`` over the entries whose weight is one, or over all."""
        U = self.by_mode(factors)
        if weights is None:
            W = {mode: adjoint(x) @ x for mode, x in U.items()}
            crossing = self._dense_crossing if self.places is None else self._sparse_crossing
            own = [gram[:, None] for gram in self.grams(core, factors)]
            cross = [crossing(core, U, W, n, m) for n, m in itertools.combinations(U, 2)]
        elif self.is_cp:
            own, cross = self._masked_cp(core, U, weights)
        else:
            own, cross = self._masked(core, U, weights)
        pairs = itertools.combinations(range(len(U)), 2)
        blocks = {
            (n, m): block.reshape(len(block), math.prod(factors[n].shape[1:]), -1)
            for (n, m), block in zip(pairs, cross, strict=True)
        }
        return NormalBlocks(own, blocks)

    # What couples U_n[i, a] and U_m[j, b] has the axes (B, i, a, j, b) in all that follow.

    def _dense_crossing(
        self, core: Array, U: Mapping[int, Array], W: Mapping[int, Array], n: int, m: int
    ) -> Array:
        (i, a), (j, b) = U[n].shape[1:], U[m].shape[1:]
        weighted = multi_mode_dot(core, {k: x for k, x in W.items() if k not in (n, m)}, self.order)
        left, right = (by_pair(x, n, m).reshape(len(x), a * b, -1) for x in (core, weighted))
        T = U[m].conj()[:, None] @ (left.conj() @ right.swapaxes(1, 2)).reshape(-1, a, b, a * b)
        block = U[n][:, None] @ T.reshape(len(T), -1, a, b)
        return tl.transpose(block.reshape(-1, a, j, i, b), [0, 3, 1, 2, 4])

    def _sparse_crossing(
        self, core: Array, U: Mapping[int, Array], W: Mapping[int, Array], n: int, m: int
    ) -> Array:
        """Sum over pairs of the core's entries that are not zero."""
        places, (i, a), (j, b) = self.places or [], U[n].shape[1:], U[m].shape[1:]
        values = core[(slice(None), *places)]
        pairs = values.conj()[..., None] * values[:, None]
        for k, at in enumerate(places):
            if k not in (n, m):
                pairs = pairs * (W[k][:, at[:, None], at] if k in W else at[:, None] == at)
        if self.is_cp:
            left = pairs[:, :, None] * adjoint(U[m])[..., None]
            return U[n][:, :, None, None] * left[:, None]
        in_n, in_m = (ops.eye(core.shape[1 + k], core)[places[k]] for k in (n, m))
        left = in_n[..., None] * adjoint(U[m])[:, places[m], None]
        right = U[n].swapaxes(1, 2)[:, places[n], :, None] * in_m[:, None]
        block = flatten(left, 2).swapaxes(1, 2) @ pairs @ flatten(right, 2)
        return tl.transpose(block.reshape(-1, a, j, i, b), [0, 3, 1, 2, 4])

    def _masked_cp(
        self, core: Array, U: Mapping[int, Array], weights: Array
    ) -> tuple[list[Array], list[Array]]:
        """Contract the mask with the row-wise outer products of all factors but two."""
        B, rank = core.shape[:2]
        products = {mode: row_products(x) for mode, x in U.items()}
        core_products = row_products(core[(slice(None), *(self.places or []))][:, None])
        own, cross = {}, []
        for n, m in itertools.combinations(U, 2):
            rest = khatri_rao([core_products, *(x for k, x in products.items() if k not in (n, m))])
            i, j = U[n].shape[1], U[m].shape[1]
            Q = (by_pair(weights, n, m).reshape(B, i * j, -1) @ rest).reshape(B, i, j, -1)
            if n not in own:
                own[n] = (Q * products[m][:, None]).sum(2)
            if m not in own:
                own[m] = (Q * products[n][:, :, None]).sum(1)
            Q = Q.reshape(B, i, j, rank, rank).swapaxes(2, 3)
            cross.append(Q * adjoint(U[m])[:, None, :, :, None] * U[n][:, :, None, None])
        return [own[mode].reshape(B, -1, rank, rank) for mode in U], cross

    def _masked(
        self, core: Array, U: Mapping[int, Array], weights: Array
    ) -> tuple[list[Array], list[Array]]:
        """Sum the products of two modes' designs over the entries that were seen."""
        order = self.order
        designs = {n: multi_mode_dot(core, {k: U[k] for k in U if k != n}, order) for n in U}
        own = [row_grams(unfold(designs[n], n, order), unfold(weights, n, order)) for n in U]
        cross = []
        for n, m in itertools.combinations(U, 2):
            seen = by_pair(weights, n, m)[:, :, None] * by_pair(designs[n], n, m).conj()[:, None]
            seen = seen.reshape(*seen.shape[:2], -1, seen.shape[-1])
            cross.append(seen @ by_pair(designs[m], n, m).swapaxes(2, 3))
        return own, cross


def assembled(curvature: NormalBlocks, rows: Sequence[int], factors: Sequence[int]) -> Array:
    """Return the part of ``J^H J`` among some ``factors``, as one matrix."""
    sizes = [rows[n] * curvature.own[n].shape[-1] for n in factors]
    ends = list(itertools.accumulate(sizes, initial=0))
    span = {n: slice(*pair) for n, pair in zip(factors, itertools.pairwise(ends), strict=True)}
    like = curvature.own[0]
    matrix = ops.zeros((len(like), ends[-1], ends[-1]), like)
    for n, size in zip(factors, sizes, strict=True):
        blocks = ops.eye(rows[n], like)[:, None, :, None] * curvature.own[n][:, :, :, None]
        matrix[:, span[n], span[n]] = blocks.reshape(len(like), size, size)
    for n, m in itertools.combinations(factors, 2):
        matrix[:, span[n], span[m]] = curvature.cross[n, m]
        matrix[:, span[m], span[n]] = adjoint(curvature.cross[n, m])
    return matrix
