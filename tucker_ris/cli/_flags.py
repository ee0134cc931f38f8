"""What a command consists of, and the flags and kinds of values that several commands share."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import NamedTuple

from .._checks import check_size
from .._files import as_path
from ..io import DEFAULT_MAX_BYTES, HERTZ


class Command(NamedTuple):
    name: str
    summary: str
    add_flags: Callable[[ArgumentParser], None]
    run: Callable[[Namespace], int]  # Returns the exit status.
    rearrange: Callable[[list[str]], list[str]] = list  # For words that argparse would misread.


def assignment(text: str) -> tuple[str, str]:
    key, sign, value = text.partition("=")
    if not sign:
        raise ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    return key.strip(), value.strip()


def byte_count(text: str) -> int:
    try:
        return check_size("it", text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def number_list(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"expected numbers and commas, got {text!r}") from None


def surface_size(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[1-9]\d*( ?[xX×*] ?[1-9]\d*)?", text.strip()):
        raise ArgumentTypeError(f"expected a size such as 16x16, got {text!r}")
    return tuple(map(int, re.findall(r"\d+", text)))


def grid_shape(text: str) -> tuple[int, ...]:
    if len(shape := surface_size(text)) != 2:
        raise ArgumentTypeError(f"expected rows and columns such as 16x16, got {text!r}")
    return shape


def hertz(text: str) -> float:
    number = re.sub(r"(?i)[kmgt]?hz$", "", text.strip())
    return float(number) * HERTZ[text.strip()[len(number) :].lower()]


def add_backend(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("backend")
    group.add_argument(
        "--config", type=as_path, metavar="FILE", help="TOML file with the settings below"
    )
    group.add_argument("--backend", help="numpy, torch or cupy")
    group.add_argument("--device", help="cpu, cuda or cuda:1, for example")
    group.add_argument("--precision", help="single or double")
    group.add_argument(
        "--memory-budget", type=byte_count, metavar="SIZE", help="working memory (default: 2G)"
    )
    group.add_argument(
        "--threads",
        type=int,
        dest="n_threads",
        metavar="N",
        help="for a batch (default: all cores)",
    )


def add_output(parser: ArgumentParser, kinds: str, required: bool = True) -> None:
    parser.add_argument("--out", type=as_path, metavar="FILE", required=required, help=kinds)
    parser.add_argument(
        "--force", action="store_true", help="replace files that this command did not write"
    )


def add_files(parser: ArgumentParser, name: str, layout: str) -> None:
    for flag, metavar, example in (
        ("--var", "NAME=VARIABLE", f"the file's name for a variable or column, as in {name}"),
        ("--axes", "NAME=LAYOUT", f"the order of a variable's axes, as in {layout}"),
    ):
        parser.add_argument(
            flag, type=assignment, action="append", default=[], metavar=metavar, help=example
        )
    parser.add_argument("--seed", type=int, default=0, help="for the starts (default: 0)")
    add_limit_and_plot(parser)


def add_limit_and_plot(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--max-bytes",
        type=byte_count,
        default=DEFAULT_MAX_BYTES,
        metavar="SIZE",
        help="of memory for reading a file (default: 2G)",
    )
    parser.add_argument(
        "--plot",
        type=as_path,
        metavar="FILE",
        help="also draw the result: a .png, .pdf or .svg file",
    )
