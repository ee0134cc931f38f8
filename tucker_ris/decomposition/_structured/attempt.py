"""One attempt: from a starting point to a judged fit, in one model."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import numpy as np
import tensorly as tl

from ...backend import Array, ops
from ...tenalg import either, flatten, put, take, tree_map, update
from .._status import Status
from . import thresholds as t
from .counts import counts_of
from .diagnosis import diagnose
from .likelihood import Point, Site
from .model import Data, Model
from .start import Recipe, effective_rank, one_sided_start, random_start, two_sided_start
from .step import State, begin, climb, keep_preconditioner
from .trust import Fit, conclude

Start = Callable[[Data], Array]
_Method = Callable[[Data, np.random.Generator], Array]


def _seeded(method: _Method, seed: list[int]) -> Start:
    """Every problem gets the same random numbers, whatever batch it is in."""
    return lambda data: method(data, np.random.default_rng(seed))


def _has_two_sided_start(model: Model) -> bool:
    return not model.terms.phases and not any(model.is_fixed)


def _method(model: Model, index: int) -> _Method:
    """Return the start of this number. Every third is random, and none repeats another."""
    sides = zip(model.sides, model.is_fixed, strict=True)
    if index % 3 == 2 or any(side.span.width >= model.K and not fixed for side, fixed in sides):
        return partial(random_start, model)
    turn = index // 3
    if not _has_two_sided_start(model):
        return partial(one_sided_start, model, index % 3, min(turn, 2))
    if index in (1, 4):
        return partial(one_sided_start, model, 1 - turn, turn)
    # Later starts take fewer power steps, so that their random vector still matters.
    varied = Recipe((6, 12)[index % 2], 6, (3e-2, 1e-3)[index % 3])
    return partial(two_sided_start, model, varied if index else Recipe(20, 3, 1e-2))


def starts(model: Model, seed: int, *, random: bool = False) -> Iterator[Start]:
    """Yield varied starts without end."""
    for index in count():
        method = partial(random_start, model) if random else _method(model, index)
        yield _seeded(method, [seed, index])


def quick_start(model: Model, seed: int) -> Start:
    """Return the cheapest start, which serves where both H have full rank."""
    return _seeded(partial(two_sided_start, model, Recipe(linear=12, weighted=2)), [seed])


def _full_rank_start(model: Model, seed: int, data: Data) -> Array:
    """Find the quick start in single precision, whose rounding is far below its own error."""
    theta = quick_start(model.in_single(), seed)(tree_map(ops.to_single, data._replace(spare=None)))
    return ops.cast(theta, data.slices.dtype)


def _low_rank_start(model: Model, seed: int, data: Data) -> Array:
    """This one rests on slight differences of direction, and needs the data's own precision."""
    return one_sided_start(model, 0, 0, data, np.random.default_rng([seed]))


def _quick(model: Model, start: Start, effort: t.Effort, n_iter_max: int, data: Data) -> Fit:
    state = begin(model, data, model.impose(start(data), data))
    state = keep_preconditioner(model, state) if effort.blocks else state
    state, n_iter = climb(model, data, state, effort, n_iter_max)
    return conclude(model, data, state.point, state.settled, n_iter, rough=True, kept=state.kept)


def quick_attempt(model: Model, data: Data, seed: int, n_iter_max: int) -> Fit:
    """Solve a well-conditioned problem in a few steps, and give up early on any other."""
    full_rank, low_rank = (
        partial(_quick, model, partial(start, model, seed), effort, n_iter_max)
        for start, effort in ((_full_rank_start, t.QUICK), (_low_rank_start, t.QUICK_LOW_RANK))
    )
    if not _has_two_sided_start(model):
        return low_rank(data)
    # One column of each slice shows the rank of the first H.
    full = effective_rank(data.slices[:, :, :, 0].swapaxes(1, 2)) > t.FULL_RANK
    return either(full, full_rank, low_rank, data)


def _is_promising(model: Model, data: Data, before: Point, after: Point) -> Array:
    """Whether a fit passes the tests, or gains fast enough that it may come to."""
    verdict, n = (
        diagnose(model, data, after, ops.isfinite(after.cost)),
        counts_of(model, data.weights),
    )
    excess = ops.where_finite(n.additive * tl.log(after.site.sigma2 / verdict.sigma2))
    pace = ops.at_least(t.PACE_OF_EXCESS * excess, t.PACE_FOR_AN_UNKNOWN * model.n_unknowns)
    return (verdict.status == int(Status.CONVERGED)) | (before.cost - after.cost > pace)


def _climb_carefully(
    model: Model, data: Data, theta: Array, n_iter_max: int
) -> tuple[State, Array]:
    """Climb in stretches, between which hopeless fits are dropped."""
    state = begin(model, data, theta)
    active, n_iter = ~state.settled, ops.zeros(state.settled.shape, theta, "int64")
    for done in range(0, n_iter_max, t.CAREFUL.steps):
        part, before = take((data, state), active)
        after, more = climb(model, part, before, t.CAREFUL, n_iter_max - done)
        going = ~after.settled
        if bool(going.any()):
            going = going & _is_promising(model, part, before.point, after.point)
        state, n_iter, active = put(
            (state, n_iter, active), active, (after, n_iter[active] + more, going)
        )
        if not bool(active.any()):
            break
    return state, n_iter


def _is_nearly_exact(site: Site) -> Array:
    """Whether so little is left that it may all be the fit's own error, and no noise."""
    nu = ops.amax(flatten(site.nu, 3))
    return (site.sigma2 < t.SINGLE_ROUNDING) & (nu < t.SINGLE_ROUNDING) & (nu > 0)


def _polish(model: Model, n_iter_max: int, part: tuple[Data, State]) -> State:
    """Finish by least squares. Without noise to weigh by, the likelihood's steps can stall."""
    (data, state), plain = part, model.least_squares()
    polished, _ = climb(
        plain, data, begin(plain, data, state.point.site.theta), t.CAREFUL, n_iter_max
    )
    final = begin(model, data, polished.point.site.theta)
    return final._replace(settled=state.settled | polished.settled)


def careful_attempt(
    model: Model, base: Model, data: Data, theta: Array, n_iter_max: int, *, near: bool = False
) -> Fit:
    """Fit by least squares, whose basins are wider, and then by maximum likelihood.

    A start that is ``near`` an optimum skips the first. The cost is counted as in the model
    ``base``, so that those of different models compare.
    """
    first = 0
    if not near:
        plain, ample = model.least_squares(), model.ample_blocks <= model.K
        effort = t.LEAST_SQUARES if ample else t.LEAST_SQUARES_FEW_BLOCKS
        state, first = climb(plain, data, begin(plain, data, theta), effort, n_iter_max)
        theta = state.point.site.theta
    state, n_iter = _climb_carefully(model, data, theta, n_iter_max)
    polish = partial(_polish, model, n_iter_max)
    point, _, settled, _ = update(_is_nearly_exact(state.point.site), polish, (data, state), state)
    uncounted = counts_of(base, data.weights).columns - counts_of(model, data.weights).columns
    point = point._replace(cost=point.cost + uncounted * point.spread)
    return conclude(model, data, point, settled, first + n_iter, slow=n_iter > t.SLOW_STEPS)
