"""What the subcarriers show only together: terms too weak for one, and the blocks' phases."""

from typing import NamedTuple

import numpy as np
import tensorly as tl
from scipy.special import chdtri

from ...backend import Array, from_host, ops, to_numpy
from ...tenalg import expand, unit_modulus
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.model import Data, Model
from .._verdict.residual import residual_at
from .singles import Single
from .subcarriers import by_link, merged, on_each


class _Slopes(NamedTuple):
    """What more terms would gain on each subcarrier, to first order."""

    offset_score: Array  # (B, F) nats
    slope: Array  # (B, F, K) of the likelihood, in a complex gain for each block
    curvature: Array  # (B, F, K)


def _slopes(model: Model, data: Data, fits: Single) -> _Slopes:
    """Return the slopes of the good fits that hold noise, and zeros for the others."""

    def of_each(data: Data, theta: Array) -> _Slopes:
        r = residual_at(model, data, theta)
        return _Slopes(r.offset_score(), *r.gain_slopes())

    counted = fits.good & ~fits.exact
    found = on_each(model, of_each, data, fits.theta)
    return _Slopes(*(tl.where(expand(counted, x.ndim - 2), x, 0.0) for x in found))


def _score(slope: Array, curvature: Array) -> Array:
    """Return the nats that one real unknown for each block, common to the band, would gain."""
    return (slope.sum(1) ** 2 / (curvature.sum(1) + ops.tiny(curvature))).sum(-1)


def _limit(count: Array, chance: float) -> Array:
    """Return the nats that so many needless complex unknowns gain with this chance."""
    return from_host(chdtri(np.maximum(2 * to_numpy(count), 1), chance) / 2, count)


def lacking_terms(model: Model, data: Data, fits: Single) -> Terms:
    """Return whether the band asks for an offset on each subcarrier, and for common phases."""
    found = _slopes(model, data, fits)
    n_good = ops.at_least(ops.cast(fits.good.sum(-1), fits.cost.dtype), 1.0)
    offsets, phases = n_good * model.offset_unknowns, ops.ones_like(n_good) * model.K / 2
    return Terms(
        offset=found.offset_score.sum(1) > _limit(offsets, t.TERM_FALSE_ALARM),
        phases=_score(found.slope.imag, found.curvature) > _limit(phases, t.TERM_FALSE_ALARM),
    )


def common_phases(model: Model, data: Data, fits: Single) -> tuple[Array, Array]:
    """Pool the subcarriers' phases into (B, K) turns; also return the parameters for them."""
    own = unit_modulus((fits.turn * data.used).sum(-1))  # Each subcarrier's G takes its mean phase.
    share = tl.where(fits.good, fits.explained, 0.0)
    turn = unit_modulus(ops.where_finite(fits.turn * (share * own.conj())[..., None]).sum(1))
    theta = model.turned(merged(fits.theta), merged(ops.where_finite(own)))
    return turn, by_link(theta, len(own))
