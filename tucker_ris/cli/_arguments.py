"""The command line's grammar."""

import argparse
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._checks import check_size
from .._files import as_path
from .._version import __version__
from ..closed_loop import METHODS
from ..io import DEFAULT_MAX_BYTES, HERTZ, PATTERN_FORMATS, Span
from ..link import BLOCKS_FOR_A_GROUP

TERM_CHOICES: dict[str, bool | str] = {"auto": "auto", "yes": True, "no": False}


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


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers and commas, got {text!r}") from None


def _elements(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[1-9]\d*( ?[xX×*] ?[1-9]\d*)?", text.strip()):
        raise argparse.ArgumentTypeError(f"expected a size such as 16x16, got {text!r}")
    return tuple(map(int, re.findall(r"\d+", text)))


def _shape(text: str) -> tuple[int, ...]:
    if len(shape := _elements(text)) != 2:
        raise argparse.ArgumentTypeError(f"expected rows and columns such as 16x16, got {text!r}")
    return shape


def _group(text: str) -> str | tuple[int, ...]:
    return text.lower() if text.isalpha() else _shape(text)


def _hertz(text: str) -> float:
    number = re.sub(r"(?i)[kmgt]?hz$", "", text.strip())
    return float(number) * HERTZ[text.strip()[len(number) :].lower()]


def _frequencies(text: str) -> Span | list[float]:
    try:
        if text.count(":") == 1:
            return Span(*map(_hertz, text.split(":")))
        return [_hertz(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected FIRST:LAST such as 5.17GHz:5.19GHz, or a list with commas, got {text!r}"
        ) from None


def _states(text: str) -> int | Path:
    return int(text) if text.isdecimal() else as_path(text)


def _add_backend(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("backend")
    group.add_argument(
        "--config", type=as_path, metavar="FILE", help="TOML file with the settings below"
    )
    group.add_argument("--backend", help="numpy, torch or cupy")
    group.add_argument("--device", help="cpu, cuda or cuda:1, for example")
    group.add_argument("--precision", help="single or double")
    group.add_argument(
        "--memory-budget", type=_size, metavar="SIZE", help="working memory (default: 2G)"
    )
    group.add_argument(
        "--threads",
        type=int,
        dest="n_threads",
        metavar="N",
        help="for a batch (default: all cores)",
    )


def _add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs", type=int, dest="n_jobs", metavar="N", help="processes (default: all cores)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def _add_output(parser: argparse.ArgumentParser, kinds: str) -> None:
    parser.add_argument("--out", type=as_path, metavar="FILE", required=True, help=kinds)
    parser.add_argument(
        "--force", action="store_true", help="replace --out even if it holds other data"
    )


def _add_files(parser: argparse.ArgumentParser, name: str, layout: str) -> None:
    for flag, metavar, example in (
        ("--var", "NAME=VARIABLE", f"the file's name for a variable or column, as in {name}"),
        ("--axes", "NAME=LAYOUT", f"the order of a variable's axes, as in {layout}"),
    ):
        parser.add_argument(
            flag, type=_assignment, action="append", default=[], metavar=metavar, help=example
        )
    parser.add_argument(
        "--max-bytes",
        type=_size,
        default=DEFAULT_MAX_BYTES,
        metavar="SIZE",
        help="refuse larger arrays (default: 2G)",
    )
    parser.add_argument("--seed", type=int, default=0, help="for the starts (default: 0)")
    parser.add_argument(
        "--plot",
        type=as_path,
        metavar="FILE",
        help="also draw the result: a .png, .pdf or .svg file",
    )


def _patterns(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--elements",
        type=_elements,
        metavar="SIZE",
        required=True,
        help="the surface's rows and columns, as 16x16, or the number of its elements",
    )
    _add_output(parser, "a .csv, .tsv, .txt, .npz or .mat file")
    parser.add_argument(
        "--blocks", type=int, metavar="K", help="how many patterns (default: enough for --reading)"
    )
    parser.add_argument(
        "--reading",
        choices=BLOCKS_FOR_A_GROUP,
        default="power",
        help="what you will record for each pattern (default: power)",
    )
    parser.add_argument(
        "--bits", type=int, default=1, metavar="N", help="of each element's phase (default: 1)"
    )
    parser.add_argument(
        "--group",
        type=_group,
        metavar="GROUP",
        help="switch elements together: rows, columns, or tiles such as 2x2",
    )
    parser.add_argument(
        "--format",
        choices=PATTERN_FORMATS,
        help="of a table (default: hex for one bit if the elements fill its digits, else columns)",
    )
    parser.add_argument("--seed", type=int, default=0, help="for the scrambling (default: 0)")


def _add_log(parser: argparse.ArgumentParser) -> None:
    log = parser.add_argument_group("one-way measurements")
    log.add_argument(
        "--one-way",
        action="store_true",
        help="an array file holds received and patterns; a log needs no such flag",
    )
    log.add_argument(
        "--patterns", type=as_path, metavar="FILE", help="if they are kept apart from the readings"
    )
    log.add_argument(
        "--frequencies",
        type=_frequencies,
        metavar="FIRST:LAST",
        help="of the subcarriers, as 5.17GHz:5.19GHz, or all of them with commas",
    )
    log.add_argument(
        "--elements",
        type=_elements,
        metavar="SIZE",
        help="how many there are; this restores leading zeros that the patterns have lost",
    )
    states = log.add_mutually_exclusive_group()
    states.add_argument(
        "--bits", type=int, metavar="N", help="the patterns number 2^N evenly spaced phases"
    )
    states.add_argument(
        "--states",
        type=_states,
        metavar="FILE",
        help="the patterns number the responses in this file, or so many evenly spaced phases",
    )


def _estimate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture",
        type=as_path,
        metavar="CAPTURE",
        help="a log in CSV or TSV, a folder of Touchstone files, or an .npz or .mat file",
    )
    _add_output(parser, "an .npz or .mat file")
    _add_files(parser, "received=trial.Y or power=RSSI", "received=MTKPB")
    parser.add_argument(
        "--surface-shape",
        type=_shape,
        metavar="SIZE",
        help="the surface's rows and columns, as 16x16: the pictures show its grid, and complex "
        "samples need far fewer patterns",
    )
    _add_log(parser)
    parser.add_argument(
        "--method",
        choices=METHODS,
        default="ml",
        help="maximum likelihood (default), or the paper's",
    )
    parser.add_argument("--restarts", type=int, metavar="N", help="most restarts of a poor fit")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    link = parser.add_argument_group("real links")
    for flag, term in (
        ("--direct", "a direct path"),
        ("--block-phase", "a phase for each block"),
        ("--block-delay", "a timing offset for each block of a one-way link"),
        ("--block-gain", "a gain for each block of a one-way link"),
    ):
        link.add_argument(
            flag,
            choices=TERM_CHOICES,
            nargs="?",
            const="yes",
            default="auto",
            help=f"whether the model has {term} (default: auto, if the data ask for it)",
        )
    link.add_argument(
        "--lost-blocks", type=_numbers, metavar="K,K,...", help="leave these out, counted from 0"
    )
    link.add_argument(
        "--lost-subcarriers",
        type=_numbers,
        metavar="F,F,...",
        help="leave these out of a one-way link, counted from 0",
    )
    link.add_argument(
        "--known-h",
        "--known-H",
        dest="known_H",
        type=as_path,
        metavar="FILE",
        help="take H_d and H_u from this estimate or channel file",
    )


def _beamform(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=as_path,
        metavar="FILE",
        help="an estimate or channel file; for a one-way estimate, each DOWN UP is one number",
    )
    _add_output(parser, "an .npz or .mat file; for a one-way link's setting, also .csv or .tsv")
    _add_files(parser, "H=Hbr", "H=MNB")
    pair: dict[str, Any] = {"type": float, "nargs": "+", "metavar": ("DOWN", "UP")}
    noise, power = parser.add_mutually_exclusive_group(), parser.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise-variance", **pair, help="at each antenna (default: that of the estimate)"
    )
    noise.add_argument("--bandwidth", type=float, metavar="HZ", help="for thermal noise, in watts")
    parser.add_argument("--noise-figure-db", **pair, help="with --bandwidth (default: 7 5)")
    power.add_argument(
        "--power", **pair, help="over all antennas (default: as in training; 1 1 for channels)"
    )
    power.add_argument("--power-dbm", **pair, help="the same, for samples in root watts")
    parser.add_argument(
        "--surface",
        choices=("separate", "shared"),
        default="separate",
        help="phases for each direction (default), or one setting for both",
    )
    parser.add_argument("--bits", type=int, metavar="N", help="of each phase (default: any phase)")
    parser.add_argument(
        "--states",
        type=as_path,
        metavar="FILE",
        help="an element's measured responses: a CSV file with the columns magnitude_db and "
        "phase_deg",
    )
    parser.add_argument("--multiuser", action="store_true", help="each row of G is a user")
    parser.add_argument("--weights", type=_numbers, metavar="W,W,...", help="of the users' rates")
    parser.add_argument(
        "--sounding",
        type=as_path,
        metavar="FILE",
        help="calibrate the estimate with this file's received, pilots and ris",
    )


def _sweep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", type=as_path, metavar="EXPERIMENT.toml", help="the study")
    parser.add_argument("--out", type=as_path, metavar="DIR", required=True, help="its folder")
    _add_workers(parser)


def _reproduce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--runs", type=int, default=1000, metavar="N", help="for each SNR (default: 1000)"
    )
    parser.add_argument("--out", type=as_path, metavar="DIR", help="default: results/paper_N_runs")
    parser.add_argument("--seed", type=int, default=0, help="for channels and noise (default: 0)")
    _add_workers(parser)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tucker-ris",
        description="Channel estimation and beamforming for a non-reciprocal RIS.",
        epilog="Exit status: 0 on success, 1 if a fit failed, 2 for bad input, 130 on Ctrl-C.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add_arguments, summary in (
        ("patterns", _patterns, "design the patterns for a bench to play"),
        ("estimate", _estimate, "estimate the channels from a log or a capture file"),
        ("beamform", _beamform, "choose the surface's phases and the precoders"),
        ("sweep", _sweep, "run the study that a TOML file describes, or resume it"),
        ("reproduce", _reproduce, "run the paper's study, and write its figures and numbers"),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_arguments(command)
        if name != "patterns":
            _add_backend(command)
    return parser


_PAIRS = ("--noise-variance", "--noise-figure-db", "--power", "--power-dbm")


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse a command line. A file's name may follow the one or two numbers of a pair."""
    words, pairs = list(argv), []
    for flag in _PAIRS if words[:1] == ["beamform"] and "--" not in words else ():
        while flag in words:
            at = words.index(flag)
            count = 1 + len(list(itertools.takewhile(_is_number, words[at + 1 : at + 3])))
            pairs += words[at : at + count]
            del words[at : at + count]
    if "--frequencies" in words[:-1]:  # argparse would take -8e6:8e6 for an option.
        at = words.index("--frequencies")
        words[at : at + 2] = ["=".join(words[at : at + 2])]
    return make_parser().parse_args(words + pairs)
