"""Keeping the numerical libraries to their share of the cores."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The limits hold for the whole process, whose threads may each run a task. The first sets them,
# and the last restores them.
_LOCK = threading.Lock()
_LIMITS = ExitStack()
_USERS: list[None] = []


@contextmanager
def _shared(set_limits: Callable[[], object]) -> Iterator[None]:
    with _LOCK:
        if not _USERS:
            set_limits()
        _USERS.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _USERS.pop()
            if not _USERS:
                _LIMITS.close()


def limit_threads(count: int | None) -> AbstractContextManager[None]:
    """Let BLAS, OpenMP and torch use ``count`` threads; ``None`` leaves them as they are."""

    def set_limits() -> None:
        if torch := sys.modules.get("torch"):
            _LIMITS.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(count)
        _LIMITS.enter_context(ThreadpoolController().limit(limits=count))

    return nullcontext() if count is None else _shared(set_limits)


@cache
def _blas() -> Any:
    """Find the libraries once: that takes milliseconds, and numpy's is loaded with numpy."""
    return ThreadpoolController().select(user_api="blas")


# Below this many entries in the known factor, a second BLAS thread only spins, and takes a core
# from any other program.
_THREADED_ENTRIES = 2**18


def threads_for(entries: int) -> AbstractContextManager[None]:
    """Keep BLAS to one thread if its matrices have so few entries."""
    if entries >= _THREADED_ENTRIES:
        return nullcontext()
    return _shared(lambda: _LIMITS.enter_context(_blas().limit(limits=1)))
