"""From data to a judged optimum: a quick attempt, then careful ones for what is left."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from ...backend import Array, ops
from ...tenalg import map_chunks, put, take
from .likelihood import Data, rounding_level
from .model import Model
from .rank import DENSE_SIZE, is_small
from .scoring import Schedule, refine
from .selection import Fit, best_of, conclude
from .start import Recipe, random_start, spectral_start

Start = Callable[[Data], Array]


def _quick(model: Model, start: Start, n_iter_max: int, data: Data) -> Fit:
    """Solve a well-conditioned problem in a few steps, and give up early on any other."""
    schedule = Schedule(min(n_iter_max, 40), tol=0.2, inner_max=15, patient=False)
    point, settled, n_iter = refine(model, data, start(data), schedule)
    settled = settled | (point.sigma2 <= rounding_level(point.a))
    return conclude(model, data, point, settled, n_iter, rough=True)


def careful(model: Model, start: Start, n_iter_max: int, data: Data) -> Fit:
    """Fit by least squares, whose basins are wider, and then by maximum likelihood."""
    rough = Schedule(min(n_iter_max, 15), 0.1, 10)
    if model.is_scarce:
        rough = Schedule(min(n_iter_max, 40), 0.1, 30)
    point, _, n_rough = refine(model.without_fibre_noise(), data, start(data), rough)
    small = is_small(model)
    fine = Schedule(n_iter_max, 3e-4, 40 if small else 100, patient=not small)
    run = refine(model, data, point.theta, fine)
    hard = ~run.stopped
    if small and bool(hard.any()):  # Elimination serves those that conjugate gradients do not.
        direct = Schedule(n_iter_max, 3e-4, None)
        problems = take((data, run.state.theta), hard)
        more = map_chunks(lambda part: refine(model, *part, direct), problems, model.matrix_bytes())
        run = put(run, hard, more._replace(n_iter=more.n_iter + run.n_iter[hard]))
    return conclude(model, data, run.state, run.stopped, n_rough + run.n_iter)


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
        recipe = (
            Recipe(20, 3, 1e-2)
            if index == 0
            else Recipe((6, 12)[index % 2], 6, (3e-2, 1e-3)[index % 3])
        )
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
    attempts: list[Callable[[Data], Fit]] = [
        partial(careful, model, start, n_iter_max) for start in islice(varied, n_restarts + 1)
    ]
    if isinstance(init, str) and init == "auto" and not model.is_scarce:
        attempts.insert(0, partial(_quick, model, partial(quick_start, model, seed), n_iter_max))
    with ops.quiet():
        return best_of(model, data, attempts)
