"""What the alternating least-squares solvers share: starts, scaling, history and callback."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import tensorly as tl

from .._checks import check_choice
from ..backend import (
    Array,
    RandomState,
    check_array,
    check_finite,
    chunk_length,
    generator,
    ops,
    random_like,
)
from ..tenalg import (
    expand,
    map_chunks,
    merge_batch,
    normalize,
    split_batch,
    squared_norm,
    take,
    tree_map,
)
from ._iteration import StoppingRule, iterate
from ._result import Callback, Decomposition

Init: TypeAlias = str | Sequence[Array | None]
Factors: TypeAlias = tuple[Array, ...]
# Maps (data, free factors) to the updated factors and their squared error.
Sweep: TypeAlias = Callable[[Any, Factors], tuple[Factors, Array]]


def admit(name: str, x: Any, min_ndim: int, like: Array | None = None) -> Array:
    """Admit a finite array to a solver, which is not differentiable."""
    array = ops.detach(check_array(name, x, like=like, min_ndim=min_ndim))
    check_finite(name, array)
    return array


def admit_matrix(name: str, x: Any, shape: tuple[int, int], like: Array) -> Array:
    matrix = admit(name, x, 2, like)
    if tuple(matrix.shape[-2:]) != shape:
        raise ValueError(
            f"{name} must have shape (..., {shape[0]}, {shape[1]}), got {tuple(matrix.shape)}."
        )
    return matrix


def admit_init(
    init: Init, shapes: Mapping[int, tuple[int, int]], order: int, like: Array
) -> dict[int, Array]:
    """Return the starting factors that the user gave, for the modes in ``shapes``."""
    if isinstance(init, str):
        check_choice("init", init, ["random"])
        return {}
    if not isinstance(init, Sequence) or len(init) != order:
        raise ValueError(f"init must be a name, or a list of {order} factors with None for any.")
    return {
        mode: admit_matrix(f"init[{mode}]", init[mode], shape, like)
        for mode, shape in shapes.items()
        if init[mode] is not None
    }


def promote(tensor: Array, *others: Array) -> Array:
    """Make ``tensor`` complex if any other operand is."""
    return ops.to_complex(tensor) if any(map(ops.is_complex, others)) else tensor


def starting_factors(
    given: Mapping[int, Array],
    shapes: Mapping[int, tuple[int, int]],
    batch: Sequence[int],
    like: Array,
    random_state: RandomState,
) -> Factors:
    """Complete a start with random factors, the same for each problem of the batch."""
    rng = generator(random_state, "start")
    drawn = {m: given[m] if m in given else random_like(rng, s, like) for m, s in shapes.items()}
    return tuple(
        merge_batch(f"init[{mode}]", ops.cast(factor, like.dtype), batch, 2)
        for mode, factor in drawn.items()
    )


class _State(NamedTuple):
    factors: Factors
    error: Array


def _join(
    fits: list[Decomposition], batch: Sequence[int], arrange: Callable[[list[Array]], list[Array]]
) -> Decomposition:
    """Merge the results of chunks, whose histories repeat their last value to one length."""
    steps = ops.arange(max(fit.errors.shape[1] for fit in fits), fits[0].errors)
    parts = [
        (
            tuple(f.factors),
            f.converged,
            f.n_iter,
            f.errors[:, ops.at_most(steps, f.errors.shape[1] - 1)],
        )
        for f in fits
    ]
    factors, *outcome = split_batch(tree_map(lambda *x: tl.concatenate(list(x)), *parts), batch)
    return Decomposition(arrange(list(factors)), *outcome)


def alternate(
    sweep: Sweep,
    prepare: Callable[[Array], Any],
    tensor: Array,
    start: Factors,
    rule: StoppingRule,
    batch: Sequence[int],
    arrange: Callable[[list[Array]], list[Array]] = list,
    callback: Callback | None = None,
    size: float = 1,
    known: Array | None = None,
) -> Decomposition:
    """Run ``sweep`` on normalised data and report in the caller's scale.

    ``tensor`` and ``start`` have one batch axis. ``prepare`` turns the normalised tensor into
    the sweep's data, and ``arrange`` puts any fixed factors among the free ones. The first
    factor must be the one that is updated first: it takes up the scale, as it would without
    normalisation, so the iterates are the same. A sweep takes ``size`` bytes for each problem.
    With ``known``, an array for each problem, the sweep's data are paired with it.
    """
    count, length = tensor.shape[0], chunk_length(size, tensor)
    if callback is None and count > length:  # A callback must see the whole batch at each step.
        chunks = [slice(at, at + length) for at in range(0, count, length)]
        parts = [take((tensor, start, known), chunk) for chunk in chunks]
        fits = [
            alternate(sweep, prepare, x, f, rule, x.shape[:1], size=size, known=k)
            for x, f, k in parts
        ]
        return _join(fits, batch, arrange)
    tensor, scale = normalize(tensor, tensor.ndim - 1)
    energy = squared_norm(tensor, tensor.ndim - 1)
    start, scales = zip(*(normalize(factor, 2) for factor in start), strict=True)
    first_scale = scale
    for other in scales[1:]:
        first_scale = first_scale / other
    scales = (first_scale, *scales[1:])
    history: list[Array] = []

    def step(data: tuple[Any, Array, Array], state: _State) -> tuple[_State, Array]:
        prepared, total, norm = data
        factors, error = map_chunks(lambda part: sweep(*part), (prepared, state.factors), size)
        error = error / ops.at_least(total, ops.tiny(total))
        return _State(factors, error), rule.is_met(state.error, error, norm)

    def report(state: _State) -> list[Array]:
        restored = tuple(f * expand(s, 2) for f, s in zip(state.factors, scales, strict=True))
        return arrange(list(split_batch(restored, batch)))

    def observe(state: _State) -> bool:
        history.append(state.error**0.5)
        return bool(callback and callback(report(state), split_batch(history[-1], batch)))

    run = iterate(
        step,
        (
            prepare(tensor) if known is None else (prepare(tensor), known),
            energy,
            scale * energy**0.5,
        ),
        _State(start, energy + math.inf),
        like=energy,
        n_iter_max=rule.n_iter_max,
        observe=observe,
    )
    converged = run.stopped & ops.isfinite(run.state.error)
    outcome = split_batch((converged, run.n_iter, tl.stack(history, axis=-1)), batch)
    return Decomposition(report(run.state), *outcome)
