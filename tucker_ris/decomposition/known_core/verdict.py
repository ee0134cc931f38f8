"""The verdict on a known-core fit. It answers three questions apart.

*Is this the best fit of its model?* It is if it is exact, if the problem has no local minima, if
enough starts agree on it, or if it is as good as a free core that is at its own optimum. With
weights, that last proof needs entries that were held out instead, and the seen entries must
determine any missing ones. This is the status.

*Does the model suit the data?* ``suitability.py`` answers that.

*Do the factors mean anything?* Not if the components cancel, which ``components.py`` tests.
"""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import VOTES, Best, gravest
from ...tenalg import apply_where, choose, flatten, map_chunks, squared_norm, tree_map
from .._chance import beyond_chance
from .._search import StartOutcome, part_of
from .closed_form import separating_mode
from .completion import could_determine, folds_of, may_have_twins, sensitivity
from .components import degrees_of_freedom, is_degenerate, stands_clear_of_noise
from .compressed import Compressed
from .free_core import (
    FOR_THE_VERDICT,
    TO_END_A_SEARCH,
    FreeCoreComparison,
    Leeway,
    Yardstick,
    compare,
    complete_free_core,
    count_seen,
    rounding_share,
)
from .model import Factors, Target
from .refine import Refiner
from .suitability import Suitability, suitability
from .sweep import sweep

_SAME_TENSOR = 0.01  # Two fits agree if they differ, entry by entry, by this share of the noise.
_LOOSE_COMPLETION = 0.1  # A relative error of the missing entries that no user would call a fit.
# Where a free core leaves less than this share of a fit's residual, the fit is in doubt. Twice the
# usual votes must then agree on it, and half of all starts.
_IN_DOUBT = 0.5
# Starts that must agree where a twin may exist. It draws half of them, so 1 in 128 is then missed.
_WITHOUT_TWIN = 8
_YARDSTICK_ROUNDS = 4  # Of a masked free core, from a fit. Each leaves about a tenth of its gain.


class KnownCoreVerdict(NamedTuple):
    """For each problem. :class:`TuckerDecomposition` describes the fields."""

    status: Array
    free_core_explained: Array
    suits_data: Array
    at_noise_level: Array
    completion_error: Array | None
    prediction_error: Array | None
    degenerate: Array


class _Completion(NamedTuple):
    """The errors to expect at the missing entries, over the size of the seen ones."""

    of_the_fit: Array  # Against the model's own values there.
    whole: Array  # Against measurements, which hold the residual too.
    is_loose: Array  # Whether the first is too much.


def _is_tight(error: Array, noise: Array, signal: Array) -> Array:
    """Whether predicted entries are as good as measured ones, or else small in their error."""
    return error <= ops.at_least(noise, _LOOSE_COMPLETION**2 * signal)


class Judge:
    """Judges the fits of normalised problems. Its methods take the indices of some of them.

    ``is_solved_at_once`` marks the problems whose first start cannot miss the best fit.
    """

    def __init__(
        self, target: Target, refine: Refiner, compressed: Compressed, is_solved_at_once: Array
    ) -> None:
        self.target, self.refine, self.compressed = target, refine, compressed
        self.model, self.is_solved_at_once, data = refine.model, is_solved_at_once, target.data
        self.count, self.entries = count_seen(data, target.weights), math.prod(data.shape[1:])
        self.unknowns, self.is_complex = self.model.unknowns(data), ops.is_complex(data)
        self.is_weighted = target.weights is not None
        # Where a completion is too large to test, only starts that agree on it can vouch for it.
        self.tests_completion = refine.can_step
        self.hopeless = ops.zeros(self.count.shape, data, "bool")  # No fit could be determined.
        self.total_weight = self.count
        # A twin fits the seen entries as well as the best fit does, and differs at the others.
        # Where there may be one, more starts are tried, and the least error of such a fit is kept.
        self.seeks_twins, self._seeks_any, self._twin_error = self.hopeless, False, self.count
        if target.weights is not None:
            self.hopeless = ~could_determine(self.model, target.weights.real)
            self.total_weight = flatten(target.weights.real, self.model.order).sum(-1)
            if self.model.structured:
                self.seeks_twins = may_have_twins(self.model, target.weights.real) & ~self.hopeless
                self._seeks_any = bool(self.seeks_twins.any())
                self._twin_error = self.count + math.inf

    def same_optimum(self, index: Array, winner: StartOutcome, loser: StartOutcome) -> Array:
        """Whether two fits give the same tensor, at the missing entries too. Notes any twin."""

        def distance(part: tuple[Target, Factors, Factors]) -> Array:
            target, first, second = part
            gap = self.model.tensor(target, first) - self.model.tensor(target, second)
            return squared_norm(gap, self.model.order) / self.entries

        target = part_of(self.target, index)
        operands = target, *tree_map(ops.detach, (winner.factors, loser.factors))
        gap = map_chunks(distance, operands, self.refine.sweep_bytes)
        left = winner.error**2 + rounding_share(gap)
        signal = target.energy / self.total_weight[index]
        if self._seeks_any:
            at_holes = gap * self.entries / ops.at_least(self.entries - self.count[index], 1.0)
            is_apart, least = ~_is_tight(at_holes, left * signal, signal), self._twin_error[index]
            self._twin_error[index] = tl.where(is_apart & (loser.error < least), loser.error, least)
        return gap <= _SAME_TENSOR * left * signal

    def _has_twin(self, index: Array, left: Array) -> Array:
        """Whether a fit with other missing entries came within one variance of the noise."""
        tie = left + self._per_spare_sample(index, left) + rounding_share(left)
        return self.seeks_twins[index] & (self._twin_error[index] ** 2 <= tie)

    def _has_outvoted_twins(self, index: Array, best: Best[StartOutcome]) -> Array:
        """Whether so many starts agree that any twin would have shown."""
        return ~self.seeks_twins[index] | (best.votes.in_favour >= _WITHOUT_TWIN)

    def _is_plainly_best(self, index: Array, fit: StartOutcome) -> Array:
        """Whether a fit had no rival, or is exact and would not be for just any seen values."""
        is_exact = fit.is_exact
        if self.is_weighted:
            is_exact = is_exact & (self.count[index] > sum(self.unknowns)) & self.tests_completion
        return is_exact | self.is_solved_at_once[index]

    def _is_agreed(self, best: Best[StartOutcome], free: Yardstick) -> Array:
        """Whether enough starts agree. It takes more where a free core leaves far less.

        That is how a local minimum looks, and dense cores have some that draw several starts. So
        they are also in doubt where the free core is too large to say anything.
        """
        left, votes = best.fit.error**2, best.votes.in_favour
        is_near = free.residual >= _IN_DOUBT * left
        is_near = is_near | (self.model.layout.is_sparse and not self.compressed.has_yardstick)
        dominant = (votes >= 2 * VOTES) & (2 * votes >= best.n_starts)
        return best.votes.confirmed & (is_near | dominant)

    def _is_witnessed(self, index: Array, fit: StartOutcome, leeway: Leeway) -> Array:
        """Whether an unweighted fit is down to the noise, by a free core or else by itself."""
        model, compressed = self.model, self.compressed
        if compressed.has_yardstick or compressed.has_known_spans:
            return self._compare(index, fit, part_of(compressed.witness, index), leeway).is_best
        if (
            separating_mode(model, self.target.data) is None
            or model.structured
            or model.non_negative
        ):
            return ops.zeros(index.shape, index, "bool")
        return stands_clear_of_noise(model, part_of(self.target, index), fit.factors)

    def is_final(self, index: Array, best: Best[StartOutcome]) -> Array:
        """Whether no further start is needed. With weights, a free core does not end the search."""
        best = tree_map(ops.detach, best)
        final = self._is_plainly_best(index, best.fit) | self.hopeless[index]

        def is_shown(index: Array, best: Best[StartOutcome]) -> Array:
            agreed = self._is_agreed(best, self._yardstick(index, best.fit))
            if self.is_weighted:
                return agreed
            return agreed | self._is_witnessed(index, best.fit, TO_END_A_SEARCH)

        open_ = ~final & (best.votes.confirmed | (not self.is_weighted))
        final = apply_where(open_, is_shown, index, best, otherwise=final)
        return final & self._has_outvoted_twins(index, best) if self._seeks_any else final

    @cached_property
    def _spare(self) -> Array:
        """The samples beyond the model's degrees of freedom."""
        return self.count - degrees_of_freedom(self.model, self.target, self.compressed.ranks)

    def _compare(
        self, index: Array, fit: StartOutcome, free: Yardstick, leeway: Leeway
    ) -> FreeCoreComparison:
        factors, left = self.model.by_mode(fit.factors), fit.error**2
        if not (self.compressed.has_yardstick or self.compressed.has_known_spans):
            never = ops.zeros(left.shape, left, "bool")
            return FreeCoreComparison(left <= rounding_share(left), never, never)
        at_zero = sum(flatten(factors[mode] == 0, 2).sum(-1) for mode in self.model.non_negative)
        return compare(free, left, self._spare[index] + at_zero, self.is_complex, leeway)

    def _yardstick(self, index: Array, fit: StartOutcome) -> Yardstick:
        """Return the free core's. Weights give it local minima, so it also starts from the fit."""
        free, target = part_of(self.compressed.yardstick, index), part_of(self.target, index)
        if target.weights is None or not self.compressed.has_yardstick:
            return free

        def from_fit(part: tuple[Target, Array, Factors]) -> Yardstick:
            target, weights, factors = part
            fitted, ranks = (
                ops.where_finite(self.model.tensor(target, factors)),
                self.compressed.ranks,
            )
            return complete_free_core(
                target, weights, fitted, ranks, [0.0] * _YARDSTICK_ROUNDS
            ).yardstick

        operands = target, target.weights, fit.factors
        own = map_chunks(from_fit, operands, self.compressed.free_core_bytes)
        return choose(own.residual < free.residual, own, free)

    def _per_spare_sample(self, index: Array, energy: Array) -> Array:
        """Return the variance of the noise that leaves a residual with this energy."""
        return energy / ops.at_least(self.count[index] - sum(self.unknowns), 1.0)

    def _predicts_held_out(self, index: Array, fit: StartOutcome, weights: Array) -> Array:
        """Whether refits without a fifth of the seen entries predict that fifth."""
        model, target = self.model, part_of(self.target, index)
        error = ops.zeros(index.shape, fit.error)
        for held in folds_of(weights):
            kept = model.reweighted(target, weights - held)
            # The fit has seen the held entries, so drop whatever the others do not determine.
            factors = self.refine(kept, sweep(model, kept, fit.factors, least_norm=True)).factors
            error = error + model.evaluate(target._replace(weights=held), factors).cost
        noise = self._per_spare_sample(index, fit.error**2 * target.energy) * self.count[index]
        return _is_tight(error - noise, noise, target.energy)

    def _completion(self, index: Array, fit: StartOutcome, weights: Array) -> _Completion:
        if not self.tests_completion:
            unknown = ops.full(index.shape, math.nan, fit.error)
            return _Completion(unknown, unknown, ops.zeros(index.shape, index, "bool"))
        model, target, count = self.model, part_of(self.target, index), self.count[index]
        seen = weights.real > 0
        gain, undetermined = sensitivity(model, target, fit.factors, ~seen)
        noise = self._per_spare_sample(index, fit.error**2 * target.energy)
        # All three are for one entry, without weights. The seen entries give the scale, since a
        # wrong fit's missing ones can be of any size.
        error = noise * ops.at_least(gain, 0.0) / ops.at_least(self.entries - count, 1.0)
        residual = model.evaluate(target._replace(weights=seen), fit.factors).cost
        residual = self._per_spare_sample(index, residual)
        signal = squared_norm(target.data, model.order) / ops.at_least(count, 1.0) + ops.tiny(count)
        own, whole = (
            tl.where(undetermined, math.inf, (x / signal) ** 0.5) for x in (error, error + residual)
        )
        return _Completion(own, whole, undetermined | ~_is_tight(error, residual, signal))

    def _is_degenerate(self, index: Array, fit: StartOutcome) -> Array:
        # Linear least squares has a best fit, and the factors of a matrix are never unique.
        is_matrix = sum(size > 1 for size in self.target.data.shape[1:]) <= 2
        if len(self.model.free) == 1 or is_matrix:
            return ops.zeros(index.shape, index, "bool")
        return is_degenerate(self.model, part_of(self.target, index), fit.factors)

    def _conclude(self, part: tuple[Array, Best[StartOutcome]]) -> KnownCoreVerdict:
        index, best = tree_map(ops.detach, part)
        fit, left, target = best.fit, best.fit.error**2, part_of(self.target, index)
        finished, count = fit.is_finished(self.refine.rule), self.count[index]
        weak = ~fit.is_exact & ~beyond_chance(1 - left, left, count, self.unknowns, self.is_complex)
        proved = self._is_plainly_best(index, fit)
        if bool((proved & fit.is_exact).all()):  # No larger model can do better.
            free_left, versus = left, FreeCoreComparison(proved, ~proved, proved)
            model = Suitability(proved, proved)
        else:
            free = self._yardstick(index, fit)
            free_left = ops.at_most(free.residual, left)
            versus = self._compare(index, fit, free, FOR_THE_VERDICT)
            proved = proved | self._is_agreed(best, free) | versus.is_best
            # Where white noise is all that is left, no rival model needs to be tried.
            at_noise = versus.as_good & free.is_white
            rivals = partial(suitability, self.model, self.compressed.has_yardstick)
            operands, plain = (
                (target, fit.factors, free_left, versus),
                Suitability(at_noise, at_noise),
            )
            model = apply_where(~at_noise, rivals, *operands, otherwise=plain)
            if not (self.is_weighted or self.compressed.has_yardstick):
                by_spans = partial(self._is_witnessed, leeway=FOR_THE_VERDICT)
                proved = apply_where(~proved, by_spans, index, fit, otherwise=proved)

        undetermined = self.hopeless[index]
        errors: list[Any] = [None, None]
        if target.weights is not None:
            *errors, loose = self._completion(index, fit, target.weights)
            undetermined = undetermined | (finished & self._has_twin(index, left))
            errors = [tl.where(undetermined, math.inf, x) for x in errors]
            undetermined = undetermined | (finished & loose)
            may_pass = finished & ~proved & ~undetermined & model.leaves_noise & ~fit.is_exact
            may_pass = may_pass & self.tests_completion
            proved = apply_where(
                may_pass, self._predicts_held_out, index, fit, target.weights, otherwise=proved
            )
            proved = proved & self._has_outvoted_twins(index, best)
        judged = finished & ~undetermined
        findings = {
            Status.UNDETERMINED: undetermined,
            Status.ITERATION_LIMIT: ~finished,
            Status.WEAK_SIGNAL: judged & weak & (not self.model.is_convex),
            Status.POOR_FIT: judged & ~proved & versus.worse,
            Status.UNVERIFIABLE: ~proved,
        }
        return KnownCoreVerdict(
            status=gravest(findings),
            free_core_explained=1 - free_left,
            suits_data=model.suits & ~weak,
            at_noise_level=model.leaves_noise,
            completion_error=errors[0],
            prediction_error=errors[1],
            degenerate=self._is_degenerate(index, fit),
        )

    def conclude(self, best: Best[StartOutcome]) -> KnownCoreVerdict:
        """Judge the best fit of every problem."""
        size = max(self.compressed.free_core_bytes, self.refine.sweep_bytes)
        if self.is_weighted and self.tests_completion:
            size = max(size, self.refine.step_bytes)
        return map_chunks(self._conclude, (ops.arange(len(self.count), self.count), best), size)
