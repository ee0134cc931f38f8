"""The whole search on a few subcarriers, which stand for the band in all that is dear to find."""

from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import Band
from .. import _thresholds as t
from .._model.model import Data, Model
from .._search.search import Search
from .._search.solution import maximize_likelihood
from .singles import nearest
from .subcarriers import at, by_link, merged


def is_believed(status: Array) -> Array:
    """A fit that names corrupt blocks was believed without them."""
    return (status == int(Status.CONVERGED)) | (status == int(Status.CORRUPT_BLOCKS))


class Probes(NamedTuple):
    """What the whole search found on a few subcarriers."""

    searched: Array  # (B, F) which they are, or those that were believed if any was
    theta: Array  # (B, F, size) the nearest one's parameters
    status: Array  # (B,) the best of theirs
    turn: Array
    terms: tuple[Array, Array]
    corrupt: Array
    n_starts: Array
    hard: Array  # Whether one needed further starts. A single start could then pass and be wrong.


def probe(search: Search, widest: Model, band: Band, data: Data, strength: Array) -> Probes:
    """Search on the strongest subcarrier of each of ``VOTES`` parts of the band."""
    B, count = len(strength), min(t.VOTES, band.size)
    part = tl.argsort(band.order, 0) * count // band.size
    index = tl.argmax((part == ops.arange(count, part)[:, None]) * (strength[:, None] + 1), -1)
    layout, found = maximize_likelihood(search, merged(at(data, index)))
    found = by_link(found._replace(theta=widest.adopt(ops.where_finite(found.theta), layout)), B)
    status = found.verdict.status
    believed = is_believed(status)
    best = tl.argmax(2 * believed + (found.verdict.failed.sum(-1) == 0), -1)[:, None]
    turn = tl.exp(1j * at(found.phases, best)[:, 0])
    counts = believed | (believed.sum(-1) == 0)[:, None]
    searched = ((index[..., None] == ops.arange(band.size, index)) & counts[..., None]).sum(1) > 0
    offset, phases = ((x & counts).sum(-1) > 0 for x in found.terms)
    return Probes(
        searched,
        at(found.theta, part[nearest(band, searched)[0]]),
        at(status, best)[:, 0],
        turn,
        (offset, phases),
        found.corrupt.sum(1) > 0,
        found.n_starts.sum(-1),
        (believed & (found.n_starts > 1)).sum(-1) > 0,
    )
