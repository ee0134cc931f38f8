"""Fitting from several starts: keep the cheapest fit, and count the starts that reached it.

A *fit* is any named tuple of batched arrays with a (B,) field ``cost``.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import tensorly as tl

from ..backend import Array, ops
from ..tenalg import HasCost, choose, update

VOTES = 3  # Starts that must agree to confirm a fit, or to show that none can do better.

Data = TypeVar("Data")
Start = TypeVar("Start")
Fit = TypeVar("Fit", bound=HasCost)


class Votes(NamedTuple):
    """What all starts so far say of one optimum."""

    in_favour: Array  # (B,) the starts that ended at it
    rival_cost: Array  # (B,) the least cost of any other optimum; infinite if none was found

    @classmethod
    def of_one_start(cls, cost: Array) -> "Votes":
        """Return the votes of a fit that nothing has been compared with."""
        one = ops.zeros(cost.shape, cost, "int64") + 1
        return cls(one, ops.zeros(cost.shape, cost) + math.inf)

    @property
    def confirmed(self) -> Array:
        """Whether enough starts have agreed."""
        return self.in_favour >= VOTES

    def joined(self, loser: "Votes", loser_cost: Array, same: Array) -> "Votes":
        """Add a costlier fit: its votes where it is the ``same`` optimum, or else as a rival."""
        rival = tl.where(same, loser.rival_cost, ops.at_most(loser.rival_cost, loser_cost))
        return Votes(self.in_favour + loser.in_favour * same, ops.at_most(self.rival_cost, rival))


class Best(NamedTuple, Generic[Fit]):
    """The cheapest fit of each problem so far."""

    fit: Fit
    votes: Votes
    n_starts: Array


def _is_confirmed(_: object, best: Best[Fit]) -> Array:
    return best.votes.confirmed


def best_of_starts(
    solve: Callable[[Data, Start], Fit],
    data: Data,
    starts: Iterable[Start],
    *,
    same_optimum: Callable[[Data, Fit, Fit], Array] | None = None,
    is_final: Callable[[Data, Best[Fit]], Array] = _is_confirmed,
    tie: float = 0.0,
) -> Best[Fit]:
    """Solve from one start after another, until each problem's best fit is final.

    Parameters
    ----------
    solve : callable
        ``solve(data, start)`` fits the problems that are still open, whose part of ``data`` it
        gets. So a start is a number, a seed or a function, and whatever differs between the
        problems belongs in ``data``.
    data : tree of arrays
    starts : iterable
        At least one. None is drawn after the last problem is final.
    same_optimum : callable, optional
        ``same_optimum(data, winner, loser)`` gives (B,) flags. By default two fits are the same
        if their costs differ by at most ``tie``.
    is_final : callable, optional
        ``is_final(data, best)`` gives (B,) flags. By default ``VOTES`` starts must have agreed.
    tie : float
        A later fit replaces an earlier one only if it is cheaper by more than this.
    """

    def add(start: Start, part: tuple[Data, Best[Fit]]) -> Best[Fit]:
        data, old = part
        fit = solve(data, start)
        new = Best(fit, Votes.of_one_start(fit.cost), old.n_starts)
        wins = (fit.cost < old.fit.cost - tie) | ~ops.isfinite(old.fit.cost)
        winner, loser = choose(wins, (new, old), (old, new))
        if same_optimum is None:
            same = abs(loser.fit.cost - winner.fit.cost) <= tie
        else:
            same = same_optimum(data, winner.fit, loser.fit)
        loser_cost = tl.where(ops.isfinite(loser.fit.cost), loser.fit.cost, math.inf)
        votes = winner.votes.joined(loser.votes, loser_cost, same)
        return Best(winner.fit, votes, old.n_starts + 1)

    remaining = iter(starts)
    first = solve(data, next(remaining))
    votes = Votes.of_one_start(first.cost)
    best = Best(first, votes, votes.in_favour)
    while bool((pending := ~is_final(data, best)).any()):
        try:
            start = next(remaining)
        except StopIteration:
            break
        with ops.quiet():  # A start that fails has a cost that is not finite.
            best = update(pending, partial(add, start), (data, best), best)
    return best
