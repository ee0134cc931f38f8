"""A fit of each subcarrier alone: from one start, or else from its neighbour's fit."""

from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import Band
from ...tenalg import choose, expand, unit_modulus, update
from .. import _thresholds as t
from .._model.cost import evaluate
from .._model.model import Data, Model
from .._search.attempt import Climbed, quick_attempts
from .._search.search import Search
from .._search.step import begin, climb
from .._verdict.diagnosis import diagnose
from .._verdict.residual import Residual
from .subcarriers import at, best_gains, by_link, merged, on_each, with_gains

_FROM_NEIGHBOUR = t.Effort(steps=12, tol=0.1, inner_max=40, blocks=True, single=True)
_REACH = 1 / 16  # Of the subcarriers. A start from further away mostly wastes its steps.


class Single(NamedTuple):
    theta: Array
    turn: Array  # (K,) exp(j phase)
    cost: Array
    good: Array  # Whether it passes the tests of its residual.
    weak: Array  # Whether it does, but explains little more than noise would.
    exact: Array
    explained: Array  # The signal over the noise
    n_iter: Array


def _examined(model: Model, data: Data, climbed: Climbed) -> Single:
    point = climbed.state.point
    verdict = diagnose(model, data, point, climbed.state.settled)
    turn = 0 * data.slices[:, 0, 0, 0] + 1 if point.turn is None else point.turn[:, 0, 0]
    good = (verdict.status == int(Status.CONVERGED)) & ops.isfinite(point.cost)
    weak = (verdict.status == int(Status.WEAK_SIGNAL)) & (verdict.failed.sum(-1) == 0)
    explained = ops.where_finite(verdict.explained.sum(-1))
    theta = ops.where_finite(point.site.theta)
    return Single(theta, turn, point.cost, good, weak, verdict.exact, explained, climbed.n_iter)


def _from_guess(model: Model, limit: int, data: Data, theta: Array) -> Single:
    theta = with_gains(model, theta, best_gains(model, data, theta))
    climbed = climb(model, data, begin(model, data, theta), _FROM_NEIGHBOUR, limit)
    return _examined(model, data, Climbed(*climbed))


def refitted(
    search: Search, model: Model, data: Data, old: Single, guess: Array, wanted: Array
) -> Single:
    """Climb from a guess on the wanted subcarriers."""

    def refit(part: tuple[Data, Array, Array]) -> Single:
        data, guess, n_iter = by_link(part, 1)
        new = on_each(model, partial(_from_guess, model, search.n_iter_max), data, guess)
        return merged(new._replace(n_iter=new.n_iter + n_iter))

    new = update(wanted.reshape(-1), refit, merged((data, guess, old.n_iter)), merged(old))
    return by_link(new, len(wanted))


def from_own_starts(search: Search, model: Model, data: Data) -> Single:
    """Make the quick attempt on every subcarrier, if the blocks are enough for it."""
    if model.ample_blocks <= model.K and model.anchored_blocks is None:
        finish = partial(_examined, model)
        quick = partial(quick_attempts, model, search.seed, search.n_iter_max, finish)
        return on_each(model, quick, data)
    return unfitted(model, data)


def unfitted(model: Model, data: Data) -> Single:
    zero = ops.zeros(data.stated.shape[:2], data.stated)
    theta, turn = (ops.zeros((*zero.shape, n), data.slices) + 1 for n in (model.size, model.K))
    return Single(theta, turn, zero, zero > 0, zero > 0, zero > 0, zero, ops.to_index(zero))


def nearest(band: Band, chosen: Array) -> tuple[Array, Array]:
    """Return each subcarrier's nearest chosen one, and how many places away that is."""
    place = tl.argsort(band.order, 0)
    nearness = chosen[:, None] * (band.size - abs(place[:, None] - place))
    return tl.argmax(nearness, -1), band.size - ops.amax(nearness)


def from_neighbours(search: Search, model: Model, band: Band, data: Data, fits: Single) -> Single:
    """Let the good fits spread along the band, as far as they lead to good ones."""
    tried = ops.to_index(fits.good) * 0 + band.size
    while True:
        source, distance = nearest(band, fits.good)
        wanted = ~fits.good & (distance <= max(_REACH * band.size, 1)) & (2 * distance <= tried)
        if not bool(wanted.any()):
            return fits
        fits = refitted(search, model, data, fits, at(fits.theta, source), wanted)
        tried = tl.where(wanted, distance, tried)


def filled(band: Band, fits: Single) -> Array:
    """Return the parameters, with the nearest good ones in place of the others."""
    return choose(fits.good.sum(-1) > 0, at(fits.theta, nearest(band, fits.good)[0]), fits.theta)


def term_scores(model: Model, data: Data, fits: Single) -> tuple[Array, Array]:
    """Return the nats that an offset on each good subcarrier would gain, and common phases."""

    def scores(data: Data, theta: Array) -> tuple[Array, ...]:
        r = Residual(model, data, evaluate(model, data, theta, last=True))
        return r.offset_score(), *r.gain_slopes()

    counted = fits.good & ~fits.exact
    offset, slope, curvature = (
        tl.where(expand(counted, x.ndim - 2), x, 0.0).sum(1)
        for x in on_each(model, scores, data, fits.theta)
    )
    return offset, (slope.imag**2 / (curvature + ops.tiny(curvature))).sum(-1)


def common_phases(model: Model, data: Data, fits: Single) -> tuple[Array, Array]:
    """Pool the subcarriers' phases into (B, K) turns; also return the parameters for them."""
    weights = 1 if data.weights is None else data.weights
    own = unit_modulus((fits.turn * weights).sum(-1))
    share = fits.good * fits.explained
    turn = unit_modulus(ops.where_finite(fits.turn * (share * own.conj())[..., None]).sum(1))
    return turn, by_link(
        model.turned(merged(fits.theta), ops.where_finite(own).reshape(-1)), len(own)
    )
