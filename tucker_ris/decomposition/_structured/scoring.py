"""Damped Fisher scoring, with each step solved by conjugate gradients or directly."""

from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import choose, conjugate_gradients, squared_norm
from .._iteration import iterate
from .fisher import Fisher
from .likelihood import Data, Point, evaluate
from .model import Model, Pair


class Schedule(NamedTuple):
    """How hard to work on one start."""

    n_iter_max: int
    tol: float  # Stop when a step promises less than this, in nats for each parameter.
    inner_max: int | None  # Conjugate-gradient steps; None for a direct solve.
    reduction: float = 0.01  # Of the squared residual, by conjugate gradients.
    patient: bool = True  # Otherwise give up at the first step that is hard to solve or fails.


class State(NamedTuple):
    point: Point
    damping: Array
    settled: Array  # Whether the last step met the tolerance.


def information(model: Model, p: Point) -> Fisher:
    return Fisher(model, p.theta, p.a, p.b, p.Phi_inv, p.Omega, p.sigma2, p.nu, model.columns)


def _solve_step(
    fisher: Fisher, gradient: Array, damping: Array, schedule: Schedule
) -> tuple[Array, Array, Array]:
    scaling = fisher.scaling()
    ridge = damping[:, None] * scaling
    if schedule.inner_max is None:
        step, solved = fisher.solve(ridge, gradient), damping > 0
    else:
        inverse, load = ops.cast(1 / scaling, gradient.dtype), ops.cast(ridge, gradient.dtype)
        step, solved = conjugate_gradients(
            lambda change: fisher.apply(change) + load * change,
            lambda residual: inverse * residual,
            gradient,
            reduction=schedule.reduction,
            n_iter_max=schedule.inner_max,
        )
    return step, ops.vecdot(step, gradient + ridge * step).real, solved


def _advance(model: Model, theta: Array, step: Array) -> Array:
    """Add a step, less its part that only trades the scale of a row between G1 and G2."""
    (first, second), (d_first, d_second) = model.unpack(theta), model.unpack(step)
    trade = ops.vecdot(first.G, d_first.G) / ops.at_least(squared_norm(first.G, 1), ops.tiny(theta))
    trade = trade[..., None]
    return model.pack(
        Pair(first.H + d_first.H, (1 - trade) * first.G + d_first.G),
        Pair(second.H + d_second.H, (1 + trade) * second.G + d_second.G),
    )


def scoring_step(model: Model, schedule: Schedule, data: Data, state: State) -> tuple[State, Array]:
    point, damping, _ = state
    step, promised, solved = _solve_step(
        information(model, point), point.gradient, damping, schedule
    )
    small = promised < schedule.tol * model.size
    last = bool((small & solved).all())
    trial = evaluate(model, data, _advance(model, point.theta, step), point.nu, last=last)
    gain = (point.cost - trial.cost) / ops.at_least(promised, ops.tiny(promised))
    better = (gain > 0) | (small & ops.isfinite(trial.cost))
    factor = tl.where(gain > 0.75, 0.2, tl.where(gain > 0.25, 1.0, tl.where(gain > 0, 2.0, 8.0)))
    least = 10 * ops.eps(damping) ** 0.75
    new = ops.at_least(damping * ops.cast(factor, damping.dtype), least)
    # Under heavy damping, only rounding keeps a step from paying.
    settled = (small & solved) | (damping > 1e4)
    finished = settled | ~ops.isfinite(promised)
    if not schedule.patient:
        finished = finished | ~solved | ~better
    return State(choose(better, trial, point), new, settled), finished


def begin(model: Model, data: Data, theta: Array) -> State:
    point = evaluate(model, data, theta)
    return State(point, 0 * point.sigma2 + 1e-3, point.sigma2 < 0)


def refine(model: Model, data: Data, state: State, schedule: Schedule) -> tuple[State, Array]:
    """Climb the likelihood; return the new state and the steps taken."""
    step = partial(scoring_step, model, schedule)
    run = iterate(step, data, state, like=state.damping, n_iter_max=schedule.n_iter_max)
    return run.state, run.n_iter
