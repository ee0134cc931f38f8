"""The verdict on a known-core fit. It answers three questions apart.

*Is this the best fit of its model?* It is if it is exact, if the problem is convex, if enough
starts agree on it, or if it is as good as a free core. With a mask, that last proof also needs
entries that were held out, and the seen entries must determine the others. This is the status.

*Does the model suit the data?* ``suitability.py`` answers that.

*Do the factors mean anything?* Not if the components cancel, which ``degeneracy.py`` tests.
"""

import math
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import VOTES, Best, gravest
from ...tenalg import apply_where, choose, flatten, map_chunks, squared_norm, take, tree_map
from .._chance import beyond_chance
from .._search import StartOutcome, part_of
from .completion import could_determine, folds_of, sensitivity
from .compressed import Compressed
from .degeneracy import is_degenerate
from .free_core import (
    FOR_THE_VERDICT,
    TO_END_A_SEARCH,
    FreeCoreComparison,
    FreeFit,
    Leeway,
    compare,
    complete_free_core,
    count_seen,
    rounding_share,
)
from .gauss_newton import Target
from .model import Factors
from .refine import Refiner
from .suitability import Suitability, suitability

_SAME_TENSOR = 0.01  # Two fits agree if they differ, entry by entry, by this share of the noise.
_LOOSE_COMPLETION = 0.1  # A relative error of the missing entries that no user would call a fit.
# Where a free core leaves less than this share of a fit's residual, the fit is in doubt. Twice the
# usual votes must then agree on it, and half of all starts.
_IN_DOUBT = 0.5
_YARDSTICK_ROUNDS = 4  # Of a masked free core, from a fit. Each leaves about a tenth of its gain.


class KnownCoreVerdict(NamedTuple):
    """For each problem. :class:`TuckerDecomposition` describes the fields."""

    status: Array
    free_core_explained: Array
    suits_data: Array
    at_noise_level: Array
    completion_error: Array | None
    degenerate: Array


class Judge:
    """Judges the fits of normalised problems. Its methods take the indices of some of them."""

    def __init__(self, target: Target, refine: Refiner, compressed: Compressed) -> None:
        self.target, self.refine, self.compressed = target, refine, compressed
        self.model, data = refine.model, target.data
        self.energy = squared_norm(data, self.model.order) + ops.tiny(data)
        self.count, self.entries = count_seen(data, target.weights), math.prod(data.shape[1:])
        ranks = {mode: target.core.shape[1 + mode] for mode in self.model.free}
        self.unknowns = [data.shape[1 + mode] * rank for mode, rank in ranks.items()]
        self.is_convex, self.is_complex = len(ranks) == 1, ops.is_complex(data)
        # Where a completion is too large to test, only starts that agree on it can vouch for it.
        self.tests_completion = refine.can_step
        self.hopeless = ops.zeros(self.count.shape, data, "bool")  # No fit could be determined.
        if target.weights is not None:
            self.hopeless = ~could_determine(target.weights.real > 0, ranks)

    def same_optimum(self, index: Array, winner: StartOutcome, loser: StartOutcome) -> Array:
        """Whether two fits give the same tensor, at the missing entries too."""

        def distance(part: tuple[Array, Factors, Factors]) -> Array:
            core, first, second = part
            gap = self.model.tensor(core, first) - self.model.tensor(core, second)
            return squared_norm(gap, self.model.order) / self.entries

        operands = tree_map(ops.detach, (self.target.core[index], winner.factors, loser.factors))
        gap = map_chunks(distance, operands, self.refine.sweep_bytes)
        left = winner.error**2 + rounding_share(gap)
        return gap <= _SAME_TENSOR * left * self.energy[index] / self.count[index]

    def _is_exact(self, index: Array, fit: StartOutcome) -> Array:
        """Whether a fit is exact, and would not be for any values of the entries that were seen."""
        if self.target.weights is None:
            return fit.is_exact
        return fit.is_exact & (self.count[index] > sum(self.unknowns)) & self.tests_completion

    def _is_agreed(self, best: Best[StartOutcome], free: FreeFit) -> Array:
        """Whether enough starts agree. It takes more where a free core leaves far less.

        That is how a local minimum looks, and hard cores have some that draw several starts.
        """
        left, votes = best.fit.error**2, best.votes.in_favour
        is_near = free.residual >= _IN_DOUBT * left
        dominant = (votes >= 2 * VOTES) & (2 * votes >= best.n_starts)
        return best.votes.confirmed & (is_near | dominant)

    def is_final(self, index: Array, best: Best[StartOutcome]) -> Array:
        """Whether no further start is needed. With a mask, a free core does not end the search."""
        best, masked = tree_map(ops.detach, best), self.target.weights is not None
        final = self._is_exact(index, best.fit) | self.hopeless[index]

        def is_shown(index: Array, best: Best[StartOutcome]) -> Array:
            free = self._free_core(index, best.fit)
            agreed = self._is_agreed(best, free)
            if masked:
                return agreed
            return agreed | self._compare(index, best.fit, free, TO_END_A_SEARCH).as_good

        open_ = ~final & (best.votes.confirmed | (not masked))
        return apply_where(open_, is_shown, index, best, otherwise=final)

    def _compare(
        self, index: Array, fit: StartOutcome, free: FreeFit, leeway: Leeway
    ) -> FreeCoreComparison:
        factors = self.model.by_mode(fit.factors)
        held = sum(flatten(factors[mode] == 0, 2).sum(-1) for mode in self.refine.non_negative)
        return compare(free, fit.error**2, self.compressed.lacking[index] + held, leeway)

    def _free_core(self, index: Array, fit: StartOutcome) -> FreeFit:
        """Return the free core. A mask gives it local minima, so it also starts from the fit."""
        free = take(self.compressed.yardstick, index)
        if self.target.weights is None:
            return free

        def from_fit(part: tuple[Target, Factors]) -> FreeFit:
            target, factors = part
            data, core, weights = target.data, target.core, target.weights
            fitted, shrinks = self.model.tensor(core, factors), [0.0] * _YARDSTICK_ROUNDS
            ranks = self.compressed.ranks
            return complete_free_core(data, weights, ops.where_finite(fitted), ranks, shrinks)

        operands = part_of(self.target, index), fit.factors
        own = map_chunks(from_fit, operands, self.compressed.free_core_bytes)
        return choose(own.residual < free.residual, own, free)

    def _is_tight(self, error: Array, noise: Array, signal: Array) -> Array:
        """Whether predicted entries are as good as measured ones, or else small in their error."""
        return error <= ops.at_least(noise, _LOOSE_COMPLETION**2 * signal)

    def _noise(self, index: Array, fit: StartOutcome) -> Array:
        """Return the residual's variance for each entry."""
        spare = ops.at_least(self.count[index] - sum(self.unknowns), 1.0)
        return fit.error**2 * self.energy[index] / spare

    def _predicts_held_out(self, index: Array, fit: StartOutcome) -> Array:
        """Whether refits without a fifth of the seen entries predict that fifth."""
        target, error = part_of(self.target, index), ops.zeros(index.shape, fit.error)
        for held in folds_of(target.weights):
            kept = target._replace(data=target.data * (1 - held), weights=target.weights - held)
            factors = self.refine(kept, fit.factors, None).factors
            missed = held * (target.data - self.model.tensor(target.core, factors))
            error = error + squared_norm(missed, self.model.order)
        noise = self._noise(index, fit) * self.count[index]
        return self._is_tight(error - noise, noise, self.energy[index])

    def _completion(self, index: Array, fit: StartOutcome) -> tuple[Array, Array]:
        """Return the relative error to expect at the missing entries, and if that is too much."""
        if not self.tests_completion:
            return ops.full(index.shape, math.nan, fit.error), ops.zeros(index.shape, index, "bool")
        target = part_of(self.target, index)
        gain, undetermined = sensitivity(self.model, target, fit.factors)
        noise, n_missing = self._noise(index, fit), self.entries - self.count[index]
        error = noise * ops.at_least(gain, 0.0)
        # The seen entries give the scale, since a wrong fit's missing ones can be of any size.
        signal = self.energy[index] * n_missing / ops.at_least(self.count[index], 1.0)
        relative = tl.where(undetermined, math.inf, (error / (signal + ops.tiny(signal))) ** 0.5)
        return relative, undetermined | ~self._is_tight(error, noise * n_missing, signal)

    def _is_degenerate(self, index: Array, fit: StartOutcome) -> Array:
        # Linear least squares has a best fit, and the factors of a matrix are never unique.
        if self.is_convex or self.model.order == 2:
            return ops.zeros(index.shape, index, "bool")
        return is_degenerate(self.model, self.target.core[index], fit.factors)

    def _conclude(self, part: tuple[Array, Best[StartOutcome]]) -> KnownCoreVerdict:
        index, best = tree_map(ops.detach, part)
        fit, left = best.fit, best.fit.error**2
        finished, count = fit.is_finished(self.refine.rule), self.count[index]
        weak = ~fit.is_exact & ~beyond_chance(1 - left, left, count, self.unknowns, self.is_complex)
        proved = self._is_exact(index, fit) | self.is_convex
        if bool(proved.all()) and bool(fit.is_exact.all()):  # No larger model can do better.
            free_left, versus, model = (
                left,
                FreeCoreComparison(proved, ~proved),
                Suitability(proved, proved),
            )
        else:
            free = self._free_core(index, fit)
            free_left = ops.at_most(free.residual, left)
            versus = self._compare(index, fit, free, FOR_THE_VERDICT)
            target = part_of(self.target, index)
            model = suitability(self.model, target, fit.factors, self.unknowns, free_left, versus)
            proved = proved | self._is_agreed(best, free)

        undetermined, completion_error = self.hopeless[index], None
        if self.target.weights is None:
            proved = proved | versus.as_good
        else:
            completion_error, loose = self._completion(index, fit)
            completion_error = tl.where(undetermined, math.inf, completion_error)
            undetermined = undetermined | (finished & loose)
            may_pass = finished & ~proved & ~undetermined & model.leaves_noise & ~fit.is_exact
            may_pass = may_pass & self.tests_completion
            proved = apply_where(may_pass, self._predicts_held_out, index, fit, otherwise=proved)
        judged = finished & ~undetermined
        findings = {
            Status.UNDETERMINED: undetermined,
            Status.ITERATION_LIMIT: ~finished,
            Status.WEAK_SIGNAL: judged & weak & (not self.is_convex),
            Status.POOR_FIT: judged & ~proved & versus.worse,
            Status.UNVERIFIABLE: ~proved,
        }
        return KnownCoreVerdict(
            status=gravest(findings),
            free_core_explained=1 - free_left,
            suits_data=model.suits & ~weak,
            at_noise_level=model.leaves_noise,
            completion_error=completion_error,
            degenerate=self._is_degenerate(index, fit),
        )

    def conclude(self, best: Best[StartOutcome]) -> KnownCoreVerdict:
        """Judge the best fit of every problem."""
        size = self.compressed.free_core_bytes
        if self.target.weights is not None and self.tests_completion:
            size = max(size, self.refine.step_bytes)
        return map_chunks(self._conclude, (ops.arange(len(self.count), self.count), best), size)
