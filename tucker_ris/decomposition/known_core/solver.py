"""Solving an admitted known-core problem: its starts, their search, and the verdict."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, ops, random_like
from ...inference import Best
from ...tenalg import either, expand, map_chunks, merge_batch, normalize, squared_norm
from .._alternating import Outcome, Watcher, svd_start
from .._audience import Audience
from .._search import Start, StartOutcome, from_factors, part_of, search
from .._stopping import StoppingRule
from .compressed import MOST_UNKNOWNS, Compressed
from .gauss_newton import Target, rounding_floor
from .gradients import LeastSquares, at_optimum
from .model import Factors, TuckerModel
from .race import is_small, led_in, race
from .refine import Refiner
from .verdict import Judge, KnownCoreVerdict

_RESTARTS = 23
_DEAR_RESTARTS = 7  # Where sweeps over the full tensor do all the work.
_NEARLY_WHOLE = 0.9  # With this share of the entries seen, the guesses for the others hardly count.


class KnownCoreProblem(NamedTuple):
    """The caller's arrays, with one batch axis."""

    data: Array  # Zero where it was not seen.
    seen: Array | None
    core: Array
    fixed: dict[int, Array]
    folded: Array  # The core times the fixed factors.


@dataclass(frozen=True)
class KnownCorePlan:
    """How the caller wants a problem solved."""

    rule: StoppingRule
    first: str  # The first start: "given", "svd", or "random" to leave it to the search.
    n_restarts: int | None
    non_negative: list[int]
    sweeps_only: bool  # Whether the caller counts on the iterates of alternating least squares.


class KnownCoreSolution(NamedTuple):
    best: Best[StartOutcome]  # Its factors are in the caller's scale.
    errors: Array
    verdict: KnownCoreVerdict


def _constant(factors: Factors) -> Factors:
    return tuple(map(ops.detach, factors))


class KnownCore:
    """The search for one batch. It works on data, core and factors whose largest entry is one.

    ``first`` has the caller's starting factors, and random ones for any that were not given.
    """

    def __init__(self, problem: KnownCoreProblem, plan: KnownCorePlan, first: Factors) -> None:
        self.problem, self.plan, order = problem, plan, problem.data.ndim - 1
        data, data_scale = normalize(ops.contiguous(ops.detach(problem.data)), order)
        folded, core_scale = normalize(ops.detach(problem.folded), order)
        seen = problem.seen
        weights = None if seen is None else ops.cast(ops.contiguous(seen), data.dtype)
        self.target = Target(data, folded, weights, rounding_floor(squared_norm(data, order)))
        self.model = TuckerModel(
            folded, [mode for mode in range(order) if mode not in problem.fixed]
        )
        self.refine = Refiner(
            self.model, self.target, plan.non_negative, plan.rule, plan.sweeps_only
        )
        fixed = {mode: ops.detach(U) for mode, U in problem.fixed.items()}
        self.compressed = Compressed(data, weights, ops.detach(problem.core), fixed)
        self.judge = Judge(self.target, self.refine, self.compressed)
        # The least residual so far, which lets a start that is far behind give up.
        self._best_cost = ops.full((len(data),), math.inf, data.real)

        # The factors keep the sizes that they start with, and the first takes up the data's scale.
        if plan.first == "svd":
            first = svd_start(data, self.model.free, first)
        sizes = [normalize(ops.detach(U), 2)[1] for U in first]
        scales = data_scale / core_scale / math.prod(sizes[1:]), *sizes[1:]
        self._scales = tuple(expand(scale, 2) for scale in scales)
        self._first = tuple(U / expand(size, 2) for U, size in zip(first, sizes, strict=True))

    def _to_caller(self, factors: Factors, index: Array | slice = slice(None)) -> Factors:
        return tuple(U * scale[index] for U, scale in zip(factors, self._scales, strict=True))

    def _starts(self, rng: np.random.Generator) -> Iterator[Start]:
        """Yield starts without end.

        Those from the compressed copy solve the hard cores. Random ones take turns with them,
        because compression can lose the best fit of data that have holes or are not of low rank.
        """
        compressed, first = self.compressed, self.plan.first
        whitened, balanced = compressed.whitened_start, partial(compressed.balanced_start, rng)
        is_solvable = compressed.n_unknowns <= MOST_UNKNOWNS

        def random() -> Start:
            return partial(self._random_start, int(rng.integers(2**63)))

        if first == "svd" and self.target.weights is not None:
            yield partial(self._led_in, self._first)
        elif first != "random" or self.plan.sweeps_only or self.judge.is_convex:
            yield from_factors(self._first)
        elif is_solvable and self.target.weights is None:
            yield partial(whitened, rng, False)
        else:
            yield random()
        # The first three starts could confirm a fit, so at least one of them is random. A CP model
        # gets two: its random starts rarely fail, and are the better evidence.
        yield random() if self.model.is_cp else balanced
        while True:
            yield random()
            if is_solvable:
                yield partial(whitened, rng, True)
            yield balanced

    def _led_in(self, start: Factors, index: Array) -> Factors:
        operands = part_of(self.target, index), part_of(start, index)
        lead = partial(led_in, self.model, self.plan.non_negative)
        return map_chunks(lambda part: lead(*part), operands, self.refine.sweep_bytes)

    def _random_start(self, seed: int, index: Array) -> Factors:
        """Race candidates on small data, or on a copy of large data if that can stand for them."""
        model, target, non_negative = self.model, self.target, self.plan.non_negative
        if is_small(model, target):
            return race(model, non_negative, part_of(target, index), np.random.default_rng(seed))

        def alone(index: Array) -> Factors:
            rng, shapes = np.random.default_rng(seed), model.shapes(target.core, target.data)
            drawn = (random_like(rng, shape, target.data) for shape in shapes)
            start = tuple(merge_batch("", U, (len(target.data),), 2) for U in drawn)
            return self._led_in(start, index)

        if not self.compressed.has_wide_copy:
            return alone(index)
        nearly_whole = self.judge.count[index] >= _NEARLY_WHOLE * self.judge.entries
        on_copy = partial(self.compressed.random_start, non_negative, np.random.default_rng(seed))
        return either(nearly_whole, on_copy, alone, index)

    def _refine(self, index: Array, start: Factors, watch: Watcher | None) -> Outcome:
        start = self.model.without_signs(start, self.plan.non_negative)
        if self.plan.sweeps_only:
            # On the caller's own arrays: they carry the gradients, and the absolute rule's units.
            given = self.target._replace(data=self.problem.data, core=self.problem.folded)
            outcome = self.refine(part_of(given, index), self._to_caller(start, index), watch)
            pairs = zip(outcome.factors, self._scales, strict=True)
            return outcome._replace(factors=tuple(U / scale[index] for U, scale in pairs))

        def in_scale(factors: Factors, error: Array) -> bool:
            return watch is not None and watch(self._to_caller(factors, index), error)

        target = part_of(self.target._replace(best_cost=self._best_cost), index)
        outcome = self.refine(target, _constant(start), watch and in_scale)
        cost = outcome.errors[:, -1] ** 2 * self.judge.energy[index]
        self._best_cost[index] = tl.where(cost < target.best_cost, cost, target.best_cost)
        return outcome

    def _with_gradients(self, fit: StartOutcome, errors: Array) -> tuple[Factors, Array]:
        """Return the factors in the caller's scale, and the errors, as functions of the data."""
        model, problem, plan = self.model, self.problem, self.plan
        least_squares = LeastSquares(
            problem.data,
            problem.seen,
            (problem.folded,),
            lambda known, factors: model.tensor(known[0], factors),
            lambda known, factors: model.grams(known[0], factors),
        )
        # Sweeps that were cut short have the gradient of those sweeps, if their start is constant.
        unrolled = ~fit.stopped & (fit.start == 0) & (plan.sweeps_only and plan.first != "svd")
        bounded = [mode in plan.non_negative for mode in model.free]
        return at_optimum(least_squares, self._to_caller(fit.factors), errors, ~unrolled, bounded)

    def solve(self, rng: np.random.Generator, audience: Audience) -> KnownCoreSolution:
        """Search for the best fit of each problem, and judge it."""
        n_restarts, judge = self.plan.n_restarts, self.judge
        if n_restarts is None:
            is_cheap = self.compressed.n_unknowns <= MOST_UNKNOWNS and not self.plan.sweeps_only
            n_restarts = _RESTARTS if is_cheap else _DEAR_RESTARTS
        starts = itertools.islice(self._starts(rng), 1 + n_restarts)
        with ops.quiet():  # A start that fails has an error that is not finite.
            best, errors = search(
                self._refine, starts, self.target.data, audience, judge.same_optimum, judge.is_final
            )
            verdict = judge.conclude(best)
        factors, errors = self._with_gradients(best.fit, errors)
        return KnownCoreSolution(
            best._replace(fit=best.fit._replace(factors=factors)), errors, verdict
        )
