"""The ``patterns`` command."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._results import Line, layout
from ..io import (
    PATTERN_FORMATS,
    FileFormatError,
    is_patterns,
    is_text_name,
    load_pattern_table,
    save_patterns,
)
from ..link import (
    BLOCKS_FOR_A_GROUP,
    FEWEST_BLOCKS,
    MOST_BITS,
    PatternPlan,
    phase_states,
    plan_patterns,
)
from ._common import check_output
from ._flags import Command, add_output, grid_shape, surface_size

_WHY = {
    "power": "since a power shows no phase; with --reading complex, half as many",
    "complex": "which keeps the fit's error under a third of one reading's noise; powers need "
    "twice as many",
}


def _group(text: str) -> str | tuple[int, ...]:
    return text.lower() if text.isalpha() else grid_shape(text)


def _add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--elements",
        type=surface_size,
        metavar="SIZE",
        required=True,
        help="the surface's rows and columns, as 16x16, or the number of its elements",
    )
    add_output(parser, "a .csv, .tsv, .txt, .npz or .mat file")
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
    parser.add_argument(
        "--reference-every",
        type=int,
        metavar="K",
        help="repeat the first pattern about this often, to show noise and drift (default: every "
        "32, if there are patterns to spare)",
    )
    parser.add_argument("--seed", type=int, default=0, help="for the scrambling (default: 0)")


def _shape_flag(args: Namespace) -> str:
    return "--surface-shape " + "x".join(map(str, (1, *args.elements)[-2:]))


def _count(args: Namespace, plan: PatternPlan, unit: str) -> str:
    K, each = len(plan.states), BLOCKS_FOR_A_GROUP[args.reading]
    if args.blocks is None and each * plan.n_groups < FEWEST_BLOCKS:
        return f"{K}, the fewest with which a fit can be checked on patterns that it has not seen"
    if args.blocks is None:
        return f"{K}: {each} for each {unit}, {_WHY[args.reading]}"
    text = f"{K}: {K / plan.n_groups:.2g} for each {unit}"
    if plan.n_groups >= K:
        more = f"; take at least {FEWEST_BLOCKS}" * (K < FEWEST_BLOCKS and args.reading == "power")
        return f"{text}; so few need a line of sight, and estimate {_shape_flag(args)}{more}"
    advised = BLOCKS_FOR_A_GROUP["power"]
    return text + f"; readings of power alone are best with {advised}" * (
        advised * plan.n_groups > K and args.reading == "power"
    )


def _lines(args: Namespace, plan: PatternPlan) -> Iterator[Line]:
    size = " x ".join(map(str, args.elements))
    groups = f", switched in {plan.n_groups} groups" * (args.group is not None)
    yield "Surface", f"{size} elements of {args.bits} bit{'s' * (args.bits > 1)}{groups}"
    yield "Patterns", _count(args, plan, "group" if groups else "element")
    is_many = len(plan.states) > plan.n_groups > FEWEST_BLOCKS
    if is_many and len(args.elements) == 2 and args.reading == "power" and not groups:
        fewer = f"--blocks {FEWEST_BLOCKS} can do, if you estimate with {_shape_flag(args)}"
        yield "Fewer", f"with a line of sight, {fewer}"
    if len(plan.references) > 1:
        times = len(plan.references)
        yield "Reference", f"the first pattern comes {times} times, to show the noise and any drift"
    if is_text_name(args.out):
        step = f"; state k has the phase k x {360 / 2**args.bits:g} degrees" * (args.bits > 1)
        yield "Order", f"the elements run row by row, and the first stands leftmost{step}"
        needed = [f"--bits {args.bits}"] * (args.bits > 1)
        if args.format == "hex" and math.prod(args.elements) * args.bits % 4:
            needed.append(f"--elements {math.prod(args.elements)}")
        if needed:
            yield "Later", f"estimate the log with {' '.join(needed)}"


def _switched(states: NDArray[Any]) -> NDArray[Any]:
    """Return a column for each group of elements. Bits that only fill a digit never switch."""
    first = np.sort(np.unique(states, axis=1, return_index=True)[1])
    return states[:, first[np.ptp(states[:, first], axis=0) > 0]]


def _is_designed(path: Path, args: Namespace, plan: PatternPlan) -> bool:
    """Whether this command wrote a file. A table has no room for a mark, so we design it again."""
    if not (is_alike := is_patterns(path)) or not is_text_name(path):
        return is_alike
    for bits in dict.fromkeys([args.bits, *range(1, MOST_BITS + 1)]):
        with suppress(FileFormatError):
            K, n_groups = (found := _switched(load_pattern_table(path, bits))).shape
            if np.array_equal(found, _switched(plan.states)):
                return True
            seeds = {0, args.seed} if n_groups and found.max() >= 2 ** (bits - 1) else ()
            plans = (plan_patterns(n_groups, K, bits, seed, None, "power") for seed in seeds)
            if any(np.array_equal(found, x.states) for x in plans):
                return True
    return False


def _run(args: Namespace) -> int:
    n_ris = args.elements if len(args.elements) == 2 else args.elements[0]
    plan = plan_patterns(
        n_ris, args.blocks, args.bits, args.seed, args.group, args.reading, args.reference_every
    )
    check_output(args, lambda path: _is_designed(path, args, plan), takes_text=True)
    values = plan.states if args.bits == 1 else phase_states(args.bits)[plan.states]
    save_patterns(args.out, values, args.format)
    print(layout(_lines(args, plan)))
    print(f"Wrote {args.out}")
    return 0


PATTERNS = Command("patterns", "design the patterns for a bench to play", _add_flags, _run)
