"""A Tucker model with a known core: its tensor, and its Gauss-Newton equations.

The unknowns are the free factors, row by row. Every array has one batch axis, and no Jacobian is
formed.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from ...backend import Array, ops, random_like
from ...tenalg import adjoint, flatten, merge_batch, squared_norm
from .layouts import CoreLayout, ForMode

Factors: TypeAlias = tuple[Array, ...]


class Target(NamedTuple):
    """What is fitted, and all that follows from it alone. :meth:`TuckerModel.target` makes one."""

    data: Array  # Zero where its weight is.
    weights: Array | None  # At most one, in the data's dtype.
    weighted: Array | None  # Their product.
    energy: Array  # (B,) the cost of a fit of zeros, and never quite zero
    core: Array  # In the model's layout.
    fixed: Factors  # The known factors,
    fixed_grams: Factors  # their Gram matrices,
    fixed_gram: Array  # those combined with the core,
    projected: Array | None  # and the weighted data times the known factors.
    pins: Factors  # For each factor with known entries, one that has them.
    floor: Array  # (B,) a gain in energy that is too small to be worth an iteration
    best_cost: Array | None = None  # (B,) that of an earlier start, if there was one


class Evaluation(NamedTuple):
    factors: Factors
    residual: Array  # Times the weights.
    cost: Array  # The residual's weighted energy.


class NormalBlocks(NamedTuple):
    """The matrix ``J^H J`` in blocks. Free factors are numbered in the order of their modes."""

    own: list[Array]  # For each factor (B, rows, R, R). Without weights, one row stands for all.
    cross: dict[tuple[int, int], Array]  # For factors n < m, (B, unknowns of n, unknowns of m).


def rounding_floor(energy: Array) -> Array:
    """Return the residual energy that rounding alone leaves in data of this ``energy``."""
    return (10 * ops.eps(energy)) ** 2 * energy


def weight_range(weights: Array) -> Array:
    """Return each problem's largest weight over its smallest that is not zero. A mask has one."""
    flat = flatten(weights.real, weights.ndim - 1)
    largest = ops.amax(flat, 1)
    largest = largest + (largest == 0)
    return largest / -ops.amax(-tl.where(flat > 0, flat, largest[:, None]), 1)


class KnownEntries(NamedTuple):
    """Which entries of a factor are held. All problems share this."""

    mask: Array  # (rows, R)
    n_held: int
    is_core: bool = False  # Whether the factor stands for the core's entries.


@dataclass(frozen=True, eq=False)
class TuckerModel:
    """What all problems of a batch share. It serves data of any size, such as a compressed copy."""

    layout: CoreLayout
    free: Sequence[int]
    non_negative: Sequence[int] = ()
    vandermonde: Sequence[int] = ()
    held: Mapping[int, KnownEntries] = field(default_factory=dict)

    @property
    def order(self) -> int:
        return self.layout.order

    @property
    def fixed(self) -> list[int]:
        return [mode for mode in range(self.order) if mode not in self.free]

    @property
    def structured(self) -> list[int]:
        """The free modes that have known entries or Vandermonde columns."""
        return [*self.held, *self.vandermonde]

    @property
    def is_convex(self) -> bool:
        return len(self.free) == 1 and not self.vandermonde

    def relaxed(self) -> "TuckerModel":
        """Return the model without known entries and Vandermonde columns."""
        return replace(self, vandermonde=(), held={})

    def target(
        self,
        data: Array,
        core: Array,
        fixed: Factors = (),
        weights: Array | None = None,
        pins: Factors = (),
    ) -> Target:
        """Prepare a problem. Here, and only here, the data meet the known factors."""
        weighted = None if weights is None else weights * data
        seen = data if weighted is None else weighted
        energy = ops.vecdot(flatten(data, self.order), flatten(seen, self.order)).real
        grams = tuple(adjoint(U) @ U for U in fixed)
        return Target(
            data=data,
            weights=weights,
            weighted=weighted,
            energy=energy + ops.tiny(energy),
            core=core,
            fixed=fixed,
            fixed_grams=grams,
            fixed_gram=self.layout.fixed_gram(core, dict(zip(self.fixed, grams, strict=True))),
            projected=self.layout.projected(seen, dict(zip(self.fixed, fixed, strict=True))),
            pins=pins,
            floor=rounding_floor(energy),
        )

    def reweighted(self, target: Target, weights: Array) -> Target:
        return self.target(target.data, target.core, target.fixed, weights, target.pins)

    def by_mode(self, factors: Factors, fixed: Factors | None = None) -> dict[int, Array]:
        """Map the free modes to their factors, and the known modes too if theirs are given."""
        known = {} if fixed is None else dict(zip(self.fixed, fixed, strict=True))
        return known | dict(zip(self.free, factors, strict=True))

    def shapes(self, data: Array) -> list[tuple[int, int]]:
        """Return the rows and columns of each free factor."""
        return [(data.shape[1 + mode], self.layout.shape[mode]) for mode in self.free]

    def unknowns(self, data: Array) -> list[float]:
        """Count each free factor's unknowns. A real frequency is half of a complex unknown."""
        counts = []
        for mode, (rows, rank) in zip(self.free, self.shapes(data), strict=True):
            n_held = self.held[mode].n_held if mode in self.held else 0
            counts.append(1.5 * rank if mode in self.vandermonde else rows * rank - n_held)
        return counts

    def without_signs(self, factors: Factors) -> Factors:
        """Drop the signs where none may be. That is often near the best fit that has none."""
        pairs = zip(self.free, factors, strict=True)
        return tuple(abs(U) if mode in self.non_negative else U for mode, U in pairs)

    def with_pins(self, factors: Factors, pins: Factors) -> Factors:
        """Put the known entries into factors."""
        U = self.by_mode(factors)
        for (mode, known), values in zip(self.held.items(), pins, strict=False):
            U[mode] = tl.where(known.mask, values, U[mode])
        return tuple(U.values())

    def draw(self, rng: np.random.Generator, data: Array, count: int = 1) -> Factors:
        """Draw so many sets of factors, each (count, rows, R)."""
        return tuple(random_like(rng, (count, *shape), data) for shape in self.shapes(data))

    def for_each_problem(self, draws: Factors, count: int) -> Factors:
        """Give each of ``count`` problems all the draws, in a row."""
        return tuple(merge_batch("", x, (count, len(x)), 2) for x in draws)

    def tensor(self, target: Target, factors: Factors) -> Array:
        return self.layout.tensor(target.core, self.by_mode(factors, target.fixed))

    def evaluate(self, target: Target, factors: Factors) -> Evaluation:
        # In place: on a large tensor, new memory costs more than the arithmetic.
        residual = self.tensor(target, (-factors[0], *factors[1:]))
        residual += target.data
        if target.weights is None:
            return Evaluation(factors, residual, squared_norm(residual, self.order))
        weighted = residual * target.weights
        cost = ops.vecdot(flatten(residual, self.order), flatten(weighted, self.order)).real
        return Evaluation(factors, weighted, cost)

    def matches(self, target: Target) -> ForMode:
        """Return what gives the right-hand sides of a factor's normal equations."""
        data = target.data if target.weighted is None else target.weighted
        return self.layout.matches(target.core, data, target.projected, self.free)

    def slopes(self, target: Target, factors: Factors, residual: Array) -> Factors:
        """Return ``J^H residual``, in the shapes of the factors."""
        U = self.by_mode(factors, target.fixed)
        match = self.layout.matches(target.core, residual, None, self.free)
        return tuple(match(U, mode) for mode in self.free)

    def grams(self, core: Array, fixed_gram: Array, factors: Factors) -> list[Array]:
        """Return each factor's (B, R, R) normal matrix without weights."""
        W = {mode: adjoint(U) @ U for mode, U in self.by_mode(factors).items()}
        return [self.layout.gram(core, fixed_gram, W, mode) for mode in W]

    def curvature(self, target: Target, factors: Factors) -> NormalBlocks:
        """Return ``J^H J``, with the weights."""
        U, layout, core = self.by_mode(factors, target.fixed), self.layout, target.core
        pairs = list(itertools.combinations(self.free, 2))
        if target.weights is None:
            W = {mode: adjoint(U[mode]) @ U[mode] for mode in self.free}
            own = [layout.gram(core, target.fixed_gram, W, mode)[:, None] for mode in W]
            cross = [layout.crossing(core, target.fixed_gram, U, W, *pair) for pair in pairs]
        else:
            row_grams = layout.row_grams(core, target.weights)
            own = [row_grams(U, mode) for mode in self.free]
            cross = layout.weighted_crossings(core, U, target.weights, pairs) if pairs else []
        numbers = itertools.combinations(range(len(factors)), 2)
        blocks = {
            (n, m): block.reshape(len(block), math.prod(factors[n].shape[1:]), -1)
            for (n, m), block in zip(numbers, cross, strict=True)
        }
        return NormalBlocks(own, blocks)


def assembled(curvature: NormalBlocks, rows: Sequence[int], factors: Sequence[int]) -> Array:
    """Return the part of ``J^H J`` among some ``factors``, as one matrix."""
    sizes = [rows[n] * curvature.own[n].shape[-1] for n in factors]
    ends = list(itertools.accumulate(sizes, initial=0))
    span = {n: slice(*pair) for n, pair in zip(factors, itertools.pairwise(ends), strict=True)}
    like = curvature.own[0]
    matrix = ops.zeros((len(like), ends[-1], ends[-1]), like)
    for n, size in zip(factors, sizes, strict=True):
        blocks = ops.eye(rows[n], like)[:, None, :, None] * curvature.own[n][:, :, :, None]
        matrix[:, span[n], span[n]] = blocks.reshape(len(like), size, size)
    for n, m in itertools.combinations(factors, 2):
        matrix[:, span[n], span[m]] = curvature.cross[n, m]
        matrix[:, span[m], span[n]] = adjoint(curvature.cross[n, m])
    return matrix
