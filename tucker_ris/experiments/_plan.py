"""A study's arguments, checked and laid out as a grid before any work starts."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import check_choice, check_count, check_flag, check_keys, check_number
from ..backend import check_machine_memory, check_memory, get_config, to_backend, to_numpy
from ..closed_loop import ALIGNMENTS, DIRECT_QUANTITIES, QUANTITIES, check_bound
from ..likelihood import Terms
from ..link import (
    PROTOCOL_LAYOUTS,
    Hardware,
    LinkBudget,
    MovingChannels,
    Protocol,
    admit_channels,
    design_protocol,
    start_of,
)
from ._estimators import TRAINING_KEYS, Estimator, bound_of
from ._levels import admit_budget, admit_levels, level_axis
from ._rates import Rates, admit_rates
from ._scores import (
    BOUND,
    REFERENCES,
    Scores,
    empty_scores,
    with_protocol,
)
from ._sources import ArraySource, ChannelSpec, Source, admit_axis, admit_source, digest, grid_of
from ._timing import Timing, admit_timing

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
    # For each column whose estimator brings its own protocol, what takes this one's place.
    own: dict[str, "Scenario"] = field(default_factory=dict)

    @property
    def run_bytes(self) -> int:
        return sum(run_bytes(x.columns) for x in (self, *self.own.values()))


class Bound(NamedTuple):
    kind: str  # BOUND or ONE_WAY_BOUND
    protocol: dict[str, Any]  # As an estimator's.


@dataclass(frozen=True)
class Recipe:
    """What happens to every run."""

    estimators: dict[str, Estimator]  # Under their columns.
    seed: int
    bounds: dict[str, Bound]  # Those that are computed, under their columns.
    alignments: tuple[str, ...]
    uplink_offset_db: float
    has_direct: bool
    hardware: Hardware
    rates: Rates | None
    budget: LinkBudget | None
    timing: Timing | None

    @property
    def columns(self) -> list[str]:
        references = [*self.bounds, *(REFERENCES if self.rates else ())]
        return [*self.estimators, *references]

    @property
    def quantities(self) -> tuple[str, ...]:
        return QUANTITIES + DIRECT_QUANTITIES * self.has_direct

    def empty_scores(self, shape: tuple[int, ...]) -> Scores:
        return empty_scores(shape, len(self.alignments), len(self.quantities))


def point_keys(configuration: Mapping[str, Any]) -> list[str]:
    """Name each point of a study's grid, in a way that does not depend on the other points."""
    grid = itertools.product(configuration["protocols"], configuration[level_axis(configuration)])
    signals = configuration.get("protocol_sha256")
    return [json.dumps([columns, signals, level], sort_keys=True) for columns, level in grid]


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    source: Source
    points: dict[str, tuple[Scenario, float]]  # Each with its SNR or power, under its key.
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


def _protocols(protocol: Protocols, source: Source) -> Iterable[Protocol | dict[str, Any]]:
    """Return the user's own protocol, or the settings of each one on the grid."""
    if isinstance(protocol, Protocol):
        return [protocol]
    if isinstance(protocol, list | tuple):
        if not protocol or not all(isinstance(x, Mapping) for x in protocol):
            raise ValueError("A list of protocols must hold one or more dicts of settings.")
        return itertools.chain.from_iterable(_protocols(x, source) for x in protocol)
    settings = check_keys(
        "protocol", {} if protocol is None else protocol, dict.fromkeys((*SIZES, *TRAINING_KEYS))
    )
    return grid_of({**(source.sizes if isinstance(source, ArraySource) else {}), **settings})


def _admit_protocol(
    given: Protocol | dict[str, Any],
    own: dict[str, Any],
    setting: dict[str, Any],
    recipe: Recipe,
    source: Source,
) -> Scenario:
    """Check the study's protocol under ``own`` overrides, for all who use it so."""
    if not isinstance(given, Protocol):
        protocol, patterns = _designed(given | own)
    elif own:
        raise ValueError("For an estimator to override the protocol, give the study's as a dict.")
    else:
        protocol, patterns = to_backend(given), "custom"
    columns = {name: getattr(protocol, name) for name in SIZES} | {"patterns": patterns}
    # A pair is named as text, so that it can label a curve and fill a cell.
    columns |= {k: x if np.ndim(x) == 0 else ", ".join(map(str, x)) for k, x in setting.items()}
    check_machine_memory(f"One run with {protocol}", run_bytes(columns))
    sample = source.for_runs(range(1)).draw(protocol, [np.random.SeedSequence(0)])
    downlink, _ = admit_channels(start_of(sample), protocol)
    if recipe.rates:
        recipe.rates.weights_for(downlink)
    try:
        if Bound(BOUND, own) in recipe.bounds.values():
            terms = Terms(source.has_direct, recipe.hardware.has_block_phase)
            check_bound(protocol, terms)
        for estimator in (x for x in recipe.estimators.values() if x.protocol == own):
            estimator.check(protocol, source)
            if recipe.timing:
                first = recipe.timing.of_blocks(protocol, estimator.is_fdd)[0]
                if isinstance(sample, MovingChannels):  # A sampled walk may be too short.
                    sample.at_time(first)
                    sample.at_time(recipe.timing.end)
    except ValueError as error:
        raise type(error)(f"{protocol} with {patterns} patterns: {error}") from None
    signals = tuple(to_numpy(getattr(protocol, name)) for name in PROTOCOL_LAYOUTS)
    return Scenario(columns, signals, digest(signals), setting)


def _admit_scenario(
    given: Protocol | dict[str, Any], setting: dict[str, Any], recipe: Recipe, source: Source
) -> Scenario:
    source, admitted, own = source.at(setting), {}, {}
    users: dict[str, Estimator | Bound] = {**recipe.estimators, **recipe.bounds}
    for column, user in users.items():
        if user.protocol:
            if (name := with_protocol("", user.protocol)) not in admitted:
                admitted[name] = _admit_protocol(given, user.protocol, setting, recipe, source)
            own[column] = admitted[name]
    return replace(_admit_protocol(given, {}, setting, recipe, source), own=own)


def _bounds(estimators: Iterable[Estimator]) -> dict[str, Bound]:
    # The bound with H unknown is not shown beside a known H, but says what knowing it gains.
    # An estimator's own protocol may be too short for it.
    kinds = [
        (bound_of(x.describe() | ({} if x.protocol else {"known_H": False})), x) for x in estimators
    ]
    found = {with_protocol(kind, x.protocol): Bound(kind, x.protocol) for kind, x in kinds if kind}
    return dict(sorted(found.items()))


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
    *,
    budget: LinkBudget | Mapping[str, Any] | None = None,
    power_dbm: float | Sequence[float] | None = None,
    times: Any = None,
    slot_seconds: float | None = None,
) -> Plan:
    source, (rate_settings, coherence_slots) = admit_source(channels), admit_rates(rates)
    if budget is not None and isinstance(rates, Mapping) and "snr_db" in rates:
        raise ValueError("A budget sets the SNR while data flow too, so leave snr_db out of rates.")
    bound = check_flag("bound", bound)
    recipe = Recipe(
        estimators,
        check_count("seed", seed, 0),
        _bounds(estimators.values()) if bound else {},
        tuple(check_choice("alignment", x, ALIGNMENTS) for x in admit_axis("alignment", alignment)),
        check_number("uplink_offset_db", uplink_offset_db, -150),
        source.has_direct,
        _admit_hardware(hardware),
        rate_settings,
        admit_budget(budget),
        admit_timing(times, slot_seconds, source),
    )
    levels = admit_levels(snr_db, recipe.uplink_offset_db, recipe.budget, power_dbm)
    if n_runs is None:
        n_runs = source.count if isinstance(source, ArraySource) else 100
    n_runs = check_count("n_runs", n_runs)
    designs = [
        _admit_scenario(each, setting, recipe, source)
        for each in _protocols(protocol, source)
        for setting in source.settings()
    ]
    admit_axis("protocol", [design.columns for design in designs])
    # Designed signals may differ in their last bit between machines, so their names stand for them.
    custom = {"protocol_sha256": designs[0].key} if isinstance(protocol, Protocol) else {}
    configuration = {
        "estimators": [estimator.describe() for estimator in estimators.values()],
        "power_dbm" if recipe.budget else "snr_db": ["inf" if x == math.inf else x for x in levels],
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
    if recipe.budget:
        configuration["budget"] = asdict(recipe.budget)
    if recipe.timing:
        configuration |= recipe.timing.describe()
    if any(design.own for design in designs):
        configuration["own_protocols"] = [
            [design.own.get(column, design).columns for column in estimators] for design in designs
        ]
    plain = json.loads(json.dumps(configuration, default=lambda x: x.tolist()))
    points = dict(zip(point_keys(plain), itertools.product(designs, levels), strict=True))
    check_memory(
        f"The results of {n_runs} runs at {len(points)} points",
        n_runs * len(points) * len(recipe.columns) * len(recipe.alignments) * _BYTES_FOR_A_SCORE,
        "Use fewer n_runs",
    )
    return Plan(recipe, source, points, n_runs, plain)
