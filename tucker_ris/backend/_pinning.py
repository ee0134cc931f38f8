"""Giving each ``config_context`` a backend of its own, where TensorLy has one for each thread.

TensorLy follows a global backend until a thread is *pinned* to one. It has no public way to read
or to remove that pin, so this module alone touches its thread-local data.
"""

import threading
from dataclasses import dataclass, field
from typing import Any

import tensorly as tl


@dataclass(eq=False)
class Pin:
    """The backend of one block of code, kept here while another block has the thread."""

    outer: "Pin | None" = None
    backend: Any = None  # None follows TensorLy's global backend.
    thread: int | None = field(default_factory=threading.get_ident)  # None once the block ended.


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.outside = self.holder = Pin()


_THREAD = _ThreadState()


def hand_thread_to(pin: Pin | None) -> None:
    """Put in force the backend of this thread's innermost open block, from ``pin`` outwards.

    Tasks of asyncio share a thread and take turns unannounced, so every door calls this.
    """
    while pin is not None and pin.thread != threading.get_ident():
        pin = pin.outer
    pin = pin or _THREAD.outside
    if pin is _THREAD.holder:
        return
    pinned = vars(tl.backend._THREAD_LOCAL_DATA)
    _THREAD.holder.backend = pinned.pop("backend", None)
    if pin.backend is not None:
        pinned["backend"] = pin.backend
    _THREAD.holder = pin
