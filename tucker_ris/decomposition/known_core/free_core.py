"""The best Tucker fit with a free core. It compresses a problem, and is a yardstick for its fits.

No known core can fit better than a free one of the same ranks. So a fit is the best of its model
if its residual exceeds the free core's by no more than its fewer unknowns explain. That holds only
for a free core at its own optimum, which its iterations can miss. The singular values of the
unfoldings tell: they have no local minima, and their tails are a lower bound on any residual.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...backend import Array, ops
from ...inference import f_limit
from ...tenalg import (
    adjoint,
    conjugate_gradients,
    flatten,
    gram,
    squared_norm,
    unfold,
)
from .contractions import expanded, project
from .layouts import DenseLayout
from .model import Target, TuckerModel
from .sweep import evened, sweep

_CORE_STEPS = 8  # Of conjugate gradients. Orthonormal bases leave only the mask's conditioning.
_CORE_REDUCTION = 1e-4  # Of the squared slope, at which those steps end early.
_STORED_IN_SINGLE = 1e-13  # Such data keep this share of their energy as uneven rounding error.
_WEAKEST_TEST = 10  # A ratio of mean squares above this is no proof of a fit, however few samples.
# The largest singular value of an a x b matrix of unit noise is near sqrt(a) + sqrt(b). It is
# this much larger in under one case in a thousand.
_EDGE_MARGIN = 1.5
# A direction with this many times the residual's energy is in the span of every better fit.
_CLEAR_GAP = 4
_AT_THE_BOUND = 1e-4  # The share by which a residual may exceed its lower bound, and be the least.


class Leeway(NamedTuple):
    """How much worse than a free core a fit may be."""

    false_alarm: float  # Of the F test.
    excess: float  # A share of the free core's residual that is not counted.


FOR_THE_VERDICT = Leeway(false_alarm=1e-5, excess=0.01)  # Uneven noise can cause such an excess.
# A local minimum can be that near too, so a search goes on from a fit that passes only just.
TO_END_A_SEARCH = Leeway(false_alarm=1e-2, excess=0.0)


class Yardstick(NamedTuple):
    """What a free core leaves, for each problem."""

    residual: Array  # Its energy, over the data's.
    redundant: Array  # The samples beyond its unknowns
    overfit: Array  # The noise, in variances, that directions near the noise add to its unknowns.
    is_white: Array  # Whether every unfolding shows that only white noise is left.
    is_optimal: Array  # Whether that, or another sign, shows that no free core fits better.
    bound: Array  # A share of the energy that no fit of these ranks can leave less than.

    @classmethod
    def of_no_use(cls, like: Array) -> "Yardstick":
        """Return that of a free core with as many unknowns as the data have entries."""
        zeros, never = ops.zeros_like(like), ops.zeros(like.shape, like, "bool")
        return cls(zeros, zeros, zeros, never, never, zeros)


class FreeFit(NamedTuple):
    """For data of moderate size, with one batch axis."""

    bases: tuple[Array | None, ...]  # Orthonormal, for each mode that is compressed.
    core: Array
    yardstick: Yardstick

    def tensor(self) -> Array:
        return expanded(self.core, {m: Q for m, Q in enumerate(self.bases) if Q is not None})


class FreeCoreComparison(NamedTuple):
    """A fit beside the free core's. No flag is set where too few samples are spare to tell."""

    as_good: Array
    worse: Array
    is_best: Array  # Whether this shows that the fit is the best of its model.


class _Spectrum(NamedTuple):
    """The squared singular values of an unfolding, either side of a basis."""

    weakest_kept: Array | None  # None for the span of a known factor, which is not searched for.
    tail: Array  # (B, n) descending
    sides: tuple[int, int]  # Those of the matrix of noise that would give such a tail.


def spare_samples(shape: Sequence[int], ranks: Sequence[int], free: Sequence[int]) -> int:
    """Return the entries of a tensor, less the unknowns of a free core and of ``free`` bases."""
    bases = sum(ranks[mode] * (shape[mode] - ranks[mode]) for mode in free)
    return math.prod(shape) - math.prod(ranks) - bases


def noise_edge(*sides: int) -> float:
    """Return the most energy that a term of rank one takes from unit noise of this shape."""
    return float((sum(n**0.5 for n in sides) + _EDGE_MARGIN) ** 2)


def _principal(matrix: Array, rank: int) -> tuple[Array, Array]:
    """Return so many leading left singular vectors, and all squared values in descending order."""
    if matrix.shape[1] > matrix.shape[2]:
        vectors, values, _ = ops.svd(matrix)
        return vectors[..., :rank], values**2
    values, vectors = ops.eigh(-gram(matrix))  # Far cheaper for a wide matrix.
    return vectors[..., :rank], -values


def principal_vectors(matrix: Array, rank: int) -> Array:
    """Return up to so many leading left singular vectors, to about half the digits."""
    return _principal(matrix, rank)[0]


def truncated_svd(tensor: Array, ranks: Mapping[int, int]) -> tuple[dict[int, Array], Array]:
    """Return the bases and the core of a higher-order SVD, truncated in some modes."""
    bases = {}
    for mode, rank in ranks.items():
        bases[mode] = principal_vectors(unfold(tensor, mode, tensor.ndim - 1), rank)
        tensor = project(tensor, {mode: bases[mode]})
    return bases, tensor


def fit_free_core(tensor: Array, ranks: Sequence[int], spans: Mapping[int, Array]) -> FreeFit:
    """Fit a free core and its bases, but for those that are given in ``spans``.

    A higher-order SVD is near the optimum already, so one sweep of orthogonal iteration follows.
    """
    order, shape, bases, spectra = tensor.ndim - 1, tensor.shape[1:], dict(spans), []
    free = [mode for mode in range(order) if mode not in spans and ranks[mode] < shape[mode]]
    for mode in (*free, *spans):
        matrix, rank = unfold(tensor, mode, order), ranks[mode]
        rows, columns = matrix.shape[1:]
        if mode in spans:
            outside = matrix - spans[mode] @ (adjoint(spans[mode]) @ matrix)
            values = -ops.eigvalsh(-gram(outside if rows < columns else adjoint(outside)))
            spectra.append(_Spectrum(None, values, (rows - rank, columns)))
        else:
            bases[mode], values = _principal(matrix, rank)
            sides = rows - rank, columns - rank
            spectra.append(_Spectrum(values[:, rank - 1], values[:, rank:], sides))
    core = tensor if free else project(tensor, bases)
    for mode in free:
        core = project(tensor, bases, mode)
        bases[mode] = principal_vectors(unfold(core, mode, order), ranks[mode])
    core = project(core, {free[-1]: bases[free[-1]]}) if free else core
    residual = squared_norm(tensor - expanded(core, bases), order)
    energy = squared_norm(tensor, order) + ops.tiny(residual)
    yardstick = _measured(shape, count_seen(tensor, None), core, free, residual, energy)
    yardstick = _with_spectra(yardstick, spectra, energy, max(shape))
    return FreeFit(tuple(bases.get(mode) for mode in range(order)), core, yardstick)


def _with_spectra(
    yardstick: Yardstick, spectra: Sequence[_Spectrum], energy: Array, size: int
) -> Yardstick:
    """Judge from the unfoldings whether a free core is at its optimum.

    It is if it leaves white noise, or if the directions that it keeps stand clear of all that it
    leaves.
    """
    residual, rounding = yardstick.residual * energy, size**0.5 * ops.eps(energy) * energy
    noise = residual / ops.at_least(yardstick.redundant, 1.0)
    is_white = is_clear = yardstick.redundant >= 1
    bound = yardstick.bound
    for weakest_kept, tail, (rows, columns) in spectra:
        if weakest_kept is not None:
            is_clear = is_clear & (weakest_kept >= _CLEAR_GAP * residual)
        if tail.shape[1]:
            is_white = is_white & (tail[:, 0] <= noise_edge(rows, columns) * noise + rounding)
            bound = ops.at_least(bound, tail.sum(-1) / energy)
    # A wrong known factor leaves signal outside its span, which would pass for noise.
    is_clear = is_clear & all(spectrum.weakest_kept is not None for spectrum in spectra)
    return yardstick._replace(is_white=is_white, is_optimal=is_white | is_clear, bound=bound)


def complete_free_core(
    target: Target, weights: Array, guess: Array, ranks: Sequence[int], shrinks: Sequence[float]
) -> FreeFit:
    """Fit a free core to weighted entries, from a ``guess`` of the whole tensor.

    Each round improves the core and then sweeps over the factors, with one of ``shrinks``.
    """
    data, modes = target.data, list(range(len(ranks)))
    bases, core = truncated_svd(guess, dict(enumerate(ranks)))
    model = TuckerModel(DenseLayout(core.shape[1:]), modes)
    working = evened(weights) if any(shrinks) else weights
    free, weighted = model.target(data, core, (), working), working * data
    for shrink in shrinks:
        core = _improved_core(weighted, working + shrink * (1 - working), core, bases)
        free = free._replace(core=core, fixed_gram=core)
        factors = sweep(model, free, tuple(bases.values()), shrink=shrink)
        parts = [ops.svd(ops.where_finite(U)) for U in factors]
        bases = {mode: left for mode, (left, _, _) in enumerate(parts)}
        core = expanded(core, {mode: s[..., None] * V for mode, (_, s, V) in enumerate(parts)})
    free = free._replace(core=core, weights=weights)
    residual, shape = model.evaluate(free, tuple(bases.values())).cost, data.shape[1:]
    strength = (flatten(weights.real, len(shape)).mean(-1) ** 0.5).reshape(-1, *(1,) * len(shape))
    count = count_seen(data, weights)
    yardstick = _measured(shape, count, core * strength, modes, residual, target.energy)
    return FreeFit(tuple(bases.values()), core, yardstick)


def _improved_core(
    weighted: Array, weights: Array, core: Array, bases: Mapping[int, Array]
) -> Array:
    order = weighted.ndim - 1

    def normal(x: Array) -> Array:
        return flatten(project(weights * expanded(x.reshape(core.shape), bases), bases), order)

    slope = flatten(project(weighted - weights * expanded(core, bases), bases), order)
    step, _ = conjugate_gradients(
        normal, lambda x: x, slope, reduction=_CORE_REDUCTION, n_iter_max=_CORE_STEPS
    )
    return core + step.reshape(core.shape)


def count_seen(data: Array, weights: Array | None) -> Array:
    """Return how many entries of each problem have any weight, as real numbers."""
    if weights is None:
        return ops.full((len(data),), math.prod(data.shape[1:]), data.real)
    return ops.cast(flatten(weights.real > 0, data.ndim - 1).sum(-1), data.real.dtype)


def _measured(
    shape: Sequence[int], count: Array, core: Array, free: list[int], residual: Array, energy: Array
) -> Yardstick:
    """Count a free core's unknowns. ``core`` is in the scale of the weighted data."""
    ranks = core.shape[1:]
    redundant = count - (math.prod(shape) - spare_samples(shape, ranks, free))
    noise, overfit = residual / ops.at_least(redundant, 1.0), ops.zeros_like(count)
    for mode in free:
        # Noise lifts a singular value by rows x columns over its own strength, up to its own edge.
        area = (shape[mode] - ranks[mode]) * math.prod(ranks) / ranks[mode]
        strength = ops.eigvalsh(gram(unfold(core, mode, len(shape))))
        lift = 2 * area * noise[:, None] / ops.at_least(strength, ops.tiny(noise))
        overfit = overfit + ops.at_most(lift, 2 * area**0.5).sum(-1)
    unknown = ops.zeros(count.shape, count, "bool")
    return Yardstick(residual / energy, redundant, overfit, unknown, unknown, ops.zeros_like(count))


def rounding_share(like: Array) -> float:
    """Return the share of the data's energy that is too small to be judged as noise."""
    return float(max(_STORED_IN_SINGLE, ops.eps(like) ** 1.2))


def compare(
    free: Yardstick, residual: Array, spare: Array, is_complex: bool, leeway: Leeway
) -> FreeCoreComparison:
    """Make an F test of a fit that leaves this share of the energy, and so many samples spare."""
    parts = 1 if is_complex else 0.5  # In complex samples.
    extra = ops.at_least(spare - free.redundant, 1.0) + free.overfit
    limit = f_limit(parts * extra, parts * free.redundant, leeway.false_alarm)
    excess = residual - (1 + leeway.excess) * free.residual - rounding_share(residual)
    ratio = excess * free.redundant / (extra * free.residual + ops.tiny(residual) ** 2)
    testable = free.redundant >= 1
    as_good = (excess <= 0) | (testable & (ratio < ops.at_most(limit, _WEAKEST_TEST)))
    is_best = (as_good & free.is_optimal) | (residual <= (1 + _AT_THE_BOUND) * free.bound)
    return FreeCoreComparison(as_good, testable & ~(ratio < limit), is_best)
