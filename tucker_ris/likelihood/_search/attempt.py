"""One attempt: from a starting point to an optimum, in one model.

A *quick* attempt takes a few rough steps, and gives up as soon as one is hard. A *careful* one
goes on until it is within a nat or so of its optimum, so that its cost can be compared.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import tensorly as tl

from ..._status import Status
from ...backend import Array, Derived, ops
from ...tenalg import Descent, apply_where, effective_rank, either, flatten, put, take, tree_map
from .. import _thresholds as t
from .._model.cost import Point, Site
from .._model.counts import counts_of
from .._model.model import Data, Model
from .._model.preconditioner import Blocks
from .._verdict.diagnosis import diagnose
from .schedule import has_two_sided_start, starts
from .start import beyond_rank_one, one_sided_start
from .step import begin, climb, lasting_preconditioner

Result = TypeVar("Result")


class Attempt(NamedTuple):
    """Where the steps from one start ended, in their own model."""

    point: Point
    settled: Array  # Whether no further step was worth taking.
    n_iter: Array
    preconditioner: Blocks | None = None  # If the steps shared one, the error bar uses it too.


def climb_quickly(
    model: Model,
    data: Data,
    theta: Array,
    effort: t.Effort,
    limit: int,
    is_near: Callable[[Point], Array],
) -> Attempt:
    """Take a few steps where a start ``is_near`` an optimum, and leave the others as they are."""
    state = begin(model, data, theta)
    near, preconditioner = is_near(state.point), None
    if effort.blocks and bool(near.any()):
        preconditioner = lasting_preconditioner(model, state.point.site)

    def steps(data: Data, state: Descent[Point], preconditioner: Blocks | None) -> Attempt:
        state, n_iter = climb(model, data, state, effort, limit, preconditioner)
        return Attempt(state.point, state.settled, n_iter, preconditioner)

    no_steps = ops.zeros(near.shape, near, "int64")
    unmoved = Attempt(state.point, state.settled, no_steps, preconditioner)
    return apply_where(near, steps, data, state, preconditioner, otherwise=unmoved)


def _explains_most(model: Model, data: Data, point: Point) -> Derived:
    """Whether a start leaves little more of the slices than their own rank-one fits do."""
    energy = model.L * model.I * model.J * model.K  # The data have unit power.
    left = point.site.sigma2 * counts_of(model, data.weights).additive - data.noise_energy.sum(-1)
    # The rank-one fits are dear, so they are made only where they can change the answer.
    unavoidable = apply_where(
        left > t.NEAR_START * energy, beyond_rank_one, data.slices, otherwise=ops.zeros_like(left)
    )
    return left - unavoidable < t.NEAR_START * energy


def quick_attempt(
    model: Model, seed: int, limit: int, finish: Callable[[Data, Attempt], Result], data: Data
) -> Result:
    """Solve well-conditioned problems in a few steps, from the start that suits their rank.

    The problems of each kind go to ``finish`` together, since only some have a preconditioner.
    """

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

    if not has_two_sided_start(model):
        return low_rank(data)
    # One column of each slice shows the rank of the first H.
    is_full = effective_rank(data.slices[:, :, :, 0].swapaxes(1, 2)) > t.FULL_RANK
    return either(is_full, full_rank, low_rank, data)


def _shortfall(model: Model, data: Data, point: Point, to_beat: Array) -> Array:
    """Return the nats that a fit must still gain, to pass the tests and to cost ``to_beat``."""
    verdict = diagnose(model, data, point, ops.isfinite(point.cost))
    samples = counts_of(model, data.weights).additive
    above_noise = ops.where_finite(samples * tl.log(point.site.sigma2 / verdict.sigma2))
    to_pass = ops.at_least(above_noise, model.n_unknowns)
    return ops.at_least(point.cost - to_beat, tl.where(verdict.has(Status.CONVERGED), 0.0, to_pass))


def _is_nearly_exact(site: Site) -> Array:
    """Whether so little is left that it may all be the fit's own error, and no noise."""
    nu = ops.amax(flatten(site.nu, 3))
    return (site.sigma2 < t.SINGLE_ROUNDING) & (nu < t.SINGLE_ROUNDING) & (nu > 0)


def _polish(model: Model, limit: int, data: Data, state: Descent[Point]) -> Descent[Point]:
    """Finish by least squares. Without noise to weigh by, the likelihood's steps can stall."""
    unweighted = model.least_squares()
    start = begin(unweighted, data, state.point.site.theta)
    polished, _ = climb(unweighted, data, start, t.CAREFUL, limit)
    final = begin(model, data, polished.point.site.theta)
    return final._replace(settled=state.settled | polished.settled)


def careful_attempt(
    model: Model, data: Data, theta: Array, to_beat: Array, limit: int, *, near: bool
) -> Attempt:
    """Fit by least squares, whose basins are wider, and then by maximum likelihood.

    A start that is ``near`` an optimum skips the first. The second goes in stretches, between
    which the fits are dropped that gain too slowly to pass the tests with a cost ``to_beat``.
    """
    n_iter = ops.zeros(to_beat.shape, theta, "int64")
    if not near:
        unweighted = model.least_squares()
        effort = t.LEAST_SQUARES if model.has_ample_blocks else t.LEAST_SQUARES_FEW_BLOCKS
        state, n_iter = climb(unweighted, data, begin(unweighted, data, theta), effort, limit)
        theta = state.point.site.theta
    state = begin(model, data, theta)
    active = ~state.settled
    for done in range(0, limit, t.CAREFUL.steps):
        active_data, before, target = take((data, state, to_beat), active)
        after, steps = climb(model, active_data, before, t.CAREFUL, limit - done)
        goes_on = ~after.settled
        if bool(goes_on.any()):
            gain = before.point.cost - after.point.cost
            shortfall = _shortfall(model, active_data, after.point, target)
            goes_on = goes_on & (gain >= t.PACE * shortfall)
        state, n_iter, active = put(
            (state, n_iter, active), active, (after, n_iter[active] + steps, goes_on)
        )
        if not bool(active.any()):
            break
    exact = _is_nearly_exact(state.point.site)
    state = apply_where(exact, partial(_polish, model, limit), data, state, otherwise=state)
    return Attempt(state.point, state.settled, n_iter)
