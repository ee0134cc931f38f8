"""The paper's Algorithm 1: trilinear alternating least squares, then a Khatri-Rao factorisation."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, count, islice
from typing import NamedTuple

import numpy as np

from ..backend import Array, check_memory, ops
from ..decomposition import (
    Data,
    Fit,
    FixedFactor,
    Guess,
    KhatriRaoCore,
    Search,
    Start,
    Status,
    StoppingRule,
    Terms,
    best_of,
    conclude,
    evaluate,
    is_plain,
    maximize_likelihood,
    quick_start,
    random_starts,
    solve_tals,
    split_columns,
    starts,
    tals_bytes,
)
from ..link import Link, Protocol, apply_filters, remember, signals_of
from ..tenalg import expand, flatten, khatri_rao, kron, normalize, pinv, put, take
from ._bound import distance_over_bound
from ._receiver import receiver_for

# At its optimum on Rayleigh channels, TALS leaves up to 5 units of noise for each parameter.
_LEEWAY = 6
_CLEAR_MISFIT = 1.35  # On Rayleigh channels, its optimum stays under this.
_RESTARTS = 2
_AUDIT_STEPS = 100
# With maximum likelihood's own error, this distance in units of the bound stays under 10 dB.
_FAR = 5.5


def check_tals_memory(protocol: Protocol, itemsize: int) -> int:
    """Return the working memory of one problem, or refuse it."""
    M, N = protocol.n_bs, protocol.n_ris
    size = tals_bytes((M, M, protocol.n_blocks, protocol.n_ut), N * N, itemsize)
    check_memory(f"method='tals' with N = {N}", size, "Use method='ml', which grows as K N")
    return size


class _Problem(NamedTuple):
    data: Data
    Q: Array  # The paper's filtered tensor, in physical units.
    scale: Array


def _constants(protocol: Protocol, like: Array) -> tuple[Array, Array, FixedFactor]:
    X, C, S_d, S_u = (ops.detach(x) for x in signals_of(protocol, like))
    S, N = ops.contiguous(khatri_rao([S_d.T, S_u.T]).T), protocol.n_ris
    return pinv(X), pinv(C), FixedFactor(S, KhatriRaoCore(N, N))


def _unit_columns(H_u: Array, H_d: Array, _: Array, G: Array) -> tuple[Array, Array, Array]:
    """Move the columns' arbitrary scales into G, whose errors are then about white for KRF."""
    u, d = ((ops.abs2(normalize(H, 2)[0]).sum(1)[:, None] + ops.eps(H)) ** 0.5 for H in (H_u, H_d))
    return H_u / u, H_d / d, G * kron(d, u)


def _audit(protocol: Protocol, search: Search, data: Data, fit: Fit) -> Fit:
    """Fail the fits that are far from maximum likelihood although their residual passed.

    Where H is of low rank, an unstructured G goes astray in directions that hardly show in the
    residual. The reference only judges: it never changes the estimate.
    """
    verdict = fit.verdict
    doubtful = ~is_plain(search.model, data, fit.theta) | (verdict.misfit > _CLEAR_MISFIT)
    doubtful = doubtful & (verdict.status == int(Status.CONVERGED)) & ~verdict.exact
    if not bool(doubtful.any()):
        return fit
    theta = fit.theta[doubtful]
    once = search._replace(optional=Terms(), n_iter_max=_AUDIT_STEPS, n_restarts=0)
    reference = maximize_likelihood(once, take(data, doubtful), Guess(theta, Terms())).fit
    far = ~(distance_over_bound(protocol, theta, reference) < _FAR)
    status = put(verdict.status, doubtful, far * int(Status.INEFFICIENT))
    return fit._replace(verdict=verdict._replace(status=status))


def two_stage(
    protocol: Protocol,
    search: Search,
    rule: StoppingRule,
    received: Array,
    filtered: tuple[Data, Array],
    guess: Guess | None,
) -> Fit:
    """Run Algorithm 1 on each problem, again from another start while its fit is poor."""
    receiver = receiver_for(protocol, ops.is_single(received))
    model, seed, N = search.model, search.seed, protocol.n_ris
    key = ("tals", ops.is_single(received))
    X_inverse, C_inverse, known = remember(protocol, key, lambda: _constants(protocol, received))

    def attempt(start: Start | None, index: int, problem: _Problem) -> Fit:
        batch, given = (problem.Q.shape[0],), {}
        if start is not None:
            down, up = receiver.to_pairs(model, start(problem.data))
            H_d, G_d, H_u, G_u = (normalize(x, 2)[0] for x in (*down, *up))
            given = {0: H_u, 1: H_d, 3: flatten(G_d[..., :, None] * G_u[..., None, :], 2)}
        shapes = {0: (model.I, N), 1: (model.J, N), 3: (model.L, N * N)}
        rng = np.random.default_rng([seed, index])
        factors = [next(random_starts(given, shapes, batch, problem.Q, rng))]
        stage = solve_tals(known, problem.Q, factors, rule, batch)
        H_u, H_d, G = _unit_columns(*stage.factors)
        G, size = normalize(ops.where_finite(G), 2)
        G_d, G_u = (x.swapaxes(1, 2) for x in split_columns(G.swapaxes(1, 2), (N, N)))
        links = Link(H_d, G_d * expand(size, 2), None), Link(H_u, G_u, None)
        theta = receiver.to_unit_parameters(model, links, problem.scale)
        point = evaluate(model, problem.data, theta, last=True)
        return conclude(model, problem.data, point, stage.converged, stage.n_iter, leeway=_LEEWAY)

    sequence: Iterator[Start | None] = starts(model, seed)
    if guess is not None:
        sequence = chain([lambda _: guess.theta], sequence)
    elif search.random:
        sequence = (None for _ in count())
    elif model.ample_blocks <= model.K:
        sequence = chain([quick_start(model, seed)], sequence)
    chosen = islice(sequence, 1 + (_RESTARTS if search.n_restarts is None else search.n_restarts))
    problem = _Problem(filtered[0], apply_filters(received, X_inverse, C_inverse), filtered[1])
    fit = best_of(model, problem, [partial(attempt, s, i) for i, s in enumerate(chosen)])
    return _audit(protocol, search, problem.data, fit)
