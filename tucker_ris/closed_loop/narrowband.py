"""The routes for one subcarrier, maximum likelihood and TALS: filter, fit, and choose scales."""

from collections.abc import Callable
from functools import partial

from ..backend import Array, ops
from ..likelihood import Data, Guess, Model, Solution, maximize_likelihood
from ..link import Protocol
from ..tenalg import either, tree_map
from .motion import clock_of, movement_of, standing_still, times_or_indices
from .paper_search import search_by_tals
from .problems import (
    Problems,
    Request,
    Solved,
    invalid,
    magnitude_of,
    over_mean_block,
    without_lost_blocks,
)
from .scales import choose_scales

# From the request, the samples, their filtered data with its scale, and a guess.
Fitter = Callable[[Request, Array, tuple[Data, Array], Guess | None], tuple[Model, Solution]]


def _by_likelihood(
    request: Request, received: Array, filtered: tuple[Data, Array], guess: Guess | None
) -> tuple[Model, Solution]:
    return maximize_likelihood(request.search, filtered[0], guess)


def _by_paper(
    request: Request, received: Array, filtered: tuple[Data, Array], guess: Guess | None
) -> tuple[Model, Solution]:
    fit = search_by_tals(request.protocol, request.search, request.rule, received, filtered, guess)
    return request.search.model, fit


def _solve(fitter: Fitter, request: Request, problems: Problems, magnitude: Array) -> Solved:
    receiver, search, received = request.receiver, request.search, problems.received
    data, scale = receiver.filter(received, problems.noise_variance, magnitude)
    if problems.valid_blocks is not None:
        data = data._replace(weights=ops.cast(problems.valid_blocks, data.stated.dtype))
    if problems.known_H is not None:
        data = data._replace(known=receiver.fixed_factors(*problems.known_H))
    K, count = request.protocol.n_blocks, len(received)
    if (clock := clock_of(request.times, K, data.stated)) is not None:
        data = data._replace(clock=ops.broadcast_to(clock, (count, K)))
    guess = None
    if problems.guess is not None:
        model = search.model.with_terms(request.guess_terms)
        guess = Guess(receiver.to_unit_parameters(model, problems.guess, scale), model.terms)

    model, fit = fitter(request, received, (data, scale), guess)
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
    movement = standing_still(request.protocol, received)
    if fit.motion is not None:
        times = times_or_indices(request.times, K)
        span = float(times[-1] - times[0])
        movement = movement_of(receiver, model, fit.theta, fit.motion, found, span)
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
        movement=movement,
    )


def _invalid(protocol: Protocol, received: Array) -> Solved:
    return invalid(protocol, received)._replace(movement=standing_still(protocol, received))


def _solve_chunk(fitter: Fitter, request: Request, problems: Problems) -> Solved:
    problems = problems._replace(
        received=without_lost_blocks(problems.received, problems.valid_blocks)
    )
    magnitude = magnitude_of(problems.received)
    return either(
        ops.isfinite(magnitude) & ops.isfinite(1 / magnitude),
        lambda part: _solve(fitter, request, *part),
        lambda part: _invalid(request.protocol, part[0].received),
        (problems, magnitude),
    )


solve_by_likelihood = partial(_solve_chunk, _by_likelihood)
solve_by_paper = partial(_solve_chunk, _by_paper)
