"""The readings as every fit of powers sees them, and what each fit returns."""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...inference import N_FOLDS
from ..channel.pattern_basis import PatternBasis, design_of
from ..channel.repeats import Repeats

WIDTH = 4  # Complex entries of the vector whose norm is the amplitude. More did not help on bands.
N_FITS = N_FOLDS + 1  # The folds are fitted side by side, and last all readings.


class PowerReadings(NamedTuple):
    """The amplitudes of a batch of links, with the largest of each at about one."""

    design: PatternBasis
    amplitudes: Array  # (B, K) zero where they are not used
    fitted_by: Array  # (B, K, fits) whether a fit sees a reading
    deviation: Array  # (B, K) the amplitudes less their mean


class PowerFit(NamedTuple):
    """One model, fitted to each fold and to all readings."""

    columns: Array  # (B, fits, N + 1, 4) the elements, and last the direct path
    held_out: Array  # (B, K) each amplitude as the other folds predict it
    n_iter: Array


def fitted_by(repeats: Repeats, used: Array) -> Array:
    """Return (B, K, fits) flags of the readings that each fit sees."""
    held_out_by = repeats.fold_masks(used).swapaxes(1, 2)
    return tl.concatenate([used[..., None] & ~held_out_by, used[..., None]], axis=2)


def held_out(sees: Array, predicted: Array) -> Array:
    """Pick from (B, K, fits) predictions those of the folds that did not see the readings."""
    return (predicted * ~sees).sum(-1) * sees[..., -1]


def deal_into_folds(
    patterns: Array, repeats: Repeats, amplitudes: Array, used: Array
) -> PowerReadings:
    """Prepare (B, K) amplitudes, of which the (B, K) flagged ones are to be fitted."""
    design, amplitudes = design_of(patterns, used), amplitudes * used
    deviation = (amplitudes - (amplitudes.sum(-1) / design.n_used)[:, None]) * used
    return PowerReadings(design, amplitudes, fitted_by(repeats, used), deviation)


def amplitudes_under(patterns: Array, columns: Array) -> Array:
    """Return the (..., K) amplitudes that (..., N + 1, 4) columns predict for (K, N) patterns."""
    return ops.energy(ops.matmul(patterns, columns[..., :-1, :]) + columns[..., -1:, :]) ** 0.5
