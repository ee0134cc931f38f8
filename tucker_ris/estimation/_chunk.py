"""Estimating one chunk of problems: set invalid ones aside, filter, fit and calibrate."""

import math
from typing import Any, NamedTuple

from ..backend import Array, ops
from ..decomposition import Status, StoppingRule
from ..decomposition._structured import maximize_likelihood
from ..link import Channels, Protocol, Variances
from ..tenalg import peak, put, take, tree_map
from ._calibration import calibrate
from ._receiver import receiver_for
from ._two_stage import two_stage


class Search(NamedTuple):
    """The checked options of an estimate."""

    method: str
    init: str | Channels
    seed: int
    rule: StoppingRule
    n_restarts: int | None


class Problems(NamedTuple):
    received: Array
    noise_variance: Variances | None
    guess: tuple[Array, ...] | None


class Solved(NamedTuple):
    """The arrays of an estimate."""

    matrices: tuple[Array, ...]
    status: Array
    n_iter: Array
    n_starts: Array
    misfit: Array
    noise_variance: Variances
    snr_db: tuple[Array, Array]
    gain_error_db: Array


def _invalid(protocol: Protocol, received: Array) -> Solved:
    """Return what is reported of problems with invalid data."""
    B, M, L, N = received.shape[0], protocol.n_bs, protocol.n_ut, protocol.n_ris
    count, unknown = ops.zeros((B,), received, "int64"), ops.zeros((B, L), received.real) + math.nan
    matrices = tuple(ops.zeros((B, rows, N), received) for rows in (M, L, M, L))
    level, variance = unknown[:, 0], ops.to_double(unknown[:, 0])
    status = count + int(Status.INVALID_DATA)
    return Solved(matrices, status, count, count, level, (variance,) * 2, (level,) * 2, unknown)


def _solve(protocol: Protocol, search: Search, problems: Problems, largest: Array) -> Solved:
    (received, stated, guess), (method, init, seed, rule, n_restarts) = problems, search
    single = ops.is_single(received)
    receiver = receiver_for(protocol, single)
    data, scale = receiver.filter(received, stated, largest)
    first: Any = init if guess is None else receiver.to_unit_parameters(guess, scale)
    if method == "tals":
        fit = two_stage(protocol, receiver, received, (data, scale), first, seed, rule, n_restarts)
    else:
        fit = maximize_likelihood(receiver.model, data, first, seed, rule.n_iter_max, n_restarts)
    found, verdict = calibrate(receiver, fit, scale, stated), fit.verdict
    matrices, snr_db, gain_error_db = tree_map(
        lambda x: ops.to_precision(x, single=single),
        (found.matrices, found.snr_db, found.gain_error_db),
    )
    counts = verdict.status, fit.n_iter, fit.n_starts
    return Solved(matrices, *counts, verdict.misfit, found.noise_variance, snr_db, gain_error_db)


def solve_chunk(protocol: Protocol, search: Search, problems: Problems) -> Solved:
    largest = peak(problems.received, 4)
    valid = ops.isfinite(largest) & ops.isfinite(1 / largest)
    if bool(valid.all()):
        return _solve(protocol, search, problems, largest)
    solved = _invalid(protocol, problems.received)
    if not bool(valid.any()):
        return solved
    return put(solved, valid, _solve(protocol, search, take(problems, valid), largest[valid]))
