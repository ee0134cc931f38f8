"""Estimating one chunk of wideband links: filter, fit each band, and pool what it reports."""

import math
from functools import partial

import tensorly as tl

from ..backend import Array, ops
from ..inference import Band
from ..likelihood import Data, Model, by_link, fit_band, merged
from ..link import Link, Variances
from ..tenalg import either, expand, map_chunks, repeated, squared_norm, tree_map
from .error_energy import band_mean, expected
from .motion import clock_of
from .problems import (
    Problems,
    Request,
    Solved,
    invalid,
    magnitude_of,
    over_mean_block,
    without_lost_blocks,
)
from .receiver import Receiver
from .scales import choose_scales


def band_bytes(receiver: Receiver, F: int) -> int:
    """Return one link's working memory: the filtered data twice, and some copies of its fibres."""
    model = receiver.model
    by_block = model.L * model.I * (model.J + min(receiver.n_slots, 2 * model.J) + 24)
    return 16 * F * int(by_block * model.K + 40 * model.size + F) + 64 * receiver.problem_bytes()


def _errors(
    receiver: Receiver, model: Model, theta: Array, error: Array, links: tuple[Link, Link]
) -> Array:
    """Return the (B, 2, 4 + L) errors of H, G, the cascade, D, and the cascade by antenna."""
    found, B = [], len(theta)
    pairs = (
        tree_map(lambda x: x[:, None], receiver.to_pairs(model, merged(y))) for y in (theta, error)
    )
    for truth, change, (H, G, D) in zip(*pairs, links, strict=True):
        errors = by_link(expected(truth, change, H.shape[-1]), B)
        by_antenna = (ops.abs2(G) * ops.abs2(H).sum(-2)[:, :, None]).sum(-1)
        energies = squared_norm(H, 2), squared_norm(G, 2), by_antenna.sum(-1), squared_norm(D, 2)
        whole = [band_mean(x, energy)[:, None] for x, energy in zip(errors, energies, strict=False)]
        each = band_mean(errors.by_antenna.swapaxes(1, 2), by_antenna.swapaxes(1, 2))
        found.append(tl.concatenate([*whole, each], axis=-1))
    return tl.stack(found, axis=1)


def _solve(request: Request, band: Band, problems: Problems, magnitude: Array) -> Solved:
    receiver, (B, F) = request.receiver, problems.received.shape[:2]

    def filtered(part: tuple[Array, Variances | None, Array, Array | None]) -> tuple[Data, Array]:
        samples = ops.to_double(without_lost_blocks(part[0], part[3]))
        data, scale = receiver.filter(samples, part[1], ops.to_double(part[2]))
        return data._replace(weights=tree_map(lambda x: ops.cast(x, scale.dtype), part[3])), scale

    stated, magnitude, valid = repeated(
        (problems.noise_variance, magnitude, problems.valid_blocks), F
    )
    each = merged(problems.received), stated, magnitude, valid
    data, scale = by_link(map_chunks(filtered, each, receiver.problem_bytes()), B)
    clock = clock_of(request.times, request.protocol.n_blocks, scale)
    strength = scale / ops.amax(scale)[:, None]
    model, solution = fit_band(request.search, band, data, strength, clock)

    with ops.quiet():
        found = choose_scales(
            receiver, model, *merged((solution.fit.theta, solution.verdict, scale)), stated, None, F
        )
        found = by_link(found, B)
        errors = _errors(receiver, model, solution.fit.theta, solution.fit.error, found.links)
        # A subcarrier in a fade shows next to nothing of the terminal's noise.
        weight = ops.where_finite(solution.verdict.explained.sum(-1)) + ops.tiny(scale)
        noise = band_mean(found.noise_variance[0], weight), found.noise_variance[1].mean(-1)
        signals = (
            ops.where_finite(x * 10 ** (y / 10))
            for x, y in zip(found.noise_variance, found.snr_db, strict=True)
        )
        snr_db = tuple(
            10 / math.log(10) * tl.log(x.mean(-1) / y) for x, y in zip(signals, noise, strict=True)
        )
        misfit = band_mean(solution.verdict.misfit, weight)
    rounded = partial(ops.to_precision, single=ops.is_single(problems.received))
    return Solved(
        links=tree_map(rounded, found.links),
        status=solution.fit.status,
        n_iter=solution.fit.n_iter,
        n_starts=solution.fit.n_starts,
        misfit=rounded(misfit),
        noise_variance=noise,
        snr_db=(rounded(snr_db[0]), rounded(snr_db[1])),
        gain_error_db=rounded(found.gain_error_db),
        has_direct=solution.terms.offset,
        has_block_phase=solution.terms.phases,
        block_phase=rounded(solution.phases),
        corrupt_blocks=solution.corrupt,
        echo_power=found.echo_power,
        error_bar=rounded(solution.error_bar),
        block_misfit=rounded(over_mean_block(ops.where_finite(solution.verdict.by_block).sum(1))),
        band_errors=rounded(
            tl.where(expand(solution.error_bar < 1, 2), ops.at_most(errors, 1.0), 1.0)
        ),
    )


def _invalid(request: Request, received: Array) -> Solved:
    one, each = (
        invalid(request.protocol, received[:, 0]),
        by_link(invalid(request.protocol, merged(received)), len(received)),
    )
    errors = ops.ones((len(received), 2, 4 + request.protocol.n_ut), one.misfit)
    return one._replace(
        links=each.links,
        gain_error_db=each.gain_error_db,
        echo_power=each.echo_power,
        band_errors=errors,
    )


def solve_bands(request: Request, problems: Problems) -> Solved:
    """Solve links whose samples are (B, F, M, T, K, P)."""
    band = request.band
    assert band is not None
    received = problems.received
    valid = repeated(problems.valid_blocks, band.size)
    size = 3 * math.prod(received.shape[2:]) * received.dtype.itemsize
    levels = map_chunks(
        lambda x: magnitude_of(without_lost_blocks(*x)), (merged(received), valid), size
    )
    magnitude = ops.amax(by_link(levels, len(received)))
    with ops.quiet():
        usable = ops.isfinite(magnitude) & ops.isfinite(1 / magnitude)
    return either(
        usable,
        lambda part: _solve(request, band, *part),
        lambda part: _invalid(request, part[0].received),
        (problems, magnitude),
    )
