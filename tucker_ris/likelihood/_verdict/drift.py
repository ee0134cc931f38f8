"""Whether the residual of a still fit has a trend in time. This is the one test for motion.

Each block adds its own part ``g[k]`` to the gradient in an entry of G, and at the optimum these
cancel. If that entry moved, the early blocks pull one way and the late ones the other, so that
``sum(x[k] g[k])`` is large for the centred times ``x``. That is Rao's score for a slope. It is
divided by the variance that the blocks' own parts show, and not by that of the noise. So a fault
that has no order in time does not raise it, however large it is, and the fit need not be efficient.
"""

import tensorly as tl

from ...backend import Array, Derived, ops
from ...tenalg import adjoint, expand
from .residual import Residual, total

_AT_ONCE = 64  # Components. The parts of all would take more memory than the whole fit.


def _pulls(r: Residual) -> tuple[Array, Array]:
    """Return the gradient in each side's fibres."""
    a, b = r.site.a, r.site.b
    second = r.error * r.precision[:, :, None]
    along = (second * b.conj()).sum(2)[:, :, None] * r.spread
    across = r.across * expand(1 / r.level, 3)
    return (across + along * a) * (1 / r.model.correlation.variance), second


def drift_score(r: Residual, clock: Array) -> Derived:
    """Return the (B,) trend of the residual over the (B, K) times, in standard deviations.

    Without motion it is about a standard normal variable. Patterns that repeat after half the
    capture can raise it, so it calls for a closer look and is no proof.
    """
    blocks = ops.zeros_like(r.level) + r.counts.blocks
    x = r.valid(clock - (r.valid(clock).sum(-1) / blocks)[:, None])[:, None, None]
    ratios, count, variance = ops.zeros_like(r.level), 0, 0.0
    for side, pair, pull in zip(
        r.model.sides, r.model.unpack(r.site.theta), _pulls(r), strict=True
    ):
        weighted = pull * x
        for first in range(0, side.width, _AT_ONCE):
            H, S = (y[..., first : first + _AT_ONCE] for y in (pair.H, side.S))
            parts = (adjoint(H)[:, None] @ weighted) * adjoint(S)  # (B, L, R, K)
            own = ops.energy(parts)
            ratios = ratios + total(ops.abs2(parts.sum(-1)) / (own + ops.tiny(own)))
        count += r.model.L * side.width
        variance += r.model.L * side.width * side.coherence
    # The parts sum to zero, which makes each ratio's mean K / (K - 1).
    mean = ratios / count * (1 - 1 / blocks)
    # Wilson and Hilferty's cube root makes a mean of exponential variables normal.
    spread = variance / (9 * count**2 * r.model.correlation.independence)
    score = (mean ** (1 / 3) - 1 + spread) / spread**0.5
    return tl.where(r.exact, 0.0, ops.where_finite(score))
