"""L-BFGS for a batch of problems and starts, with one evaluation in each step.

There is no line search, whose length would differ between problems. A step that fails is dropped,
and the next is shorter; what it showed of the curvature is kept.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..backend import Array, ops
from ..tenalg import Run, expand, iterate, tree_map
from ._objective import BeamProblems, RatePoint

Evaluate = Callable[[BeamProblems, Array], RatePoint]

_MEMORY = 5  # Pairs of steps and changes of the gradient. More saved no time.
_TOLERANCE = 1e-7  # Stop when a step promises less than this share of the rate.
_LONGEST = 1.5  # No phase moves further in a step: beyond a quarter turn its slope misleads.
_SHRINK = 0.3


class Correction(NamedTuple):
    step: Array
    change: Array  # Of minus the gradient.
    weight: Array  # (B, S, 1) one over their product; zero where that is not positive.


class State(NamedTuple):
    point: RatePoint
    history: tuple[Correction, ...]  # The newest first.
    scale: Array  # (B, S, 1) of the inverse curvature, from the last pair.
    length: Array  # (B, S, 1) of the next step, over the full one.


def _dot(x: Array, y: Array) -> Array:
    return ops.vecdot(x, y)[..., None]


def _direction(state: State) -> Array:
    """Apply the inverse Hessian to the gradient, by the two-loop recursion."""
    q, shares = state.point.gradient, []
    for step, change, weight in state.history:
        shares.append(weight * _dot(step, q))
        q = q - shares[-1] * change
    q = q * state.scale / state.point.curvature
    for (step, change, weight), share in zip(state.history[::-1], shares[::-1], strict=True):
        q = q + (share - weight * _dot(change, q)) * step
    return q


def _step(evaluate: Evaluate, problems: BeamProblems, state: State) -> tuple[State, Array]:
    point, direction = state.point, _direction(state)
    settled = ~(
        ops.vecdot(direction, point.gradient) * state.length[..., 0] > _TOLERANCE * point.rate
    )
    longest = ops.at_least(ops.amax(abs(direction))[..., None] / _LONGEST, 1.0)
    step = direction * (state.length / longest)
    trial = evaluate(problems, point.x + step)

    change = point.gradient - trial.gradient
    product, bend = _dot(step, change), _dot(change, change / point.curvature)
    concave = product > ops.tiny(product)
    pair = Correction(step, change, concave / tl.where(concave, product, 1.0))
    better = trial.rate >= point.rate
    return State(
        tree_map(lambda x, y: tl.where(expand(better, x.ndim - 2), x, y), trial, point),
        (pair, *state.history[:-1]),
        tl.where(concave, product / (bend + ops.tiny(bend)), state.scale),
        tl.where(better[..., None], 1.0, _SHRINK * state.length / longest),
    ), (~settled).sum(-1) == 0


def begin(evaluate: Evaluate, problems: BeamProblems, x: Array) -> State:
    zero = ops.zeros_like(x[..., :1])
    return State(
        evaluate(problems, x),
        (Correction(ops.zeros_like(x), ops.zeros_like(x), zero),) * _MEMORY,
        zero + 1,
        zero + 1,
    )


def ascend(evaluate: Evaluate, problems: BeamProblems, state: State, n_iter_max: int) -> Run[State]:
    """Climb until all starts of a problem have settled."""
    step = partial(_step, evaluate)
    return iterate(step, problems, state, like=state.length, n_iter_max=n_iter_max)
