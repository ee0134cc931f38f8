"""The shared search over starts, with an audience and a history of errors."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import tensorly as tl

from ..backend import Array, Derived, ops
from ..inference import Best, best_of_starts
from ..tenalg import blank, choose, put, take
from ._alternating import Outcome, Solver, Watcher, alternate, padded
from ._audience import Audience
from ._stopping import StoppingRule
from .known_core.model import Factors

# Starts that reach one optimum differ by their stopping error. Within this share, the first stays.
_SAME_ERROR = 1e-4

# Gives the starting factors for the problems with these indices.
Start: TypeAlias = Callable[[Array], Factors]
Tree = TypeVar("Tree", bound=tuple[Any, ...])


class StartOutcome(NamedTuple):
    """Where a start ended, for problems on one batch axis."""

    factors: Factors  # The free ones.
    error: Array  # The residual's norm over the data's.
    stopped: Array  # Whether the stopping rule was met.
    n_iter: Array
    start: Array  # Its number.

    @property
    def cost(self) -> Derived:
        """The error's logarithm, in which a tie is a share of the error."""
        return tl.log(self.error + ops.tiny(self.error))

    @property
    def is_exact(self) -> Derived:
        """Whether the error is rounding, with room for an ill-conditioned model."""
        return self.error <= ops.eps(self.error) ** 0.6

    def is_finished(self, rule: StoppingRule) -> Array:
        """Whether no iteration was missing. The last one that was allowed may have been exact."""
        return self.stopped | (self.is_exact & (not rule.fixes_iterations))


def part_of(tree: Tree, index: Array) -> Tree:
    """Take the problems with these ascending indices, without a copy if they are all."""
    return tree if len(index) == len(tree[0]) else take(tree, index)


def from_factors(factors: Factors) -> Start:
    return lambda index: part_of(factors, index)


def _is_exact_or_confirmed(_: Array, best: Best[StartOutcome]) -> Array:
    return best.fit.is_exact | best.votes.confirmed


def sweeping(
    solver: Solver, tensor: Array, known: Any
) -> Callable[[Array, Factors, Watcher | None], Outcome]:
    """Return what refines a start by sweeps alone, for :func:`search`."""
    return lambda index, start, watch: alternate(
        solver, *part_of((tensor, known), index), start, watch
    )


def search(
    refine: Callable[[Array, Factors, Watcher | None], Outcome],
    starts: Iterable[Start],
    like: Array,
    audience: Audience,
    same_optimum: Callable[[Array, StartOutcome, StartOutcome], Array] | None = None,
    is_final: Callable[[Array, Best[StartOutcome]], Array] = _is_exact_or_confirmed,
) -> tuple[Best[StartOutcome], Array]:
    """Return each problem's best fit, and the (B, iterations) errors of the start that found it.

    The three functions take the indices of the open problems first. ``like`` has all problems.
    """
    count = len(like)
    histories: list[Array] = []

    def solve(index: Array, start: Start) -> StartOutcome:
        number = len(histories)
        outcome = refine(index, start(index), audience.watcher(number, index))
        histories.append(put(blank(outcome.errors, count), index, outcome.errors))
        error, numbers = ops.detach(outcome.errors[:, -1]), ops.full(index.shape, number, index)
        return StartOutcome(outcome.factors, error, outcome.stopped, outcome.n_iter, numbers)

    best = best_of_starts(
        solve,
        ops.arange(count, like),
        itertools.takewhile(lambda _: not audience.interrupted, starts),
        same_optimum=same_optimum,
        is_final=is_final,
        tie=_SAME_ERROR,
    )
    length = int(best.fit.n_iter.max())
    errors = padded(histories[0], length)
    for number, history in enumerate(histories[1:], 1):
        errors = choose(best.fit.start == number, padded(history, length), errors)
    return best, errors
