"""From data to a judged optimum: the order of the attempts, as the package's docstring tells it."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import VOTES
from ...tenalg import apply_where, either, map_chunks, take, tree_map
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.model import Data, Model
from .._verdict.rule import judge, with_votes
from .attempt import Attempt, quick_attempt
from .fit import Fit, first_fit, judged, merge
from .schedule import Start, nth_start
from .terms import Candidates, Optimum


class Guess(NamedTuple):
    """Parameters to try first, for the model with these terms."""

    theta: Array
    terms: Terms


class Search(NamedTuple):
    """What a caller asks of the search."""

    model: Model  # With the terms that every fit has.
    optional: Terms  # Those that are added if the data ask for them.
    random: bool  # Whether every start is random.
    seed: int
    n_iter_max: int
    n_restarts: int | None  # None leaves it to the model's size.
    motion: bool | None = None  # Whether G moves. None leaves it to data that have a clock.

    def candidates(self) -> Candidates:
        """Return the models among which the search chooses."""
        return Candidates(self.model, self.optional, self.n_iter_max)

    def start(self, model: Model, number: int) -> Start:
        """Return a start by its number, so that it does not depend on the rest of a batch."""
        return nth_start(model, self.seed, number, random=self.random)

    def rounds(self) -> Iterator[range]:
        """Yield the numbers of each round's starts. With start 0, a round has VOTES of them."""
        last = self.n_restarts
        if last is None:
            last = t.RESTARTS if self.model.size <= t.SMALL_MODEL else t.FEWEST_RESTARTS
        for first in range(0, last + 1, VOTES):
            if numbers := range(max(first, 1), min(first + VOTES, last + 1)):
                yield numbers


def _quick(search: Search, data: Data) -> Fit:
    """Make the quick attempt. Its parameters are laid out without the optional terms."""
    base, alone = search.model, search._replace(optional=Terms()).candidates()

    def finish(data: Data, attempt: Attempt) -> Fit:
        point, settled, _, preconditioner = attempt
        verdict = judge(base, data, point, settled, quick=True, preconditioner=preconditioner)
        return first_fit(alone.optimum(base, data, attempt), verdict)

    return quick_attempt(base, search.seed, search.n_iter_max, finish, data)


def _quick_with_terms(search: Search, candidates: Candidates, data: Data, old: Fit) -> Fit:
    """Make a quick attempt with all terms. If it is likelier, drop those that it does not need."""
    finish = partial(candidates.optimum, candidates.fullest)
    new = quick_attempt(candidates.fullest, search.seed, search.n_iter_max, finish, data)
    new = new.after(old.optimum)

    def pruned(data: Data, new: Optimum) -> Fit:
        return judged(candidates, data, candidates.test_terms(data, new, quickly=True), quick=True)

    return apply_where(new.cost < old.optimum.cost, pruned, data, new, otherwise=old)


def _careful(
    candidates: Candidates, model: Model, data: Data, theta: Array, *, near: bool
) -> Optimum:
    nothing_to_beat = ops.full((len(theta),), math.inf, theta.real)
    return candidates.climb(model, data, theta, nothing_to_beat, near=near)


def _carry_on(candidates: Candidates, data: Data, fit: Fit) -> Fit:
    """Carry a quick attempt on to its optimum; by way of least squares, if it is still far."""

    def resume(model: Model, data: Data, quick: Optimum, *, near: bool) -> Fit:
        optimum = _careful(candidates, model, data, candidates.theta(model, quick), near=near)
        return judged(candidates, data, optimum.after(quick))

    def in_model(model: Model, data: Data, fit: Fit) -> Fit:
        return either(
            fit.optimum.settled | ~fit.verdict.misfits,
            lambda problems: resume(model, *problems, near=True),
            lambda problems: resume(model, *problems, near=False),
            (data, fit.optimum),
        )

    return candidates.each(fit.optimum, in_model, data, fit)


def _first_careful(search: Search, candidates: Candidates, data: Data, guess: Guess | None) -> Fit:
    """Start from the guess, or else from start 0, which anchors make a closed form."""
    model, near = search.model, False
    if guess is None:
        theta = search.start(model, 0)(data)
        near = model.anchored_blocks is not None and not search.random
    else:
        given = model.with_terms(guess.terms)
        model = given if given in candidates.models else model
        theta = model.adopt(guess.theta, given)
    optimum = _careful(candidates, model, data, model.impose(theta, data), near=near)
    return judged(candidates, data, optimum)


def _restart(
    search: Search,
    candidates: Candidates,
    model: Model,
    numbers: Iterable[int],
    data: Data,
    fit: Fit,
) -> Fit:
    """Solve a model from several starts as one batch, and merge them with the likeliest first."""
    thetas = [model.impose(search.start(model, number)(data), data) for number in numbers]
    # An optimum that is further behind is neither the best nor a rival.
    to_beat = fit.optimum.cost + t.RIVAL_LEAD
    all_data, to_beat = tree_map(lambda x: tl.concatenate([x] * len(thetas)), (data, to_beat))
    found = map_chunks(
        lambda chunk: candidates.climb(model, *chunk, near=False),
        (all_data, tl.concatenate(thetas), to_beat),
        model.problem_bytes(),
    )
    count = len(fit.n_starts)
    for start in tl.argsort(found.cost.reshape(len(thetas), count), 0):
        fit = merge(candidates, data, fit, take(found, start * count + ops.arange(count, start)))
    return fit


def _decide_terms(candidates: Candidates, data: Data, fit: Fit) -> Fit:
    """Put open terms to the likelihood ratio; again if one changed, since the others may then."""

    def test(data: Data, old: Fit) -> Fit:
        start = old.optimum._replace(n_iter=ops.zeros_like(old.optimum.n_iter))
        tested = candidates.test_terms(data, start)
        changed = ~tested.terms.matches(old.optimum.terms)
        refit = partial(merge, candidates, is_start=False)
        new = apply_where(changed, refit, data, old, tested, otherwise=old)
        still_open = new.terms_open & (new.optimum.cost < old.optimum.cost)
        return _decide_terms(candidates, data, new._replace(terms_open=still_open))

    return apply_where(fit.terms_open, test, data, fit, otherwise=fit)


def _explore(
    search: Search, candidates: Candidates, data: Data, fit: Fit, *, used_start_0: bool
) -> Fit:
    """Give rounds of starts to the undecided problems, and then count their votes."""

    def restart(fit: Fit, where: Array, model: Model, numbers: Iterable[int]) -> Fit:
        if model is candidates.base and not used_start_0:  # Then it comes first.
            numbers = [number - 1 for number in numbers]
        attempts = partial(_restart, search, candidates, model, numbers)
        fit = apply_where(where & ~fit.is_final, attempts, data, fit, otherwise=fit)
        return _decide_terms(candidates, data, fit)

    # A term that is lacking can put the right optimum far from this one.
    has_room = ~fit.optimum.terms.matches(candidates.fullest.terms)
    fit = restart(fit, fit.verdict.misfits & has_room, candidates.fullest, [0])
    for round_number, numbers in enumerate(search.rounds()):
        if bool(fit.is_final.all()):
            break
        # A term can hide a local minimum of the model without it. So for a fit that fails, every
        # other round has a term less; or, if it has none and its residual is too large, all.
        terms, verdict, is_odd = fit.optimum.terms, fit.verdict, round_number % 2 == 1
        wants_change = verdict.has_inseparable_term | (~verdict.has(Status.CONVERGED) & is_odd)
        for model in candidates.models:
            here = terms.matches(model.terms)
            moves = here & wants_change
            if model is candidates.base:
                moves = moves & verdict.misfits
            fit = restart(fit, here & ~moves, model, numbers)
            fit = restart(fit, moves, candidates.alternative(model), numbers)
    return fit._replace(verdict=with_votes(fit.verdict, fit.votes, fit.optimum.cost, fit.n_starts))


def find_optimum(search: Search, data: Data, guess: Guess | None = None) -> tuple[Model, Fit]:
    """Return the model that lays out the parameters, and each problem's judged fit."""
    base = search.model
    if guess is not None or search.random or not base.suits_quick_attempt:
        candidates = search.candidates()
        fit = _first_careful(search, candidates, data, guess)
        fit = _explore(search, candidates, data, fit, used_start_0=guess is None)
        return candidates.widest, fit
    fit = _quick(search, data)
    if bool((fit.is_final & fit.verdict.believed_at_once).all()):
        return base, fit
    candidates = search.candidates()
    fit = fit.laid_out(candidates.widest, base)
    if candidates.fullest is not base:
        with_terms = partial(_quick_with_terms, search, candidates)
        fit = apply_where(fit.verdict.misfits & ~fit.is_final, with_terms, data, fit, otherwise=fit)
    fit = apply_where(~fit.is_final, partial(_carry_on, candidates), data, fit, otherwise=fit)
    return candidates.widest, _explore(search, candidates, data, fit, used_start_0=False)
