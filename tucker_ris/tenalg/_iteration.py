"""The loop that every solver runs."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Generic, NamedTuple, TypeVar

from ..backend import Array, ops, stop_if_abandoned
from ._batch import put, take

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
        stop_if_abandoned()
        n_finished = int(finished.sum())
        if n_finished or observe or iteration == n_iter_max:
            state = current if active.shape[0] == count else put(state, active, current)
            stopped[active], n_iter[active] = finished, iteration
        if (observe and observe(state)) or n_finished == active.shape[0]:
            break
        if n_finished:
            active, data, current = take((active, data, current), ~finished)
    return Run(state, stopped, n_iter)
