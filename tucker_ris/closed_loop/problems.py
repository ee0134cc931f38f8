"""What every route is given and returns, for one chunk of problems."""

import math
from typing import Any, NamedTuple

import tensorly as tl
from numpy.typing import NDArray

from .._status import Status
from ..backend import Array, ops
from ..decomposition import StoppingRule
from ..inference import Band
from ..likelihood import Search, Terms
from ..link import Link, Protocol, Variances
from ..tenalg import peak, squared_norm, update
from .motion import Movement
from .receiver import Receiver


class Request(NamedTuple):
    """What the problems of an estimate share."""

    protocol: Protocol
    receiver: Receiver
    search: Search
    rule: StoppingRule
    guess_terms: Terms
    surface_shape: tuple[int, int] | None = None
    band: Band | None = None
    times: NDArray[Any] | None = None  # (K,) seconds, on the host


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
    movement: Movement | None = None  # From the routes that can fit it.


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
