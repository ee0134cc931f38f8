"""What an unsynchronised radio does to each block: a phase, a timing offset and a gain.

A term multiplies block k on subcarrier f by ``exp(value[k] * exponent[f])``. Each term is one
object here, and the rest of the solver only loops over ``TERMS``. The values of all terms are one
(B, T, K) array.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, ClassVar, NamedTuple

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from ..._status import Status
from ...backend import Array, from_host, ops, to_numpy
from ...link import baseband
from ...tenalg import flatten, squared_norm

# A block's delay is matched on a grid, in units of one over the bandwidth. The step leaves an error
# of 11 degrees at the band's edges. The first guess of a packet in a fade can be far off,
# so the grid reaches this share of the unambiguous range to either side, and at least two units.
_DELAY_STEP, _LEAST_DELAY_RANGE, _DELAY_RANGE_SHARE = 1 / 8, 2.0, 1 / 4
_COARSE = 4  # Steps between the delays that are tried first. A peak is twice as wide as that.
# Times the subcarriers. It bounds the memory, and a longer sweep has a better first guess.
_MOST_DELAY_RANGE = 2**17
_FEWEST_FOR_RUNS = 48  # Subcarriers. With fewer, the runs of `_factors` save no time.
_DECIMALS = 14  # Distances between subcarriers that agree so far differ by rounding.
_NEIGHBOURS = 1.5  # Subcarriers are neighbours up to so many median spacings; a DC gap is wider.


class SampleGrid(NamedTuple):
    """How the J samples of a block are laid out: as (R, S, F), with the subcarriers last."""

    R: int
    S: int
    F: int
    frequencies: NDArray[Any] | None = None  # In Hz, where they are known.

    @property
    def size(self) -> int:
        return self.R * self.S * self.F

    @property
    def bandwidth(self) -> float:
        return 0.0 if self.frequencies is None else float(np.ptp(self.frequencies))

    @property
    def offsets(self) -> NDArray[Any]:
        """The baseband frequencies in units of the bandwidth."""
        if self.frequencies is None or not self.bandwidth:
            return np.zeros(self.F)
        return np.asarray(baseband(self.frequencies) / self.bandwidth)

    def by_subcarrier(self, samples: Array) -> Array:
        """View the last axis as (R S, F)."""
        return samples.reshape(*samples.shape[:-1], -1, self.F)


class Term:
    """One real unknown for each block."""

    name: ClassVar[str]  # The argument of the estimator, and the field of its result.
    omitted: ClassVar[Status]  # For data that show the term where the model may not have it.
    needs: ClassVar[str] = "several antennas or subcarriers"
    scales: ClassVar[bool] = False  # Whether it changes the amplitude, and so mimics a setting.

    def is_visible(self, grid: SampleGrid) -> bool:
        """Whether a block has samples enough to tell the term from the channel."""
        return grid.size > 1

    def exponent(self, grid: SampleGrid) -> NDArray[Any]:
        """Return one complex exponent for all subcarriers, or ones that are linear in frequency."""
        raise NotImplementedError

    def guess(self, samples: Array, grid: SampleGrid) -> Array:
        """Return (B, K) values from each block alone, before anything is known of the channel."""
        return ops.zeros(samples.shape[:2], samples.real)

    def match(self, samples: Array, prediction: Array, grid: SampleGrid) -> Array:
        """Return the (B, K) values that bring each block nearest to a rough prediction of it."""
        return ops.zeros(samples.shape[:2], samples.real)

    def centred(self, values: Array, weights: Array) -> Array:
        """Remove from (B, K) values the mean, which the channel takes up as well."""
        total = ops.at_least(weights.sum(-1), ops.tiny(weights))
        return values - ((values * weights).sum(-1) / total)[:, None]

    def reference(self, values: Array, used: Array) -> Array:
        """Return the (B,) value that is reported as none: the mean of the used blocks."""
        return (values * used).sum(-1) / ops.at_least(used.sum(-1), 1)

    def reported(self, values: Array, grid: SampleGrid) -> Array:
        """Return values in the units of the result."""
        raise NotImplementedError


class Delay(Term):
    """A timing offset, in units of one over the bandwidth."""

    name, omitted = "block_delay", Status.OMITTED_DELAYS
    needs = "the frequencies of at least three subcarriers, in Hz"

    def is_visible(self, grid: SampleGrid) -> bool:
        return grid.frequencies is not None and grid.F >= 3

    def exponent(self, grid: SampleGrid) -> NDArray[Any]:
        return np.asarray(-2j * np.pi * grid.offsets)

    def guess(self, samples: Array, grid: SampleGrid) -> Array:
        """A delay turns the phase by the same step from each subcarrier to the next."""
        order = np.argsort(grid.offsets)
        gaps = np.diff(grid.offsets[order])
        near = gaps <= _NEIGHBOURS * np.median(gaps)
        below, above = (
            flatten(grid.by_subcarrier(samples)[..., from_host(x[near], samples)], 2)
            for x in (order[:-1], order[1:])
        )
        steps = ops.vecdot(below, above)
        gap = float(gaps[near].mean())
        return ops.angle(steps * steps.sum(-1).conj()[:, None]) / (-2 * math.pi * gap)

    def match(self, samples: Array, prediction: Array, grid: SampleGrid) -> Array:
        cross = grid.by_subcarrier(samples * prediction.conj()).sum(2)
        reach = min(_DELAY_RANGE_SHARE * grid.F, _MOST_DELAY_RANGE / grid.F)
        n_coarse = round(max(_LEAST_DELAY_RANGE, reach) / (_COARSE * _DELAY_STEP))
        coarse = _COARSE * _DELAY_STEP * np.arange(-n_coarse, n_coarse + 1)
        found = ops.zeros(samples.shape[:2], samples.real)
        for tried in (coarse, _DELAY_STEP * np.arange(1 - _COARSE, _COARSE)):
            delays = from_host(tried, samples)
            undo = _factors([(self, -delays)], grid)
            matches = ops.to_single(cross) @ ops.to_single(undo).swapaxes(0, 1)
            best = tl.argmax(abs(matches), -1)
            found, cross = found + delays[best], cross * undo[best]
        return found

    def reported(self, values: Array, grid: SampleGrid) -> Array:
        return values / (grid.bandwidth or 1.0)


class Phase(Term):
    """A phase in radians."""

    name, omitted = "block_phase", Status.OMITTED_PHASES

    def exponent(self, grid: SampleGrid) -> NDArray[Any]:
        return np.array([1j])

    def match(self, samples: Array, prediction: Array, grid: SampleGrid) -> Array:
        return ops.angle(ops.vecdot(prediction, samples))

    def centred(self, values: Array, weights: Array) -> Array:
        turns = tl.exp(1j * values)
        return ops.angle(turns * (turns * weights).sum(-1).conj()[:, None])

    def reference(self, values: Array, used: Array) -> Array:
        """Phases have no mean, so they count from the first used block."""
        return (values * (used & (tl.cumsum(ops.to_index(used), 1) == 1))).sum(-1)

    def reported(self, values: Array, grid: SampleGrid) -> Array:
        return ops.angle(tl.exp(1j * values))


class Gain(Term):
    """The natural logarithm of an amplitude. It scales the block's noise too."""

    name, omitted = "block_gain", Status.OMITTED_GAINS
    scales = True

    def exponent(self, grid: SampleGrid) -> NDArray[Any]:
        return np.array([1 + 0j])

    def guess(self, samples: Array, grid: SampleGrid) -> Array:
        energy = squared_norm(samples, 1)
        return tl.log(energy + (energy == 0)) / 2

    def reported(self, values: Array, grid: SampleGrid) -> Array:
        return tl.exp(values)


# In the order in which a block is matched: its phase means nothing until its delay is known.
TERMS = (Delay(), Phase(), Gain())
DELAY, PHASE, GAIN = range(3)  # The first two need a search, and so have starts of their own.


def scaling(active: Array) -> Array:
    """Keep, of (B, T) flags, those of the terms that change a block's amplitude."""
    return tl.stack([active[:, at] & term.scales for at, term in enumerate(TERMS)], axis=1)


def in_use(active: Array) -> list[tuple[int, Term]]:
    """List the terms that any link has, by its (B, T) flags, with their places."""
    is_used = to_numpy(active.any(0))  # One wait for the device, and not one for each term.
    return [(at, term) for at, term in enumerate(TERMS) if is_used[at]]


def exponent_of(term: Term, grid: SampleGrid, like: Array) -> Array:
    """Return a term's exponent for each of a block's J samples."""
    return from_host(np.resize(term.exponent(grid), grid.size), like)


def _factors(terms: list[tuple[Term, Array]], grid: SampleGrid) -> Array:
    """Return what terms with these values multiply each subcarrier by, along a new last axis.

    Exponentials are the slowest part of a wide band's fit. So the band is cut into runs, and each
    factor is that of its run's first subcarrier times that of the distance from there. On an even
    grid, all runs have the same few distances.
    """

    def at(select: Callable[[NDArray[Any]], NDArray[Any]]) -> Array:
        parts = (x[..., None] * from_host(select(term.exponent(grid)), x) for term, x in terms)
        return tl.exp(reduce(add, parts))

    if grid.F < _FEWEST_FOR_RUNS or all(len(term.exponent(grid)) == 1 for term, _ in terms):
        return at(lambda exponent: exponent)
    length, like = math.isqrt(grid.F), terms[0][1]
    run = np.arange(grid.F) // length
    distances = np.round(grid.offsets - grid.offsets[run * length], _DECIMALS)
    _, example, distance = np.unique(distances, return_index=True, return_inverse=True)
    first = at(lambda b: np.resize(b, grid.F)[::length])
    further = at(lambda b: (b - np.resize(b, grid.F)[run * length])[example])
    return first[..., from_host(run, like)] * further[..., from_host(distance, like)]


def without_terms(samples: Array, values: Array, grid: SampleGrid) -> Array:
    """Divide (B, K, J) samples by what the terms with these (B, T, K) values did to them."""
    terms = [(term, -values[:, at]) for at, term in in_use((values != 0).any(-1))]
    if not terms:
        return samples
    return (grid.by_subcarrier(samples) * _factors(terms, grid)[:, :, None]).reshape(samples.shape)
