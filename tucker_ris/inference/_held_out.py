"""Judging a fit by blocks that it has not seen.

A model's *held-out errors* are a (B, K) array: for each block, the energy of the error with which
a fit of the other blocks predicts it. Two models are compared block by block, so what makes a
block hard for both drops out.
"""

import tensorly as tl

from .._quantiles import student_quantile
from ..backend import Array, from_host, ops, to_numpy

N_FOLDS = 5  # Each fit then has four fifths of the blocks, so it is nearly as good as the last one.

# The chance that a capture with no surface in it is believed.
BELIEF_FALSE_ALARM = 1e-3


def fold_masks(used: Array, n_folds: int = N_FOLDS, labels: Array | None = None) -> Array:
    """Return (B, folds, K) flags of the blocks that each fold holds out, among the (B, K) used.

    The blocks are dealt out in turn, so a slow drift is spread over all folds. With (K,)
    ``labels``, those are dealt out, and blocks with the same label stay together.
    """
    turn = tl.cumsum(ops.to_index(used), 1) if labels is None else labels[None]
    place = turn % n_folds
    return (place[:, None] == ops.arange(n_folds, place)[:, None]) & used[:, None]


def error_ratio(errors: Array, yardstick: Array, tested: Array) -> Array:
    """Return one model's held-out error over another's, in the (B, K) tested blocks, or NaN."""
    with ops.quiet():
        return tl.where(tested, errors, 0.0).sum(-1) / tl.where(tested, yardstick, 0.0).sum(-1)


def predicts_better(
    errors: Array, rival: Array, tested: Array, false_alarm: float = BELIEF_FALSE_ALARM
) -> Array:
    """Whether one model's held-out errors are below a rival's by more than chance.

    This is Student's paired test, one-sided, over the (B, K) tested blocks. It compares the
    errors' amplitudes, because their energies have tails too heavy for a few dozen blocks.
    """
    count = ops.cast(tested.sum(-1), errors.dtype)
    lead = tl.where(tested, rival, 0.0) ** 0.5 - tl.where(tested, errors, 0.0) ** 0.5
    mean = lead.sum(-1) / ops.at_least(count, 1.0)
    dof = ops.at_least(count - 1, 1.0)
    variance = (tl.where(tested, lead - mean[:, None], 0.0) ** 2).sum(-1) / dof
    limit = from_host(student_quantile(to_numpy(dof), false_alarm), mean)
    return (count > 1) & (mean * count**0.5 > limit * variance**0.5)
