"""From data to a judged optimum: a quick attempt, then careful ones for what is left."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count, islice
from typing import NamedTuple, TypeVar

import numpy as np
import tensorly as tl

from ...backend import Array, get_config, ops
from ...tenalg import adjoint, choose, map_chunks, put, squared_norm, take
from .judge import Status, Verdict, judge
from .likelihood import Data, Point
from .model import Model
from .rank import DENSE_SIZE, unresolved
from .scoring import Schedule, information, refine
from .start import Recipe, random_start, spectral_start


class Fit(NamedTuple):
    """The best attempt at each problem."""

    theta: Array
    cost: Array
    verdict: Verdict
    n_iter: Array  # Over all attempts.
    n_starts: Array
    final: Array  # Whether another attempt would be in vain.


Tree = TypeVar("Tree")
Attempt = Callable[[Data], Fit]
Start = Callable[[Data], Array]


def _is_dense(model: Model) -> bool:
    return model.size <= DENSE_SIZE and model.matrix_bytes() <= get_config().memory_budget


def _is_rich(model: Model, theta: Array) -> Array:
    """Whether both sides have enough distinct fibres to be well determined."""
    rich = ops.isfinite(theta[:, 0]) & (not model.is_scarce)
    for H, _ in model.unpack(theta):
        gram = H @ adjoint(H)
        effective_rank = squared_norm(H, 2) ** 2 / (squared_norm(gram, 2) + ops.tiny(H))
        rich = rich & (effective_rank > 2.5)
    return rich


def _undetermined(model: Model, point: Point) -> Array:
    fisher = information(model, point)
    return unresolved(model, fisher, dense=_is_dense(model), prior=True)


def conclude(
    model: Model, data: Data, point: Point, stopped: Array, n_iter: Array, leeway: float = 0
) -> Fit:
    """Judge an attempt: its residual first, then whether the data pin its factors down."""
    verdict = judge(model, data, point, stopped, leeway)
    status = verdict.status
    doubtful = (status == int(Status.CONVERGED)) & ~_is_rich(model, point.theta)
    if bool(doubtful.any()):
        size = model.matrix_bytes() if _is_dense(model) else model.problem_bytes()
        share = map_chunks(partial(_undetermined, model), take(point, doubtful), size)
        limit = tl.where(verdict.exact[doubtful], 1e-4, 0.02)
        status = put(status, doubtful, ~(share < limit) * int(Status.UNDETERMINED))
    final = status == int(Status.CONVERGED)
    for code in (Status.NO_SIGNAL, Status.MODEL_MISMATCH):
        final = final | (status == int(code))
    cost = tl.where(ops.isfinite(point.cost), point.cost, float("inf"))
    return Fit(point.theta, cost, verdict._replace(status=status), n_iter, 0 * n_iter + 1, final)


def best_of(model: Model, data: Tree, attempts: Iterable[Callable[[Tree], Fit]]) -> Fit:
    """Make attempts at the problems that are still open, and keep the most likely fit of each."""
    first, *others = attempts
    best = first(data)
    for attempt in others:
        pending = ~best.final
        if not bool(pending.any()):
            break
        old, new = take(best, pending), attempt(take(data, pending))
        # A fit that passes wins a tie, but not against one that is clearly more likely.
        margin = new.final * (0.1 * model.n_free + 5)
        kept = choose((new.cost < old.cost + margin) | new.verdict.exact, new, old)
        kept = kept._replace(n_iter=old.n_iter + new.n_iter, n_starts=old.n_starts + 1)
        best = put(best, pending, kept)
    return best


def _quick(model: Model, start: Start, n_iter_max: int, data: Data) -> Fit:
    """Solve a well-conditioned problem in two or three steps, and give up early on any other."""
    schedule = Schedule(min(n_iter_max, 40), tol=0.2, inner_max=12, patient=False)
    point, settled, n_iter = refine(model, data, start(data), schedule)
    fit = conclude(model, data, point, settled & _is_rich(model, point.theta), n_iter)
    done = (fit.verdict.status == int(Status.CONVERGED)) & settled
    return fit._replace(final=done)


def careful(model: Model, start: Start, n_iter_max: int, data: Data) -> Fit:
    """Fit by least squares, whose basins are wider, and then by maximum likelihood."""
    scarce = model.is_scarce
    dense = _is_dense(model) and (scarce or model.size <= 150)

    def solve(part: tuple[Data, Array]) -> Fit:
        data, theta = part
        rough = Schedule(min(n_iter_max, 40 if scarce else 15), 0.1, 30 if scarce else 10)
        point, _, n_rough = refine(model.without_fibre_noise(), data, theta, rough)
        fine = Schedule(n_iter_max, 1e-3, None if dense else 100)
        point, settled, n_iter = refine(model, data, point.theta, fine)
        return conclude(model, data, point, settled, n_rough + n_iter)

    size = model.matrix_bytes() if dense else model.problem_bytes()
    return map_chunks(solve, (data, start(data)), size)


def starts(model: Model, seed: int, init: str | Array) -> Iterator[Start]:
    """Yield varied starts without end. Every problem gets the same random numbers."""

    always_random = any(model.K <= side.rank for side in model.sides)
    if not isinstance(init, str):
        yield lambda _: init
    elif init == "random":
        always_random = True

    def start(index: int, data: Data) -> Array:
        rng = np.random.default_rng([seed, index])
        if always_random or index % 3 == 2:
            return random_start(model, data.slices, rng)
        recipe = Recipe(20, 3, 1e-2) if index == 0 else Recipe((6, 12)[index % 2], 6, (3e-2, 1e-3)[index % 3])
        return spectral_start(model, data.slices, rng, recipe)

    yield from (partial(start, index) for index in count())


def quick_start(model: Model, seed: int, data: Data) -> Array:
    # A random vector's share of the solution falls with K, so the steps grow with log K.
    steps = 2 * model.K.bit_length() - 4
    return spectral_start(model, data.slices, np.random.default_rng(seed), Recipe(max(steps, 6), 3))


def maximize_likelihood(
    model: Model,
    data: Data,
    init: str | Array,
    seed: int,
    n_iter_max: int,
    n_restarts: int | None,
) -> Fit:
    """Return the judged maximum-likelihood fit of each problem.

    ``init`` is ``"auto"``, ``"random"``, or the parameters to try first.
    """
    if n_restarts is None:  # As many as a hopeless problem of this size can afford.
        n_restarts = 15 if model.size <= DENSE_SIZE else 2
    varied = starts(model, seed, init)
    attempts: list[Attempt] = [
        partial(careful, model, start, n_iter_max) for start in islice(varied, n_restarts + 1)
    ]
    if isinstance(init, str) and init == "auto" and not model.is_scarce:
        attempts.insert(0, partial(_quick, model, partial(quick_start, model, seed), n_iter_max))
    with ops.quiet():
        return best_of(model, data, attempts)
