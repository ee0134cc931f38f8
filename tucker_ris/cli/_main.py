"""The commands that run studies, and how every command ends."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._startup import INTERRUPTED, started
from ..backend import config_context
from ..experiments import Study, WorkerError, can_plot, reproduce, sweep
from ..io import read_experiment, resolve_channels
from ._arguments import parse
from ._beamform import run_beamform
from ._common import given, settings
from ._estimate import run_estimate
from ._patterns import run_patterns
from ._streams import surviving_closed_pipes


def _run_study(run: Callable[..., Study], args: Namespace, out: Path, **arguments: Any) -> int:
    study = run(
        **arguments | given(args, ("n_jobs", "scheduler")), out=out, progress=not args.quiet
    )
    print(study)
    tables = "results.csv" + ", rates.csv" * (study.rate is not None)
    print(f"Wrote {tables}{' and the figures' * can_plot()} to {out}")
    if not can_plot():
        print(
            "For the figures, install the extra tucker-ris[plot] (in a checkout: "
            'pip install ".[plot]") and repeat this command; the runs are kept.'
        )
    return 0


def _reproduce(args: Namespace) -> int:
    with config_context(**settings(args)):
        out = args.out or Path("results", f"paper_{args.runs}_runs")
        return _run_study(reproduce, args, out, n_runs=args.runs, seed=args.seed)


def _sweep(args: Namespace) -> int:
    arguments, own = read_experiment(args.experiment)
    with config_context(**own | settings(args)):
        if "channels" in arguments:
            arguments["channels"] = resolve_channels(arguments["channels"], args.experiment)
        return _run_study(sweep, args, args.out, **arguments)


_COMMANDS = {
    "patterns": run_patterns,
    "estimate": run_estimate,
    "beamform": run_beamform,
    "sweep": _sweep,
    "reproduce": _reproduce,
}


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"tucker-ris: warning: {message}", file=sys.stderr)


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
            return _COMMANDS[args.command](args)
    except KeyboardInterrupt:
        resume = " The same command resumes it." * (args.command in ("sweep", "reproduce"))
        print(f"\nInterrupted.{resume}", file=sys.stderr)
        return INTERRUPTED
    except (ValueError, ImportError, OSError, MemoryError, WorkerError) as error:
        message = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        print(f"tucker-ris: error: {' '.join(message.splitlines())}", file=sys.stderr)
        return 2
