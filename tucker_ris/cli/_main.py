"""The commands, and how they end."""

import io
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._files import check_writable
from .._status import failures_muted
from ..backend import CONFIG_KEYS, Array, config_context, from_host, ops, read_config, to_numpy
from ..beamforming import achievable_rate, beamform, operating_point
from ..estimation import Estimate, calibrate, estimate, expected_nmse, summary
from ..experiments import Study, WorkerError, can_plot, reproduce, sweep
from ..io import (
    FileFormatError,
    check_suffix,
    is_beams,
    is_estimate,
    load_capture,
    load_channels,
    load_estimate,
    load_known_H,
    load_sounding,
    read_experiment,
    resolve_channels,
    save_beams,
    save_estimate,
)
from ..link import Capture, Channels, LinkBudget
from ._arguments import TERM_CHOICES, make_parser
from ._report import beam_report


def _given(args: Namespace, keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(args, key)) is not None}


def _settings(args: Namespace) -> dict[str, Any]:
    return (read_config(args.config) if args.config else {}) | _given(args, CONFIG_KEYS)


def _run_study(run: Callable[..., Study], args: Namespace, out: Path, **arguments: Any) -> int:
    study = run(
        **arguments | _given(args, ("n_jobs", "scheduler")), out=out, progress=not args.quiet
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
    with config_context(**_settings(args)):
        out = args.out or Path("results", f"paper_{args.runs}_runs")
        return _run_study(reproduce, args, out, n_runs=args.runs, seed=args.seed)


def _sweep(args: Namespace) -> int:
    arguments, settings = read_experiment(args.experiment)
    with config_context(**settings | _settings(args)):
        if "channels" in arguments:
            arguments["channels"] = resolve_channels(arguments["channels"], args.experiment)
        return _run_study(sweep, args, args.out, **arguments)


def _check_output(
    args: Namespace, is_same_kind: Callable[[Path], bool], **inputs: Path | None
) -> None:
    """Refuse, before any work, a file that cannot be written or whose content would be lost."""
    out, target = args.out, args.out.resolve()
    if target.is_dir():
        raise ValueError(f"--out {out} is a folder. Choose another file.")
    for name, path in inputs.items():
        if path is not None and target.exists() and target.samefile(path):
            raise ValueError(f"--out {out} is the {name} itself. Choose another file.")
    check_suffix(out)
    check_writable(out)
    if target.is_file() and target.stat().st_size and not args.force:
        try:
            replaceable = is_same_kind(target)
        except (FileFormatError, ImportError):
            replaceable = False
        if not replaceable:
            raise ValueError(
                f"--out {out} exists, and is not an earlier result of this command. Choose "
                "another file, or replace it with --force."
            )


def _valid_blocks(capture: Capture, lost: Sequence[float] | None) -> Array | None:
    if lost is None:
        return capture.valid_blocks
    blocks = np.arange(capture.protocol.n_blocks)
    if not np.isin(lost, blocks).all():
        raise ValueError(f"--lost-blocks must be whole numbers from 0 to {blocks[-1]}.")
    kept = from_host(~np.isin(blocks, lost))
    return kept if capture.valid_blocks is None else capture.valid_blocks & kept


def _estimate(args: Namespace) -> int:
    _check_output(args, is_estimate, capture=args.capture, known_H=args.known_H)
    with config_context(**_settings(args)), failures_muted():  # The diagnosis has them.
        capture = load_capture(
            args.capture, names=dict(args.var), axes=dict(args.axes), max_bytes=args.max_bytes
        )
        known_H: Any = None
        if args.known_H is not None:
            load = load_estimate if is_estimate(args.known_H, args.max_bytes) else load_known_H
            known_H = load(args.known_H, max_bytes=args.max_bytes)
        result = estimate(
            capture.received,
            capture.protocol,
            args.method,
            capture.noise_variance,
            args.seed,
            n_restarts=args.restarts,
            direct=TERM_CHOICES[args.direct],
            block_phase=TERM_CHOICES[args.block_phase],
            valid_blocks=_valid_blocks(capture, args.lost_blocks),
            known_H=known_H,
            progress=not args.quiet,
        )
        expected = {}
        if result.method == "ml" and bool(result.converged.any()):
            by_antenna = expected_nmse(result, capture.protocol, per_antenna=True)
            expected = expected_nmse(result, capture.protocol)
            expected |= {f"{key}_by_antenna": x for key, x in by_antenna.items()}
        print(summary(result, expected))
        save_estimate(args.out, result, expected)
    print(f"Wrote {args.out}")
    return 0 if bool(result.converged.all()) else 1


def _beam_source(args: Namespace) -> Channels | Estimate:
    if is_estimate(args.source, args.max_bytes):
        result = load_estimate(args.source, max_bytes=args.max_bytes)
        if args.sounding is not None:
            result = calibrate(result, load_sounding(args.sounding, args.max_bytes))
        return result
    if args.sounding is not None:
        raise ValueError(f"--sounding calibrates an estimate, but {args.source} holds channels.")
    return load_channels(
        args.source, names=dict(args.var), axes=dict(args.axes), max_bytes=args.max_bytes
    )


def _noise_and_power(args: Namespace, source: Channels | Estimate) -> tuple[Any, Any]:
    """The defaults are those of the training, and for a file of channels a power of one."""
    noise, power = args.noise_variance, args.power
    if args.power_dbm:
        power = LinkBudget(power_dbm=args.power_dbm).power
    if args.noise_figure_db and not args.bandwidth:
        raise ValueError("--noise-figure-db needs --bandwidth.")
    if args.bandwidth:
        noise = LinkBudget(**_given(args, ("bandwidth", "noise_figure_db"))).noise_variance
    if power is None and isinstance(source, Estimate):
        power = tuple(map(ops.where_finite, source.training_power))
    return operating_point(source, noise, power)


def _beamform(args: Namespace) -> int:
    _check_output(args, is_beams, input=args.source, sounding=args.sounding)
    with config_context(**_settings(args)), failures_muted():  # The report has them.
        source = _beam_source(args)
        noise, power = _noise_and_power(args, source)
        beams = beamform(
            source,
            noise,
            power,
            args.surface,
            args.bits,
            args.multiuser,
            args.weights,
            args.seed,
        )
        rates = achievable_rate(source, beams, noise)
        if beams.multiuser:
            by_user = achievable_rate(source, beams, noise, per_user=True)
            rates |= {f"{key}_by_user": x for key, x in by_user.items()}
        print(beam_report(source, beams, rates, noise, power))
        save_beams(args.out, beams, rates)
    print(f"Wrote {args.out}")
    return 0 if to_numpy(beams.converged).all() else 1


_COMMANDS = {"estimate": _estimate, "beamform": _beamform, "sweep": _sweep, "reproduce": _reproduce}


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``tucker-ris`` with these arguments, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A path may be outside the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    args = make_parser().parse_args(argv)
    try:
        return _COMMANDS[args.command](args)
    except KeyboardInterrupt:
        resume = " The same command resumes it." * (args.command in ("sweep", "reproduce"))
        print(f"\nInterrupted.{resume}", file=sys.stderr)
        return 130
    except (ValueError, ImportError, OSError, MemoryError, WorkerError) as error:
        message = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        print(f"tucker-ris: error: {' '.join(message.splitlines())}", file=sys.stderr)
        return 2
