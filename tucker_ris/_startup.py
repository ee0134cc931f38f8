"""Ctrl-C while the command still imports the package, before it can catch anything.

The package imports this module first. It does nothing in a program that is not the command.
"""

import os
import signal
import sys

INTERRUPTED = 130  # The shell's exit status for a process that Ctrl-C ended.
_NAMES = ("tucker-ris", "tucker-ris.exe", "tucker_ris", "-mtucker_ris")


def _leave(*_: object) -> None:
    # Nothing is open yet. An exception could surface as a library's ImportError instead.
    os.write(2, b"\nInterrupted.\n")
    os._exit(INTERRUPTED)


def _is_command() -> bool:
    """Whether Python was started on our script, or with ``-m tucker_ris``."""
    program = sys.orig_argv[-len(sys.argv) :][:1]
    return bool(program) and sys.argv[:1] != ["-c"] and os.path.basename(program[0]) in _NAMES


def started() -> None:
    """From now on Ctrl-C raises ``KeyboardInterrupt`` again."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)
