"""What the alternating least-squares solvers share: their starts, their scaling and their loop."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import tensorly as tl

from ..backend import Array, RandomState, chunk_length, generator, ops, random_like
from ..tenalg import (
    expand,
    iterate,
    map_chunks,
    merge_batch,
    normalize,
    squared_norm,
    take,
    tree_map,
    unfold,
)
from ._stopping import StoppingRule
from .known_core.free_core import principal_vectors
from .known_core.model import Factors

# Sees the free factors and their relative error after each iteration. True ends the run.
Watcher: TypeAlias = Callable[[Factors, Array], bool]


@dataclass(frozen=True)
class Solver:
    """One alternating algorithm.

    ``sweep(data, known, factors)`` returns the updated free factors and their squared error.
    ``data`` is what ``prepare`` made of the normalised tensor, and ``known`` is passed through.
    The sweep must update the first factor first: that one then takes up the data's scale, as it
    would without normalisation, so the iterates are the same.
    """

    sweep: Callable[[Any, Any, Factors], tuple[Factors, Array]]
    rule: StoppingRule
    size: float  # Bytes that a sweep takes for each problem.
    prepare: Callable[[Array], Any] = ops.contiguous


class Outcome(NamedTuple):
    """Where one start led, for problems on one batch axis."""

    factors: Factors  # The free ones.
    stopped: Array  # Whether the stopping rule was met.
    n_iter: Array
    errors: Array  # (B, iterations) the residual's norm over the data's


class _State(NamedTuple):
    factors: Factors
    error: Array


def random_starts(
    given: Mapping[int, Array],
    shapes: Mapping[int, tuple[int, int]],
    batch: Sequence[int],
    like: Array,
    random_state: RandomState,
) -> Iterator[Factors]:
    """Yield starts without end, the same for each problem. The first uses the given factors."""
    rng = generator(random_state, "start")
    while True:
        drawn = {
            m: given[m] if m in given else random_like(rng, s, like) for m, s in shapes.items()
        }
        yield tuple(
            merge_batch(f"init[{mode}]", ops.cast(factor, like.dtype), batch, 2)
            for mode, factor in drawn.items()
        )
        given = {}


def svd_start(tensor: Array, modes: Sequence[int], drawn: Factors) -> Factors:
    """Start from the leading singular vectors of a (B, ...) tensor's unfoldings.

    Where a factor has more columns than that gives, the others stay as they were ``drawn``.
    """
    order = tensor.ndim - 1
    tensor, start = normalize(ops.detach(tensor), order)[0], []
    for mode, spare in zip(modes, drawn, strict=True):
        rows, rank = spare.shape[1:]
        vectors = principal_vectors(unfold(tensor, mode, order), rank)
        start.append(tl.concatenate([vectors, spare[..., vectors.shape[2] :] / rows**0.5], axis=2))
    return tuple(start)


def padded(errors: Array, length: int) -> Array:
    """Cut (B, iterations) histories to a length, or repeat their last values up to it."""
    return errors[:, ops.at_most(ops.arange(length, errors), errors.shape[1] - 1)]


def alternate(
    solver: Solver, tensor: Array, known: Any, start: Factors, watch: Watcher | None = None
) -> Outcome:
    """Sweep from one start on normalised data, and report in the caller's scale."""
    count, length = tensor.shape[0], chunk_length(solver.size, tensor)
    if watch is None and count > length:  # A callback must see the whole batch at each step.
        chunks = [slice(at, at + length) for at in range(0, count, length)]
        parts = [alternate(solver, *take((tensor, known, start), chunk)) for chunk in chunks]
        longest = max(part.errors.shape[1] for part in parts)
        parts = [part._replace(errors=padded(part.errors, longest)) for part in parts]
        return tree_map(lambda *x: tl.concatenate(list(x)), *parts)
    tensor, scale = normalize(tensor, tensor.ndim - 1)
    energy = squared_norm(tensor, tensor.ndim - 1)
    start, scales = zip(*(normalize(factor, 2) for factor in start), strict=True)
    first_scale = scale
    for other in scales[1:]:
        first_scale = first_scale / other
    scales = (first_scale, *scales[1:])
    history: list[Array] = []

    def step(data: tuple[Any, Any, Array, Array], state: _State) -> tuple[_State, Array]:
        prepared, constants, total, norm = data
        operands = (prepared, constants, state.factors)
        factors, error = map_chunks(lambda part: solver.sweep(*part), operands, solver.size)
        error = error / ops.at_least(total, ops.tiny(total))
        return _State(factors, error), solver.rule.is_met(state.error, error, norm)

    def rescaled(state: _State) -> Factors:
        return tuple(f * expand(s, 2) for f, s in zip(state.factors, scales, strict=True))

    def observe(state: _State) -> bool:
        history.append(state.error**0.5)
        return watch is not None and watch(rescaled(state), history[-1])

    run = iterate(
        step,
        (solver.prepare(tensor), known, energy, scale * energy**0.5),
        _State(start, energy + math.inf),
        like=energy,
        n_iter_max=solver.rule.n_iter_max,
        observe=observe,
    )
    stopped = run.stopped & ops.isfinite(run.state.error)
    return Outcome(rescaled(run.state), stopped, run.n_iter, tl.stack(history, axis=-1))
