"""From data to a judged optimum: a quick attempt, then careful ones for what is left."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice

import numpy as np
import tensorly as tl

from ...backend import Array, ops
from ...tenalg import map_chunks, put, take
from .._status import Status
from .judge import judge
from .likelihood import Data, Point, rounding_level
from .model import Model
from .rank import DENSE_SIZE, is_small
from .scoring import Schedule, State, begin, refine
from .selection import Fit, best_of, conclude
from .start import Recipe, random_start, spectral_start

Start = Callable[[Data], Array]

_ROUND = 8


def _quick(model: Model, start: Start, n_iter_max: int, data: Data) -> Fit:
    """Solve a well-conditioned problem in a few steps, and give up early on any other."""
    schedule = Schedule(min(n_iter_max, 40), tol=0.2, inner_max=15, patient=False)
    (point, _, settled), n_iter = refine(model, data, begin(model, data, start(data)), schedule)
    settled = settled | (point.sigma2 <= rounding_level(point.a))
    return conclude(model, data, point, settled, n_iter, rough=True)


def _is_promising(model: Model, data: Data, before: Point, after: Point) -> Array:
    """Whether a fit passes the residual tests, or gains fast enough that it may come to."""
    verdict = judge(model, data, after, stopped=after.sigma2 > 0)
    samples = model.n_slices * model.J * (model.I - 1) + model.noise_count
    excess = samples * tl.log(after.sigma2 / verdict.sigma2)
    pace = ops.at_least(0.1 * ops.where_finite(excess), model.size / 8)
    return (verdict.status == int(Status.CONVERGED)) | (before.cost - after.cost > pace)


def _round(model: Model, schedule: Schedule, part: tuple[Data, State]) -> tuple[State, Array]:
    return refine(model, *part, schedule)


def _careful(model: Model, start: Start, n_iter_max: int, data: Data) -> Fit:
    """Fit by least squares, whose basins are wider, and then by maximum likelihood.

    The likelihood is climbed in rounds, between which hopeless fits are dropped. After the first
    round, a small model's steps are solved by elimination.
    """
    plain, (steps, inner) = model.without_fibre_noise(), (40, 30) if model.is_scarce else (15, 10)
    rough = Schedule(min(n_iter_max, steps), 0.1, inner)
    state, n_iter = refine(plain, data, begin(plain, data, start(data)), rough)
    state = begin(model, data, state.point.theta)
    active = ~state.settled
    for done in range(0, n_iter_max, _ROUND):
        direct = done > 0 and is_small(model)
        schedule = Schedule(
            min(_ROUND, n_iter_max - done), 3e-4, None if direct else 100 if done else 30
        )
        part, before = take((data, state), active)
        size = model.matrix_bytes() if direct else 1
        after, more = map_chunks(partial(_round, model, schedule), (part, before), size)
        going = ~after.settled & _is_promising(model, part, before.point, after.point)
        state, n_iter, active = put(
            (state, n_iter, active), active, (after, n_iter[active] + more, going)
        )
        if not bool(active.any()):
            break
    return conclude(model, data, state.point, state.settled, n_iter)


def starts(model: Model, seed: int, init: str | Array) -> Iterator[Start]:
    """Yield varied starts without end. Every problem gets the same random numbers."""
    always_random = any(side.rank >= model.K for side in model.sides)
    if not isinstance(init, str):
        yield lambda _: init
    elif init == "random":
        always_random = True

    def start(index: int, data: Data) -> Array:
        rng = np.random.default_rng([seed, index])
        if always_random or index % 3 == 2:
            return random_start(model, data.slices, rng)
        # Later starts take fewer power steps, so that their random vector still matters.
        varied = Recipe((6, 12)[index % 2], 6, (3e-2, 1e-3)[index % 3])
        recipe = varied if index else Recipe(20, 3, 1e-2)
        return spectral_start(model, data.slices, rng, recipe)

    yield from (partial(start, index) for index in count())


def quick_start(model: Model, seed: int, data: Data) -> Array:
    recipe = Recipe(linear=20, weighted=3)
    return spectral_start(model, data.slices, np.random.default_rng(seed), recipe)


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
    attempts: list[Callable[[Data], Fit]] = [
        partial(_careful, model, start, n_iter_max) for start in islice(varied, n_restarts + 1)
    ]
    if isinstance(init, str) and init == "auto" and not model.is_scarce:
        attempts.insert(0, partial(_quick, model, partial(quick_start, model, seed), n_iter_max))
    with ops.quiet():
        return best_of(model, data, attempts)
