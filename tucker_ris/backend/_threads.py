"""Keeping a worker's numerical libraries to its share of the cores."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

# The limits hold for the whole process, whose threads may each run a task. The first sets them,
# and the last restores them.
_LOCK = threading.Lock()
_LIMITS = ExitStack()
_USERS: list[None] = []


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """Let BLAS, OpenMP and torch use ``count`` threads; ``None`` leaves them as they are."""
    with _LOCK:
        if count is not None and not _USERS:
            if torch := sys.modules.get("torch"):
                _LIMITS.callback(torch.set_num_threads, torch.get_num_threads())
                torch.set_num_threads(count)
            _LIMITS.enter_context(threadpool_limits(count))
        _USERS.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _USERS.pop()
            if not _USERS:
                _LIMITS.close()
