"""The ``beamform`` command."""

import itertools
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

from .._files import as_path
from .._results import Line
from .._status import failures_muted
from ..backend import config_context, ops, to_backend
from ..beamforming import (
    Beams,
    OneWayBeams,
    achievable_rate,
    beamform,
    beamform_one_way,
    has_named_states,
)
from ..closed_loop import Estimate, calibrate
from ..io import (
    holds_one_way,
    is_beams,
    is_estimate,
    is_text_name,
    load_channels,
    load_estimate,
    load_sounding,
    load_states,
    save_beams,
    spell,
    variable_names,
)
from ..link import Channels, LinkBudget
from ..one_way import OneWayEstimate, PowerEstimate
from ._common import check_output, finish, given, refuse_options, settings
from ._flags import Command, add_backend, add_files, add_output, number_list

_PAIRS = ("noise_variance", "noise_figure_db", "power", "power_dbm")


def _index_list(text: str) -> list[int]:
    try:
        return [int(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise ArgumentTypeError(f"expected indices such as 0,1, got {text!r}") from None


def _add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=as_path,
        metavar="FILE",
        help="an estimate or channel file; for a one-way estimate, each DOWN UP is one number",
    )
    add_output(parser, "an .npz or .mat file; for a one-way link's setting, also .csv or .tsv")
    add_files(parser, "H=Hbr", "H=MNB")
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
    for flag, words in (
        ("--serve", "raise the weakest of these receivers of a one-way estimate, counted from 0"),
        ("--avoid", "keep these receivers dark; alone, it asks for a null"),
    ):
        parser.add_argument(flag, type=_index_list, action="extend", metavar="I,I,...", help=words)
    parser.add_argument("--multiuser", action="store_true", help="each row of G is a user")
    parser.add_argument(
        "--weights", type=number_list, metavar="W,W,...", help="of the users' rates"
    )
    parser.add_argument(
        "--sounding",
        type=as_path,
        metavar="FILE",
        help="calibrate the estimate with this file's received, pilots and ris",
    )
    add_backend(parser)


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _indices_joined(given_words: list[str]) -> list[str]:
    """Read ``--serve 0 1`` as ``--serve 0,1``."""
    words: list[str] = []
    for word in given_words:
        if word.isdecimal() and len(words) > 1 and words[-2] in ("--serve", "--avoid"):
            words[-1] += f",{word}"
        else:
            words.append(word)
    return words


def _pairs_last(given_words: list[str]) -> list[str]:
    """Move each pair's flag and its one or two numbers to the end, so a file's name may follow."""
    words, pairs = _indices_joined(given_words), []
    for flag in (f"--{name.replace('_', '-')}" for name in _PAIRS if "--" not in words):
        while flag in words:
            at = words.index(flag)
            count = 1 + len(list(itertools.takewhile(_is_number, words[at + 1 : at + 3])))
            pairs += words[at : at + count]
            del words[at : at + count]
    return words + pairs


def _source(args: Namespace) -> Channels | Estimate | OneWayEstimate | PowerEstimate:
    if holds_one_way(args.source, dict(args.var), args.max_bytes):
        raise ValueError(
            f"{args.source} holds a measurement. Estimate it first, and give that result to "
            f"beamform: tucker-ris estimate {args.source} --out fit.npz"
        )
    if is_estimate(args.source, args.max_bytes):
        result = load_estimate(args.source, max_bytes=args.max_bytes)
        if args.sounding is not None and isinstance(result, Estimate):
            result = calibrate(result, load_sounding(args.sounding, args.max_bytes))
        return result
    names = {x.rpartition(".")[2] for x in variable_names(args.source, args.max_bytes)}
    renamed = set(dict(args.var))
    if "received" in renamed or ("received" in names and "H_d" not in names and not renamed):
        one_way = " --one-way" * ("patterns" in names | renamed)
        raise ValueError(
            f"{args.source} holds a capture. Estimate it first, and give that result to beamform: "
            f"tucker-ris estimate {args.source}{one_way} --out estimate.npz"
        )
    if args.sounding is not None:
        raise ValueError(f"--sounding calibrates an estimate, but {args.source} holds channels.")
    return load_channels(
        args.source, names=dict(args.var), axes=dict(args.axes), max_bytes=args.max_bytes
    )


def _noise_and_power(args: Namespace, count: int) -> tuple[Any, Any]:
    """Return each as a pair, or None. A one-way link's single number stands for both."""
    pairs = given(args, _PAIRS)
    for name, values in pairs.items():
        if len(values) != count:
            needed = "one number for a one-way link" if count == 1 else "two numbers, DOWN and UP"
            raise ValueError(f"--{name.replace('_', '-')} takes {needed}.")
        pairs[name] = values[0], values[-1]
    noise, power = pairs.get("noise_variance"), pairs.get("power")
    if args.power_dbm:
        power = LinkBudget(power_dbm=pairs["power_dbm"]).power
    if args.noise_figure_db and not args.bandwidth:
        raise ValueError("--noise-figure-db needs --bandwidth.")
    if args.bandwidth:
        figures = {"noise_figure_db": pairs["noise_figure_db"]} if args.noise_figure_db else {}
        noise = LinkBudget(bandwidth=args.bandwidth, **figures).noise_variance
    return noise, power


def _pilot_power(args: Namespace, fit: OneWayEstimate | PowerEstimate) -> Any:
    """Return the power of the training, or None if the measurement states none."""
    if isinstance(fit, PowerEstimate) or bool((fit.pilot_power == 1).all()):
        return None
    shares_setting = (args.serve or args.avoid) and fit.batch_shape
    return fit.pilot_power[..., 0] if shares_setting else fit.pilot_power


def _one_way(args: Namespace, fit: OneWayEstimate | PowerEstimate, states: Any) -> OneWayBeams:
    unused = {"surface": "separate", "multiuser": False, "weights": None, "sounding": None}
    refuse_options(args, "a one-way link", **unused)
    if (args.bits or 1) > 1 and has_named_states(fit):
        raise ValueError(
            f"--bits {args.bits} asks for states that were not measured, and patterns that only "
            "name two states do not say what others reflect. Measure with those bits, or give "
            "estimate --states a file with the two measured states' responses."
        )
    noise, power = _noise_and_power(args, 1)
    power = _pilot_power(args, fit) if power is None else power[0]
    options = states, args.bits, args.seed, args.serve, args.avoid
    beams = beamform_one_way(fit, noise and noise[0], power, *options)
    save_beams(args.out, beams)
    return beams


def _setting(args: Namespace, beams: OneWayBeams) -> list[Line]:
    """Show a few links' settings as their log would spell them, unless they are complex numbers."""
    lines = []
    if not beams.batch_shape or beams.lists_links:
        rows, spelling = spell(beams.ris.reshape(-1, beams.ris.shape[-1]), beams.spelling)
        if spelling.values is not None or not ops.is_complex(beams.ris):
            for at, cells in enumerate(rows):
                lines.append((f"Setting {at}" if beams.batch_shape else "Setting", " ".join(cells)))
    if is_text_name(args.out) and beams.precoder.shape[-1] > 1:
        lines.append(
            ("Note", "a table holds only the setting; .npz and .mat hold the precoder too")
        )
    return lines


def _closed_loop(args: Namespace, source: Channels | Estimate, states: Any) -> Beams:
    if is_text_name(args.out):
        raise ValueError(
            f"--out {args.out} must end in .npz or .mat: a table cannot hold a closed loop's two "
            "settings and its precoders."
        )
    refuse_options(args, "a closed loop", serve=None, avoid=None)
    noise, power = _noise_and_power(args, 2)
    if power is None and isinstance(source, Estimate):
        power = tuple(map(ops.where_finite, source.training_power))
    options = args.surface, args.bits, args.multiuser, args.weights, args.seed, states
    beams = beamform(source, noise, power, *options)
    rates = achievable_rate(source, beams, noise)
    if beams.multiuser:
        by_user = achievable_rate(source, beams, noise, per_user=True)
        rates |= {f"{key}_by_user": x for key, x in by_user.items()}
    save_beams(args.out, beams, rates)
    return beams


def _run(args: Namespace) -> int:
    inputs = {"input": args.source, "sounding": args.sounding, "states": args.states}
    check_output(args, is_beams, takes_text=True, **inputs)
    with config_context(**settings(args)), failures_muted():  # The summary has them.
        source = _source(args)
        states = args.states and to_backend(load_states(args.states, args.max_bytes))
        if isinstance(source, Channels | Estimate):
            return finish(args, _closed_loop(args, source, states))
        beams = _one_way(args, source, states)
        return finish(args, beams, _setting(args, beams))


BEAMFORM = Command(
    "beamform", "choose the surface's phases and the precoders", _add_flags, _run, _pairs_last
)
