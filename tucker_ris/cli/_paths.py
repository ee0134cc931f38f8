"""The ``paths`` command."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path

from .._files import as_path, atomic_write
from .._status import failures_muted
from ..backend import config_context
from ..directions import Paths, find_paths
from ..io import is_estimate, is_text_name, load_estimate
from ..link import DIRECTIONS
from ._common import check_output, finish, settings
from ._flags import Command, add_backend, add_limit_and_plot, add_output, grid_shape

_FIRST_COLUMNS = "link,path,azimuth_deg,elevation_deg,"  # They tell our table from another file.


def _add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("estimate", type=as_path, metavar="FILE", help="an estimate of any kind")
    parser.add_argument(
        "--surface-shape",
        type=grid_shape,
        metavar="SIZE",
        help="rows and columns, as 16x16 (default: those of the estimate)",
    )
    parser.add_argument(
        "--spacing",
        type=float,
        default=0.5,
        metavar="WAVELENGTHS",
        help="between neighbouring elements (default: 0.5)",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--source",
        type=float,
        nargs=2,
        metavar=("U", "V"),
        help="the other end's direction cosines, towards higher columns and rows; without them, "
        "each direction is the sum of both hops'",
    )
    source.add_argument(
        "--source-deg",
        type=float,
        nargs=2,
        metavar=("AZIMUTH", "ELEVATION"),
        help="the same, as angles from the surface's normal",
    )
    parser.add_argument(
        "--link", choices=DIRECTIONS, default="uplink", help="of a closed loop (default: uplink)"
    )
    parser.add_argument(
        "--paths", type=int, default=5, metavar="N", help="the most to list (default: 5)"
    )
    parser.add_argument(
        "--false-alarm",
        type=float,
        default=0.01,
        metavar="RATE",
        help="the chance of a path where there is none (default: 0.01)",
    )
    add_output(parser, "also write the table to this .csv file", required=False)
    add_limit_and_plot(parser)
    add_backend(parser)


def _source(args: Namespace) -> list[float] | None:
    if args.source_deg is None:
        return args.source and list(args.source)
    if not all(abs(x) <= 90 for x in args.source_deg):
        raise ValueError("--source-deg counts from the surface's normal, from -90 to 90 degrees.")
    azimuth, elevation = map(math.radians, args.source_deg)
    return [math.cos(elevation) * math.sin(azimuth), math.sin(elevation)]


def _is_table(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(_FIRST_COLUMNS)) == _FIRST_COLUMNS.encode()


def _write_table(path: Path, paths: Paths) -> None:
    columns = paths.table()
    rows = (",".join(f"{x:.7g}" for x in row) for row in zip(*columns.values(), strict=True))
    with atomic_write(path) as stream:
        stream.write("".join(f"{line}\n" for line in (",".join(columns), *rows)).encode())


def _run(args: Namespace) -> int:
    if args.out is not None and args.out.suffix.lower() != ".csv":
        raise ValueError(f"--out {args.out} must end in .csv.")
    check_output(args, _is_table, takes_text=True, input=args.estimate)
    if is_text_name(args.estimate) or not is_estimate(args.estimate, args.max_bytes):
        raise ValueError(
            f"{args.estimate} holds no estimate. Make one first, and give that to paths: "
            f"tucker-ris estimate {args.estimate} --out fit.npz"
        )
    with config_context(**settings(args)), failures_muted():  # The summary has them.
        estimate = load_estimate(args.estimate, max_bytes=args.max_bytes)
        options = args.spacing, _source(args), args.link, args.paths, args.false_alarm
        paths = find_paths(estimate, args.surface_shape, *options)
        if args.out is not None:
            _write_table(args.out, paths)
        return finish(args, paths)


PATHS = Command("paths", "list the directions of an estimate's strongest paths", _add_flags, _run)
