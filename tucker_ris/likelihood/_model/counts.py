"""Degrees of freedom. Problems that lost different numbers of blocks have different ones."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ...backend import Array, from_host, ops, to_numpy
from ...tenalg import expand
from .blocks import Terms
from .model import Model, Prior

Count = Any  # A number, or an array with one for each problem or for each number of blocks.
_LEAST_COLUMNS = 0.1  # The share of J that is counted however many unknowns there are.


def smaller(x: Count, y: Count) -> Count:
    return (x + y - abs(x - y)) / 2


def larger(x: Count, y: Count) -> Count:
    return (x + y + abs(x - y)) / 2


def widen(count: Count, n_axes: int) -> Count:
    """Let a count broadcast against arrays that have ``n_axes`` axes after the batch's."""
    return expand(count, n_axes) if hasattr(count, "shape") else count


class Counts:
    """The samples and unknowns of a model with so many valid blocks, in complex numbers.

    ``moving`` are the further unknowns of each side in a moving model.
    """

    def __init__(self, model: Model, blocks: Count, moving: tuple[Count, Count] = (0, 0)) -> None:
        I, J = model.I, model.J
        self.blocks = larger(blocks, 1)
        self.slices = self.blocks * model.L
        self.noise_samples = self.blocks * model.n_noise
        # A phase is half a complex number, and one of them is a convention.
        phases = (self.blocks - 1) / 2
        self.unknowns = model.n_unknowns + sum(moving) + (phases if model.terms.phases else 0)
        self.term_unknowns = Terms(offset=model.offset_unknowns, phases=larger(phases, 0.5))
        # What the rank-one slices hold beyond the unknowns.
        self.redundant = self.slices * (I + J - 1) - self.unknowns
        # The samples that show the additive noise, given the first fibres.
        self.additive = self.slices * J * (I - 1) + self.noise_samples
        # The first fibres' directions take up the first side's unknowns, as far as they can.
        # The rest are fitted to the second fibres. Counting only the columns of a slice that
        # this leaves there removes the bias of nu.
        first = smaller(model.side_unknowns[0] + moving[0] - model.L, self.slices * (I - 1))
        self.columns = larger(J - (self.unknowns - first) / self.slices, _LEAST_COLUMNS * J)


def counts_of(model: Model, weights: Array | None, prior: Prior | None = None) -> Counts:
    blocks = model.K if weights is None else weights.sum(-1)
    if prior is None:
        return Counts(model, blocks)
    return Counts(model, blocks, (prior.unknowns[:, 0], prior.unknowns[:, 1]))


def look_up(
    model: Model,
    weights: Array | None,
    formula: Callable[[Counts], Count],
    key: Hashable = None,
    prior: Prior | None = None,
) -> Count:
    """Return for each problem a constant, such as a quantile, that only the host can compute.

    With a ``key`` that names the formula, the value for all blocks is computed once.
    """
    if prior is not None:
        first, second = to_numpy(prior.unknowns).T
        used = model.K if weights is None else to_numpy(weights).sum(-1)
        values = formula(Counts(model, used, (first, second))) * np.ones_like(first)
        return from_host(values, prior.unknowns)
    if weights is not None:
        blocks = np.arange(model.K + 1.0)
        table = from_host(formula(Counts(model, blocks)) * np.ones_like(blocks), weights)
        return table[ops.to_index(weights.sum(-1))]
    if key is None or key not in model.limits:
        value = float(formula(Counts(model, model.K)))
        return value if key is None else model.limits.setdefault(key, value)
    return model.limits[key]
