"""From data to a judged optimum. This file holds the order of the attempts, and nothing else.

1. A quick attempt solves most problems. If its residual is too large, a second one has the
   optional terms.
2. Otherwise the likeliest fit so far is carried to its optimum, and the likelihood ratio decides
   its terms. Rounds of further starts follow, until the rule has decided.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...tenalg import either, map_chunks, take, tree_map, update
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.model import Data, Model
from .._verdict.rule import conclude, judge
from .attempt import Climbed, Start, quick_attempts, starts
from .fit import Fit, first_fit, judged, merge
from .terms import Candidates, Optimum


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

    def candidates(self) -> Candidates:
        return Candidates(self.model, self.optional, self.n_iter_max)


def _quick(search: Search, data: Data) -> Fit:
    """Make the quick attempt. Its parameters are laid out without the optional terms."""
    base, alone = search.model, search._replace(optional=Terms()).candidates()

    def finish(data: Data, climbed: Climbed) -> Fit:
        point, _, settled, kept = climbed.state
        judgement = judge(base, data, point, settled, rough=True, kept=kept)
        return first_fit(alone.admit(base, data, climbed), judgement)

    return quick_attempts(base, search.seed, search.n_iter_max, finish, data)


def _quick_with_terms(search: Search, candidates: Candidates, part: tuple[Data, Fit]) -> Fit:
    """Make a quick attempt with all terms, and drop those that it does not need."""
    (data, old), model = part, candidates.models[-1]
    new = quick_attempts(
        model, search.seed, search.n_iter_max, partial(candidates.admit, model), data
    )
    new = new._replace(n_iter=old.optimum.n_iter + new.n_iter)

    def pruned(part: tuple[Data, Optimum]) -> Fit:
        return judged(candidates, (part[0], candidates.test_terms(*part, quickly=True)), rough=True)

    return update(new.cost < old.optimum.cost, pruned, (data, new), old)


def _careful(candidates: Candidates, model: Model, data: Data, theta: Array, *, near: bool) -> Fit:
    anything = ops.zeros((len(theta),), theta.real) + math.inf
    return judged(candidates, (data, candidates.climb(model, data, theta, anything, near=near)))


def _resume(candidates: Candidates, part: tuple[Data, Fit]) -> Fit:
    """Carry a quick attempt on to its optimum; by way of least squares, if it is still far."""

    def carry_on(near: bool, model: Model, part: tuple[Data, Fit]) -> Fit:
        data, quick = part[0], part[1].optimum
        fit = _careful(candidates, model, data, candidates.theta(model, quick), near=near)
        return fit._replace(optimum=fit.optimum._replace(n_iter=quick.n_iter + fit.optimum.n_iter))

    def in_model(model: Model, part: tuple[Data, Fit]) -> Fit:
        near = part[1].optimum.settled | ~part[1].misfits
        return either(near, partial(carry_on, True, model), partial(carry_on, False, model), part)

    return candidates.each(part[1].optimum, in_model, part)


def _first_careful(search: Search, candidates: Candidates, data: Data, guess: Guess | None) -> Fit:
    """Start from the guess, or else from the first start, which anchors make a closed form."""
    model, near = search.model, False
    if guess is None:
        theta = next(starts(model, search.seed, random=search.random))(data)
        near = model.anchored_blocks is not None and not search.random
    else:
        given = model.with_terms(guess.terms)
        model = given if given in candidates.models else model
        theta = model.adopt(guess.theta, given)
    return _careful(candidates, model, data, model.impose(theta, data), near=near)


def _restart(
    candidates: Candidates, model: Model, batch: list[Start], part: tuple[Data, Fit]
) -> Fit:
    """Solve a model from several starts as one batch, and merge them with the likeliest first."""
    (data, fit), count = part, len(part[1].n_starts)
    theta = tl.concatenate([model.impose(start(data), data) for start in batch])
    repeated, to_beat = tree_map(
        lambda x: tl.concatenate([x] * len(batch)), (data, fit.optimum.cost + t.RIVAL_LEAD)
    )
    found = map_chunks(
        lambda x: candidates.climb(model, *x, near=False),
        (repeated, theta, to_beat),
        model.problem_bytes(),
    )
    for which in tl.argsort(found.cost.reshape(-1, count), 0):
        fit = merge(candidates, (data, fit, take(found, which * count + ops.arange(count, which))))
    return fit


def _test_terms(candidates: Candidates, part: tuple[Data, Fit]) -> Fit:
    """Put each term to the likelihood ratio; again if one changed, which the others depend on."""
    data, fit = part
    tested = candidates.test_terms(data, fit.optimum._replace(n_iter=0 * fit.n_starts))
    changed = ~tested.has_terms(fit.optimum.terms)
    new = update(changed, partial(merge, candidates, starts=0), (data, fit, tested), fit)
    new = new._replace(terms_open=new.terms_open & (new.optimum.cost < fit.optimum.cost))
    return update(new.terms_open, partial(_test_terms, candidates), (data, new), new)


def _rounds(n_restarts: int) -> Iterator[range]:
    """Yield the numbers of each round's starts. With start 0, a round has VOTES of them."""
    for first in range(0, n_restarts + 1, t.VOTES):
        if numbers := range(max(first, 1), min(first + t.VOTES, n_restarts + 1)):
            yield numbers


def _explore(search: Search, candidates: Candidates, data: Data, fit: Fit, *, spare: bool) -> Fit:
    """Give rounds of starts to the undecided problems. Start 0 may still be ``spare``."""
    base, fullest, n_restarts = candidates.base, candidates.models[-1], search.n_restarts
    if n_restarts is None:
        n_restarts = t.RESTARTS if base.size <= t.SMALL_MODEL else t.VOTES - 1
    # Every round has its own starts, so that a problem's do not depend on the others in its batch.
    queues = {
        model: list(islice(starts(model, search.seed, random=search.random), n_restarts + 2))
        for model in candidates.models
    }

    def restart(model: Model, numbers: range, fit: Fit, where: Array) -> Fit:
        attempt = partial(
            _restart,
            candidates,
            model,
            [queues[model][n - (model is base and spare)] for n in numbers],
        )
        fit = update(where & ~fit.is_final, attempt, (data, fit), fit)
        return update(fit.terms_open, partial(_test_terms, candidates), (data, fit), fit)

    # A term that is lacking can put the right optimum far from this one.
    fit = restart(fullest, range(1), fit, fit.misfits & ~fit.optimum.has_terms(fullest.terms))
    for number, numbers in enumerate(_rounds(n_restarts)):
        if bool(fit.is_final.all()):
            break
        # A term can hide a local minimum of the model without it. So for a fit that fails, every
        # other round has a term less; or, if it has none and its residual is too large, all.
        switch = fit.judgement.is_flawed | (
            ~fit.judgement.has(Status.CONVERGED) & (number % 2 == 1)
        )
        before, misfits = fit.optimum, fit.misfits
        for model in candidates.models:
            here, other = before.has_terms(model.terms), candidates.alternative(model)
            moved = here & switch & (misfits | (model is not base))
            fit = restart(other, numbers, restart(model, numbers, fit, here & ~moved), moved)
    judgement = fit.judgement
    unbeaten = (fit.n_starts > t.RESTARTS) & (judgement.error_bar < t.SMALL_ERROR_BAR)
    evidence = fit.evidence._replace(votes=fit.evidence.votes + t.VOTES * unbeaten)
    status = conclude(judgement.verdict.status, judgement.at_once, evidence, fit.optimum.cost)
    return fit._replace(judgement=judgement.with_status(status))


def relaid(fit: Fit, source: Model, layout: Model) -> Fit:
    site = fit.optimum.site._replace(theta=layout.adopt(fit.optimum.site.theta, source))
    return fit._replace(optimum=fit.optimum._replace(site=site))


def find_optimum(search: Search, data: Data, guess: Guess | None = None) -> tuple[Model, Fit]:
    """Return each problem's judged fit, and the model that lays out their parameters."""
    base = search.model
    if guess or search.random or base.anchored_blocks is not None or base.ample_blocks > base.K:
        candidates = search.candidates()
        fit = _first_careful(search, candidates, data, guess)
        return candidates.widest, _explore(search, candidates, data, fit, spare=guess is not None)
    fit = _quick(search, data)
    if bool((fit.is_final & fit.judgement.at_once).all()):
        return base, fit
    candidates = search.candidates()
    fit = relaid(fit, base, candidates.widest)
    if len(candidates.models) > 1:
        with_terms = partial(_quick_with_terms, search, candidates)
        fit = update(fit.misfits & ~fit.is_final, with_terms, (data, fit), fit)
    fit = update(~fit.is_final, partial(_resume, candidates), (data, fit), fit)
    return candidates.widest, _explore(search, candidates, data, fit, spare=True)
