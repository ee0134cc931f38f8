"""A state that only the first or the last few blocks have, as least squares shows it.

With few spare blocks those spoil the whole fit, so their errors hardly stand out. But the fit gets
far better without them, which is Chow's test. One Cholesky factor gives it for every length.
"""

import tensorly as tl

from ....backend import Array, ops
from ....tenalg import adjoint, squared_norm
from ...channel.pattern_basis import PatternBasis
from .changes import LEAST_CHANGE
from .timeline import real_dimensions

_LONGEST = 32  # The errors of a longer stretch stand out by themselves.
_FEWEST_SPARE = 4  # Must be left, to show the noise.
_NEEDED_NATS = 7.0  # Beyond the worst single block's. A still bench has them once in 1,000.
_RIDGE = 1e-9  # For blocks that the others do not predict.


def _evidence(design: PatternBasis, total: Array, removed: Array, n_removed: Array) -> Array:
    """Return the (B, n) likelihood ratio, for complex noise, that removed blocks were noisier."""
    n_left = design.n_spare[:, None] - n_removed
    overall = total / ops.at_least(design.n_spare, 1.0)[:, None]
    inside = ops.at_least(removed / n_removed, overall)
    outside = ops.at_least((total - removed) / ops.at_least(n_left, 1.0), _RIDGE * overall)
    nats = n_removed * tl.log(overall / inside) + n_left * tl.log(overall / outside)
    return tl.where((inside > overall) & (n_left >= _FEWEST_SPARE), nats, 0.0)


def find_short_state(design: PatternBasis, samples: Array, residual: Array) -> Array:
    """Return the (B,) first block after such a change, or -1."""
    (B, K), n = design.used.shape, min(_LONGEST, design.used.shape[1] // 2)
    links, blocks = ops.arange(B, residual)[:, None, None], ops.arange(K, residual)
    total = squared_norm(residual, 2)[:, None] + ops.tiny(residual)
    # From here on the second axis is the end that is counted from: the first, and the last.
    places = tl.stack([blocks, K - 1 - blocks])
    order = tl.argsort(ops.to_index(~design.tested)[:, None] * K + places, -1)[..., : n + 1]
    basis = design.basis[links, order[..., :n]]
    covariance = (1 + _RIDGE) * ops.eye(n, basis) - basis @ adjoint(basis)
    innovations = ops.matmul(ops.inv(ops.cholesky(covariance)), residual[links, order[..., :n]])
    removed = tl.cumsum(ops.energy(innovations), 2).reshape(B, 2 * n)
    lengths = ops.cast(ops.arange(2 * n, residual) % n + 1, total.dtype)
    nats = _evidence(design, total, removed, lengths)
    if not bool((nats > _NEEDED_NATS).any()):  # What follows can only lower the evidence.
        return ops.full((B,), -1, blocks)

    mean = samples.sum(1) / design.n_used[:, None]
    variation = squared_norm(samples, 2) / design.n_used - ops.energy(mean)
    matters = removed > (LEAST_CHANGE * variation + ops.eps(total))[:, None] * lengths
    worst = ops.amax(design.held_out_errors(residual) * design.freedom)[:, None]
    nats = tl.where(matters, nats, 0.0) - _evidence(design, total, worst, lengths[:1])
    dimensions = real_dimensions(ops.vecdot(samples - residual, residual))
    after = tl.concatenate([order[:, 0, 1:], order[:, 1, :n]], axis=1)
    block = after[links[:, 0, 0], tl.argmax(nats, -1)]
    return tl.where(ops.amax(nats) * dimensions / 2 > _NEEDED_NATS, block, -1)
