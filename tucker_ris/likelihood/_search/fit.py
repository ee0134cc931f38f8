"""The likeliest optimum so far, and how another attempt changes what is known of it."""

import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...tenalg import choose, update
from .. import _thresholds as t
from .._model.model import Data, Model
from .._verdict.diagnosis import failed_any
from .._verdict.rule import Evidence, Judgement, agrees, is_decided, judge
from .terms import Candidates, Optimum


class Fit(NamedTuple):
    optimum: Optimum
    judgement: Judgement
    evidence: Evidence
    n_starts: Array
    terms_open: Array  # Whether the likelihood ratio has yet to decide its terms.

    @property
    def misfits(self) -> Array:
        return failed_any(self.judgement.verdict)

    @property
    def is_final(self) -> Array:
        return is_decided(self.judgement, self.evidence) & ~self.terms_open


def _evidence(votes: Array, like: Array) -> Evidence:
    return Evidence(votes, ops.zeros(votes.shape, like) + math.inf)


def first_fit(optimum: Optimum, judgement: Judgement, untested_term: Array | bool = False) -> Fit:
    """Return what one start shows.

    Its terms are open if one may be needless, or if its residual is too large or hints at one.
    """
    one, verdict = 0 * optimum.n_iter + 1, judgement.verdict
    hinted = judgement.has(Status.CONVERGED) & verdict.hints
    terms_open = (hinted | failed_any(verdict) | untested_term) & ~judgement.has(Status.NO_SIGNAL)
    return Fit(optimum, judgement, _evidence(one, optimum.cost), one, terms_open)


def judged(candidates: Candidates, part: tuple[Data, Optimum], *, rough: bool = False) -> Fit:
    """Judge each optimum in its own model. A ``rough`` one has had its terms tested."""

    def in_model(model: Model, part: tuple[Data, Optimum]) -> Fit:
        data, optimum = part
        point = candidates.point(model, data, optimum)
        judgement = judge(model, data, point, optimum.settled, rough=rough)
        return first_fit(optimum, judgement, model is not candidates.base and not rough)

    return candidates.each(part[1], in_model, part)


def merge(candidates: Candidates, part: tuple[Data, Fit, Optimum], starts: int = 1) -> Fit:
    """Keep the likelier optimum, and count the other as a vote or as a rival.

    A refit with other terms is no further start, and has ``starts`` of zero.
    """
    data, old, new = part
    tie = 2 * t.CAREFUL.tol * candidates.base.n_unknowns  # What two climbs may leave undone.
    wins = new.cost < old.optimum.cost + tl.where(old.optimum.settled, -tie, tie)
    best = update(wins, partial(judged, candidates), (data, new), old)
    fresh = _evidence(0 * old.n_starts + starts, new.cost)
    own, (other, its) = choose(
        wins, (fresh, (old.optimum, old.evidence)), (old.evidence, (new, fresh))
    )
    near = agrees(candidates.widest, best.optimum.site.theta, best.judgement, other.site.theta)
    alike = best.optimum.has_terms(other.terms)  # Else the likelihood ratio alone decides.
    rival = tl.where(near, its.rival, ops.at_most(its.rival, other.cost))
    return Fit(
        best.optimum._replace(n_iter=old.optimum.n_iter + new.n_iter),
        best.judgement,
        Evidence(
            ops.at_least(own.votes + its.votes * near, 1),
            tl.where(alike, ops.at_most(own.rival, rival), own.rival),
        ),
        old.n_starts + starts,
        best.terms_open & (old.terms_open | ~near | ~alike),
    )
