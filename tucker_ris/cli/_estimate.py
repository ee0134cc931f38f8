"""The ``estimate`` command."""

import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._status import failures_muted
from ..backend import Array, config_context, from_host
from ..estimation import (
    Estimate,
    OneWayEstimate,
    estimate,
    estimate_one_way,
    expected_nmse,
    layout,
)
from ..io import (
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
from ._arguments import TERM_CHOICES
from ._common import check_output, finish, refuse_options, say, settings


def _valid_blocks(valid: Array | None, count: int, lost: Sequence[float] | None) -> Array | None:
    if lost is None:
        return valid
    blocks = np.arange(count)
    if not np.isin(lost, blocks).all():
        raise ValueError(f"--lost-blocks must be whole numbers from 0 to {blocks[-1]}.")
    kept = from_host(~np.isin(blocks, lost))
    return kept if valid is None else valid & kept


def _measurement(args: Namespace, reading: dict[str, Any]) -> OneWayCapture | PowerCapture:
    """Read a one-way measurement, and say what was taken for what before the fit begins."""
    states = args.states
    capture, lines = read_measurement(
        args.capture,
        patterns=args.patterns,
        frequencies=args.frequencies,
        n_ris=args.elements and math.prod(args.elements),
        bits=args.bits,
        states=load_states(states, args.max_bytes) if isinstance(states, Path) else states,
        **reading,
    )
    say(layout(lines))
    return capture


def _one_way(args: Namespace, reading: dict[str, Any], terms: dict[str, Any]) -> OneWayEstimate:
    refuse_options(args, "a one-way capture", method="ml", restarts=None, known_H=None)
    capture = _measurement(args, reading)
    if isinstance(capture, PowerCapture):
        raise ValueError(f"{args.capture} holds powers, which cannot be fitted yet.")
    valid = _valid_blocks(capture.valid_blocks, len(capture.patterns), args.lost_blocks)
    result = estimate_one_way(capture, valid_blocks=valid, random_state=args.seed, **terms)
    save_estimate(args.out, result, expected_nmse(result))
    return result


def _closed_loop(args: Namespace, reading: dict[str, Any], terms: dict[str, Any]) -> Estimate:
    names = {x.rpartition(".")[2] for x in variable_names(args.capture, args.max_bytes)}
    if "patterns" in reading["names"] or (
        "patterns" in names and "code" not in {*names, *reading["names"]}
    ):
        raise ValueError(
            f"{args.capture} holds a one-way capture. Add --one-way, as in: tucker-ris estimate "
            f"{args.capture} --one-way --out {args.out}"
        )
    unused = dict.fromkeys(("frequencies", "elements", "bits", "states"))
    refuse_options(args, "a closed-loop capture", **unused)
    capture, known_H = load_capture(args.capture, **reading), None
    if args.known_H is not None:
        load: Any = load_estimate if is_estimate(args.known_H, args.max_bytes) else load_known_H
        known_H = load(args.known_H, max_bytes=args.max_bytes)
    result = estimate(
        capture,
        method=args.method,
        random_state=args.seed,
        n_restarts=args.restarts,
        valid_blocks=_valid_blocks(
            capture.valid_blocks, capture.protocol.n_blocks, args.lost_blocks
        ),
        known_H=known_H,
        progress=not args.quiet,
        **terms,
    )
    expected = {}
    if result.method == "ml" and bool(result.converged.any()):
        by_antenna = expected_nmse(result, capture.protocol, per_antenna=True)
        expected = expected_nmse(result, capture.protocol)
        expected |= {f"{key}_by_antenna": x for key, x in by_antenna.items()}
    save_estimate(args.out, result, expected)
    return result


def run_estimate(args: Namespace) -> int:
    inputs = {name: getattr(args, name) for name in ("capture", "known_H", "patterns", "states")}
    check_output(args, is_estimate, **inputs)
    reading = {"names": dict(args.var), "axes": dict(args.axes), "max_bytes": args.max_bytes}
    terms = {"direct": TERM_CHOICES[args.direct], "block_phase": TERM_CHOICES[args.block_phase]}
    with config_context(**settings(args)), failures_muted():  # The summary has them.
        is_one_way = args.one_way or args.patterns is not None
        is_one_way = is_one_way or holds_one_way(args.capture, dict(args.var), args.max_bytes)
        return finish(args, (_one_way if is_one_way else _closed_loop)(args, reading, terms))
