"""Showing a fit to the user's callback, and printing its progress. Neither changes the fit."""

import numbers
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeAlias

from .._status import failures_muted
from ..backend import Array, ResultArray, ops, to_numpy
from ..tenalg import put, split_batch
from ._alternating import Watcher
from ._stopping import StoppingRule
from .known_core.model import Factors

Callback: TypeAlias = Callable[[list[ResultArray], ResultArray], bool | None]


def check_verbose(verbose: object) -> bool:
    if not isinstance(verbose, numbers.Integral) or int(verbose) < 0:
        raise ValueError(f"verbose must be True, False or a level from 0, got {verbose!r}.")
    return bool(verbose)


class Audience:
    """Who watches a search. They see the whole batch, also while only some problems are open.

    ``arrange`` turns the free factors, with the user's axes ``batch``, into the callback's list.
    """

    def __init__(
        self,
        callback: Callback | None = None,
        verbose: bool | int = False,
        batch: Sequence[int] = (),
        arrange: Callable[[Factors], list[Array]] = list,
    ) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function or None, got {callback!r}.")
        self._callback, self._batch, self._arrange = callback, batch, arrange
        self.verbose = check_verbose(verbose)
        self.interrupted = False  # Whether the callback has asked to stop.
        self._shown: tuple[Factors, Array] | None = None

    def watcher(self, start: int, index: Array) -> Watcher | None:
        """Return what watches one start on the indexed problems. The first has all of them."""
        if self._callback is None and not self.verbose:
            return None
        iteration = 0

        def watch(factors: Factors, error: Array) -> bool:
            nonlocal iteration
            iteration += 1
            if self.verbose:
                worst = f"{'largest ' * (len(error) > 1)}error {to_numpy(error).max():.6g}"
                print(f"Start {start + 1}, iteration {iteration}: {worst}")
            if self._callback is not None:
                if start and self._shown is not None:
                    factors, error = put(self._shown, index, (factors, error))
                self._shown = factors, error
                factors, error = split_batch(self._shown, self._batch)
                copies = tuple(ops.released(U) for U in factors)  # The callback may change them.
                self.interrupted = bool(self._callback(self._arrange(copies), ops.released(error)))
            return self.interrupted

        return watch

    def expecting(self, rule: StoppingRule) -> AbstractContextManager[None]:
        """Mute the warning of a fit that the caller cut short, or whose iterations were fixed."""
        return failures_muted() if self.interrupted or rule.fixes_iterations else nullcontext()
