"""Links with several antennas at both ends, and too few blocks for least squares to be tested.

Matrices of rank one have fewer unknowns than free ones, so rich channels leave redundant samples
even with K below N. But the cost then has local optima, and leverage no longer gives the held-out
error. So several starts must agree, and the blocks are held out by refitting.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._status import Status
from ...backend import Array, ops, random_like
from ...inference import (
    N_FOLDS,
    VOTES,
    Best,
    best_of_starts,
    f_limit,
    fold_masks,
    gravest,
    predicts_better,
)
from ...tenalg import (
    apply_where,
    choose,
    expand,
    flatten,
    repeated,
    squared_norm,
    tree_map,
    unit_modulus,
)
from ..channel.components import independent_samples, white_share
from ..channel.least_squares import n_switched
from ..channel.pattern_basis import PatternBasis, design_of
from ..channel.problem import (
    ROUNDING,
    ChannelColumns,
    HeldOutComparison,
    OneWayFit,
    OneWayModel,
    OneWayProblem,
    n_draws,
)
from ..channel.products import (
    Products,
    RankOneColumns,
    Regression,
    is_refuted,
    regression_of,
    shrunk,
)
from ..terms.definitions import PHASE
from ..terms.evidence import TERM_FALSE_ALARM, WORTH
from ..terms.optimum import RIVAL_NATS
from ..verdict.held_out import fit_no_surface

_MOST_STARTS = 12  # A rich channel is found from one start in three, or from none.
# Leaving out a direct path that the data do not show must lower the error bar by less than this.
# A larger change means that the data could hide one.
_HIDDEN_DIRECT = 4.0
_RIDGES = (1e-3, 0.1)  # The first two starts are ridge regressions for noise of these powers.
# A fit that leaves more of the samples' variation is not searched or refined any further. It has
# nothing to gain: so few blocks predict nothing at such an SNR, and wrong optima leave less.
_HOPELESS = 0.3
_SAME_OPTIMUM = 0.01  # Fits are the same if they differ by less of their energy.
_HINT_CHANCE = 0.1  # Phases are tried on weak evidence. The test that keeps them is strict.


class Candidate(NamedTuple):
    """The best fit of one form of the model."""

    point: RankOneColumns
    rows: Array
    centre: Array
    has_direct: Array
    has_phases: Array
    n_redundant: Array
    unit_errors: Array  # (B, draws, N + 1, J) for noise of unit power
    status: Array

    @property
    def level(self) -> Array:
        return self.point.cost / ops.at_least(self.n_redundant, 0.5)


class _Search(NamedTuple):
    regression: Regression
    first_starts: Array  # (B, 2, N + 1, J)
    n_redundant: Array
    needs_votes: Array
    variation: Array


def _same_optimum(
    products: Products, _: _Search, one: RankOneColumns, other: RankOneColumns
) -> Array:
    first, second = (flatten(point.columns[:, :-1], 2) for point in (one, other))
    if products.phases:
        second = second * unit_modulus(ops.vecdot(second, first))[:, None]
    return ops.energy(first - second) <= _SAME_OPTIMUM * ops.energy(first)


def _is_final(search: _Search, best: Best[RankOneColumns]) -> Array:
    # Where no start settles the data leave the columns open, and more starts would only wander.
    wanders = (best.n_starts >= VOTES) & ~best.fit.settled
    poor = best.fit.cost > _HOPELESS * search.variation * search.n_redundant
    hopeless = wanders | (poor & (best.n_starts >= VOTES))
    return tl.where(
        search.needs_votes, best.votes.confirmed | hopeless, poor | (best.n_starts >= 2)
    )


def _best_point(products: Products, seed: int, search: _Search) -> tuple[RankOneColumns, Array]:
    """Return the best optimum, and a status that says how sure it is to be the only one."""
    rng = np.random.default_rng([seed, 2])

    def starts() -> Iterator[int | Array]:
        yield from range(search.first_starts.shape[1])
        for _ in range(_MOST_STARTS - search.first_starts.shape[1]):
            yield random_like(rng, search.first_starts.shape[2:], search.first_starts)

    def solve(search: _Search, start: int | Array) -> RankOneColumns:
        if isinstance(start, int):
            return products.fit(search.regression, search.first_starts[:, start])
        first = search.first_starts[:, 0]
        size = ops.abs2(flatten(first[:, :-1], 2)).mean(-1) ** 0.5
        columns = first + start * expand(size, 2) * (ops.energy(first) > 0)[..., None]
        return products.fit(search.regression, columns)

    same = partial(_same_optimum, products)
    best = best_of_starts(solve, search, starts(), same_optimum=same, is_final=_is_final)
    power = ops.abs2(flatten(search.regression.samples, 2)).mean(-1)
    level = best.fit.cost / ops.at_least(search.n_redundant, 0.5) + ROUNDING * power
    has_rival = best.votes.rival_cost - best.fit.cost < RIVAL_NATS * level
    findings = {
        Status.UNDETERMINED: search.needs_votes & has_rival,
        Status.UNVERIFIABLE: search.needs_votes & ~best.votes.confirmed,
    }
    return best.fit, gravest(findings)


def _each_subcarrier_alone(products: Products, seed: int, search: _Search) -> tuple[Array, Array]:
    """Without phases each subcarrier is a problem, which may need other starts than the rest."""
    grid, B = products.grid, len(search.n_redundant)

    def apart(x: Array) -> Array:
        x = tl.moveaxis(grid.by_subcarrier(x), -1, 1)
        return x.reshape(B * grid.F, *x.shape[2:])

    alone = repeated(search._replace(first_starts=search.n_redundant), grid.F)
    alone = alone._replace(
        regression=alone.regression._replace(samples=apart(search.regression.samples)),
        first_starts=apart(search.first_starts),
        n_redundant=alone.n_redundant / grid.F,
    )
    point, status = _best_point(Products(grid._replace(F=1, frequencies=None)), seed, alone)
    columns, status = tree_map(
        lambda x: x.reshape(B, grid.F, *x.shape[1:]), (point.columns, status)
    )
    return flatten(tl.moveaxis(columns, 1, -1), 2), ops.amax(status)


def _candidate(
    model: OneWayModel,
    phases: bool,
    problem: OneWayProblem,
    design: PatternBasis,
    larger: Candidate | None = None,
) -> Candidate:
    """Fit one form of the model, from ridge regression and from a ``larger`` form's fit."""
    products, rows = Products(model.grid, phases), design.rows(model.patterns)
    switched = ops.cast(n_switched(model, problem), design.leverage.dtype)
    unknowns = products.n_unknowns(ops.at_least(switched, design.rank), design.has_direct)
    redundant = design.n_used * model.grid.size - unknowns - phases * (design.n_used - 1) / 2
    coordinates = design.coordinates(problem.samples)
    first, second = (
        shrunk(design, coordinates, ops.full(switched.shape, x, switched)) for x in _RIDGES
    )
    needs_votes = (design.rank < switched) | phases
    if larger is not None:  # Votes for the larger form have already settled which optimum it is.
        second = tl.concatenate(
            [larger.point.columns[:, :-1], ops.zeros_like(first[:, -1:])], axis=1
        )
        needs_votes = needs_votes & (larger.status != int(Status.CONVERGED))
    regression = regression_of(problem.samples, rows)
    search = _Search(
        regression, tl.stack([first, second], axis=1), redundant, needs_votes, _variation(problem)
    )
    if phases or model.grid.F == 1:
        point, status = _best_point(products, model.seed, search)
    else:
        columns, status = _each_subcarrier_alone(products, model.seed, search)
        point = products.at(regression, columns)
    status = gravest({Status.INCOMPLETE_PATTERNS: redundant < 1}, status)
    has_phases = ops.zeros_like(design.has_direct) | phases
    errors = products.errors(rows, point, _noise_like(model, design, point.residual))
    return Candidate(
        point, rows, design.centre, design.has_direct, has_phases, redundant, errors, status
    )


def _noise_like(model: OneWayModel, design: PatternBasis, residual: Array) -> Array:
    """Return (B, draws, K, J) noise of unit power that its subcarriers share as the residual's do.

    The antennas are left independent, since the fit has taken up what they have in common.
    """
    grid, (B, K, _) = model.grid, residual.shape
    rng = np.random.default_rng([model.seed, 3])
    spectra = grid.by_subcarrier(residual).reshape(B, -1, grid.F)
    mixtures = random_like(rng, (n_draws(grid) * K * grid.R * grid.S, spectra.shape[1]), residual)
    power = squared_norm(spectra, 2) / grid.F + ops.tiny(residual)
    noise = (mixtures @ spectra).reshape(B, -1, K, grid.size) * expand(power**-0.5, 3)
    return noise * design.used[:, None, :, None]


def _explains_more(large: Candidate, small: Candidate) -> Array:
    """Whether a form with more unknowns explains more than noise would let it."""
    extra = ops.at_least(small.n_redundant - large.n_redundant, 0.5)
    limit = WORTH * f_limit(extra, large.n_redundant, TERM_FALSE_ALARM)
    gain = small.point.cost - large.point.cost
    return (large.n_redundant >= 1) & (gain > limit * extra * (large.level + ROUNDING))


def _with_or_without_direct(model: OneWayModel, phases: bool, problem: OneWayProblem) -> Candidate:
    def in_design(
        direct: bool, problem: OneWayProblem, larger: Candidate | None = None
    ) -> Candidate:
        design = design_of(model.patterns, problem.design.used, direct=direct)
        return _candidate(model, phases, problem, design, larger)

    def try_without(problem: OneWayProblem, first: Candidate) -> Candidate:
        without = in_design(False, problem, first)
        bars = [
            ChannelColumns(x.point.columns, x.unit_errors).error_energy for x in (first, without)
        ]
        could_hide = (first.n_redundant >= 1) & (bars[0] > _HIDDEN_DIRECT * bars[1])
        return choose(_explains_more(first, without) | could_hide, first, without)

    first = in_design(model.direct is not False, problem)
    in_doubt = (first.level < _HOPELESS * _variation(problem)) & (model.direct is None)
    return apply_where(in_doubt, try_without, problem, first, otherwise=first)


def _variation(problem: OneWayProblem) -> Array:
    """Return the power by which the samples differ from their mean block, of their unit power."""
    mean = problem.samples.sum(1) / problem.design.n_used[:, None]
    return 1 - ops.abs2(mean).mean(-1)


def _is_turned(problem: OneWayProblem, fit: Candidate) -> Array:
    """Whether the residual turns the blocks more than it scales them."""
    fitted = problem.samples - fit.point.residual
    score = ops.vecdot(fitted, fit.point.residual) * (ops.energy(fitted) + ROUNDING) ** -0.5
    half = fit.n_redundant / problem.samples.shape[2] / 2
    turned = ops.energy(score.imag) > f_limit(half, half, _HINT_CHANCE) * ops.energy(score.real)
    return turned & (fit.level > ROUNDING)


def _held_out_errors(products: Products, problem: OneWayProblem, fit: Candidate) -> Array:
    """Return the (B, K, J) errors with which refits predict each fold."""
    B, K = problem.design.used.shape
    held_out = fold_masks(problem.design.used)
    whole, start = repeated((regression_of(problem.samples, fit.rows), fit.point.columns), N_FOLDS)
    kept = ~held_out.reshape(-1, K, 1)
    refit = products.fit(regression_of(whole.samples * kept, whole.rows * kept), start)
    errors = products.at(whole, refit.columns, refit).residual
    return (errors.reshape(B, N_FOLDS, K, -1) * held_out[..., None]).sum(1)


def _compare(
    model: OneWayModel, problem: OneWayProblem, errors: Array, active: Array
) -> HeldOutComparison:
    static, without_surface = fit_no_surface(model, problem, active)
    yardstick, used = static.design.held_out_errors(without_surface.residual), problem.design.used
    count = problem.design.n_used * model.grid.size
    is_clear = predicts_better(errors, yardstick, used)
    return HeldOutComparison(errors.sum(-1) / count, yardstick.sum(-1) / count, is_clear)


def _as_fit(
    model: OneWayModel, phases: bool, problem: OneWayProblem, free: OneWayFit, best: Candidate
) -> OneWayFit:
    active, values = ops.zeros_like(free.active), ops.zeros_like(free.values)
    active[:, PHASE], values[:, PHASE] = best.has_phases, ops.angle(best.point.turn)
    estimate = ChannelColumns(best.point.columns, best.unit_errors * expand(best.level**0.5, 3))
    held_out = _held_out_errors(Products(model.grid, phases), problem, best)
    # Both ways overstate the error: leverage is that of free matrices, and a fold has fewer blocks.
    by_folds, by_leverage = (
        _compare(model, problem, ops.energy(held_out), active),
        free.improved(estimate).comparison,
    )
    comparable = free.determined & free.comparison.is_clear & (free.active == active).all(-1)
    is_closer = (by_leverage.error < by_folds.error) | ~by_folds.is_clear
    comparison = choose(comparable & is_closer, by_leverage, by_folds)
    spectra = model.grid.by_subcarrier(best.point.residual).reshape(len(active), -1, model.grid.F)
    per_subcarrier = best.n_redundant / model.grid.F
    share = best.n_redundant / problem.design.n_used
    return free._replace(
        estimate=estimate,
        centre=best.centre,
        has_direct=best.has_direct,
        rank_one=ops.ones_like(free.rank_one),
        determined=ops.ones_like(free.rank_one),
        active=active,
        values=values,
        level=best.level,
        n_independent=ops.at_least(
            per_subcarrier * independent_samples(spectra, per_subcarrier), 1.0
        ),
        block_levels=ops.energy(best.point.residual) / ops.at_least(share, 0.5)[:, None],
        held_out=held_out * (best.point.turn * tl.exp(-1j * free.values[:, PHASE]))[..., None],
        held_out_weights=ops.cast(problem.design.used, best.level.dtype),
        comparison=comparison,
        status=best.status,
        n_iter=free.n_iter + best.point.n_iter,
    )


def fit_few_blocks(model: OneWayModel, problem: OneWayProblem, free: OneWayFit) -> OneWayFit:
    """Fit matrices of rank one. Of the terms, only the phases can be fitted with them."""

    def try_phases(
        problem: OneWayProblem, free: OneWayFit, plain: Candidate, fit: OneWayFit
    ) -> tuple[Candidate, OneWayFit]:
        turned = _with_or_without_direct(model, True, problem)
        judge = partial(_as_fit, model, True)
        better = apply_where(
            _explains_more(turned, plain), judge, problem, free, turned, otherwise=fit
        )
        is_taken = better.active[:, PHASE] & better.comparison.is_believed
        return choose(is_taken, (turned, better), (plain, fit))

    required = model.terms[PHASE] is True
    best = _with_or_without_direct(model, required, problem)
    fit = _as_fit(model, required, problem, free, best)
    if model.terms[PHASE] is None:
        has_room = best.n_redundant > problem.design.n_used
        could_be_believed = white_share(problem.samples) < _HOPELESS * _variation(problem)
        suspected = _is_turned(problem, best) | ~fit.comparison.is_believed
        wanted = has_room & could_be_believed & suspected
        best, fit = apply_where(wanted, try_phases, problem, free, best, fit, otherwise=(best, fit))
    free_redundant = problem.design.n_spare * model.grid.size
    excess = best.point.cost - ops.where_finite(free.level) * free_redundant
    refuted = is_refuted(excess, best.n_redundant - free_redundant, free, problem.design)
    return choose(refuted | (best.n_redundant < 1), free, fit)
