"""The ``sweep`` and ``reproduce`` commands."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._files import as_path
from ..backend import config_context
from ..experiments import Study, can_plot, reproduce, sweep
from ..io import read_experiment, resolve_channels
from ._common import given, settings
from ._flags import Command, add_backend


def _add_workers(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--jobs", type=int, dest="n_jobs", metavar="N", help="processes (default: all cores)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    add_backend(parser)


def _add_sweep_flags(parser: ArgumentParser) -> None:
    parser.add_argument("experiment", type=as_path, metavar="EXPERIMENT.toml", help="the study")
    parser.add_argument("--out", type=as_path, metavar="DIR", required=True, help="its folder")
    _add_workers(parser)


def _add_reproduce_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--runs", type=int, default=1000, metavar="N", help="for each SNR (default: 1000)"
    )
    parser.add_argument("--out", type=as_path, metavar="DIR", help="default: results/paper_N_runs")
    parser.add_argument("--seed", type=int, default=0, help="for channels and noise (default: 0)")
    _add_workers(parser)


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


SWEEP = Command(
    "sweep", "run the study that a TOML file describes, or resume it", _add_sweep_flags, _sweep
)
REPRODUCE = Command(
    "reproduce",
    "run the paper's study, and write its figures and numbers",
    _add_reproduce_flags,
    _reproduce,
)
