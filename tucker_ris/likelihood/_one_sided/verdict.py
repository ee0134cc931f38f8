"""Judging a one-sided fit: its noise, its misfit, its errors on unseen blocks, and its status."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, generator, ops, random_like
from ...inference import Band, phases_permute
from ...tenalg import adjoint, choose, expand, flatten, squared_norm, unit_modulus, update
from .. import _thresholds as t
from .._model.counts import f_limit
from .model import NULL, Form, Known, Problem, n_samples, rank_of, times, unit_errors
from .search import Fitted, Request, Residual, find_optimum, shows_phases

_PROBED_ENTRIES = 4000  # In all probes together, for an error bar to about 0.3 dB.
_MOST_PROBES = 8
_SMOOTH = 0.9  # Neighbours along f that are so alike would share any misfit too.


class OneSidedData(NamedTuple):
    data: Array  # (B, F, L, I, K) of unit power; zero in lost blocks
    weights: Array  # (B, K)
    noise: tuple[Array, Array]  # (B,) a variance that is known apart from the data, and its samples


class OneSidedSolution(NamedTuple):
    columns: Array  # In the known factor's own scale, and unmixed.
    phases: Array  # (B, K) from the first block that is used
    form: tuple[Array, Array, Array]  # Whether it has an offset, phases, and columns of rank one.
    status: Array
    n_iter: Array
    level: Array  # The residual's variance: noise and misfit. NaN where nothing is left over.
    misfit: Array  # That over the noise alone; NaN where nothing shows the noise.
    misfits: Array  # Whether that is more than chance.
    held_out: Array
    errors: Array  # (B, 2) the expected relative errors of the products and of the offset
    block_misfit: Array  # (B, K) each block's residual over the mean one
    used: Array  # (B, K)
    blind: Array  # (B, N + 1, N + 1) the fit predicts the rows that this maps to zero


def _by_repeats(known: Known, problem: Problem, error: Array) -> tuple[Array, Array]:
    """Return the noise that blocks with the same row show, whatever the model, and its samples."""
    probe = (
        ops.to_complex(known.S) @ random_like(generator(0, "probe"), (known.N + 1,), error)
    ).real
    order = tl.argsort(probe, 0)
    twins = abs(probe[order[1:]] - probe[order[:-1]]) < NULL
    first, second = order[:-1][twins], order[1:][twins]
    both = problem.weights[:, first] * problem.weights[:, second]
    count = both.sum(-1) * math.prod(error.shape[1:4])
    if not len(first):
        return count, count
    energy = squared_norm((error[..., first] - error[..., second]) * both[:, None, None, None], 4)
    return energy / (2 * ops.at_least(count, 1.0)), count / 2  # Successive pairs share a block.


def _by_neighbours(
    band: Band | None, fit: Fitted, error: Array, level: Array
) -> tuple[Array, Array]:
    """Return the noise that differs between neighbouring ``f``, where all signal is smooth."""
    if error.shape[1] == 1:
        return level, 0 * fit.energy

    def likeness(x: Array) -> Array:
        x = x if band is None else x[:, band.order]
        x, step = flatten(x, 4), math.prod(x.shape[2:])
        one, two = x[:, step:], x[:, :-step]
        return abs(ops.vecdot(one, two)) / (
            (ops.energy(one) * ops.energy(two)) ** 0.5 + ops.tiny(x)
        )

    smooth = likeness(fit.columns[..., :-1]) > _SMOOTH
    return level * (1 - likeness(error)), smooth * (0 * fit.energy + math.prod(error.shape[1:]) / 2)


def _filtered(band: Band, x: Array, noise: Array) -> tuple[Array, Array]:
    """Return the posterior mean of (B, F, C) columns with (B, C) noise, and the share left."""
    scale = (noise[:, None] + ops.tiny(x)) ** 0.5
    white = x / scale  # All columns now have unit noise, and each has its own amount of signal.
    profile = band.learn(white, 1.0)
    signal = ops.abs2(white).mean(1) - 1
    signal = ops.at_least(signal, t.NEAR_FIT * ops.at_least(signal.mean(-1), ops.tiny(x))[:, None])
    amount = (signal / signal.mean(-1)[:, None])[:, None]
    rough = amount * expand(profile.white - 1, 2)
    inside = amount * profile.values[..., None] + rough
    inside, outside = inside / (inside + 1), rough / (rough + 1)
    left = (inside.sum(1) + (band.size - inside.shape[1]) * outside[:, 0]) / band.size
    return scale * profile.apply(white, inside, outside), (left * noise).sum(-1) / (
        noise.sum(-1) + ops.tiny(x)
    )


def _with_prior(
    band: Band, form: Form, problem: Problem, columns: Array, level: Array
) -> tuple[Array, Array]:
    """Filter the columns along ``f``, in the basis in which their errors are uncorrelated.

    Also returns the (B, 2) shares of the products' and the offset's errors that remain.
    """
    B, F, L, I, _ = columns.shape
    count = ops.at_least(problem.weights.sum(-1), 1.0)
    mean = problem.gram[:, :-1, -1:] * expand(form.offset / count, 2)
    variances, basis = ops.eigh(problem.inverses[form.offset][:, :-1, :-1])
    if form.rank_one:  # The structure ties all directions together, also those that are not seen.
        variances = (0 * variances + variances.mean(-1)[:, None]) * (L + I - 1) / (L * I)
    noise = flatten(
        ops.broadcast_to((abs(variances) * level[:, None])[:, None], (B, L * I, basis.shape[1])), 2
    )
    rotated, share = _filtered(band, flatten(times(columns[..., :-1], basis), 3), noise)
    products = times(rotated.reshape(B, F, L, I, -1), adjoint(basis))
    centre, own = flatten(columns[..., -1:] + times(columns[..., :-1], mean), 3), share
    if form.offset:
        centre, own = _filtered(band, centre, (level / count)[:, None] + 0 * centre[:, 0].real)
    offset = centre.reshape(B, F, L, I, 1) - times(products, mean)
    return tl.concatenate([products, offset], axis=-1), tl.stack(
        [share, ops.at_least(own, share)], axis=-1
    )


def _in_form(
    known: Known, band: Band | None, unmix: Array, form: Form, part: tuple[Problem, Array, Array]
) -> tuple[Array, Array, Array, Array]:
    """Return the final columns, their error energies, the blocks' leverage, and what is blind.

    The errors are of the products, of the offset, and of the products as far as the fit is not
    linear. Only that last part can mean a wrong optimum.
    """
    problem, columns, level = part
    _, F, L, I, width = columns.shape
    probes = min(max(_PROBED_ENTRIES // (F * L * I * width), 1), _MOST_PROBES)
    errors = level[:, None] * unit_errors(known, form, problem, columns, unmix, probes)
    leverage = known.leverage(problem, form.offset)
    blind = ops.eye(width, columns) - problem.inverses[form.offset] @ problem.gram
    blind = blind * (ops.arange(width, blind) < width - (not form.offset))
    blind = blind * (ops.arange(width, blind) < width - (not form.offset))[:, None]
    if form.rank_one:
        share = ((width - 1) * (L + I - 1) / (L * I) + form.offset) / ops.at_least(
            rank_of(problem, form.offset), 1.0
        )
        leverage = leverage * share[:, None]
    # What the phases add to the error is as smooth as the signal, and would pass a filter.
    plain, fitted = errors, leverage
    if form.phases:
        without = form._replace(phases=False)
        plain = level[:, None] * unit_errors(known, without, problem, columns, unmix, probes)
    added = ops.at_least(errors - plain, 0.0)
    if band is not None and F > 1:
        columns, share = _with_prior(band, form, problem, columns, level)
        errors, fitted = added + share * plain, leverage * share[:, :1]
    errors = tl.concatenate([errors, (errors if form.rank_one else added)[:, :1]], axis=-1)
    # Noise, plus the part of the linear fit's error that is left.
    spread = (1 + fitted / ops.at_least(1 - leverage, NULL)) / ops.at_least(1 - leverage, NULL)
    spread = tl.where(leverage < 1 - NULL**0.5, spread, 0.0) * problem.weights
    return columns, errors, spread / (1 - form.phases / (2 * F * L * I)), blind


def _status(
    request: Request, problem: Problem, fit: Fitted, r: Residual, facts: dict[Status, Array]
) -> Array:
    """Return the gravest finding. Later ones in this list overrule earlier ones."""
    known, (offset, phases, rank_one) = request.known, fit.form
    _, F, L, I, width = fit.columns.shape
    rank = tl.where(offset, rank_of(problem, True), rank_of(problem, False))
    unproved = fit.status != 0
    incomplete = (rank < width - ops.to_index(~offset)) & (~rank_one | unproved)
    hidden_offset = (rank_of(problem, True) == rank_of(problem, False)) & (
        problem.weights.sum(-1) >= width - 1
    )
    hidden_offset = hidden_offset & (rank_of(problem, False) == width - 1)
    redundant, varying = (
        n_samples(problem) - fit.unknowns,
        ops.at_least(fit.unknowns - F * L * I, 1.0),
    )
    by_chance = f_limit(varying, redundant, t.TERM_FALSE_ALARM) * varying * fit.energy
    weak = (r.variation - fit.energy) * redundant < ops.at_most(
        by_chance, r.variation * redundant * (1 - t.NEAR_FIT)
    )
    findings = {
        Status.POOR_FIT: facts[Status.POOR_FIT],
        Status.UNDETERMINED: facts[Status.UNDETERMINED],
        Status.WEAK_SIGNAL: weak & (redundant >= 1),
        Status.OMITTED_PHASES: ~phases & shows_phases(problem, fit, r, t.FALSE_ALARM, t.REDUNDANCY),
        Status.OMITTED_OFFSET: facts[Status.OMITTED_OFFSET] & ~offset,
        Status.INCOMPLETE_PATTERNS: incomplete
        & (~rank_one | (fit.status == int(Status.UNDETERMINED))),
        Status.INSEPARABLE_OFFSET: hidden_offset
        & tl.where(offset, incomplete, ~rank_one & (min(L, I) > 1)),
    }
    if bool(phases.any()):
        S = ops.to_complex(known.S)
        ambiguous = tl.where(offset, phases_permute(S), phases_permute(S[:, :-1]))
        findings[Status.AMBIGUOUS_PHASES] = phases & ambiguous
    status = fit.status
    for code, found in findings.items():
        status = tl.where(found, int(code), status)
    return status


def _judged(
    request: Request, band: Band | None, unmix: Array, given: OneSidedData
) -> OneSidedSolution:
    known, problem = request.known, request.known.problem(given.data, given.weights)
    fit, shows_offset, r = find_optimum(request, problem)
    redundant, by_block = (
        n_samples(problem) - fit.unknowns,
        ops.column_energy(r.error.reshape(len(r.error), -1, known.K)),
    )
    level = tl.where(redundant >= 1, by_block.sum(-1) / ops.at_least(redundant, 1.0), math.nan)

    # Of the ways to measure the noise apart from the model, that with the most samples counts.
    noise, samples = given.noise
    for other, count in (
        _by_repeats(known, problem, r.error),
        _by_neighbours(band, fit, r.error, level),
    ):
        noise, samples = tl.where(count > samples, other, noise), ops.at_least(samples, count)
    noise = tl.where(samples >= 1, ops.at_least(noise, t.SINGLE_ROUNDING), math.nan)
    misfit = tl.where(level <= t.SINGLE_ROUNDING, 0.0, level / noise)
    misfits = misfit > t.LEVEL_SLACK * f_limit(redundant, samples, t.FALSE_ALARM)
    level = tl.where(redundant >= 1, level, noise)

    usable = ops.where_finite(level)
    found = fit.columns, tl.stack([usable] * 3, axis=-1), problem.weights, problem.gram
    for form in itertools.starmap(Form, itertools.product((False, True), repeat=3)):
        where = (
            (fit.form[0] == form.offset)
            & (fit.form[1] == form.phases)
            & (fit.form[2] == form.rank_one)
        )
        found = update(
            where,
            partial(_in_form, known, band, unmix, form),
            (problem, fit.columns, usable),
            found,
        )
    columns, errors, spread, blind = found
    tested = (spread > 0).sum(-1)
    held_out = (by_block * spread).sum(-1) / tested * (problem.weights.sum(-1) - 1) / r.variation

    used = problem.weights > 0
    first = unit_modulus((fit.turn * (used & (tl.cumsum(problem.weights, 1) == 1))).sum(-1))
    columns = (unmix @ flatten(columns / known.scale, 2)).reshape(columns.shape) * expand(first, 4)
    energies = tl.stack(
        [squared_norm(columns[..., :-1], 4), squared_norm(columns[..., -1], 3)], axis=-1
    )
    errors = errors / energies[:, [0, 1, 0]] + 0 * level[:, None]
    facts = {
        Status.POOR_FIT: misfits
        & ((level - noise) * n_samples(problem) > t.NEAR_FIT * r.variation),
        Status.UNDETERMINED: errors[:, 2] > 4 * t.LARGEST_ERROR_BAR,
        Status.OMITTED_OFFSET: shows_offset,
    }
    status = _status(request, problem, fit, r, facts)
    # A projector that is not zero has a norm of at least one.
    determined = (fit.form[2] & (fit.status == 0)) | (squared_norm(blind, 2) < 0.5)
    return OneSidedSolution(
        columns=columns,
        phases=ops.angle(fit.turn * first.conj()[:, None]) * used,
        form=fit.form,
        status=status,
        n_iter=fit.n_iter,
        level=level,
        misfit=misfit,
        misfits=misfits,
        held_out=held_out,
        errors=tl.where(expand(status == int(Status.INCOMPLETE_PATTERNS), 1), 1.0, errors[:, :2]),
        block_misfit=by_block
        / (by_block.sum(-1) / problem.weights.sum(-1) + t.SINGLE_ROUNDING)[:, None],
        used=used,
        blind=blind.conj() * expand(~determined, 2) / known.scale[:, None],
    )


def _outliers(solution: OneSidedSolution, samples: int) -> Array:
    """Return the few blocks that stand far out, if they hold most of the residual."""
    ratio, count = solution.block_misfit, solution.used.sum(-1)
    place = ops.arange(ratio.shape[1], ratio) == (ratio.shape[1] - (count + 1) // 2)[:, None]
    median = (tl.sort(ratio, -1) * place).sum(-1)
    chance = f_limit(0 * median + samples, 0 * median + samples * count, t.FALSE_ALARM)
    far = ratio > (t.OUTLIER * chance * median)[:, None]
    gross = (2 * (ratio * far).sum(-1) > count) & (far.sum(-1) <= t.MOST_OUTLIERS * count)
    return far & (gross & (solution.level > t.SINGLE_ROUNDING))[:, None]


def fit_one_sided(
    request: Request, band: Band | None, unmix: Array, given: OneSidedData
) -> OneSidedSolution:
    """Return each problem's judged fit, without any blocks that are corrupt.

    ``unmix`` is applied to the columns along ``l``. With a ``band``, they are filtered along ``f``.
    """

    def without(part: tuple[OneSidedData, Array, OneSidedSolution]) -> OneSidedSolution:
        (data, weights, (noise, samples)), corrupt, old = part
        data, weights = data * ~corrupt[:, None, None, None], weights * ~corrupt
        power = squared_norm(data, 4) / (weights.sum(-1) * math.prod(data.shape[1:4]))
        new = _judged(
            request,
            band,
            unmix,
            OneSidedData(data * expand(power**-0.5, 4), weights, (noise / power, samples)),
        )
        status = 0 * new.status + int(Status.CORRUPT_BLOCKS)
        cleaned = new._replace(
            columns=new.columns * expand(power**0.5, 4), level=new.level * power, status=status
        )
        return choose(new.status == 0, cleaned, old)

    with ops.quiet():
        solution = _judged(request, band, unmix, given)
        corrupt = _outliers(solution, math.prod(given.data.shape[1:4]))
        return update(corrupt.sum(-1) > 0, without, (given, corrupt, solution), solution)


def bound_one_sided(
    known: Known, form: Form, unmix: Array, columns: Array, weights: Array
) -> Array:
    """Return the (B, 2) bound on both error energies in unit noise, at the given mixed columns."""
    data = ops.zeros((*columns.shape[:-1], 1), columns)
    problem = known.problem(ops.broadcast_to(data, (*columns.shape[:-1], known.K)), weights)
    probes = max(_MOST_PROBES * _PROBED_ENTRIES // math.prod(columns.shape[1:]), 1)
    with ops.quiet():
        errors = unit_errors(
            known, form, problem, columns * known.scale, unmix, min(probes, _MOST_PROBES**2)
        )
    complete = rank_of(problem, form.offset) == known.N + form.offset
    return tl.where((complete | form.rank_one)[:, None], errors, math.inf)
