"""The commands, and how they end."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl

from .._files import check_writable
from ..backend import CONFIG_KEYS, Array, config_context, from_host, read_config, to_numpy
from ..beamforming import achievable_rate, beamform
from ..decomposition import ConvergenceWarning
from ..estimation import Estimate, calibrate, estimate, expected_nmse
from ..experiments import Study, WorkerError, can_plot, reproduce, sweep
from ..io import (
    check_suffix,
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
from ..link import Capture, Channels
from ._arguments import TERM_CHOICES, make_parser
from ._report import NOISELESS_DB, beam_report, diagnosis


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


def _check_output(out: Path, **inputs: Path | None) -> None:
    """Refuse, before any work, a file that cannot be written or that is an input."""
    target = out.resolve()
    if target.is_dir():
        raise ValueError(f"--out {out} is a folder. Choose another file.")
    for name, path in inputs.items():
        if path is not None and target.exists() and target.samefile(path):
            raise ValueError(f"--out {out} is the {name} itself. Choose another file.")
    check_suffix(out)
    check_writable(out)


def _valid_blocks(capture: Capture, lost: Sequence[float] | None) -> Array | None:
    if lost is None:
        return capture.valid_blocks
    blocks = np.arange(capture.protocol.n_blocks)
    if not np.isin(lost, blocks).all():
        raise ValueError(f"--lost-blocks must be whole numbers from 0 to {blocks[-1]}.")
    kept = from_host(~np.isin(blocks, lost))
    return kept if capture.valid_blocks is None else capture.valid_blocks & kept


def _estimate(args: Namespace) -> int:
    _check_output(args.out, capture=args.capture, known_H=args.known_H)
    with config_context(**_settings(args)), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The diagnosis says it.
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
        print(diagnosis(result, capture.protocol, expected))
        save_estimate(args.out, result, expected)
    print(f"Wrote {args.out}")
    return 0 if bool(result.converged.all()) else 1


def _beam_source(args: Namespace) -> tuple[Channels | Estimate, Any]:
    """Return what to design on, and the noise variances."""
    if is_estimate(args.source, args.max_bytes):
        result = load_estimate(args.source, max_bytes=args.max_bytes)
        if args.sounding is not None:
            result = calibrate(result, load_sounding(args.sounding, args.max_bytes))
        return result, args.noise_variance or _estimated_noise(result)
    if args.sounding is not None:
        raise ValueError(f"--sounding calibrates an estimate, but {args.source} holds channels.")
    channels = load_channels(
        args.source, names=dict(args.var), axes=dict(args.axes), max_bytes=args.max_bytes
    )
    if args.noise_variance is None:
        raise ValueError("A channel file has no noise level. Give --noise-variance DOWN UP.")
    return channels, args.noise_variance


def _estimated_noise(result: Estimate) -> tuple[Array, ...]:
    converged = to_numpy(result.converged)
    if not all((to_numpy(x)[converged] < NOISELESS_DB).all() for x in result.snr_db):
        raise ValueError("The estimate shows no noise at one end. Give --noise-variance DOWN UP.")
    # A problem that failed may have no level at all, and is flagged anyway.
    return tuple(tl.where(result.converged | (x > 0), x, 1.0) for x in result.noise_variance)


def _beamform(args: Namespace) -> int:
    _check_output(args.out, input=args.source, sounding=args.sounding)
    with config_context(**_settings(args)), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The report says it.
        source, noise = _beam_source(args)
        beams = beamform(
            source,
            noise,
            args.power,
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
        print(beam_report(source, beams, rates))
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
