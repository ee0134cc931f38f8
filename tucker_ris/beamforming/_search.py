"""Finding the best of many local optima: continuous phases, and then an alphabet's."""

import math
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import tensorly as tl

from ..backend import Array, from_host, ops
from ..tenalg import expand, iterate, tree_map
from ._alphabet import Alphabet
from ._ascent import ascend, begin
from ._objective import BeamProblems, Objective, RatePoint
from ._schemes import Contrast

Tree = TypeVar("Tree")

# Starts, and the steps that they take before the worse ones are dropped. The last goes to the end.
_HEATS = ((12, 7), (4, 10), (1, 2000))
# Users compete for power, which makes more local optima, and they show their worth later.
_HEATS_WITH_POWERS = ((32, 12), (8, 25), (2, 60), (1, 2000))
_GRID_HEATS = ((32, 1), (8, 100))  # Likewise, in sweeps over the elements.
# One element can spoil a null, so sweeps end early. Four times the starts gain 0.3 to 2 dB.
_GRID_HEATS_WITH_NULLS = ((128, 2), (16, 100))
_SHALLOW_NULL = 0.3  # Of the mean power. A tenth of it left the served receiver up to 0.7 dB less.
_SHALLOW_SWEEPS = 3
_AIMING_STEPS = 8  # For the phases, while the powers stay as they were drawn.
_MUTED = 0.03  # The amplitude of a stream that a start leaves out. At zero it could not return.
_POWER_STEPS = 200  # For a scheme's own parameters, on a fixed surface.
_LEAST_GAIN = 1e-10  # Of the rate. A smaller one may be rounding, and could make sweeps cycle.


class BestSetting(NamedTuple):
    x: Array  # (B, 1, n)
    converged: Array
    n_iter: Array


def _eased(objective: Objective) -> Objective | None:
    """Return the objective with shallow nulls, or None if it has no nulls.

    A deep null is a narrow valley, in which a search stops wherever it falls in. So the search
    first finds the best shallow one, and deepens that.
    """
    scheme = objective.schemes[0]
    if not isinstance(scheme, Contrast) or scheme.n_served == objective.F:
        return None
    return objective._replace(schemes=[Contrast(scheme.n_served, _SHALLOW_NULL)])


def most_starts(objective: Objective) -> int:
    grid_heats = _GRID_HEATS if _eased(objective) is None else _GRID_HEATS_WITH_NULLS
    return max(_HEATS_WITH_POWERS[0][0], grid_heats[0][0])


def _best(tree: Tree, rate: Array, count: int) -> Tree:
    """Keep the starts with the highest (B, S) rates."""
    rows, order = ops.arange(rate.shape[0], rate)[:, None], tl.argsort(-rate, -1)[:, :count]
    return tree_map(lambda x: x[rows, order], tree)


def _only(objective: Objective, phases: bool, problems: BeamProblems, x: Array) -> RatePoint:
    """Evaluate for a climb of the phases alone, or of the schemes' own parameters alone."""
    point, is_phase = objective.evaluate(problems, x), ops.arange(x.shape[-1], x) < objective.N
    return point._replace(gradient=point.gradient * (is_phase == phases))


def _climb_only(
    objective: Objective, problems: BeamProblems, x: Array, steps: int, *, phases: bool
) -> RatePoint:
    evaluate = partial(_only, objective, phases)
    return ascend(evaluate, problems, begin(evaluate, problems, x), steps).state.point


def _starts(objective: Objective, problems: BeamProblems, count: int, seed: int) -> Array:
    """Return random starts. Every problem gets the same ones, whatever batch it is in."""
    rng = np.random.default_rng(seed)
    phases = rng.uniform(0, 2 * math.pi, (count, objective.N))
    # Each start serves some streams: a random subset, which at first is all, or else a single one.
    served = rng.random((count, objective.width)) < np.linspace(1, 0.4, count)[:, None]
    if objective.width:
        width = objective.schemes[-1].width
        served[1::2] = (np.arange(count // 2)[:, None] - np.arange(objective.width)) % width == 0
    x = from_host(
        np.hstack([phases, np.tile(np.where(served, 1, _MUTED), objective.F)]), problems.weights
    )
    x = x + ops.zeros_like(problems.weights[:, 0, :, :1])
    if not objective.width:
        return x
    # Else the power would go to those whom the direct path serves, before the surface can help.
    return _climb_only(objective, problems, x, _AIMING_STEPS, phases=True).x


def best_phases(objective: Objective, problems: BeamProblems, seed: int) -> BestSetting:
    """Race the starts in heats."""
    heats = _HEATS_WITH_POWERS if objective.width else _HEATS
    n_iter = ops.zeros((len(problems.weights),), problems.weights, "int64")
    first = _eased(objective) or objective
    state = begin(first.evaluate, problems, _starts(first, problems, heats[0][0], seed))
    for count, steps in heats:
        run = ascend(first.evaluate, problems, _best(state, state.point.rate, count), steps)
        state, n_iter = run.state, n_iter + run.n_iter
    if first is not objective:
        state = begin(objective.evaluate, problems, state.point.x)
        run = ascend(objective.evaluate, problems, state, heats[-1][1])
        state, n_iter = run.state, n_iter + run.n_iter
    return BestSetting(state.point.x, run.stopped, n_iter)


def _best_powers(objective: Objective, problems: BeamProblems, x: Array) -> RatePoint:
    if not objective.width:
        return objective.evaluate(problems, x)
    return _climb_only(objective, problems, x, _POWER_STEPS, phases=False)


def _sweep(
    objective: Objective, moves: tuple[int, ...], problems: BeamProblems, point: RatePoint
) -> tuple[RatePoint, Array]:
    """Move each element in turn to another setting, where that pays."""
    x, rate = tl.copy(point.x), point.rate
    s, free = objective.split(x)
    channels = [cascade.through(s) for cascade in problems.cascades]
    for n in range(objective.N):
        for move in moves:
            change = objective.responses(x[..., n] + move) - objective.responses(x[..., n])
            trial = [
                A + expand(change, 3) * cascade.elements[:, None, n]
                for A, cascade in zip(channels, problems.cascades, strict=True)
            ]
            new = objective.rate(trial, free, problems.weights)
            better = new > rate * (1 + _LEAST_GAIN)
            channels = [tl.where(expand(better, 3), *x) for x in zip(trial, channels, strict=True)]
            rate = tl.where(better, new, rate)
            x[..., n] = tl.where(better, x[..., n] + move, x[..., n])
    return _best_powers(objective, problems, x), (rate > point.rate).sum(-1) == 0


def best_setting(
    objective: Objective,
    problems: BeamProblems,
    continuous: BestSetting,
    alphabet: Alphabet,
    seed: int,
) -> BestSetting:
    """Round the continuous optimum in many ways, and improve each element by element.

    The first way is plain rounding, so the result is never worse than that. The others turn the
    whole surface first, which costs nothing without a direct path, and add ever more dither.
    """
    objective = objective._replace(alphabet=alphabet)
    eased = _eased(objective)
    heats = _GRID_HEATS if eased is None else _GRID_HEATS_WITH_NULLS
    count, N = heats[0][0], objective.N
    rng, order = np.random.default_rng([seed, alphabet.key]), np.arange(count)[:, None] / count
    shifts = rng.uniform(-1, 1, (count, 1)) * (order > 0) + order**2 * rng.normal(size=(count, N))
    x = continuous.x + ops.zeros((count, 1), continuous.x)
    x[..., :N] = alphabet.nearest(x[..., :N] + from_host(shifts * alphabet.spacing / 2, x))
    n_iter = continuous.n_iter
    if eased is not None:
        point, step = eased.evaluate(problems, x), partial(_sweep, eased, alphabet.moves)
        run = iterate(step, problems, point, like=point.rate, n_iter_max=_SHALLOW_SWEEPS)
        x, n_iter = run.state.x, n_iter + run.n_iter
    point = _best_powers(objective, problems, x)
    for count, sweeps in heats:
        point = _best(point, point.rate, count)
        step = partial(_sweep, objective, alphabet.moves)
        run = iterate(step, problems, point, like=point.rate, n_iter_max=sweeps)
        point, n_iter = run.state, n_iter + run.n_iter
    return BestSetting(_best(point.x, point.rate, 1), run.stopped & continuous.converged, n_iter)
