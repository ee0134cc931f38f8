"""Samples that a driver or a logger made up, and blocks that something else disturbed."""

import math

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import unit_modulus

# A subcarrier holds junk if its phase varies less than this share of the median subcarrier's. A
# measured one varies with the surface and the noise, even in a fade.
_JUNK_SPREAD = 1e-3
# A block is corrupt if its residual has this many times the median block's power. One complex
# Gaussian sample does that once in thirty million.
_CORRUPT = 25.0
_FEWEST_SPARE = 8  # With fewer spare blocks, the residual cannot point to one of them.


def median_of(values: Array, among: Array) -> Array:
    """Return the median of the flagged entries along the last of two axes."""
    ordered = tl.sort(tl.where(among, values, float("inf")), -1)
    middle = ordered[ops.arange(len(values), values), among.sum(-1) // 2 * among.any(-1)]
    return tl.where(among.any(-1), middle, 0.0)


def measured_subcarriers(received: Array, blocks: Array, allowed: Array) -> Array:
    """Return (B, F) flags of the subcarriers that hold a measurement, among the allowed ones.

    ``received`` is (B, F, C, K), and ``blocks`` flags the (B, K) that were not lost. Null and guard
    subcarriers come as zeros, NaN or a constant.
    """
    present = ops.isfinite(received) & (received != 0) & blocks[:, None, None]
    count = present.sum(-1).sum(-1)
    filled = allowed & (2 * count > ops.amax(count * allowed)[:, None])
    directions = unit_modulus(tl.where(present, received, 1.0)) * present
    spread = 1 - abs(directions.sum(-1)).sum(-1) / ops.at_least(count, 1)
    # Where most phases stand still, as those of real numbers do, none is told from the rest.
    limit = _JUNK_SPREAD * median_of(spread, filled)[:, None]
    return filled & ~((spread < limit) & (limit > 10 * ops.eps(spread)))


def measured_blocks(received: Array, subcarriers: Array) -> Array:
    """Return (B, K) flags of the blocks that are not all zero, as a logger writes a lost packet."""
    return ((received != 0) & subcarriers[..., None, None]).any(2).any(1)


def corrupt_blocks(block_levels: Array, tested: Array, n_spare: Array, floor: float) -> Array:
    """Return (B, K) flags of the blocks whose residual stands far above the others'."""
    usual = median_of(block_levels, tested) + floor
    stands_out = block_levels > _CORRUPT * usual[:, None]
    # A bad block spreads into the others' residuals, so only the worst are taken in one round.
    worst = block_levels * math.sqrt(_CORRUPT) > ops.amax(block_levels)[:, None]
    return tested & stands_out & worst & (n_spare >= _FEWEST_SPARE)[:, None]
