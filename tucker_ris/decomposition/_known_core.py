"""Solving an admitted known-core problem: where the sweeps start, and the status of their fit."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, cycle, islice

import numpy as np
import tensorly as tl

from .._status import Status
from ..backend import Array, ops
from ..tenalg import flatten, multi_mode_dot, unfold
from ._alternating import Factors, Outcome, Solver, is_exact
from ._balanced_start import balanced_starts
from ._compressed import MOST_UNKNOWNS, Compressed
from ._stopping import StoppingRule
from ._sweep import sweep

_RESTARTS = 7  # On the full tensor, where each is dear.
_COMPRESSED_RESTARTS = 15


def _has_enough_entries(seen: Array, free: Mapping[int, tuple[int, int]]) -> Array:
    """Whether each row of each free factor is seen at least as often as it has unknowns."""
    order = seen.ndim - 1
    counts = {mode: unfold(seen, mode, order).sum(-1) for mode in free}
    return tl.stack([(counts[m] >= rank).all(-1) for m, (_, rank) in free.items()]).all(0)


@dataclass
class KnownCore:
    """A problem whose arrays have one batch axis."""

    data: Array
    seen: Array | None
    core: Array
    fixed: dict[int, Array]
    folded: Array  # The core times the fixed factors.
    free: dict[int, tuple[int, int]]  # The shape of each free factor.
    non_negative: list[int]
    fixes_iterations: bool  # Whether the caller counts on the plain sweeps and their stopping rule.
    may_compress: bool

    @cached_property
    def compressed(self) -> Compressed:
        return Compressed(self.data, self.core, self.fixed, self.seen)

    @cached_property
    def compresses(self) -> bool:
        allowed = self.may_compress and not self.fixes_iterations and self.seen is None
        return allowed and self.compressed.n_unknowns <= MOST_UNKNOWNS

    def solver(self, rule: StoppingRule) -> Solver:
        largest = math.prod(map(max, self.data.shape[1:], self.folded.shape[1:]))
        copies = 4 * (1 if self.seen is None else max(rank for _, rank in self.free.values()))
        size = copies * largest * self.data.dtype.itemsize
        return Solver(partial(sweep, list(self.free), self.non_negative), rule, size)

    def starts(
        self,
        drawn: Iterator[Factors],
        has_init: bool,
        n_restarts: int | None,
        n_iter_max: int,
        rng: np.random.Generator,
    ) -> Iterator[Factors]:
        """Yield starts for the sweeps. ``drawn`` are random, after the user's if there is one."""
        balanced = balanced_starts(self.data, self.seen, self.core, self.fixed, rng)
        # The two kinds take turns. Random starts need neither full ranks nor low noise.
        in_turn = (next(kind) for kind in cycle((drawn, balanced)))
        starts: Iterator[Factors] = islice(
            in_turn, 1 + (_RESTARTS if n_restarts is None else n_restarts)
        )
        if self.compresses:
            count = 1 + (_COMPRESSED_RESTARTS if n_restarts is None else n_restarts)
            with ops.quiet():
                found = self.compressed.search(
                    next(drawn) if has_init else None, count, n_iter_max, rng
                )
            # Without its signs that solution is often the constrained one, but it need not be.
            starts = chain([found], starts if self.non_negative else ())
        for start in starts:
            yield tuple(
                abs(x) if mode in self.non_negative else x
                for mode, x in zip(self.free, start, strict=True)
            )

    def _verdict(self, outcome: Outcome) -> Array:
        factors = dict(zip(self.free, outcome.factors, strict=True))
        fitted = (
            None if self.seen is None else multi_mode_dot(self.folded, factors, self.data.ndim - 1)
        )
        at_zero = (flatten(factors[mode] == 0, 2).sum(-1) for mode in self.non_negative)
        error, held = ops.detach(outcome.errors[:, -1]), sum(at_zero, 0 * outcome.n_iter)
        with ops.quiet():
            verdict = self.compressed.status(error, fitted, held)
        # With one free factor the problem is convex, and has no local minimum to rule out.
        return verdict * (verdict != int(Status.UNVERIFIABLE)) if len(self.free) == 1 else verdict

    def status(self, outcome: Outcome) -> Array:
        """Judge each fit. Sweeps that ran out of iterations may have reached the noise anyway."""
        ended = outcome.converged | (self.compresses and not self.non_negative)
        judged = ended | (not self.fixes_iterations)
        status = 0 * outcome.n_iter
        if bool((noisy := judged & ~is_exact(outcome.errors[:, -1])).any()):
            status = self._verdict(outcome) * noisy
        status = tl.where(ended | (judged & (status == 0)), status, int(Status.ITERATION_LIMIT))
        if self.seen is None:
            return status
        return tl.where(_has_enough_entries(self.seen, self.free), status, int(Status.UNDETERMINED))
