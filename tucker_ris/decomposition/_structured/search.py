"""From data to a judged optimum. This file holds the order of the attempts, and nothing else."""

from collections.abc import Iterator
from functools import partial
from itertools import islice, permutations
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import choose, either, update
from .._status import Status
from . import thresholds as t
from .attempt import quick_attempt, starts
from .blocks import Pair, Terms
from .causes import name_cause, outlying_blocks
from .counts import counts_of
from .model import Data, Model
from .restarts import close, default_restarts, is_pending, merge
from .terms import Candidates, adds_one_term, has_terms
from .trust import Fit


class Guess(NamedTuple):
    """Parameters to try first, for the model with these terms."""

    theta: Array
    terms: Terms


class Search(NamedTuple):
    model: Model  # With the terms that every fit has.
    optional: Terms  # Those that are added if the data ask for them.
    random: bool  # Whether every start is random.
    seed: int
    n_iter_max: int
    n_restarts: int | None


class Solution(NamedTuple):
    model: Model  # The one that lays out ``fit.theta``.
    fit: Fit
    corrupt: Array  # (B, K) blocks that were found to be corrupt, and left out.

    def phases(self, weights: Array | None) -> tuple[Array, Array]:
        """Return ``theta`` and the (B, K) phases, counted from the first block that is used."""
        if not self.model.terms.phases:
            return self.fit.theta, ops.zeros(self.corrupt.shape, self.fit.cost)
        used = ~self.corrupt if weights is None else ~self.corrupt & (weights > 0)
        turn, count = self.fit.turn, ops.cast(used, self.fit.cost.dtype)
        first = (turn * (used & (tl.cumsum(count, 1) == 1))).sum(-1)
        first = ops.where_finite(first) + (first == 0)
        (H, G), second = self.model.unpack(self.fit.theta)
        phases = ops.where_finite(ops.angle(turn * first.conj()[:, None])) * used
        return self.model.pack(Pair(H, G * first[:, None, None]), second), phases


def _rounds(n_restarts: int) -> Iterator[int]:
    """Yield the sizes of the rounds, so that with the first start they end on its multiples."""
    for done in range(0, n_restarts + 1, t.ROUND):
        if size := min(done + t.ROUND, n_restarts + 1) - max(done, 1):
            yield size


def _widen(candidates: Candidates, seed: int, data: Data, best: Fit) -> Fit:
    """Try the optional terms on the fits that fail: afresh, and from where they ended."""
    model, base = candidates.models[-1], candidates.base

    def from_best(part: tuple[Data, Fit]) -> Fit:
        theta = model.adopt(part[1].theta, candidates.widest)
        return candidates.challenge(model, [lambda _: theta], part)

    afresh = partial(candidates.challenge, model, [next(starts(model, seed))])
    best = update(best.misfits, afresh, (data, best), best)
    unmoved = best.misfits & has_terms(best, base.terms) & (best.votes < 2)
    return update(unmoved, from_best, (data, best), best)


def _may_mask_terms(model: Model, data: Data) -> Array | bool:
    """Whether a fit can pass the tests although it lacks a term.

    With few blocks or samples the factors can absorb one, and without spare columns the fibre
    noise can.
    """
    if data.spare is None or model.ample_blocks > model.K:
        return True
    return counts_of(model, data.weights).redundant < t.FEW_REDUNDANT


def _unmask(candidates: Candidates, seed: int, part: tuple[Data, Fit]) -> Fit:
    """Put fits that pass to the likelihood-ratio test for each term that they lack."""

    def test(model: Model, part: tuple[Data, Fit]) -> Fit:
        data, best = part
        theta = model.adopt(best.theta, candidates.widest)
        near = candidates.attempt(model, lambda _: theta, data, near=True)
        for new in (near, candidates.attempt(model, next(starts(model, seed)), data)):
            # If the term was dropped again, this may be the same fit, and is no vote for it.
            best = choose(has_terms(new, model.terms), merge(candidates.widest, best, new), best)
        return best

    data, best = part
    for smaller, model in permutations(candidates.models, 2):
        if adds_one_term(model, smaller):
            best = update(has_terms(best, smaller.terms), partial(test, model), (data, best), best)
    return best


def _restart(search: Search, candidates: Candidates, data: Data, best: Fit, skip: int) -> Fit:
    """Give the pending problems rounds of starts, in the models that could still win.

    The first ``skip`` starts of the base model have been tried.
    """
    base, n_restarts = candidates.base, search.n_restarts
    queues = [
        (m, islice(starts(m, search.seed, random=search.random), skip if m is base else 1, None))
        for m in candidates.models
    ]
    rounds = _rounds(default_restarts(base) if n_restarts is None else n_restarts)
    unmask, may_mask = partial(_unmask, candidates, search.seed), _may_mask_terms(base, data)
    untested = best.n_starts > 0
    for number, size in enumerate([*rounds, 0]):
        hinted = best.has(Status.CONVERGED) & best.verdict.hints
        due = (hinted | (best.is_doubtful & may_mask)) & untested
        best, untested = update(due, unmask, (data, best), best), ~due & untested
        if not size or not bool(is_pending(best).any()):
            break
        for model, queue in queues:
            wanted = has_terms(best, model.terms) & (~best.is_flawed | (model is base))
            turn = number % t.ROUNDS_FOR_OTHER_TERMS
            if model is base:  # It may have failed in a local minimum, which a term then hides.
                doubtful = ~best.has(Status.CONVERGED) | (best.radius > t.WIDE_RADIUS)
                wanted = wanted | (doubtful & (~best.misfits | (turn != 1)))
            elif model is candidates.models[-1]:
                wanted = wanted | (best.misfits & (turn == 1))
            challenge = partial(candidates.challenge, model, list(islice(queue, size)))
            best = update(wanted & is_pending(best), challenge, (data, best), best)
    return best


def _resume(candidates: Candidates, part: tuple[Data, Fit]) -> Fit:
    """Carry a quick attempt on to its optimum; by way of least squares, if it is still far."""

    def carry_on(near: bool, part: tuple[Data, Fit]) -> Fit:
        data, quick = part
        theta = candidates.base.adopt(quick.theta, candidates.widest)
        fit = candidates.attempt(candidates.base, lambda _: theta, data, near=near)
        return fit._replace(n_iter=quick.n_iter + fit.n_iter)

    near = part[1].settled | part[1].has(Status.ITERATION_LIMIT)
    return either(near, partial(carry_on, True), partial(carry_on, False), part)


def _explore(
    search: Search, candidates: Candidates, data: Data, guess: Guess | None, quick: Fit | None
) -> Fit:
    """Make the careful attempts. The first is from the quick one or the guess, if there is one."""
    model = candidates.base
    if quick is not None:
        best = update(is_pending(quick), partial(_resume, candidates), (data, quick), quick)
    elif guess is not None:
        given = model.with_terms(guess.terms)
        model = given if given in candidates.models else model
        best = candidates.attempt(model, lambda _: model.adopt(guess.theta, given), data)
    else:
        first = next(starts(model, search.seed, random=search.random))
        best = candidates.attempt(model, first, data)
    if len(candidates.models) > 1:
        best = _widen(candidates, search.seed, data, best)
    skip = int(quick is None and guess is None)
    return close(_restart(search, candidates, data, best, skip))


def _outliers(candidates: Candidates, data: Data, fit: Fit) -> Array:
    found = ops.zeros(fit.turn.shape, fit.turn, "bool")
    for model in candidates.models:
        problems = (data, model.adopt(fit.theta, candidates.widest))
        found = update(
            has_terms(fit, model.terms), partial(outlying_blocks, model), problems, found
        )
    return found


def _without_corrupt_blocks(
    search: Search, candidates: Candidates, part: tuple[Data, Fit]
) -> tuple[Fit, Array]:
    """Call the blocks that stand out corrupt, if the other blocks can then be fitted."""
    data, fit = part
    suspects, trial = ops.zeros(fit.turn.shape, fit.turn, "bool"), fit
    brief = search._replace(n_restarts=t.VOTES - 1)
    for _ in range(t.OUTLIER_ROUNDS):
        more = (
            _outliers(candidates, data.without(suspects), trial)
            & ~trial.has(Status.CONVERGED)[:, None]
        )
        suspects = suspects | more
        refit = partial(_explore, brief, candidates, guess=None, quick=None)
        trial = update(more.sum(-1) > 0, refit, data.without(suspects), trial)
    # Blocks that stood out only because the corrupt ones bent the fit are cleared now.
    corrupt = suspects & _outliers(candidates, data, trial) & trial.has(Status.CONVERGED)[:, None]
    found = corrupt.sum(-1) > 0
    trial = trial._replace(n_iter=fit.n_iter + trial.n_iter, n_starts=fit.n_starts + trial.n_starts)
    return choose(found, trial, fit).flagged(found, Status.CORRUPT_BLOCKS), corrupt


def _explain(
    search: Search, candidates: Candidates, data: Data, fit: Fit, corrupt: Array
) -> tuple[Fit, Array]:
    """Look for the causes of the failures."""
    misfitting = fit.misfits | fit.has(Status.MODEL_MISMATCH)
    cleaned = partial(_without_corrupt_blocks, search, candidates)
    fit, corrupt = update(misfitting, cleaned, (data, fit), (fit, corrupt))
    for model in candidates.models:
        problems = (data, fit, model.adopt(fit.theta, candidates.widest))
        poor = fit.has(Status.POOR_FIT) & has_terms(fit, model.terms)
        fit = update(poor, partial(name_cause, model, candidates.widest.terms), problems, fit)
    return fit, corrupt


def maximize_likelihood(search: Search, data: Data, guess: Guess | None = None) -> Solution:
    """Return the judged maximum-likelihood fit of each problem."""
    base, best = search.model, None
    corrupt = ops.zeros(data.noise_energy.shape, data.slices, "bool")
    with ops.quiet():
        if guess is None and not search.random and base.ample_blocks <= base.K:
            best = quick_attempt(base, data, search.seed, search.n_iter_max)
            if bool((best.has(Status.CONVERGED) & ~best.verdict.hints).all()):
                return Solution(base, best, corrupt)
        candidates = Candidates(base, search.optional, search.n_iter_max)
        best = None if best is None else candidates.admit(base, data, best)
        fit = _explore(search, candidates, data, guess, best)
        return Solution(candidates.widest, *_explain(search, candidates, data, fit, corrupt))
