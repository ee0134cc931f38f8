"""The best values of given terms, from several starts."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import Array, ops
from ...inference import Best, best_of_starts
from ...tenalg import adjoint, apply_where, choose, gram, iterate, squared_norm
from ..channel.components import leading_directions
from ..channel.problem import OneWayModel, OneWayProblem
from . import starts
from .alignment import Alignment, centred, evaluate, refine
from .definitions import DELAY, PHASE, SampleGrid
from .evidence import leaves_only_noise, structured_level, white_level

_RANDOM_STARTS = 4  # Only a link with few samples in a block needs them, and then they are cheap.
_MANY_SAMPLES = 16  # In a block. With more, what the span does not give is not found at random.
# A start that costs so many times more than one already known is not followed. It would take the
# longest, and end at best where the other does.
_NOT_WORTH_FOLLOWING = 4.0
_MOST_REMATCHES = 8
_CLEARLY_LOWER = 0.98  # Rematching goes on while it leaves less than this share of the cost.
_NOISE_ALONE = 1.3  # Noise seldom has more than this many times its mean energy in N J samples.
_NO_RIVAL = 2.0  # A mirror image is none if it leaves so many times the noise.
RIVAL_NATS = 20.0  # Another optimum is a rival unless the data make it exp(20) times less likely.


class _Known(NamedTuple):
    """What a start can build on."""

    problem: OneWayProblem
    given: Alignment
    from_span: Alignment
    nearest: Alignment  # The given fit, after whatever descent has been made from it.


Start = Callable[[_Known], Alignment]


def _same_optimum(grid: SampleGrid, known: _Known, winner: Alignment, loser: Alignment) -> Array:
    """Whether no ridge lies between two fits. In a shallow valley they may be far apart."""
    problem = known.problem
    way = centred(loser.values - winner.values, problem)
    middle = evaluate(grid, problem, winner.active, winner.values + way / 2)
    was_followed = loser.n_iter > 0
    return was_followed & (middle.cost <= loser.cost + white_level(problem, winner))


def _follow(grid: SampleGrid, known: _Known, start: Start) -> Alignment:
    first = start(known)
    promising = first.cost <= _NOT_WORTH_FOLLOWING * ops.at_most(
        known.given.cost, known.from_span.cost
    )
    return apply_where(promising, partial(refine, grid), known.problem, first, otherwise=first)


def _at(grid: SampleGrid, values_of: Callable[[OneWayProblem, Alignment], Array]) -> Start:
    """Make a start of a function that finds values from the problem and the given fit."""

    def start(known: _Known) -> Alignment:
        problem, given = known.problem, known.given
        return evaluate(grid, problem, given.active, values_of(problem, given))

    return start


def _first_starts(model: OneWayModel) -> Iterator[Start]:
    grid, rng = model.grid, np.random.default_rng(model.seed)
    yield lambda known: known.nearest
    yield lambda known: known.from_span
    for _ in range(_RANDOM_STARTS * (grid.size < _MANY_SAMPLES)):
        yield _at(grid, lambda problem, fit: starts.at_random(grid, problem, fit.values, rng))


def _rematched(grid: SampleGrid, problem: OneWayProblem, fit: Alignment) -> Alignment:
    """Free the blocks that are stuck at a wrong delay, for as long as that lowers the cost."""

    def step(problem: OneWayProblem, old: Alignment) -> tuple[Alignment, Array]:
        values = starts.against_other_blocks(grid, problem, old.active, old.values)
        start = evaluate(grid, problem, old.active, values)._replace(n_iter=old.n_iter)
        new = refine(grid, problem, start)
        return choose(new.cost < old.cost, new, old), ~(new.cost < _CLEARLY_LOWER * old.cost)

    return iterate(step, problem, fit, like=fit.cost, n_iter_max=_MOST_REMATCHES).state


def _challenged(grid: SampleGrid, problem: OneWayProblem, best: Best[Alignment]) -> Best[Alignment]:
    """Set an optimum against its mirror image."""
    last = best_of_starts(
        partial(_follow, grid),
        _Known(problem, best.fit, best.fit, best.fit),
        [lambda known: known.given, _at(grid, partial(starts.mirrored, grid))],
        same_optimum=partial(_same_optimum, grid),
    )
    rival_cost = ops.at_most(best.votes.rival_cost, last.votes.rival_cost)
    return last._replace(votes=last.votes._replace(rival_cost=rival_cost))


def _from_first_starts(
    model: OneWayModel, problem: OneWayProblem, start: Alignment, nearest: Alignment
) -> Best[Alignment]:
    grid = model.grid
    values = starts.into_span(grid, problem, start.active, start.values)
    return best_of_starts(
        partial(_follow, grid),
        _Known(problem, start, evaluate(grid, problem, start.active, values), nearest),
        _first_starts(model),
        same_optimum=partial(_same_optimum, grid),
        is_final=lambda _, best: best.votes.in_favour >= 2,  # They are starts of different kinds.
    )


def _has_mirror_image(model: OneWayModel, problem: OneWayProblem, fit: Alignment) -> Array:
    """Whether, but for noise, all samples of a block are one number times a fixed vector.

    The conjugate of that number then fits real patterns exactly as well, even if no start found it.
    """
    if ops.is_complex(model.patterns):
        return ops.zeros_like(fit.settled)
    components = fit.coordinates @ leading_directions(fit.coordinates)
    others = ops.eigvalsh(gram(adjoint(components)))[:, :-1].sum(-1)
    from_noise = white_level(problem, fit) * problem.design.rank * (model.grid.size - 1)
    return others < _NOISE_ALONE * from_noise


def _searched(
    model: OneWayModel, problem: OneWayProblem, start: Alignment, nearest: Alignment
) -> tuple[Alignment, Array]:
    grid, search = model.grid, partial(_from_first_starts, model)
    best = search(problem, start, nearest)
    # The span finds the phases only as well as it knows the delays, which a descent has improved.
    again = ~best.fit.settled & start.active[:, DELAY]
    best = apply_where(again, search, problem, best.fit, best.fit, otherwise=best)
    fit = apply_where(
        start.active[:, DELAY], partial(_rematched, grid), problem, best.fit, otherwise=best.fit
    )
    best = best._replace(fit=fit)
    best = apply_where(best.fit.settled, partial(_challenged, grid), problem, best, otherwise=best)
    lead = best.votes.rival_cost - best.fit.cost
    return best.fit, lead < RIVAL_NATS * structured_level(grid, problem, best.fit)


def _is_unrivalled(grid: SampleGrid, problem: OneWayProblem, fit: Alignment) -> Array:
    mirror = evaluate(grid, problem, fit.active, starts.mirrored(grid, problem, fit))
    return leaves_only_noise(grid, problem, fit) & (mirror.cost > _NO_RIVAL * fit.cost)


def _with_phases(
    model: OneWayModel, problem: OneWayProblem, start: Alignment
) -> tuple[Alignment, Array]:
    """Beside a direct path the nearest optimum is mostly the best, and its residual can show it."""
    grid, static = model.grid, ops.energy(start.coordinates[:, -1])
    is_near = (2 * static > squared_norm(start.aligned, 2)) & (grid.size >= _MANY_SAMPLES)
    nearest = apply_where(is_near, partial(refine, grid), problem, start, otherwise=start)
    test = partial(_is_unrivalled, grid)
    is_best = apply_where(is_near, test, problem, nearest, otherwise=is_near)
    no_rival, search = ops.zeros_like(is_best), partial(_searched, model)
    fit, has_rival = apply_where(
        ~is_best, search, problem, start, nearest, otherwise=(nearest, no_rival)
    )
    return fit, has_rival | _has_mirror_image(model, problem, fit)


def best_alignment(
    model: OneWayModel, problem: OneWayProblem, start: Alignment
) -> tuple[Alignment, Array]:
    """Fit the terms that a start has. Also say whether a different optimum fits as well.

    Only the phases make local optima, so without them one descent is all.
    """
    has_phases = start.active[:, PHASE]
    plain = apply_where(~has_phases, partial(refine, model.grid), problem, start, otherwise=start)
    no_rival = ops.zeros_like(has_phases)
    return apply_where(
        has_phases, partial(_with_phases, model), problem, start, otherwise=(plain, no_rival)
    )
