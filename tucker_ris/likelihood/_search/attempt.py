"""One attempt: from a starting point to an optimum, in one model."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import NamedTuple, TypeVar

import numpy as np
import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...tenalg import effective_rank, either, flatten, put, take, tree_map, update
from .. import _thresholds as t
from .._model.cost import Point, Site
from .._model.counts import counts_of
from .._model.model import Data, Model
from .._verdict.diagnosis import diagnose
from .start import (
    QUICK_RECIPE,
    RECIPES,
    anchored_start,
    beyond_rank_one,
    one_sided_start,
    random_start,
    two_sided_start,
)
from .step import State, begin, climb, keep_preconditioner

Result = TypeVar("Result")
Start = Callable[[Data], Array]
_Method = Callable[[Data, np.random.Generator], Array]


class Climbed(NamedTuple):
    state: State
    n_iter: Array


def _seeded(method: _Method, seed: list[int]) -> Start:
    """Every problem gets the same random numbers, whatever batch it is in."""
    return lambda data: method(data, np.random.default_rng(seed))


def _has_two_sided_start(model: Model) -> bool:
    return not model.terms.phases and not any(model.is_fixed)


def _method(model: Model, index: int) -> _Method:
    """Return the start of this number. Every third is random, and none repeats another."""
    if model.anchored_blocks is not None and index < 2:
        return partial(anchored_start, model, index)
    sides = zip(model.sides, model.is_fixed, strict=True)
    if index % 3 == 2 or any(side.span.width >= model.K and not fixed for side, fixed in sides):
        return partial(random_start, model)
    turn = index // 3
    if not _has_two_sided_start(model):
        return partial(one_sided_start, model, index % 3, min(turn, 2))
    if index in (1, 4):
        return partial(one_sided_start, model, 1 - turn, turn)
    return partial(two_sided_start, model, RECIPES[index and 1 + index % 2 + 2 * (index % 3)])


def starts(
    model: Model, seed: int, *, random: bool = False, quick: bool = False
) -> Iterator[Start]:
    """Yield varied starts without end; with ``quick``, first the cheapest, if blocks are ample."""
    if quick and model.ample_blocks <= model.K and model.anchored_blocks is None:
        yield _seeded(partial(two_sided_start, model, QUICK_RECIPE), [seed])
    for index in count():
        method = partial(random_start, model) if random else _method(model, index)
        yield _seeded(method, [seed, index])


def climb_quickly(
    model: Model,
    data: Data,
    theta: Array,
    effort: t.Effort,
    limit: int,
    is_near: Callable[[Point], Array],
) -> Climbed:
    """Take a few steps where a start is near an optimum, and give up at the first that is hard."""
    state = begin(model, data, theta)
    near = is_near(state.point)
    if effort.blocks and bool(near.any()):
        state = keep_preconditioner(model, state)
    unmoved = Climbed(state, ops.to_index(state.settled))
    return update(
        near,
        lambda x: Climbed(*climb(model, *x, effort, limit)),
        (data, state),
        unmoved,
    )


def _explains_most(model: Model, data: Data, point: Point) -> Array:
    """Whether a start leaves little more of the slices than their own rank-one fits do."""
    n = counts_of(model, data.weights)
    most = t.NEAR_FIT * model.L * model.I * model.J * model.K  # The data have unit power.
    left = point.site.sigma2 * n.additive - data.noise_energy.sum(-1)
    return left - update(left > most, beyond_rank_one, data.slices, 0 * left) < most


def quick_attempts(
    model: Model, seed: int, limit: int, finish: Callable[[Data, Climbed], Result], data: Data
) -> Result:
    """Solve well-conditioned problems in a few steps, and hand each group to ``finish``."""

    def from_start(data: Data, theta: Array, effort: t.Effort) -> Result:
        is_near = partial(_explains_most, model, data)
        return finish(data, climb_quickly(model, data, theta, effort, limit, is_near))

    def full_rank(data: Data) -> Result:
        """The start is found in single precision, whose rounding is far below its own error."""
        start = next(starts(model.in_single(), seed, quick=True))
        theta = start(tree_map(ops.to_single, data._replace(spare=None)))
        return from_start(data, ops.cast(theta, data.slices.dtype), t.QUICK)

    def low_rank(data: Data) -> Result:
        """This start rests on slight differences of direction, and needs the data's precision."""
        theta = one_sided_start(model, 0, 0, data, np.random.default_rng([seed]))
        return from_start(data, model.impose(theta, data), t.QUICK_LOW_RANK)

    if not _has_two_sided_start(model):
        return low_rank(data)
    # One column of each slice shows the rank of the first H.
    full = effective_rank(data.slices[:, :, :, 0].swapaxes(1, 2)) > t.FULL_RANK
    return either(full, full_rank, low_rank, data)


def _lack(model: Model, data: Data, point: Point, to_beat: Array) -> Array:
    """Return how many nats a fit is from mattering: from the noise level, and from a cost."""
    verdict = diagnose(model, data, point, ops.isfinite(point.cost))
    excess = counts_of(model, data.weights).additive * tl.log(point.site.sigma2 / verdict.sigma2)
    excess = ops.at_least(ops.where_finite(excess), model.n_unknowns)
    return ops.at_least(point.cost - to_beat, excess * (verdict.status != int(Status.CONVERGED)))


def _is_nearly_exact(site: Site) -> Array:
    """Whether so little is left that it may all be the fit's own error, and no noise."""
    nu = ops.amax(flatten(site.nu, 3))
    return (site.sigma2 < t.SINGLE_ROUNDING) & (nu < t.SINGLE_ROUNDING) & (nu > 0)


def _polish(model: Model, limit: int, part: tuple[Data, State]) -> State:
    """Finish by least squares. Without noise to weigh by, the likelihood's steps can stall."""
    (data, state), plain = part, model.least_squares()
    polished, _ = climb(plain, data, begin(plain, data, state.point.site.theta), t.CAREFUL, limit)
    final = begin(model, data, polished.point.site.theta)
    return final._replace(settled=state.settled | polished.settled)


def climb_carefully(
    model: Model, data: Data, theta: Array, to_beat: Array, limit: int, *, near: bool
) -> Climbed:
    """Fit by least squares, whose basins are wider, and then by maximum likelihood.

    A start that is ``near`` an optimum skips the first. The second goes in stretches, between
    which the fits are dropped that gain too slowly to pass the tests with a cost ``to_beat``.
    """
    n_iter = ops.zeros(to_beat.shape, theta, "int64")
    if not near:
        plain, ample = model.least_squares(), model.ample_blocks <= model.K
        effort = t.LEAST_SQUARES if ample else t.LEAST_SQUARES_FEW_BLOCKS
        state, n_iter = climb(plain, data, begin(plain, data, theta), effort, limit)
        theta = state.point.site.theta
    state = begin(model, data, theta)
    active = ~state.settled
    for done in range(0, limit, t.CAREFUL.steps):
        part, before, target = take((data, state, to_beat), active)
        after, more = climb(model, part, before, t.CAREFUL, limit - done)
        going = ~after.settled
        if bool(going.any()):
            gain = before.point.cost - after.point.cost
            going = going & (gain >= t.PACE * _lack(model, part, after.point, target))
        state, n_iter, active = put(
            (state, n_iter, active), active, (after, n_iter[active] + more, going)
        )
        if not bool(active.any()):
            break
    exact = _is_nearly_exact(state.point.site)
    return Climbed(update(exact, partial(_polish, model, limit), (data, state), state), n_iter)
