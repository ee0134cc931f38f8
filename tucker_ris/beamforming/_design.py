"""Designing one setting of the surface, and the precoders that go with it, in chunks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._status import Status
from ..backend import Array, check_memory, ops, threads_for
from ..link import Link
from ..tenalg import expand, map_chunks, peak
from ._alphabet import Alphabet
from ._objective import BeamProblems, Cascade, Objective, cascade_of, sizes_of
from ._schemes import Scheme
from ._search import best_phases, best_setting, most_starts

# The amplitude of a path over the noise's. A stronger link is designed as if it had this, 100 dB:
# the best beams no longer change there, and beyond it rounding error would count as streams.
_STRONGEST = 1e5


class BeamDesign(NamedTuple):
    ris: Array  # (B, N)
    precoders: tuple[Array, ...]  # (B, F, antennas, streams) of unit mean power, for each scheme
    status: Array
    n_iter: Array


def _over_noise(link: Link | Cascade, snr: Array, alphabet: Alphabet | None) -> Cascade:
    """Scale a channel to unit noise and power; ``snr`` is the power over the noise variance."""
    cascade = cascade_of(link)
    cascade = cascade if alphabet is None else cascade.about(alphabet.centre, alphabet.radius)
    strongest = ops.at_least(peak(cascade.elements, 4), peak(cascade.direct, 3))
    gain = ops.at_most(snr**0.5, _STRONGEST / abs(strongest))
    return Cascade(cascade.elements * expand(gain, 4), cascade.direct * expand(gain, 3))


def design(
    schemes: Sequence[Scheme],
    links: tuple[Link | Cascade, ...],
    snr: tuple[Array, ...],
    alphabet: Alphabet | None,
    weights: Array,
    seed: int,
) -> BeamDesign:
    """Maximise the sum of the rates of these links, in double precision.

    Each has its scheme, and its (B,) power over its noise variance.
    """
    B, N, F, M, L = sizes_of(links[0])
    objective = Objective(schemes, N, F)
    by_start = (25 + len(getattr(alphabet, "moves", ()))) * N + F * L * (25 + 12 * M + 8 * L)
    size = 16 * (6 * N * F * M * L + most_starts(objective) * by_start)
    what = f"Beamforming with M = {M}, L = {L} and N = {N}" + f" on {F} subcarriers" * (F > 1)
    check_memory(what, size, "Use fewer users or elements")

    def solve(part: tuple[Any, tuple[Array, ...], Array]) -> BeamDesign:
        cascades = (_over_noise(*x, alphabet) for x in zip(*part[:2], strict=True))
        problems = BeamProblems(tuple(cascades), part[2])
        optimum = best_phases(objective, problems, seed)
        if alphabet is not None:
            optimum = best_setting(objective, problems, optimum, alphabet, seed)
        s, free = objective._replace(alphabet=alphabet).split(optimum.x)
        parts = zip(schemes, problems.cascades, free, strict=True)
        return BeamDesign(
            s[:, 0] if alphabet is None else alphabet.value(optimum.x[:, 0, :N]),
            tuple(scheme.precoder(cascade.through(s), z)[:, 0] for scheme, cascade, z in parts),
            ops.to_index(~optimum.converged) * int(Status.ITERATION_LIMIT),
            optimum.n_iter,
        )

    with ops.quiet(), threads_for(N * F * M * L):
        problems = links, snr, ops.broadcast_to(weights, (B, L))[:, None, None]
        return map_chunks(solve, problems, size)


def at_power(precoder: Array, power: Array, like: Array) -> Array:
    """Stay a little under the full power, so that rounding cannot take a precoder over it."""
    amplitude = expand(power**0.5, precoder.ndim - 1) * (1 - 8 * ops.eps(like))
    return ops.to_precision(precoder * amplitude, single=ops.is_single(like))
