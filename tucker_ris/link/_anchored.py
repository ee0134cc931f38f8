"""Anchored patterns: one direction keeps a single pattern while the other runs through many."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..tenalg import squarest

_CANDIDATES = 200  # For each axis of an anchor, and at most for a set of few-level patterns.
_DRAW_WORK = 2**28  # Multiplications to spend on comparing such sets.
_OVERSAMPLING = 8  # Of a spectrum, so that it shows the nulls between its bins.
# Blocks that repeat both anchors: one in so many, and at least so many if the blocks allow.
_BLOCKS_FOR_A_REPEAT = 12
_FEWEST_REPEATS = 4
FEWEST_ANCHORED = 4  # Patterns in each direction. Fewer leave none to hold out.


def _on_grid(x: NDArray[Any], bits: int | None) -> NDArray[Any]:
    if bits is None:
        return x
    unit = 2 * np.pi / 2**bits
    rounded = np.exp(1j * unit * np.round(np.angle(x) / unit))
    return np.asarray(rounded.real.round() if bits == 1 else rounded)


def _without_nulls(length: int, bits: int | None, rng: np.random.Generator) -> NDArray[Any]:
    """Return the chirp or random sequence whose weakest direction is the strongest."""
    rates = np.linspace(0.5, 1.5, _CANDIDATES)[:, None] / length
    turns = np.vstack([rates * np.arange(length) ** 2 / 2, rng.random((_CANDIDATES, length))])
    candidates = _on_grid(np.exp(2j * np.pi * turns), bits)
    weakest = abs(np.fft.fft(candidates, _OVERSAMPLING * length)).min(1)
    return np.asarray(candidates[weakest.round(9).argmax()])


def _hadamard(order: int) -> NDArray[Any] | None:
    """Return a Hadamard matrix by Paley's construction and doubling, if they give this order."""
    q = order - 1
    if order == 1:
        return np.ones((1, 1))
    if q % 4 == 3 and all(q % n for n in range(2, math.isqrt(q) + 1)):
        residue = np.where(np.isin(np.arange(q), np.arange(1, q) ** 2 % q), 1.0, -1.0)
        matrix = np.ones((order, order))
        matrix[1:, 1:] = residue[np.subtract.outer(np.arange(q), np.arange(q)) % q]
        return matrix
    half = None if order % 2 else _hadamard(order // 2)
    return None if half is None else np.block([[half, half], [half, -half]])


def _corners(
    matrix: NDArray[Any], shape: tuple[int, int], rng: np.random.Generator
) -> Iterator[Any]:
    """Yield random submatrices, scaled so that their first row and column are ones."""
    while True:
        rows, columns = (rng.permutation(len(matrix))[:n] for n in shape)
        corner = matrix[np.ix_(rows, columns)]
        yield corner / corner[:1] / corner[:, :1] * corner[0, 0]


def _run(count: int, width: int, bits: int | None, rng: np.random.Generator) -> NDArray[Any]:
    """Return (count, width) patterns with the least noise gain: orthogonal ones, if there are."""
    fourier = _corners(np.fft.fft(np.eye(count)), (count, width), rng)
    if bits is None:
        return np.asarray(next(fourier))
    hadamard = next(x for x in map(_hadamard, itertools.count(count)) if x is not None)
    kinds = [_corners(hadamard, (count, width), rng), (_on_grid(x, bits) for x in fourier)]
    draws = min(_CANDIDATES, 2 + _DRAW_WORK // (count * width**2))
    candidates = itertools.islice(itertools.chain.from_iterable(zip(*kinds, strict=True)), draws)

    def noise_gain(S: NDArray[Any]) -> float:
        return round(float((1 / (abs(np.linalg.eigvalsh(S.conj().T @ S)) + 1e-12)).sum()), 9)

    return np.asarray(min(candidates, key=noise_gain))


def _anchor_throughout(K: int, N: int, bits: int | None, rng: np.random.Generator) -> NDArray[Any]:
    """A line of sight must not fall in a null of the anchor, along rows or along columns."""
    return np.tile(np.kron(*(_without_nulls(n, bits, rng) for n in squarest(N))) + 0j, (K, 1))


def _short_patterns(
    K: int, N: int, bits: int | None, rng: np.random.Generator
) -> list[NDArray[Any]]:
    """With too few blocks for orthogonal patterns, random ones alias no two directions.

    The first and the last block apply both anchors.
    """
    if K < 2 * FEWEST_ANCHORED:
        raise ValueError(f"Anchored patterns need at least {2 * FEWEST_ANCHORED} blocks, got {K}.")
    patterns = []
    for blocks in np.array_split(np.arange(1, K - 1), 2):
        S = _anchor_throughout(K, N, bits, rng)
        S[blocks] = _on_grid(np.exp(2j * np.pi * rng.random((len(blocks), N))), bits)
        patterns.append(S)
    return patterns


def anchored_patterns(
    K: int, N: int, bits: int | None, direct: bool, rng: np.random.Generator
) -> list[NDArray[Any]]:
    """Return the downlink's and the uplink's patterns.

    Each direction's run begins with its own anchor, so two blocks apply both anchors even if none
    is spare. All such repeats are spread evenly from the first block to the last, to show drift.
    """
    width = N + direct
    if 2 * width > K:
        return _short_patterns(K, N, bits, rng)
    count = max(width, (K - max(_FEWEST_REPEATS, K // _BLOCKS_FOR_A_REPEAT) + 2) // 2)
    if bits is not None:  # A few blocks fewer may be a Hadamard matrix's number.
        shorter = range(count, max(width - 1, count - 4), -1)
        count = next((n for n in shorter if _hadamard(n) is not None), count)
    repeats = np.linspace(0, K - 1, K - 2 * (count - 1)).round().astype(int)
    halves = np.setdiff1d(np.arange(K), repeats).reshape(2, -1)
    patterns = []
    for blocks in halves:
        S = _anchor_throughout(K, N, bits, rng)
        S[blocks] *= _run(count, width, bits, rng)[1:, direct:]
        patterns.append(S)
    return patterns
