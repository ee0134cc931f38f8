"""The best Tucker fit with a free core. It compresses a problem, and is a yardstick for its fits.

No known core can fit better than a free one of the same ranks. So a fit is the best of its model
if its residual exceeds the free core's by no more than its fewer unknowns explain.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ...backend import Array, ops
from ...inference import f_limit
from ...tenalg import conjugate_gradients, flatten, gram, squared_norm, unfold
from .model import expanded, project
from .sweep import sweep

_SWEEPS = 2  # Of orthogonal iteration. The truncated SVDs are already near the optimum.
_CORE_STEPS = 8  # Of conjugate gradients. Orthonormal bases leave only the mask's conditioning.
_CORE_REDUCTION = 1e-4  # Of the squared slope, at which those steps end early.
_STORED_IN_SINGLE = 1e-13  # Such data keep this share of their energy as uneven rounding error.
_WEAKEST_TEST = 10  # A ratio of mean squares above this is no proof of a fit, however few samples.


class Leeway(NamedTuple):
    """How much worse than a free core a fit may be."""

    false_alarm: float  # Of the F test.
    excess: float  # A share of the free core's residual that is not counted.


FOR_THE_VERDICT = Leeway(false_alarm=1e-5, excess=0.01)  # Uneven noise can cause such an excess.
# A local minimum can be that near too, so a search goes on from a fit that passes only just.
TO_END_A_SEARCH = Leeway(false_alarm=1e-2, excess=0.0)


class FreeFit(NamedTuple):
    """For data of moderate size, with one batch axis."""

    bases: tuple[Array, ...]  # Orthonormal, for each mode.
    core: Array
    residual: Array  # Its energy, over the data's.
    redundant: Array  # The samples beyond its unknowns
    overfit: Array  # The noise, in variances, that directions near the noise add to its unknowns.

    def tensor(self) -> Array:
        return expanded(self.core, dict(enumerate(self.bases)))


class FreeCoreComparison(NamedTuple):
    """A fit beside the free core's. Neither flag is set where too few samples are spare to tell."""

    as_good: Array
    worse: Array


def ranks_of(core: Array, rows: Mapping[int, int]) -> list[int]:
    """Return the multilinear rank that (B, ...) cores can give, with so many rows in each mode."""
    order, ranks = core.ndim - 1, []
    for mode in range(order):
        values = ops.svd(unfold(core, mode, order))[1]
        rank = int((values > 10 * ops.eps(core) * values[:, :1]).sum(-1).max())
        ranks.append(max(min(rank, rows[mode]), 1))
    return [min(rank, math.prod(ranks) // rank) for rank in ranks]


def principal_vectors(matrix: Array, rank: int) -> Array:
    """Return up to so many leading left singular vectors, to about half the digits."""
    if matrix.shape[1] > matrix.shape[2]:
        return ops.svd(matrix)[0][..., :rank]
    vectors = ops.eigh(gram(matrix))[1]  # Far cheaper for a wide matrix.
    return vectors[..., len(vectors[0]) - 1 - ops.arange(min(rank, len(vectors[0])), vectors)]


def truncated_svd(
    tensor: Array, ranks: list[int], fixed: Mapping[int, Array]
) -> tuple[dict[int, Array], Array]:
    """Return the bases and the core of a truncated higher-order SVD."""
    order, bases, core = tensor.ndim - 1, dict(fixed), project(tensor, fixed)
    for mode in range(order):
        if mode not in fixed:
            bases[mode] = principal_vectors(unfold(core, mode, order), ranks[mode])
            core = project(core, {mode: bases[mode]})
    return bases, core


def fit_free_core(tensor: Array, ranks: list[int], fixed: Mapping[int, Array]) -> FreeFit:
    """Fit a free core, and the bases of the modes that are not ``fixed`` to given ones."""
    order = tensor.ndim - 1
    free = [mode for mode in range(order) if mode not in fixed]
    bases, _ = truncated_svd(tensor, ranks, fixed)
    for mode in free * _SWEEPS:
        along = project(tensor, bases, mode)
        bases[mode] = ops.svd(unfold(along, mode, order))[0][..., : ranks[mode]]
    return _measured(tensor, None, project(along, {mode: bases[mode]}), bases, free)


def complete_free_core(
    data: Array, weights: Array, guess: Array, ranks: list[int], shrinks: list[float]
) -> FreeFit:
    """Fit a free core to the entries that were seen, from a ``guess`` of the whole tensor.

    Each round improves the core and then sweeps over the factors, with one of ``shrinks``.
    """
    order, modes = data.ndim - 1, list(range(data.ndim - 1))
    bases, core = truncated_svd(guess, ranks, {})
    for shrink in shrinks:
        core = _improved_core(data, weights + shrink * (1 - weights), core, bases)
        factors, _ = sweep(modes, (), data, (core, weights), tuple(bases.values()), shrink)
        parts = [ops.svd(ops.where_finite(U)) for U in factors]
        bases = {mode: left for mode, (left, _, _) in enumerate(parts)}
        core = expanded(core, {mode: s[..., None] * V for mode, (_, s, V) in enumerate(parts)})
    return _measured(data, weights, core, bases, list(range(order)))


def _improved_core(data: Array, weights: Array, core: Array, bases: Mapping[int, Array]) -> Array:
    order = data.ndim - 1

    def normal(x: Array) -> Array:
        return flatten(project(weights * expanded(x.reshape(core.shape), bases), bases), order)

    slope = flatten(project(data - weights * expanded(core, bases), bases), order)
    step, _ = conjugate_gradients(
        normal, lambda x: x, slope, reduction=_CORE_REDUCTION, n_iter_max=_CORE_STEPS
    )
    return core + step.reshape(core.shape)


def count_seen(data: Array, weights: Array | None) -> Array:
    """Return how many entries of each problem were seen, as real numbers."""
    if weights is None:
        return ops.full((len(data),), math.prod(data.shape[1:]), data.real)
    return flatten(weights.real, data.ndim - 1).sum(-1)


def _measured(
    data: Array, weights: Array | None, core: Array, bases: Mapping[int, Array], free: list[int]
) -> FreeFit:
    order, fitted, count = data.ndim - 1, expanded(core, bases), count_seen(data, weights)
    residual = squared_norm(data - (fitted if weights is None else fitted * weights), order)
    entries, share_seen = math.prod(core.shape[1:]), count / math.prod(data.shape[1:])
    spare = {mode: data.shape[1 + mode] - core.shape[1 + mode] for mode in free}
    redundant = count - entries - sum(n * core.shape[1 + mode] for mode, n in spare.items())
    noise, overfit = residual / ops.at_least(redundant, 1.0), ops.zeros_like(count)
    for mode, rows in spare.items():
        # Noise lifts a singular value by rows x columns over its own strength, up to its own edge.
        area = rows * entries / core.shape[1 + mode]
        strength = share_seen[:, None] * ops.eigvalsh(gram(unfold(core, mode, order)))
        lift = 2 * area * noise[:, None] / ops.at_least(strength, ops.tiny(noise))
        overfit = overfit + ops.at_most(lift, 2 * area**0.5).sum(-1)
    share = residual / (squared_norm(data, order) + ops.tiny(noise))
    return FreeFit(tuple(bases[m] for m in range(order)), core, share, redundant, overfit)


def rounding_share(like: Array) -> float:
    """Return the share of the data's energy that is too small to be judged as noise."""
    return float(max(_STORED_IN_SINGLE, ops.eps(like) ** 1.2))


def compare(free: FreeFit, residual: Array, lacking: Array, leeway: Leeway) -> FreeCoreComparison:
    """Make an F test of a fit that leaves this share of the energy, with so many unknowns less."""
    parts = 1 if ops.is_complex(free.core) else 0.5  # In complex samples.
    extra = ops.at_least(lacking, 1.0) + free.overfit
    limit = f_limit(parts * extra, parts * free.redundant, leeway.false_alarm)
    excess = residual - (1 + leeway.excess) * free.residual - rounding_share(residual)
    ratio = excess * free.redundant / (extra * free.residual + ops.tiny(residual) ** 2)
    testable = free.redundant >= 1
    as_good = (excess <= 0) | (testable & (ratio < ops.at_most(limit, _WEAKEST_TEST)))
    return FreeCoreComparison(as_good, testable & ~(ratio < limit))
