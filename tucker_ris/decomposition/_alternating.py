"""What the alternating least-squares solvers share: scaling, history, callback and restarts."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import tensorly as tl

from ..backend import Array, RandomState, chunk_length, generator, ops, random_like
from ..tenalg import (
    choose,
    expand,
    iterate,
    map_chunks,
    merge_batch,
    normalize,
    put,
    split_batch,
    squared_norm,
    take,
    tree_map,
)
from ._stopping import StoppingRule

Factors: TypeAlias = tuple[Array, ...]
Callback: TypeAlias = Callable[[list[Array], Array], bool | None]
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
    converged: Array
    n_iter: Array
    errors: Array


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


def _same_length(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Repeat each history's last value up to the length of the longest."""
    steps = ops.arange(max(x.errors.shape[1] for x in outcomes), outcomes[0].errors)
    return [
        x._replace(errors=x.errors[:, ops.at_most(steps, x.errors.shape[1] - 1)]) for x in outcomes
    ]


def alternate(
    solver: Solver, tensor: Array, known: Any, start: Factors, watch: Watcher | None = None
) -> Outcome:
    """Sweep from one start on normalised data, and report in the caller's scale."""
    count, length = tensor.shape[0], chunk_length(solver.size, tensor)
    if watch is None and count > length:  # A callback must see the whole batch at each step.
        chunks = [slice(at, at + length) for at in range(0, count, length)]
        parts = [alternate(solver, *take((tensor, known, start), chunk)) for chunk in chunks]
        return tree_map(lambda *x: tl.concatenate(list(x)), *_same_length(parts))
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
    converged = run.stopped & ops.isfinite(run.state.error)
    return Outcome(rescaled(run.state), converged, run.n_iter, tl.stack(history, axis=-1))


def is_exact(error: Array) -> Array:
    """Whether a relative error is rounding, with room for an ill-conditioned model."""
    return error <= ops.eps(error) ** 0.6


def _improves(new: Outcome, old: Outcome) -> Array:
    # Starts that reach one optimum differ by their stopping error. The earlier one then stays.
    clearly_less = 1 - 1e-4
    return (new.errors[:, -1] < clearly_less * old.errors[:, -1]) | ~ops.isfinite(old.errors[:, -1])


def best_of_starts(
    solver: Solver,
    tensor: Array,
    known: Any,
    starts: Iterable[Factors],
    batch: Sequence[int],
    arrange: Callable[[Factors], list[Array]] = list,
    callback: Callback | None = None,
    is_final: Callable[[Outcome], Array] | None = None,
) -> Outcome:
    """Keep each problem's best start, until its fit is exact or otherwise final.

    ``tensor``, ``known``, the starts and the result have one batch axis. The callback sees the axes
    ``batch``, and the factors among which ``arrange`` has put any fixed ones.
    """
    interrupted = False

    def watch(factors: Factors, error: Array) -> bool:
        nonlocal interrupted
        interrupted = callback is not None and bool(
            callback(arrange(split_batch(factors, batch)), split_batch(error, batch))
        )
        return interrupted

    remaining = iter(starts)
    best = alternate(solver, tensor, known, next(remaining), watch if callback else None)
    while not interrupted:
        pending = ~is_exact(best.errors[:, -1])
        if is_final is not None and bool(pending.any()):
            pending = pending & ~is_final(best)
        if not bool(pending.any()) or (start := next(remaining, None)) is None:
            break
        if callback:  # It must see the whole batch.
            new = take(alternate(solver, tensor, known, start, watch), pending)
        else:
            new = alternate(solver, *take((tensor, known, start), pending))
        best, new = _same_length([best, new])
        old = take(best, pending)
        best = put(best, pending, choose(_improves(new, old), new, old))
    return best._replace(errors=best.errors[:, : int(best.n_iter.max())])
