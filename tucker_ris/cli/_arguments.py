"""The command line's grammar."""

import argparse

from .._checks import check_size
from .._files import as_path
from .._version import __version__
from ..estimation import METHODS
from ..io import DEFAULT_MAX_BYTES


def _assignment(text: str) -> tuple[str, str]:
    key, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    return key.strip(), value.strip()


def _size(text: str) -> int:
    try:
        return check_size("it", text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tucker-ris",
        description="Closed-loop channel estimation for a non-reciprocal RIS.",
        epilog="Exit status: 0 on success, 1 if a fit failed, 2 for bad input, 130 on Ctrl-C.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        group = sub.add_argument_group("backend")
        group.add_argument(
            "--config", type=as_path, metavar="FILE", help="TOML file with the settings below"
        )
        group.add_argument("--backend", help="numpy, torch or cupy")
        group.add_argument("--device", help="cpu, cuda or cuda:1, for example")
        group.add_argument("--precision", help="single or double")
        group.add_argument(
            "--memory-budget", type=_size, metavar="SIZE", help="working memory (default: 2G)"
        )
        return sub

    reproduce = command("reproduce", "run the paper's study, and write its figures and numbers")
    reproduce.add_argument(
        "--runs", type=int, default=1000, metavar="N", help="for each SNR (default: 1000)"
    )
    reproduce.add_argument(
        "--out", type=as_path, metavar="DIR", help="default: results/paper_N_runs"
    )
    reproduce.add_argument("--seed", type=int, default=0)

    sweep = command("sweep", "run the study that a TOML file describes, or resume it")
    sweep.add_argument("experiment", type=as_path, metavar="EXPERIMENT.toml")
    sweep.add_argument("--out", type=as_path, metavar="DIR", required=True)
    for sub in (reproduce, sweep):
        sub.add_argument(
            "--jobs", type=int, dest="n_jobs", metavar="N", help="processes (default: all cores)"
        )
        sub.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
        sub.add_argument("--quiet", action="store_true", help="show no progress bar")

    estimate = command("estimate", "estimate the channels of a capture file")
    estimate.add_argument("capture", type=as_path, metavar="CAPTURE", help="an .npz or .mat file")
    estimate.add_argument(
        "--out", type=as_path, metavar="FILE", required=True, help="an .npz or .mat file"
    )
    estimate.add_argument("--method", choices=METHODS, default="ml")
    estimate.add_argument("--seed", type=int, default=0, help="for the starts")
    estimate.add_argument("--restarts", type=int, metavar="N", help="most restarts of a poor fit")
    for flag, metavar, example in (
        ("--var", "NAME=VARIABLE", "the file's name for a variable, as in received=trial.Y"),
        ("--axes", "NAME=LAYOUT", "the order of a variable's axes, as in received=MTKPB"),
    ):
        estimate.add_argument(
            flag, type=_assignment, action="append", default=[], metavar=metavar, help=example
        )
    estimate.add_argument(
        "--max-bytes",
        type=_size,
        default=DEFAULT_MAX_BYTES,
        metavar="SIZE",
        help="refuse larger arrays (default: 2G)",
    )
    return parser
