"""Starts for sparse cores that are exact where the data have no noise."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from ...backend import Array, from_host, ops, random_like
from ...tenalg import adjoint, flatten, gram, least_damping, unfold
from .contractions import by_pair, rank_one_terms
from .layouts import CoreLayout
from .model import Factors, Target, TuckerModel
from .sweep import sweep, with_ridge

_POWER_ROUNDS = 2  # One is exact for a term of rank one, and the second averages the noise.


def separating_mode(model: TuckerModel, data: Array) -> int | None:
    """Return the known mode with the most columns, of those with at least as many rows."""
    ranks = model.layout.shape
    tall = [mode for mode in model.fixed if data.shape[1 + mode] >= ranks[mode] > 1]
    return max(tall, key=ranks.__getitem__) if tall and model.layout.is_sparse else None


def _column_groups(layout: CoreLayout, mode: int, known: int) -> tuple[NDArray[Any], list[Any]]:
    """Group a mode's columns by the slices that use them.

    Returns which slices each group has, and each column's group and number within it.
    """
    slices = defaultdict(set)
    for column, p in zip(layout.places[mode].tolist(), layout.places[known].tolist(), strict=True):
        slices[column].add(p)
    groups: dict[frozenset[int], int] = {}
    sizes: Counter[int] = Counter()
    places = []
    for column in range(layout.shape[mode]):
        group = groups.setdefault(frozenset(slices[column]), len(groups))
        places.append((group, sizes[group]))
        sizes[group] += 1
    uses = np.zeros((len(groups), layout.shape[known]))
    for used, group in groups.items():
        uses[group, list(used)] = 1
    return uses, places


def known_factor_start(model: TuckerModel, known: int, target: Target) -> Factors:
    """Remove a known factor by least squares, and take the slices' leading singular vectors.

    Each slice then holds only the columns that the core gives it. The longest free factor, whose
    vectors would cost the most, is fitted to the others instead, and takes up their scales.
    """
    data, at, order = target.data, model.fixed.index(known), model.order
    S, normal = target.fixed[at], target.fixed_grams[at]
    ridge = least_damping(S) * ops.diagonal(normal).real + ops.tiny(S)
    normal = with_ridge(normal, ridge)
    slices = ops.where_finite(ops.solve(normal, adjoint(S) @ unfold(data, known, order)))
    slices = slices.reshape(*slices.shape[:2], *data.shape[1 : 1 + known], *data.shape[2 + known :])
    longest = max(model.free, key=lambda mode: data.shape[1 + mode])
    factors, spans_slices = [], False
    for mode, (rows, rank) in zip(model.free, model.shapes(data), strict=True):
        if mode == longest:
            factors.append(ops.zeros((len(data), rows, rank), data))
            continue
        uses, places = _column_groups(model.layout, mode, known)
        spans_slices = spans_slices or uses.sum(1).max() > 1
        covariances = flatten(gram(unfold(slices, mode - (mode > known), order - 1)), 2)
        summed = ops.matmul(from_host(uses, data), covariances).reshape(len(data), -1, rows, rows)
        group, number = from_host(np.transpose(places), data)
        vectors = ops.eigh(summed)[1].swapaxes(2, 3)
        factors.append(vectors[:, group, rows - 1 - number % rows].swapaxes(1, 2))
    if not spans_slices:  # The first factor is fitted by whatever sweep comes next.
        return sweep(model, target, tuple(factors), [longest] * (longest != model.free[0]))
    # Columns that serve several slices share their scales. With the known factor removed, those
    # are a problem of rank one, which one round of the power method solves.
    identity = model.for_each_problem((ops.eye(S.shape[2], S)[None],), len(data))
    fixed = (*target.fixed[:at], *identity, *target.fixed[at + 1 :])
    separated = model.target(tl.moveaxis(slices, 1, 1 + known), target.core, fixed)
    return sweep(model, separated, tuple(factors), sorted(model.free, key=lambda m: m != longest))


def has_no_local_minima(model: TuckerModel, known: int, target: Target) -> Array:
    """Whether a problem falls apart into low-rank approximations of matrices, one a component.

    That takes an orthogonal known factor and two free ones. A component must be one slice, or one
    slice for each pair of its columns, all of the same strength.
    """
    layout, never = model.layout, ops.zeros(target.energy.shape, target.energy, "bool")
    if model.order != 3 or len(model.free) != 2:
        return never
    labels = layout.components(model.free)
    by_mode = [
        np.unique(labels * n + at) // n for n, at in zip(layout.shape, layout.places, strict=True)
    ]
    n_used = [np.bincount(owners) for owners in by_mode]  # The columns of each component.
    n_slices, n_entries = n_used[known], np.bincount(labels)
    is_grid = (n_slices == n_entries) & (n_entries == n_used[model.free[0]] * n_used[model.free[1]])
    is_shared = n_slices.sum() > len(np.unique(layout.places[known]))
    if is_shared or not ((n_slices == 1) | is_grid).all():
        return never
    normal, rounding = target.fixed_grams[0], ops.eps(target.data) ** 0.75
    power = ops.diagonal(normal).real
    overlap = abs(normal).sum(-1) - power
    holds: Array = (overlap <= rounding * power * len(power[0]) ** 0.5).all(-1)
    if (n_slices > 1).any():
        strength = ops.diagonal(target.fixed_gram).real
        holds = holds & (abs(strength - strength[:, :1]) <= rounding * strength).all(-1)
    return holds


def pencil_modes(model: TuckerModel, sizes: list[int]) -> tuple[int, int] | None:
    """Return two modes in which data of these sizes can hold a CP model's full rank, if any do."""
    rank = model.layout.count
    full = [mode for mode in model.free if sizes[mode] == rank]
    has_slices = sum(size > 1 for size in sizes) > 2
    return (full[0], full[1]) if model.layout.is_diagonal and has_slices and full[1:] else None


def pencil_start(
    model: TuckerModel, modes: tuple[int, int], data: Array, rng: np.random.Generator
) -> Factors:
    """Return the directions of a CP model's columns, for data compressed to its rank.

    Two combinations of slices are ``A D1 B^T`` and ``A D2 B^T`` with diagonal ``D``, so ``A`` has
    the eigenvectors of the first times the inverse of the second. Without ``A``, each component
    has rank one.
    """
    (n, m), rank = modes, model.layout.count
    slices = by_pair(data, n, m)
    pair = slices @ random_like(rng, (slices.shape[3], 2), data)
    ratio = ops.solve(pair[..., 1].swapaxes(1, 2), pair[..., 0].swapaxes(1, 2)).swapaxes(1, 2)
    A = ops.eig(ops.where_finite(ratio))[1]
    if not ops.is_complex(data):  # A conjugate pair becomes two real columns with the same span.
        A = A.real + A.imag
    terms = ops.where_finite(ops.solve(A, unfold(data, n, model.order)))
    sizes = (size for mode, size in enumerate(data.shape[1:]) if mode != n)
    draws = [random_like(rng, (1, size, rank), data) for size in sizes]
    others = rank_one_terms(terms, draws, _POWER_ROUNDS)[0]
    columns = [*others[:n], A, *others[n:]]
    return tuple(columns[mode] for mode in model.free)
