"""Estimating one chunk of problems: set invalid ones aside, filter, fit and choose the scales."""

import math
from typing import NamedTuple

import tensorly as tl

from .._status import Status
from ..backend import Array, ops
from ..decomposition import StoppingRule
from ..likelihood import Guess, Search, Terms, maximize_likelihood
from ..link import Link, Protocol, Variances
from ..tenalg import either, peak, squared_norm, tree_map, update
from .paper import two_stage
from .receiver import Receiver
from .scales import choose_scales


class Request(NamedTuple):
    """What the problems of an estimate share."""

    protocol: Protocol
    receiver: Receiver
    method: str
    search: Search
    rule: StoppingRule
    guess_terms: Terms
    surface_shape: tuple[int, int] | None = None


class Problems(NamedTuple):
    received: Array
    noise_variance: Variances | None
    guess: tuple[Link, Link] | None
    valid_blocks: Array | None
    known_H: tuple[Array, Array] | None


class Solved(NamedTuple):
    """The arrays of an estimate."""

    links: tuple[Link, Link]
    status: Array
    n_iter: Array
    n_starts: Array
    misfit: Array
    noise_variance: Variances
    snr_db: tuple[Array, Array]
    gain_error_db: Array
    has_direct: Array
    has_block_phase: Array
    block_phase: Array
    corrupt_blocks: Array
    echo_power: Array
    error_bar: Array
    block_misfit: Array
    band_errors: Array | None = None


def invalid(protocol: Protocol, received: Array) -> Solved:
    """Return what is reported of problems with invalid data."""
    B, M, L, N = received.shape[0], protocol.n_bs, protocol.n_ut, protocol.n_ris
    count, unknown = ops.zeros((B,), received, "int64"), ops.zeros((B, L), received.real) + math.nan
    link = Link(*(ops.zeros((B, *shape), received) for shape in ((M, N), (L, N), (M, L))))
    level, phases = unknown[:, 0], ops.zeros((B, protocol.n_blocks), unknown)
    return Solved(
        links=(link, link),
        status=count + int(Status.INVALID_DATA),
        n_iter=count,
        n_starts=count,
        misfit=level,
        noise_variance=(ops.to_double(level),) * 2,
        snr_db=(level, level),
        gain_error_db=unknown,
        has_direct=count > 0,
        has_block_phase=count > 0,
        block_phase=phases,
        corrupt_blocks=phases > 0,
        echo_power=ops.to_double(unknown),
        error_bar=level,
        block_misfit=phases,
    )


def over_mean_block(energy: Array) -> Array:
    """Divide (B, K) energies by their mean over the blocks that were used."""
    energy = ops.where_finite(energy)
    return energy * ((energy > 0).sum(-1) / (energy.sum(-1) + ops.tiny(energy)))[:, None]


def _solve(request: Request, problems: Problems, magnitude: Array) -> Solved:
    receiver, search, received = request.receiver, request.search, problems.received
    data, scale = receiver.filter(received, problems.noise_variance, magnitude)
    if problems.valid_blocks is not None:
        data = data._replace(weights=ops.cast(problems.valid_blocks, data.stated.dtype))
    if problems.known_H is not None:
        data = data._replace(known=receiver.fixed_factors(*problems.known_H))
    guess = None
    if problems.guess is not None:
        model = search.model.with_terms(request.guess_terms)
        guess = Guess(receiver.to_unit_parameters(model, problems.guess, scale), model.terms)

    if request.method == "tals":
        model = search.model
        fit = two_stage(request.protocol, search, request.rule, received, (data, scale), guess)
    else:
        model, fit = maximize_likelihood(search, data, guess)

    found = choose_scales(
        receiver,
        model,
        fit.theta,
        fit.verdict,
        scale,
        problems.noise_variance,
        problems.known_H,
    )
    links, snr_db, gain_error_db = tree_map(
        lambda x: ops.to_precision(x, single=ops.is_single(received)),
        (found.links, found.snr_db, found.gain_error_db),
    )
    return Solved(
        links=links,
        status=fit.verdict.status,
        n_iter=fit.n_iter,
        n_starts=fit.n_starts,
        misfit=fit.verdict.misfit,
        noise_variance=found.noise_variance,
        snr_db=snr_db,
        gain_error_db=gain_error_db,
        has_direct=fit.terms.offset,
        has_block_phase=fit.terms.phases,
        block_phase=fit.phases,
        corrupt_blocks=fit.corrupt,
        error_bar=fit.verdict.error_bar,
        echo_power=found.echo_power,
        block_misfit=over_mean_block(fit.verdict.by_block),
    )


def without_lost_blocks(received: Array, valid_blocks: Array | None) -> Array:
    if valid_blocks is None:
        return received
    return tl.where(valid_blocks[..., None, None, :, None], received, 0.0)


def magnitude_of(received: Array) -> Array:
    """Return each problem's rms value, in one pass; or its peak, if squares leave the range."""
    with ops.quiet():
        energy = squared_norm(received, 4) / math.prod(received.shape[1:])
    in_range = (energy > ops.tiny(energy)) & ops.isfinite(energy)
    return update(~in_range, lambda x: peak(x, 4), received, energy**0.5)


def solve_chunk(request: Request, problems: Problems) -> Solved:
    problems = problems._replace(
        received=without_lost_blocks(problems.received, problems.valid_blocks)
    )
    magnitude = magnitude_of(problems.received)
    return either(
        ops.isfinite(magnitude) & ops.isfinite(1 / magnitude),
        lambda part: _solve(request, *part),
        lambda part: invalid(request.protocol, part[0].received),
        (problems, magnitude),
    )
