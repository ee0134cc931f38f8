"""Whether a fit is as good as the noise allows: a table of tests, and the verdict from them."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import tensorly as tl

from ..._quantiles import f_quantile
from ..._status import Status
from ...backend import Array, Derived, ResultArray, ops
from ...inference import gravest, has_status
from ...tenalg import expand, flatten
from .. import _thresholds as t
from .._model.cost import Point
from .._model.counts import Count, Counts, larger, look_up, widen
from .._model.model import Data, Model
from .drift import drift_score
from .residual import Residual, Samples, total

_KNOWN = 10**6  # The number of samples that stands for a level known exactly.


class Null(Samples):
    """What the tests' limits depend on, when the model holds.

    ``leeway`` admits an estimator that is less efficient than maximum likelihood: it may leave
    that many more units of noise for each unknown.
    """

    def __init__(self, model: Model, data: Data, n: Counts, leeway: float) -> None:
        super().__init__(model, data, n)
        self.model, self.leeway, self.extra = model, leeway, leeway * n.unknowns / 2
        self.dof = model.correlation.independence * model.parts  # Real ones, for each sample.

    def f(self, n: Count, reference: Count = _KNOWN, chance: float = t.FALSE_ALARM) -> Count:
        """Return the limit on a ratio of mean squares of so many samples."""
        return f_quantile(larger(n * self.dof, 1), larger(reference * self.dof, 1), chance)

    def score(self, n: Count, chance: float = t.FALSE_ALARM) -> Count:
        """Return the limit on the score of ``n`` more unknowns."""
        return n * self.f(n, self.level, chance) / self.model.correlation.independence

    def unevenness(self) -> Count:
        """Match a chi-squared distribution to the two moments of a sample variance."""
        variance = 2 / (self.rest_of_a_slice * self.dof)
        limit = variance * self.f(self.slices / (1 + 3 * variance) / self.dof)
        return limit + (t.LEVEL_SLACK - 1) ** 2

    def largest_eigenvalue(self) -> Count:
        """Return Davidson and Szarek's tail bound for a Wishart matrix."""
        tail = (-2 * math.log(t.LOOSE_BOUND_FALSE_ALARM) / self.dof) ** 0.5
        return (self.slices**0.5 + self.model.J**0.5 + tail) ** 2 + self.extra


class Test(NamedTuple):
    """It fails, with this status, if the statistic is not under the limit."""

    name: str
    status: Status
    statistic: Callable[[Residual], Array]
    distribution: str  # Of the statistic, when the model holds.
    limit: Callable[[Null], Count]
    applies: Callable[[Null], bool] = lambda n: True
    hint: Callable[[Null], Count] | None = None  # Over this lower limit, a fit is suspect.


def _has_spare(n: Null) -> bool:
    return n.has_spare


def _has_rest(n: Null) -> bool:
    return n.rest_of_a_slice > 0


def _has_noise_samples(n: Null) -> bool:
    return _has_rest(n) and n.model.n_noise > 0


def _unevenness(r: Residual) -> Derived:
    return total(r.valid((r.slice_levels / expand(r.rest_level, 2) - 1) ** 2)) / r.n.slices


def _quietest_block(r: Residual) -> Array:
    return ops.amax(r.valid(r.rest_level[:, None] / (r.slice_levels.mean(1) + ops.tiny(r.level))))


def _cancellation(r: Residual) -> Array:
    expected = r.fitted > t.FAINT_BLOCK * r.fitted.mean(-1)[:, None]
    return ops.amax(tl.where(expected, r.fitted, 0.0) / (r.held + ops.tiny(r.held)))


def _notable_gains(r: Residual) -> Array:
    return r.modulus_score() - t.SLIGHT_JITTER**2 * r.explained.sum(-1)


def _spare_over_error(r: Residual) -> Array:
    error = total(r.white_energy) / r.n.second_at_least
    return r.spare_level / ops.at_least(error, 1 / t.LEVEL_SLACK)


def _over_stated(r: Residual) -> Array:
    return (r.sigma2 - r.resolution) / (r.data.stated_sigma2 + ops.tiny(r.level))


def _unstated_fibre_noise(r: Residual) -> Array:
    misfit = r.second_energy / (r.level * r.n.slices * r.model.J)
    return tl.where(r.data.stated_nu == 0, misfit, 0.0)


# A slice is the product of its two fibres. So an error of one fibre shows along the other.
TESTS = (
    Test(
        "first fibres",
        Status.POOR_FIT,
        lambda r: r.first_misfit,
        "F: the residual along the second fibres, over the additive noise",
        lambda n: t.MISFIT_SLACK * n.f(n.first, n.level) + n.extra / n.first,
        hint=lambda n: n.f(n.first, n.level, t.HINT_FALSE_ALARM) + n.extra / n.first,
    ),
    Test(
        "second fibres",
        Status.POOR_FIT,
        lambda r: r.second_misfit,
        "F: the residual along the first fibres, over the spare columns",
        lambda n: t.MISFIT_SLACK * n.f(n.second, n.spare) + n.extra / n.second,
        _has_spare,
        hint=lambda n: n.f(n.second, n.spare, t.HINT_FALSE_ALARM) + n.extra / n.second,
    ),
    Test(
        "strongest direction",
        Status.POOR_FIT,
        Residual.strongest_direction,
        "the largest eigenvalue of a Wishart matrix, by Davidson and Szarek's tail bound",
        Null.largest_eigenvalue,
    ),
    Test(
        "worst slice",
        Status.POOR_FIT,
        lambda r: ops.amax(flatten(r.white_energy, 2)) / r.model.J,
        "the largest of the slices' chi-squared errors",
        lambda n: (t.SLICE_SLACK + n.leeway) * n.f(n.model.J),
    ),
    Test(
        "rank one",
        Status.POOR_FIT,
        lambda r: r.rest_misfit,
        "F: the rest, over the noise samples",
        lambda n: t.LEVEL_SLACK * n.f(n.rest, n.noise),
        _has_noise_samples,
    ),
    Test(
        "even rest",
        Status.POOR_FIT,
        _unevenness,
        "the variance of the slices' chi-squared rests: about chi-squared",
        Null.unevenness,
        _has_rest,
    ),
    Test(
        "quiet block",
        Status.POOR_FIT,
        _quietest_block,
        "F: the rest, over that of the quietest block",
        lambda n: t.QUIET_BLOCK * n.f(_KNOWN, n.rest_of_a_slice * n.model.L),
        _has_rest,
    ),
    Test(
        "empty block",
        Status.POOR_FIT,
        _cancellation,
        "a block's fitted energy over that in its data: near one",
        lambda n: t.EMPTY_BLOCK,
    ),
    Test(
        "no offset",
        Status.POOR_FIT,
        Residual.offset_score,
        "Rao's score: chi-squared, or less",
        lambda n: n.score(n.model.offset_unknowns),
        lambda n: not n.model.terms.offset and not n.leeway,
        hint=lambda n: n.score(n.model.offset_unknowns, t.HINT_FALSE_ALARM),
    ),
    Test(
        "no phases",
        Status.POOR_FIT,
        Residual.phase_score,
        "Rao's score: chi-squared, or less",
        lambda n: n.score(n.blocks / 2),
        lambda n: not n.model.terms.phases and not n.leeway and n.model.parts == 2,
        hint=lambda n: n.score(n.blocks / 2, t.HINT_FALSE_ALARM),
    ),
    Test(
        "no gains",
        Status.POOR_FIT,
        _notable_gains,
        "Rao's score, less that of gains too slight to matter: chi-squared, or less",
        lambda n: n.score(n.blocks / 2),
        lambda n: not n.leeway and n.model.parts == 2,
    ),
    Test(
        "spare columns",
        Status.MODEL_MISMATCH,
        _spare_over_error,
        "F: the spare columns, over the residual along the first fibres",
        lambda n: t.LEVEL_SLACK * larger(n.f(n.spare, n.second_at_least), n.f(n.spare, n.level)),
        _has_spare,
    ),
    Test(
        "noise samples",
        Status.MODEL_MISMATCH,
        lambda r: 1 / r.rest_misfit,
        "F: the noise samples, over the rest",
        lambda n: t.LEVEL_SLACK * n.f(n.noise, n.rest),
        _has_noise_samples,
    ),
    Test(
        "stated additive noise",
        Status.NOISE_ABOVE_STATED,
        _over_stated,
        "chi-squared: the additive noise, over the stated variance",
        lambda n: t.FAR_OVER_STATED * n.f(n.level),
    ),
    Test(
        "stated fibre noise",
        Status.NOISE_ABOVE_STATED,
        _unstated_fibre_noise,
        "F: where there should be no fibre noise, the error over the additive noise",
        lambda n: t.FAR_OVER_STATED,
    ),
)
_PLACES = {test.name: place for place, test in enumerate(TESTS)}
_MISFIT_TESTS = tuple(test.name for test in TESTS if test.status is Status.POOR_FIT)


class Verdict(NamedTuple):
    """What one fit of each problem shows by itself, and the noise levels behind that.

    :func:`diagnose` leaves the last three fields empty. ``rule.judge`` fills them.
    """

    status: Array  # (B,)
    failed: Array  # (B, len(TESTS)) which tests failed
    suspect: Array  # (B,) whether a test was only just passed, as when a term is lacking
    misfit: Array  # (B,) the residual over what the noise explains; NaN if nothing shows that
    exact: Array  # (B,) whether the residual is rounding error
    explained: Array  # (B, L) the fitted signal's energy, in units of the noise
    heard: Array  # (B, L) whether that is more than noise alone would give
    sigma2: Array  # (B,)
    nu: Array  # (B, L)
    nu_error: Array  # (B, L) the standard error of nu
    by_block: Array  # (B, K) the residual along the fibres, in units of the noise
    drift: Array  # (B,) the residual's trend in time, in standard deviations; zero without a clock
    error_bar: ResultArray = None  # (B,) infinite for a fit that fails the tests
    well_conditioned: ResultArray = None  # (B,) whether its kind of problem has no wrong optima
    believed_at_once: ResultArray = None  # (B,) whether it needs no other start

    def has(self, *codes: Status) -> Array:
        """Whether each problem has one of these statuses."""
        return has_status(self.status, *codes)

    def flagged(self, findings: Mapping[Status, Array]) -> "Verdict":
        """Give each problem the gravest of its status and those whose (B,) flag is set."""
        found = {code: where for code, where in findings.items() if bool(where.any())}
        return self._replace(status=gravest(found, self.status)) if found else self

    def failed_any(self, *names: str) -> Array:
        """Whether one of these tests failed."""
        return self.failed[..., [_PLACES[name] for name in names]].any(-1)

    @property
    def misfits(self) -> Array:
        """Whether the residual is too large, by any test. A graver status may hide that."""
        return self.failed_any(*_MISFIT_TESTS)

    @property
    def has_inseparable_term(self) -> Array:
        """Whether the fit has a term that the known factors cannot tell from the rest."""
        return self.has(Status.INSEPARABLE_OFFSET, Status.AMBIGUOUS_PHASES)

    @property
    def shares(self) -> Array:
        """The (B, L) weights of each ``l`` in an error. One that is not heard does not count."""
        heard = ops.cast(self.heard, self.sigma2.dtype)
        return heard / (heard.mean(-1)[:, None] + ops.tiny(heard))


def _overfit(n_unknowns: Count) -> Count:
    """Return how much noise alone may let a fit explain: a gamma variable's upper quantile."""
    mean, surprise = t.OVERFIT * n_unknowns, -math.log(t.FALSE_ALARM)
    return mean + (surprise * mean) ** 0.5 + surprise


def _misfit(r: Residual, null: Null) -> Array:
    """Return the worst ratio of a residual to a noise level that was measured apart from it."""
    ratios = []
    if r.model.I > 1 and null.has_level:
        ratios.append(r.first_misfit)
    if _has_spare(null):
        ratios.append(r.second_misfit)
    if _has_noise_samples(null):
        ratios.append(r.rest_misfit)
    worst = ops.amax(tl.stack(ratios), 0) if ratios else ops.full(r.level.shape, math.nan, r.level)
    return tl.where(r.exact, 0.0, worst)


def pooled_misfit_limit(null: Null, count: int) -> Count:
    """Return the limit on the mean of ``Verdict.misfit`` over so many independent problems.

    It is what the true factors would leave. They take up no noise, so each part of their residual
    keeps all its samples, and no fit should leave more.
    """
    model = null.model
    parts = [(null.slices * (model.I - 1), null.first, null.level)]
    if _has_spare(null):
        parts.append((null.slices * model.J, null.second, null.spare))
    if _has_noise_samples(null):
        parts.append((null.rest, null.rest, null.noise))
    limits = (n / left * null.f(count * n, count * reference) for n, left, reference in parts)
    return t.LEVEL_SLACK * reduce(larger, limits)


def _run_tests(r: Residual, null: Null) -> tuple[Array, Array]:
    """Return which of ``TESTS`` each fit fails, and whether it only just passes one."""
    model, data, leeway = r.model, r.data, null.leeway
    n_spare = None if data.spare is None else data.spare.shape[3]

    def exceeds(statistic: Array, formula: Callable[[Null], Count]) -> Derived:
        key = formula, leeway, n_spare
        limit = look_up(
            model, data.weights, lambda n: formula(Null(model, data, n, leeway)), key, data.prior
        )
        return ~(statistic <= limit)  # NaN fails too.

    never = ops.zeros_like(r.exact)
    failed, suspect = [], never
    for test in TESTS:
        statistic = test.statistic(r) if test.applies(null) else None
        failed.append(never if statistic is None else exceeds(statistic, test.limit))
        if statistic is not None and test.hint is not None:
            suspect = suspect | exceeds(statistic, test.hint)
    # Rounding error does not behave as noise does, so an exact fit is not tested.
    return tl.stack(failed, axis=-1) & ~r.exact[:, None], suspect & ~r.exact


def _status(r: Residual, failed: Array, weak: Array, settled: Array) -> Array:
    """Return the gravest of the failed tests' statuses, and of those that need no test."""
    noise_alone = t.LEVEL_SLACK * r.level * r.n.slices * r.model.I * r.model.J
    findings = {
        Status.NO_SIGNAL: weak & (r.held.sum(-1) < noise_alone) & r.n.has_level,
        Status.WEAK_SIGNAL: weak,
        Status.ITERATION_LIMIT: ~settled & ~r.at_rounding,
        Status.UNVERIFIABLE: ops.zeros_like(weak) | (r.counts.redundant <= 0),
    }
    if not bool(failed.any() | tl.stack(list(findings.values())).any()):
        return ops.zeros(weak.shape, weak, "int64")  # The usual case, at little cost.
    for status in {test.status for test in TESTS}:
        places = [place for place, test in enumerate(TESTS) if test.status is status]
        findings[status] = failed[:, places].any(-1)
    return gravest(findings)


def diagnose(model: Model, data: Data, point: Point, settled: Array, leeway: float = 0) -> Verdict:
    """Run every test on each problem's fit. :class:`Null` says what ``leeway`` is."""
    r = Residual(model, data, point)
    null = Null(model, data, r.counts, leeway)
    failed, suspect = _run_tests(r, null)
    weak = ~(r.explained.sum(-1) > _overfit(r.n.unknowns))

    # Where one l has no signal, its fibres are fitted to noise, and their nu means nothing.
    by_chance = _overfit(sum(side.rank for side in model.sides))
    samples = widen(r.n.blocks * model.J, 1)
    faded = (r.explained < by_chance) & (r.carried < t.FADED_LEVEL * samples)
    return Verdict(
        status=_status(r, failed, weak, settled),
        failed=failed,
        suspect=suspect,
        misfit=_misfit(r, null),
        exact=r.exact,
        explained=r.explained,
        heard=(r.explained > by_chance) | weak[:, None],
        sigma2=r.sigma2,
        nu=r.nu,
        nu_error=tl.where(faded, ops.at_least(r.nu_error, r.nu), r.nu_error),
        by_block=r.first_by_block / r.level[:, None] + r.white_energy.sum(1),
        drift=ops.zeros_like(r.level)
        if data.clock is None or data.prior
        else drift_score(r, data.clock),
    )
