"""Output that nobody may be reading any more, as behind ``| head``."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast


class _Patient:
    """A stream that writes at once, and carries on if its reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # The second is Windows's word.
                raise
            # Python flushes once more when it exits, which must not fail either.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
        return len(text)


@contextmanager
def surviving_closed_pipes() -> Iterator[None]:
    """Let no summary, warning or progress bar end a command before it has saved its result."""
    out, err = (cast(TextIO, x and _Patient(x)) for x in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield
