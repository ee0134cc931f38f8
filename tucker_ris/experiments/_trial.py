"""One task of a study: draw some runs of one grid point, estimate, and score."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backend import Config, Streams, config_context, from_host, limit_threads, to_numpy
from ..decomposition._status import WARNINGS_MUTED
from ..estimation._bound import QUANTITIES, bounds
from ..estimation._estimate import estimate
from ..estimation._fdd import FddEstimate, estimate_fdd
from ..estimation._result import Estimate
from ..link._channels import Channels
from ..link._protocol import Protocol
from ..link._simulation import Capture, FddCapture, simulate, simulate_fdd
from ._estimators import Estimator
from ._metrics import nmse
from ._plan import Design, Recipe
from ._sources import Source

# The streams of a run. Their numbers are part of what a seed means, and never change.
_CHANNELS, _NOISE, _FDD_NOISE, _FEEDBACK = range(4)


class Scores(NamedTuple):
    """Results on the host, with runs on the first axis; NaN where a quantity does not apply."""

    nmse: NDArray[Any]  # (runs, estimators, alignments, quantities)
    bound: NDArray[Any]  # (runs, alignments, quantities)
    converged: NDArray[Any]  # (runs, estimators)


@dataclass(frozen=True)
class Task:
    point: int
    runs: range
    design: Design
    snr_db: float
    source: Source
    recipe: Recipe
    config: Config


_LAST_PROTOCOL: dict[tuple[str, Config], Protocol] = {}


def _protocol(task: Task) -> Protocol:
    """Keep the protocol between a worker's tasks, and with it the work that depends on it."""
    key = task.design.key, task.config
    if (protocol := _LAST_PROTOCOL.get(key)) is None:
        protocol = Protocol(*map(from_host, task.design.signals))
        _LAST_PROTOCOL.clear()
        _LAST_PROTOCOL[key] = protocol
    return protocol


class _Draws:
    """The channels and noise of some runs. They depend on the seed and the run's number only."""

    def __init__(self, task: Task) -> None:
        self.task, self.protocol = task, _protocol(task)
        self.snr_db = task.snr_db, task.snr_db + task.recipe.uplink_offset_db
        self.channels = task.source.draw(self.protocol, self.seeds(_CHANNELS))

    def seeds(self, stream: int) -> list[np.random.SeedSequence]:
        seed = self.task.recipe.seed
        return [np.random.SeedSequence(seed, spawn_key=(stream, run)) for run in self.task.runs]

    @cached_property
    def capture(self) -> Capture:
        return simulate(self.channels, self.protocol, self.snr_db, Streams(self.seeds(_NOISE)))

    @cached_property
    def fdd(self) -> FddCapture:
        streams = Streams(self.seeds(_FDD_NOISE))
        return simulate_fdd(self.channels, self.protocol, self.snr_db, streams)


def _apply(label: str, estimator: Estimator, draws: _Draws) -> Channels | Estimate | FddEstimate:
    method, protocol = estimator.method, draws.protocol
    if callable(method):
        # Copies, so that a function which changes its arguments harms no other estimator.
        result = method(
            1 * draws.capture.received, Protocol(*map(from_host, draws.task.design.signals))
        )
        channels = result.channels if isinstance(result, Estimate) else result
        if not isinstance(channels, Channels) or channels.batch_shape != draws.channels.batch_shape:
            raise ValueError(
                f"The estimator {label!r} must return a Channels or an Estimate with the data's "
                f"batch shape {draws.channels.batch_shape}, got {channels!r:.80}."
            )
        return result
    if estimator.is_fdd:
        feedback = draws.snr_db if method.endswith("_awgn") else None
        name = method.removeprefix("fdd_").removesuffix("_awgn")
        return estimate_fdd(draws.fdd, protocol, name, feedback, Streams(draws.seeds(_FEEDBACK)))
    stated = draws.capture.noise_variance if estimator.known_noise else None
    seed = draws.task.recipe.seed
    return estimate(draws.capture.received, protocol, method, stated, seed, **estimator.options)


def empty_scores(n_runs: int, recipe: Recipe) -> Scores:
    n_estimators, shape = len(recipe.estimators), (len(recipe.alignments), len(QUANTITIES))
    return Scores(
        np.full((n_runs, n_estimators, *shape), math.nan),
        np.full((n_runs, *shape), math.nan),
        np.ones((n_runs, n_estimators), bool),
    )


def _fill(target: NDArray[Any], by_alignment: list[dict[str, Any]]) -> None:
    for index, values in enumerate(by_alignment):
        for name, x in values.items():
            target[:, index, QUANTITIES.index(name)] = to_numpy(x)


def _score(task: Task) -> Scores:
    draws, recipe = _Draws(task), task.recipe
    scores = empty_scores(len(task.runs), recipe)
    for index, (label, estimator) in enumerate(recipe.estimators.items()):
        result = _apply(label, estimator, draws)
        _fill(scores.nmse[:, index], [nmse(draws.channels, result, a) for a in recipe.alignments])
        scores.converged[:, index] = ~np.isinf(scores.nmse[:, index]).any((1, 2))
        if isinstance(result, Estimate):
            scores.converged[:, index] &= to_numpy(result.converged)
    if recipe.bound and (variances := draws.capture.noise_variance):
        _fill(scores.bound, bounds(draws.channels, draws.protocol, variances, recipe.alignments))
    return scores


def run_task(task: Task, n_threads: int | None) -> tuple[int, range, Scores]:
    """Run a task under the study's configuration, in any process or thread."""
    config, token = task.config, WARNINGS_MUTED.set(True)
    try:
        with (
            config_context(
                config.backend,
                device=config.device,
                precision=config.precision,
                memory_budget=config.memory_budget,
            ),
            limit_threads(n_threads),
        ):
            return task.point, task.runs, _score(task)
    finally:
        WARNINGS_MUTED.reset(token)
