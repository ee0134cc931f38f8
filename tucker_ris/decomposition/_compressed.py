"""A known-core problem on its compressed copy: the search for a start, and the verdict on a fit."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import tensorly as tl

from ..backend import Array, generator, ops, random_like
from ..tenalg import (
    adjoint,
    choose,
    expand,
    map_chunks,
    merge_batch,
    multi_mode_dot,
    normalize,
    put,
    repeated,
    squared_norm,
    take,
)
from ._alternating import Factors
from ._balanced_start import balance, balanced_starts
from ._free_core import SUSPICIOUS, FreeFit, fit_free_core, judge, ranks_of
from ._gauss_newton import Model, descend

MOST_UNKNOWNS = 1200  # Of the compressed problem. Beyond this a step costs a hundred sweeps.
_STEPS = 100  # For each start. One that needs more is in a swamp, and the next is a better bet.
_TOL = 1e-5
_CANDIDATE_WORK = 1e7  # A round has as many starts as this over the cube of the unknowns allows,
_MOST_CANDIDATES = 16  # up to so many: a small batch costs little more than one start.
_WHITENING_ROUNDS = 2
_WHITENED_FLOOR = 0.03  # Whitening lifts the noise, so that descent only has to find the basin.


class Compressed:
    """The problems of a batch, with their fixed factors folded into the core."""

    def __init__(
        self, tensor: Array, core: Array, fixed: Mapping[int, Array], seen: Array | None
    ) -> None:
        self._seen = seen
        self.order = order = tensor.ndim - 1
        self.free = [mode for mode in range(order) if mode not in fixed]
        self.tensor, self._scale = normalize(ops.detach(tensor), order)
        known = {mode: normalize(ops.detach(U), 2)[0] for mode, U in fixed.items()}
        self._bases = {mode: ops.svd(U)[0] for mode, U in known.items()}
        inner = {mode: adjoint(self._bases[mode]) @ U for mode, U in known.items()}
        self.core = normalize(multi_mode_dot(ops.detach(core), inner, order), order)[0]
        self.ranks = ranks_of(self.core, dict(enumerate(tensor.shape[1:])))
        self.model = Model(self.core, self.free)
        self.shapes = [(self.ranks[mode], self.core.shape[1 + mode]) for mode in self.free]
        self.n_unknowns = sum(map(math.prod, self.shapes))
        entries = math.prod(self.core.shape[1:])
        self._size = tensor.dtype.itemsize * (6 * self.n_unknowns**2 + 10 * entries)

    def _fit_free_core(
        self, tensor: Array, fixed: Mapping[int, Array], seen: Array | None
    ) -> FreeFit:
        def fit(part: tuple[Array, tuple[Array, ...], Array | None]) -> FreeFit:
            return fit_free_core(
                part[0], self.ranks, dict(zip(fixed, part[1], strict=True)), part[2]
            )

        size = 5 * math.prod(tensor.shape[1:]) * tensor.dtype.itemsize
        return map_chunks(fit, (tensor, tuple(fixed.values()), seen), size)

    @cached_property
    def free_fit(self) -> FreeFit:
        """The compression. It keeps the span of each fixed factor."""
        return self._fit_free_core(self.tensor, self._bases, None)

    @cached_property
    def _yardstick(self) -> FreeFit:
        """This fit frees those spans too, so that a wrong fixed factor does not pass for noise."""
        return (
            self._fit_free_core(self.tensor, {}, self._seen)
            if self._bases or self._seen is not None
            else self.free_fit
        )

    @cached_property
    def lacking(self) -> Array:
        """How many unknowns the known core has less than a free one; at most, if they are many."""

        def count(core: Array) -> Array:
            rng = generator(0, "generic factors")
            drawn = (ops.svd(random_like(rng, shape, core)) for shape in self.shapes)
            factors = tuple(merge_batch("", u @ v, (len(core),), 2) for u, _, v in drawn)
            return self.model.count_unknowns(core, factors)

        sizes = (self.ranks[m] if m in self.free else n for m, n in enumerate(self.core.shape[1:]))
        entries = ops.zeros((len(self.core),), self.core.real) + math.prod(sizes)
        if self.n_unknowns > MOST_UNKNOWNS:
            return entries - max(rank * rank for rank, _ in self.shapes)
        return entries - map_chunks(count, self.core, self._size)

    def status(self, error: Array, fitted: Array | None, held: Array) -> Array:
        """Judge a fit by its relative error, with so many of its unknowns ``held`` at a bound.

        A mask gives the free core local minima, so it also starts from the ``fitted`` tensor.
        """
        free, rows = self._yardstick, self.tensor.shape[1:]
        if self._seen is not None:
            guess = ops.where_finite(ops.detach(fitted) / expand(self._scale, self.order))
            other = self._fit_free_core(tl.where(self._seen, self.tensor, guess), {}, self._seen)
            free = choose(other.residual < free.residual, other, free)
        spans = sum(self.ranks[m] * (rows[m] - self.ranks[m]) for m in self._bases)
        return judge(free, error**2, self.lacking + spans + held)

    def _round(
        self, given: tuple[Array, Array, Array], starts: Factors, limit: int
    ) -> tuple[Factors, Array]:
        """Descend from (B, count, ...) starts, and return each problem's best and its error."""
        B, count = starts[0].shape[:2]

        def run(part: tuple[tuple[Array, Array, Array], Factors]) -> tuple[Factors, Array]:
            (data, core, floor), start = part
            end = descend(self.model, data, core, start, floor, _TOL, limit)
            return end.factors, tl.where(ops.isfinite(end.error), end.error, math.inf)

        flat = tuple(x.reshape(B * count, *x.shape[2:]) for x in starts)
        factors, error = map_chunks(run, (repeated(given, count), flat), self._size)
        return take(
            (factors, error), count * ops.arange(B, error) + tl.argmax(-error.reshape(B, count), 1)
        )

    def _whitened_start(self, data: Array, core: Array, draws: Factors, limit: int) -> Factors:
        """Descend on whitened data, where columns that are nearly parallel stand well apart."""
        white, back = balance(
            data, {mode: self.ranks[mode] for mode in self.free}, _WHITENING_ROUNDS
        )
        starts = tuple(ops.broadcast_to(x, (len(data), *x.shape)) for x in draws)
        given = white, core, _WHITENED_FLOOR * squared_norm(white, self.order)
        found, _ = self._round(given, starts, limit)
        return tuple(back[mode] @ x for mode, x in zip(self.free, found, strict=True))

    def search(
        self, given: Factors | None, n_starts: int, limit: int, rng: np.random.Generator
    ) -> Factors:
        """Return full-size factors from the best of up to so many rounds of starts.

        A problem's search ends as soon as it fits as well as the free core allows.
        """
        free, limit = self.free_fit, min(limit, _STEPS)
        data, _ = normalize(free.core, self.order)
        total = squared_norm(data, self.order) / ops.at_least(
            1 - free.residual, ops.eps(data)
        ) + ops.tiny(data)
        problems = data, self.core, total * free.residual
        many = int(min(max(_CANDIDATE_WORK / self.n_unknowns**3, 1), _MOST_CANDIDATES))
        best: tuple[Factors, Array] | None = None
        pending = total > 0
        for number in range(n_starts):
            part = take(problems, pending)
            if number == 0 and given is not None:
                starts = tuple(
                    (adjoint(free.bases[m]) @ x)[:, None]
                    for m, x in zip(self.free, given, strict=True)
                )
            elif number % 2:
                known = {
                    m: merge_batch("", ops.eye(n, data), (len(part[0]),), 2)
                    for m, n in enumerate(data.shape[1:])
                    if m not in self.free
                }
                starts = tuple(
                    x[:, None] for x in next(balanced_starts(part[0], None, part[1], known, rng))
                )
            else:
                draws = tuple(
                    random_like(rng, (many if number else 1, *x), data) for x in self.shapes
                )
                starts = tuple(x[:, None] for x in self._whitened_start(*part[:2], draws, limit))
            new = self._round(part, starts, limit)
            if best is not None:
                old = take(best, pending)
                new = put(best, pending, choose(new[1] < old[1], new, old))
            best = new
            pending = judge(free, free.residual + best[1] / total, self.lacking, SUSPICIOUS) != 0
            if not bool(pending.any()):
                break
        # Data of zeros have no solution to speak of, and the sweeps need a start that is not zero.
        small = (
            tl.where(expand(squared_norm(data, self.order) > 0, 2), ops.where_finite(x), 1.0)
            for x in new[0]
        )
        return tuple(free.bases[m] @ x for m, x in zip(self.free, small, strict=True))
