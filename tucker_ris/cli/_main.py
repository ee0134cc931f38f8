"""How every command starts and ends."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from .._startup import INTERRUPTED, started
from ..experiments import WorkerError
from ..io import Doubt
from ._advice import in_flags
from ._arguments import parse
from ._streams import surviving_closed_pipes

_STUDIES = ("sweep", "reproduce")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"tucker-ris: warning: {in_flags(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``tucker-ris`` with these arguments, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A path may be outside the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    with surviving_closed_pipes():
        return _run(parse(sys.argv[1:] if argv is None else argv))


def _run(args: Namespace) -> int:
    try:
        started()
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(args.run(args))
    except KeyboardInterrupt:
        resume = " The same command resumes it." * (args.command in _STUDIES)
        print(f"\nInterrupted.{resume}", file=sys.stderr)
        return INTERRUPTED
    except (ValueError, ImportError, OSError, MemoryError, WorkerError) as error:
        message = str(error) or type(error).__name__
        if isinstance(error, Doubt):
            message = error.for_the_command()
        elif args.command not in _STUDIES:  # An experiment's file uses the arguments' own names.
            message = in_flags(message)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        print(f"tucker-ris: error: {' '.join(message.splitlines())}", file=sys.stderr)
        return 2
