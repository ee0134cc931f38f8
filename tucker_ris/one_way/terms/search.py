"""Which terms a link has, and their values.

The search begins with no terms. If that fit shows no surface, the phases may be all over the place,
so it tries them next. It then adds the terms that the residual points to, and at the end drops
those that explain too little. Blocks that a gain control has levelled get a gain in any case,
and a search that finds nothing is made again with one.

Terms are free enough to imitate a surface. So a fit with more of them is taken only if it shows the
surface beyond what they could imitate. If it does not, though the radio plainly has those terms,
they are held at the values that the link with no surface gives them.
"""

from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import apply_where, choose
from ..channel.problem import HeldOutComparison, OneWayModel, OneWayProblem
from ..verdict.held_out import NoSurface, compare, fit_no_surface, judged
from . import starts
from .alignment import Alignment, evaluate, n_redundant, n_term_unknowns, refine, unaligned
from .definitions import DELAY, GAIN, PHASE, TERMS, without_terms
from .evidence import is_levelled, missing_terms, price, structured_level, white_level
from .optimum import best_alignment

# Delays are tried from the start if removing their first guesses gathers the energy this much. The
# guesses always gather some, since they also take out the surface's own delays.
_GATHERED = 1.2
# A radio plainly has terms if they leave less than this share of the variation of a static link.
# Phases alone leave 0.21 of a surface that has a single path and no direct one.
_PLAINLY = 0.1
_POOR = 0.1  # A held-out error above this is more than a real surface's misfit explains.
_NOT_NOISE = 2.0  # Nor is a residual noise if it has so many times its mean power along the signal.
_CLEARLY_WORTH = 10.0  # A term that explains so many times its price is kept with no refit.


class Found(NamedTuple):
    """The terms of each link."""

    fit: Alignment
    comparison: HeldOutComparison
    has_rival: Array  # Whether a different optimum fits as well.
    is_held: Array  # Whether the values are those of the link with no surface.

    @property
    def is_sound(self) -> Array:
        """Whether the fit is at an optimum that shows the surface."""
        return self.fit.settled & self.comparison.is_clear & ~self.is_held


def can_fit(model: OneWayModel, problem: OneWayProblem, active: Array) -> Array:
    """Return (B, T) flags of the terms that could join these and leave samples to test them by."""
    one_more = n_term_unknowns(problem, ops.ones_like(active[:, :1]))
    room = n_redundant(problem, active) - one_more >= one_more
    return tl.stack([room & term.is_visible(model.grid) for term in TERMS], axis=1)


def _joined(model: OneWayModel, problem: OneWayProblem, active: Array, wanted: Array) -> Array:
    """Add to the active terms those of the wanted that are optional, while there is room."""
    active, wanted = tl.copy(active), wanted & model.flags(None, active)
    for at in sorted(range(len(TERMS)), key=lambda at: at != PHASE):
        active[:, at] = active[:, at] | (wanted & can_fit(model, problem, active))[:, at]
    return active


def _with_missing_terms(model: OneWayModel, problem: OneWayProblem, fit: Alignment) -> Array:
    return _joined(model, problem, fit.active, missing_terms(model.grid, problem, fit) > 1)


def _is_structured(model: OneWayModel, problem: OneWayProblem, found: Found) -> Array:
    """Whether a fit is poor for another reason than noise."""
    along_signal = structured_level(model.grid, problem, found.fit)
    return along_signal > _NOT_NOISE * white_level(problem, found.fit)


def _worth_trying(model: OneWayModel, problem: OneWayProblem, found: Found) -> Array:
    """Return a fit's terms, with those that its residual points to.

    Two missing terms can hide each other. So a radio that has some, and still fits poorly for
    another reason than noise, is tried with all.
    """
    fit = found.fit
    wanted = _with_missing_terms(model, problem, fit)
    is_poor = fit.active.any(-1) & ~found.is_held & (found.comparison.ratio > _POOR)
    if not bool(is_poor.any()):
        return wanted
    not_noise = _is_structured(model, problem, found)
    return _joined(
        model, problem, wanted, ops.broadcast_to((is_poor & not_noise)[:, None], wanted.shape)
    )


def _fresh_start(model: OneWayModel, problem: OneWayProblem, required: Array) -> Alignment:
    """Match the blocks to their mean, with the phases and whatever else that leaves to be seen."""
    grid, wanted = model.grid, ops.zeros_like(required)
    if model.terms[DELAY] is None and TERMS[DELAY].is_visible(grid):
        wanted[:, DELAY] = True
        shifted = without_terms(problem.samples, starts.guessed(grid, problem, wanted), grid)
        wanted[:, DELAY] = starts.concentration(shifted) > _GATHERED * starts.concentration(
            problem.samples
        )
    wanted[:, PHASE] = True
    active = _joined(model, problem, required, wanted)
    match = partial(starts.against_mean_block, grid)
    values = match(problem, active)
    while True:  # It ends, since terms are only added.
        start = evaluate(grid, problem, active, values)
        active = _with_missing_terms(model, problem, start)
        added = active & ~start.active
        if not bool(added.any()):
            return start
        # A gain changes no match of the other terms, and a delay changes all.
        values = values + starts.guessed(grid, problem, added)
        values = apply_where(added[:, DELAY], match, problem, active, otherwise=values)


def _held(model: OneWayModel, problem: OneWayProblem, yardstick: NoSurface, n_iter: Array) -> Found:
    """Fit the channel with the terms held at the values of the link with no surface."""
    fit = evaluate(model.grid, problem, yardstick.fit.active, yardstick.fit.values)
    fit = fit._replace(n_iter=n_iter, settled=yardstick.fit.settled)
    yes = ops.ones_like(fit.settled)
    return Found(fit, compare(model, problem, fit, yardstick, yes), has_rival=~yes, is_held=yes)


def _if_better(
    model: OneWayModel, problem: OneWayProblem, found: Found, start: Alignment, *, is_fresh: bool
) -> Found:
    """Fit a start that has more terms than were found so far, and return one of three fits.

    - The larger one, if it shows the surface and its further terms explain their price.
    - The held one, if the larger is not taken, but those terms must be there all the same.
    - Otherwise the one found so far.
    """
    fit, has_rival = best_alignment(model, problem, start)
    yardstick = fit_no_surface(model, problem, fit.active, start.values if is_fresh else None)
    not_held = ops.zeros_like(has_rival)
    larger = Found(fit, compare(model, problem, fit, yardstick, not_held), has_rival, not_held)
    added = fit.active & ~found.fit.active
    required = (added & model.flags(True, added)).any(-1)
    is_worth = required | (found.fit.cost - fit.cost > price(model.grid, problem, fit, added))
    shows_surface = larger.comparison.is_clear & ((fit.settled & ~has_rival) | ~found.is_sound)
    is_taken = shows_surface & is_worth
    best = choose(is_taken, larger, found)
    if bool(is_taken.all()):
        return best
    plainly_there = yardstick.fit.cost < _PLAINLY * unaligned(model.grid, yardstick.problem).cost
    must_be_there = required | found.is_held | (plainly_there & ~found.is_sound)
    hold = partial(_held, model)
    return apply_where(
        must_be_there & ~is_taken, hold, problem, yardstick, fit.n_iter, otherwise=best
    )


def _afresh(model: OneWayModel, problem: OneWayProblem, found: Found, required: Array) -> Found:
    """Search from a fresh start. If its further terms lead nowhere, try the phases alone."""

    def with_fewer(problem: OneWayProblem, found: Found, first: Found, active: Array) -> Found:
        values = starts.against_mean_block(model.grid, problem, active)
        start = evaluate(model.grid, problem, active, values)
        second = _if_better(model, problem, found, start, is_fresh=True)
        return choose(second.is_sound, second, first)

    start = _fresh_start(model, problem, required)
    first = _if_better(model, problem, found, start, is_fresh=True)
    fewest = tl.copy(required)
    fewest[:, PHASE] = start.active[:, PHASE]
    again = ~first.is_sound & (fewest != start.active).any(-1)
    return apply_where(again, with_fewer, problem, found, first, fewest, otherwise=first)


def _without(model: OneWayModel, at: int, problem: OneWayProblem, found: Found) -> Found:
    """Drop one term, unless the fit is then worse by more than its price."""
    grid, fewer = model.grid, tl.copy(found.fit.active)
    fewer[:, at] = False
    asked = price(grid, problem, found.fit, found.fit.active & ~fewer)

    def refit(problem: OneWayProblem, found: Found, start: Alignment, asked: Array) -> Found:
        fit = refine(grid, problem, start)
        comparison = judged(model, problem, fit, found.is_held)
        smaller = found._replace(
            fit=fit, comparison=comparison, has_rival=found.has_rival & fit.active[:, PHASE]
        )
        return choose(fit.cost - found.fit.cost > asked, found, smaller)

    start = evaluate(grid, problem, fewer, found.fit.values)._replace(n_iter=found.fit.n_iter)
    in_doubt = start.cost - found.fit.cost < _CLEARLY_WORTH * asked
    return apply_where(in_doubt, refit, problem, found, start, asked, otherwise=found)


def _shown_terms(model: OneWayModel, problem: OneWayProblem) -> Found:
    """Fit the terms that are required, and those that the residual shows."""
    grid, plain = model.grid, unaligned(model.grid, problem)
    no = ops.zeros_like(plain.settled)
    comparison = judged(model, problem, plain, is_held=no)
    found = Found(plain, comparison, has_rival=no, is_held=no)
    required, optional = (model.flags(option, plain.cost) for option in (True, None))
    required = required & (n_redundant(problem, required) > 0)[:, None]
    possible = optional & can_fit(model, problem, plain.active)
    if not bool((required | possible).any()):
        return found

    def add(problem: OneWayProblem, found: Found, active: Array) -> Found:
        start = evaluate(grid, problem, active, found.fit.values)
        return _if_better(model, problem, found, start, is_fresh=False)

    afresh = required.any(-1) | (possible[:, PHASE] & ~comparison.is_believed)
    found = apply_where(afresh, partial(_afresh, model), problem, found, required, otherwise=found)
    tried = found.fit.active
    for _ in TERMS:
        wanted = _worth_trying(model, problem, found)
        if not bool((untried := (wanted & ~tried).any(-1)).any()):
            break
        found, tried = (
            apply_where(untried, add, problem, found, wanted, otherwise=found),
            tried | wanted,
        )
    for at in range(len(TERMS)):
        one_of_several = (found.fit.active & optional)[:, at] & (found.fit.active.sum(-1) > 1)
        drop = partial(_without, model, at)
        found = apply_where(one_of_several & ~found.is_held, drop, problem, found, otherwise=found)
    return found


def find_terms(model: OneWayModel, problem: OneWayProblem) -> Found:
    """Choose the terms of each link, and fit them."""
    found = _shown_terms(model, problem)
    if model.terms[GAIN] is not None or not TERMS[GAIN].is_visible(model.grid):
        return found
    could_join = (~found.fit.active & can_fit(model, problem, found.fit.active))[:, GAIN]
    with_gain = model._replace(terms=(*model.terms[:GAIN], True, *model.terms[GAIN + 1 :]))
    is_needed = is_levelled(problem, found.fit)

    def again(problem: OneWayProblem, found: Found, is_needed: Array) -> Found:
        second = _shown_terms(with_gain, problem)
        return choose(is_needed | (second.is_sound & second.comparison.is_believed), second, found)

    # Without a direct path, missing gains spoil the search for the phases, and then cannot show.
    is_lost = ~found.comparison.is_clear & could_join
    is_lost = apply_where(
        is_lost, partial(_is_structured, model), problem, found, otherwise=is_lost
    )
    worth_trying = (could_join & is_needed) | is_lost
    return apply_where(worth_trying, again, problem, found, is_needed, otherwise=found)
