"""Keeping the numerical libraries to their share of the cores.

Some libraries have one limit for the process, and others one for each thread; and only the thread
that set OpenBLAS's may restore it. So each thread lowers only the limits that it finds too high,
and itself restores exactly those. Calls that overlap then cannot leave a limit behind.
"""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from dataclasses import asdict
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from ._config import config_context, get_config
from ._types import Array
from .ops import device_of

Result = TypeVar("Result")

# Below this many entries in the known factor, a second BLAS thread only spins, and takes a core
# from any other program.
_THREADED_ENTRIES = 2**18

_LOCK = threading.Lock()  # Makes reading a limit and changing it one step.
_ABANDONED: ContextVar[threading.Event | None] = ContextVar("tucker_ris_abandoned", default=None)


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


def usable_threads(like: Array) -> int:
    """Return among how many threads a batch may be shared. A GPU shares it by itself."""
    if str(device_of(like)) != "cpu":
        return 1
    most, cores = get_config().n_threads, _cores()
    return cores if most == -1 else min(most, cores)


@cache
def _cores() -> int:
    """Those that this process may use, by its affinity and its container's quota."""
    return int(joblib.cpu_count())


def in_threads(function: Callable[[Any], Result], parts: Sequence[Any], count: int) -> list[Result]:
    """Map over threads, each under the caller's settings and with one thread of BLAS."""
    settings, abandoned = asdict(get_config()), threading.Event()

    def work(part: Any) -> Result:
        with config_context(**settings), _lowered(_blas(), 1):
            _ABANDONED.set(abandoned)
            return function(part)

    with _lowered(_blas(), 1, sys.modules.get("torch")), ThreadPoolExecutor(count) as pool:
        futures = [pool.submit(copy_context().run, work, part) for part in parts]
        try:
            return [future.result() for future in futures]
        finally:  # After Ctrl-C or an error, the others stop at their next step.
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    if (event := _ABANDONED.get()) is not None and event.is_set():
        raise CancelledError
