"""Keeping the numerical libraries to their share of the cores.

Some libraries have one limit for the process, and others one for each thread; and only the thread
that set OpenBLAS's may restore it. So each thread lowers only the limits that it finds too high,
and itself restores exactly those. Calls that overlap then cannot leave a limit behind.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# Below this many entries in the known factor, a second BLAS thread only spins, and takes a core
# from any other program.
_THREADED_ENTRIES = 2**18

_LOCK = threading.Lock()  # Makes reading a limit and changing it one step.


@contextmanager
def _lowered(controller: Any, count: int, torch: Any = None) -> Iterator[None]:
    restore = ExitStack()
    try:
        with _LOCK:
            if torch is not None and (before := torch.get_num_threads()) > count:
                torch.set_num_threads(count)
                restore.callback(torch.set_num_threads, before)
            for library in controller.lib_controllers:
                if (library.num_threads or 0) > count:
                    with ExitStack() as attempt:
                        attempt.enter_context(
                            controller.select(filepath=library.filepath).limit(limits=count)
                        )
                        if library.num_threads == count:  # Else another thread controls it.
                            restore.push(attempt.pop_all())
        yield
    finally:
        with _LOCK:
            restore.close()


def limit_threads(count: int | None) -> AbstractContextManager[None]:
    """Let BLAS, OpenMP and torch use at most ``count`` threads; ``None`` sets no limit."""
    if count is None:
        return nullcontext()
    return _lowered(ThreadpoolController(), count, sys.modules.get("torch"))


@cache
def _blas() -> Any:
    """Find the libraries once: that takes milliseconds, and numpy's is loaded with numpy."""
    return ThreadpoolController().select(user_api="blas")


def threads_for(entries: int) -> AbstractContextManager[None]:
    """Keep BLAS to one thread if its matrices have so few entries."""
    return nullcontext() if entries >= _THREADED_ENTRIES else _lowered(_blas(), 1)
