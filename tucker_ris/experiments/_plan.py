"""A study's arguments, checked and laid out as a grid before any work starts."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import check_choice, check_count, check_flag, check_keys, check_number
from ..backend import check_machine_memory, check_memory, get_config, to_backend, to_numpy
from ..closed_loop import ALIGNMENTS, DIRECT_QUANTITIES, QUANTITIES, check_bound
from ..likelihood import Terms
from ..link import PROTOCOL_LAYOUTS, Hardware, Protocol, admit_channels, design_protocol
from ._estimators import Estimator, bound_of
from ._rates import Rates, admit_rates
from ._scores import BOUND, ESTIMATOR, ONE_WAY_BOUND, REFERENCES, Scores, empty_scores
from ._sources import ArraySource, ChannelSpec, Source, admit_axis, admit_source, digest

SIZES = ("n_bs", "n_ut", "n_ris", "n_slots", "n_blocks", "n_codes")
Protocols: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]] | Protocol | None
_BYTES_FOR_A_SCORE = 130  # Eight numbers and a flag, in its chunk and in the result.
_BYTES_FOR_A_SAMPLE = 128  # The copies of the received signal that a run holds at once.


def run_bytes(sizes: Mapping[str, Any]) -> int:
    samples: int = math.prod(sizes[key] for key in ("n_bs", "n_slots", "n_blocks", "n_codes"))
    return _BYTES_FOR_A_SAMPLE * samples


@dataclass(frozen=True)
class Scenario:
    """One protocol of the grid, on the host, with one setting of the channel model."""

    columns: dict[str, Any]  # How the table names it.
    signals: tuple[NDArray[Any], ...]
    key: str
    setting: dict[str, Any]  # Of the channel model's options that vary.


@dataclass(frozen=True)
class Recipe:
    """What happens to every run."""

    estimators: dict[str, Estimator]
    seed: int
    bounds: tuple[str, ...]  # The columns of those that are computed.
    alignments: tuple[str, ...]
    uplink_offset_db: float
    has_direct: bool
    hardware: Hardware
    rates: Rates | None

    @property
    def columns(self) -> list[str]:
        references = [*self.bounds, *(REFERENCES if self.rates else ())]
        return [ESTIMATOR + label for label in self.estimators] + references

    @property
    def quantities(self) -> tuple[str, ...]:
        return QUANTITIES + DIRECT_QUANTITIES * self.has_direct

    def empty_scores(self, shape: tuple[int, ...]) -> Scores:
        return empty_scores(shape, len(self.alignments), len(self.quantities))


def point_keys(configuration: Mapping[str, Any]) -> list[str]:
    """Name each point of a study's grid, in a way that does not depend on the other points."""
    grid = itertools.product(configuration["protocols"], configuration["snr_db"])
    signals = configuration.get("protocol_sha256")
    return [json.dumps([columns, signals, snr_db], sort_keys=True) for columns, snr_db in grid]


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    source: Source
    points: dict[str, tuple[Scenario, float]]  # Each with its SNR, under its key.
    n_runs: int
    configuration: dict[str, Any]  # All that decides the result, as plain JSON data.


def _designed(settings: dict[str, Any]) -> tuple[Protocol, str]:
    name = settings.get("patterns", "auto")
    if not isinstance(name, str):
        raise ValueError(
            f"patterns must be names, such as 'auto' or 'dft+hadamard', got {name!r}. For your "
            "own arrays, pass a Protocol."
        )
    protocol = design_protocol(**{**settings, "patterns": name.split("+") if "+" in name else name})
    name += f" ({settings['bits']}-bit)" if "bits" in settings else ""
    return protocol, name + " (direct)" * settings.get("direct", False)


def _protocols(protocol: Protocols, source: Source) -> Iterable[tuple[Protocol, str]]:
    if isinstance(protocol, Protocol):
        return [(to_backend(protocol), "custom")]
    if isinstance(protocol, list | tuple):
        if not protocol or not all(isinstance(x, Mapping) for x in protocol):
            raise ValueError("A list of protocols must hold one or more dicts of settings.")
        return itertools.chain.from_iterable(_protocols(x, source) for x in protocol)
    settings = check_keys(
        "protocol", {} if protocol is None else protocol, (*SIZES, "patterns", "bits", "direct")
    )
    settings = {**(source.sizes if isinstance(source, ArraySource) else {}), **settings}
    grid = itertools.product(*(admit_axis(key, value) for key, value in settings.items()))
    return (_designed(dict(zip(settings, values, strict=True))) for values in grid)


def _admit_design(
    protocol: Protocol, patterns: str, setting: dict[str, Any], recipe: Recipe, source: Source
) -> Scenario:
    source = source.at(setting)
    columns = {name: getattr(protocol, name) for name in SIZES} | {"patterns": patterns}
    # A pair is named as text, so that it can label a curve and fill a cell.
    columns |= {k: x if np.ndim(x) == 0 else ", ".join(map(str, x)) for k, x in setting.items()}
    check_machine_memory(f"One run with {protocol}", run_bytes(columns))
    sample = source.for_runs(range(1)).draw(protocol, [np.random.SeedSequence(0)])
    downlink, _ = admit_channels(sample, protocol)
    if recipe.rates:
        recipe.rates.weights_for(downlink)
    try:
        if BOUND in recipe.bounds:
            terms = Terms(source.has_direct, recipe.hardware.has_block_phase)
            check_bound(protocol, terms)
        for estimator in recipe.estimators.values():
            estimator.check(protocol, source)
    except ValueError as error:
        raise type(error)(f"{protocol} with {patterns} patterns: {error}") from None
    signals = tuple(to_numpy(getattr(protocol, name)) for name in PROTOCOL_LAYOUTS)
    return Scenario(columns, signals, digest(signals), setting)


def _admit_hardware(hardware: Hardware | Mapping[str, float] | None) -> Hardware:
    if hardware is None or isinstance(hardware, Hardware):
        return hardware or Hardware()
    return Hardware(**check_keys("hardware", hardware, asdict(Hardware())))


def make_plan(
    estimators: dict[str, Estimator],
    snr_db: float | Sequence[float],
    protocol: Protocols,
    channels: ChannelSpec,
    n_runs: int | None,
    seed: int,
    bound: bool,
    alignment: str | Sequence[str],
    uplink_offset_db: float,
    hardware: Hardware | Mapping[str, float] | None = None,
    rates: Mapping[str, Any] | bool = False,
) -> Plan:
    source, (rate_settings, coherence_slots) = admit_source(channels), admit_rates(rates)
    described = {label: estimator.describe() for label, estimator in estimators.items()}
    # The bound with H unknown is not shown beside a known H, but says what knowing it gains.
    wanted = {bound_of(x | {"known_H": False}) for x in described.values()}
    bound = check_flag("bound", bound)
    recipe = Recipe(
        estimators,
        check_count("seed", seed, 0),
        tuple(column for column in (BOUND, ONE_WAY_BOUND) if bound and column in wanted),
        tuple(check_choice("alignment", x, ALIGNMENTS) for x in admit_axis("alignment", alignment)),
        check_number("uplink_offset_db", uplink_offset_db, -150),
        source.has_direct,
        _admit_hardware(hardware),
        rate_settings,
    )
    snrs = [
        x if x == math.inf else check_number("snr_db", x, -150)
        for x in admit_axis("snr_db", snr_db)
    ]
    if n_runs is None:
        n_runs = source.count if isinstance(source, ArraySource) else 100
    n_runs = check_count("n_runs", n_runs)
    designs = [
        _admit_design(each, name, setting, recipe, source)
        for each, name in _protocols(protocol, source)
        for setting in source.settings()
    ]
    admit_axis("protocol", [design.columns for design in designs])
    # Designed signals may differ in their last bit between machines, so their names stand for them.
    custom = {"protocol_sha256": designs[0].key} if isinstance(protocol, Protocol) else {}
    configuration = {
        "estimators": [{"label": label, **x} for label, x in described.items()],
        "snr_db": ["inf" if x == math.inf else x for x in snrs],
        "uplink_offset_db": recipe.uplink_offset_db,
        "protocols": [design.columns for design in designs],
        **custom,
        "channels": source.describe(),
        "n_runs": n_runs,
        "seed": recipe.seed,
        "bound": bound,
        "alignment": recipe.alignments,
        "precision": get_config().precision,
    }
    # Only what is used is recorded, so that a study from before these options still resumes.
    if recipe.hardware != Hardware():
        # Stored studies that have no jitter do not name it, and must still resume.
        stated = asdict(recipe.hardware).items()
        configuration["hardware"] = {name: x for name, x in stated if x or "jitter" not in name}
    if rate_settings:
        configuration |= {"rates": asdict(rate_settings), "coherence_slots": coherence_slots}
    plain = json.loads(json.dumps(configuration, default=lambda x: x.tolist()))
    points = dict(zip(point_keys(plain), itertools.product(designs, snrs), strict=True))
    check_memory(
        f"The results of {n_runs} runs at {len(points)} points",
        n_runs * len(points) * len(recipe.columns) * len(recipe.alignments) * _BYTES_FOR_A_SCORE,
        "Use fewer n_runs",
    )
    return Plan(recipe, source, points, n_runs, plain)
