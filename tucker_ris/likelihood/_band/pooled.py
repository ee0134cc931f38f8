"""What the subcarriers show only together: terms too weak for one, and the blocks' phases."""

from typing import NamedTuple

import numpy as np
import tensorly as tl
from scipy.special import chdtri

from ...backend import Array, from_host, ops, to_numpy
from ...inference import Band
from ...tenalg import choose, expand, repeated, unit_modulus
from .. import _thresholds as t
from .._model.blocks import Pair, Terms
from .._model.model import Data, Model
from .._verdict.residual import residual_at, total
from .singles import Single, nearest
from .subcarriers import at, by_link, merged, on_each

# The share of the phases' variation along the band that delays must explain. Unrelated phases
# unwrap to a random walk, of which a straight line explains 0.6 in the mean,
_STEADY = 0.9
_FEWEST = 4  # or far more, with fewer subcarriers than this.
_DOMINANT = 0.5  # Of a side's energy, in the mean over the band.
_FAINT = 0.1  # What a guess leaves of a component. From zero it could not grow again.


class _Slopes(NamedTuple):
    """What more terms would gain on each subcarrier, to first order."""

    offset_score: Array  # (B, F) nats
    slope: Array  # (B, F, K) of the likelihood, in a complex gain for each block
    curvature: Array  # (B, F, K)


def _slopes(model: Model, data: Data, fits: Single) -> _Slopes:
    """Return the slopes of the good fits that hold noise, and zeros for the others."""

    def of_each(data: Data, theta: Array) -> _Slopes:
        r = residual_at(model, data, theta)
        return _Slopes(r.offset_score(), *r.gain_slopes)

    counted = fits.good & ~fits.exact
    found = on_each(model, of_each, data, fits.theta)
    return _Slopes(*(tl.where(expand(counted, x.ndim - 2), x, 0.0) for x in found))


def _score(slope: Array, curvature: Array) -> Array:
    """Return the nats that one real unknown for each block, common to the band, would gain."""
    return (slope.sum(1) ** 2 / (curvature.sum(1) + ops.tiny(curvature))).sum(-1)


def _limit(count: Array, chance: float) -> Array:
    """Return the nats that so many needless complex unknowns gain with this chance."""
    return from_host(chdtri(np.maximum(2 * to_numpy(count), 1), chance) / 2, count)


def _is_notable(model: Model, slope: Array, curvature: Array) -> Array:
    """Whether one real unknown for each block explains more than chance and a slight jitter do."""
    score = _score(slope, curvature) - t.SLIGHT_JITTER**2 * total(curvature)
    return score > _limit(ops.full(score.shape, model.K / 2, score), t.FALSE_ALARM)


def _about_mean(x: Array, weight: Array) -> Array:
    """Subtract from (B, F, K) values their weighted mean over the band."""
    return x - ((weight * x).sum(1) / (weight.sum(1) + ops.tiny(x)))[:, None]


def _phase_of_a_delay(band: Band, weight: Array) -> Array:
    """Return the (B, F, K) phases that a delay adds: linear in frequency, and of rms one."""
    phase = _about_mean(band.offsets[:, None], weight)
    mean_square = (weight * phase**2).sum(1) / (weight.sum(1) + ops.tiny(weight))
    return phase / (mean_square[:, None] ** 0.5 + ops.tiny(phase))


class Lacking(NamedTuple):
    """The (B,) flags of what the subcarriers' fits lack together."""

    terms: Terms  # An offset on each subcarrier, and a phase for each block.
    gains: Array  # A gain for each block. No model of this layer has this or the next.
    delays: Array  # A timing offset for each block.


def find_lacking(model: Model, band: Band, data: Data, fits: Single) -> Lacking:
    """Put each term that the model does not have to Rao's score test, over the whole band."""
    offset_score, slope, curvature = _slopes(model, data, fits)
    n_good = ops.at_least(ops.cast(fits.good.sum(-1), fits.cost.dtype), 1.0)
    offsets, phases = n_good * model.offset_unknowns, ops.ones_like(n_good) * model.K / 2
    delay = _phase_of_a_delay(band, curvature)
    return Lacking(
        Terms(
            offset=offset_score.sum(1) > _limit(offsets, t.TERM_FALSE_ALARM),
            phases=_score(slope.imag, curvature) > _limit(phases, t.TERM_FALSE_ALARM),
        ),
        gains=_is_notable(model, slope.real, curvature),
        delays=_is_notable(model, slope.imag * delay, curvature * delay**2),
    )


def phases_are_delays(band: Band, data: Data, fits: Single) -> Array:
    """Whether the phases that each subcarrier found turn steadily along the band.

    Long delays leave no fit under common phases, and so no score to test. They show here.
    """
    source, _ = nearest(band, fits.good)
    turn = at(fits.turn, source)[:, band.order]
    steps = turn[:, 1:] * turn[:, :-1].conj() * data.used[:, 1:]
    steps = ops.angle(steps * steps.sum(-1).conj()[..., None])  # Each G took a phase of its own.
    first = ops.zeros_like(turn.real[:, :1])
    unwrapped = tl.cumsum(tl.concatenate([first, ops.where_finite(steps)], axis=1), 1)
    weight = tl.where(fits.good[..., None] & data.used, fits.explained[..., None], 0.0)
    phases = _about_mean(unwrapped[:, tl.argsort(band.order, 0)], weight)
    delay = _phase_of_a_delay(band, weight)
    by_delays = _score(weight * delay * phases, weight * delay**2)
    return (by_delays > _STEADY * total(weight * phases**2)) & (fits.good.sum(-1) >= _FEWEST)


def common_phases(model: Model, data: Data, fits: Single) -> tuple[Array, Array]:
    """Pool the subcarriers' phases into (B, K) turns; also return the parameters for them."""
    own = unit_modulus((fits.turn * data.used).sum(-1))  # Each subcarrier's G takes its mean phase.
    share = tl.where(fits.good, fits.explained, 0.0)
    turn = unit_modulus(ops.where_finite(fits.turn * (share * own.conj())[..., None]).sum(1))
    theta = model.turned(merged(fits.theta), merged(ops.where_finite(own)))
    return turn, by_link(theta, len(own))


def offset_in_disguise(model: Model, fits: Single) -> tuple[Array, Array]:
    """Return where one component holds most of a side's energy, and a guess with it as the offset.

    Phases that undo a column of S turn an offset into that component, and the weaker rest passes
    for noise. The elements of a surface are alike, so such a fit is suspect.
    """
    suspect, pairs = ops.zeros_like(fits.good[:, 0]), []
    for whole, side in zip(model.unpack(merged(fits.theta)), model.sides, strict=True):
        energy = by_link(ops.abs2(whole.columns()).sum(1).sum(1), len(suspect))  # (B, F, R)
        share = energy / (energy.sum(-1)[..., None] + ops.tiny(energy))
        share = tl.where(fits.good[..., None], share, 0.0).sum(1)[:, : side.rank]
        dominates = share > _DOMINANT * fits.good.sum(-1)[:, None]
        suspect = suspect | dominates.any(-1)
        chosen = repeated(dominates, fits.good.shape[1])[:, None]
        (H, G), _ = whole.split(side.rank)
        D = (H * chosen) @ G.swapaxes(1, 2)
        swapped = Pair(H, tl.where(chosen, _FAINT * G, G)).with_offset(D)
        pairs.append(choose(chosen.any(-1)[:, 0], swapped, whole))
    return suspect, by_link(model.pack(*pairs), len(suspect))
