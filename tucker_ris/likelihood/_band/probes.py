"""The whole search on a few subcarriers, which stand for the band in all that is dear to find."""

from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import VOTES, Band, has_status
from .._model.blocks import Terms
from .._model.model import Data, Model
from .._search.search import Search
from .._search.solution import maximize_likelihood
from .singles import nearest
from .subcarriers import at, by_link, merged


def is_believed(status: Array) -> Array:
    """A fit that names corrupt blocks was believed without them."""
    return has_status(status, Status.CONVERGED, Status.CORRUPT_BLOCKS)


class Probes(NamedTuple):
    """What the whole search found on a few subcarriers."""

    searched: Array  # (B, F) those of them that speak for the band
    theta: Array  # (B, F, size) the nearest one's parameters
    status: Array  # (B,) the best of theirs
    turn: Array  # (B, K) exp(j phase) of that one
    terms: Terms  # (B,) those that any of the searched ones has
    corrupt: Array  # (B, K)
    n_starts: Array
    hard: Array  # (B,) whether one was believed only after further starts
    moves: Array  # (B,) whether one of them asked for a moving fit


def probe(search: Search, widest: Model, band: Band, data: Data, strength: Array) -> Probes:
    """Search on the strongest subcarrier of each of ``VOTES`` parts of the band."""
    count = min(VOTES, band.size)
    part = tl.argsort(band.order, 0) * count // band.size  # (F,) to which each subcarrier belongs
    in_part = part == ops.arange(count, part)[:, None]
    index = tl.argmax(tl.where(in_part, strength[:, None], -1.0), -1)  # (B, count)
    layout, found = maximize_likelihood(search, merged(at(data, index)))
    found = found._replace(theta=widest.adopt(ops.where_finite(found.theta), layout))
    found = by_link(found, len(strength))

    # The probes that are believed speak for the band. If none is, those that pass the tests without
    # block phases do: such phases can imitate a direct path, and the whole band would follow them.
    believed, passes = is_believed(found.verdict.status), ~found.verdict.failed.any(-1)
    standing = tl.where(believed, 2, tl.where(passes & ~found.terms.phases, 1, 0))
    counts = standing == ops.amax(standing)[:, None]
    best = tl.argmax(2 * standing + tl.where(passes, 1, 0), -1)[:, None]
    searched = ((index[..., None] == ops.arange(band.size, index)) & counts[..., None]).any(1)
    nearest_searched, _ = nearest(band, searched)
    return Probes(
        searched=searched,
        theta=at(found.theta, part[nearest_searched]),
        status=at(found.verdict.status, best)[:, 0],
        turn=tl.exp(1j * at(found.phases, best)[:, 0]),
        terms=Terms(*((has & counts).any(-1) for has in found.terms)),
        corrupt=found.corrupt.any(1),
        n_starts=found.n_starts.sum(-1),
        hard=(believed & (found.n_starts > 1)).any(-1),
        moves=found.verdict.has(Status.MOTION).any(-1),
    )
