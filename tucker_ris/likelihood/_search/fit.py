"""The likeliest optimum so far, and how another attempt changes what is known of it."""

from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import Votes
from ...tenalg import apply_where, choose
from .. import _thresholds as t
from .._model.model import Data, Model
from .._verdict.diagnosis import Verdict
from .._verdict.rule import agrees, is_decided, judge
from .terms import Candidates, Optimum


class Fit(NamedTuple):
    """All that the search knows of each problem."""

    optimum: Optimum  # The likeliest so far.
    verdict: Verdict  # What it shows by itself.
    votes: Votes  # What the other starts say of it.
    n_starts: Array
    terms_open: Array  # Whether the likelihood ratio has yet to decide its terms.

    @property
    def is_final(self) -> Array:
        return is_decided(self.verdict, self.votes) & ~self.terms_open

    def laid_out(self, layout: Model, source: Model) -> "Fit":
        """Return the fit with its parameters laid out as in another model."""
        site = self.optimum.site._replace(theta=layout.adopt(self.optimum.site.theta, source))
        return self._replace(optimum=self.optimum._replace(site=site))


def first_fit(optimum: Optimum, verdict: Verdict, *, has_untested_term: bool = False) -> Fit:
    """Return what one start shows.

    Its terms are open if it has one that may be needless, or if its residual suggests another.
    """
    may_lack_a_term = verdict.misfits | (verdict.has(Status.CONVERGED) & verdict.suspect)
    terms_open = (may_lack_a_term | has_untested_term) & ~verdict.has(Status.NO_SIGNAL)
    votes = Votes.of_one_start(optimum.cost)
    return Fit(optimum, verdict, votes, ops.ones_like(optimum.n_iter), terms_open)


def judged(candidates: Candidates, data: Data, optimum: Optimum, *, quick: bool = False) -> Fit:
    """Judge each optimum in its own model. A ``quick`` one has had its terms tested."""

    def in_model(model: Model, data: Data, optimum: Optimum) -> Fit:
        point = candidates.point(model, data, optimum)
        verdict = judge(model, data, point, optimum.settled, quick=quick)
        untested = model is not candidates.base and not quick
        return first_fit(optimum, verdict, has_untested_term=untested)

    return candidates.each(optimum, in_model, data, optimum)


def merge(
    candidates: Candidates, data: Data, old: Fit, new: Optimum, *, is_start: bool = True
) -> Fit:
    """Keep the likelier optimum, and count the other as a vote for it or as its rival.

    A refit with other terms is no further start, and brings no vote.
    """
    tie = 2 * t.CAREFUL.tol * candidates.base.n_unknowns  # What two climbs may leave undone.
    # A tie goes to the old optimum if its steps had come to rest.
    wins = new.cost < old.optimum.cost + tl.where(old.optimum.settled, -tie, tie)
    winner = apply_where(wins, partial(judged, candidates), data, new, otherwise=old)
    loser = choose(wins, old.optimum, new)
    new_votes = Votes.of_one_start(new.cost)
    if not is_start:
        new_votes = new_votes._replace(in_favour=ops.zeros_like(old.n_starts))
    own_votes, loser_votes = choose(wins, (new_votes, old.votes), (old.votes, new_votes))

    same_place = agrees(
        candidates.widest, winner.optimum.site.theta, winner.verdict, loser.site.theta
    )
    same_terms = winner.optimum.terms.matches(loser.terms)
    joined = own_votes.joined(loser_votes, loser.cost, same_place)
    votes = Votes(
        in_favour=ops.at_least(joined.in_favour, 1),  # Some start led to every optimum.
        # An optimum with other terms is no rival: the likelihood ratio alone decides those.
        rival_cost=tl.where(same_terms, joined.rival_cost, own_votes.rival_cost),
    )
    tested_before = ~old.terms_open & same_place & same_terms
    return Fit(
        winner.optimum._replace(n_iter=old.optimum.n_iter + new.n_iter),
        winner.verdict,
        votes,
        old.n_starts + 1 if is_start else old.n_starts,
        winner.terms_open & ~tested_before,
    )
