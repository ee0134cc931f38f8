"""Products of a tensor with factors. Every array has one batch axis.

*Columns* are the factors of a CP model, (B, rows, E) each. The *MTTKRP* of a mode is the tensor's
unfolding times the conjugate Khatri-Rao product of the other modes' columns.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, flatten, khatri_rao, multi_mode_dot

_COPY = 2  # Halves that take a copy of the tensor must be this many times smaller to be chosen.


def expanded(core: Array, factors: Mapping[int, Array]) -> Array:
    """Return a dense core times the factors."""
    return multi_mode_dot(core, factors, core.ndim - 1)


def project(tensor: Array, factors: Mapping[int, Array], without: int | None = None) -> Array:
    """Multiply each mode but one by the adjoint of its factor."""
    return expanded(tensor, {mode: adjoint(U) for mode, U in factors.items() if mode != without})


def by_pair(x: Array, n: int, m: int) -> Array:
    """Arrange a tensor as (B, mode n, mode m, all other modes)."""
    others = (axis for axis in range(1, x.ndim) if axis not in (1 + n, 1 + m))
    moved = tl.transpose(x, [0, 1 + n, 1 + m, *others])
    return moved.reshape(*moved.shape[:3], -1)


def row_products(U: Array) -> Array:
    """Return ``conj(U[i, a]) U[i, b]`` as (B, rows, R R)."""
    return flatten(U.conj()[..., :, None] * U[..., None, :], 2)


def as_matrix(tensor: Array, first: Sequence[int], second: Sequence[int]) -> Array:
    """Unfold a tensor, with the ``first`` modes as rows and the ``second`` as columns."""
    axes = [0, *(1 + mode for mode in (*first, *second))]
    rows = math.prod(tensor.shape[1 + mode] for mode in first)
    moved = tensor if axes == sorted(axes) else tl.transpose(tensor, axes)
    return moved.reshape(tensor.shape[0], rows, -1)


@cache
def halves(shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Split the modes in two, so that the halves' Khatri-Rao products are short."""
    modes = tuple(range(len(shape)))

    def length(half: tuple[int, ...]) -> int:
        rows = math.prod(shape[mode] for mode in half)
        return (rows + math.prod(shape) // rows) * (_COPY if half[0] else 1)

    first = min([*(modes[:n] for n in modes[1:]), *((m,) for m in modes[1:-1])], key=length)
    return first, tuple(mode for mode in modes if mode not in first)


def half_lengths(shape: tuple[int, ...]) -> int:
    """Return the rows of both halves' Khatri-Rao products together."""
    return sum(math.prod(shape[mode] for mode in half) for half in halves(shape))


def sum_of_terms(columns: Sequence[Array]) -> Array:
    """Return the tensor of a CP model."""
    shape = tuple(U.shape[1] for U in columns)
    first, second = halves(shape)
    left, right = khatri_rao([columns[m] for m in first]), khatri_rao([columns[m] for m in second])
    modes = [*first, *second]
    tensor = (left @ right.swapaxes(1, 2)).reshape(-1, *(shape[mode] for mode in modes))
    if not first[0]:
        return tensor
    return ops.contiguous(tl.transpose(tensor, [0, *(1 + modes.index(m) for m in sorted(modes))]))


def contract_terms(terms: Array, columns: Sequence[Array], kept: int) -> Array:
    """Contract each of (B, E, entries) flattened tensors with its own columns, but in one mode."""
    B, E = terms.shape[:2]
    for U in reversed(columns[kept + 1 :]):
        terms = terms.reshape(B, E, -1, U.shape[1]) @ adjoint(U)[..., None]
    for U in columns[:kept]:
        terms = adjoint(U)[:, :, None] @ terms.reshape(B, E, U.shape[1], -1)
    return terms.reshape(B, E, -1).swapaxes(1, 2)


def rank_one_terms(terms: Array, start: Sequence[Array], rounds: int) -> tuple[list[Array], Array]:
    """Fit a term of rank one to each of (B, E, entries) tensors, by the power method.

    Returns unit columns, and the (B, E) energies that the terms take.
    """
    columns = list(start)
    for mode in list(range(len(columns))) * rounds:
        along = contract_terms(terms, columns, mode)
        energy = ops.energy(along.swapaxes(1, 2))
        columns[mode] = along / (energy[:, None] ** 0.5 + ops.tiny(energy))
    return columns, energy


class Mttkrp:
    """The MTTKRPs of one tensor. Between two calls, only the last call's mode may change.

    The tensor is multiplied by one half of the modes, and that serves every mode of the other
    half. So a sweep makes two large products, whatever the order.
    """

    def __init__(self, tensor: Array) -> None:
        self._halves = halves(tuple(tensor.shape[1:]))
        self._matrix = as_matrix(tensor, *self._halves)
        self._last: tuple[tuple[int, ...], Array] | None = None

    def __call__(self, columns: Sequence[Array], mode: int) -> Array:
        is_first = mode in self._halves[0]
        own, other = self._halves if is_first else self._halves[::-1]
        if self._last is None or self._last[0] != own:
            matrix = self._matrix.swapaxes(1, 2) if is_first else self._matrix
            self._last = own, adjoint(khatri_rao([columns[m] for m in other])) @ matrix
        return contract_terms(self._last[1], [columns[m] for m in own], own.index(mode))
