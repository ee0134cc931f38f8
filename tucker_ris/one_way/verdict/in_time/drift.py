"""A slow drift of gain and phase, common to all of a link: a polynomial in time.

One antenna on one frequency cannot show a phase for each block, but it shows a few coefficients.
They are the regression of the samples on their held-out predictions, times each power of the time.
"""

from typing import NamedTuple

import tensorly as tl

from ....backend import Array, ops
from ....tenalg import adjoint
from .changes import FEWEST_BLOCKS
from .timeline import Series, Timeline, real_dimensions

_HIGHEST_DEGREE = 4  # Enough for a warm-up, and for half a turn of the phase.
_NATS_FOR_A_DEGREE = 3.0  # About what the Bayesian information criterion asks of a few hundred.
_NEEDED_NATS = 5.0  # Beyond those. A still bench then shows a drift less than once in 1,000.
_STEP_LEAD = 6.0  # It is no drift if one step or pulse explains so many nats more.
_LARGEST_GAIN = 2.0  # No amplifier's power drifts by more than this factor; an antenna has moved.
_NEGLIGIBLE = 1e-12  # Of the predictions' energy. A drift that explains less is rounding.


class Drift(NamedTuple):
    """What is found for each link."""

    is_shown: Array  # (B,)
    factors: Array  # (B, K) on each block, which is one at the last tested
    error: Array  # (B,) the variance of that last one against the mean factor


def _powers_of_time(timeline: Timeline, series: Series, last: Array) -> Array:
    """Return (B, K, degrees + 1). Before and after the tested blocks the time stands still."""
    begin, end = (timeline.times[x][:, None] for x in (series.blocks[:, 0], last))
    t = 2 * (timeline.times - begin) / (end - begin + ops.tiny(end)) - 1
    t = ops.at_most(ops.at_least(t, -1.0), 1.0)
    return t[..., None] ** ops.arange(_HIGHEST_DEGREE + 1, t)


def _best_step(timeline: Timeline, inner: Array, energy: Array) -> Array:
    """Return the (B,) energy that another factor in one window explains."""
    total = energy.sum(-1)[:, None] + ops.tiny(energy)
    leaning = timeline.windows.sums(inner - energy * (inner.sum(-1)[:, None] / total))
    inside = timeline.windows.sums(energy)
    return ops.amax(ops.abs2(leaning) / (inside * (1 - inside / total) + _NEGLIGIBLE**0.5 * total))


def find_drift(timeline: Timeline, series: Series) -> Drift:
    """Fit the polynomial of the degree that the data support."""
    links, count = ops.arange(len(series.blocks), series.blocks), series.n_tested
    last = series.blocks[links, ops.at_least(series.is_tested.sum(-1) - 1, 0)]
    energy = series.weights * ops.energy(series.predictions)
    overlap = ops.vecdot(series.predictions, series.errors) * series.weights**0.5
    inner, total = (energy + overlap) * series.factors, energy.sum(-1) + ops.tiny(energy)

    # Polynomials that are orthonormal under the blocks' energies, so each degree stands alone.
    powers = _powers_of_time(timeline, series, last)
    seen = powers[links[:, None], series.blocks]
    gram = adjoint(seen) @ (seen * (energy / total[:, None])[..., None])
    to_basis = ops.inv(ops.cholesky(gram + _NEGLIGIBLE * ops.eye(gram.shape[1], gram)))
    basis = powers @ adjoint(to_basis) / total[:, None, None] ** 0.5
    seen = basis[links[:, None], series.blocks]
    coefficients = ops.matmul(adjoint(seen), inner[..., None])[..., 0]
    left = inner - energy * ops.matmul(seen, coefficients[..., None])[..., 0]
    spare = ops.at_least(count - _HIGHEST_DEGREE - 1, 1.0)
    level = (ops.energy(left) / total + _NEGLIGIBLE * total / spare) * count / spare

    def in_nats(explained: Array) -> Array:
        scale = (real_dimensions(left) * spare / 2)[:, None]
        return scale * ops.log1p(explained / (spare * level + ops.tiny(level))[:, None])

    degrees = ops.arange(_HIGHEST_DEGREE + 1, links)
    explained = in_nats(tl.cumsum(ops.abs2(coefficients) * (degrees > 0), 1))
    worth = explained - _NATS_FOR_A_DEGREE * degrees
    is_shown = (ops.amax(worth) > _NEEDED_NATS) & (count >= FEWEST_BLOCKS)
    if not bool(is_shown.any()):
        return Drift(is_shown, ops.ones_like(inner), ops.zeros_like(level))
    kept = degrees <= tl.argmax(worth, -1)[:, None]
    curve = ops.matmul(basis, (coefficients * kept)[..., None])[..., 0]
    at_end = curve[links, last]
    power = ops.abs2(curve) + ops.tiny(curve)
    is_slight = ops.amax(power) < -_LARGEST_GAIN * ops.amax(-power)
    by_step = in_nats(_best_step(timeline, inner, energy)[:, None])[:, 0]
    is_smooth = by_step < explained[:, -1] + _STEP_LEAD
    is_shown = is_shown & is_slight & is_smooth
    factors = curve * (at_end.conj() / power[links, last])[:, None]
    error = level * ops.energy((basis[links, last] * kept)[:, 1:]) / power[links, last]
    return Drift(
        is_shown, tl.where(is_shown[:, None], factors, 1.0), tl.where(is_shown, error, 0.0)
    )
