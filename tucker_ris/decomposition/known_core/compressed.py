"""A known-core problem on its compressed copy, where starts are cheap to find."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import tensorly as tl

from ...backend import Array, ops, random_like
from ...tenalg import adjoint, expand, map_chunks, normalize, repeated, squared_norm, take
from .._search import part_of
from .._stopping import StoppingRule
from .balanced_start import balance, balanced_start
from .closed_form import pencil_modes, pencil_start
from .contractions import expanded, project
from .free_core import (
    FreeFit,
    Yardstick,
    complete_free_core,
    fit_free_core,
    spare_samples,
    truncated_svd,
)
from .gauss_newton import cheapest_of, descend_from, in_scale
from .model import Factors, Target, TuckerModel
from .race import is_small, race, race_in_bases
from .refine import Refiner
from .sweep import evened, fading

_MOST_UNKNOWNS = 1200  # Of the compressed problem. Beyond this a step costs a hundred sweeps.
_MOST_BALANCED = 2**15  # Entries of a sparse core that may be made dense for a balanced start.
_STEPS = 100  # For each start. One that needs more is in a swamp, and the next is a better bet.
_TOL = 1e-5
# A start has as many candidates as this over the cube of the unknowns allows, up to a small batch,
# which costs little more than one candidate.
_CANDIDATE_WORK, _MOST_CANDIDATES = 1e7, 16
_WHITENING_ROUNDS = 2
_WHITENED_FLOOR = 0.03  # Whitening lifts the noise, so that descent only has to find the basin.
_WIDENING = 2  # A copy with so many times the ranks has about the optima of the full data.
_COMPLETION_ROUNDS = 10  # Of the free core, before data with holes are compressed.


class Compressed:
    """The normalised problems of a batch, with each mode cut down to its rank.

    Nothing is computed before it is needed. The starts are free of the model's constraints.
    """

    def __init__(self, model: TuckerModel, target: Target) -> None:
        self.model, self._target = replace(model.relaxed(), non_negative=()), target
        self._non_negative, layout, shape = model.non_negative, model.layout, target.data.shape[1:]
        ranks = [max(min(pair), 1) for pair in zip(layout.ranks(target.core), shape, strict=True)]
        self.ranks = [min(rank, math.prod(ranks) // rank) for rank in ranks]
        # The copy for starts keeps all of each known factor's span.
        self.sizes = [
            rank if mode in model.free else min(shape[mode], layout.shape[mode])
            for mode, rank in enumerate(self.ranks)
        ]
        self.shapes = [(self.ranks[mode], layout.shape[mode]) for mode in model.free]
        self.n_unknowns = sum(map(math.prod, self.shapes))
        self.is_solvable = self.n_unknowns <= _MOST_UNKNOWNS
        self.has_wide_copy = _WIDENING * self.n_unknowns <= _MOST_UNKNOWNS
        self.can_balance = not layout.is_sparse or math.prod(layout.shape) <= _MOST_BALANCED
        self.pencil = pencil_modes(model, self.sizes)
        # A free core that is as large as the data says nothing, and would cost the most.
        self.has_yardstick = spare_samples(shape, self.ranks, range(model.order)) >= 1
        self.has_known_spans = any(self.sizes[mode] < shape[mode] for mode in model.fixed)
        copies = 5 if target.weights is None else 5 + max(self.ranks)
        self.free_core_bytes = copies * math.prod(shape) * target.data.dtype.itemsize

    def _fit_free_core(
        self, tensor: Array, ranks: list[int], spans: Mapping[int, Array]
    ) -> FreeFit:
        def fit(part: tuple[Array, Factors]) -> FreeFit:
            return fit_free_core(part[0], ranks, dict(zip(spans, part[1], strict=True)))

        return map_chunks(fit, (tensor, tuple(spans.values())), self.free_core_bytes)

    @cached_property
    def _free_fit(self) -> FreeFit:
        """A free core with free bases, so that a wrong fixed factor does not pass for noise."""
        if self._target.weights is None:
            return self._fit_free_core(self._target.data, self.ranks, {})

        def fit(part: tuple[Target, Array]) -> FreeFit:
            target, weights = part
            guess, shrinks = evened(weights) * target.data, fading(_COMPLETION_ROUNDS)
            return complete_free_core(target, weights, guess, self.ranks, shrinks)

        return map_chunks(fit, (self._target, self._target.weights), self.free_core_bytes)

    @cached_property
    def yardstick(self) -> Yardstick:
        """What that free core leaves."""
        if self.has_yardstick:
            return self._free_fit.yardstick
        return Yardstick.of_no_use(self._target.energy)

    @property
    def witness(self) -> Yardstick:
        """What can show that a fit is the best. A free core within the known spans can, too."""
        if self.has_yardstick or not self.has_known_spans:
            return self.yardstick
        return self._compression.yardstick

    @cached_property
    def _spans(self) -> dict[int, Array]:
        """An orthonormal basis for each known factor that has more rows than columns."""
        known = zip(self.model.fixed, self._target.fixed, strict=True)
        return {mode: tl.qr(U)[0] for mode, U in known if U.shape[1] > U.shape[2]}

    @cached_property
    def _compression(self) -> FreeFit:
        """A free core that keeps the span of each fixed factor."""
        if not self._spans and self.sizes == self.ranks and self._target.weights is None:
            return self._free_fit
        return self._fit_free_core(self._filled(), self.sizes, self._spans)

    def _filled(self) -> Array:
        """Return the data, with the free core's values for entries of little or no weight."""
        data, weights = self._target.data, self._target.weights
        if weights is None:
            return data
        guess = ops.where_finite(self._free_fit.tensor()) if self.has_yardstick else 0.0
        return guess + evened(weights) * (data - guess)

    def _on_copy(self, data: Array, index: Array) -> Target:
        """Return the indexed problems, for their ``data`` in the bases."""
        target = self._target
        fixed = tuple(
            adjoint(self._spans[mode]) @ U if mode in self._spans else U
            for mode, U in zip(self.model.fixed, target.fixed, strict=True)
        )
        return self.model.target(data, *part_of((target.core, fixed), index))

    @cached_property
    def _wide_copy(self) -> tuple[Array, Factors]:
        """The data and the bases of the free modes, at more than the model's ranks."""
        ranks, spans = {mode: _WIDENING * self.ranks[mode] for mode in self.model.free}, self._spans

        def compress(part: tuple[Array, Factors]) -> tuple[Array, Factors]:
            bases, data = truncated_svd(
                project(part[0], dict(zip(spans, part[1], strict=True))), ranks
            )
            return normalize(data, self.model.order)[0], tuple(bases.values())

        return map_chunks(compress, (self._filled(), tuple(spans.values())), self.free_core_bytes)

    def _small_problem(self, index: Array) -> tuple[FreeFit, Target]:
        """Return the copy and its problem. What compression left out is part of its residual."""
        free = self._compression
        free = free if len(index) == len(free.core) else take(free, index)
        target = self._on_copy(normalize(ops.where_finite(free.core), self.model.order)[0], index)
        residual = free.yardstick.residual
        left_out = target.energy * residual / ops.at_least(1 - residual, ops.eps(residual))
        return free, target._replace(floor=target.floor + _TOL * left_out)

    def _descend(self, target: Target, candidates: Factors, count: int = 1) -> Factors:
        """Descend from so many candidates for each problem, and keep the best."""
        target = repeated(target, count)
        start = in_scale(self.model, target, candidates)
        end = descend_from(self.model, target, start, _TOL, _STEPS).state.point
        return cheapest_of(end.factors, end.cost, count)

    def _in_full_size(self, free: FreeFit, small: Factors) -> Factors:
        # Data of zeros have no solution to speak of, and the sweeps need a start that is not zero.
        has_data = expand(squared_norm(free.core, self.model.order) > 0, 2)
        factors = []
        for mode, x in self.model.by_mode(small).items():
            basis, U = free.bases[mode], tl.where(has_data, ops.where_finite(x), 1.0)
            factors.append(U if basis is None else basis @ U)
        return tuple(factors)

    def _finish(self, free: FreeFit, target: Target, small: Factors) -> Factors:
        """Solve the small problem from a start, and return full-size factors."""
        return self._in_full_size(free, self._descend(target, small) if self.is_solvable else small)

    def pencil_start(
        self, modes: tuple[int, int], rng: np.random.Generator, index: Array
    ) -> Factors:
        """Solve a CP model by eigenvectors, and refine it here unless the data are small too."""
        free, target = self._small_problem(index)
        small = pencil_start(self.model, modes, target.data, rng)
        if not is_small(self.model, self._target):
            small = Refiner(self.model, target, StoppingRule(_STEPS, _TOL))(target, small).factors
        return self._in_full_size(free, small)

    def whitened_start(self, thorough: bool, rng: np.random.Generator, index: Array) -> Factors:
        """Descend on whitened data, where columns that are nearly parallel stand well apart.

        A ``thorough`` start is the best of several random candidates.
        """
        model, (free, target) = self.model, self._small_problem(index)
        count = int(min(max(_CANDIDATE_WORK / self.n_unknowns**3, 1), _MOST_CANDIDATES))
        count = count if thorough else 1
        ranks = {mode: self.ranks[mode] for mode in model.free}
        white, back = balance(target.data, ranks, _WHITENING_ROUNDS)
        on_white = model.target(white, target.core, target.fixed)
        on_white = on_white._replace(floor=_TOL * _WHITENED_FLOOR * on_white.energy)
        draws = tuple(random_like(rng, (count, *shape), white) for shape in self.shapes)
        found = self._descend(on_white, model.for_each_problem(draws, len(white)), count)
        small = tuple(back[mode] @ x for mode, x in model.by_mode(found).items())
        return self._finish(free, target, small)

    def random_start(self, rng: np.random.Generator, index: Array) -> Factors:
        """Race random candidates on a wider copy, which keeps what the model may prefer to fit."""
        data, bases = part_of(self._wide_copy, index)
        target = self._on_copy(data, index)
        if self._non_negative:
            model = replace(self.model, non_negative=self._non_negative)
            return race_in_bases(model, target, bases, rng)
        small = race(self.model, target, rng)
        return tuple(basis @ x for basis, x in zip(bases, small, strict=True))

    def balanced_start(self, rng: np.random.Generator, index: Array) -> Factors:
        """Match the singular vectors of data and core, after balancing both."""
        model, (free, target) = self.model, self._small_problem(index)
        known = dict(zip(model.fixed, target.fixed, strict=True))
        core = normalize(expanded(model.layout.dense(target.core), known), model.order)[0]
        return self._finish(free, target, balanced_start(target.data, core, list(model.free), rng))
