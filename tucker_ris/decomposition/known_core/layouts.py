"""The two ways to store a core, and the few products that the solver asks of either.

A layout holds what all problems share, and the core's values are passed in: (B, E) non-zeros, or a
dense (B, R1, ..., RD). ``U`` maps modes to factors, and ``W`` to their Gram matrices ``U^H U``.
With ``D`` a mode's *design*, so that the model's unfolding is ``U D``, a factor's row ``u`` fits
best where ``gram u = match``, for ``gram = conj(D) D^T`` and ``match = conj(D) x``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from ...backend import Array, from_host, ops
from ...tenalg import adjoint, khatri_rao, unfold
from .contractions import (
    Mttkrp,
    as_matrix,
    by_pair,
    contract_terms,
    expanded,
    half_lengths,
    project,
    row_products,
    sum_of_terms,
)

ByMode: TypeAlias = Mapping[int, Array]
# Gives a product for one mode. Between two calls, only the last call's factor may change.
ForMode: TypeAlias = Callable[[ByMode, int], Array]
Places: TypeAlias = Sequence[NDArray[Any]]  # For each mode, the indices of the non-zeros.

_MOST_GROWTH = 4  # Data are multiplied by known factors in advance unless they would grow more.


def is_sparse(count: int, shape: Sequence[int]) -> bool:
    """Whether the pairs of a core's ``count`` non-zeros are no more than its entries."""
    return 0 < count**2 <= math.prod(shape)


class CoreLayout(ABC):
    """A core's shape, and the places where the core of any problem is not zero."""

    is_sparse = is_diagonal = False

    def __init__(self, shape: Sequence[int], places: Places) -> None:
        self.shape, self.order = tuple(shape), len(shape)
        self.places, self.count = places, len(places[0])

    def components(self, modes: Sequence[int]) -> NDArray[Any]:
        """Number each non-zero's component. Two components share no column in these modes."""
        labels = np.arange(self.count)
        if self.is_diagonal:
            return labels
        while True:
            previous = labels
            for mode in modes:
                least = np.full(self.shape[mode], self.count)
                np.minimum.at(least, self.places[mode], labels)
                labels = least[self.places[mode]]
            if np.array_equal(labels, previous):
                return np.unique(labels, return_inverse=True)[1]

    def membership(self, mode: int, groups: NDArray[Any], like: Array) -> Array:
        """Return (R, groups), which is one where a group of non-zeros uses a mode's column."""
        uses = np.zeros((self.shape[mode], groups.max(initial=0) + 1))
        uses[self.places[mode], groups] = 1
        return from_host(uses, like)

    @abstractmethod
    def ranks(self, core: Array) -> list[int]:
        """Return the most that any core's unfoldings have in rank."""

    @abstractmethod
    def dense(self, core: Array) -> Array: ...

    @abstractmethod
    def tensor(self, core: Array, U: ByMode) -> Array: ...

    @abstractmethod
    def design(self, core: Array, U: ByMode, mode: int) -> Array:
        """Return the core times all factors but one."""

    @abstractmethod
    def fixed_gram(self, core: Array, W: ByMode) -> Array:
        """Return what the core and the known factors contribute to every normal matrix."""

    @abstractmethod
    def gram(self, core: Array, fixed_gram: Array, W: ByMode, mode: int) -> Array:
        """Return a factor's (B, R, R) normal matrix without weights. ``W`` has the free modes."""

    @abstractmethod
    def crossing(
        self, core: Array, fixed_gram: Array, U: ByMode, W: ByMode, n: int, m: int
    ) -> Array:
        """Return what couples ``U_n[i, a]`` and ``U_m[j, b]`` in ``J^H J``, as (B, i, a, j, b)."""

    @abstractmethod
    def projected(self, data: Array, fixed: ByMode) -> Array | None:
        """Multiply the data by the known factors, if that saves work."""

    @abstractmethod
    def matches(
        self, core: Array, data: Array, projected: Array | None, free: Sequence[int]
    ) -> ForMode:
        """Return what gives a factor's (B, rows, R) right-hand sides."""

    @abstractmethod
    def sweep_cost(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the operations and the working entries of a sweep's products, without weights."""

    def row_grams(self, core: Array, weights: Array) -> ForMode:
        """Return what gives the (B, rows, R, R) normal matrices of a factor's weighted rows."""

        def of_mode(U: ByMode, mode: int) -> Array:
            design = unfold(self.design(core, U, mode), mode, self.order)
            by_row, (B, rank, _) = unfold(weights, mode, self.order), design.shape
            if rank > by_row.shape[1]:  # Then this order of the products takes less memory.
                left = by_row[:, :, None] * design.conj()[:, None]
                return left @ design.swapaxes(1, 2)[:, None]
            products = (design.conj()[:, :, None] * design[:, None]).reshape(B, rank * rank, -1)
            return (by_row @ products.swapaxes(1, 2)).reshape(B, -1, rank, rank)

        return of_mode

    def weighted_crossings(
        self, core: Array, U: ByMode, weights: Array, pairs: Sequence[tuple[int, int]]
    ) -> list[Array]:
        """Return :meth:`crossing` with weights, for each pair of modes."""
        designs = {mode: self.design(core, U, mode) for mode in set(sum(pairs, ()))}
        blocks = []
        for n, m in pairs:
            left = by_pair(weights, n, m)[:, :, None] * by_pair(designs[n], n, m).conj()[:, None]
            left = left.reshape(*left.shape[:2], -1, left.shape[-1])
            blocks.append(left @ by_pair(designs[m], n, m).swapaxes(2, 3))
        return blocks


class DenseLayout(CoreLayout):
    """A core with all its entries. Without ``places``, none of them counts as zero."""

    def __init__(self, shape: Sequence[int], places: Places | None = None) -> None:
        super().__init__(shape, np.ones(shape, bool).nonzero() if places is None else places)

    def ranks(self, core: Array) -> list[int]:
        spectra = (ops.svd(unfold(core, mode, self.order))[1] for mode in range(self.order))
        ranks = [(x > 10 * ops.eps(core) * x[:, :1]).sum(-1).max() for x in spectra]
        return list(tl.stack(ranks).tolist())

    def dense(self, core: Array) -> Array:
        return core

    def tensor(self, core: Array, U: ByMode) -> Array:
        return expanded(core, U)

    def design(self, core: Array, U: ByMode, mode: int) -> Array:
        return expanded(core, {m: x for m, x in U.items() if m != mode})

    def fixed_gram(self, core: Array, W: ByMode) -> Array:
        return expanded(core, W)

    def gram(self, core: Array, fixed_gram: Array, W: ByMode, mode: int) -> Array:
        weighted = unfold(self.design(fixed_gram, W, mode), mode, self.order)
        return unfold(core, mode, self.order).conj() @ weighted.swapaxes(1, 2)

    def crossing(
        self, core: Array, fixed_gram: Array, U: ByMode, W: ByMode, n: int, m: int
    ) -> Array:
        (i, a), (j, b) = U[n].shape[1:], U[m].shape[1:]
        weighted = expanded(fixed_gram, {k: x for k, x in W.items() if k not in (n, m)})
        left, right = (by_pair(x, n, m).reshape(len(x), a * b, -1) for x in (core, weighted))
        T = U[m].conj()[:, None] @ (left.conj() @ right.swapaxes(1, 2)).reshape(-1, a, b, a * b)
        block = U[n][:, None] @ T.reshape(len(T), -1, a, b)
        return tl.transpose(block.reshape(-1, a, j, i, b), [0, 3, 1, 2, 4])

    def projected(self, data: Array, fixed: ByMode) -> Array | None:
        return project(data, fixed) if fixed else None

    def matches(
        self, core: Array, data: Array, projected: Array | None, free: Sequence[int]
    ) -> ForMode:
        def of_mode(U: ByMode, mode: int) -> Array:
            if projected is None:
                along = project(data, U, mode)
            else:
                along = project(projected, {m: U[m] for m in free}, mode)
            return unfold(along, mode, self.order) @ adjoint(unfold(core, mode, self.order))

        return of_mode

    def sweep_cost(self, shape: tuple[int, ...]) -> tuple[int, int]:
        largest = math.prod(map(max, shape, self.shape))
        return 4 * largest * sum(self.shape), 4 * largest


class SparseLayout(CoreLayout):
    """A core as its E non-zeros. The model is then CP of rank E, with columns that repeat."""

    is_sparse = True

    def __init__(self, shape: Sequence[int], places: Places, like: Array) -> None:
        super().__init__(shape, places)
        each = np.arange(self.count)
        # Only the modes in which the non-zeros do not simply take the columns in turn.
        self._index = {
            mode: from_host(at, like)
            for mode, at in enumerate(places)
            if self.shape[mode] != self.count or not (at == each).all()
        }
        self._summing = {mode: self.membership(mode, each, like).T for mode in self._index}
        self.is_diagonal = not self._index

    def _repeated(self, U: Array, mode: int) -> Array:
        """Give each non-zero its column, on the last axis."""
        return U[..., self._index[mode]] if mode in self._index else U

    def _summed(self, x: Array, mode: int, axis: int = -1) -> Array:
        """Add up the non-zeros that share a column, along an axis."""
        if mode not in self._index:
            return x
        return (x.swapaxes(axis, -1) @ ops.cast(self._summing[mode], x.dtype)).swapaxes(axis, -1)

    def _columns(self, U: ByMode, modes: Sequence[int] | None = None) -> list[Array]:
        return [self._repeated(U[mode], mode) for mode in modes or range(self.order)]

    def _times_grams(self, pairs: Array, W: ByMode, *without: int) -> Array:
        for mode, gram in W.items():
            if mode not in without:
                at = self._index.get(mode)
                pairs = pairs * (gram if at is None else gram[:, at[:, None], at])
        return pairs

    def _has_few_pairs(self, shape: tuple[int, ...]) -> bool:
        """Whether an MTTKRP with a column for each pair of non-zeros is the leaner way."""
        return self.count**2 * half_lengths(shape) <= 4 * max(self.shape) * math.prod(shape)

    def ranks(self, core: Array) -> list[int]:
        return [len(set(at.tolist())) for at in self.places]

    def dense(self, core: Array) -> Array:
        dense = ops.zeros((len(core), *self.shape), core)
        dense[(slice(None), *(from_host(at, core) for at in self.places))] = core
        return dense

    def tensor(self, core: Array, U: ByMode) -> Array:
        first, *others = self._columns(U)
        return sum_of_terms([first * core[:, None], *others])

    def design(self, core: Array, U: ByMode, mode: int) -> Array:
        others = [m for m in range(self.order) if m != mode]
        rows = self._summed(khatri_rao([core[:, None], *self._columns(U, others)]), mode)
        return tl.moveaxis(
            rows.reshape(len(rows), *(U[m].shape[1] for m in others), -1), -1, 1 + mode
        )

    def fixed_gram(self, core: Array, W: ByMode) -> Array:
        return self._times_grams(core.conj()[:, :, None] * core[:, None], W)

    def gram(self, core: Array, fixed_gram: Array, W: ByMode, mode: int) -> Array:
        return self._summed(self._summed(self._times_grams(fixed_gram, W, mode), mode), mode, -2)

    def crossing(
        self, core: Array, fixed_gram: Array, U: ByMode, W: ByMode, n: int, m: int
    ) -> Array:
        return self._spread(self._times_grams(fixed_gram, W, n, m)[:, None, :, None], U, n, m)

    def _spread(self, pairs: Array, U: ByMode, n: int, m: int) -> Array:
        """Return a crossing, from the other modes' products for (B, i, E, j, E) non-zeros."""
        left = self._summed(pairs * adjoint(self._repeated(U[m], m))[:, None, :, :, None], n, 2)
        return self._summed(left * self._repeated(U[n], n)[:, :, None, None], m)

    def projected(self, data: Array, fixed: ByMode) -> Array | None:
        known, free = list(fixed), [mode for mode in range(self.order) if mode not in fixed]
        if not known or self.count > _MOST_GROWTH * math.prod(U.shape[1] for U in fixed.values()):
            return None
        return adjoint(khatri_rao(self._columns(fixed, known))) @ as_matrix(data, known, free)

    def matches(
        self, core: Array, data: Array, projected: Array | None, free: Sequence[int]
    ) -> ForMode:
        values, mttkrp = core.conj()[:, None], Mttkrp(data) if projected is None else None

        def of_mode(U: ByMode, mode: int) -> Array:
            if mttkrp is not None:
                along = mttkrp(self._columns(U), mode)
            elif projected is not None:
                along = contract_terms(projected, self._columns(U, free), free.index(mode))
            return self._summed(along * values, mode)

        return of_mode

    def sweep_cost(self, shape: tuple[int, ...]) -> tuple[int, int]:
        entries, E = math.prod(shape), self.count
        return 6 * entries * (E + 4), 4 * entries + 3 * E * half_lengths(shape) + 5 * E * E

    def row_grams(self, core: Array, weights: Array) -> ForMode:
        """Take the MTTKRP of the weights with the factors' row-wise outer products."""
        if not self._has_few_pairs(tuple(weights.shape[1:])):
            return super().row_grams(core, weights)
        mttkrp, values, E = Mttkrp(weights), row_products(core[:, None]), self.count

        def of_mode(U: ByMode, mode: int) -> Array:
            products = [row_products(x.conj()) for x in self._columns(U)]
            grams = (mttkrp(products, mode) * values).reshape(len(values), -1, E, E)
            return self._summed(self._summed(grams, mode), mode, -2)

        return of_mode

    def weighted_crossings(
        self, core: Array, U: ByMode, weights: Array, pairs: Sequence[tuple[int, int]]
    ) -> list[Array]:
        least_rank = min(self.shape[mode] for pair in pairs for mode in pair)
        if self.count > 2 * least_rank or not self._has_few_pairs(tuple(weights.shape[1:])):
            return super().weighted_crossings(core, U, weights, pairs)
        products, E, blocks = [row_products(x) for x in self._columns(U)], self.count, []
        for n, m in pairs:
            others = (x for mode, x in enumerate(products) if mode not in (n, m))
            rest, by_rows = (
                khatri_rao([row_products(core[:, None]), *others]),
                by_pair(weights, n, m),
            )
            B, i, j, _ = by_rows.shape
            summed = (by_rows.reshape(B, i * j, -1) @ rest).reshape(B, i, j, E, E)
            blocks.append(self._spread(summed.swapaxes(2, 3), U, n, m))
        return blocks
