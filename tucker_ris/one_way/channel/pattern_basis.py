"""The patterns as a linear design: what they span, and the least-squares fit within that span.

Samples are (B, K, J) arrays: B links, K blocks, and the J antenna pairs and subcarriers of a block.
The *columns* of a link are (B, N + 1, J): what each element adds, and last the channel under the
mean pattern. Measuring from the mean pattern makes every coding of two states the same problem.
"""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, generator, ops, random_like
from ...tenalg import adjoint, expand, take, tree_map

# A singular value below this share of the patterns' size is rounding, even in single precision.
_NULL = 1e-6
# A block whose leverage is above this is fitted exactly, so it cannot be held out.
FULL_LEVERAGE = 1 - 1e-8
_PROBES = 4  # Random directions that the patterns leave open. One would do, but for bad luck.


class Variances(NamedTuple):
    """Each is (B,)."""

    elements: Array  # Summed over them.
    direct: Array
    added_by_direct: Array  # The part of the first that a link known to have none would not have.


class PatternBasis(NamedTuple):
    """The singular value decomposition of the used patterns, less their mean."""

    used: Array  # (B, K)
    has_direct: Array  # (B,) if not, the centre and the constant are zero
    centre: Array  # (B, N) the mean pattern
    basis: Array  # (B, K, m + 1) orthonormal columns, or zeros; the last is the constant
    strengths: Array  # (B, m + 1) the singular values, or zeros
    directions: Array  # (B, N, m) the right singular vectors, or zeros
    leverage: Array  # (B, K) each block's weight in its own fitted value
    tested: Array  # (B, K) the blocks that the others predict
    freedom: Array  # (B, K) for those, one less the leverage: the share of noise in their residual
    noise_gains: Array  # (B, m + 1) the reciprocal strengths, or zeros
    n_used: Array  # (B,) as real numbers, like the next two
    rank: Array  # How many combinations of the elements the patterns determine.
    n_spare: Array  # The blocks beyond those that least squares takes up.

    def coordinates(self, samples: Array) -> Array:
        """Return (B, m + 1, J): the samples along the basis. White noise stays white."""
        return ops.matmul(adjoint(self.basis), samples)

    def residual(self, samples: Array) -> Array:
        """Return what least squares leaves of samples that are zero in unused blocks."""
        return samples - ops.matmul(self.basis, self.coordinates(samples))

    def columns(self, coordinates: Array) -> Array:
        """Return the columns of least norm that have these coordinates."""
        return self.columns_of_draws(coordinates[:, None])[:, 0]

    def columns_of_draws(self, coordinates: Array) -> Array:
        """Do that for (B, draws, m + 1, J)."""
        scaled = coordinates * self.noise_gains[:, None, :, None]
        elements = ops.matmul(self.directions[:, None], scaled[:, :, :-1])
        return tl.concatenate([elements, scaled[:, :, -1:]], axis=2)

    def variances(self) -> Variances:
        """Return the variances of least squares, for one sample a block and unit noise."""
        gains = self.noise_gains**2
        lever = ops.abs2(ops.matmul(self.centre[:, None], self.directions)[:, 0]) * gains[:, :-1]
        direct = gains[:, -1] + lever.sum(-1)
        added = (lever * gains[:, :-1]).sum(-1) / (direct + ops.tiny(direct))
        return Variances(gains[:, :-1].sum(-1), direct, added)

    def rows(self, patterns: Array) -> Array:
        """Return the (B, K, N + 1) matrix that takes columns to the used blocks' samples."""
        constant = ops.cast(expand(self.has_direct, 2), self.centre.dtype)
        ones = ops.broadcast_to(constant, (*self.used.shape, 1))
        rows = tl.concatenate([patterns - self.centre[:, None], ones], axis=2)
        return rows * self.used[..., None]

    def held_out_residual(self, residual: Array) -> Array:
        """Return the error with which least squares on the other blocks predicts each block."""
        return residual * (1 / tl.where(self.tested, self.freedom, 1.0))[..., None]

    def held_out_predictions(self, samples: Array, residual: Array) -> Array:
        """Return what least squares on the other blocks predicts for each block."""
        return samples - self.held_out_residual(residual)

    def block_levels(self, residual: Array) -> Array:
        """Return the (B, K) powers of noise that would leave each block's residual."""
        return self.held_out_errors(residual) * self.freedom / residual.shape[2]

    def held_out_errors(self, residual: Array) -> Array:
        """Return the (B, K) energies of the errors when each block is left out of the fit."""
        return self.tested * ops.energy(residual) / tl.where(self.tested, self.freedom, 1.0) ** 2


def _decompose(patterns: Array, used: Array, direct: bool) -> PatternBasis:
    weights = ops.cast(used, patterns.dtype)[..., None]
    count = ops.at_least(weights.real.sum(1), 1.0)
    rows = patterns * weights
    centre = rows.sum(1) / count * direct
    left, values, right = ops.svd(rows - centre[:, None] * weights)
    size = ops.amax(ops.column_energy(rows))[:, None] ** 0.5
    kept = values > _NULL * size
    basis = tl.concatenate(
        [left * kept[:, None], weights * direct / count[..., None] ** 0.5], axis=2
    )
    strengths, leverage = (
        tl.concatenate([values * kept, direct * count**0.5], axis=1),
        ops.energy(basis),
    )
    tested = used & (leverage < FULL_LEVERAGE)
    freedom = tl.where(tested, 1 - leverage, 0.0)
    return PatternBasis(
        used=used,
        has_direct=ops.full((len(used),), direct, used),
        centre=centre,
        basis=ops.contiguous(basis * weights),
        strengths=strengths,
        directions=ops.contiguous(adjoint(right) * kept[:, None]),
        leverage=leverage,
        tested=tested,
        freedom=freedom,
        noise_gains=(strengths > 0) / (strengths + (strengths == 0)),
        n_used=count[:, 0],
        rank=ops.cast(kept.sum(-1), leverage.dtype),
        n_spare=ops.nearest(freedom.sum(-1)),
    )


def design_of(patterns: Array, used: Array, *, direct: bool = True) -> PatternBasis:
    """Decompose (K, N) patterns for (B, K) used blocks, once if all links agree."""
    if len(used) == 1 or not bool((used == used[:1]).all()):
        return _decompose(patterns, used, direct)
    one = _decompose(patterns, take(used, slice(0, 1)), direct)
    return tree_map(lambda x: ops.broadcast_to(x, (len(used), *x.shape[1:])), one)


def no_surface(design: PatternBasis) -> PatternBasis:
    """Return the design of a link whose channel is the same under every pattern."""
    return design_of(ops.zeros((design.used.shape[1], 1), design.leverage), design.used)


def from_zero_pattern(centre: Array, columns: Array) -> Array:
    """Replace the channel under the mean pattern, in (B, draws, N + 1, J), by the direct path."""
    direct = columns[:, :, -1:] - ops.matmul(centre[:, None, None], columns[:, :, :-1])
    return tl.concatenate([columns[:, :, :-1], direct], axis=2)


def never_switched(patterns: Array, used: Array) -> Array:
    """Return (B, N) flags of the elements that are the same in all used blocks."""
    first = patterns[tl.argmax(ops.to_index(used), -1)]
    return ~((patterns != first[:, None]) & used[..., None]).any(1)


def open_directions(design: PatternBasis, fixed: Array, by_model: Array) -> Array:
    """Return (B, N + 1, n) columns that are zero on ``[pattern, 1]`` just if it can be predicted.

    Those are the patterns that differ from the mean one by a combination of the fitted ones. Where
    a model determines the elements (``by_model``), it is enough to leave the ``fixed`` ones.
    """
    N = fixed.shape[1]
    probes = random_like(generator(0, "open directions"), (N, _PROBES), design.directions)
    seen = design.directions @ (adjoint(design.directions) @ probes)
    unseen = (probes - seen) * expand(design.rank < N, 2)
    unseen = tl.where(expand(by_model, 2), probes * fixed[..., None], unseen)
    return ops.to_complex(tl.concatenate([unseen, -(design.centre[:, None] @ unseen)], axis=1))
