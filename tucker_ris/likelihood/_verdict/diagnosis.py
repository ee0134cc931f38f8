"""Whether a fit is as good as the noise allows: a table of tests, and the verdict from them."""

import math
from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import NamedTuple

import tensorly as tl

from ..._quantiles import f_quantile
from ..._status import Status
from ...backend import Array, ops
from ...tenalg import expand, flatten
from .. import _thresholds as t
from .._model.cost import Point
from .._model.counts import Count, Counts, larger, look_up
from .._model.model import Data, Model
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
        self.dof = model.coupling.independence * model.parts  # Real ones, for each sample.

    def f(self, n: Count, reference: Count = _KNOWN, chance: float = t.FALSE_ALARM) -> Count:
        """Return the limit on a ratio of mean squares of so many samples."""
        return f_quantile(larger(n * self.dof, 1), larger(reference * self.dof, 1), chance)

    def score(self, n: Count, chance: float = t.FALSE_ALARM) -> Count:
        """Return the limit on the score of ``n`` more unknowns."""
        return n * self.f(n, self.level, chance) / self.model.coupling.independence

    def unevenness(self) -> Count:
        """Match a chi-squared distribution to the two moments of a sample variance."""
        variance = 2 / (self.rest_of_a_slice * self.dof)
        limit = variance * self.f(self.slices / (1 + 3 * variance) / self.dof)
        return limit + (t.LEVEL_SLACK - 1) ** 2

    def largest_eigenvalue(self) -> Count:
        """The bound is loose, so it is taken at the laxer false-alarm rate."""
        tail = (-2 * math.log(t.HINT_FALSE_ALARM) / self.dof) ** 0.5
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


def _unevenness(r: Residual) -> Array:
    return total(r.valid((r.slice_levels / expand(r.rest_level, 2) - 1) ** 2)) / r.n.slices


def _quietest_block(r: Residual) -> Array:
    return ops.amax(r.valid(r.rest_level[:, None] / (r.slice_levels.mean(1) + ops.tiny(r.level))))


def _cancellation(r: Residual) -> Array:
    expected = r.fitted > t.SMOOTH_NOISE**0.5 * r.fitted.mean(-1)[:, None]
    return ops.amax(expected * r.fitted / (r.held + ops.tiny(r.held)))


def _spare_over_error(r: Residual) -> Array:
    error = total(r.white_energy) / r.n.second_at_least
    return r.spare_level / ops.at_least(error, 1 / t.LEVEL_SLACK)


def _over_stated(r: Residual) -> Array:
    return (r.sigma2 - r.resolution) / (r.data.stated[:, 0] + ops.tiny(r.level))


def _unstated_fibre_noise(r: Residual) -> Array:
    return (r.data.stated[:, 1] == 0) * r.second_energy / (r.level * r.n.slices * r.model.J)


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
        lambda n: (t.LEVEL_SLACK**2 + n.leeway) * n.f(n.model.J),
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
        lambda n: 1 / t.SMOOTH_NOISE,
    ),
    Test(
        "no offset",
        Status.POOR_FIT,
        Residual.offset_score,
        "Rao's score: chi-squared, or less",
        lambda n: n.score(n.model.L * (n.model.I + n.model.J)),
        lambda n: not n.model.terms.offset and not n.leeway,
        hint=lambda n: n.score(n.model.L * (n.model.I + n.model.J), t.HINT_FALSE_ALARM),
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
        lambda n: t.STATED_SLACK * n.f(n.level),
    ),
    Test(
        "stated fibre noise",
        Status.NOISE_ABOVE_STATED,
        _unstated_fibre_noise,
        "F: where there should be no fibre noise, the error over the additive noise",
        lambda n: t.STATED_SLACK,
    ),
)

# Where several apply, the last is reported.
_PRECEDENCE = (
    Status.UNVERIFIABLE,
    Status.NOISE_ABOVE_STATED,
    Status.ITERATION_LIMIT,
    Status.POOR_FIT,
    Status.WEAK_SIGNAL,
    Status.NO_SIGNAL,
    Status.MODEL_MISMATCH,
)


class Verdict(NamedTuple):
    """The judgement of each problem, and the noise estimates behind it."""

    status: Array  # (B,)
    failed: Array  # (B, len(TESTS)) which tests failed
    hints: (
        Array  # (B,) whether the residual hints at a term that is lacking, or at a better optimum
    )
    misfit: Array  # (B,) the residual over what the noise explains; NaN if nothing shows that
    exact: Array  # (B,) whether the residual is rounding error
    explained: Array  # (B, L) the fitted signal's energy, in units of the noise
    heard: Array  # (B, L) whether that is more than noise alone would give
    sigma2: Array  # (B,)
    nu: Array  # (B, L)
    nu_error: Array  # (B, L) the standard error of nu
    by_block: Array  # (B, K) the residual along the fibres, in units of the noise


def _overfit(n_unknowns: Count) -> Count:
    """Return how much noise alone may let a fit explain: a gamma variable's upper quantile."""
    mean, surprise = t.OVERFIT * n_unknowns, -math.log(t.FALSE_ALARM)
    return mean + (surprise * mean) ** 0.5 + surprise


def _misfit(r: Residual, null: Null) -> Array:
    """Return the worst ratio of a residual to a noise level that was measured apart from it."""
    ratios = [r.first_misfit] * (r.model.I > 1 and null.has_level)
    ratios += [r.second_misfit] if _has_spare(null) else []
    ratios += [r.rest_misfit] if _has_noise_samples(null) else []
    misfit = ops.amax(tl.stack(ratios), 0) if ratios else r.level + float("nan")
    return tl.where(r.exact, 0.0, misfit)


def diagnose(model: Model, data: Data, point: Point, stopped: Array, leeway: float = 0) -> Verdict:
    """Run every test on each problem's fit."""
    r = Residual(model, data, point)
    null, never, noisy = Null(model, data, r.counts, leeway), r.level < 0, ~r.exact

    statistics = {test.name: test.statistic(r) for test in TESTS if test.applies(null)}

    def exceeds(test: Test, formula: Callable[[Null], Count]) -> Array:
        if test.name not in statistics:
            return never
        key = formula, leeway, None if data.spare is None else data.spare.shape[3]
        limit = look_up(model, data.weights, lambda n: formula(Null(model, data, n, leeway)), key)
        return ~(statistics[test.name] <= limit)

    failed = tl.stack([exceeds(test, test.limit) for test in TESTS], axis=-1) & noisy[:, None]
    hints = reduce(or_, (exceeds(test, test.hint) for test in TESTS if test.hint)) & noisy
    weak = ~(r.explained.sum(-1) > _overfit(r.n.unknowns))
    noise_alone = t.LEVEL_SLACK * r.level * r.n.slices * model.I * model.J
    applies = {
        Status.UNVERIFIABLE: never | (r.counts.redundant <= 0),
        Status.ITERATION_LIMIT: ~stopped & ~r.at_rounding,
        Status.WEAK_SIGNAL: weak,
        Status.NO_SIGNAL: weak & (r.held.sum(-1) < noise_alone) & null.has_level,
    }
    status = ops.zeros(never.shape, never, "int64")
    if bool(tl.concatenate([failed, tl.stack(list(applies.values()), axis=-1)], axis=-1).any()):
        for at, test in enumerate(TESTS):
            applies[test.status] = applies.get(test.status, never) | failed[:, at]
        for code in _PRECEDENCE:
            status = tl.where(applies[code], int(code), status)

    # Where one l has no signal, its fibres are fitted to noise, and their nu means nothing.
    by_chance = _overfit(sum(side.rank for side in model.sides))
    faded = (r.explained < by_chance) & (
        r.carried < t.OVERFIT * expand(r.n.blocks * model.J + 0 * r.level, 1)
    )
    nu_error = tl.where(faded, ops.at_least(r.nu_error, r.nu), r.nu_error)
    return Verdict(
        status=status,
        failed=failed,
        hints=hints,
        misfit=_misfit(r, null),
        exact=r.exact,
        explained=r.explained,
        heard=(r.explained > by_chance) | weak[:, None],
        sigma2=r.sigma2,
        nu=r.nu,
        nu_error=nu_error,
        by_block=r.first_by_block / r.level[:, None] + r.white_energy.sum(1),
    )


def failed_any(verdict: Verdict, *names: str) -> Array:
    """Whether one of these tests failed; by default, any test of the residual's size."""
    chosen = (x.name in names if names else x.status is Status.POOR_FIT for x in TESTS)
    return verdict.failed[:, [at for at, wanted in enumerate(chosen) if wanted]].sum(-1) > 0
