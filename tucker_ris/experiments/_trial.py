"""One task of a study: draw some runs of one grid point, estimate, and score."""

import time
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from .._checks import IdentifiabilityError
from .._status import failures_muted
from .._version import __version__
from ..backend import (
    Array,
    Config,
    Streams,
    config_context,
    from_host,
    limit_threads,
    ops,
    to_numpy,
)
from ..closed_loop import Estimate, bounds, estimate
from ..fdd import FddEstimate, estimate_fdd, fdd_filters, fdd_with_feedback
from ..link import (
    DIRECTIONS,
    Capture,
    Channels,
    FddCapture,
    MovingChannels,
    Protocol,
    Sounding,
    admit_snr,
    channels_from,
    links_of,
    one_way_channel,
    rms,
    simulate,
    simulate_fdd,
    simulate_sounding,
    uplink_pilots,
)
from ..one_way import OneWayEstimate, cramer_rao_bound_one_way
from ..tenalg import tree_map
from ._estimators import Estimator, Function, wanted_arguments
from ._levels import at_power, closed_loop_noise, fdd_noise, noise_for_unit_power
from ._metrics import nmse
from ._plan import Recipe, Scenario
from ._rates import Rates, RateScorer
from ._scores import BOUND, ONE_WAY_BOUND, REFERENCES, Chunk, Scores
from ._sources import Source

Result: TypeAlias = Channels | Estimate | FddEstimate

# The streams of a run. Their numbers are part of what a seed means, and never change.
_CHANNELS, _NOISE, _FDD_NOISE, _FEEDBACK, _SOUNDING, _SURFACE = range(6)
_DROWNED = 1e-3  # Of the noise. A capture does not show the power of a weaker signal.


@dataclass(frozen=True)
class Task:
    point: str
    runs: range
    columns: tuple[str, ...]
    design: Scenario
    level: float  # The SNR in dB, or with a budget the base station's power in dBm.
    source: Source
    recipe: Recipe
    config: Config
    package_version: str = __version__


_RECENT_PROTOCOLS: dict[tuple[str, Config], Protocol] = {}


def _protocol(task: Task, design: Scenario) -> Protocol:
    """Keep a point's protocols between a worker's tasks, and the work that depends on them."""
    key = design.key, task.config
    if (protocol := _RECENT_PROTOCOLS.get(key)) is None:
        needed = {(x.key, task.config) for x in (task.design, *task.design.own.values())}
        for stale in _RECENT_PROTOCOLS.keys() - needed:
            _RECENT_PROTOCOLS.pop(stale, None)
        _RECENT_PROTOCOLS[key] = protocol = Protocol(*map(from_host, design.signals))
    return protocol


class Draws:
    """The channels and noise of some runs. They depend on the seed and the run's number only.

    ``channels`` are the truth that is scored: those of the last block, if they move.
    """

    def __init__(self, task: Task, design: Scenario | None = None) -> None:
        self.task, self.design, recipe = task, design or task.design, task.recipe
        self.protocol = _protocol(task, self.design)
        self.budget = None if recipe.budget is None else at_power(recipe.budget, task.level)
        self.snr_db = task.level, task.level + recipe.uplink_offset_db
        self._drawn = drawn = task.source.draw(self.protocol, self.seeds(_CHANNELS))
        end = 0.0 if recipe.timing is None else recipe.timing.end
        self.channels = drawn.at_time(end) if isinstance(drawn, MovingChannels) else drawn

    def seeds(self, stream: int) -> list[np.random.SeedSequence]:
        seed = self.task.recipe.seed
        return [np.random.SeedSequence(seed, spawn_key=(stream, run)) for run in self.task.runs]

    def _conditions(self, is_fdd: bool) -> dict[str, Any]:
        """Return the arguments that both simulators take."""
        recipe, protocol = self.task.recipe, self.protocol
        given: dict[str, Any] = {"hardware": recipe.hardware}
        given["random_state"] = Streams(self.seeds(_FDD_NOISE if is_fdd else _NOISE))
        if recipe.timing:
            given["times"] = recipe.timing.of_blocks(protocol, is_fdd).tolist()
        if self.budget is None:
            return given | {"snr_db": self.snr_db}
        if is_fdd:
            return given | {"noise_variance": fdd_noise(self.budget, protocol)}
        return given | {"noise_variance": closed_loop_noise(self.budget, protocol, self.channels)}

    @cached_property
    def capture(self) -> Capture:
        return simulate(self._drawn, self.protocol, **self._conditions(is_fdd=False))

    @cached_property
    def fdd(self) -> FddCapture:
        return simulate_fdd(self._drawn, self.protocol, **self._conditions(is_fdd=True))

    @cached_property
    def rates(self) -> RateScorer:
        recipe = self.task.recipe
        noise = None if self.budget is None else noise_for_unit_power(self.budget)
        return RateScorer(recipe.rates or Rates(), self.channels, recipe.seed, noise)

    def feedback_ratios(self) -> tuple[Array | float, Array | float]:
        """Return the amplitude of the feedback's noise over its signal's, for each direction."""
        if self.budget is None:
            return admit_snr("snr_db", self.snr_db)
        # Whatever is fed back takes the uplink, at the SNR that its pilots have.
        variance = ops.to_double(self.fdd.noise_variance[1])
        power = rms(self.fdd.uplink) ** 2 - variance
        ratio = (variance / ops.at_least(power, _DROWNED * variance)) ** 0.5
        return ratio, ratio

    def sounding(self) -> Sounding:
        """Sound the uplink at the training's SNR, or with the terminal's power."""
        streams = Streams(self.seeds(_SOUNDING))
        if self.budget is None:
            return simulate_sounding(self.channels, None, self.snr_db[1], streams)
        noise = noise_for_unit_power(self.budget)[1]
        return simulate_sounding(self.channels, random_state=streams, noise_variance=noise)


def _shape(estimator: Estimator, draws: Draws) -> dict[str, Any]:
    """Return the argument that tells an estimator the surface's shape, if it is to know that."""
    shape = estimator.shape_for(draws.protocol.n_ris, draws.task.source)
    return {} if shape is None else {"surface_shape": shape}


def _fdd(method: str, draws: Draws, surface_shape: tuple[int, int] | None = None) -> FddEstimate:
    direct = draws.task.recipe.has_direct
    if method == "reciprocal":  # The uplink's estimate stands for the downlink too.
        up = estimate_fdd(draws.fdd, draws.protocol, direct=direct)
        link = links_of(up.channels)[1]
        return FddEstimate(
            up.cascade_u,
            up.cascade_u,
            channels_from(link, link, draws.channels.frequencies),
            up.D_u,
            up.D_u,
        )
    name = method.removeprefix("fdd_").removesuffix("_awgn")
    feedback = draws.feedback_ratios() if method.endswith("_awgn") else (0.0, 0.0)
    streams = Streams(draws.seeds(_FEEDBACK))
    return fdd_with_feedback(
        draws.fdd, draws.protocol, name, feedback, streams, direct, surface_shape
    )


def _at_the_base_station(estimator: Estimator, result: FddEstimate, draws: Draws) -> FddEstimate:
    """Return what the beams are designed from.

    The paper feeds both estimates back, and so both errors hold the feedback's noise. But the base
    station designs the beams, and it has made the uplink's estimate itself.
    """
    if not isinstance(estimator.method, str) or not estimator.method.endswith("_awgn"):
        return result
    own = _fdd(estimator.method.removesuffix("_awgn"), draws)
    return FddEstimate(result.cascade_d, own.cascade_u, None, result.D_d, own.D_u)


def _users_one_way(label: str, estimator: Estimator, function: Function, draws: Draws) -> Result:
    """Call a user's function on each direction of the FDD capture."""
    X, _, S_d, S_u = map(from_host, draws.design.signals)
    received, pilots = (draws.fdd.downlink, draws.fdd.uplink), (X, uplink_pilots(draws.protocol, X))
    cascades, paths, flags = [], [], []
    for end, S in enumerate((S_d, S_u)):
        noise = {"noise_variance": 1 * draws.fdd.noise_variance[end]}
        given = wanted_arguments(function, frequencies=draws.fdd.frequencies, times=draws.fdd.times)
        given |= _shape(estimator, draws)
        fit = function(
            1 * received[end], S, pilots[end], **given, **noise if estimator.known_noise else {}
        )
        if isinstance(fit, OneWayEstimate):
            flags.append(fit.converged.reshape(len(received[end]), -1))
            fit = fit.cascade, fit.direct
        cascade, D = fit if isinstance(fit, tuple) and len(fit) == 2 else (fit, None)
        shape = (*received[end].shape[:-2], len(pilots[end]), S.shape[1])
        if tuple(getattr(cascade, "shape", ())) != shape:
            raise ValueError(
                f"The one-way estimator {label!r} must return a OneWayEstimate, a cascade of shape "
                f"{shape}, or that and a direct path; got {cascade!r:.80}."
            )
        if not end:  # The terminal received.
            cascade, D = cascade.swapaxes(-3, -2), None if D is None else D.swapaxes(-2, -1)
        cascades.append(cascade.reshape(*shape[:-3], -1, shape[-1]))
        paths.append(D)
    converged = (~tl.concatenate(flags, axis=1)).sum(1) == 0 if flags else None
    return FddEstimate(cascades[0], cascades[1], None, paths[0], paths[1], converged)


def _users_result(label: str, estimator: Estimator, function: Function, draws: Draws) -> Result:
    # Copies, so that a function which changes its arguments harms no other estimator.
    protocol = Protocol(*map(from_host, draws.design.signals))
    noise = tree_map(tl.copy, draws.capture.noise_variance)
    given = {"noise_variance": noise} if estimator.known_noise else {}
    given |= wanted_arguments(
        function, frequencies=draws.capture.frequencies, times=draws.capture.times
    )
    given |= _shape(estimator, draws)
    result = function(1 * draws.capture.received, protocol, **given)
    if isinstance(result, tuple) and len(result) == 2:
        result = FddEstimate(*result, None)
    found, batch = (
        result.channels if isinstance(result, Estimate) else result,
        draws.channels.batch_shape,
    )
    if isinstance(result, FddEstimate):
        fits = all(
            tuple(getattr(x, "shape", ())[:-2]) == batch
            for x in (result.cascade_d, result.cascade_u)
        )
    else:
        fits = isinstance(found, Channels) and found.batch_shape == batch
    if not fits:
        raise ValueError(
            f"The estimator {label!r} must return a Channels, an Estimate or a pair of cascades, "
            f"with the data's batch shape {batch}; got {found!r:.80}."
        )
    return cast(Result, result)


def _on_each(draws: Draws, variances: Any) -> Any:
    """Give each run's variances an axis for its subcarriers, if it has any."""
    return (
        variances
        if draws.channels.frequencies is None
        else tree_map(lambda x: x[:, None], variances)
    )


def _apply(estimator: Estimator, draws: Draws) -> Result:
    method, protocol = estimator.method, draws.protocol
    if callable(method):
        call = _users_one_way if estimator.one_way else _users_result
        return call(estimator.label, estimator, method, draws)
    if estimator.is_fdd:
        return _fdd(method, draws, **_shape(estimator, draws))
    stated = draws.capture.noise_variance if estimator.known_noise else None
    options: dict[str, Any] = estimator.options | (
        {"known_H": draws.channels} if estimator.known_H else {}
    )
    options |= _shape(estimator, draws)
    options |= {} if draws.capture.times is None else {"times": draws.capture.times}
    received, seed, frequencies = (
        draws.capture.received,
        draws.task.recipe.seed,
        draws.channels.frequencies,
    )
    if estimator.band and method == "ml" and not estimator.known_H:
        return estimate(
            received, protocol, method, stated, seed, frequencies=frequencies, **options
        )
    return estimate(received, protocol, method, _on_each(draws, stated), seed, **options)


def _blame(error: Exception, estimator: Estimator, task: Task, design: Scenario) -> None:
    """Say in an estimator's own exception where it failed, trying its runs one by one."""
    runs = f"in runs {task.runs[0]} to {task.runs[-1]} together"
    for at, run in enumerate(task.runs):
        source = task.source.for_runs(range(at, at + 1))
        try:
            single = Draws(replace(task, runs=range(run, run + 1), source=source), design)
            _apply(estimator, single)
        except Exception:
            runs = f"in run {run}"
            break
    sizes = ", ".join(f"{key}={value}" for key, value in design.columns.items())
    level = f"{task.level:g} {'dBm' if task.recipe.budget else 'dB'}"
    place = (
        f"The estimator {estimator.label!r} failed at {level} {runs} ({sizes}). "
        "tucker_ris.draw_run() returns a run's data, and a study with a folder keeps what is done."
    )
    if type(error).__str__ is Exception.__str__ and len(error.args) <= 1:
        error.args = (f"{error}\n{place}",)
    else:  # Such an exception builds its message itself.
        error.add_note(place)


def _fill(target: NDArray[Any], recipe: Recipe, by_alignment: list[dict[str, Any]]) -> None:
    for index, values in enumerate(by_alignment):
        for name, x in values.items():
            target[:, index, recipe.quantities.index(name)] = to_numpy(x)


def _score_estimator(estimator: Estimator, draws: Draws, scores: Scores) -> None:
    recipe = draws.task.recipe
    _ = draws.fdd if estimator.is_fdd else draws.capture  # Simulating is not the estimator's time.
    try:
        start = time.perf_counter()
        result = _apply(estimator, draws)
        scores.seconds[:] = (time.perf_counter() - start) / len(scores.seconds)
        _fill(scores.nmse, recipe, [nmse(draws.channels, result, a) for a in recipe.alignments])
    except Exception as error:
        _blame(error, estimator, draws.task, draws.design)
        raise
    scores.converged[:] = ~np.isinf(scores.nmse).any((1, 2))
    if (flags := getattr(result, "converged", None)) is not None:
        scores.converged[:] &= to_numpy(flags).reshape(len(scores.converged), -1).all(1)
        scores.checked[:] = True
    if recipe.rates and estimator.is_fdd:
        known = _at_the_base_station(estimator, cast(FddEstimate, result), draws)
        scores.rate[:] = to_numpy(draws.rates.fdd(known))
    elif recipe.rates:
        sounding = draws.sounding() if recipe.rates.sounding else None
        scores.rate[:] = to_numpy(draws.rates.closed_loop(result, sounding))


def _one_way_bounds(draws: Draws) -> dict[str, Any]:
    """Return the bound of each direction of the FDD capture, if least squares can estimate it."""
    protocol, recipe = draws.protocol, draws.task.recipe
    found: dict[str, Any] = {}
    try:
        fdd_filters(protocol, protocol.pilots, recipe.has_direct)
    except IdentifiabilityError:
        return {}
    X = protocol.pilots
    ends = zip(DIRECTIONS, (X, uplink_pilots(protocol, X)), draws.fdd.noise_variance, strict=True)
    for direction, pilots, noise in ends:
        _, cascade, direct = one_way_channel(draws.channels, direction)
        patterns = getattr(protocol, f"ris_{direction}")
        bound = cramer_rao_bound_one_way(
            cascade,
            patterns,
            noise,
            pilots,
            direct,
            block_phase=recipe.hardware.has_block_phase,
            subcarriers=draws.channels.frequencies is not None,
        )
        names = {"cascade": f"cascade_{direction[0]}", "direct": f"D_{direction[0]}"}
        found |= {names[name]: x for name, x in bound.items()}
    return found


def _score(column: str, draws: Draws) -> Scores:
    recipe = draws.task.recipe
    scores = recipe.empty_scores((len(draws.task.runs),))
    kind = recipe.bounds[column].kind if column in recipe.bounds else None
    if kind == BOUND:
        variances: Any = draws.capture.noise_variance
        drifts = recipe.hardware.has_block_phase
        found = bounds(draws.channels, draws.protocol, variances, recipe.alignments, drifts)
        _fill(scores.nmse, recipe, found)
    elif kind == ONE_WAY_BOUND:
        _fill(scores.nmse, recipe, [_one_way_bounds(draws)] * len(recipe.alignments))
    elif column == REFERENCES[0]:
        scores.rate[:] = to_numpy(draws.rates.true_channels())
    elif column == REFERENCES[1]:
        scores.rate[:] = to_numpy(draws.rates.random_surface(Streams(draws.seeds(_SURFACE))))
    else:
        _score_estimator(recipe.estimators[column], draws, scores)
    return scores


def run_task(task: Task, n_threads: int | None) -> list[Chunk]:
    """Run a task under the study's configuration, in any process or thread."""
    if task.package_version != __version__:
        raise ImportError(f"It has tucker_ris {__version__}, the study {task.package_version}")
    config = task.config if n_threads is None else replace(task.config, n_threads=1)
    with config_context(**asdict(config)), limit_threads(n_threads), failures_muted():
        draws: dict[str, Draws] = {}  # Columns with the same protocol share their captures.
        chunks = []
        for column in task.columns:
            design = task.design.own.get(column, task.design)
            if design.key not in draws:
                draws[design.key] = Draws(task, design)
            chunks.append(Chunk(task.point, column, task.runs, _score(column, draws[design.key])))
        return chunks
