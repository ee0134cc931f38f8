"""Solving an admitted known-core problem: its scaling, its search, and the verdict."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, is_differentiated, ops
from ...inference import Best
from ...tenalg import adjoint, expand, flatten, peak, tree_map
from .._alternating import Outcome, Watcher, svd_start
from .._audience import Audience
from .._search import Start, StartOutcome, from_factors, part_of, search
from .._stopping import StoppingRule
from .closed_form import has_no_local_minima, separating_mode
from .components import balanced_scales
from .compressed import Compressed
from .gradients import Freedom, LeastSquares, at_optimum
from .layouts import DenseLayout
from .model import Factors, TuckerModel
from .refine import Refiner
from .starts import Starts
from .verdict import Judge, KnownCoreVerdict

_RESTARTS = 23
_DEAR_RESTARTS = 7  # Where sweeps over the full tensor do all the work.


class KnownCoreProblem(NamedTuple):
    """The caller's arrays, with one batch axis."""

    data: Array  # Zero where its weight is.
    weights: Array | None  # Real.
    core: Array  # In the model's layout.
    fixed: Factors
    pins: Factors  # For each factor with known entries, one that has them.
    # A core that is differentiated, in full. Its zeros have derivatives too.
    dense_core: Array | None


@dataclass(frozen=True)
class KnownCorePlan:
    """How the caller wants a problem solved."""

    rule: StoppingRule
    first: str  # The first start: "given", "svd", or "random" to leave it to the search.
    n_restarts: int | None
    sweeps_only: bool  # Whether the caller counts on the iterates of alternating least squares.


class KnownCoreSolution(NamedTuple):
    best: Best[StartOutcome]  # Its factors are in the caller's scale.
    errors: Array
    verdict: KnownCoreVerdict


def _size(x: Array) -> Array:
    """Return each problem's largest entry as a constant, or one if all are zero."""
    size = peak(ops.detach(x), x.ndim - 1)
    return size + (size == 0)


def _divided(x: Array, size: Array) -> Array:
    return x * expand(1 / size, x.ndim - 1)


class KnownCore:
    """The search for one batch. It works on arrays whose largest entry is one.

    ``first`` has the caller's starting factors, and random ones for any that were not given.
    """

    def __init__(
        self, model: TuckerModel, problem: KnownCoreProblem, plan: KnownCorePlan, first: Factors
    ) -> None:
        self.model, self.problem, self.plan = model, problem, plan
        self._leader = min(range(len(first)), key=lambda n: model.free[n] in model.held)
        # Only sweeps that the caller counts on are traced for gradients.
        given = problem if plan.sweeps_only else tree_map(ops.detach, problem)
        arrays = ops.contiguous(given.data), given.core, *given.fixed
        data_size, *known_sizes = sizes = [_size(x) for x in arrays]
        data, core, *fixed = map(_divided, arrays, sizes)
        self._first, self._scales = self._in_units(first, data, data_size, known_sizes)
        weights, unit = given.weights, data_size
        if weights is not None:
            unit = unit * _size(weights) ** 0.5
            weights = ops.cast(_divided(ops.contiguous(weights), _size(weights)), data.dtype)
        pins = tuple(model.by_mode(self._first)[mode] for mode in model.held)
        self._traced = model.target(data, core, tuple(fixed), weights, pins)
        self.target = tree_map(ops.detach, self._traced)
        self._norm = unit * self.target.energy**0.5
        self.refine = Refiner(model, self.target, plan.rule, plan.sweeps_only)
        self.compressed = Compressed(model, self.target)
        # The least residual so far, which lets a start that is far behind give up.
        self._best_cost = self.target.energy + math.inf

    def _in_units(
        self, first: Factors, data: Array, data_size: Array, known_sizes: list[Array]
    ) -> tuple[Factors, Factors]:
        """Return the first start for the normalised problem, and what scales its factors back.

        The factors keep the sizes that they start with. The one that a sweep fits first takes up
        the data's scale.
        """
        model = self.model
        if self.plan.first == "svd":
            vectors = model.by_mode(svd_start(data, model.free, first))
            first = tuple(
                U if m in model.held else vectors[m] for m, U in model.by_mode(first).items()
            )
        sizes = [_size(U) for U in first]
        leader, scales = self._leader, list(sizes)
        scales[leader] = data_size
        for size in (*known_sizes, *sizes[:leader], *sizes[leader + 1 :]):
            scales[leader] = scales[leader] / size
        divisors = scales if model.free[leader] in model.held else sizes
        return tuple(map(_divided, first, divisors)), tuple(expand(x, 2) for x in scales)

    def _to_caller(self, factors: Factors, index: Array | slice = slice(None)) -> Factors:
        return tuple(U * scale[index] for U, scale in zip(factors, self._scales, strict=True))

    @property
    def _searches_first(self) -> bool:
        """Whether the first start is the search's own."""
        return self.plan.first == "random" and not (self.plan.sweeps_only or self.model.is_convex)

    def _starts(self, rng: np.random.Generator) -> Iterator[Start]:
        starts, first = Starts(self.model, self.target, self.compressed, rng), self._first
        if self.plan.first == "svd" and self.target.weights is not None:
            yield lambda index: starts.led_in(self.model, part_of(first, index), index)
        elif self.plan.first == "given" and not self.plan.sweeps_only:
            yield from_factors(self._in_best_scale(first))
        elif not self._searches_first:
            yield from_factors(first)
        yield from starts

    def _in_best_scale(self, start: Factors) -> Factors:
        """Scale a given start to the data, so that one at its optimum stays exactly there."""
        model, target, leader = self.model, self.target, self._leader
        if model.free[leader] in model.held:
            return start
        factors = [ops.detach(U) for U in start]
        fitted = flatten(model.tensor(target, tuple(factors)), model.order)
        weighted = (
            fitted if target.weights is None else fitted * flatten(target.weights, model.order)
        )
        along = ops.vecdot(weighted, flatten(target.data, model.order)).real
        power = ops.vecdot(weighted, fitted).real + ops.tiny(along)
        factors[leader] = factors[leader] * expand(tl.where(along > 0, along / power, 1.0), 2)
        return tuple(factors)

    def _is_solved_at_once(self) -> Array:
        """Whether the first start cannot miss the best fit."""
        model, target = self.model, self.target
        known = separating_mode(model, target.data)
        is_plain = target.weights is None and not (model.structured or model.non_negative)
        if known is not None and is_plain and self._searches_first:
            return has_no_local_minima(model, known, target)
        return ops.full(target.energy.shape, model.is_convex, target.energy, "bool")

    def _refine(self, index: Array, start: Factors, watch: Watcher | None) -> Outcome:
        def in_scale(factors: Factors, error: Array) -> bool:
            return watch is not None and watch(self._to_caller(factors, index), error)

        target = self._traced if self.plan.sweeps_only else self.target
        start = start if self.plan.sweeps_only else tuple(map(ops.detach, start))
        target = part_of(target._replace(best_cost=self._best_cost), index)
        start = self.model.without_signs(start)
        outcome = self.refine(target, start, watch and in_scale, self._norm[index])
        cost, best = ops.detach(outcome.errors[:, -1] ** 2 * target.energy), self._best_cost[index]
        self._best_cost[index] = tl.where(cost < best, cost, best)
        return outcome

    def _with_gradients(
        self, fit: StartOutcome, factors: Factors, errors: Array
    ) -> tuple[Factors, Array]:
        """Return factors in the caller's scale, and their errors, as functions of the input."""
        model, problem, plan = self.model, self.problem, self.plan
        core, weights = problem.core, problem.weights
        inputs = problem.data, core, *problem.fixed, *problem.pins
        if not any(is_differentiated(x) for x in (*inputs, weights) if x is not None):
            return model.with_pins(factors, problem.pins), errors
        if problem.dense_core is not None:
            model, core = replace(model, layout=DenseLayout(model.layout.shape)), problem.dense_core
        layout, n_fixed = model.layout, len(problem.fixed)

        def tensor(known: Factors, factors: Factors) -> Array:
            factors = model.with_pins(factors, known[1 + n_fixed :])
            return layout.tensor(known[0], model.by_mode(factors, known[1 : 1 + n_fixed]))

        def grams(known: Factors, factors: Factors) -> list[Array]:
            W = {mode: adjoint(U) @ U for mode, U in zip(model.fixed, known[1:], strict=False)}
            return model.grams(known[0], layout.fixed_gram(known[0], W), factors)

        if weights is not None:  # About one where an entry was seen, as in a mask.
            weights = _divided(weights, _size(weights))
            flat = flatten(ops.detach(weights), model.order)
            weights = _divided(weights, (flat.sum(-1) + ops.tiny(flat)) / ((flat > 0).sum(-1) + 1))
        known = core, *problem.fixed, *problem.pins
        freedoms = []
        for mode, U in model.by_mode(factors).items():
            movable = U > 0 if mode in model.non_negative else None
            if mode in model.held:
                free = ~model.held[mode].mask
                movable = free if movable is None else movable & free
            freedoms.append(Freedom(movable, mode in model.vandermonde))
        # Sweeps that were cut short have the gradient of those sweeps, if their start is constant.
        unrolled = ~fit.stopped & (fit.start == 0) & (plan.sweeps_only and plan.first != "svd")
        least_squares = LeastSquares(problem.data, weights, known, tensor, grams)
        factors, errors = at_optimum(least_squares, factors, errors, ~unrolled, freedoms)
        return model.with_pins(factors, problem.pins), errors

    def solve(self, rng: np.random.Generator, audience: Audience) -> KnownCoreSolution:
        """Search for the best fit of each problem, and judge it."""
        n_restarts, sweeps_only = self.plan.n_restarts, self.plan.sweeps_only
        if n_restarts is None:
            is_cheap = self.compressed.is_solvable and not sweeps_only
            n_restarts = _RESTARTS if is_cheap else _DEAR_RESTARTS
        starts = itertools.islice(self._starts(rng), 1 + n_restarts)
        with ops.quiet():  # A start that fails has an error that is not finite.
            judge = Judge(self.target, self.refine, self.compressed, self._is_solved_at_once())
            best, errors = search(
                self._refine, starts, self.target.data, audience, judge.same_optimum, judge.is_final
            )
            verdict = judge.conclude(best)
            factors = self._to_caller(best.fit.factors)
            factors = factors if sweeps_only else balanced_scales(self.model, factors)
        factors, errors = self._with_gradients(best.fit, factors, errors)
        fit = best.fit._replace(factors=factors)
        return KnownCoreSolution(best._replace(fit=fit), errors, verdict)
