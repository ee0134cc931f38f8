"""The ``estimate`` command."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl

from .._files import as_path
from .._results import layout
from .._status import failures_muted
from ..backend import Array, config_context, from_host
from ..closed_loop import METHODS, Estimate, estimate
from ..experiments import expected_nmse
from ..io import (
    Span,
    holds_one_way,
    is_estimate,
    load_capture,
    load_estimate,
    load_known_H,
    load_states,
    read_measurement,
    save_estimate,
    variable_names,
)
from ..link import OneWayCapture, PowerCapture
from ..one_way import OneWayEstimate, PowerEstimate, estimate_from_power, estimate_one_way
from ._common import check_output, finish, given, refuse_options, settings
from ._flags import (
    Command,
    add_backend,
    add_files,
    add_output,
    grid_shape,
    hertz,
    surface_size,
)

TERM_CHOICES: dict[str, bool | str] = {"auto": "auto", "yes": True, "no": False}
_TERMS = ("direct", "block_phase")
_ONE_WAY_TERMS = ("block_delay", "block_gain")


def _frequencies(text: str) -> Span | list[float]:
    try:
        if text.count(":") == 1:
            return Span(*map(hertz, text.split(":")))
        return [hertz(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(
            f"expected FIRST:LAST such as 5.17GHz:5.19GHz, or a list with commas, got {text!r}"
        ) from None


def _spans(text: str) -> list[range]:
    """Read whole numbers, and spans that include both their ends."""
    found = [
        re.fullmatch(r"\s*(\d+)(?:\.0*)?\s*(?:(?:-|–|to)\s*(\d+)\s*)?", x) for x in text.split(",")
    ]
    spans = [range(int(x[1]), int(x[2] or x[1]) + 1) for x in found if x]
    if len(spans) < len(found) or not all(spans):
        raise ArgumentTypeError(f"expected whole numbers and spans such as 3,450-550, got {text!r}")
    return spans


def _states(text: str) -> int | Path:
    return int(text) if text.isdecimal() else as_path(text)


def _add_log(parser: ArgumentParser) -> None:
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
        type=surface_size,
        metavar="SIZE",
        help="how many there are; this restores leading zeros that the patterns have lost",
    )
    log.add_argument(
        "--first-index",
        type=int,
        metavar="N",
        help="the number that the log, or the names of its files, give to the first of --patterns",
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


def _add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "capture",
        type=as_path,
        metavar="CAPTURE",
        help="a log in CSV or TSV, a folder of sweeps, or an .npz or .mat file",
    )
    add_output(parser, "an .npz or .mat file")
    add_files(parser, "received=trial.Y or power=RSSI", "received=MTKPB")
    parser.add_argument(
        "--surface-shape",
        type=grid_shape,
        metavar="SIZE",
        help="the surface's rows and columns, as 16x16: the pictures show its grid, and "
        "powers and complex samples need far fewer patterns",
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
        ("--motion", "a terminal that moves during a closed loop's capture"),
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
        "--learn-states",
        action="store_true",
        help="fit what each state reflects, as for Gray-coded elements; --bits gives their number",
    )
    link.add_argument(
        "--lost-blocks",
        type=_spans,
        metavar="K,K-K,...",
        help="leave these out, counted from 0, as in 3,450-550",
    )
    link.add_argument(
        "--lost-subcarriers",
        type=_spans,
        metavar="F,F-F,...",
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
    add_backend(parser)


def _rearrange(words: list[str]) -> list[str]:
    if "--frequencies" not in words[:-1]:
        return words
    at = words.index("--frequencies")  # argparse would take -8e6:8e6 for an option.
    return [*words[:at], "=".join(words[at : at + 2]), *words[at + 2 :]]


def _terms(args: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: TERM_CHOICES[getattr(args, name)] for name in names}


def _without(args: Namespace, option: str, valid: Array | None, count: int) -> Array | None:
    """Return a capture's flags of blocks or subcarriers, without those that an option lists."""
    if (lost := getattr(args, option)) is None:
        return valid
    if any(span.stop > count for span in lost):
        flag = option.replace("_", "-")
        raise ValueError(f"--{flag} must be whole numbers from 0 to {count - 1}.")
    kept = from_host(~np.isin(np.arange(count), np.concatenate(lost)))
    return kept if valid is None else valid & kept


def _reading(args: Namespace) -> dict[str, Any]:
    """Return the arguments that every loader takes."""
    names = dict(args.var)
    if "ignore" in names:  # This one may be given again and again.
        names["ignore"] = ",".join(value for role, value in args.var if role == "ignore")
    return {"names": names, "axes": dict(args.axes), "max_bytes": args.max_bytes}


def _measurement(args: Namespace, reading: dict[str, Any]) -> OneWayCapture | PowerCapture:
    """Read a one-way measurement, and say what was taken for what before the fit begins."""
    states, size = args.states, args.elements or args.surface_shape
    capture, lines = read_measurement(
        args.capture,
        patterns=args.patterns,
        frequencies=args.frequencies,
        n_ris=size[0] if size and len(size) == 1 else size,
        first_index=args.first_index,
        bits=args.bits,
        states=load_states(states, args.max_bytes) if isinstance(states, Path) else states,
        **reading,
    )
    print(layout(lines))
    return capture


def _from_power(args: Namespace, capture: PowerCapture) -> PowerEstimate:
    terms = dict.fromkeys((*_TERMS, *_ONE_WAY_TERMS), "auto")
    refuse_options(
        args,
        "readings of power",
        learn_states=False,
        lost_subcarriers=None,
        frequencies=None,
        **terms,
    )
    if (kept := _without(args, "lost_blocks", None, len(capture.patterns))) is not None:
        capture = replace(capture, power_dbm=tl.where(kept, capture.power_dbm, math.nan))
    result = estimate_from_power(capture, random_state=args.seed, surface_shape=args.surface_shape)
    save_estimate(args.out, result)
    return result


def _one_way(args: Namespace, reading: dict[str, Any]) -> OneWayEstimate | PowerEstimate:
    refuse_options(
        args, "a one-way capture", method="ml", restarts=None, known_H=None, motion="auto"
    )
    capture = _measurement(args, reading)
    if isinstance(capture, PowerCapture):
        return _from_power(args, capture)
    if capture.frequencies is None:
        refuse_options(args, "a capture without subcarriers", lost_subcarriers=None)
    F = 0 if capture.frequencies is None else capture.received.shape[-4]
    result = estimate_one_way(
        capture,
        valid_blocks=_without(args, "lost_blocks", capture.valid_blocks, len(capture.patterns)),
        valid_subcarriers=_without(args, "lost_subcarriers", capture.valid_subcarriers, F),
        random_state=args.seed,
        learn_states=args.learn_states,
        **_terms(args, (*_TERMS, *_ONE_WAY_TERMS)),
        **given(args, ["surface_shape"]),
    )
    save_estimate(args.out, result, expected_nmse(result))
    return result


def _closed_loop(args: Namespace, reading: dict[str, Any]) -> Estimate:
    names = {x.rpartition(".")[2] for x in variable_names(args.capture, args.max_bytes)}
    if "received" not in {*names, *reading["names"]} and is_estimate(args.capture, args.max_bytes):
        raise ValueError(f"{args.capture} is an estimate already. Give it to tucker-ris beamform.")
    if "patterns" in reading["names"] or (
        "patterns" in names and "code" not in {*names, *reading["names"]}
    ):
        raise ValueError(
            f"{args.capture} holds a one-way capture. Add --one-way, as in: tucker-ris estimate "
            f"{args.capture} --one-way --out {args.out}"
        )
    unused = dict.fromkeys(
        ("frequencies", "elements", "bits", "states", "lost_subcarriers", "first_index")
    )
    refuse_options(
        args,
        "a closed-loop capture",
        learn_states=False,
        **unused,
        **dict.fromkeys(_ONE_WAY_TERMS, "auto"),
    )
    capture, known_H = load_capture(args.capture, **reading), None
    if args.known_H is not None:
        load: Any = load_estimate if is_estimate(args.known_H, args.max_bytes) else load_known_H
        known_H = load(args.known_H, max_bytes=args.max_bytes)
    result = estimate(
        capture,
        method=args.method,
        random_state=args.seed,
        n_restarts=args.restarts,
        valid_blocks=_without(args, "lost_blocks", capture.valid_blocks, capture.protocol.n_blocks),
        known_H=known_H,
        progress=not args.quiet,
        **_terms(args, (*_TERMS, "motion")),
        **given(args, ["surface_shape"]),
    )
    expected = {}
    if result.method == "ml" and bool(result.converged.any()):
        by_antenna = expected_nmse(result, per_antenna=True)
        expected = expected_nmse(result)
        expected |= {f"{key}_by_antenna": x for key, x in by_antenna.items()}
    save_estimate(args.out, result, expected)
    return result


def _run(args: Namespace) -> int:
    inputs = {name: getattr(args, name) for name in ("capture", "known_H", "patterns", "states")}
    check_output(args, is_estimate, **inputs)
    reading = _reading(args)
    with config_context(**settings(args)), failures_muted():  # The summary has them.
        is_one_way = args.one_way or args.patterns is not None
        is_one_way = is_one_way or holds_one_way(args.capture, dict(args.var), args.max_bytes)
        return finish(args, (_one_way if is_one_way else _closed_loop)(args, reading))


ESTIMATE = Command(
    "estimate", "estimate the channels from a log or a capture file", _add_flags, _run, _rearrange
)
