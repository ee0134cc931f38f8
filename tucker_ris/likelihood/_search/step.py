"""One step of Fisher scoring. ``tenalg.descend`` damps it, takes or refuses it, and stops."""

from functools import partial
from typing import NamedTuple

from ...backend import Array, ops
from ...tenalg import Descent, Trial, descend, promised_drop, squared_norm, start_descent, tree_map
from .._model.blocks import Pair
from .._model.cost import Point, Site, evaluate, in_single_if_it_serves
from .._model.counts import counts_of
from .._model.fisher import Fisher
from .._model.model import Data, Model
from .._model.preconditioner import Blocks, affords_blocks, invert_blocks, solve
from .._thresholds import Effort


class Given(NamedTuple):
    """What stays the same from step to step."""

    data: Data
    preconditioner: Blocks | None = None  # Without one, each step makes its own.


def _advance(model: Model, theta: Array, step: Array) -> Array:
    """Add a step, less its part that only trades the scale of a row between G1 and G2."""
    (first, second), (d_first, d_second) = model.unpack(theta), model.unpack(step)
    trade = ops.vecdot(first.G, d_first.G) / ops.at_least(squared_norm(first.G, 1), ops.tiny(theta))
    trade = trade[..., None]
    return model.pack(
        Pair(first.H + d_first.H, (1 - trade) * first.G + d_first.G),
        Pair(second.H + d_second.H, (1 + trade) * second.G + d_second.G),
    )


def _solve_for_step(
    effort: Effort,
    model: Model,
    site: Site,
    gradient: Array,
    damping: Array,
    preconditioner: Blocks | None,
) -> tuple[Array, Array, Array]:
    """Return the step, the drop of the cost that it promises, and where it was solved for."""
    fisher = Fisher(model, site, counts_of(model, site.weights, site.prior).columns)
    ridge = damping[:, None] * fisher.diagonal
    step, solved = solve(
        fisher,
        ridge,
        gradient,
        blocks=effort.blocks,
        reduction=effort.residual,
        n_iter_max=effort.inner_max,
        kept=preconditioner,
    )
    return step, promised_drop(step, gradient, ridge), solved


def try_step(
    model: Model, effort: Effort, given: Given, point: Point, damping: Array
) -> Trial[Point]:
    """Solve ``(information + damping) step = gradient``, and see where that step leads."""
    solver = partial(_solve_for_step, effort)
    if effort.single:
        solver = partial(in_single_if_it_serves, solver)
    step, promised, solved = solver(
        model, point.site, point.gradient, damping, given.preconditioner
    )
    negligible = promised < effort.tol * model.n_unknowns
    theta = _advance(model, point.site.theta, step)
    end = evaluate(model, given.data, theta, point.site, last=bool((negligible & solved).all()))
    return Trial(end, promised, negligible, solved)


def begin(model: Model, data: Data, theta: Array) -> Descent[Point]:
    """Return the state from which :func:`climb` takes its first step."""
    return start_descent(evaluate(model, data, theta))


def lasting_preconditioner(model: Model, site: Site) -> Blocks | None:
    """Invert the blocks once, in single precision, for a start that is near its optimum."""
    if not affords_blocks(model):
        return None
    site = tree_map(ops.to_single, site)
    fisher = Fisher(model.in_single(), site, counts_of(model, site.weights).columns)
    return invert_blocks(fisher, ops.zeros_like(fisher.diagonal))


def climb(
    model: Model,
    data: Data,
    state: Descent[Point],
    effort: Effort,
    limit: int,
    preconditioner: Blocks | None = None,
) -> tuple[Descent[Point], Array]:
    """Climb the likelihood by at most ``limit`` steps; return the state and the steps taken."""
    run = descend(
        partial(try_step, model, effort),
        Given(data, preconditioner),
        state,
        n_iter_max=min(limit, effort.steps),
        patient=effort.patient,
    )
    return run.state, run.n_iter
