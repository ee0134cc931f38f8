"""The three commands, and how they end."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._files import check_writable
from ..backend import CONFIG_KEYS, config_context, read_config
from ..decomposition import ConvergenceWarning
from ..estimation import estimate
from ..experiments import Study, WorkerError, can_plot, reproduce, sweep
from ..io import check_suffix, load_capture, read_experiment, resolve_channels, save_estimate
from ._arguments import make_parser
from ._report import diagnosis, summary


def _given(args: Namespace, keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(args, key)) is not None}


def _settings(args: Namespace) -> dict[str, Any]:
    return (read_config(args.config) if args.config else {}) | _given(args, CONFIG_KEYS)


def _run_study(run: Callable[..., Study], args: Namespace, out: Path, **arguments: Any) -> int:
    study = run(
        **arguments | _given(args, ("n_jobs", "scheduler")), out=out, progress=not args.quiet
    )
    print(summary(study))
    print(f"Wrote results.csv{' and the figures' * can_plot()} to {out}")
    if not can_plot():
        print(
            "For the figures, install the extra tucker-ris[plot] (in a checkout: "
            'pip install ".[plot]") and repeat this command; the runs are kept.'
        )
    return 0


def _reproduce(args: Namespace) -> int:
    with config_context(**_settings(args)):
        out = args.out or Path("results", f"paper_{args.runs}_runs")
        return _run_study(reproduce, args, out, n_runs=args.runs, seed=args.seed)


def _sweep(args: Namespace) -> int:
    arguments, settings = read_experiment(args.experiment)
    with config_context(**settings | _settings(args)):
        if "channels" in arguments:
            arguments["channels"] = resolve_channels(arguments["channels"], args.experiment)
        return _run_study(sweep, args, args.out, **arguments)


def _estimate(args: Namespace) -> int:
    target = args.out.resolve()
    if target.exists() and (target.is_dir() or target.samefile(args.capture)):
        what = "a folder" if target.is_dir() else "the capture itself"
        raise ValueError(f"--out {args.out} is {what}. Choose another file.")
    check_suffix(args.out)
    check_writable(args.out)
    with config_context(**_settings(args)), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The diagnosis says it.
        capture = load_capture(
            args.capture, names=dict(args.var), axes=dict(args.axes), max_bytes=args.max_bytes
        )
        result = estimate(
            capture.received,
            capture.protocol,
            args.method,
            capture.noise_variance,
            args.seed,
            n_restarts=args.restarts,
        )
        print(diagnosis(result, capture.protocol))
        save_estimate(args.out, result)
    print(f"Wrote {args.out}")
    return 0 if bool(result.converged.all()) else 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``tucker-ris`` with these arguments, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A path may be outside the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    args = make_parser().parse_args(argv)
    try:
        return {"reproduce": _reproduce, "sweep": _sweep, "estimate": _estimate}[args.command](args)
    except KeyboardInterrupt:
        resume = " The same command resumes it." * (args.command != "estimate")
        print(f"\nInterrupted.{resume}", file=sys.stderr)
        return 130
    except (ValueError, ImportError, OSError, MemoryError, WorkerError) as error:
        message = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        print(f"tucker-ris: error: {' '.join(message.splitlines())}", file=sys.stderr)
        return 2
