"""What we add around the paper's Algorithm 1: a start from the data, restarts, and a verdict."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._status import Status
from ..backend import Array, ops
from ..decomposition import (
    StoppingRule,
    random_starts,
)
from ..likelihood import (
    Data,
    Guess,
    Search,
    Solution,
    Terms,
    assess,
    maximize_likelihood,
    shows_motion,
    starts,
)
from ..link import Protocol
from ..tenalg import apply_where, choose, flatten, normalize
from .bound import distance_over_bound
from .paper import filter_to_tucker, split_by_krf, trilinear_als
from .receiver import receiver_for

# At its optimum on Rayleigh channels, TALS leaves up to 5 units of noise for each parameter.
_LEEWAY = 6
_CLEAR_MISFIT = 1.35  # On Rayleigh channels, its optimum stays under this.
_RESTARTS = 2
_WORTH_A_RESTART = Status.ITERATION_LIMIT, Status.POOR_FIT, Status.WEAK_SIGNAL, Status.UNDETERMINED
_AUDIT_STEPS = 100
# With maximum likelihood's own error, this distance in units of the bound stays under 10 dB.
_FAR = 5.5

Start = Callable[[Data], Array]


class _Problem(NamedTuple):
    data: Data
    Q: Array  # The paper's filtered tensor, in physical units.
    scale: Array


def _audit(protocol: Protocol, search: Search, data: Data, fit: Solution) -> Array:
    """Return the status of fits whose residual passed, by comparing with maximum likelihood.

    Where H is of low rank, an unstructured G goes astray in directions that hardly show in the
    residual. The reference only judges: it never changes the estimate.
    """
    ideal = search._replace(
        optional=Terms(), random=False, n_iter_max=_AUDIT_STEPS, n_restarts=None
    )
    _, reference = maximize_likelihood(ideal, data._replace(clock=None), Guess(fit.theta, Terms()))
    far = ~(distance_over_bound(protocol, fit.theta, reference) < _FAR)
    return tl.where(far, int(Status.INEFFICIENT), reference.verdict.status)


def search_by_tals(
    protocol: Protocol,
    search: Search,
    rule: StoppingRule,
    received: Array,
    filtered: tuple[Data, Array],
    guess: Guess | None,
) -> Solution:
    """Run Algorithm 1 on each problem, again from another start while its fit is poor."""
    receiver = receiver_for(protocol, ops.is_single(received))
    model, seed, N = search.model, search.seed, protocol.n_ris

    def attempt(start: Start | None, index: int, problem: _Problem) -> Solution:
        batch, given = (problem.Q.shape[0],), {}
        if start is not None:
            down, up = receiver.to_pairs(model, start(problem.data))
            H_d, G_d, H_u, G_u = (normalize(x, 2)[0] for x in (*down, *up))
            given = {0: H_u, 1: H_d, 3: flatten(G_d[..., :, None] * G_u[..., None, :], 2)}
        shapes = {0: (model.I, N), 1: (model.J, N), 3: (model.L, N * N)}
        rng = np.random.default_rng([seed, index])
        factors = next(random_starts(given, shapes, batch, problem.Q, rng))
        stage = trilinear_als(protocol, problem.Q, factors, rule)
        links = split_by_krf(stage)
        theta = receiver.to_unit_parameters(model, links, problem.scale)
        return assess(model, problem.data, theta, stage.stopped, stage.n_iter, _LEEWAY)

    def again(start: Start | None, index: int, problem: _Problem, old: Solution) -> Solution:
        new = attempt(start, index, problem)
        best = choose(new.verdict.has(Status.CONVERGED) | (new.cost < old.cost), new, old)
        return best._replace(n_iter=old.n_iter + new.n_iter, n_starts=old.n_starts + 1)

    sequence: Iterator[Start | None] = starts(model, seed, quick=guess is None)
    if guess is not None:
        sequence = chain([lambda _: guess.theta], sequence)
    elif search.random:
        sequence = repeat(None)
    problem = _Problem(filtered[0], filter_to_tucker(protocol, received), filtered[1])
    fit = attempt(next(sequence), 0, problem)
    n_restarts = _RESTARTS if search.n_restarts is None else search.n_restarts
    for index, start in enumerate(islice(sequence, n_restarts), 1):
        poor = fit.verdict.has(*_WORTH_A_RESTART)
        fit = apply_where(poor, partial(again, start, index), problem, fit, otherwise=fit)
    verdict = fit.verdict
    is_clear = verdict.well_conditioned & ~(verdict.misfit > _CLEAR_MISFIT)
    doubtful = verdict.has(Status.CONVERGED) & ~verdict.exact & ~is_clear
    audit = partial(_audit, protocol, search)
    status = apply_where(doubtful, audit, problem.data, fit, otherwise=verdict.status)
    moves = shows_motion(search._replace(n_iter_max=_AUDIT_STEPS), problem.data, fit)
    return fit._replace(verdict=verdict._replace(status=status).flagged({Status.MOTION: moves}))
