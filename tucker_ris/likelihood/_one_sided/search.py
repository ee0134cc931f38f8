"""Fitting the one-sided model in each form that the data could ask for, and choosing among them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._status import Status
from ...backend import Array, ops, random_like
from ...tenalg import (
    adjoint,
    choose,
    either,
    expand,
    flatten,
    gram,
    squared_norm,
    take,
    tree_map,
    unit_modulus,
    update,
)
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.counts import f_limit
from .._search.start import gains_into_span
from .._verdict.rule import Evidence, conclude
from .model import (
    NULL,
    Form,
    Known,
    Problem,
    climb,
    evaluate,
    n_samples,
    over_samples,
    rank_of,
    shape_of,
    times,
    unit_errors,
)

_STEPS = 60  # For each start. One that needs more is in a valley that the data leave open.
_COMPONENTS = 16  # Of the data, from which the phases start. More are mostly weak, and cost time.
# With fewer samples in a block, finding the phases is phase retrieval, which has local minima.
_SAMPLES_FOR_PHASES = 8


class Request(NamedTuple):
    known: Known
    required: Terms
    optional: Terms
    seed: int


class Fitted(NamedTuple):
    columns: Array
    turn: Array
    energy: Array
    unknowns: Array
    status: Array
    n_iter: Array
    form: tuple[Array, Array, Array]  # The fields of a Form, for each problem.


def improves(
    large: Fitted, small: Fitted, problem: Problem, chance: float, inflation: Array | float = 1
) -> Array:
    """The likelihood-ratio test: whether more unknowns explain more than noise would let them."""
    extra, redundant = large.unknowns - small.unknowns, n_samples(problem) - large.unknowns
    limit = inflation * f_limit(extra, redundant, chance) * extra * large.energy
    return (extra > 0) & (redundant >= 1) & ((small.energy - large.energy) * redundant > limit)


def count_unknowns(form: Form, problem: Problem) -> Array:
    _, F, L, I, width = problem.matched.shape
    count = F * L * I * rank_of(problem, form.offset)
    if form.rank_one:
        count = 0 * count + F * ((width - 1) * (L + I - 1) + L * I * form.offset)
    return count + form.phases * (problem.weights.sum(-1) - 1) / 2


def _from_start(known: Known, form: Form, part: tuple[Problem, Array, Array]) -> Fitted:
    """Climb from some columns, unless they start with more than a given energy."""
    problem, start, most = part
    shape, never = shape_of(form, problem), most < 0
    point = evaluate(known, form, problem, shape.parameters(start))
    end = point, ~never, ops.to_index(never)
    if form.phases or form.rank_one:
        end = update(
            point.energy < most, lambda x: climb(known, form, *x, _STEPS), (problem, point), end
        )
    point, settled, n_iter = end
    status = ops.to_index(~settled) * int(Status.ITERATION_LIMIT)
    flags = never | form.offset, never | form.phases, never | form.rank_one
    return Fitted(
        shape.columns(point.theta),
        point.turn,
        point.energy,
        count_unknowns(form, problem),
        status,
        n_iter,
        flags,
    )


def _from_many_starts(request: Request, form: Form, part: tuple[Problem, Array, Array]) -> Fitted:
    """Add random starts until enough are equally likely, and apply the rule for believing a fit."""
    problem, start, _ = part
    rng, anything = np.random.default_rng([request.seed, *form]), part[2] + math.inf
    fits = [best := _from_start(request.known, form, (problem, start, anything))]

    def cost(fit: Fitted) -> Array:
        return n_samples(problem) * tl.log(fit.energy)

    for _ in range(t.RESTARTS):
        pending: Array = sum(cost(fit) < cost(best) + 1 for fit in fits) < t.VOTES
        if len(fits) >= t.VOTES:  # If none of these has settled, no other will.
            pending = pending & (sum(fit.status == 0 for fit in fits) > 0)
        if not bool(pending.any()):
            break
        start = 0 * start + random_like(rng, start.shape[1:], start) * start.shape[-1] ** -0.5
        absent = best._replace(energy=anything, n_iter=0 * best.n_iter)
        fits.append(
            update(
                pending,
                partial(_from_start, request.known, form),
                (problem, start, anything),
                absent,
            )
        )
        best = choose(fits[-1].energy < best.energy, fits[-1], best)

    noise = best.energy / ops.at_least(n_samples(problem) - best.unknowns, 1.0)
    unmix, products = (
        ops.eye(start.shape[2], start),
        flatten(best.columns[..., :-1] / request.known.scale[:-1], 4),
    )
    error = noise * unit_errors(request.known, form, problem, best.columns, unmix, t.VOTES)[:, 0]
    size, votes, rival = ops.energy(products), 0 * best.n_iter, anything
    for fit in fits:
        other = flatten(fit.columns[..., :-1] / request.known.scale[:-1], 4)
        other = other * unit_modulus(ops.vecdot(other, products))[:, None] if form.phases else other
        near = (ops.energy(other - products) <= error + t.SMOOTH_NOISE * size) & ops.isfinite(
            fit.energy
        )
        votes, rival = votes + near, tl.where(near, rival, ops.at_most(rival, cost(fit)))
    # Even exact data must determine the columns as noise at this level would.
    hidden = error * ops.at_least(t.SMOOTH_NOISE / noise, 1.0) > 4 * t.LARGEST_ERROR_BAR * size
    status = conclude(best.status, votes < 0, Evidence(votes, rival), cost(best))
    return best._replace(
        status=tl.where(hidden, int(Status.UNDETERMINED), status),
        n_iter=sum(x.n_iter for x in fits),
    )


def _each_f_alone(request: Request, form: Form, part: tuple[Problem, Array, Array]) -> Fitted:
    """Without phases each ``f`` is a problem, which may need other starts than the rest."""
    problem, start, most = part
    B, F = start.shape[:2]
    owner = ops.arange(B * F, start) // F
    data, matched, start = (
        x.reshape(B * F, 1, *x.shape[2:]) for x in (problem.data, problem.matched, start)
    )
    alone = take(problem._replace(data=most, matched=most), owner)._replace(data=data)
    gain = expand((squared_norm(data, 4) / n_samples(alone) + ops.tiny(data)) ** 0.5, 4)
    alone = alone._replace(data=data / gain, matched=matched / gain, goal=alone.goal + math.inf)
    fit = _from_many_starts(request, form, (alone, start / gain, most[owner]))
    fit = fit._replace(columns=fit.columns * gain, energy=fit.energy * flatten(gain, 5) ** 2)
    columns, turn, energy, unknowns, status, n_iter, flags = tree_map(
        lambda x: x.reshape(B, F, *x.shape[1:]), fit
    )
    return Fitted(
        columns[:, :, 0],
        turn[:, 0],
        energy.sum(1),
        unknowns.sum(1),
        ops.amax(status),
        ops.amax(n_iter),
        tree_map(lambda x: x[:, 0], flags),
    )


def _has_twins(problem: Problem) -> Array:
    """Whether two columns of the known factor are parallel, or one is zero."""
    inner = problem.gram[:, :-1, :-1]
    power = ops.diagonal(inner).real
    parallel = ops.abs2(inner) >= (1 - NULL) * power[:, None] * power[..., None]
    return flatten(parallel, 2).sum(-1) > inner.shape[-1]


def _with_offset_given(
    request: Request, offset: bool, phases: bool, part: tuple[Problem, Array, Array]
) -> Fitted:
    """Fit free columns from the given phases, and then columns of rank one, if those fit too."""
    problem, turn, most = part
    known, (_, F, L, I, width) = request.known, problem.matched.shape
    matched = (
        known.analyze(problem.data * turn.conj()[:, None, None, None])
        if phases
        else problem.matched
    )
    start, form = times(matched, problem.inverses[offset]), Form(offset, phases, False)
    redundant = n_samples(problem) > count_unknowns(form, problem)
    free = _from_start(known, form, (problem, start, most * redundant))
    if phases and F * L * I < _SAMPLES_FOR_PHASES:
        free = update(
            redundant & (free.energy < most),
            partial(_from_many_starts, request, form),
            (problem, start, most),
            free,
        )
    if min(L, I) == 1:
        return free
    form = form._replace(rank_one=True)
    possible = (
        (n_samples(problem) > count_unknowns(form, problem))
        & ~_has_twins(problem)
        & (free.energy < most)
    )
    direct = (rank_of(problem, offset) == width - (not offset)) & (redundant | (not phases))
    search = partial(_from_many_starts if phases else _each_f_alone, request, form)
    part = problem, free.columns, most + math.inf
    fit = update(possible & direct, partial(_from_start, known, form), part, free)
    fit = update(possible & ~direct, search, part, fit)
    return choose(improves(free, fit, problem, t.FALSE_ALARM), free, fit)


def _choose_offset(
    request: Request, phases: bool, part: tuple[Problem, Array]
) -> tuple[Fitted, Array]:
    """Return the fit with or without an offset, and whether the data show one."""
    problem, turn = part
    anything = problem.weights.sum(-1) + math.inf
    if not request.required.offset and not request.optional.offset:
        fit = _with_offset_given(request, False, phases, (problem, turn, anything))
        matched = (
            request.known.analyze(problem.data * fit.turn.conj()[:, None, None, None])
            if phases
            else problem.matched
        )
        turned = problem._replace(matched=matched)
        without, with_it = (
            _from_start(
                request.known,
                Form(x, False, False),
                (turned, times(matched, problem.inverses[x]), anything),
            )
            for x in (False, True)
        )
        return fit, improves(with_it, without, problem, t.FALSE_ALARM)
    fit = _with_offset_given(request, True, phases, (problem, turn, anything))
    if request.required.offset:
        return fit, fit.form[0]
    # An offset whose loss costs so much is needed, whatever a climb would regain.
    redundant = n_samples(problem) - fit.unknowns
    most = tl.where(
        redundant >= 1,
        fit.energy * (1 + fit.unknowns / (t.PACE * ops.at_least(redundant, 1.0))),
        math.inf,
    )
    extra = 0 * redundant + math.prod(problem.data.shape[1:4])
    price = extra * f_limit(extra, redundant, t.TERM_FALSE_ALARM) / ops.at_least(redundant, 1.0)
    problem = problem._replace(goal=tl.where(redundant >= 1, fit.energy * (1 + price), math.inf))
    # Where the blocks are too few for least squares, a fit that was found is the best start.
    searched = fit.form[2] & (fit.status == 0) & (rank_of(problem, False) < request.known.N)
    without = either(
        searched,
        lambda x: _from_start(request.known, Form(False, phases, True), (x[0], x[1].columns, x[3])),
        lambda x: _with_offset_given(request, False, phases, (x[0], x[1].turn, x[2])),
        (problem, fit, most, anything),
    )
    # With few redundant samples the test has no power, and an offset does less harm than its lack.
    gross = t.NEAR_FIT * without.energy * redundant >= fit.energy * (
        n_samples(problem) - without.unknowns
    )
    untestable = (redundant < 1) & ~without.form[2]
    needed = improves(fit, without, problem, t.TERM_FALSE_ALARM) | (
        (gross | untestable) & (fit.unknowns > without.unknowns)
    )
    needed = needed | (fit.form[2] & ~without.form[2])
    return choose(needed, fit, without), needed


def _first_phases(request: Request, problem: Problem) -> Array:
    """Return the phases that bring the data nearest to the span of the known factor.

    A strong offset makes all blocks look alike, so the data's main components are whitened first.
    """
    known, rng = request.known, np.random.default_rng([request.seed])
    rows = problem.data.reshape(len(problem.data), -1, known.K)
    if rows.shape[1] > _COMPONENTS:
        basis = rows @ random_like(rng, (known.K, _COMPONENTS), rows)
        for _ in range(2):
            basis = tl.qr(rows @ (adjoint(rows) @ basis))[0]
        rows = adjoint(basis) @ rows
    values, vectors = ops.eigh(gram(rows))
    floor = ops.at_least(t.START_RIDGE * values[:, -1:], values[:, :1])
    rows = adjoint(vectors) @ rows * ((abs(values) + floor + ops.tiny(rows)) ** -0.5)[..., None]
    inverse = problem.inverses[request.required.offset or request.optional.offset]

    def project(x: Array) -> Array:
        return known.synthesize(times(known.analyze(x), inverse)) * problem.weights[:, None]

    return unit_modulus(gains_into_span(project, rows[:, None], rng)[:, 0]).conj()


class Residual(NamedTuple):
    error: Array  # Shaped as the data, without the phases.
    variation: Array  # (B,) the energy by which the data differ from their mean block
    scores: tuple[Array, Array]  # (B,) what a modulus for each block would explain, and a phase


def residual_of(known: Known, problem: Problem, fit: Fitted) -> Residual:
    weights = problem.weights[:, None, None, None]
    data = (
        problem.data * fit.turn.conj()[:, None, None, None]
        if bool(fit.form[1].any())
        else problem.data
    )
    signal = known.synthesize(fit.columns) * weights
    error, count = data - signal, ops.at_least(problem.weights.sum(-1), 1.0)
    slope = over_samples(error * signal.conj())
    power = ops.column_energy(signal.reshape(len(signal), -1, known.K)) + ops.tiny(signal)
    variation = n_samples(problem) - squared_norm(data.sum(-1), 3) / count
    return Residual(
        error, variation, ((slope.real**2 / power).sum(-1), (slope.imag**2 / power).sum(-1))
    )


def shows_phases(problem: Problem, fit: Fitted, r: Residual, chance: float, margin: float) -> Array:
    """Whether a phase for each block would explain so many times more than a modulus."""
    half = problem.weights.sum(-1) * (1 - fit.unknowns / n_samples(problem)) / 2
    exact = fit.energy <= t.SINGLE_ROUNDING * n_samples(problem)
    return ~exact & (r.scores[1] > margin * f_limit(half, half, chance) * r.scores[0])


def phases_are_testable(request: Request, problem: Problem) -> Array:
    """They need two samples in a block, and must leave half of the redundant samples."""
    _, F, L, I, _ = problem.matched.shape
    form = Form(request.required.offset or request.optional.offset, False, min(L, I) > 1)
    redundant = n_samples(problem) - count_unknowns(form, problem)
    return (redundant > t.REDUNDANCY * problem.weights.sum(-1) / 2) & (F * L * I > 1)


def find_optimum(request: Request, problem: Problem) -> tuple[Fitted, Array, Residual]:
    """Return the fit that the likelihood ratio chooses, whether an offset shows, its residual."""
    known = request.known

    def fit_with(phases: bool, problem: Problem) -> tuple[Fitted, Array, Residual]:
        turn = (
            _first_phases(request, problem) if phases else ops.to_complex(0 * problem.weights + 1)
        )
        fit, offset = _choose_offset(request, phases, (problem, turn))
        return fit, offset, residual_of(known, problem, fit)

    plain = fit_with(request.required.phases, problem)
    if not request.optional.phases:
        return plain

    def tested(
        part: tuple[Problem, tuple[Fitted, Array, Residual]],
    ) -> tuple[Fitted, Array, Residual]:
        problem, plain = part
        fit, _, r = turned = fit_with(True, problem)
        # Errors that are in no model feed a modulus for each block as they feed a phase.
        by_noise = fit.energy / n_samples(problem) * problem.weights.sum(-1) / 2
        inflation = ops.at_least(r.scores[0] / by_noise, 1.0)
        # Phases that the columns can nearly absorb gain more from noise than their number says.
        hinted = shows_phases(problem, plain[0], plain[2], t.HINT_FALSE_ALARM, 1)
        inflation = tl.where(hinted, inflation, t.OVERFIT * inflation)
        rival = plain[0]._replace(unknowns=fit.unknowns - (problem.weights.sum(-1) - 1) / 2)
        return choose(improves(fit, rival, problem, t.TERM_FALSE_ALARM, inflation), turned, plain)

    # Phases that are all over the place leave no fit whose residual could hint at them.
    fit, _, r = plain
    redundant = n_samples(problem) - fit.unknowns
    poor = fit.energy * n_samples(problem) > t.NEAR_FIT * r.variation * redundant
    wanted = phases_are_testable(request, problem) & (
        poor | shows_phases(problem, fit, r, t.HINT_FALSE_ALARM, 1)
    )
    return update(wanted, tested, (problem, plain), plain)
