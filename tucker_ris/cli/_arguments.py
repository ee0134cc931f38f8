"""The list of commands, and the parser made of it. Each command's flags stand beside it."""

import argparse
from collections.abc import Sequence

from .._version import __version__
from ._beamform import BEAMFORM
from ._estimate import ESTIMATE
from ._paths import PATHS
from ._patterns import PATTERNS
from ._studies import REPRODUCE, SWEEP

_COMMANDS = (PATTERNS, ESTIMATE, BEAMFORM, PATHS, SWEEP, REPRODUCE)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tucker-ris",
        description="Channel estimation and beamforming for a non-reciprocal RIS.",
        epilog="Exit status: 0 on success, 1 if a fit failed, 2 for bad input, 130 on Ctrl-C.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_flags, run, _ in _COMMANDS:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_flags(command)
        command.set_defaults(run=run)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    words = list(argv)
    for command in _COMMANDS:
        if words[:1] == [command.name]:
            words = command.rearrange(words)
    return make_parser().parse_args(words)
