"""The best Tucker fit with a free core. It compresses a problem, and is the yardstick of its fits.

No known core can fit better than a free one of the same ranks, and what the free one leaves is
noise. So a fit is right if its residual exceeds that by no more than its fewer unknowns explain.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import tensorly as tl

from .._status import Status
from ..backend import Array, ops
from ..likelihood import f_limit
from ..tenalg import adjoint, gram, multi_mode_dot, squared_norm, unfold

_SWEEPS = 2  # Of orthogonal iteration. The truncated SVDs are already near the optimum.
_IMPUTATIONS = 30  # With a quarter of the entries missing, this leaves a few per cent of the gain.
FALSE_ALARM = 1e-5
SUSPICIOUS = 1e-2  # A fit that is this unlikely passes, but the search goes on for a better one.
_NEGLIGIBLE = 0.01  # Of the noise. So small an excess passes, as uneven noise can cause it.
_STORED_IN_SINGLE = 1e-13  # Such data keep this share of their energy as uneven rounding error.
_WEAKEST_TEST = 10  # A ratio of mean squares above this is no proof of a fit, however few samples.


class FreeFit(NamedTuple):
    """For data of moderate size, with one batch axis."""

    bases: tuple[Array, ...]  # Orthonormal, for each mode.
    core: Array
    residual: Array  # Its energy, over the data's.
    redundant: Array  # The samples beyond its unknowns
    overfit: Array  # The noise, in variances, that directions near the noise add to its unknowns.


def ranks_of(core: Array, rows: Mapping[int, int]) -> list[int]:
    """Return the multilinear rank that (B, ...) cores can give, with so many rows in each mode."""
    order, ranks = core.ndim - 1, []
    for mode in range(order):
        values = ops.svd(unfold(core, mode, order))[1]
        rank = int((values > 10 * ops.eps(core) * values[:, :1]).sum(-1).max())
        ranks.append(max(min(rank, rows[mode]), 1))
    return [min(rank, math.prod(ranks) // rank) for rank in ranks]


def _leading(matrix: Array, rank: int, *, roughly: bool) -> Array:
    if roughly and matrix.shape[1] <= matrix.shape[2]:  # Far cheaper, at half the digits.
        return ops.eigh(gram(matrix))[1][..., -rank:]
    return ops.svd(matrix)[0][..., :rank]


def _projected(tensor: Array, bases: Mapping[int, Array], without: int | None = None) -> Array:
    maps = {mode: adjoint(basis) for mode, basis in bases.items() if mode != without}
    return multi_mode_dot(tensor, maps, tensor.ndim - 1)


def fit_free_core(
    tensor: Array, ranks: list[int], fixed: Mapping[int, Array], seen: Array | None = None
) -> FreeFit:
    """Fit a free core, and the bases of the modes that are not ``fixed`` to given ones.

    Entries that were not ``seen`` must hold a guess, on which this improves.
    """
    order, bases = tensor.ndim - 1, dict(fixed)
    free = [mode for mode in range(order) if mode not in fixed]
    small = _projected(tensor, bases)
    for mode in free:
        bases[mode] = _leading(unfold(small, mode, order), ranks[mode], roughly=True)
        small = _projected(small, {mode: bases[mode]})
    for sweep in range(_SWEEPS if seen is None else _IMPUTATIONS):
        if seen is not None and sweep:
            tensor = tl.where(seen, tensor, multi_mode_dot(small, bases, order))
        for mode in free:
            along = _projected(tensor, bases, mode)
            bases[mode] = _leading(unfold(along, mode, order), ranks[mode], roughly=False)
        small = _projected(along, {mode: bases[mode]})
    error, count = tensor - multi_mode_dot(small, bases, order), math.prod(tensor.shape[1:])
    if seen is not None:
        tensor, error, count = tensor * seen, error * seen, unfold(seen, 0, order).sum(-1).sum(-1)
    residual, entries = squared_norm(error, order), math.prod(small.shape[1:])
    spare = {mode: tensor.shape[1 + mode] - small.shape[1 + mode] for mode in free}
    redundant = (
        0 * residual + count - entries - sum(n * small.shape[1 + m] for m, n in spare.items())
    )
    noise, overfit = residual / ops.at_least(redundant, 1.0), 0 * residual
    for mode, rows in spare.items():
        # Noise lifts a singular value by rows x columns over its own strength, up to its own edge.
        area = rows * entries / small.shape[1 + mode]
        strength = ops.eigvalsh(gram(unfold(small, mode, order)))
        lift = 2 * area * noise[:, None] / ops.at_least(strength, ops.tiny(noise))
        overfit = overfit + ops.at_most(lift, 2 * area**0.5).sum(-1)
    share = residual / (squared_norm(tensor, order) + ops.tiny(noise))
    return FreeFit(tuple(bases[m] for m in range(order)), small, share, redundant, overfit)


def judge(free: FreeFit, error: Array, lacking: Array, chance: float = FALSE_ALARM) -> Array:
    """Return the status of a fit whose relative squared ``error`` has so many unknowns less."""
    parts = 1 if ops.is_complex(free.core) else 0.5  # In complex samples.
    extra = ops.at_least(lacking, 1.0) + free.overfit
    limit = f_limit(parts * extra, parts * free.redundant, chance)
    excess = (
        error - (1 + _NEGLIGIBLE) * free.residual - max(_STORED_IN_SINGLE, ops.eps(error) ** 1.2)
    )
    ratio = excess * free.redundant / (extra * free.residual + ops.tiny(error) ** 2)
    testable = free.redundant >= 1
    refuted = testable & ~(ratio < limit)
    proved = (excess <= 0) | (testable & (ratio < ops.at_most(limit, _WEAKEST_TEST)))
    code = ops.to_index(refuted) * int(Status.POOR_FIT)
    return ops.to_index(~proved) * tl.where(refuted, code, code + int(Status.UNVERIFIABLE))
