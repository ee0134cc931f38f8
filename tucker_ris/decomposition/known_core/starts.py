"""Which starts a search tries, and in which order."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...backend import Array
from ...tenalg import either, flatten, map_chunks
from .._search import Start, part_of
from .._stopping import StoppingRule
from .aligned_start import aligned_start
from .closed_form import known_factor_start, separating_mode
from .compressed import Compressed
from .model import Factors, Target, TuckerModel
from .race import drawn_start, is_small, led_in, race
from .refine import Refiner
from .sweep import evened, sweep_cost

_NEARLY_WHOLE = 0.9  # With this share of the entries seen, the guesses for the others hardly count.
_RELAXED_FIT = StoppingRule(100, 1e-4)  # It only has to show the columns that are to be aligned.


class Starts:
    """The starts for one batch. Each is a function of the indices of the open problems."""

    def __init__(
        self, model: TuckerModel, target: Target, compressed: Compressed, rng: np.random.Generator
    ) -> None:
        self._model, self._target, self._compressed, self._rng = model, target, compressed, rng
        self._bytes = sweep_cost(model, target)[1]
        # A known factor fixes the order of a sparse core's columns. Sweeps then find their way
        # alone, at a small share of the cost of a race.
        self._sweeps_suffice = (
            bool(model.fixed) and model.layout.is_sparse and target.weights is None
        )

    def __iter__(self) -> Iterator[Start]:
        """Yield starts without end.

        For known entries and Vandermonde columns, those of the model without them are aligned,
        and take turns with random ones. A core's free entries have only the caller's values.
        """
        model = self._model
        if not model.structured:
            yield from self._unstructured(model)
        has_free_core = any(known.is_core for known in model.held.values())
        for relaxed in self._unstructured(model.relaxed()):
            if not has_free_core:
                yield partial(self._aligned, relaxed)
            yield self._seeded(self._random, model)

    def _unstructured(self, model: TuckerModel) -> Iterator[Start]:
        """Yield the start that is most likely to end the search, and then all kinds in turn.

        Those from the compressed copy solve the hard cores. Random ones take turns with them,
        because compression can lose the best fit of data that have holes or are not of low rank.
        """
        compressed, is_plain = self._compressed, self._target.weights is None
        random = self._random, model
        if (known := separating_mode(model, self._target.data)) is not None:
            yield partial(self._closed_form, model, known)
        elif is_plain and compressed.pencil:
            yield self._seeded(self._pencil_if_of_low_rank, compressed.pencil)
        elif is_plain and compressed.is_solvable and not self._sweeps_suffice:
            yield self._seeded(compressed.whitened_start, False)
        else:
            yield self._seeded(*random)
        # The first three starts could confirm a fit, so at least one of them is random. Where
        # random starts rarely fail they are the better evidence, and two are.
        is_easy = model.layout.is_diagonal or self._sweeps_suffice or not compressed.can_balance
        yield self._seeded(*random) if is_easy else self._seeded(compressed.balanced_start)
        while True:
            yield self._seeded(*random)
            if compressed.is_solvable:
                yield self._seeded(compressed.whitened_start, True)
            elif compressed.pencil:
                yield self._seeded(compressed.pencil_start, compressed.pencil)
            if compressed.can_balance:
                yield self._seeded(compressed.balanced_start)

    def _seeded(self, start: Callable[..., Factors], *arguments: object) -> Start:
        """Give a start its own random numbers, which are the same for any part of the batch."""
        seed = int(self._rng.integers(2**63))
        return lambda index: start(*arguments, np.random.default_rng(seed), index)

    def led_in(self, model: TuckerModel, start: Factors, index: Array) -> Factors:
        """Lead the indexed problems' start to their data."""
        operands = part_of(self._target, index), start
        return map_chunks(lambda part: led_in(model, *part), operands, self._bytes)

    def _closed_form(self, model: TuckerModel, known: int, index: Array) -> Factors:
        def solve(target: Target) -> Factors:
            if target.weights is None:
                return known_factor_start(model, known, target)
            filled = model.target(evened(target.weights) * target.data, target.core, target.fixed)
            return led_in(model, target, known_factor_start(model, known, filled))

        return map_chunks(solve, part_of(self._target, index), self._bytes)

    def _pencil_if_of_low_rank(
        self, modes: tuple[int, int], rng: np.random.Generator, index: Array
    ) -> Factors:
        """A pencil is for data that follow the model. For others, descent finds better optima."""
        compressed = self._compressed
        pencil = partial(compressed.pencil_start, modes, rng)
        if not (compressed.is_solvable and compressed.has_yardstick):
            return pencil(index)
        whitened = partial(compressed.whitened_start, False, rng.spawn(1)[0])
        return either(compressed.yardstick.is_optimal[index], pencil, whitened, index)

    def _aligned(self, relaxed: Start, index: Array) -> Factors:
        model, target = self._model, part_of(self._target, index)
        fit = Refiner(model.relaxed(), target, _RELAXED_FIT)(target, relaxed(index)).factors
        return map_chunks(lambda part: aligned_start(model, *part), (target, fit), self._bytes)

    def _random(self, model: TuckerModel, rng: np.random.Generator, index: Array) -> Factors:
        """Race candidates on small data, or on a copy of large data if that can stand for them."""
        target, compressed = self._target, self._compressed
        if is_small(model, target) and not self._sweeps_suffice:
            return race(model, part_of(target, index), rng)
        draws = model.draw(rng, target.data)

        def alone(index: Array) -> Factors:
            start = model.for_each_problem(draws, len(index))
            return self.led_in(model, drawn_start(model, part_of(target, index), start), index)

        if self._sweeps_suffice or model.structured or not compressed.has_wide_copy:
            return alone(index)
        if target.weights is None:
            return compressed.random_start(rng, index)
        seen = flatten(evened(target.weights[index]).real, model.order).mean(-1)
        return either(seen >= _NEARLY_WHOLE, partial(compressed.random_start, rng), alone, index)
