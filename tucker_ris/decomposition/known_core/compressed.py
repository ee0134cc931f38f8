"""A known-core problem on its compressed copy, where starts are cheap to find."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import tensorly as tl

from ...backend import Array, generator, ops, random_like
from ...tenalg import (
    adjoint,
    expand,
    map_chunks,
    merge_batch,
    multi_mode_dot,
    normalize,
    repeated,
    squared_norm,
    take,
)
from .balanced_start import balance, balanced_start
from .free_core import FreeFit, complete_free_core, fit_free_core, ranks_of, truncated_svd
from .gauss_newton import Target, cheapest_of, descend_from, in_scale, rounding_floor
from .model import Factors, TuckerModel, assembled
from .race import race, race_in_bases
from .sweep import fading

MOST_UNKNOWNS = 1200  # Of the compressed problem. Beyond this a step costs a hundred sweeps.
_STEPS = 100  # For each start. One that needs more is in a swamp, and the next is a better bet.
_TOL = 1e-5
_CANDIDATE_WORK = (
    1e7  # A start has as many candidates as this over the cube of the unknowns allows,
)
_MOST_CANDIDATES = 16  # up to so many: a small batch costs little more than one candidate.
_WHITENING_ROUNDS = 2
_WHITENED_FLOOR = 0.03  # Whitening lifts the noise, so that descent only has to find the basin.
_WIDENING = 2  # A copy with so many times the ranks has about the optima of the full data.
_COMPLETION_ROUNDS = 10  # Of the free core, before data with holes are compressed.


class Compressed:
    """The normalised problems of a batch, with each mode cut down to its rank."""

    def __init__(
        self, data: Array, weights: Array | None, core: Array, fixed: Mapping[int, Array]
    ) -> None:
        self._data, self._weights = data, weights
        self.order = order = data.ndim - 1
        self.free = [mode for mode in range(order) if mode not in fixed]
        known = {mode: normalize(U, 2)[0] for mode, U in fixed.items()}
        self._bases = {mode: ops.svd(U)[0] for mode, U in known.items()}
        inner = {mode: adjoint(self._bases[mode]) @ U for mode, U in known.items()}
        self.core = normalize(multi_mode_dot(core, inner, order), order)[0]
        self.ranks = ranks_of(self.core, dict(enumerate(data.shape[1:])))
        self.model = TuckerModel(self.core, self.free)
        self.shapes = [(self.ranks[mode], self.core.shape[1 + mode]) for mode in self.free]
        self.n_unknowns = sum(map(math.prod, self.shapes))
        self.has_wide_copy = _WIDENING * self.n_unknowns <= MOST_UNKNOWNS
        copies = 5 if weights is None else 5 + max(self.ranks)
        self.free_core_bytes = copies * math.prod(data.shape[1:]) * data.dtype.itemsize

    def _fit_free_core(self, tensor: Array, fixed: Mapping[int, Array]) -> FreeFit:
        def fit(part: tuple[Array, tuple[Array, ...]]) -> FreeFit:
            return fit_free_core(part[0], self.ranks, dict(zip(fixed, part[1], strict=True)))

        return map_chunks(fit, (tensor, tuple(fixed.values())), self.free_core_bytes)

    @cached_property
    def yardstick(self) -> FreeFit:
        """A free core with free bases, so that a wrong fixed factor does not pass for noise."""
        if self._weights is None:
            return self._fit_free_core(self._data, {})

        def fit(part: tuple[Array, Array]) -> FreeFit:
            data, weights = part
            return complete_free_core(data, weights, data, self.ranks, fading(_COMPLETION_ROUNDS))

        return map_chunks(fit, (self._data, self._weights), self.free_core_bytes)

    @cached_property
    def _compression(self) -> FreeFit:
        """A free core that keeps the span of each fixed factor."""
        if not self._bases:
            return self.yardstick
        return self._fit_free_core(self._filled(), self._bases)

    def _filled(self) -> Array:
        """Return the data, with the free core's values for the entries that were not seen."""
        if self._weights is None:
            return self._data
        return self._data + (1 - self._weights) * ops.where_finite(self.yardstick.tensor())

    @cached_property
    def _wide_copy(self) -> tuple[Factors, Array]:
        """The bases of the free modes, and the data in them, at more than the model's ranks."""

        def compress(part: tuple[Array, Factors]) -> tuple[Factors, Array]:
            fixed = dict(zip(self._bases, part[1], strict=True))
            bases, data = truncated_svd(part[0], [_WIDENING * rank for rank in self.ranks], fixed)
            return tuple(bases[mode] for mode in self.free), normalize(data, self.order)[0]

        operands = self._filled(), tuple(self._bases.values())
        return map_chunks(compress, operands, self.free_core_bytes)

    @cached_property
    def lacking(self) -> Array:
        """How many unknowns the model has less than the yardstick; at most, if they are many."""

        def rank_of_jacobian(core: Array) -> Array:
            rng = generator(0, "generic factors")  # Well-conditioned ones show the rank best.
            drawn = (ops.svd(random_like(rng, shape, core)) for shape in self.shapes)
            factors = tuple(merge_batch("", u @ v, (len(core),), 2) for u, _, v in drawn)
            curvature, rows = self.model.curvature(core, factors, None), [n for n, _ in self.shapes]
            values = ops.eigvalsh(assembled(curvature, rows, range(len(rows))))
            return (values > ops.eps(core) ** 0.7 * values[:, -1:]).sum(-1)

        ranks, rows = self.ranks, self._data.shape[1:]
        sizes = (ranks[m] if m in self.free else n for m, n in enumerate(self.core.shape[1:]))
        spans = sum(ranks[mode] * (rows[mode] - ranks[mode]) for mode in self._bases)
        theirs = ops.full((len(self.core),), math.prod(sizes) + spans, self.core.real)
        if self.n_unknowns > MOST_UNKNOWNS:
            return theirs - max(rank * rank for rank, _ in self.shapes)
        size = 6 * self.n_unknowns**2 * self.core.dtype.itemsize
        return theirs - map_chunks(rank_of_jacobian, self.core, size)

    def _target(self, free: FreeFit, core: Array) -> Target:
        """Return the small problem. What compression left out is part of its residual."""
        data = normalize(ops.where_finite(free.core), self.order)[0]
        energy = squared_norm(data, self.order)
        left_out = energy * free.residual / ops.at_least(1 - free.residual, ops.eps(data))
        return Target(data, core, None, _TOL * left_out + rounding_floor(energy))

    def _descend(self, target: Target, candidates: Factors, count: int = 1) -> Factors:
        """Descend from so many candidates for each problem, and keep the best."""
        target = repeated(target, count)
        start = in_scale(self.model, target, candidates)
        end = descend_from(self.model, target, start, _TOL, _STEPS).state.point
        return cheapest_of(end.factors, end.cost, count)

    def _finish(self, free: FreeFit, target: Target, small: Factors) -> Factors:
        """Solve the small problem from a start, and return full-size factors."""
        if self.n_unknowns <= MOST_UNKNOWNS:
            small = self._descend(target, small)
        # Data of zeros have no solution to speak of, and the sweeps need a start that is not zero.
        has_data = expand(squared_norm(target.data, self.order) > 0, 2)
        return tuple(
            free.bases[mode] @ tl.where(has_data, ops.where_finite(x), 1.0)
            for mode, x in zip(self.free, small, strict=True)
        )

    def whitened_start(self, rng: np.random.Generator, thorough: bool, index: Array) -> Factors:
        """Descend on whitened data, where columns that are nearly parallel stand well apart.

        A ``thorough`` start is the best of several random candidates.
        """
        free, core = take((self._compression, self.core), index)
        target = self._target(free, core)
        count = int(min(max(_CANDIDATE_WORK / self.n_unknowns**3, 1), _MOST_CANDIDATES))
        count = count if thorough else 1
        ranks = {mode: self.ranks[mode] for mode in self.free}
        white, back = balance(target.data, ranks, _WHITENING_ROUNDS)
        floor = _TOL * _WHITENED_FLOOR * squared_norm(white, self.order)
        draws = (random_like(rng, (count, *shape), core) for shape in self.shapes)
        candidates = tuple(merge_batch("", x, (len(core), count), 2) for x in draws)
        found = self._descend(Target(white, core, None, floor), candidates, count)
        small = tuple(back[mode] @ x for mode, x in zip(self.free, found, strict=True))
        return self._finish(free, target, small)

    def random_start(
        self, non_negative: list[int], rng: np.random.Generator, index: Array
    ) -> Factors:
        """Race random candidates on a wider copy, which keeps what the model may prefer to fit."""
        (bases, data), core = take((self._wide_copy, self.core), index)
        target = Target(data, core, None, rounding_floor(squared_norm(data, self.order)))
        if non_negative:
            return race_in_bases(self.model, non_negative, target, bases, rng)
        small = race(self.model, (), target, rng)
        return tuple(basis @ x for basis, x in zip(bases, small, strict=True))

    def balanced_start(self, rng: np.random.Generator, index: Array) -> Factors:
        """Match the singular vectors of data and core, after balancing both."""
        free, core = take((self._compression, self.core), index)
        target = self._target(free, core)
        return self._finish(free, target, balanced_start(target.data, core, self.free, rng))
