"""The ``estimate`` command."""

import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl

from .._results import layout
from .._status import failures_muted
from ..backend import Array, config_context, from_host
from ..closed_loop import Estimate, estimate
from ..experiments import expected_nmse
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
from ..one_way import OneWayEstimate, PowerEstimate, estimate_from_power, estimate_one_way
from ._arguments import TERM_CHOICES
from ._common import check_output, finish, given, refuse_options, settings

_TERMS = ("direct", "block_phase")
_ONE_WAY_TERMS = ("block_delay", "block_gain")


def _terms(args: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: TERM_CHOICES[getattr(args, name)] for name in names}


def _without(args: Namespace, option: str, valid: Array | None, count: int) -> Array | None:
    """Return a capture's flags of blocks or subcarriers, without those that an option lists."""
    if (lost := getattr(args, option)) is None:
        return valid
    if not np.isin(lost, np.arange(count)).all():
        flag = option.replace("_", "-")
        raise ValueError(f"--{flag} must be whole numbers from 0 to {count - 1}.")
    kept = from_host(~np.isin(np.arange(count), lost))
    return kept if valid is None else valid & kept


def _measurement(args: Namespace, reading: dict[str, Any]) -> OneWayCapture | PowerCapture:
    """Read a one-way measurement, and say what was taken for what before the fit begins."""
    states, size = args.states, args.elements or args.surface_shape
    capture, lines = read_measurement(
        args.capture,
        patterns=args.patterns,
        frequencies=args.frequencies,
        n_ris=size and math.prod(size),
        bits=args.bits,
        states=load_states(states, args.max_bytes) if isinstance(states, Path) else states,
        **reading,
    )
    print(layout(lines))
    return capture


def _from_power(args: Namespace, capture: PowerCapture) -> PowerEstimate:
    terms = dict.fromkeys((*_TERMS, *_ONE_WAY_TERMS), "auto")
    refuse_options(args, "readings of power", lost_subcarriers=None, frequencies=None, **terms)
    if (kept := _without(args, "lost_blocks", None, len(capture.patterns))) is not None:
        capture = replace(capture, power_dbm=tl.where(kept, capture.power_dbm, math.nan))
    result = estimate_from_power(capture, random_state=args.seed, surface_shape=args.surface_shape)
    save_estimate(args.out, result)
    return result


def _one_way(args: Namespace, reading: dict[str, Any]) -> OneWayEstimate | PowerEstimate:
    refuse_options(args, "a one-way capture", method="ml", restarts=None, known_H=None)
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
    unused = dict.fromkeys(("frequencies", "elements", "bits", "states", "lost_subcarriers"))
    refuse_options(args, "a closed-loop capture", **unused, **dict.fromkeys(_ONE_WAY_TERMS, "auto"))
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
        **_terms(args, _TERMS),
        **given(args, ["surface_shape"]),
    )
    expected = {}
    if result.method == "ml" and bool(result.converged.any()):
        by_antenna = expected_nmse(result, per_antenna=True)
        expected = expected_nmse(result)
        expected |= {f"{key}_by_antenna": x for key, x in by_antenna.items()}
    save_estimate(args.out, result, expected)
    return result


def run_estimate(args: Namespace) -> int:
    inputs = {name: getattr(args, name) for name in ("capture", "known_H", "patterns", "states")}
    check_output(args, is_estimate, **inputs)
    reading = {"names": dict(args.var), "axes": dict(args.axes), "max_bytes": args.max_bytes}
    with config_context(**settings(args)), failures_muted():  # The summary has them.
        is_one_way = args.one_way or args.patterns is not None
        is_one_way = is_one_way or holds_one_way(args.capture, dict(args.var), args.max_bytes)
        return finish(args, (_one_way if is_one_way else _closed_loop)(args, reading))
