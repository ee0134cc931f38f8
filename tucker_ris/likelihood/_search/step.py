"""The step and the stop: damped Fisher scoring, until a step promises too little."""

from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import choose, iterate, squared_norm, tree_map
from .. import _thresholds as t
from .._model.blocks import Pair
from .._model.cost import Point, Site, evaluate, in_single_if_it_serves
from .._model.counts import counts_of
from .._model.fisher import Fisher
from .._model.model import Data, Model
from .._model.preconditioner import Blocks, affords_blocks, invert_blocks, solve
from .._thresholds import Effort


class State(NamedTuple):
    point: Point
    damping: Array
    settled: Array  # Whether the last step met the tolerance.
    kept: Blocks | None = None  # A preconditioner for all steps.


def _advance(model: Model, theta: Array, step: Array) -> Array:
    """Add a step, less its part that only trades the scale of a row between G1 and G2."""
    (first, second), (d_first, d_second) = model.unpack(theta), model.unpack(step)
    trade = ops.vecdot(first.G, d_first.G) / ops.at_least(squared_norm(first.G, 1), ops.tiny(theta))
    trade = trade[..., None]
    return model.pack(
        Pair(first.H + d_first.H, (1 - trade) * first.G + d_first.G),
        Pair(second.H + d_second.H, (1 + trade) * second.G + d_second.G),
    )


def next_damping(damping: Array, gain: Array) -> Array:
    """Apply Marquardt's rule to ``gain``, the drop of the cost over the promised one."""
    factor = tl.where(gain > 0.75, 0.2, tl.where(gain > 0.25, 1.0, tl.where(gain > 0, 2.0, 8.0)))
    return ops.at_least(damping * ops.cast(factor, damping.dtype), t.least_damping(damping))


def _propose(
    effort: Effort, model: Model, site: Site, rest: tuple[Array, Array, Blocks | None]
) -> tuple[Array, Array, Array]:
    """Return the step, the drop of the cost that it promises, and where it was solved for."""
    gradient, damping, kept = rest
    fisher = Fisher(model, site, counts_of(model, site.weights).columns)
    ridge = damping[:, None] * fisher.diagonal
    step, solved = solve(
        fisher,
        ridge,
        gradient,
        blocks=effort.blocks,
        reduction=effort.residual,
        n_iter_max=effort.inner_max,
        kept=kept,
    )
    promised = ops.vecdot(step, gradient + ridge * step).real
    return step, promised, solved


def scoring_step(model: Model, effort: Effort, data: Data, state: State) -> tuple[State, Array]:
    """Return the next state, and which problems are finished."""
    point, damping = state.point, state.damping
    propose = partial(_propose, effort)
    where = model, point.site, (point.gradient, damping, state.kept)
    step, promised, solved = (
        in_single_if_it_serves(propose, *where) if effort.single else propose(*where)
    )
    small = promised < effort.tol * model.n_unknowns
    last = bool((small & solved).all())
    trial = evaluate(model, data, _advance(model, point.site.theta, step), point.site, last=last)
    gain = (point.cost - trial.cost) / ops.at_least(promised, ops.tiny(promised))
    better = (gain > 0) | (small & ops.isfinite(trial.cost))

    settled = (small & solved) | (damping > t.STALLED_DAMPING)
    finished = settled | ~ops.isfinite(promised)
    if not effort.patient:
        finished = finished | ~solved | ~better
    point = choose(better, trial, point)
    return State(point, next_damping(damping, gain), settled, state.kept), finished


def begin(model: Model, data: Data, theta: Array) -> State:
    point = evaluate(model, data, theta)
    never = point.site.sigma2 < 0
    return State(point, 0 * point.site.sigma2 + t.FIRST_DAMPING, never)


def keep_preconditioner(model: Model, state: State) -> State:
    """Invert the blocks once, in single precision, for a start that is near its optimum."""
    if not affords_blocks(model):
        return state
    site = tree_map(ops.to_single, state.point.site)
    fisher = Fisher(model.in_single(), site, counts_of(model, site.weights).columns)
    return state._replace(kept=invert_blocks(fisher, 0 * fisher.diagonal))


def climb(
    model: Model, data: Data, state: State, effort: Effort, limit: int
) -> tuple[State, Array]:
    """Climb the likelihood by at most ``limit`` steps; return the state and the steps taken."""
    step, n_iter_max = partial(scoring_step, model, effort), min(limit, effort.steps)
    run = iterate(step, data, state, like=state.damping, n_iter_max=n_iter_max)
    return run.state, run.n_iter
