"""The damped Gauss-Newton step (Levenberg-Marquardt) that every second-order solver takes.

A solver brings one function, ``try_step(data, point, damping)``. It solves
``(curvature + ridge) step = slope``, where the ridge is ``damping`` times the curvature's diagonal
or its mean, evaluates the cost at the end of that step, and returns a :class:`Trial`. This module
decides whether the step is taken, how the next one is damped, and when to stop.

A *point* is any named tuple of batched arrays with a (B,) field ``cost``.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import tensorly as tl

from ..backend import Array, ops
from ._batch import choose
from ._iteration import Run, iterate

FIRST_DAMPING = 1e-3  # Marquardt's usual value, for a start that is near its optimum.
STALLED_DAMPING = 1e4  # Under such damping, only rounding keeps a step from paying.


class HasCost(Protocol):
    """A tree of batched arrays, among which is each problem's cost."""

    @property
    def cost(self) -> Array:
        """The (B,) values that are minimised."""


Data = TypeVar("Data")
Point = TypeVar("Point", bound=HasCost)


class Trial(NamedTuple, Generic[Point]):
    """Where a step would lead."""

    point: Point
    promised: Array  # (B,) the drop of the cost that the quadratic model predicts
    negligible: Array  # (B,) whether that is under the solver's tolerance
    solved: Array | None = None  # (B,) whether an iterative solver found the step; None if exact


class Descent(NamedTuple, Generic[Point]):
    """How far each problem has come. A later call of :func:`descend` can go on from it."""

    point: Point
    damping: Array
    settled: Array  # Whether no further step is worth taking.


def least_damping(like: Array) -> float:
    """Return the damping that keeps rounding from moving a point where its cost is flat."""
    return float(10 * ops.eps(like) ** 0.75)


def next_damping(damping: Array, gain_ratio: Array) -> Array:
    """Apply Marquardt's rule to the gain ratio, the drop of the cost over the promised drop."""
    factor = tl.where(gain_ratio > 0, 2.0, 8.0)
    factor = tl.where(gain_ratio > 0.75, 0.2, tl.where(gain_ratio > 0.25, 1.0, factor))
    return ops.at_least(damping * ops.cast(factor, damping.dtype), least_damping(damping))


def promised_drop(step: Array, slope: Array, ridge: Array) -> Array:
    """Return what a damped (B, n) step promises for a cost that is a sum of squares.

    ``slope`` is ``J^H residual``, and ``ridge`` is (B, n) or (B, 1).
    """
    return ops.vecdot(step, slope + ridge * step).real


def start_descent(
    point: Point, damping: float = FIRST_DAMPING, like: Array | None = None
) -> Descent[Point]:
    """Begin at a point. The damping has the precision of ``like``, by default the cost's."""
    like, shape = point.cost if like is None else like, point.cost.shape
    return Descent(point, ops.zeros(shape, like) + damping, ops.zeros(shape, like, "bool"))


def damped_step(
    state: Descent[Point], trial: Trial[Point], *, patient: bool = True
) -> tuple[Descent[Point], Array]:
    """Take or refuse a step. Return the new state, and which problems are finished.

    A step is taken if it lowers the cost. A negligible one is taken too, since rounding can hide
    its gain, and it is the last. A solver that is not ``patient`` gives up at the first step that
    is refused or was not solved for.
    """
    promised, cost = trial.promised, trial.point.cost
    gain_ratio = (state.point.cost - cost) / ops.at_least(promised, ops.tiny(promised))
    taken = (gain_ratio > 0) | (trial.negligible & ops.isfinite(cost))
    arrived = trial.negligible if trial.solved is None else trial.negligible & trial.solved
    settled = arrived | (state.damping > STALLED_DAMPING)
    finished = settled | ~ops.isfinite(promised)
    if not patient:
        finished = finished | ~(taken if trial.solved is None else taken & trial.solved)
    point = choose(taken, trial.point, state.point)
    return Descent(point, next_damping(state.damping, gain_ratio), settled), finished


def descend(
    try_step: Callable[[Data, Point, Array], Trial[Point]],
    data: Data,
    state: Descent[Point],
    *,
    n_iter_max: int,
    patient: bool = True,
    observe: Callable[[Descent[Point]], bool] | None = None,
) -> Run[Descent[Point]]:
    """Take damped steps until each problem is finished. Those that are leave the batch.

    ``observe`` is as in :func:`iterate`.
    """

    def step(data: Data, state: Descent[Point]) -> tuple[Descent[Point], Array]:
        return damped_step(state, try_step(data, state.point, state.damping), patient=patient)

    return iterate(step, data, state, like=state.damping, n_iter_max=n_iter_max, observe=observe)
