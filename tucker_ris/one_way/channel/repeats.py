"""Blocks that have the same pattern.

Their differences show the noise alone. But they share their misfit, and one predicts another
whatever the model, so a pattern must be held out with all its repeats.
"""

from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, from_host, ops, to_numpy
from ...inference import f_limit, fold_masks
from .alike import first_alike
from .pattern_basis import FULL_LEVERAGE, PatternBasis

_FALSE_ALARM = 0.01  # The chance that noise alone passes for a misfit that repeats share.


class LackOfFit(NamedTuple):
    """What a residual's repeats show. Each is (B,)."""

    inflation: Array  # The power of the error that does not average out, over the residual's.
    n_spare: Array  # The spare blocks, or the spare patterns where that inflation is above one.
    n_spare_patterns: Array  # Only these tell the terms from the surface; a repeat does not.


class Repeats:
    """Which blocks of (K, N) patterns are the same."""

    def __init__(self, patterns: Array) -> None:
        labels = np.unique(first_alike(to_numpy(patterns)), return_inverse=True)[1]
        counts, order = np.bincount(labels), np.argsort(labels, kind="stable")
        self.exist, ends = len(counts) < len(labels), np.cumsum(counts)
        self.labels, self._order, self._last, self._first = (
            from_host(x, patterns)
            for x in (labels, order, (ends - 1)[labels], (ends - counts)[labels])
        )
        self.is_first = self._order[self._first] == ops.arange(len(labels), patterns)

    def sums(self, x: Array) -> Array:
        """Replace each block of (B, K, ...) by the sum of all blocks with its pattern."""
        ordered = x[:, self._order]
        running = tl.cumsum(ordered, 1)
        return running[:, self._last] - (running - ordered)[:, self._first]

    def first_of(self, used: Array) -> Array:
        """Keep, of (B, K) used blocks, each pattern's first. Its very first may have been lost."""
        if not self.exist:
            return used
        ordered = ops.to_index(used)[:, self._order]
        n_before = tl.cumsum(ordered, 1) - ordered
        return used & (n_before[:, tl.argsort(self._order, 0)] == n_before[:, self._first])

    def _counts(self, design: PatternBasis) -> Array:
        return ops.at_least(self.sums(ops.cast(design.used, design.leverage.dtype)), 1.0)

    def fold_masks(self, used: Array) -> Array:
        """Return the (B, folds, K) blocks that each fold holds out, with no pattern split."""
        return fold_masks(used, labels=self.labels if self.exist else None)

    def has_lone_pattern(self, design: PatternBasis) -> Array:
        """Whether some pattern is not determined by the others, so that it hides its own terms."""
        together = design.leverage * (self._counts(design) if self.exist else 1)
        return (design.used & (together >= FULL_LEVERAGE)).any(-1)

    def held_out_errors(self, design: PatternBasis, residual: Array) -> Array:
        """Return the (B, K) energies of the errors when each pattern is left out of the fit.

        A pattern that the others do not determine is left out one block at a time.
        """
        one_block = design.held_out_errors(residual)
        if not self.exist:
            return one_block
        together = self._counts(design) * design.leverage
        is_determined = design.tested & (together < FULL_LEVERAGE)
        pull = design.leverage / tl.where(is_determined, 1 - together, 1.0)
        errors = ops.energy(residual + pull[..., None] * self.sums(residual))
        return tl.where(is_determined, errors, one_block)

    def pure_error(self, design: PatternBasis, residual: Array) -> tuple[Array, Array]:
        """Return the (B,) energy by which repeats differ, and how many blocks' worth that is."""
        if not self.exist:
            return ops.zeros_like(design.n_used), ops.zeros_like(design.n_used)
        counts = self._counts(design)
        differences = ops.energy(residual - self.sums(residual) / counts[..., None]) * design.used
        return differences.sum(-1), ops.nearest((design.used * (1 - 1 / counts)).sum(-1))

    def lack_of_fit(self, design: PatternBasis, residual: Array, per_block: Array) -> LackOfFit:
        """Compare how the patterns' means miss the fit with how repeats differ: Fisher's test."""
        if not self.exist:
            return LackOfFit(ops.ones_like(design.n_spare), design.n_spare, design.n_spare)
        total, (pure, n_repeats) = ops.energy(residual).sum(-1), self.pure_error(design, residual)
        n_patterns = design.n_spare - n_repeats
        shared = (total - pure) / ops.at_least(n_patterns, 1.0)
        limit = f_limit(n_patterns * per_block, n_repeats * per_block, _FALSE_ALARM)
        is_shown = (n_patterns > 0) & (n_repeats > 0) & (shared * n_repeats > limit * pure)
        inflation = tl.where(is_shown, shared * design.n_spare / (total + ops.tiny(total)), 1.0)
        return LackOfFit(
            ops.at_least(inflation, 1.0), tl.where(is_shown, n_patterns, design.n_spare), n_patterns
        )
