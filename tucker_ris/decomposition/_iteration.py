"""The loop that every solver runs, and the stopping rule of the alternating ones."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from .._checks import check_choice, check_count, check_number
from ..backend import Array, ops
from ..tenalg import put, take

Data = TypeVar("Data")
State = TypeVar("State")

# Called after every step of every solver, for a caller that shows progress.
ON_STEP: ContextVar[Callable[[], object]] = ContextVar("tucker_ris_on_step", default=lambda: None)


class Run(NamedTuple, Generic[State]):
    """Where each problem of a batch ended."""

    state: State
    stopped: Array
    n_iter: Array


def iterate(
    step: Callable[[Data, State], tuple[State, Array]],
    data: Data,
    state: State,
    *,
    like: Array,
    n_iter_max: int,
    observe: Callable[[State], bool] | None = None,
) -> Run[State]:
    """Repeat ``step``, which returns a new state and the problems that it finished.

    Finished problems leave the batch, so they cost nothing more and do not depend on the rest.
    ``like`` has one entry for each problem. ``observe`` sees the whole batch after each step,
    and may end the loop by returning ``True``.
    """
    count = like.shape[0]
    stopped, n_iter = ops.zeros((count,), like, "bool"), ops.zeros((count,), like, "int64")
    active, current = ops.arange(count, like), state
    for iteration in range(1, n_iter_max + 1):
        current, finished = step(data, current)
        ON_STEP.get()()
        n_finished = int(finished.sum())
        if n_finished or observe or iteration == n_iter_max:
            state = current if active.shape[0] == count else put(state, active, current)
            stopped[active], n_iter[active] = finished, iteration
        if (observe and observe(state)) or n_finished == active.shape[0]:
            break
        if n_finished:
            active, data, current = take((active, data, current), ~finished)
    return Run(state, stopped, n_iter)


@dataclass(frozen=True)
class StoppingRule:
    """When an alternating solver stops, judged on the squared error."""

    n_iter_max: int
    tol: float
    kind: str = "relative"

    def __post_init__(self) -> None:
        check_count("n_iter_max", self.n_iter_max)
        check_number("tol", self.tol, 0)
        check_choice("stopping", self.kind, ("relative", "absolute"))

    def is_met(self, previous: Array, error: Array, norm: Array) -> Array:
        """Compare two squared errors, both relative to the data's squared ``norm``."""
        if self.tol == 0:
            return error < 0
        if self.kind == "absolute":
            return ops.isfinite(previous) & (abs(previous - error) ** 0.5 * norm <= self.tol**0.5)
        rounding = (4 * ops.eps(error)) ** 2
        # An exact update cannot raise the error, so a rise is rounding and counts as no change.
        return (error >= (1 - self.tol) * previous) | (error <= rounding)
