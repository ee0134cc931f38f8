"""Finding the block from which a log's readings sit beside the wrong patterns.

A log that loses or repeats a row is right up to that row, and one pattern out of step after it.
"""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...inference import predicts_better
from ...tenalg import choose
from ..channel.pattern_basis import PatternBasis, design_of
from ..channel.problem import ROUNDING

SHIFTS = (1, -1)  # A lost reading, and a lost pattern.
# A log that slips within its first half leaves at least this share of the variation unexplained.
MAY_HAVE_SLIPPED_EARLY = 0.2
_FALSE_ALARM = 1e-6  # For one block and shift. There are thousands to choose from.


class Slip(NamedTuple):
    """The likeliest slip of each link."""

    block: Array  # (B,) the first that is out of step, or -1 if the data show none
    error: Array  # (B,) the held-out energy that is left with it


def shifted(x: Array, shift: int) -> Array:
    """Return ``x[:, k + shift]`` at each k, going round at the ends."""
    return tl.concatenate([x[:, shift:], x[:, :shift]], axis=1)


def _errors(samples: Array, predictions: Array, free_scale: Array) -> dict[int, Array]:
    """Return the (B, K) energies of the errors, with the predictions moved by each shift or none.

    With a free scale, they are those after each block's best factor.
    """
    own, predicted, errors = ops.energy(samples), ops.energy(predictions), {}
    for shift in (0, *SHIFTS):
        cut = shift % samples.shape[1]
        rest = samples.shape[1] - cut
        parts = (predictions[:, cut:], samples[:, :rest]), (predictions[:, :cut], samples[:, rest:])
        inner, other = (
            tl.concatenate([ops.vecdot(*x) for x in parts], axis=1),
            shifted(predicted, shift),
        )
        explained = tl.where(
            free_scale[:, None], ops.abs2(inner) / (other + ops.tiny(own)), 2 * inner.real - other
        )
        errors[shift] = ops.at_least(own - explained, ROUNDING * own)
    return errors


def find_slip(
    samples: Array,
    used: Array,
    predictions: Array,
    predicted: Array,
    free_scale: Array,
    false_alarm: float = _FALSE_ALARM,
    rows: Array | None = None,
) -> Slip:
    """Look for a block after which the next or the last pattern predicts the samples better.

    ``predictions`` are (B, K, J), one for each pattern, made without that pattern's reading.
    ``predicted`` flags those that exist. Blocks with the same (B, K, n) ``rows`` had one pattern.
    They cannot show a slip, and seem to, since each one's prediction holds the other's reading.
    """
    errors = _errors(samples, predictions, free_scale)
    in_step, best = errors[0], None
    for shift in SHIFTS:
        both = used & predicted & shifted(predicted, shift)
        if rows is not None:
            both = both & (ops.energy(rows - shifted(rows, shift)) > ROUNDING * ops.energy(rows))
        out_of_step = errors[shift]
        gain = tl.where(both, in_step - out_of_step, 0.0)
        gain_from = gain.sum(-1)[:, None] - tl.cumsum(gain, 1) + gain  # For a slip at each block.
        block = tl.argmax(gain_from, -1)
        after = both & (ops.arange(used.shape[1], used) >= block[:, None])
        # As shares of their sum the errors vary little, so a dozen blocks can show a slip.
        total = in_step + out_of_step + ops.tiny(in_step)
        shown = predicts_better(out_of_step / total, in_step / total, after, false_alarm)
        left = (in_step * both).sum(-1) - tl.where(shown, ops.amax(gain_from), 0.0)
        slip = Slip(tl.where(shown, block, -1), left / ops.at_least(both.sum(-1), 1))
        best = (
            slip
            if best is None
            else choose(shown & ((best.block < 0) | (slip.error < best.error)), slip, best)
        )
    assert best is not None
    return best


def slip_in_step(design: PatternBasis, samples: Array, residual: Array, free_scale: Array) -> Slip:
    """Look for a slip with the fit of the log as it is, which the rows before a late one give."""
    predictions = design.held_out_predictions(samples, residual)
    return find_slip(
        samples, design.used, predictions, design.tested, free_scale, rows=design.basis
    )


def slip_out_of_step(
    patterns: Array, design: PatternBasis, samples: Array, free_scale: Array
) -> Slip:
    """Look for it also with fits of the log moved by a row, which suit an early slip."""
    best = slip_in_step(design, samples, design.residual(samples), free_scale)
    for shift in SHIFTS:
        moved = design_of(patterns, shifted(design.used, -shift))
        beside = shifted(samples, -shift)
        predictions = moved.held_out_predictions(beside, moved.residual(beside))
        slip = find_slip(
            samples, design.used, predictions, moved.tested, free_scale, rows=moved.basis
        )
        best = choose((slip.block >= 0) & (slip.error < best.error), slip, best)
    return best
