"""A capture's blocks in the order of time, and the windows of them that tests compare."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from ....backend import Array, from_host, ops, to_numpy
from ...channel.repeats import Repeats

# Patterns follow the time if one element's states explain this share of a steady drift, or if
# neighbours in time are this much correlated. Hadamard rows have 0.75 of the first, DFT rows 0.3.
_SLOW_ELEMENT, _ALIKE_NEIGHBOURS = 0.2, 0.25
_SMALL_STEPS = 0.1  # Or if they change so few of the elements at a time, as a greedy search does.
_BY_CHANCE = 1e-3  # How often random patterns may pass for such.
_COMPARED = 64  # Patterns, to count the dimensions in which they differ.
_SHORTEST_SPAN = 4  # Fewer bad blocks in a row are corrupt ones, and no disturbance.
_SPAN_GROWTH = 1.4  # From one length of window to the next. Their starts are a quarter apart.


class HeldOutBlocks(NamedTuple):
    """How a fit predicts each block without having seen it. The arrays may be real."""

    errors: Array  # (B, K, J) the samples less the predictions
    predictions: Array  # (B, K, J)
    weights: Array  # (B, K) inversely as the errors' variances, and zero if there is no prediction
    status: Array  # (B,) of the fit
    factors: Array | None = None  # (B, K) taken out of the samples, for a drift to replace
    change_block: Array | None = None  # (B,) one that the fit's own test has found, or -1
    absorbs_drift: Array | None = None  # (B,) whether the fit's own terms follow any drift


class Series(NamedTuple):
    """The tested blocks of each link in their order, and then zeros."""

    errors: Array  # (B, K, J) scaled to one variance
    energies: Array  # (B, K) of those. A held pattern has its blocks' mean, whatever their number.
    predictions: Array  # (B, K, J)
    weights: Array  # (B, K)
    factors: Array  # (B, K)
    blocks: Array  # (B, K) the index of each in the capture
    is_tested: Array  # (B, K)
    n_tested: Array  # (B,) as real numbers

    def centred(self, x: Array) -> Array:
        """Take the tested blocks' mean out of (B, K, n) values."""
        x = x * self.is_tested[..., None]
        mean = x.sum(1) / ops.at_least(self.n_tested, 1.0)[:, None]
        return (x - mean[:, None]) * self.is_tested[..., None]


class Windows(NamedTuple):
    """Stretches of a series. The first K - 1 run to its end, and none holds its first block."""

    starts: Array
    stops: Array

    def sums(self, x: Array) -> Array:
        """Add up (B, K, ...) values in each window."""
        running = tl.cumsum(x, 1)
        return running[:, self.stops - 1] - running[:, self.starts - 1]


@lru_cache(maxsize=8)
def _windows(K: int) -> tuple[NDArray[Any], NDArray[Any]]:
    starts, stops, length = [np.arange(1, K)], [np.full(K - 1, K)], _SHORTEST_SPAN
    while length <= K // 2:
        starts.append(np.arange(1, K - length, length // 4))
        stops.append(starts[-1] + length)
        length = round(_SPAN_GROWTH * length)
    return np.concatenate(starts), np.concatenate(stops)


def _unit_rows(x: NDArray[Any]) -> NDArray[Any]:
    size = np.sqrt(np.vecdot(x, x).real)[:, None]
    return np.asarray(x / np.where(size > 0, size, 1))


def _follow_time(centred: NDArray[Any], rows: NDArray[Any]) -> bool:
    """Whether (K, N) patterns, less their mean, change slowly. ``rows`` are those at unit norm."""
    K, N = centred.shape
    nats = math.log(N / _BY_CHANCE)
    ramp, sizes = np.arange(K) - (K - 1) / 2, np.einsum("kn,kn->n", centred.conj(), centred).real
    slowest = (abs(ramp @ centred) ** 2 / np.maximum(sizes * (ramp @ ramp), 1e-300)).max()
    likeness = np.vdot(rows[1:], rows[:-1]).real / K
    # A correlation of r among K random values has a chance of about (1 - r^2)^(K / 2).
    by_chance = -math.expm1(-2 * nats / K)
    n_steps = np.count_nonzero(centred[1:] != centred[:-1])
    return bool(
        n_steps < _SMALL_STEPS * (K - 1) * np.count_nonzero(sizes)
        or slowest > max(_SLOW_ELEMENT, by_chance)
        or likeness > max(_ALIKE_NEIGHBOURS, math.sqrt(by_chance))
    )


def _dimensions(rows: NDArray[Any]) -> float:
    """Return in how many dimensions different unit rows lie, from their mean squared cosine."""
    pairs = len(rows) * (len(rows) - 1)
    overlap = (abs(rows @ rows.conj().T) ** 2).sum() - (abs(rows) ** 2).sum()
    return float(min(max(pairs / max(overlap, 1e-300), 1), rows.shape[1]))


class Timeline:
    """What all links share: (K, N) patterns, and optionally the (K,) times of their blocks.

    A pattern that was held for several blocks counts once, since they share their misfit. Pass
    the patterns' ``repeats`` if they are at hand.

    Attributes
    ----------
    hides_drift : bool
        Whether the patterns change so slowly that the elements take up a drift. Their misfit
        then changes slowly too and would pass for one, so nothing is tested.
    """

    def __init__(
        self, patterns: Array, times: Array | None = None, repeats: Repeats | None = None
    ) -> None:
        S, repeats = to_numpy(patterns), repeats or Repeats(patterns)
        K, labels = len(S), to_numpy(repeats.labels)
        begins_run = np.concatenate([[True], labels[1:] != labels[:-1]])
        centred = S - S.mean(0)
        rows = _unit_rows(centred)
        once = slice(None) if begins_run.all() else begins_run
        self.hides_drift = _follow_time(centred[once], rows[once])
        self.directions = from_host(rows, patterns)
        self.n_dimensions = _dimensions(
            rows[np.flatnonzero(to_numpy(repeats.is_first))[:_COMPARED]]
        )
        self.times = from_host(np.arange(float(K)), patterns) if times is None else times
        self.windows = Windows(*(from_host(x, patterns) for x in _windows(K)))
        self._runs = None
        if not begins_run.all():
            self._runs = Repeats(from_host(np.cumsum(begins_run)[:, None], patterns))

    @property
    def holds_patterns(self) -> bool:
        """Whether a pattern was held for several blocks."""
        return self._runs is not None

    def in_order(self, held_out: HeldOutBlocks) -> Series:
        errors, predictions, weights = held_out[:3]
        factors = ops.ones_like(weights) if held_out.factors is None else held_out.factors
        errors, predictions = (
            tl.where(weights[..., None] > 0, x, 0.0) for x in (errors, predictions)
        )
        energies = weights * ops.energy(errors)
        if self._runs is not None:
            total = self._runs.sums(weights)
            share = weights / (total + ops.tiny(total))
            errors, predictions = (
                self._runs.sums(x * share[..., None]) for x in (errors, predictions)
            )
            energies, weights = (
                self._runs.sums(x * share) * self._runs.is_first for x in (energies, weights)
            )
        (B, K), is_tested = weights.shape, weights > 0
        parts = errors * weights[..., None] ** 0.5, energies, predictions, weights, factors
        count, blocks = ops.cast(is_tested.sum(-1), weights.dtype), ops.arange(K, weights)
        blocks = tl.argsort(ops.to_index(~is_tested) * K + blocks, -1)
        at = ops.arange(B, weights)[:, None], blocks
        errors, energies, predictions, weights, factors = (x[at] for x in parts)
        return Series(errors, energies, predictions, weights, factors, blocks, weights > 0, count)


def real_dimensions(values: Array) -> Array:
    """Return for (B, K) values 2 if they fill the complex plane, down to 1 if they are real."""
    flatness = abs((values * values).sum(-1)) / (ops.energy(values) + ops.tiny(values))
    return 2 / (1 + flatness**2)
